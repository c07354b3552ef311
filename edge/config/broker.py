"""The [broker] section: where events go."""

from pathlib import Path
from typing import Any

from edge.config.section import Endpoint
from edge.errors import InputError


class BrokerConfig(Endpoint):
    prefix: str = "plantwatch"
    commands: bool = False
    trends: bool = True
    home_assistant: str | None = None  # its discovery prefix
    health_seconds: float = 30.0
    score_seconds: float = 0.0
    outbox_events: int = 2000
    ranges = {"health_seconds": (0.1, 86_400), "score_seconds": (0, 86_400), "outbox_events": (10, 100_000)}  # noqa: RUF012

    @classmethod
    def _convert(cls, key: str, value: Any, kind: Any, where: str, folder: Path) -> Any:
        if key != "home_assistant":
            return super()._convert(key, value, kind, where, folder)
        if isinstance(value, bool):
            return "homeassistant" if value else None
        if not (isinstance(value, str) and value.isprintable() and all(value.split("/"))) or set(value) & set("+#$"):
            raise InputError(f'{where}{key} must be true, false, or a discovery prefix such as "homeassistant".')
        return value
