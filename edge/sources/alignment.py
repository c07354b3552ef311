"""From readings on a timeline to one sample a period."""

from bisect import insort
from collections.abc import Iterator
from math import inf

from edge.sources.inbox import Flaw
from edge.sources.values import ABSENT, STALE
from edge.timing import is_long_gap

# All in periods.
DEFAULT_HOLD = 1.5
ON_PACE = 0.75  # a step of this much is not too fast
_WINDOW, _LONGEST_SCAN = 0.5, 0.98  # in which one scan's readings come, and for which a tag is awaited
_BURST = 0.1  # a gap that parts two scans
_PATIENCE = 3.0  # for a tag that is sent on a timer, before samples are made without it

Readings = dict[int, float | Flaw]  # by the tag's place


class _Tag:
    __slots__ = ("at", "fresh", "hold", "on_change", "reading", "step")

    def __init__(self) -> None:
        self.hold: float | None = None
        self.reading: float | Flaw = ABSENT
        self.at = -inf
        self.step = inf  # since the reading before
        self.fresh = False  # no sample has had the reading
        self.on_change = False


class _Row:
    """Readings of one time."""

    __slots__ = ("arrived", "at", "is_sample", "readings")

    def __init__(self, at: float, arrived: float, is_sample: bool | None) -> None:
        self.at, self.arrived, self.is_sample = at, arrived, is_sample
        self.readings: Readings = {}


class Grid:
    """Gathers readings into scans, and makes a sample of one scan in each period, at that scan's own time.

    A scan is never cut in two, as a mix of one scan's values with the next one's would look like a fault. Where no scan
    comes there is no sample, unless the tags are known to keep their values.
    """

    def __init__(self, period: float, silence: float) -> None:
        """Held values make samples for `silence` seconds after the last reading."""
        self._period, self._silence = period, silence
        self.tags: list[_Tag] = []
        self._held: set[_Tag] = set()
        self.waiting = 0  # readings
        self.thinned = 0  # whole scans that came too soon after a sample
        self.reached = -inf  # the time of the latest scan or sample
        self._rows: list[_Row] = []
        self._by_time: dict[float, _Row] = {}
        self._due = self._latest = -inf

    def hold(self, place: int, seconds: float | None, *, on_change: bool = False) -> None:
        """Say for how long a tag's value stays good, if it is not sent every period. The next place is a new tag.

        A tag that is `on_change` by its protocol makes samples however long nothing is heard.
        """
        if place == len(self.tags):
            self.tags.append(_Tag())
        tag = self.tags[place]
        tag.hold, tag.on_change = seconds, on_change
        (self._held.add if seconds else self._held.discard)(tag)

    def add(self, at: float, readings: Readings, now: float, is_sample: bool | None = None) -> None:
        """`is_sample` overrules the grid: True however soon it comes, and False if it only changes what is held."""
        if at <= self.reached:
            self._apply(at, readings)
            return
        if not (row := self._by_time.get(at)):
            row = self._by_time[at] = _Row(at, now, is_sample)
            insort(self._rows, row, key=lambda row: row.at)
        self.waiting += len(readings.keys() - row.readings.keys())
        row.readings.update(readings)

    @property
    def ready(self) -> bool:
        """Whether the oldest row has every tag, and so needs no wait."""
        return bool(self._rows) and len(self._rows[0].readings) == len(self.tags)

    @property
    def needed(self) -> float:
        """The time up to which readings must be in, before there is more to do."""
        start = self._rows[0].at if self._rows else inf
        return min(start, self._due if self._holds_at(self._due) else inf) + _WINDOW * self._period

    def cut(self, horizon: float, now: float) -> Iterator[tuple[float, list[float | Flaw]]]:
        """The samples that can be made, when all readings before `horizon` should have come."""
        period = self._period
        while True:
            start = self._rows[0].at if self._rows else inf
            if start > self._due + period / 4 and self._holds_at(self._due):
                limit = start + period / 4 if self.ready else horizon
                if is_long_gap(min(start, limit) - self._due, period):
                    self._due = -inf if self._rows else horizon - period
                elif limit < self._due + _WINDOW * period:
                    return
                else:
                    at, self._due = self._due, self._due + period
                    if not self._awaits_timer(at):
                        self.reached = max(self.reached, at)
                        yield at, self._sample(at)
            elif count := self._scan_length(horizon, now):
                if self._take_scan(count):
                    yield start, self._sample(start)
            else:
                return

    def flush(self) -> Iterator[tuple[float, list[float | Flaw]]]:
        """The samples in what has come, as no more will."""
        if self._rows:
            yield from self.cut(self._rows[-1].at + _WINDOW * self._period, inf)

    def forget(self, flaw: Flaw) -> None:
        for tag in self.tags:
            if tag.reading is not ABSENT:
                tag.reading, tag.at = flaw, -inf
        self._due = -inf

    def _scan_length(self, horizon: float, now: float) -> int:
        """The rows in the oldest scan; 0 if more may be coming."""
        if not self._rows:
            return 0
        if self.ready or self._rows[0].is_sample is False:
            return 1
        rows, period, start = self._rows, self._period, self._rows[0].at
        if horizon < start + _WINDOW * period or now - rows[0].arrived < min(_WINDOW * period, 0.5):
            return 0
        since = start - DEFAULT_HOLD * period if self.reached > -inf else -inf
        awaited = {place for place, tag in enumerate(self.tags) if tag.hold is None and tag.at >= since}
        seen: set[int] = set()
        count, end = 0, inf
        while count < len(rows) and rows[count].at < end and seen.isdisjoint(rows[count].readings):
            seen.update(rows[count].readings)
            awaited.difference_update(rows[count].readings)
            end = start + (_LONGEST_SCAN if awaited else _WINDOW) * period
            count += 1
        last, following = rows[count - 1].at, min(rows[count].at if count < len(rows) else inf, start + period)
        if horizon < min(following, max(end, last + _BURST * period)) and now < inf:
            return 0
        # The widest gap parts two scans. It must be clearly so, or jitter would keep moving the cut.
        gaps = [(rows[i].at - rows[i - 1].at, i) for i in range(1, count)]
        return max([*gaps, (1.5 * (following - last), count)])[1]

    def _take_scan(self, count: int) -> bool:
        """Apply the oldest rows, and say whether a sample is due with them."""
        rows, period = self._rows[:count], self._period
        del self._rows[:count]
        for row in rows:
            del self._by_time[row.at]
            self.waiting -= len(row.readings)
            self._apply(row.at, row.readings)
        if rows[0].is_sample is False:
            return False
        at, step = rows[0].at, rows[0].at - self.reached
        self.reached = max(self.reached, at)
        if rows[0].is_sample or self._keeps_pace(rows, step) or at - self._due >= period / 2:
            self._due = at + period
        elif at >= self._due - min(step / 2, period / 4):  # the next scan would be farther from the grid
            self._due += period
        else:
            self.thinned += sum(len(row.readings) for row in rows) == len(self.tags)
            return False
        return True

    def _keeps_pace(self, rows: list[_Row], step: float) -> bool:
        """A scan may follow the last one closely only because it begins with another device."""
        least, tags = ON_PACE * self._period, (self.tags[place] for row in rows for place in row.readings)
        return step >= least or (step >= self._period / 2 and all(t.hold is None and t.step >= least for t in tags))

    def _apply(self, at: float, readings: Readings) -> None:
        tags, self._latest = self.tags, max(self._latest, at)
        for place, reading in readings.items():
            tag = tags[place]
            if at >= tag.at:
                tag.reading, tag.step, tag.at, tag.fresh = reading, at - tag.at, at, True

    def _holds_at(self, at: float) -> bool:
        heard = at - self._latest < self._silence
        return at + self._period > at and any(  # with no period or no time, there is no next sample
            tag.hold and (heard or tag.on_change) and at - tag.at <= tag.hold and type(tag.reading) is float
            for tag in self._held
        )

    def _awaits_timer(self, at: float) -> bool:
        """Whether a scan was due and has been lost. That is a gap, and held values must not paper over it."""
        return any(tag.hold is None and at - tag.at < _PATIENCE * self._period for tag in self.tags)

    def _sample(self, at: float) -> list[float | Flaw]:
        period, sample = self._period, []
        for tag in self.tags:
            hold = tag.hold
            if hold is None:  # a tag that keeps the pace and misses a turn is lost for that turn, and not repeated
                hold = (DEFAULT_HOLD if tag.fresh or 1.25 * period < tag.step < inf else 0.9) * period
            sample.append(tag.reading if at - tag.at <= hold or tag.at == -inf else STALE)
            tag.fresh = False
        return sample
