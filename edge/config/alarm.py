"""The [alarm] section: how long a lasting change stays an alarm."""

from math import inf
from pathlib import Path
from typing import Any

from edge.config.section import Section
from edge.errors import InputError


class AlarmConfig(Section):
    settle_hours: float | None = None  # None is the pack's own

    @classmethod
    def _convert(cls, key: str, value: Any, kind: Any, where: str, folder: Path) -> Any:
        if value == "never":
            return inf
        if type(value) not in (int, float) or not value > 0:
            raise InputError(f'{where}{key} must be a number of hours above 0, or "never".')
        return float(value) if value < 1e300 else inf
