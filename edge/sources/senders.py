"""What is learned about each sender: whether its messages are in order, how it fills them and how fast they come."""

from collections import Counter, deque
from math import inf
from typing import NamedTuple

from edge.sources.alignment import ON_PACE, Readings
from edge.sources.clocks import Clock
from edge.sources.payloads.readings import Habit, Stamp
from edge.timing import is_long_gap

JUMP_AFTER = 10  # messages in a row from far in the past, before we believe that the sender's clock was set back
_JUMP_IN_STEP = 3  # are enough, if they come as far apart as they say: a backlog comes all at once
_REPLAY_STEP = 0.04  # seconds; messages closer than this are a backlog or a replay, rather than a plant's pace
_LONGEST_REPLAY = 30.0
_OTHER_CLOCK = 1800.0  # seconds; a lone reading that is so much older than its message goes by another clock

Rows = dict[Stamp | None, Readings]


class Report(NamedTuple):
    """One message's readings of our tags."""

    topic: str
    rows: Rows
    sent: Stamp | None
    habit: Habit
    digest: int


def seconds(stamp: Stamp) -> float:
    return stamp.seconds


class Sender:
    def __init__(self, period: float, memory: int) -> None:
        """It knows a repeat of any of its last `memory` messages."""
        self._period = period
        self.clock = Clock(period)
        self.places: set[int] = set()
        self.heard = -inf
        self.floor = -inf  # on the timeline, its latest news that had no time
        self.unplaced: list[tuple[float, Readings, Habit]] = []  # by its own clock, while that has no shift
        self.behind: list[tuple[float, float]] = []  # the time and arrival of each late message in a row
        self._stamps: dict[int, float] = {}  # each tag's latest
        self._digests: deque[int] = deque(maxlen=memory)
        self._previous: Readings = {}
        self._splits = self._omits = False
        self._widest = self._messages = self._repeats = 0
        self._steps: deque[float] = deque(maxlen=5)
        self._rush = inf  # since when messages have come like a replay

    def is_fresh(self, rows: Rows) -> bool:
        """Whether any reading is newer than its tag's last."""
        known = self._stamps
        return any(at and at.seconds > known.get(place, -inf) for at, row in rows.items() for place in row)

    def has_sent(self, stamp: Stamp, row: Readings) -> bool:
        return all(self._stamps.get(place) == stamp.seconds for place in row)

    def is_duplicate(self, report: Report) -> bool:
        if not self.is_fresh(report.rows) and report.digest in self._digests:
            return True
        self._digests.append(report.digest)
        return False

    def note_stamps(self, rows: Rows) -> None:
        for stamp in sorted(filter(None, rows), key=seconds):
            self._stamps.update(dict.fromkeys(rows[stamp], stamp.seconds))

    def restamped(self, report: Report) -> dict[Stamp, Readings]:
        """The rows by when they were true. Some gateways give a value the time at which it last changed."""
        rows = report.rows
        stamps = sorted(filter(None, rows), key=seconds)
        if len(rows) == 1 and report.sent in (None, stamps[0]):
            return {stamps[0]: rows[stamps[0]]}
        fresh = [stamp for stamp in stamps if self.is_fresh({stamp: rows[stamp]})]
        newest = fresh[-1] if fresh else max(stamps[-1], report.sent or stamps[-1], key=seconds)
        counts = Counter(place for row in rows.values() for place in row)
        first = next((stamp for stamp in stamps if any(counts[place] > 1 for place in rows[stamp])), newest)
        moved: dict[Stamp, Readings] = {}
        for own, row in rows.items():
            for place, reading in row.items():
                stamp, last = own or newest, self._stamps.get(place)
                if counts[place] == 1 and last in (None, stamp.seconds):
                    stamp = max(stamp, first if last is None else newest, key=seconds)
                elif counts[place] == 1 and newest.seconds - stamp.seconds > _OTHER_CLOCK:
                    stamp = newest
                moved.setdefault(stamp, {})[place] = reading
        return moved

    def believes(self, stamp: float, now: float) -> bool:
        """Note a message from the past, and say whether it is the sender's clock that has gone back, or stands."""
        behind, clock, period = self.behind, self.clock, self._period
        behind[:] = [*behind[-JUMP_AFTER:], (stamp, now)]
        back = (clock.latest - stamp) * clock.unit
        if len(behind) >= JUMP_AFTER and (not back or not period or is_long_gap(back, period)):
            return True
        if len(behind) < _JUMP_IN_STEP:
            return False
        step, elapsed = (stamp - behind[-_JUMP_IN_STEP][0]) * clock.unit, now - behind[-_JUMP_IN_STEP][1]
        return elapsed > max(period, 0.5) and (not back or 0.75 < step / elapsed < 1.25)

    def set_back(self) -> None:
        self.clock.start_afresh()
        self._stamps.clear()

    def sends_samples(self, row: Readings, tags: int, *, alone: bool) -> bool:
        """Whether `row` is a whole sample, in which a tag that is left out is missing. `alone` in its subscription."""
        previous, self._previous = self._previous, row
        self._widest = max(self._widest, len(row))
        self._splits |= bool(previous and self._period) and previous.keys().isdisjoint(row)
        return not self._splits and (self._widest == tags or (alone and bool(previous or not self._period)))

    def note_list(self, row: Readings) -> None:
        self._messages += 1
        self._omits |= len(row) < len(self.places)
        self._repeats += any(type(new) is float and new == self._previous.get(place) for place, new in row.items())
        self._previous = row

    @property
    def lists_changes(self) -> bool:
        """Whether its lists of ids and values leave out what has not changed, rather than repeat it."""
        return self._omits and 4 * self._repeats <= self._messages

    def is_too_fast(self, now: float) -> bool:
        """Note a whole sample with no time, and say whether they come steadily faster than the period."""
        if self.heard > -inf:
            self._steps.append(now - self.heard)
        pace = sorted(self._steps)[len(self._steps) // 2] if self._steps else inf
        if pace >= min(_REPLAY_STEP, self._period / 20):
            self._rush = inf
            return pace < ON_PACE * self._period
        self._rush = min(self._rush, now)
        return now - self._rush > _LONGEST_REPLAY
