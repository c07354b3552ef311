"""The imbalance-sensitive solve (section 3.2): weighted ridge and fuzzy membership in turns."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cho_factor, cho_solve

from host.data.history import Floats

Vector = NDArray[np.float64]
_CHUNK_ROWS = 2048


def slack(targets: Vector, outputs: Vector) -> Vector:
    """Eq. 8."""
    return np.maximum(0.0, 1 - targets * outputs)


def membership(targets: Vector, slacks: Vector, decay: float, tolerance: float) -> Vector:
    """Eq. 9 for faults, read as 2 / (e^(βξ) + 1), and Eq. 10 for normal windows."""
    fading = np.exp(-decay * slacks)
    fault = np.where(slacks < 1, 2 * fading / (1 + fading), 0.0)
    return np.where(targets > 0, fault, np.where(slacks < tolerance, 1.0, fading))


@dataclass(frozen=True)
class WeightedRidge:
    """Eq. 11 for the state matrix A, the targets Y and the diagonal of Ψ."""

    states: Floats  # (windows, nodes)
    targets: Vector  # ±1
    weights: Vector
    gram: NDArray[np.float64]  # AᵀΨA
    moment: Vector  # AᵀΨY

    @classmethod
    def of(cls, states: Floats, targets: Vector, weights: Vector) -> "WeightedRidge":
        nodes = states.shape[1]
        return cls(states, targets, np.zeros(len(states)), np.zeros((nodes, nodes)), np.zeros(nodes)).weighted(weights)

    def weighted(self, weights: Vector) -> "WeightedRidge":
        """The same problem under other weights. Only windows whose weight changes are read, and most keep theirs."""
        gram, moment, change = self.gram.copy(), self.moment.copy(), weights - self.weights
        for sign, apply in ((1, np.add), (-1, np.subtract)):
            changed = np.flatnonzero(sign * change > 0)
            for start in range(0, len(changed), _CHUNK_ROWS):
                rows = changed[start : start + _CHUNK_ROWS]
                root = np.sqrt(sign * change[rows])
                scaled = self.states[rows] * root[:, None]
                apply(gram, scaled.T @ scaled, out=gram)  # BLAS sees the symmetry, and does half the work
                apply(moment, (root * self.targets[rows]) @ scaled, out=moment)
        return WeightedRidge(self.states, self.targets, weights, gram, moment)

    def solve(self, ridge: float) -> Vector:
        """The output weights."""
        system = self.gram.copy()
        system[np.diag_indices_from(system)] += ridge
        factor = cho_factor(system.T, overwrite_a=True, check_finite=False)
        return np.asarray(cho_solve(factor, self.moment, check_finite=False))

    def outputs(self, output_weights: Vector) -> Vector:
        """Eq. 12, for every window."""
        return (self.states @ output_weights.astype(np.float32)).astype(np.float64)


class Solution(NamedTuple):
    output_weights: Vector
    iterations: int
    dropped_faults: float  # the share of fault windows that Eq. 9 gave no weight in the last solve


@dataclass(frozen=True)
class ClosedLoop:
    """Section 3.2.3. The weights that a problem starts with, 1 in the paper, multiply the membership throughout."""

    decay: float  # β
    tolerance: float  # a
    iterations: int
    epsilon: float

    def run(self, problem: WeightedRidge, ridge: float) -> Solution:
        prior, targets = problem.weights, problem.targets
        current, done = problem.solve(ridge), 1
        while done < self.iterations:
            slacks = slack(targets, problem.outputs(current))
            problem = problem.weighted(prior * membership(targets, slacks, self.decay, self.tolerance))
            previous, current, done = current, problem.solve(ridge), done + 1
            if np.linalg.norm(current - previous) < self.epsilon:
                break
        faults = problem.weights[(targets > 0) & (prior > 0)]
        return Solution(current, done, float((faults == 0).sum() / max(len(faults), 1)))
