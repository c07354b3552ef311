"""The time ranges of a history that training may learn from."""

import re
from dataclasses import replace
from datetime import UTC, date, datetime, timedelta

import numpy as np
from pydantic import Field, field_validator

from edge.errors import InputError
from host.data.table import Table
from host.data.wording import counted, moment
from host.settings import Settings

_BETWEEN = re.compile(r"\s*(?:\.\.+|/|,|\bto\b)\s*")
_FORM = "such as 2026-03-01 or 2026-03-01T14:30"


class HistoryRanges(Settings):
    """The [history] section. Times are as the data has them, and a bare date takes in its whole day."""

    start: str | None = Field(None, alias="from")
    end: str | None = Field(None, alias="to")
    exclude: tuple[str, ...] = ()  # each FROM..TO, or one date

    @field_validator("start", "end", "exclude", mode="before")
    @classmethod
    def _as_text(cls, value: object) -> object:
        """TOML has dates of its own."""
        if isinstance(value, list):
            return [cls._as_text(each) for each in value]
        return value.isoformat() if isinstance(value, date) else value


def _time(text: str, what: str, table: Table, *, end: bool) -> np.datetime64:
    """The first moment that `text` means, or for an `end` the last."""
    try:
        time = datetime.fromisoformat(text := text.strip())
    except ValueError:
        raise InputError(f"{what} takes a date or a time, {_FORM}, not {text!r}.") from None
    if time.tzinfo and not table.utc:
        raise InputError(f"{what} has a time zone, and the times of {table.name} have none. Leave it out.")
    time = time.astimezone(UTC).replace(tzinfo=None) if time.tzinfo else time
    return np.datetime64(time + timedelta(days=1, microseconds=-1) if end and len(text) <= 10 else time, "us")


def within_ranges(table: Table, ranges: HistoryRanges) -> Table:
    """The rows that `ranges` keep, with a note. No window spans what was cut out."""
    if ranges == HistoryRanges():
        return table
    if (times := table.times) is None:
        raise InputError(f"--from, --to and --exclude need times, and {table.name} has none.")
    covers = f"{table.name} runs from {moment(table, int(times.argmin()))} to {moment(table, int(times.argmax()))}"
    keep, notes = np.ones(len(table), bool), []
    if ranges.start:
        keep &= times >= _time(ranges.start, "--from", table, end=False)
    if ranges.end:
        keep &= times <= _time(ranges.end, "--to", table, end=True)
    for text in ranges.exclude:
        ends = _BETWEEN.split(text)
        if len(ends) > 2 or (len(ends) == 1 and len(text.strip()) > 10):
            raise InputError(f"--exclude takes FROM..TO or one date, {_FORM}, not {text!r}.")
        first, last = _time(ends[0], "--exclude", table, end=False), _time(ends[-1], "--exclude", table, end=True)
        if first > last:
            raise InputError(f"--exclude {text} ends before it begins.")
        inside = (times >= first) & (times <= last)
        notes += [] if inside.any() else [f"--exclude {text} holds no row: {covers}."]
        keep &= ~inside
    if not keep.any():
        raise InputError(f"--from, --to and --exclude leave no row: {covers}.")
    rows = np.flatnonzero(keep)
    notes.append(f"the time ranges leave out {counted(len(table) - len(rows), 'row')} of {len(table):,}.")
    starts = np.flatnonzero((np.diff(rows, prepend=-2) > 1) | np.isin(rows, table.starts))
    labels = None if table.labels is None else table.labels[rows]
    cut = replace(table, values=table.values[rows], times=times[rows], labels=labels, starts=tuple(starts.tolist()))
    return replace(cut, notes=(*table.notes, *notes))
