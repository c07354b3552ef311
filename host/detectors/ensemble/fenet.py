"""FENet (section III-E): singular values of sliding windows of the members' statistics, layer upon layer."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from host.detectors.one_class.statistic import Arrays
from host.detectors.parts.regression import Matrix

EXPLAINED = 0.9  # of the singular values' variance, by the components that T² watches
_BOUND = 1e100  # each layer squares its input. A lower bound would let normal rows saturate three layers.
_CHUNK_CELLS = 1 << 21


@dataclass(frozen=True)
class Layer:
    """A transformer layer, from m columns to 2m; or the decision layer, which has no `axes` and gives one column."""

    mean: Matrix  # (m,), of the input
    spread: Matrix
    value_mean: Matrix  # (subsets, values), of the singular values
    value_spread: Matrix
    axes: Matrix  # (subsets, values, values): principal axes, in columns
    t2_weights: Matrix  # (subsets, values): 1 / variance for a kept axis, and 0 for one that counts towards Q

    @classmethod
    def fit(cls, rows: Matrix, window: int, decides: bool, trim: float) -> "Layer":
        mean, spread = _moments(rows, trim)
        values = singular_values(_standardised(rows, mean, spread), window, not decides)
        value_mean, value_spread = _moments(values, trim)
        if decides:
            return cls(mean, spread, value_mean, value_spread, np.empty(0), np.empty(0))
        scaled = (values - value_mean) / value_spread
        variances, axes = np.linalg.eigh(np.einsum("rsi,rsj->sij", scaled, scaled) / len(scaled))
        # Ascending, so the smallest axes that together hold at most 10% go to Q; and one always does.
        kept = np.cumsum(variances, axis=1) > (1 - EXPLAINED) * variances.sum(axis=1, keepdims=True)
        kept[:, 0] = False
        return cls(mean, spread, value_mean, value_spread, axes, kept / np.maximum(variances, 1e-6))

    def apply(self, rows: Matrix, window: int) -> Matrix:
        """One row for each whole window of `rows`."""
        values = singular_values(_standardised(rows, self.mean, self.spread), window, self.axes.size > 0)  # Eq. 16
        scaled = (values - self.value_mean) / self.value_spread
        if not self.axes.size:
            return np.asarray(np.linalg.norm(scaled, axis=2))  # Eq. 19
        squares = np.square(np.einsum("rsi,sij->rsj", scaled, self.axes))
        t2, q = (squares * self.t2_weights).sum(axis=2), (squares * (self.t2_weights == 0)).sum(axis=2)
        return np.concatenate([t2, q], axis=1)  # Eqs. 17 and 18


@dataclass(frozen=True)
class Fenet:
    window: int
    layers: tuple[Layer, ...]  # the last one decides

    @classmethod
    def fit(cls, statistics: Matrix, window: int, depth: int, trim: float = 0.0) -> "Fenet":
        """From consecutive normal `statistics` (rows, members)."""
        layers = []
        for number in range(depth + 1):
            layers.append(Layer.fit(statistics, window, number == depth, trim))
            statistics = layers[-1].apply(statistics, window)
        return cls(window, tuple(layers))

    @property
    def warm_up(self) -> int:
        return len(self.layers) * (self.window - 1)

    def distance(self, statistics: Matrix) -> Matrix:
        """D of Eq. 19 for each row; NaN during warm-up."""
        distances = np.full(len(statistics), np.nan)
        size = max(_CHUNK_CELLS // (len(self.layers[-1].mean) * self.window**2), 64)
        for start in range(self.warm_up, len(statistics), size):
            rows = statistics[start - self.warm_up : start + size]
            for layer in self.layers:
                rows = layer.apply(rows, self.window)
            distances[start : start + size] = rows[:, 0]
        return distances

    def arrays(self) -> Arrays:
        return {f"{i}.{key}": value for i, layer in enumerate(self.layers) for key, value in vars(layer).items()}

    @classmethod
    def restore(cls, arrays: Mapping[str, NDArray[Any]], window: int, depth: int) -> "Fenet":
        layers = (Layer(*(arrays[f"{i}.{field.name}"] for field in fields(Layer))) for i in range(depth + 1))
        return cls(window, tuple(layers))


def singular_values(rows: Matrix, window: int, leave_one_out: bool) -> Matrix:
    """(windows, subsets, values), ascending. The subsets are all columns but one, in turn; or all columns, once."""
    windows = sliding_window_view(rows, window, axis=0)  # (windows, columns, window)
    grams = (windows.transpose(0, 2, 1) @ windows)[:, None]
    if leave_one_out:
        grams = grams - windows[:, :, :, None] * windows[:, :, None, :]
    count = min(window, rows.shape[1] - leave_one_out)
    values: Matrix = np.sqrt(np.maximum(np.linalg.eigvalsh(grams)[..., -count:], 0))
    return values


def _moments(rows: Matrix, trim: float) -> tuple[Matrix, Matrix]:
    """Winsorized, as one upset in the history would otherwise be the unit that everything is measured in."""
    rows = np.clip(rows, *np.quantile(rows, [trim, 1 - trim], axis=0))
    mean = rows.mean(axis=0)
    return mean, np.maximum(rows.std(axis=0), 1e-3 * np.abs(mean) + 1e-4)


def _standardised(rows: Matrix, mean: Matrix, spread: Matrix) -> Matrix:
    return np.asarray(np.clip((rows - mean) / spread, -_BOUND, _BOUND))
