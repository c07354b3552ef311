"""The [source] section: where samples come from."""

from typing import Any

from edge.config.section import Endpoint


class SourceConfig(Endpoint):
    rate: float = 0.0
    period: float = 0.0
    order: str = "ABCD"
    security: str | None = None
    tags: dict[str, Any]
    hold: dict[str, Any]
    ranges = {"rate": (0, 1e9), "period": (0, 86_400)}  # noqa: RUF012
