"""The [source] section: where samples come from."""

from typing import Any

from edge.config.section import Endpoint


class SourceConfig(Endpoint):
    rate: float = 0.0
    period: float = 0.0
    order: str = "ABCD"
    framing: str | None = None
    unit: int | None = None
    timeout: float | None = None
    baud: int = 9600
    parity: str = "none"
    stop_bits: int = 1
    security: str | None = None
    rebirth: bool = True
    tags: dict[str, Any]
    hold: dict[str, Any]
    ranges = {  # noqa: RUF012
        "rate": (0, 1e9),
        "period": (0, 86_400),
        "unit": (0, 255),
        "timeout": (0.01, 60),
        "baud": (50, 4_000_000),
        "stop_bits": (1, 2),
    }
