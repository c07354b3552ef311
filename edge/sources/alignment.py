"""Putting messages on the model's grid: whole samples by their timestamps, and single tags by their arrival."""

from collections import deque
from collections.abc import Sequence
from math import inf

from edge.sources.inbox import Flaw
from edge.sources.values import ABSENT
from edge.timing import is_long_gap

JUMP_AFTER = 10  # messages in a row from the past, before we believe that the sender's clock was set back
DEFAULT_HOLD = 1.5  # periods
_STALE = Flaw("stale", "no new value arrives; if it is sent slowly or on change only, list it in [source.hold]")


class Sequencer:
    """Judges a stream of timestamps. With a `period`, it also keeps just one message for each."""

    def __init__(self, period: float, memory: int, *, thin: bool) -> None:
        self._period, self._thin = period, thin
        self._seen: deque[int] = deque(maxlen=memory)
        self._latest = self._due = -inf
        self._behind = 0

    def objection(self, at: float, content: bytes) -> str | None:
        """Why the message must be skipped: "duplicate", "late" or "early". None if it is good."""
        digest = hash(content)
        if at <= self._latest and digest in self._seen:
            return "duplicate"
        self._seen.append(digest)
        if at > self._latest:
            self._behind = 0
        else:
            # A clock that went back a little catches up by itself. One that went far, or stands still, does not.
            self._behind += at == self._latest or not self._period or is_long_gap(self._latest - at, self._period)
            if self._behind < JUMP_AFTER:
                return "late"
            self._due = -inf
        self._latest = at
        if self._thin and at < self._due:
            return "early"
        # A quarter of a period of jitter is let through, and a sender that is fast gains nothing by it.
        self._due = self._due + self._period if at - self._due < self._period else at + 0.75 * self._period
        self._due = max(self._due, at + 0.5 * self._period)
        return None


class Aligner:
    """Holds each tag's latest value, and makes a sample of them once a period.

    Samples are cut half a period after the messages, and never in the middle of a burst of them: a mix of one scan's
    values with the next one's would look like a fault.
    """

    def __init__(self, period: float, holds: Sequence[float | None], silence: float) -> None:
        """`holds` has the seconds for which each tag's value stays good, where the user has said."""
        self._period, self._silence = period, silence
        self._holds = [DEFAULT_HOLD * period if hold is None else hold for hold in holds]
        self._any_held = any(hold is not None for hold in holds)
        self._readings: list[float | Flaw] = [ABSENT] * len(holds)
        self._arrived = [-inf] * len(holds)
        self._latest = -inf
        self._fresh = False
        self._due = inf

    def put(self, tag: int, reading: float | Flaw, now: float) -> None:
        self._readings[tag], self._arrived[tag] = reading, now
        self._latest, self._fresh = now, True
        if self._due == inf:
            self._due = now + self._period / 2

    @property
    def due(self) -> float:
        """When to call `take` next."""
        return min(max(self._due, self._latest + self._period / 10), self._due + self._period / 2)

    def take(self, now: float) -> list[float | Flaw] | None:
        """The sample, if one is due."""
        if now < self.due:
            return None
        if not self._fresh and not (self._any_held and now - self._latest < self._silence):
            self._due = inf  # the next message sets the grid afresh
            return None
        self._fresh = False
        self._due = max(self._due + self._period, now + self._period / 4)
        return [
            reading if now - arrived <= hold or arrived == -inf else _STALE
            for reading, arrived, hold in zip(self._readings, self._arrived, self._holds, strict=True)
        ]
