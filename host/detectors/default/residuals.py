"""Two linear views of normal behaviour: a forecast from the last samples, and each tag's relation to the others.

Both are fitted once on all rows and once without each of five blocks of time, so that every row has residuals from a
model that did not see it. Each tag gets the strongest ridge that costs it next to nothing on the unseen blocks: a tag
that others do not reliably explain is then not judged by them.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from host.data.history import History
from host.detectors.parts.regression import Matrix, Moments, inverse_root

FOLDS = 5
_FORECAST_RIDGES = 10.0 ** np.array([-7, -6, -5, -4, -3, -2.5, -2, -1.5, -1, -0.5, 0, 1, 3])
_RELATION_RIDGES = 10.0 ** np.array([-5, -3, -2, -1, 0, 1, 3])
_FORECAST_SLACK, _RELATION_SLACK = 1.02, 1.1  # the squared error accepted for a stronger ridge, against the best
_CHUNK_CELLS = 1 << 21


@dataclass(frozen=True)
class Maps:
    """The matrices of both models. The innovation is a tag's forecast error, less what the others' errors imply."""

    forecast: Matrix  # (lags · tags, tags)
    forecast_bias: Matrix
    whiten: Matrix
    isolate: Matrix  # from the forecast's error to the innovation, in standard deviations
    unit: Matrix  # (tags,): one standard deviation of innovation, in scaled units
    relate: Matrix
    relate_bias: Matrix


@dataclass(frozen=True)
class Residuals:
    """The model of all rows, and the models that each left out one of the `blocks`."""

    lags: int
    whole: Maps
    folds: tuple[Maps, ...]
    blocks: tuple[NDArray[np.intp], ...]  # the last row of each window, block by block


def fit_residuals(history: History, lags: int) -> Residuals:
    tags = len(history.tags)
    blocks = tuple(np.array_split(history.window_ends(lags + 1), FOLDS))
    unseen = [
        Moments.of(history.windows(ends, lags + 1).reshape(len(ends), -1) for ends in _chunks(block, lags, tags))
        for block in blocks
    ]
    total = sum(unseen[1:], unseen[0])
    whole, folds = _Solver(total, history.floor), [_Solver(total - block, history.floor) for block in unseen]
    pairs = list(zip(folds, unseen, strict=True))
    noise = FOLDS * history.floor**2
    forecast_errors = [sum(fold.forecast_error(r, block) for fold, block in pairs) + noise for r in _FORECAST_RIDGES]
    relation_errors = [sum(fold.relation_error(r, block) for fold, block in pairs) + noise for r in _RELATION_RIDGES]
    ridges = (
        _strongest(_FORECAST_RIDGES, np.array(forecast_errors), _FORECAST_SLACK),
        _strongest(_RELATION_RIDGES, np.array(relation_errors), _RELATION_SLACK),
    )
    return Residuals(lags, whole.maps(*ridges), tuple(fold.maps(*ridges) for fold in folds), blocks)


def _chunks(ends: NDArray[np.intp], lags: int, tags: int) -> list[NDArray[np.intp]]:
    return np.array_split(ends, 1 + len(ends) * (lags + 1) * tags // _CHUNK_CELLS)


def _strongest(ridges: Matrix, errors: Matrix, slack: float) -> Matrix:
    good_enough = errors <= slack * errors.min(axis=0)
    chosen: Matrix = ridges[::-1][good_enough[::-1].argmax(axis=0)]
    return chosen


class _Solver:
    """Solves both models for any ridge per tag, from one eigendecomposition each."""

    def __init__(self, moments: Moments, floor: Matrix) -> None:
        self._moments, self._floor = moments, floor
        tags = len(floor)
        self._past = past = len(moments.total) - tags
        covariance = moments.covariance
        xx, xy = covariance[:past, :past], covariance[:past, past:]
        # The ridge shrinks toward each tag's forecast from its own past alone, not toward nothing.
        self._own = np.zeros((past, tags))
        for tag in range(tags):
            own = np.arange(tag, past, tags)
            jitter = np.eye(len(own)) * (1e-6 + (0.1 * floor[tag]) ** 2)
            self._own[own, tag] = np.linalg.solve(xx[np.ix_(own, own)] + jitter, xy[own, tag])
        self._past_spectrum, self._past_axes = np.linalg.eigh(xx + np.diag(np.tile(floor**2, past // tags)))
        self._unexplained = self._past_axes.T @ (xy - xx @ self._own)
        self._spectrum, self._axes = np.linalg.eigh(covariance[past:, past:] + np.diag(floor**2))

    def _forecast(self, ridge: float | Matrix) -> Matrix:
        """The map from a whole flattened window to the forecast's error, before centring."""
        weights = self._own + self._past_axes @ (self._unexplained / (self._past_spectrum[:, None] + ridge))
        return np.concatenate([-weights, np.eye(len(self._floor))])

    def _relation(self, ridge: float | Matrix) -> Matrix:
        """The same for the relation: a column of the precision matrix is a tag's regression on the rest."""
        precision = self._axes @ (self._axes.T / (self._spectrum[:, None] + ridge))
        return np.concatenate([np.zeros((self._past, len(self._floor))), precision / np.diag(precision)])

    def _squared_error(self, errors: Matrix, unseen: Moments) -> Matrix:
        bias = (unseen.mean - self._moments.mean) @ errors
        total: Matrix = (unseen.covariance @ errors * errors).sum(axis=0) + bias**2
        return total

    def forecast_error(self, ridge: float, unseen: Moments) -> Matrix:
        return self._squared_error(self._forecast(ridge), unseen)

    def relation_error(self, ridge: float, unseen: Moments) -> Matrix:
        return self._squared_error(self._relation(ridge), unseen)

    def maps(self, forecast_ridge: Matrix, relation_ridge: Matrix) -> Maps:
        errors, relation, mean = self._forecast(forecast_ridge), self._relation(relation_ridge), self._moments.mean
        covariance = errors.T @ self._moments.covariance @ errors + np.diag(self._floor**2)
        spread = np.sqrt(np.diag(covariance))
        whiten = inverse_root(covariance / np.outer(spread, spread)) / spread[:, None]
        precision = whiten @ whiten.T
        unit = 1 / np.sqrt(np.diag(precision))
        past = self._past
        return Maps(-errors[:past], mean @ errors, whiten, precision * unit, unit, relation[past:], -mean @ relation)
