"""A server's URL, and the password that is kept out of it."""

import codecs
import os
import re
from collections.abc import Mapping
from typing import NamedTuple
from urllib.parse import unquote

from edge.config.section import Endpoint
from edge.errors import InputError

# Not urlsplit: in a topic, "#" and "?" are part of the path.
_URL = re.compile(r"([\w.]+)://(?:([^/@:]*)@)?(\[[\w:.%]+\]|[\w.-]+)(?::([0-9]{1,5}))?(?:/(.*))?")


class Address(NamedTuple):
    scheme: str
    host: str
    port: int
    path: str
    username: str | None

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{self.scheme}://{host}:{self.port}" + (f"/{self.path}" if self.path else "")


def password_variable(role: str) -> str:
    return f"PLANTWATCH_{role.upper()}_PASSWORD"


def parse_address(endpoint: Endpoint, role: str, ports: Mapping[str, int]) -> Address:
    """The address of the "broker" or "source". `ports` has the schemes allowed. Errors never quote the URL."""
    url = (endpoint.url or "").strip()
    match = _URL.fullmatch(url)
    if not match and re.search(r"(://|^)[^/@]*:[^/].*@", url):
        raise InputError(
            f"the {role}'s URL holds a password, which other users can see. "
            f"Put it in {role}.password_file or in {password_variable(role)}."
        )
    if not match or match[1].lower() not in ports or not 0 < int(match[4] or 1) < 65_536:
        raise InputError(f"the {role}'s URL must look like {' or '.join(f'{s}://HOST:{p}' for s, p in ports.items())}.")
    scheme, user, host, port, path = match.groups()
    username = unquote(user) if user else endpoint.username
    return Address(scheme.lower(), host.strip("[]"), int(port or ports[scheme.lower()]), path or "", username)


def read_password(endpoint: Endpoint, role: str, address: Address) -> str | None:
    """The password in the endpoint's file, or else in the environment."""
    password = os.environ.get(password_variable(role))
    if path := endpoint.password_file:
        try:
            content = path.read_bytes()
            wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
            password = content.decode("utf-16" if wide else "utf-8-sig").strip("\r\n")
        except OSError as error:
            raise InputError(f"cannot read {role}.password_file {path}: {error.strerror}.") from None
        except UnicodeDecodeError:
            raise InputError(f"{role}.password_file {path} is not UTF-8 text. Save it as UTF-8.") from None
    if password and not address.username:
        raise InputError(f"the {role} has a password but no user. Set {role}.username.")
    return password or None


def check_files(endpoint: Endpoint, role: str) -> None:
    """Raise InputError unless the endpoint's certificates and key can be read."""
    for key in ("ca_file", "cert_file", "key_file"):
        if path := getattr(endpoint, key):
            try:
                path.open("rb").close()
            except OSError as error:
                raise InputError(f"cannot read {role}.{key} {path}: {error.strerror}.") from None
