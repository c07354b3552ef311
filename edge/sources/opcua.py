"""Polls an OPC UA server with the Read service and no other."""

import asyncio
import logging
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from asyncua import Client, ua
from asyncua.crypto import security_policies, uacrypto
from cryptography import x509
from cryptography.hazmat.primitives import serialization

from edge.config.source import SourceConfig
from edge.errors import InputError, suggest
from edge.net.address import check_files, parse_address, password_variable, read_password
from edge.net.retry import Refused
from edge.sources.inbox import Inbox
from edge.sources.nodes import NodeReader, parse_node
from edge.sources.polling import Polling, mapped
from edge.text import warn

POLICIES = ("Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss")
_SESSION_MS = 60_000  # a PLC has few sessions, and one that we lost must not linger
_WRONG_USER = ("BadUserAccessDenied", "BadIdentityTokenRejected", "BadIdentityTokenInvalid")


class OpcUaSource(Polling):
    def __init__(self, config: SourceConfig, tags: Sequence[str], period: float, inbox: Inbox) -> None:
        self._address = parse_address(config, "source", {"opc.tcp": 4840})
        super().__init__(f"the source {self._address}", tags, period, inbox)
        entries = mapped(config, tags, '"ns=2;s=Pump.Flow"')
        self._nodes = [parse_node(tag, entry) for tag, entry in zip(tags, entries, strict=True)]
        self._password = read_password(config, "source", self._address)
        self._security, self._timeout = _security(config), config.timeout or 5.0
        if self._password and not self._security:
            warn(f"{self.name} is not verified, so the password is not safe. Set source.security.")
        logging.getLogger("asyncua").setLevel(logging.CRITICAL + 1)  # it would repeat every failure at every try

    def session(self) -> None:
        try:
            asyncio.run(self._poll())
        except ua.UaStatusCodeError as error:
            status = ua.StatusCode(error.code).name
            if status in _WRONG_USER:
                raise Refused(
                    f"wrong user name or password ({status}). "
                    f"Check source.username, and source.password_file or {password_variable('source')}"
                ) from None
            if status.startswith(("BadCertificate", "BadSecurityChecks")):
                raise Refused(
                    f"the server rejected the client certificate ({status}). Add source.cert_file to its trust list"
                ) from None
            raise
        except TimeoutError:
            raise TimeoutError("the server does not answer") from None

    async def _poll(self) -> None:
        client = Client(str(self._address), timeout=self._timeout, watchdog_intervall=10)
        client.name = client.description = "plantwatch"
        client.session_timeout = _SESSION_MS
        if self._address.username:
            client.set_user(self._address.username)
            client.set_password(self._password or "")
        await self._secure(client)
        await client.connect()
        try:
            reader = NodeReader(client, self._nodes)
            while not self.stopping.is_set():
                if wait := self.time_to_wait():
                    await asyncio.sleep(min(wait, 0.25))
                    continue
                await reader.resolve()
                self.deliver(self.begin_turn(), await reader.read())
        finally:
            with suppress(Exception):
                await client.disconnect()

    async def _secure(self, client: Any) -> None:
        """A wrong policy or certificate only makes a server hang up, so see first what it offers."""
        security = self._security
        policy = security["policy"].URI if security else security_policies.SecurityPolicyNone.URI
        mode = ua.MessageSecurityMode.SignAndEncrypt if security else ua.MessageSecurityMode.None_
        endpoints = await client.connect_and_get_server_endpoints()
        matching = [end for end in endpoints if (end.SecurityPolicyUri, end.SecurityMode) == (policy, mode)]
        if not matching:
            offered = sorted(
                {f"{end.SecurityPolicyUri.partition('#')[2]} ({end.SecurityMode.name})" for end in endpoints}
            )
            raise Refused(f"the server offers only {', '.join(offered)}. Set source.security to suit it")
        if security:
            if not (matching[0].ServerCertificate or b"").startswith(security["server_certificate"]):
                raise Refused("the server's certificate is not the one in source.ca_file. Export it from the server")
            certificate = x509.load_der_x509_certificate(security["certificate"])
            client.application_uri = _application_uri(certificate) or client.application_uri
            await client.set_security(mode=mode, **security)


def _security(config: SourceConfig) -> dict[str, Any] | None:
    """The arguments of `set_security`, with everything in DER."""
    if not (config.security or config.cert_file or config.key_file or config.ca_file):
        return None
    policy = config.security or POLICIES[0]
    if policy not in POLICIES:
        raise InputError(f"source.security cannot be {policy!r}. {suggest(policy, POLICIES)}")
    if not (config.cert_file and config.key_file and config.ca_file):
        raise InputError("encryption needs source.cert_file, source.key_file and, for the server's, source.ca_file.")
    check_files(config, "source")
    key = config.key_file.read_bytes()
    pem = b"-----BEGIN" in key
    try:
        (serialization.load_pem_private_key if pem else serialization.load_der_private_key)(key, None)
    except (ValueError, TypeError):
        raise InputError(f"source.key_file {config.key_file} is not a PEM or DER key with no passphrase.") from None
    return {
        "policy": getattr(security_policies, f"SecurityPolicy{policy}"),
        "certificate": _certificate(config.cert_file),
        "private_key": uacrypto.CertProperties(key, "pem" if pem else "der"),
        "server_certificate": _certificate(config.ca_file),
    }


def _certificate(path: Path) -> bytes:
    content = path.read_bytes()
    load = x509.load_pem_x509_certificate if b"-----BEGIN" in content else x509.load_der_x509_certificate
    try:
        return load(content).public_bytes(serialization.Encoding.DER)
    except ValueError:
        raise InputError(f"{path} is not a PEM or DER certificate.") from None


def _application_uri(certificate: x509.Certificate) -> str | None:
    """Servers insist that a client goes by the URI in its certificate."""
    try:
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except x509.ExtensionNotFound:
        return None
    return next(iter(names.get_values_for_type(x509.UniformResourceIdentifier)), None)
