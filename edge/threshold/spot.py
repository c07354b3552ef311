"""SPOT (Siffer et al., 2017): a threshold that follows the tail of the scores, in fixed memory.

The textbook form discards what exceeds the threshold, fits a truncated tail and so ratchets down. Here such a score
is censored instead: it counts, and enters at the fitted tail's own mean beyond the threshold.
"""

from array import array
from dataclasses import dataclass
from math import exp, isfinite, log

MAX_PEAKS = 4096
# The generalized Pareto shape stays where probability-weighted moments are reliable and the tail has a mean.
LOWEST_SHAPE, HIGHEST_SHAPE = -0.5, 0.8


@dataclass(frozen=True, slots=True)
class SpotSettings:
    """What never changes. Equal `floor` and `ceiling` make a fixed threshold."""

    level: float  # scores above it are peaks
    risk: float  # the share of observations meant to exceed the threshold
    floor: float
    ceiling: float  # bounds what a slow fault can teach
    capacity: int = 256  # peaks remembered


@dataclass(frozen=True, slots=True)
class SpotState:
    """What SPOT has learned."""

    threshold: float
    seen: float  # observations that the remembered peaks were drawn from
    peaks: tuple[float, ...]  # float32 excesses over the level, oldest first


def check_spot(settings: SpotSettings, state: SpotState) -> None:
    """Raise ValueError unless SPOT can start from these."""
    numbers = (settings.level, settings.floor, settings.ceiling, state.seen, *state.peaks)
    if not (
        all(map(isfinite, numbers))
        and settings.level <= settings.floor <= state.threshold <= settings.ceiling
        and 0 < settings.risk < 1
        and 2 <= len(state.peaks) <= settings.capacity <= MAX_PEAKS
        and state.seen >= len(state.peaks)
        and min(state.peaks) >= 0
    ):
        raise ValueError("the threshold's settings are unusable")


def tail_excess(shape: float, scale: float, odds: float) -> float:
    """The excess that a generalized Pareto tail passes with probability `odds`."""
    if abs(shape) < 1e-6:
        return -scale * log(odds)
    return scale / shape * (exp(-shape * log(odds)) - 1)


class Spot:
    """Feed `learn` one observation at a time, and read `threshold`."""

    def __init__(self, settings: SpotSettings, state: SpotState) -> None:
        self.settings = settings
        self.threshold = state.threshold
        self._seen = state.seen
        self._peaks = array("f")
        self._sum = 0.0
        self._pairs = 0.0  # the smaller peak of every pair, summed: the first weighted moment without a sort
        for peak in state.peaks:
            self._add(peak)

    @property
    def state(self) -> SpotState:
        return SpotState(self.threshold, self._seen, tuple(self._peaks))

    @property
    def at_ceiling(self) -> bool:
        """Whether the scores have drifted as far up as the threshold may follow."""
        return self.settings.floor < self.settings.ceiling <= self.threshold

    def learn(self, score: float) -> None:
        settings = self.settings
        self._seen += 1
        if not score > settings.level:
            return
        excess = score - settings.level
        if score > self.threshold:
            shape, scale = self.fit()
            reach = self.threshold - settings.level
            excess = reach + max(scale + shape * reach, 0.0) / (1 - shape)
        if len(self._peaks) == settings.capacity:
            self._drop_oldest()
        self._add(min(excess, 1e30))
        odds = max(settings.risk * self._seen / len(self._peaks), 1e-30)
        limit = settings.level + tail_excess(*self.fit(), odds)
        self.threshold = min(max(limit, settings.floor), settings.ceiling)

    def fit(self) -> tuple[float, float]:
        """The tail's shape and scale, by probability-weighted moments (Hosking and Wallis, 1987)."""
        count = len(self._peaks)
        mean = max(self._sum / count, 0.0)
        spread = mean - 2 * self._pairs / (count * (count - 1))
        shape = min(max(2 - mean / spread, LOWEST_SHAPE), HIGHEST_SHAPE) if spread > 0 else LOWEST_SHAPE
        return shape, mean * (1 - shape)

    def _add(self, excess: float) -> None:
        self._peaks.append(excess)
        peak = self._peaks[-1]
        self._sum += peak
        self._pairs += self._smaller_with_each(peak) - peak

    def _drop_oldest(self) -> None:
        self._seen -= self._seen / len(self._peaks)
        peak = self._peaks.pop(0)
        self._sum -= peak
        self._pairs -= self._smaller_with_each(peak)

    def _smaller_with_each(self, peak: float) -> float:
        return sum([other if other < peak else peak for other in self._peaks])
