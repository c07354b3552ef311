"""The lines of a recording's CSV."""

import csv
import io
import struct
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta

from edge.tabular.scorecsv import as_text

_FLOAT32 = struct.Struct("f")
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def header_line(tags: Sequence[str]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(["time", *map(as_text, tags)])
    return text.getvalue()


def time_text(seconds: float) -> str:
    return (_EPOCH + timedelta(milliseconds=round(1000 * seconds))).isoformat(timespec="milliseconds")


def number_text(value: float) -> str:
    """The fewest digits that keep what the device sent: 43.63, and not a float32's 43.630001068115234."""
    if abs(value) < 1e15 and value == int(value):
        return str(int(value))
    if abs(value) < 3e38 and _as_float32(value) == value:
        return next(text for digits in (6, 7, 8, 9) if _as_float32(float(text := f"{value:.{digits}g}")) == value)
    return f"{value:.15g}"


def _as_float32(value: float) -> float:
    return float(_FLOAT32.unpack(_FLOAT32.pack(value))[0])
