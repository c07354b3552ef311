"""The two ways to deploy: encoders with decoders, and the encoders alone."""

from dataclasses import dataclass

import numpy as np
import torch

from edge.pack.pipeline import Pipeline
from host.data.history import History
from host.detectors.baae.model import Autoencoders
from host.detectors.parts.descent import Windows
from host.detectors.parts.graph import Graph
from host.detectors.parts.lowering import single_member
from host.detectors.parts.regression import Matrix, Moments, inverse_root
from host.detectors.parts.sampling import FENCE, Span

_FENCE_GAIN = 10.0  # roughly the standard deviations in one width of a tag's range
_SHRINKAGE = 0.01  # of the code's mean variance, added to each direction's


@dataclass(frozen=True)
class Whole:
    """Scores log(1 + x) of the window's mean squared error, each tag's in units of its usual one."""

    alpha: float
    usual: Matrix  # (tags,)

    @classmethod
    def measure(cls, model: Autoencoders, alpha: float, validation: Windows, history: History) -> "Whole":
        errors = validation.map(
            lambda windows: model.squared_errors(windows.flatten(1), alpha).view_as(windows).mean(1)
        )
        return cls(alpha, errors.mean(axis=0, dtype=np.float64) + history.floor**2)

    def lower(self, model: Autoencoders, history: History, rate: float) -> Pipeline:
        count = len(history.tags)
        row = Graph(model.sizes[0] // count, count).input.reshape(1, -1)
        first = model.deep.lower(model.lower_encode(row))
        errors = (row - first).square() * self.alpha
        if self.alpha < 1:
            errors = errors + (row - model.shallow.lower(model.lower_encode(first))).square() * (1 - self.alpha)
        parts = errors.reshape(-1, count).mean(axis=0) / self.usual
        score = (parts.mean(axis=1) + 1).log()
        return single_member(history.tags, first[:, -count:], score, (parts + 1).log().square(), rate)


@dataclass(frozen=True)
class EncoderAlone:
    """Scores log(1 + x) of the code's squared Mahalanobis distance per unit.

    A code of tanh units saturates, so a tag's distance beyond its fence is added. A linear read-out of the newest
    sample from the code stands in for the decoders in naming tags; it plays no part in the score.
    """

    span: Span
    mean: Matrix  # of the code
    whitening: Matrix
    readout: Matrix  # (code, tags)
    bias: Matrix
    usual: Matrix  # each tag's squared read-out error

    @classmethod
    def measure(cls, model: Autoencoders, windows: Windows, history: History, span: Span) -> "EncoderAlone":
        size = model.sizes[-1]
        moments = Moments.of([windows.map(lambda batch: torch.cat([model.encode(batch.flatten(1)), batch[:, -1]], 1))])
        covariance = moments.covariance[:size, :size]
        least = _SHRINKAGE * np.trace(covariance) / size + 1e-6
        readout, bias, residual = moments.regress(size, least * moments.count)
        whitening = inverse_root(covariance + least * np.eye(size))
        return cls(span, moments.mean[:size], whitening, readout, bias, np.diag(residual) + history.floor**2)

    def lower(self, model: Autoencoders, history: History, rate: float) -> Pipeline:
        count = len(history.tags)
        window = Graph(model.sizes[0] // count, count).input
        code = model.lower_encode(window.reshape(1, -1))
        distance = (code - self.mean).dense(self.whitening).square().mean(axis=1)
        beyond = (abs(window[-1] - self.span.middle) / self.span.width - FENCE).relu()
        score = (distance + (beyond * _FENCE_GAIN).square().sum(axis=1) + 1).log()
        expected = code.dense(self.readout, self.bias)
        blame = ((window[-1] - expected).square() / self.usual + 1).log().square()
        return single_member(history.tags, expected, score, blame, rate)
