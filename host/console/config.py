"""The console's settings: a TOML file, with flags on top."""

import os
import re
from collections.abc import Sequence
from ipaddress import ip_address
from pathlib import Path
from typing import Any
from unicodedata import normalize

from edge.config.broker import BrokerConfig
from edge.config.section import Endpoint, Section
from edge.errors import InputError
from edge.net.address import Address, password_variable, read_password
from edge.tomlfile import read_toml

_SHORTEST_PASSWORD = 8
_PLAIN_NAMES = {"json": "webhook", "jsons": "webhook", "mailto": "e-mail", "mailtos": "e-mail", "tgram": "Telegram"}


class ConsoleConfig(Section):
    broker: BrokerConfig  # an agent's [broker] section can be pasted in
    host: str = "127.0.0.1"
    port: int = 8080
    password_file: Path | None = None
    state: Path | None = None
    link: str | None = None  # where a phone finds the console, for the links in notifications
    down_seconds: float = 60.0  # an agent that restarts within this wakes nobody
    notify: dict[str, str]  # Apprise's URLs, by a name for each
    ranges = {"port": (1, 65_535), "down_seconds": (0, 86_400)}  # noqa: RUF012

    @property
    def state_folder(self) -> Path:
        home = os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state"
        return self.state or Path(home, "plantwatch-console")

    def password(self) -> str | None:
        """The pages' password, which only a console on loopback may lack."""
        endpoint = Endpoint()
        endpoint.password_file = self.password_file
        password = read_password(endpoint, "console", Address("http", self.host, self.port, "", "operator"))
        password = as_typed(password or "") or None
        where = f"Put one in a file and give --password-file, or set {password_variable('console')}."
        if not password and self.password_file:
            raise InputError(f"{self.password_file} is empty. Put the console's password in it.")
        if not password and not is_loopback(self.host):
            raise InputError(f"on {self.host} other machines can reach the console, so it needs a password. {where}")
        if password and len(password) < _SHORTEST_PASSWORD:
            raise InputError(f"the console's password is too short. Use at least {_SHORTEST_PASSWORD} characters.")
        return password


def as_typed(password: str) -> str:
    """The same from any editor or keyboard, which may add blanks and spell an accent in two ways."""
    return normalize("NFC", password.strip())


def is_loopback(host: str) -> bool:
    try:
        return ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def load_config(
    path: Path | None = None, broker: str | None = None, notify: Sequence[str] = (), **flags: Any
) -> ConsoleConfig:
    """The settings in the file at `path`, overridden by the `flags` that are not None. `notify` adds to the file's."""
    config = ConsoleConfig.parse(read_toml(path), f"{path}: ", path.parent) if path else ConsoleConfig.parse({})
    config.broker.url = broker or config.broker.url
    config.broker.prefix = flags.pop("prefix", None) or config.broker.prefix
    for key, value in flags.items():
        if value is not None:
            setattr(config, key, getattr(ConsoleConfig.parse({key: value}, "--"), key))
    for url in notify:
        scheme = match[1] if (match := re.match(r"(\w{1,20})://", url)) else "notify"
        scheme = _PLAIN_NAMES.get(scheme, scheme)
        names = (scheme, *(f"{scheme} {count}" for count in range(2, len(config.notify) + 2)))
        config.notify[next(name for name in names if name not in config.notify)] = url
    prefix = config.broker.prefix
    if not prefix.isprintable() or re.search(r"[+#]|^\$", prefix) or "" in prefix.split("/"):
        raise InputError(f'the prefix {prefix!r} cannot start a topic. Give the agents\' own, such as "plantwatch".')
    if config.link and not re.fullmatch(r"https?://\S+", config.link):
        raise InputError("the link must look like http://HOST:8080.")
    return config
