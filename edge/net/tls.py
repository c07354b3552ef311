"""TLS for MQTT: always verified, and with failures put in an installer's words."""

import socket
import ssl

from edge.config.section import Endpoint
from edge.errors import InputError
from edge.net.address import Address, check_files

_NOT_YET_VALID, _EXPIRED, _WRONG_NAME = 9, 10, (62, 64)  # OpenSSL's X509_V_ERR codes
_MALFORMED = (78, *range(80, 95))  # those that only X509_STRICT gives, which is on from Python 3.13
_LISTEN_SECONDS = 3


def make_context(endpoint: Endpoint, role: str, address: Address) -> ssl.SSLContext | None:
    """The context for an mqtts:// address, and None for a plain one."""
    if address.scheme != "mqtts":
        if endpoint.ca_file or endpoint.cert_file or endpoint.key_file:
            raise InputError(f"the {role} has certificates, but mqtt:// is not encrypted. Use mqtts://.")
        return None
    check_files(endpoint, role)
    try:
        context = ssl.create_default_context(cafile=endpoint.ca_file)
    except ssl.SSLError:
        raise InputError(f"{role}.ca_file {endpoint.ca_file} holds no PEM certificate.") from None
    if endpoint.lenient_certificates:
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT  # the signatures, the name and the dates are still checked
    if endpoint.cert_file:
        try:
            context.load_cert_chain(endpoint.cert_file, endpoint.key_file, password="")  # "" so as never to prompt
        except ssl.SSLError:
            raise InputError(
                f"{role}.cert_file and {role}.key_file must be a PEM certificate and its own key, with no passphrase."
            ) from None
    elif endpoint.key_file:
        raise InputError(f"{role}.key_file needs {role}.cert_file too.")
    return context


def explain_verification(error: ssl.SSLCertVerificationError, role: str) -> str:
    if error.verify_code in _WRONG_NAME:
        remedy = "Use the host name that is in the certificate"
    elif error.verify_code in (_NOT_YET_VALID, _EXPIRED):
        remedy = "Check this machine's clock, or renew the certificate"
    elif error.verify_code in _MALFORMED:
        remedy = (
            "It or its authority lacks a field that Python 3.13 and later require. Make both again as "
            f"docs/reference/mqtt.md shows, or set {role}.lenient_certificates = true to check them as earlier "
            "Pythons do"
        )
    else:
        remedy = f"Set {role}.ca_file to the authority that signed it"
    return f"the server's certificate is not trusted ({error.verify_message.rstrip('.')}). {remedy}"


def listen_for_alert(context: ssl.SSLContext, address: Address) -> str:
    """What the server says to a handshake that nothing follows.

    TLS 1.3 refuses a client certificate only after the handshake. If we write first, the write fails and hides why.
    """
    try:
        with (
            socket.create_connection((address.host, address.port), _LISTEN_SECONDS) as plain,
            context.wrap_socket(plain, server_hostname=address.host) as secured,
        ):
            secured.recv(1)
    except OSError as error:
        return str(error)
    return ""


def explain_alert(message: str, role: str) -> str | None:
    """What OpenSSL's `message` says about our own certificate, if anything."""
    message = message.lower().replace("_", " ")
    if "certificate required" in message:
        return f"the server requires a client certificate. Set {role}.cert_file and {role}.key_file"
    if any(f"alert {word}" in message for word in ("unknown ca", "bad cert", "certificate", "unsupported cert")):
        return f"the server rejected the client certificate. Check who signed {role}.cert_file, and its dates"
    return None
