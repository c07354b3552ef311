"""The classical ways to combine the members' statistics (sections III-A to III-D)."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, softmax

from host.detectors.one_class.statistic import kde_limit
from host.detectors.parts.regression import Matrix


@dataclass(frozen=True)
class Committee:
    """What is known of each member's statistic on normal rows. The methods take statistics as (rows, members)."""

    limits: Matrix  # δ
    mean: Matrix  # μ
    spread: Matrix  # σ
    weights: Matrix  # ω′
    confidence: Matrix  # η

    @classmethod
    def of(cls, statistics: Matrix, confidence: float) -> "Committee":
        limits = np.exp([kde_limit(column, confidence) for column in np.log(statistics).T])
        mean = statistics.mean(axis=0)
        spread = np.maximum(statistics.std(axis=0), 1e-3 * mean)
        weights = _weights(statistics / limits, confidence).mean(axis=0)
        return cls(limits, mean, spread, weights, np.array(confidence))

    def voting(self, statistics: Matrix) -> Matrix:
        """Eqs. 3 and 4."""
        votes: Matrix = (statistics > self.limits).sum(axis=1, dtype=np.float64)
        return votes

    def averaging(self, statistics: Matrix) -> Matrix:
        """Eqs. 5 and 6."""
        return np.asarray(((statistics - self.mean) / self.spread).mean(axis=1))

    def bayesian(self, statistics: Matrix) -> Matrix:
        """Eq. 11: the members' chances of a fault, weighted by the likelihoods of Eq. 8.

        The paper prints the sum of the chances as the divisor. With that, nearly every normal row is above 1 − η.
        """
        ratios = statistics / self.limits
        return np.asarray((softmax(-1 / ratios, axis=1) * expit(_log_odds(ratios, float(self.confidence)))).sum(axis=1))

    def weighted_voting(self, statistics: Matrix) -> Matrix:
        """Eq. 13."""
        weights = _weights(statistics / self.limits, float(self.confidence))
        return np.asarray((weights * (statistics > self.limits)).sum(axis=1))

    def weighted_averaging(self, statistics: Matrix) -> Matrix:
        """Eq. 14."""
        return np.asarray(((statistics - self.mean) / self.spread * self.weights).sum(axis=1))


def _log_odds(ratios: Matrix, confidence: float) -> Matrix:
    """Of a fault, from α/δ: Eqs. 7 to 10 with γ = 1."""
    return np.asarray(ratios - 1 / ratios + np.log((1 - confidence) / confidence))


def _weights(ratios: Matrix, confidence: float) -> Matrix:
    """Eq. 12, in logarithms, as all the chances may underflow together."""
    return np.asarray(softmax(-np.logaddexp(0, -_log_odds(ratios, confidence)), axis=1))
