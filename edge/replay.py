"""The agent's own reader of delimited files: a row at a time, with the standard library alone.

It gives the numbers and times that the host's reader gives, by the same rules (`edge.tabular`). Where the host would
sort, pivot or resample, it stops and points to `python -m host.check FILE --csv`.
"""

import io
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from datetime import datetime
from itertools import chain
from math import isfinite, nan
from pathlib import Path
from typing import Any

from edge.errors import InputError
from edge.tabular.cells import MARK_ROWS, DecimalMark, is_good_code, mark_of, quality_of, to_number
from edge.tabular.columns import (
    column_names,
    find_flags,
    find_time,
    lacks,
    long_columns,
    match_names,
    own_times,
    unread_time,
)
from edge.tabular.layout import HEAD_LINES, Layout, is_data, sniff, take_head
from edge.tabular.pace import (
    EARLIEST_STEP,
    LATEST_STEP,
    is_clock_change,
    is_logged_on_change,
    is_regular,
    too_many_untimed,
)
from edge.tabular.stamps import (
    DAY,
    depends_on_order,
    is_stamp,
    parse_stamp,
    parse_time,
    settle_order,
    split_stamp,
    to_datetime,
)
from edge.tabular.text import GZIP, MAX_LINE, PARQUET, WESTERN, WORKBOOKS, Row, encoding_of, fit_row, split_rows

__all__ = ["Sample", "parse_time", "read_samples", "to_number"]

Sample = tuple[datetime | None, list[float]]
_CHECKED_ROWS = 1000  # a file's first rows are checked before any is given out, and a stream's pace this often
_HELD_CELLS = 100_000  # of a stream, while its dates or its decimal mark are in doubt


class _HostOnlyError(InputError):
    """A file that the host's reader can put right, given `flags`."""

    def __init__(self, cause: str, flags: str = "") -> None:
        super().__init__(cause)
        self.flags = flags


def read_samples(source: str, tags: Sequence[str], period: float = 0.0) -> Iterator[Sample]:
    """Each row's time and its values of `tags`, NaN where missing or bad. `source` is a path, or "-" for stdin.

    Times are naive as written, or UTC if the file gave a zone or an epoch. `period` is the model's, in seconds.
    """
    name = "stdin" if source == "-" else source
    try:
        if source == "-" or not Path(source).is_file():
            yield from _read_stream(_lines(source), tags, period)
        else:
            yield from _read_file(source, tags, period)
    except _HostOnlyError as error:
        file = "FILE" if source == "-" else source
        command = f"python -m host.check {file} --csv {error.flags}".strip()
        raise InputError(f"{name}: {error} Convert it on the host: {command}") from error
    except InputError as error:
        raise InputError(f"{name}: {error}") from error


def _read_file(path: str, tags: Sequence[str], period: float) -> Iterator[Sample]:
    reader = _Reader(sniff(take_head(_lines(path))), tags, period)
    for _, cells in reader.rows(_lines(path)):
        reader.observe(cells)
        if reader.mark.settled and not reader.in_doubt:
            break
    reader.settle()
    trial = _Tally(len(tags))
    for _ in reader.samples(reader.rows(_lines(path)), trial):
        if trial.rows >= _CHECKED_ROWS:
            break
    reader.held = trial.logged_on_change()
    yield from reader.checked(reader.rows(_lines(path)))


def _read_stream(lines: Iterator[str], tags: Sequence[str], period: float) -> Iterator[Sample]:
    """Give out each row as it comes, unless it cannot be read without a later one."""
    head: list[str] = []
    reader = None
    for line in lines:
        head.append(line)
        layout = None
        try:
            layout = sniff(head)
            reader = _Reader(layout, tags, period)
            break
        except InputError:  # the header may be yet to come
            if len(head) >= (min(layout.skipped + 20, HEAD_LINES) if layout else HEAD_LINES):
                raise
    reader = reader or _Reader(sniff(head), tags, period)
    yield from reader.checked(_when_settled(reader, reader.rows(chain(head, lines))))


def _when_settled(reader: "_Reader", rows: Iterator[Row]) -> Iterator[Row]:
    waiting: list[Row] = []
    for row in rows:
        waiting.append(row)
        reader.observe(row[1])
        if not reader.in_doubt or len(waiting) * len(row[1]) > max(_HELD_CELLS, 30 * len(row[1])):
            reader.settle()
            yield from waiting
            waiting.clear()
            if reader.mark.settled:
                break
    reader.settle()
    yield from chain(waiting, rows)


def _lines(source: str) -> Iterator[str]:
    with ExitStack() as stack:
        # A descriptor of its own, so that closing the wrappers leaves sys.stdin open.
        where = sys.stdin.fileno() if source == "-" else source
        stream: Any = stack.enter_context(open(where, "rb", closefd=source != "-"))
        damage: tuple[type[Exception], ...] = (UnicodeError,)
        try:
            if stream.peek(2).startswith(GZIP):
                import gzip
                import zlib

                damage = (UnicodeError, EOFError, gzip.BadGzipFile, zlib.error)
                stream = stack.enter_context(gzip.GzipFile(fileobj=stream))
            start = stream.peek(200)
            if start.startswith((PARQUET, *WORKBOOKS)):
                raise _HostOnlyError("it is a workbook or a Parquet file, and the agent reads delimited text.")
            encoding = encoding_of(start)
            text = stack.enter_context(io.TextIOWrapper(stream, encoding, WESTERN))
            while line := text.readline(MAX_LINE):
                yield line.replace("\0", "")  # what a power cut leaves in a log
        except damage as error:
            raise InputError(f"it is damaged or cut short ({error}). Copy it again.") from error


class _Tally:
    """The counts by which the host decides whether rows can stand as they are."""

    def __init__(self, tags: int) -> None:
        self.rows = self.on_pace = self.untimed = 0
        self.blanks, self.pauses, self.last_blank = [0] * tags, [0] * tags, [-1] * tags

    def count_blank(self, tag: int) -> None:
        self.blanks[tag] += 1
        self.pauses[tag] += self.last_blank[tag] != self.rows - 1
        self.last_blank[tag] = self.rows

    def logged_on_change(self) -> set[int]:
        counts = enumerate(zip(self.blanks, self.pauses, strict=True))
        return {tag for tag, (blanks, pauses) in counts if is_logged_on_change(self.rows, blanks, pauses)}


class _Reader:
    """Reads the rows of one layout."""

    def __init__(self, layout: Layout, tags: Sequence[str], period: float) -> None:
        self._layout, self._tags, self._period = layout, tags, period
        names = column_names(layout.header, layout.groups)
        found = match_names(tags, names)
        others = [i for i in range(len(names)) if i not in found.values()]
        self._time = find_time(names, layout.first, others)
        if self._time and long_columns(names, others):
            raise _HostOnlyError("it has one row for each value, and the agent needs a column for each tag.")
        if not self._time and (unread := unread_time(names, layout.first, others)):
            raise _HostOnlyError(unread)
        if own_times(names, layout.first):
            raise _HostOnlyError("each of its tags has its own time column.")
        if missing := [tag for tag in tags if tag not in found]:
            error = lacks(missing, [names[i] for i in others])
            raise error if found else _HostOnlyError(f"{error} Or is its layout one that only the host reads?")
        self._names, self._others = names, others
        self._columns = [found[tag] for tag in tags]
        self._rest = [i for i in range(len(names)) if not self._time or i not in self._time.columns]
        flags = find_flags(layout.header, layout.first, self._rest)
        spoken_for = {flag: [t for t, i in enumerate(self._columns) if i in flags[flag]] for flag in flags}
        self._flags = {flag: owners for flag, owners in spoken_for.items() if owners and flag in others}
        self._dated = bool(self._time and split_stamp(self._time.text(layout.first))[0])
        self._opc_flags: set[int] = set()
        self._dates: dict[str, None] = {}
        self._order: str | None = None
        self._order_doubt: InputError | None = None
        self._decimal = "."
        self.mark = DecimalMark(layout.separator)
        self.held: set[int] = set()  # the tags whose blanks mean "as before"

    def rows(self, lines: Iterable[str]) -> Iterator[Row]:
        """The rows under the header, each as wide as it is."""
        lines = iter(lines)
        for _ in range(self._layout.skipped):
            next(lines)
        width = len(self._layout.header)
        for line, cells in split_rows(lines, self._layout.separator, self._layout.skipped):
            yield line, cells if len(cells) == width else fit_row(line, cells, width)

    @property
    def in_doubt(self) -> bool:
        """Whether the rows so far cannot be read without later ones."""
        return bool(self._order_doubt or (self.mark.doubtful and not self.mark.settled))

    def observe(self, cells: list[str]) -> None:
        """Learn the decimal mark and the order of dates from one more row."""
        self.mark.observe(cells[i] for i in self._rest)
        if self._time and not self._time.scale:
            day = split_stamp(self._time.text(cells))[0]
            if day not in self._dates and depends_on_order(day) and len(self._dates) < MARK_ROWS:
                self._dates[day] = None
                try:
                    self._order, self._order_doubt = settle_order(self._dates), None
                except InputError as doubt:
                    self._order_doubt = doubt

    def settle(self) -> None:
        """Go by what has been observed."""
        try:
            self._decimal = self.mark.choose()
        except InputError as doubt:
            raise _HostOnlyError(str(doubt), "--decimal MARK") from doubt
        if self._order_doubt:
            raise _HostOnlyError(str(self._order_doubt), "--date-order dmy|mdy")

    def checked(self, rows: Iterable[Row]) -> Iterator[Sample]:
        """The samples in `rows`, and an error at the end if the host would have read them otherwise."""
        tally = _Tally(len(self._tags))
        yield from self.samples(rows, tally)
        if differing := tally.logged_on_change() ^ self.held:
            raise _HostOnlyError(f"{self._tags[min(differing)]} is logged on change, and its blanks must be filled.")

    def samples(self, rows: Iterable[Row], tally: _Tally) -> Iterator[Sample]:
        before: datetime | None = None
        values = [nan] * len(self._tags)
        days = previous = 0  # for times of day with no date
        for line, cells in rows:
            time = None
            if self._time:
                text = self._time.text(cells)
                stamp = self._stamp(text)
                if stamp is None:
                    tally.untimed += is_data(line, cells, self._layout.header)
                    if tally.untimed > 100:
                        self._check(tally)
                    continue
                if stamp[0] < previous - DAY // 2 and not self._time.scale and not split_stamp(text)[0]:
                    days += 1
                previous = stamp[0]
                time = to_datetime(stamp[0] + days * DAY, stamp[1])
                if before is not None:
                    tally.on_pace += self._keeps_pace(line, before, time)
                before = time
            elif not is_data(line, cells, self._layout.header):
                continue
            elif tally.rows < HEAD_LINES and self._missed_time(cells):
                raise _HostOnlyError(f"line {line} has a time, and its first row had none.")
            values = self._values(line, cells, values, tally)
            self._drop_flagged(line, cells, values)
            tally.rows += 1
            if tally.rows % _CHECKED_ROWS == 0:
                self._check(tally)
            yield time, values.copy() if self.held else values
        self._check(tally)

    def _missed_time(self, cells: list[str]) -> bool:
        """Whether a stream, whose layout is taken from its first row alone, has times after all."""
        return any(any(split_stamp(cells[i])) and is_stamp(cells[i]) for i in self._others)

    def _stamp(self, text: str) -> tuple[int, bool] | None:
        if self._time and (scale := self._time.scale):
            micros = scale.micros(to_number(text, ".")) if text[-1:].isdigit() else None
            return None if micros is None else (micros, scale.utc)
        day = split_stamp(text)[0]
        if day not in self._dates and depends_on_order(day):  # a new day may overturn the order
            order = self._order
            self._dates[day] = None
            try:
                self._order = settle_order(self._dates)
            except InputError as doubt:
                raise _HostOnlyError(str(doubt)) from doubt
            if order and self._order != order:
                raise _HostOnlyError(f"the date {day} has another order than the earlier ones seemed to have.")
        return parse_stamp(text, self._order or "dmy") if bool(day) == self._dated else None

    def _keeps_pace(self, line: int, before: datetime, time: datetime) -> bool:
        if (time.tzinfo is None) != (before.tzinfo is None):
            raise _HostOnlyError(f"line {line}: some times have a zone and some have none.", "--timezone ZONE")
        step = (time - before).total_seconds()
        if step < 0 and not is_clock_change(before, time):
            raise _HostOnlyError(f"line {line} goes back in time, to {time}.")
        return EARLIEST_STEP * self._period < step < LATEST_STEP * self._period

    def _check(self, tally: _Tally) -> None:
        if too_many_untimed(tally.untimed, tally.rows):
            raise _HostOnlyError(f"{tally.untimed:,} of its rows have no time that can be read.")
        if self._time and self._period and not is_regular(tally.on_pace, tally.rows - 1):
            raise _HostOnlyError(
                f"its rows are not {self._period:g} s apart, as the model's were.", f"--period {self._period:g}"
            )

    def _values(self, line: int, cells: list[str], before: list[float], tally: _Tally) -> list[float]:
        texts = [cells[i] for i in self._columns]
        joined = "".join(texts)
        if "_" not in joined and (self._decimal == "." or "." not in joined):
            try:
                values = (
                    [float(t) for t in texts] if self._decimal == "." else [float(t.replace(",", ".")) for t in texts]
                )
                if isfinite(sum(values)):
                    return values
            except ValueError:
                pass
        values = []
        for tag, text in enumerate(texts):
            blank = not text.strip()
            if blank:
                tally.count_blank(tag)
            elif ("," if self._decimal == "." else ".") in text and mark_of(text) not in (None, "?", self._decimal):
                raise _HostOnlyError(f"line {line}: {text.strip()!r} has another decimal mark than the first rows.")
            values.append(before[tag] if blank and tag in self.held else to_number(text, self._decimal))
        return values

    def _drop_flagged(self, line: int, cells: list[str], values: list[float]) -> None:
        for flag, owners in self._flags.items():
            good = quality_of(cells[flag])
            if is_good_code(cells[flag]):
                self._opc_flags.add(flag)
            elif good is None and flag not in self._opc_flags:
                raise _HostOnlyError(f"line {line}: the quality {cells[flag].strip()} may mean good or bad.")
            for tag in () if good else owners:
                values[tag] = nan
