"""Reading rows one at a time, with the counts that tell when the host would have read them otherwise."""

import sys
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime
from math import isfinite, nan

from edge.errors import InputError
from edge.tabular.cells import DecimalMark, is_good_code, mark_of, quality_of, readings, to_number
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
from edge.tabular.layout import HEAD_LINES, Layout, is_data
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
    join_stamp,
    settle_order,
    split_stamp,
    to_datetime,
)
from edge.tabular.text import Row, fit_row, split_rows

TimedValues = tuple[datetime | None, list[float]]


class HostOnlyError(InputError):
    """A file that the host's reader can put right, given `flags`."""

    def __init__(self, cause: str, flags: str = "") -> None:
        super().__init__(cause)
        self.flags = flags


class Tally:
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


class Reader:
    """Reads the rows of one layout."""

    def __init__(self, layout: Layout, tags: Sequence[str], period: float) -> None:
        self._layout, self._tags, self._period = layout, tags, period
        names = column_names(layout.header, layout.groups)
        found = match_names(tags, names)
        others = [i for i in range(len(names)) if i not in found.values()]
        self._time = find_time(names, layout.first, others)
        if self._time and long_columns(names, others):
            raise HostOnlyError("it has one row for each value, and the agent needs a column for each tag.")
        if not self._time and (unread := unread_time(names, layout.first, others)):
            raise HostOnlyError(unread)
        if own_times(names, layout.first):
            raise HostOnlyError("each of its tags has its own time column.")
        if missing := [tag for tag in tags if tag not in found]:
            error = lacks(missing, [names[i] for i in others])
            raise error if found else HostOnlyError(f"{error} Or is its layout one that only the host reads?")
        self._others = others
        self._columns = [found[tag] for tag in tags]
        self._rest = [i for i in range(len(names)) if not self._time or i not in self._time.columns]
        flags = find_flags(layout.header, layout.first, self._rest)
        spoken_for = {flag: [t for t, i in enumerate(self._columns) if i in flags[flag]] for flag in flags}
        self._flags = {flag: owners for flag, owners in spoken_for.items() if owners and flag in others}
        self._dated = bool(self._time and split_stamp(self._time.text(layout.first))[0])
        self._strays: set[tuple[int, str | None]] = set()  # each tag's cells with the other decimal mark, by `mark_of`
        self._warned_to = 0  # the line of the last warning, as a file's first rows are read twice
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
            self._learn_date(split_stamp(self._time.text(cells))[0])

    def _learn_date(self, day: str) -> bool:
        """Settle the order of dates again, if `day` is new and has a bearing on it."""
        if day in self._dates or not depends_on_order(day):
            return False
        self._dates[day] = None
        try:
            self._order, self._order_doubt = settle_order(self._dates), None
        except InputError as doubt:
            self._order_doubt = doubt
        return True

    def settle(self) -> None:
        """Go by what has been observed."""
        try:
            self._decimal = self.mark.choose()
        except InputError as doubt:
            raise HostOnlyError(str(doubt), "--decimal MARK") from doubt
        if self._order_doubt:
            raise HostOnlyError(str(self._order_doubt), "--date-order dmy|mdy")

    def checked(self, rows: Iterable[Row], every: int = 0) -> Iterator[TimedValues]:
        """The samples in `rows`. If the host would read them otherwise: an error at the end, or `every` so many."""
        tally = Tally(len(self._tags))
        for sample in self.samples(rows, tally):
            yield sample
            if every and tally.rows % every == 0:
                self.check(tally)
        if differing := tally.logged_on_change() ^ self.held:
            raise HostOnlyError(f"{self._tags[min(differing)]} is logged on change, and its blanks must be filled.")

    def samples(self, rows: Iterable[Row], tally: Tally) -> Iterator[TimedValues]:
        """The samples in `rows`, counted in `tally`."""
        before: datetime | None = None
        values = [nan] * len(self._tags)
        days = previous = 0  # for times of day with no date
        for line, cells in rows:
            time = None
            if self._time:
                text = self._time.text(cells)
                stamp = self._stamp(text)
                if stamp is None:
                    self._skip(line, cells, tally)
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
                raise HostOnlyError(f"line {line} has a time, and its first row had none.")
            bad = self._flagged(line, cells) if self._flags else []
            for tag in bad:  # a blank of bad quality does not mean "as before"
                cells[self._columns[tag]] = cells[self._columns[tag]].strip() or "NaN"
            values = self._values(line, cells, values, tally)
            for tag in bad:
                values[tag] = nan
            tally.rows += 1
            yield time, values.copy() if self.held else values
        self.check(tally)

    def _skip(self, line: int, cells: list[str], tally: Tally) -> None:
        """Pass over a row that has no time."""
        if is_data(line, cells, self._layout.header):
            tally.untimed += 1
            if line > self._warned_to and tally.untimed <= 10:
                self._warned_to = line
                print(f"warning: line {line} has no time that can be read, and is left out.", file=sys.stderr)
            if tally.untimed > 100:
                self.check(tally)

    def _missed_time(self, cells: list[str]) -> bool:
        """Whether a stream, whose layout is taken from its first row alone, has times after all."""
        return any(is_stamp(cells[i]) and not readings(cells[i]) for i in self._others)

    def _stamp(self, text: str) -> tuple[int, bool] | None:
        if self._time and (scale := self._time.scale):
            text = text if self._layout.separator == "," else text.replace(",", ".")
            micros = scale.micros(to_number(text, ".")) if any(map(str.isdigit, text)) else None
            return None if micros is None else (micros, scale.utc)
        day, clock = split_stamp(text)
        order = self._order
        if self._learn_date(day) and (self._order_doubt or (order and self._order != order)):
            raise HostOnlyError(f"the date {day} may have another order than those before.", "--date-order dmy|mdy")
        return join_stamp(day, clock, self._order or "dmy") if bool(day) == self._dated else None

    def _keeps_pace(self, line: int, before: datetime, time: datetime) -> bool:
        if (time.tzinfo is None) != (before.tzinfo is None):
            raise HostOnlyError(f"line {line}: some times have a zone and some have none.", "--timezone ZONE")
        step = (time - before).total_seconds()
        if step < 0 and not is_clock_change(before, time):
            raise HostOnlyError(f"line {line} goes back in time, to {time}.")
        return EARLIEST_STEP * self._period < step < LATEST_STEP * self._period

    def on_pace(self, tally: Tally) -> bool:
        return not (self._time and self._period) or is_regular(tally.on_pace, tally.rows - 1)

    def check(self, tally: Tally) -> None:
        if too_many_untimed(tally.untimed, tally.rows):
            raise HostOnlyError(f"{tally.untimed:,} of its rows have no time that can be read.")
        if not self.on_pace(tally):
            raise HostOnlyError(
                f"its rows are not {self._period:g} s apart, as the model's were.", f"--period {self._period:g}"
            )

    def _values(self, line: int, cells: list[str], before: list[float], tally: Tally) -> list[float]:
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
        values, other = [], "," if self._decimal == "." else "."
        for tag, text in enumerate(texts):
            blank = not text.strip()
            if blank:
                tally.count_blank(tag)
            elif other in text and (mark := mark_of(text)) in (other, "?"):
                self._strays.add((tag, mark))
                if {(tag, other), (tag, "?")} <= self._strays:  # then 1.234 may not be what it was read as
                    raise HostOnlyError(f"line {line}: {self._tags[tag]} has another decimal mark than the first row.")
            values.append(before[tag] if blank and tag in self.held else to_number(text, self._decimal))
        return values

    def _flagged(self, line: int, cells: list[str]) -> list[int]:
        """The tags whose quality is bad in this row."""
        bad: list[int] = []
        for flag, owners in self._flags.items():
            good = quality_of(cells[flag])
            if is_good_code(cells[flag]):
                self._opc_flags.add(flag)
            elif good is None and flag not in self._opc_flags:
                raise HostOnlyError(f"line {line}: the quality {cells[flag].strip()} may mean good or bad.")
            bad += [] if good else owners
        return bad
