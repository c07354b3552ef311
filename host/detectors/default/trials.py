"""Faults of known size in held-out normal data: the yardstick for choosing without labels."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import log

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from host.data.faults import KINDS, inject
from host.data.history import Floats, History
from host.detectors.default.residuals import Residuals, Signals
from host.threshold.calibration import ON_DELAY

_LONGEST_FAULT = 60  # samples
_SIZES = (0.5, 8.0)  # in the tag's standard deviations, drawn evenly in the logarithm
_TRIALS = 240
_BATCH_CELLS = 1 << 21
_LINGER_COST = 0.1  # of a found fault's worth, for an alarm that outlasts it by the whole time watched


@dataclass(frozen=True)
class Trials:
    """Each trial replaces `length` samples of one tag, and is watched for half as long again."""

    length: int
    starts: NDArray[np.intp]
    tags: NDArray[np.intp]
    values: Floats  # (trials, length)
    kinds: tuple[str, ...]

    @property
    def rows(self) -> int:
        return self.length + self.length // 2

    def samples(self, history: History, trial: int, lead: int) -> Floats:
        """The trial's rows, after `lead` normal ones."""
        start = self.starts[trial]
        rows: Floats = history.values[np.maximum(np.arange(start - lead, start + self.rows), 0)]
        rows[lead : lead + self.length, self.tags[trial]] = self.values[trial]
        return rows

    def signals(self, history: History, residuals: Residuals) -> Iterator[Signals]:
        """Out-of-sample signals of shape (trials, rows, tags), a batch of trials at a time."""
        count, lags = len(self.starts), residuals.lags
        for batch in np.array_split(
            np.arange(count), min(1 + count * self.rows * len(history.tags) // _BATCH_CELLS, count)
        ):
            each = []
            for trial in batch:
                windows = sliding_window_view(self.samples(history, trial, lags), lags + 1, axis=0)
                each.append(residuals.unseen_by(self.starts[trial]).signals(windows.transpose(0, 2, 1)))
            yield Signals(*map(np.stack, zip(*each, strict=True)))

    def alarms(self, scores: Floats, threshold: float) -> NDArray[np.bool_]:
        """Which rows of each trial are in alarm, given scores of shape (trials, rows)."""
        above = np.pad(scores > threshold, ((0, 0), (ON_DELAY - 1, 0)))
        return np.asarray(sliding_window_view(above, ON_DELAY, axis=1).all(axis=2))

    def found(self, alarms: NDArray[np.bool_]) -> NDArray[np.bool_]:
        return np.asarray(alarms[:, : self.length].any(axis=1))

    def merit(self, alarms: NDArray[np.bool_]) -> float:
        """The share of faults found, one found at its very end counting half, less the cost of lingering alarms."""
        worth = self.found(alarms) * (1 - alarms.argmax(axis=1) / (2 * self.length))
        return float(worth.mean() - _LINGER_COST * alarms[:, self.length :].mean())


def make_trials(history: History, lead: int, seed: int) -> Trials:
    """Faults of every kind at random places in `history`, each at least `lead` rows into its stretch."""
    rng = np.random.default_rng(seed)
    longest = max(stop - start for start, stop in history.stretches)
    length = min(_LONGEST_FAULT, (longest - lead) // 3)
    rows = length + length // 2
    starts = rng.choice(history.window_ends(lead + rows), _TRIALS) - rows + 1
    elsewhere = rng.choice(history.window_ends(length), _TRIALS) - length + 1
    moving = [i for i, tag in enumerate(history.tags) if tag.low < tag.high] or range(len(history.tags))
    tags = rng.choice(moving, _TRIALS)
    sizes = np.exp(rng.uniform(log(_SIZES[0]), log(_SIZES[1]), _TRIALS)) * rng.choice([-1, 1], _TRIALS)
    kinds = tuple(KINDS[trial % len(KINDS)] for trial in range(_TRIALS))
    values = np.empty((_TRIALS, length), np.float32)
    for trial, (start, other, tag) in enumerate(zip(starts, elsewhere, tags, strict=True)):
        column = history.values[:, tag]
        values[trial] = inject(kinds[trial], column[start : start + length], sizes[trial], column[other:], rng)
    return Trials(length, starts, tags, values, kinds)
