"""The bounded queue between the threads that talk to the world and the one that scores."""

from array import array
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from datetime import UTC, datetime
from math import nan
from threading import Condition
from typing import NamedTuple, cast

MEMORY = 1 << 19  # bytes of waiting samples
MOST_TASKS = 64
COUNTS = ("received", "dropped", "malformed", "oversized", "duplicate", "late", "early")


class Flaw(NamedTuple):
    """Why a tag has no value. `cause` is "missing", "stale", "invalid" or "quality"."""

    cause: str
    detail: str


class Sample(NamedTuple):
    values: Sequence[float]  # NaN where a tag has no value
    time: datetime | None = None  # what events say
    at: float | None = None  # when it was taken, in seconds on a steady clock of the source's own
    flaws: Mapping[int, Flaw] | None = None  # by the tag's place
    after_loss: bool = False
    taken: float | None = None  # when a live sample was taken, on this machine's monotonic clock

    @classmethod
    def of(cls, readings: Sequence[float | Flaw], time: datetime | None, at: float, taken: float) -> "Sample":
        if Flaw not in map(type, readings):
            return cls(cast("Sequence[float]", readings), time, at, taken=taken)
        flaws = {i: reading for i, reading in enumerate(readings) if isinstance(reading, Flaw)}
        values = [nan if isinstance(reading, Flaw) else reading for reading in readings]
        return cls(values, time, at, flaws, taken=taken)


def seconds_of(time: datetime) -> float:
    """Seconds since 1970. A time with no zone is taken as it stands, so the machine's own zone plays no part."""
    return (time if time.tzinfo else time.replace(tzinfo=UTC)).timestamp()


class Inbox:
    """Samples, and tasks for the scoring thread to run."""

    def __init__(self) -> None:
        self.counts = dict.fromkeys(COUNTS, 0)
        self.ended = False
        self.error: Exception | None = None
        self.tap: Callable[[Sample], None] | None = None  # sees every sample, on the source's thread
        self._samples: deque[Sample] = deque()
        self._tasks: deque[Callable[[], None]] = deque()
        self._change = Condition()

    def __len__(self) -> int:
        return len(self._samples)

    def put(self, sample: Sample, *, patiently: bool = False) -> None:
        """Add a sample. When full, wait if `patiently`, or else drop the older half: the rest is still unbroken."""
        if tap := self.tap:
            tap(sample)
        room = max(MEMORY // (8 * len(sample.values) + 300), 4)
        with self._change:
            if len(self._samples) >= room and patiently:
                self._change.wait_for(lambda: not self._samples)
            elif len(self._samples) >= room:
                for _ in range(room // 2):
                    self._samples.popleft()
                self.counts["dropped"] += room // 2
                self._samples[0] = self._samples[0]._replace(after_loss=True)
            self._samples.append(Sample(array("d", sample.values), *sample[1:]))
            self.counts["received"] += 1
            self._change.notify_all()

    def end(self, error: Exception | None = None) -> None:
        """No more samples will come."""
        with self._change:
            self.ended, self.error = True, error
            self._change.notify_all()

    def ask(self, task: Callable[[], None]) -> bool:
        """Queue `task`, unless too many wait already."""
        with self._change:
            if len(self._tasks) >= MOST_TASKS:
                return False
            self._tasks.append(task)
            self._change.notify_all()
            return True

    def wait(self, seconds: float, *, for_samples: bool = True) -> None:
        with self._change:
            self._change.wait_for(lambda: self._tasks or (for_samples and (self._samples or self.ended)), seconds)

    def take(self) -> Sample | None:
        with self._change:
            if len(self._samples) == 1:
                self._change.notify_all()
            return self._samples.popleft() if self._samples else None

    def run_tasks(self) -> None:
        for _ in range(len(self._tasks)):
            self._tasks.popleft()()
