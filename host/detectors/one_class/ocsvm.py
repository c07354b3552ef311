"""A one-class support vector machine with a Gaussian kernel: fitted by scikit-learn, and scored from plain arrays."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic import Field
from sklearn.svm import OneClassSVM

from host.data.history import Floats, History
from host.detectors.base import Progress
from host.detectors.one_class.statistic import Arrays, LimitSettings, OneClassDetector, OneClassModel
from host.detectors.parts.regression import Matrix
from host.detectors.parts.sampling import Span


class OcsvmSettings(LimitSettings):
    nu: float = Field(0.1, ge=0.001, lt=1)  # υ of Eq. 1
    gamma: float | None = Field(None, gt=0, le=1e6)
    rows: int = Field(5000, ge=100)


@dataclass(frozen=True)
class SupportVectors(OneClassModel):
    """The statistic is −log Σ wᵢ·k(x, xᵢ).

    It ranks rows as their signed distance from the hyperplane does, but keeps growing where that distance levels off.
    """

    vectors: Matrix
    weights: Matrix  # they sum to 1
    gamma: Matrix

    @classmethod
    def of(cls, machine: OneClassSVM) -> "SupportVectors":
        weights = machine.dual_coef_[0]
        return cls(machine.support_vectors_, weights / weights.sum(), np.array(machine.gamma))

    def assess(self, windows: Floats) -> tuple[Matrix, Matrix, Matrix]:
        rows = windows[:, -1].astype(np.float64)
        distances = np.square(rows).sum(axis=1)[:, None] - 2 * rows @ self.vectors.T + np.square(self.vectors).sum(1)
        logs = np.log(self.weights) - self.gamma * distances
        top = logs.max(axis=1, keepdims=True)
        pulls = np.exp(logs - top)
        total = pulls.sum(axis=1, keepdims=True)
        expected = pulls @ self.vectors / total  # the statistic's gradient points straight away from here
        return np.maximum(-(top + np.log(total))[:, 0], 0), np.square(rows - expected), expected

    def arrays(self) -> Arrays:
        return asdict(self)


class Ocsvm(OneClassDetector[OcsvmSettings]):
    name = "ocsvm"
    settings_type = OcsvmSettings

    @property
    def most_rows(self) -> int:
        return self.settings.rows

    def learn_from(self, history: History, span: Span, progress: Progress) -> tuple[Arrays, str]:
        gamma = self.settings.gamma or 1 / max(float(history.values.var(axis=0).sum()), 1.0)
        model = SupportVectors.of(OneClassSVM(nu=self.settings.nu, gamma=gamma).fit(history.values))
        return model.arrays(), f"{len(model.vectors):,} support vectors"

    def restore(self, arrays: Mapping[str, NDArray[Any]]) -> SupportVectors:
        return SupportVectors(**arrays)
