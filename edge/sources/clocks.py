"""Senders' clocks, and the one steady timeline that their readings are placed on.

A *lag* is a message's arrival, on our monotonic clock, less its own time. The least lag ties a sender's clock to ours,
and the lags above it say how long its readings wait to be sent.
"""

from collections import deque
from datetime import datetime
from math import inf

from edge.sources.payloads.readings import Stamp
from edge.tabular.stamps import LATEST, SECOND, to_datetime

AGREEMENT = 10.0  # seconds by which clocks may differ, and be taken at their word
_BURSTS = 10  # that a clock remembers
_FIRST_PAUSE = 60.0  # the most seconds that are expected between batches, when only one has been seen
_UNITS = (1.0, 1e-3, 1e-6)


def unit_of(step: float, elapsed: float, period: float) -> float | None:
    """The seconds in one count of a clock that moved by `step` in `elapsed` seconds, if that or the period tells."""
    spans = [period, elapsed] if elapsed >= 0.02 else [period]
    return next((unit for unit in _UNITS if any(span / 2 < step * unit < 2 * span for span in spans)), None)


class _Burst:
    """Messages that came together."""

    __slots__ = ("began", "least", "most", "pause")

    def __init__(self, began: float, pause: float) -> None:
        self.began, self.pause, self.least, self.most = began, pause, inf, -inf


class Clock:
    """One sender's. Its count c is at c · unit + shift on the timeline."""

    def __init__(self, period: float) -> None:
        self._period = period
        self.unit = 1.0
        self.shift: float | None = None
        self.utc: bool | None = None
        self.latest = self._heard = -inf
        self._bursts: deque[_Burst] = deque(maxlen=_BURSTS)
        self._vote: float | None = None  # the unit that the last step spoke for

    def hear(self, oldest: float, newest: Stamp, now: float) -> None:
        """Note a message with readings from `oldest` to `newest`."""
        if newest.counted and newest.seconds > self.latest > -inf:
            self._learn_unit(oldest if oldest > self.latest else newest.seconds, now)
        self.utc = newest.utc if self.unit == 1 else None
        if not self._bursts or now - self._bursts[-1].began > max(self._period / 2, 0.5):
            self._bursts.append(_Burst(now, now - self._heard if self._bursts else 0.0))
        burst = self._bursts[-1]
        burst.least = min(burst.least, now - newest.seconds * self.unit)
        burst.most = max(burst.most, now - oldest * self.unit)
        self.latest, self._heard = max(self.latest, newest.seconds), now

    def start_afresh(self) -> None:
        """The clock has been set back."""
        self.latest, self.shift = -inf, None
        self._bursts.clear()

    def place(self, count: float) -> float:
        return count * self.unit + (self.shift or 0.0)

    @property
    def lag(self) -> float:
        return min(burst.least for burst in self._bursts)

    @property
    def span(self) -> float:
        """The time that the latest burst covered."""
        return self._bursts[-1].most - self._bursts[-1].least

    def sent_until(self, now: float, present: float, *, alone: bool) -> float:
        """The time on the timeline up to which its readings should have come by now. One backlog sets no habit."""
        lags = sorted(burst.most for burst in self._bursts)
        usual = lags[-2] if len(lags) > 2 else lags[-1]
        expected = now - usual - max(usual - self.lag, 0) / 4 + (self.shift or 0.0)
        pause = max(burst.pause for burst in self._bursts)
        return max(expected, present - AGREEMENT - (pause or (0.0 if alone else min(self.span, _FIRST_PAUSE))))

    def _learn_unit(self, count: float, now: float) -> None:
        """A device with no calendar counts ms or µs from its start. Once there is a unit, one odd step is a gap."""
        unit = unit_of(count - self.latest, now - self._heard, self._period)
        if unit and unit != self.unit and self._vote in (None, unit):
            if self.shift is not None:
                self.shift += self.latest * (self.unit - unit)
            self.unit = unit
            self._bursts.clear()
        self._vote = unit or self._vote


class Timeline:
    """Follows the first sender's clock. A clock that is far from it is shifted, so that what it sends is of now."""

    def __init__(self, period: float) -> None:
        self.tolerance = max(AGREEMENT, 2 * period)
        self._period = period
        self.clocks: dict[Clock, None] = {}  # those that have a shift, in order
        self._lag: float | None = None
        self._review = -inf

    def present(self, now: float) -> float:
        if self._lag is None:
            self._lag = 0.0
        return now - self._lag

    def fit(self, clock: Clock, now: float, *, force: bool = False) -> bool:
        """Give `clock` a shift that makes its newest reading recent, or say that there is none.

        Its readings may be a backlog that has yet to catch up, so only `force` makes up a shift.
        """
        if self._lag is None:
            self._lag, clock.shift = clock.lag, 0.0
        offset = clock.lag - self._lag  # the shift that would put its newest reading at the present

        def suits(shift: float | None) -> bool:
            return shift is not None and -self.tolerance <= offset - shift <= self.tolerance

        if not suits(clock.shift) and self.clocks.keys() != {clock}:
            shared = next(filter(suits, (other.shift for other in self.clocks)), None)
            # A clock that leaps ahead leaves a gap. One whose batch is late in coming is still right.
            if shared is not None:
                clock.shift = shared
            elif clock.shift is None or offset > clock.shift:
                if not force:
                    return False
                near = [other.shift or 0.0 for other in self.clocks]
                near = [shift for shift in near if 0 <= offset - shift <= self.tolerance + clock.span]
                clock.shift = near[0] if near else offset
        self.join(clock, now)
        return True

    def join(self, clock: Clock, now: float) -> None:
        """Go by `clock` too, with the shift that it has."""
        self.clocks[clock] = None
        self._lag = min(inf if self._lag is None else self._lag, clock.lag - (clock.shift or 0.0))
        if now >= self._review:  # clocks drift
            self._review = now + max(self._period, 1.0)
            self._lag = min(other.lag - (other.shift or 0.0) for other in self.clocks)

    def leave(self, clock: Clock) -> None:
        self.clocks.pop(clock, None)

    def time_at(self, at: float) -> datetime | None:
        """What the senders' clocks say at `at`, if they say a date, and all the same one."""
        if not self.clocks:
            return None
        first = next(iter(self.clocks))
        if first.utc is None or any(other.shift != first.shift for other in self.clocks):
            return None
        micros = round((at - (first.shift or 0.0)) * SECOND)
        return to_datetime(micros, first.utc) if abs(micros) < LATEST else None
