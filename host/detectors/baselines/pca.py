"""A yardstick: principal components, watched by Hotelling's T² and the residual Q."""

import numpy as np
from pydantic import Field

from host.data.history import History
from host.detectors.base import Detector, Fitted, Progress
from host.detectors.parts.graph import Graph
from host.detectors.parts.lowering import rate_of, single_member
from host.detectors.parts.regression import Moments
from host.settings import Settings


class PcaSettings(Settings):
    variance: float = Field(0.9, gt=0, le=1)
    half_life: float = Field(0.0, ge=0)


class Pca(Detector[PcaSettings]):
    """The score is the log of the larger of T² and Q, each divided by its own 99th percentile."""

    name = "pca"
    settings_type = PcaSettings

    def rows_needed(self, tags: int) -> int:
        return 30

    def stretch_needed(self, tags: int) -> int:
        return 1

    def learn(self, history: History, progress: Progress) -> Fitted:
        moments = Moments.of(chunk[:, 0] for chunk in history.window_chunks(1))
        variances, axes = np.linalg.eigh(moments.covariance + np.diag(history.floor**2))
        variances, axes = variances[::-1], axes[:, ::-1]
        explained = np.cumsum(variances) / variances.sum()
        kept = min(int(np.searchsorted(explained, self.settings.variance)) + 1, len(variances))
        axes, variances = axes[:, :kept], variances[:kept]

        rows = history.values[history.window_ends(1, most=50_000)] - moments.mean
        codes = rows @ axes
        t2_limit = max(np.quantile((codes**2 / variances).sum(axis=1), 0.99), 1.0)
        q_limit = np.quantile(((rows - codes @ axes.T) ** 2).sum(axis=1), 0.99) + (history.floor**2).sum()

        graph = Graph(1, len(history.tags))
        code = graph.input.dense(axes, -moments.mean @ axes)
        expected = code.dense(axes.T, moments.mean)
        residual, weights = graph.input - expected, 1 / (variances * t2_limit)
        q, t2 = residual.square().sum(axis=1) * (1 / q_limit), (code.square() * weights).sum(axis=1)
        score = (q.maximum(t2) + 1e-3).log()
        # Reconstruction-based contributions (Alcala and Qin, 2009): how much of Q + T² goes if one tag is corrected.
        pull = residual * (1 / q_limit) + code.dense((axes * weights).T)
        blame = pull.square() * (1 / ((1 - (axes**2).sum(axis=1)) / q_limit + axes**2 @ weights))
        half_life = self.settings.half_life
        pipeline = single_member(history.tags, expected, score, blame, rate_of(half_life), rest=-1.0)
        return Fitted(pipeline, (f"{kept} of {len(history.tags)} components",), max(1, round(2 * half_life)))
