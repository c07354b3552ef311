"""Counts, numbers and times in an engineer's words, for messages and the report."""

from collections.abc import Sequence
from math import floor, isfinite, log10

from host.data.table import Table

_SPANS = ((172_800, 86_400, "days"), (3600, 3600, "h"), (120, 60, "min"), (1, 1, "s"), (0, 1e-3, "ms"))


def listed(names: Sequence[str], most: int = 6) -> str:
    """The first few `names`."""
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def number(value: float, unit: str = "", digits: int = 4) -> str:
    """`value` to so many significant `digits`, with an exponent only where it saves much."""
    if not isfinite(value):
        return "-"
    if value and 1e-4 <= abs(value) < 1e9:
        text = f"{value:,.{max(digits - 1 - floor(log10(abs(value))), 0)}f}"
        text = text.rstrip("0").rstrip(".") if "." in text else text
    else:
        text = f"{value + 0.0:.3g}"
    return f"{text} {unit}".strip()


def span(samples: float, period: float) -> str:
    """So many samples as a length of time, or as a count if there is no period."""
    if not period:
        return counted(round(samples), "sample")
    seconds = samples * period
    size, unit = next((size, unit) for least, size, unit in _SPANS if seconds >= least)
    return number(seconds / size, unit, 3) if seconds else "0 s"


def moment(table: Table, row: int) -> str:
    """A row's time, or else its number."""
    if table.times is None:
        return f"row {row:,}"
    text = str(table.times[row].astype("datetime64[s]")).replace("T", " ")
    return (text.removesuffix(":00") if table.period >= 60 else text) + (" UTC" if table.utc else "")
