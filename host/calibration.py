"""From held-out scores and a number of false alarms per day to SPOT's starting state and the alarm's settings."""

from dataclasses import replace
from math import sqrt

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from edge.alarm import AlarmSettings
from edge.errors import InputError
from edge.spot import Spot, SpotSettings, SpotState, tail_excess
from host.config import AlarmOptions
from host.history import Floats
from host.scoring import Calibration

DAY = 86_400.0
DEFAULT_RATE = 1 / 2000  # false alarms per sample, unless one a day is rarer
HIGHEST_RATE = 1 / 50
PEAK_SHARE = 0.02  # of the observations, when there are plenty
WANTED_PEAKS = 40
CAPACITY = 256
FEWEST_SCORES = 20


def false_alarm_rate(options: AlarmOptions, period: float) -> float:
    """The budget in false alarms per sample."""
    if options.false_alarms_per_day is None:
        return min(DEFAULT_RATE, period / DAY) if period else DEFAULT_RATE
    if not period:
        raise InputError("alarm.false_alarms_per_day needs a sample period, and the data has no times. Give --period.")
    rate = options.false_alarms_per_day * period / DAY
    if rate > HIGHEST_RATE:
        most = HIGHEST_RATE * DAY / period
        raise InputError(f"alarm.false_alarms_per_day can be at most {most:.3g} at one sample every {period:g} s.")
    return rate


def describe_rate(rate: float, period: float) -> str:
    """A rate per sample in the user's words."""
    if not period:
        return f"one false alarm per {1 / rate:,.0f} samples"
    per_day = rate * DAY / period
    if abs(per_day - 1) < 0.005:
        return "one false alarm a day"
    return f"{per_day:.3g} false alarms a day" if per_day > 1 else f"one false alarm in {1 / per_day:,.3g} days"


def start_spot(observations: NDArray[np.float64], risk: float, independent: float) -> tuple[SpotSettings, SpotState]:
    """SPOT for `observations`, which are worth `independent` independent ones.

    The fewer they are, the lower the level, the nearer the tail is held to an exponential one, and the wider the
    margin. The ring starts with that tail's own quantiles, which live peaks then replace.
    """
    share = min(max(PEAK_SHARE, WANTED_PEAKS / independent, 4 * risk), 0.5)
    level = float(np.quantile(observations, 1 - share))
    peaks = share * independent
    excess = observations[observations > level] - level
    if len(excess) < 2:  # ties, or scores that never move
        excess = np.full(2, max(float(observations.std()), 1e-3 * abs(level), 1e-3))
    sample = np.quantile(excess, (np.arange(CAPACITY) + 0.5) / CAPACITY)
    unbounded = SpotSettings(level, risk, level, level)
    shape, _ = Spot(unbounded, SpotState(level, CAPACITY, tuple(sample))).fit()
    shape *= peaks / (peaks + 200)
    scale = float(sample.mean()) * (1 - shape) * (1 + 1 / sqrt(peaks))

    reach = tail_excess(shape, scale, risk / share)
    count = int(np.clip(peaks, 32, CAPACITY))
    order = np.argsort(np.arange(count) * 0.618034 % 1)  # so that the oldest peaks are a fair sample
    ring = np.array([tail_excess(shape, scale, (i + 0.5) / count) for i in order], np.float32)
    settings = SpotSettings(level, risk, level + 0.7 * reach, level + 2 * reach, CAPACITY)
    return settings, SpotState(level + reach, count / share, tuple(ring.tolist()))


def calibrate(
    scores: Floats, options: AlarmOptions, period: float, memory: int, limit: float | None = None
) -> Calibration:
    """Calibrate on `scores` of normal rows that the model did not see, NaN elsewhere.

    `memory` is how many consecutive scores move together. A `limit` is the method's own: it stays fixed, and has no
    delays unless `options` ask for them.
    """
    if limit is not None:
        off_delay = options.off_delay or 1
        return Calibration(
            SpotSettings(limit, 0.5, limit, limit, capacity=2),
            SpotState(limit, 2.0, (0.0, 0.0)),
            AlarmSettings(options.on_delay or 1, off_delay, off_delay, options.deadband or 0.0),
        )
    rate = false_alarm_rate(options, period)
    off_delay = options.off_delay or 3
    span = int(np.clip(2 * memory, 1, HIGHEST_RATE / rate))
    alarm = AlarmSettings(options.on_delay or 2, off_delay, 16 * off_delay, span=span, settle=2 * memory)

    sustained = _sustained(scores, alarm.on_delay)
    if len(sustained) < FEWEST_SCORES:
        raise InputError(
            f"only {len(sustained)} held-out rows have a score, and {FEWEST_SCORES} are needed. Add history."
        )
    maxima = sliding_window_view(sustained, min(span, len(sustained) // 4)).max(axis=1)
    spot, state = start_spot(maxima, rate * span, max(len(sustained) / span, 4))
    deadband = 0.1 * (state.threshold - float(np.median(sustained))) if options.deadband is None else options.deadband

    notes = []
    if len(sustained) * rate < 1:
        notes.append(
            f"{len(sustained):,} held-out rows are too few to confirm {describe_rate(rate, period)}: that takes "
            f"{1 / rate:,.0f}. The threshold is extrapolated, and SPOT corrects it as it runs."
        )
    return Calibration(spot, state, replace(alarm, deadband=deadband), tuple(notes))


def _sustained(scores: Floats, on_delay: int) -> NDArray[np.float64]:
    """The level that each run of `on_delay` scores stays above: what the alarm compares with the threshold."""
    if len(scores) < on_delay:
        return np.empty(0)
    lowest: NDArray[np.float64] = sliding_window_view(scores, on_delay).min(axis=1).astype(np.float64)
    return lowest[np.isfinite(lowest)]
