"""Least squares from sums that are gathered in chunks, so that no design matrix is ever held whole."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from host.data.history import Floats
from host.detectors.parts.graph import Value

Matrix = NDArray[np.float64]


@dataclass(frozen=True)
class Moments:
    """The count, the sum and the Gram matrix of some rows. Those of two sets of rows add and subtract."""

    count: int
    total: Matrix
    gram: Matrix

    @classmethod
    def of(cls, chunks: Iterable[NDArray[Any]]) -> "Moments":
        moments = cls(0, np.zeros(1), np.zeros((1, 1)))
        for chunk in chunks:
            rows = chunk.astype(np.float64)
            moments += cls(len(rows), rows.sum(axis=0), rows.T @ rows)
        return moments

    def __add__(self, other: "Moments") -> "Moments":
        return Moments(self.count + other.count, self.total + other.total, self.gram + other.gram)

    def __sub__(self, other: "Moments") -> "Moments":
        return Moments(self.count - other.count, self.total - other.total, self.gram - other.gram)

    @property
    def mean(self) -> Matrix:
        return self.total / self.count

    @property
    def covariance(self) -> Matrix:
        return self.gram / self.count - np.outer(self.mean, self.mean)

    def regress(self, inputs: int, ridge: float | Matrix) -> tuple[Matrix, Matrix, Matrix]:
        """Ridge regression of the later columns on the first `inputs`: weights, bias and the residuals' covariance."""
        covariance, mean = self.covariance, self.mean
        xx, xy = covariance[:inputs, :inputs], covariance[:inputs, inputs:]
        weights = np.asarray(np.linalg.solve(xx + np.eye(inputs) * ridge / self.count, xy), np.float64)
        residual = covariance[inputs:, inputs:] - weights.T @ xy - xy.T @ weights + weights.T @ xx @ weights
        return weights, mean[inputs:] - mean[:inputs] @ weights, residual


@dataclass(frozen=True)
class Forecast:
    """A linear forecast of the next row from the last few."""

    weights: Matrix  # (lags × tags, tags)
    bias: Matrix
    spread: Matrix  # of its errors in training, above the noise floor

    @classmethod
    def fit(cls, chunks: Iterable[Floats], floor: Matrix, ridge: float) -> "Forecast":
        """From chunks of windows (windows, lags + 1, tags). It does not lean on changes below the noise `floor`."""
        moments = Moments.of(chunk.reshape(len(chunk), -1) for chunk in chunks)
        lags = len(moments.total) // len(floor) - 1
        weights, bias, residual = moments.regress(lags * len(floor), ridge + moments.count * np.tile(floor**2, lags))
        return cls(weights, bias, np.sqrt(np.maximum(np.diag(residual), 0) + floor**2))

    def __call__(self, past: Floats) -> Floats:
        """(windows, lags, tags) → (windows, tags)"""
        forecast: Floats = (past.reshape(len(past), -1) @ self.weights + self.bias).astype(np.float32)
        return forecast

    def lower(self, past: Value) -> Value:
        return past.reshape(1, -1).dense(self.weights, self.bias)


def inverse_root(covariance: Matrix) -> Matrix:
    """The symmetric matrix that whitens rows of this covariance."""
    variances, axes = np.linalg.eigh(covariance)
    root: Matrix = axes / np.sqrt(np.maximum(variances, 1e-12 * variances.max())) @ axes.T
    return root
