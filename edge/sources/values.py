"""What a live source's values and times mean."""

from datetime import datetime
from math import isfinite
from typing import Any

from edge.sources.inbox import Flaw
from edge.tabular.cells import to_number
from edge.tabular.stamps import parse_time

ABSENT = Flaw("missing", "no value is sent")
NOT_FINITE = Flaw("invalid", "the value is not a finite number")


def reading_of(value: Any) -> float | Flaw:
    """A number, a truth value, a number in text or a state word such as "Open", as a float."""
    if value is None or value == "":
        return ABSENT
    try:
        reading = to_number(value[:100]) if isinstance(value, str) else float(value)
    except (TypeError, OverflowError):
        return NOT_FINITE
    return reading if isfinite(reading) else NOT_FINITE


def time_of(value: Any) -> datetime:
    """An ISO 8601 or epoch time. Raises ValueError for anything else."""
    time = parse_time(str(value)[:100]) if type(value) in (str, int, float) else None
    if time is None:
        raise ValueError("its time is neither ISO 8601 nor counted from 1970")
    return time
