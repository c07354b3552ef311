"""The agent's settings: a TOML file, with flags on top. configs/agent.toml explains each key."""

import os
import re
from collections.abc import Mapping
from math import inf
from pathlib import Path
from typing import Any, ClassVar, Self, get_args

from edge.errors import InputError, suggest

_KINDS = {str: "text in quotes", Path: "a path in quotes", bool: "true or false", int: "a whole number"}
_KINDS |= {float: "a number", dict: "a table"}
_UNSAFE_IN_TOPIC = re.compile(r"[+#]|^\$")


class Section:
    """A table of settings. Its annotations are the keys, and its class attributes their defaults."""

    ranges: ClassVar[Mapping[str, tuple[float, float]]] = {}

    @classmethod
    def parse(cls, table: Mapping[str, Any], where: str = "", folder: Path = Path()) -> Self:
        """Check `table`. Messages put `where` before a key and never quote a value, which could be a secret."""
        kinds = {key: kind for base in cls.__mro__[-3::-1] for key, kind in vars(base)["__annotations__"].items()}
        section = cls()
        for key, kind in kinds.items():
            if kind is dict or getattr(kind, "__origin__", None) is dict:
                kinds[key] = dict
                setattr(section, key, {})
            elif isinstance(kind, type) and issubclass(kind, Section):
                setattr(section, key, kind.parse({}))
        for key, value in table.items():
            if key not in kinds:
                raise InputError(f"{where}{key} is an unknown key. {suggest(key, kinds)}")
            kind = (get_args(kinds[key]) or (kinds[key],))[0]
            setattr(section, key, cls._convert(key, value, kind, where, folder))
        return section

    @classmethod
    def _convert(cls, key: str, value: Any, kind: Any, where: str, folder: Path) -> Any:
        if issubclass(kind, Endpoint) and isinstance(value, str):
            value = {"url": value}
        if issubclass(kind, Section) and isinstance(value, dict):
            return kind.parse(value, f"{where}{key}.", folder)
        if kind is Path and isinstance(value, str) and value and "\0" not in value:
            return folder / os.path.expanduser(value)  # noqa: PTH111 (Path's raises for an unknown user)
        if type(value) is not kind and (kind, type(value)) != (float, int):
            raise InputError(f"{where}{key} must be {_KINDS.get(kind, 'a table')}.")
        if kind in (int, float):
            low, high = cls.ranges.get(key, (-1e300, 1e300))
            if not low <= value <= high:
                raise InputError(f"{where}{key} must be between {low:g} and {high:g}.")
        return value


class Endpoint(Section):
    """A server, and how to prove who we are to it."""

    url: str | None = None
    username: str | None = None
    password_file: Path | None = None
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None


class BrokerConfig(Endpoint):
    prefix: str = "plantwatch"
    commands: bool = False
    health_seconds: float = 30.0
    score_seconds: float = 0.0
    outbox_events: int = 2000
    ranges = {"health_seconds": (0.1, 86_400), "score_seconds": (0, 86_400), "outbox_events": (10, 100_000)}  # noqa: RUF012


class SourceConfig(Endpoint):
    rate: float = 0.0
    period: float = 0.0
    order: str = "ABCD"
    security: str | None = None
    tags: dict[str, Any]
    hold: dict[str, Any]
    ranges = {"rate": (0, 1e9), "period": (0, 86_400)}  # noqa: RUF012


class DataConfig(Section):
    missing_samples: int = 10
    silent_seconds: float | None = None
    frozen_seconds: float = 600.0
    ranges = {"missing_samples": (1, 1e6), "silent_seconds": (0.1, inf), "frozen_seconds": (0, inf)}  # noqa: RUF012


class StoppedConfig(Section):
    tag: str | None = None
    below: float | None = None
    above: float | None = None
    equals: float | None = None
    startup_samples: int = 0
    ranges = {"startup_samples": (0, 1e9)}  # noqa: RUF012


class MetricsConfig(Section):
    port: int | None = None
    host: str = "127.0.0.1"
    ranges = {"port": (1, 65_535)}  # noqa: RUF012


class Config(Section):
    pack: Path = Path("plantwatch.pack")
    device: str = ""
    state: Path | None = None
    engine: str | None = None
    source: SourceConfig
    broker: BrokerConfig
    data: DataConfig
    stopped: StoppedConfig
    metrics: MetricsConfig

    def topic(self, leaf: str) -> str:
        return f"{self.broker.prefix}/{self.device}/{leaf}"

    def silence(self, period: float) -> float:
        """The seconds without a sample after which the source counts as lost."""
        return self.data.silent_seconds or (max(5 * period, 10.0) if period else 60.0)

    @property
    def state_folder(self) -> Path:
        """The folder that was asked for, or else this device's own under the user's home."""
        home = os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state"
        return self.state or Path(home, "plantwatch", self.device)


def load_config(path: Path | None = None, **flags: Any) -> Config:
    """The settings in the file at `path`, overridden by the `flags` that are not None."""
    if path is None:
        config = Config.parse({})
    else:
        from edge.tomlfile import read_toml

        config = Config.parse(read_toml(path), f"{path}: ", path.parent)
        if config.source.url and config.source.url != "-" and "://" not in config.source.url:
            config.source.url = str(path.parent / config.source.url)
    for key, value in flags.items():
        if value is None:
            continue
        if key in ("source", "broker"):
            getattr(config, key).url = value
        elif key == "rate":
            config.source.rate = SourceConfig.parse({key: value}, "--").rate
        else:
            setattr(config, key, getattr(Config.parse({key: value}, "--"), key))
    config.device = config.device or _host_name()
    if not config.device.isascii():
        from unicodedata import normalize

        config.device = normalize("NFC", config.device)  # one spelling, whichever editor saved it
    _check(config)
    return config


def _host_name() -> str:
    from socket import gethostname

    return re.sub(r"[^\w-]", "-", gethostname().partition(".")[0]) or "agent"


def _check(config: Config) -> None:
    device, prefix = config.device, config.broker.prefix
    if not re.fullmatch(r"\w[\w .:-]{0,63}", device):
        raise InputError(
            f"the device id {device!r} cannot be part of a topic. Use up to 64 letters, digits, dots, _ and -."
        )
    if not prefix.isprintable() or _UNSAFE_IN_TOPIC.search(prefix) or "" in prefix.split("/") or len(prefix) > 200:
        raise InputError(f'broker.prefix {prefix!r} cannot start a topic. Use plain levels, such as "site/plantwatch".')
    rule = config.stopped
    if sum(limit is not None for limit in (rule.below, rule.above, rule.equals)) != (rule.tag is not None):
        raise InputError("[stopped] takes a tag and exactly one of below, above and equals.")
