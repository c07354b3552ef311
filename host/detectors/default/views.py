"""Views: each watches one signal at one time scale, and speaks in standard scores that can be compared.

A view's scale comes from out-of-sample rows, tag by tag. It is widened where the tails are heavy, where the history
holds few independent looks at the tag (a wandering temperature), and where the tag is logged coarsely.
"""

from dataclasses import dataclass
from math import sqrt
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from scipy import fft, signal, stats

from host.data.history import Floats, History
from host.detectors.default.residuals import Signals
from host.detectors.parts.graph import Value
from host.detectors.parts.lowering import rate_of
from host.threshold.calibration import SATURATION

Kind = Literal["joint", "unrest", "bias", "relation", "level"]
Signal = Any  # an array, or a graph's Value

_WATCHES = {
    "joint": "forecast error of all tags together",
    "unrest": "size of each tag's forecast error",
    "bias": "sign of each tag's forecast error",
    "relation": "each tag against the others",
    "level": "each tag against its usual range",
}
ONE_SIDED_LOW = -1.0  # how far a view that only looks for more may fall, so that it rises again in time
_BIAS_CLIP = 8.0  # standard deviations of surprise that one sample may add
_TAIL_ROWS = 6  # rows beyond the quantile that judges the tail: fewer would let one glitch set the scale
_CONFIDENCE = 1e-4  # the tail probability at which Student's t is compared with the normal distribution
_MOST_WIDENING = 6.0
# Multiples of the noise floor below which one tag alone is no evidence of unrest or of a wrong value: it may
# just be logged more coarsely than before.
_LONE_FLOORS = 4.0
_STEP_SHARE = 0.3  # of a coarse tag's step: the spread of a rounding error
# The mean and the spread of log(1 + z²) for a standard normal z, and the least spread of the joint log energy.
_UNREST_MEAN, _UNREST_SPREAD, _JOINT_SPREAD = 0.53, 0.55, 0.15


@dataclass(frozen=True)
class View:
    kind: Kind
    half_life: float  # in samples; 0 is no smoothing

    @property
    def name(self) -> str:
        return _WATCHES[self.kind] + (f", half-life {self.half_life:g}" if self.half_life else "")

    @property
    def rate(self) -> float:
        return rate_of(self.half_life)

    @property
    def one_sided(self) -> bool:
        return self.kind in ("joint", "unrest")


@dataclass(frozen=True)
class Noise:
    """For each tag, the least that its signals are taken to vary."""

    surprise: Floats  # divides the surprise, whose spread out of sample may be above 1
    damping: Floats  # up to 1: multiplies the divided surprise's square, for a tag near its noise floor
    value: Floats
    switch: Floats  # the distance between the two states of an on-off tag; 0 for any other


@dataclass(frozen=True)
class Scaled:
    """A view with its scale: its standard score is the smoothed (evidence − centre) / spread."""

    view: View
    centre: Floats
    spread: Floats

    @property
    def bounds(self) -> tuple[float, float]:
        return ONE_SIDED_LOW if self.view.one_sided else -SATURATION, SATURATION


def measure_noise(history: History, signals: Signals, unit: NDArray[np.float64]) -> Noise:
    # The smaller of two estimates, so that a few huge surprises (a pump that seldom runs) do not hide the rest.
    spread = [min(column.std(), np.quantile(np.abs(column), 0.99) / 2.2) for column in signals.surprise.T]
    surprise = np.maximum(spread, 1)
    damping = np.minimum(surprise * unit / (_LONE_FLOORS * history.floor), 1) ** 2
    switch = np.array([_switch(column) for column in signals.level.T])
    steps = [0 if on_off else _step(column) for column, on_off in zip(signals.level.T, switch, strict=True)]
    value = np.maximum(_LONE_FLOORS * history.floor, _STEP_SHARE * np.array(steps))
    return Noise(*(part.astype(np.float32) for part in (surprise, damping, value, switch)))


def _switch(column: Floats) -> float:
    low, high = column.min(), column.max()
    return float(high - low) if ((column == low) | (column == high)).all() else 0.0


def _step(column: Floats) -> float:
    """The smallest usual change of a tag."""
    changes = np.abs(np.diff(column))
    return float(np.quantile(changes[changes > 0], 0.1)) if changes.any() else 0.0


def evidence(kind: Kind, level: Signal, relation: Signal, surprise: Signal, energy: Signal, damping: Any) -> Signal:
    """What a view smooths, from arrays or from a graph's values. `surprise` is already divided by its noise."""
    match kind:
        case "joint":
            return _log1p(energy)
        case "unrest":
            return _log1p(surprise * surprise * damping)
        case "bias" if isinstance(surprise, Value):
            return surprise.minimum(_BIAS_CLIP).maximum(-_BIAS_CLIP)
        case "bias":
            return np.clip(surprise, -_BIAS_CLIP, _BIAS_CLIP)
    return relation if kind == "relation" else level


def _log1p(x: Signal) -> Signal:
    return (x + 1).log() if isinstance(x, Value) else np.log1p(x)


def scale_view(view: View, signals: Signals, noise: Noise) -> tuple[Scaled, Floats]:
    """The view's scale, and its held-out score: the worst tag's standard score at each row."""
    level, relation, surprise, energy = signals
    calming = sqrt(view.rate / (2 - view.rate))  # what smoothing does to the spread of independent samples
    least = {"joint": _JOINT_SPREAD * calming, "unrest": _UNREST_SPREAD * calming, "bias": calming}
    centres, spreads, worst = [], [], np.zeros(len(level), np.float32)
    for tag in range(1 if view.kind == "joint" else level.shape[1]):
        own = surprise[:, tag] / noise.surprise[tag]
        series = evidence(view.kind, level[:, tag], relation[:, tag], own, energy[:, 0], noise.damping[tag])
        mean = float(series.mean(dtype=np.float64))
        smoothed = signal.lfilter([view.rate], [1, view.rate - 1], series - mean)
        spread = max(spread_of(smoothed, view.one_sided), least.get(view.kind, float(noise.value[tag])))
        # A tag that was quieter than its noise floor may well reach that floor later.
        centre = max(mean, _UNREST_MEAN) if view.kind == "unrest" else mean
        scores = (smoothed + mean - centre) / spread
        np.maximum(worst, scores if view.one_sided else np.abs(scores), out=worst)
        centres.append(centre)
        spreads.append(spread)
    return Scaled(view, np.array(centres, np.float32), np.array(spreads, np.float32)), np.minimum(worst, SATURATION)


def spread_of(deviations: NDArray[Any], one_sided: bool) -> float:
    """The standard deviation of a normal distribution that is as hard to exceed as these deviations are."""
    share = min(_TAIL_ROWS / len(deviations), 0.05)
    far = np.quantile(deviations if one_sided else np.abs(deviations), 1 - share)
    spread = max(float(deviations.std()), float(far / -stats.norm.ppf(share if one_sided else share / 2)))
    freedom = max(len(deviations) / correlation_time(deviations) - 1, 1)
    return spread * min(float(stats.t.ppf(_CONFIDENCE, freedom) / stats.norm.ppf(_CONFIDENCE)), _MOST_WIDENING)


def correlation_time(series: NDArray[Any]) -> float:
    """Samples per independent look: the autocorrelation, summed up to where it first turns negative."""
    stride = 1 + len(series) // 20_000  # only a time that is a good part of the history matters
    centred = series[::stride] - series.mean()
    power = np.abs(fft.rfft(centred, fft.next_fast_len(2 * len(centred), real=True))) ** 2
    covariance = fft.irfft(power)[: len(centred) // 2]
    if not covariance[0] > 0:
        return 1.0
    return stride * max(2 * float((covariance * np.cumprod(covariance > 0)).sum() / covariance[0]) - 1, 1.0)


def view_scores(scaled: Scaled, signals: Signals, noise: Noise) -> Floats:
    """The worst tag's standard score for signals of shape (trials, rows, tags), each trial starting from rest."""
    view = scaled.view
    level, relation, surprise, energy = signals
    series = evidence(view.kind, level, relation, surprise / noise.surprise, energy, noise.damping)
    states = (series - scaled.centre) / scaled.spread
    state = np.zeros_like(states[:, 0])
    for row in range(states.shape[1]):
        state = states[:, row] = np.clip((1 - view.rate) * state + view.rate * states[:, row], *scaled.bounds)
    worst: Floats = np.abs(states).max(axis=2)
    return worst
