"""Sources turn a file, a broker or a PLC into samples. They never write to a PLC, and are imported only when chosen."""

from collections.abc import Sequence
from pathlib import Path
from typing import Protocol

from edge.config import Config
from edge.errors import InputError
from edge.sources.inbox import Inbox


class Source(Protocol):
    """Fills an inbox from a thread of its own."""

    name: str

    @property
    def problem(self) -> str | None:
        """What is wrong with it, if it knows."""

    def start(self) -> None: ...

    def stop(self) -> None: ...


class LiveSource(Source, Protocol):
    tags: Sequence[str]  # of its samples. While tags are being discovered, it grows at the end
    refused: bool  # waiting will not mend its problem

    @property
    def period(self) -> float: ...


def is_replay(config: Config) -> bool:
    return "://" not in (config.source.url or "")


def is_pipe(path: str) -> bool:
    """Whether a replay's rows may be coming live."""
    return path == "-" or Path(path).is_fifo() or Path(path).is_char_device()


def is_mqtt(config: Config) -> bool:
    return _scheme(config) in ("mqtt", "mqtts")


def open_source(config: Config, tags: Sequence[str], period: float, inbox: Inbox, units: object = None) -> Source:
    """The source in `config`, checked but not started. `period`, in seconds or 0, and `units` are the model's."""
    if not config.source.url:
        raise InputError("there is nothing to watch. Give --source: a CSV file, mqtt://…, modbus://… or opc.tcp://….")
    if is_replay(config):
        from edge.sources.file import FileSource

        return FileSource(config.source, tags, period, inbox, units)
    source = open_live_source(config, tags, period, inbox)
    if config.record.folder:
        from edge.sources.tee import RecordedSource

        return RecordedSource(source, inbox, config.record.folder, config.record.megabytes)
    return source


def open_live_source(
    config: Config, tags: Sequence[str], period: float, inbox: Inbox, *, discover: bool = False
) -> LiveSource:
    """With `discover`, an MQTT source adds the tags that it meets to `tags`, and finds their period if it has none."""
    scheme, period = _scheme(config), config.source.period or period
    if is_mqtt(config):
        from edge.sources.mqtt import MqttSource

        return MqttSource(config, tags, period, inbox, discover=discover)
    if scheme not in ("modbus", "opc.tcp"):
        raise InputError("the source must be a CSV file, or start with mqtt://, mqtts://, modbus:// or opc.tcp://.")
    if not period:
        raise InputError("the model was trained without times. Set source.period to the seconds between samples.")
    try:
        if scheme == "modbus":
            from edge.sources.modbus import ModbusSource

            return ModbusSource(config.source, tags, period, inbox)
        from edge.sources.opcua import OpcUaSource

        return OpcUaSource(config.source, tags, period, inbox)
    except ModuleNotFoundError as error:
        extra = "modbus" if scheme == "modbus" else "opcua"
        raise InputError(
            f'{scheme}:// needs {error.name}. In the project\'s folder: pip install ".[{extra}]"'
        ) from None


def _scheme(config: Config) -> str:
    return (config.source.url or "").partition("://")[0].strip().lower()
