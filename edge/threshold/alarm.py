"""From scores to the alarm that an operator sees: delays, deadband, and what SPOT may learn."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from math import inf, isfinite, isnan
from typing import NamedTuple

from edge.threshold.spot import Spot, SpotSettings, SpotState

MAX_ON_DELAY = 4096
MAX_DELAY = 1 << 30
MOST_TAGS_NAMED = 5
LEAST_SHARE = 0.25  # of the worst tag's blame, for another tag to be named beside it


@dataclass(frozen=True, slots=True)
class AlarmSettings:
    """Delays are in samples and the deadband is in units of score."""

    on_delay: int = 1  # consecutive scores above the threshold that raise the alarm
    off_delay: int = 1  # consecutive scores at or below threshold − deadband that clear it
    longest_off_delay: int = 1  # an alarm that comes back within this many samples doubles its off-delay, up to this
    deadband: float = 0.0
    span: int = 1  # SPOT sees the highest sustained score of each `span` samples, so its risk counts alarms
    settle: int = 0  # scores after a start that cannot clear an alarm, because the smoothing starts from rest


@dataclass(frozen=True, slots=True)
class AlarmState:
    """What survives a restart. `shift` is added to the threshold; only a re-baseline sets it."""

    spot: SpotState
    standing: bool = False
    shift: float = 0.0
    baselines: tuple[float, ...] = ()  # float32, of the bands that follow drift, in order; none means all 0
    watch: bytes = b""  # the state of the pack's watch, as edge/core/pw_watch.h lays it out; none means as packed


class Verdict(NamedTuple):
    """The outcome of one sample. `score` is NaN during warm-up; `drift` says that the threshold is at its ceiling."""

    score: float
    threshold: float
    alarm: bool
    drift: bool


def check_alarm(settings: AlarmSettings) -> None:
    """Raise ValueError unless the settings are usable."""
    if not (
        1 <= settings.on_delay <= MAX_ON_DELAY
        and 1 <= settings.off_delay <= settings.longest_off_delay <= MAX_DELAY
        and 1 <= settings.span <= MAX_DELAY
        and 0 <= settings.settle <= MAX_DELAY
        and isfinite(settings.deadband)
        and settings.deadband >= 0
    ):
        raise ValueError("the alarm's settings are unusable")


class Alarm:
    """Judges one score at a time. Nothing is learned while the alarm stands; when it clears, it counts as one peak."""

    def __init__(self, settings: AlarmSettings, spot: SpotSettings, state: AlarmState) -> None:
        self.settings = settings
        self._spot = Spot(spot, state.spot)
        self._standing = state.standing
        self._shift = state.shift
        self._recent: deque[float] = deque(maxlen=settings.on_delay)
        self._block_peak, self._block_length = -inf, 0
        self.restart()

    @property
    def state(self) -> AlarmState:
        return AlarmState(self._spot.state, self._standing, self._shift)

    def restart(self) -> None:
        """Forget the recent scores, after a gap. A standing alarm stays."""
        self._recent.extend([-inf] * self.settings.on_delay)
        self._settling = self.settings.settle
        self._off_delay = self.settings.off_delay
        self._since_clear = self.settings.longest_off_delay
        self._calm = 0
        self._start_block()

    def step(self, score: float) -> Verdict:
        """Judge `score` against the threshold as it stood before it. NaN changes nothing."""
        threshold = self._spot.threshold
        drift = self._spot.at_ceiling
        if not isnan(score):
            self._recent.append(score - self._shift)
            if self._standing:
                self._watch_for_calm(threshold)
            else:
                self._watch_for_fault(threshold)
            self._settling = max(self._settling - 1, 0)
        return Verdict(score, threshold + self._shift, self._standing, drift)

    def _watch_for_fault(self, threshold: float) -> None:
        settings = self.settings
        sustained = min(self._recent)
        if sustained > threshold:
            came_back = self._since_clear < settings.longest_off_delay
            self._off_delay = min(2 * self._off_delay, settings.longest_off_delay) if came_back else settings.off_delay
            self._standing, self._calm = True, 0
            return
        self._since_clear = min(self._since_clear + 1, settings.longest_off_delay)
        self._block_peak = max(self._block_peak, sustained)
        self._block_length += 1
        if self._block_length == settings.span:
            self._spot.learn(self._block_peak)
            self._start_block()

    def _watch_for_calm(self, threshold: float) -> None:
        calm = not self._settling and self._recent[-1] <= threshold - self.settings.deadband
        self._calm = self._calm + 1 if calm else 0
        if self._calm >= self._off_delay:
            self._standing, self._since_clear = False, 0
            self._spot.learn(inf)
            self._start_block()

    def _start_block(self) -> None:
        self._block_peak, self._block_length = -inf, 0


def tags_at_fault(blame: Sequence[float]) -> list[tuple[int, float]]:
    """The tags to name, worst first: each one's index and its share of all the blame."""
    worst = sorted(range(len(blame)), key=blame.__getitem__, reverse=True)[:MOST_TAGS_NAMED]
    total = sum(value for value in blame if value > 0)
    return [(i, blame[i] / total) for i in worst if blame[i] > 0 and blame[i] >= LEAST_SHARE * blame[worst[0]]]
