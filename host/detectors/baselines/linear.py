"""A yardstick: a ridge forecast from the last samples, scored by its whitened residual."""

import numpy as np
from pydantic import Field

from host.data.history import History
from host.detectors.base import Detector, Fitted, Progress
from host.detectors.parts.graph import Graph
from host.detectors.parts.lowering import rate_of, single_member
from host.detectors.parts.regression import Moments, inverse_root
from host.settings import Settings


class LinearSettings(Settings):
    lags: int = Field(2, ge=1, le=64)
    ridge: float = Field(1.0, gt=0)
    half_life: float = Field(4.0, ge=0)


class Linear(Detector[LinearSettings]):
    """The score is the log of the squared norm of the whitened residual, smoothed."""

    name = "linear"
    settings_type = LinearSettings

    def rows_needed(self, tags: int) -> int:
        return max(60, 10 * self.settings.lags)

    def stretch_needed(self, tags: int) -> int:
        return 5 * (self.settings.lags + 1)

    def learn(self, history: History, progress: Progress) -> Fitted:
        settings, count = self.settings, len(history.tags)
        length = settings.lags + 1
        moments = Moments.of(chunk.reshape(len(chunk), -1) for chunk in history.window_chunks(length))
        # The forecast must not lean on changes that are smaller than the noise floor.
        ridge = settings.ridge + moments.count * np.tile(history.floor**2, settings.lags)
        weights, bias, residual = moments.regress(settings.lags * count, ridge)
        covariance = residual + np.diag(history.floor**2)
        precision = np.linalg.inv(covariance)

        graph = Graph(length, count)
        newest = graph.input[-1]
        error = newest - graph.input[:-1].reshape(1, -1).dense(weights, bias)
        score = (error.dense(inverse_root(covariance)).square().sum(axis=1) + 1e-3).log()
        # What is left of each tag's error once the other tags' errors have explained what they can.
        own = error.dense(precision / np.diag(precision))
        # A lasting offset spreads through the forecast to other tags, but only the faulty one leaves its range.
        blame = ((own.square() * np.diag(precision) + 1) * (newest.square() + 1)).log().square().square()
        rest = float(np.log(np.trace(precision @ residual) + 1e-3))
        pipeline = single_member(history.tags, newest - own, score, blame, rate_of(settings.half_life), rest)
        return Fitted(pipeline, memory=max(1, round(2 * settings.half_life)))
