"""Judging all tags' errors together: those that usually come together are no evidence, and one alone is."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from host.detectors.parts.graph import Value
from host.detectors.parts.regression import Matrix

_SHRINKAGE = 0.1  # times tags per row, added to the diagonal of the errors' correlation
_HABIT_ROWS, _FEWEST_JUMPS = 2000, 3  # a jump is a habit if it comes once in so many rows, and so often in all
_HABIT_SIZE = 6.0  # in standard deviations: the most that a habit counts for


class Judged(NamedTuple):
    """One row of errors, whitened."""

    distance: Value  # (1, 1): the squared Mahalanobis distance per tag, which is usually about 1
    own: Value  # (1, tags): what is left of each error once the other tags' errors have explained what they can
    surprise: Value  # (1, tags): the square of that, in units of its usual size

    @property
    def score(self) -> Value:
        """In the log domain, so that smoothing soon forgets one wild reading."""
        return (self.distance + 1e-3).log()

    def blame(self, newest: Value) -> Value:
        """A lasting offset spreads through a model to other tags, but only the faulty one leaves its range."""
        return ((self.surprise + 1) * (newest.square() + 1)).log().square().square()


@dataclass(frozen=True)
class Whitening:
    """The usual size of each tag's error and, unless tags are judged apart, the inverse of their correlation."""

    spread: Matrix  # (tags,)
    precision: Matrix | None
    rest: float = 0.0  # the usual score

    @classmethod
    def of(cls, errors: Sequence[NDArray[Any]], floor: Matrix, joint: bool = True) -> "Whitening":
        """From blocks of out-of-sample `errors` (rows, tags). Nothing below a tag's `floor` is evidence."""
        rows = np.concatenate(errors, dtype=np.float64)
        spread = np.sqrt(np.square(rows).mean(axis=0) + floor**2)
        rows /= spread
        precision = None
        if joint:
            correlation = rows.T @ rows / len(rows)
            np.fill_diagonal(correlation, 1 + _slack(np.square(rows)) + _SHRINKAGE * len(spread) / len(rows))
            first = np.linalg.inv(correlation)
            weights = np.diag(first)  # the same again for what the other tags do not explain
            slack = _slack(np.square(rows @ first) / weights) / weights
            precision = np.linalg.inv(correlation + np.diag(slack)).astype(np.float64)
        rest = np.log(cls(spread, precision).parts(rows * spread).mean(axis=1) + 1e-3).mean()
        return cls(spread, precision, float(rest))

    @classmethod
    def sketch(cls, tags: int, joint: bool, rng: np.random.Generator) -> "Whitening":
        """One of the right size. Random, as a pack stores equal constants once."""
        return cls(1 + rng.random(tags), 1 + rng.random((tags, tags)) if joint else None)

    def parts(self, errors: NDArray[Any]) -> Matrix:
        """Each tag's part of the squared distance, for rows of errors."""
        standard = errors / self.spread
        parts: Matrix = standard * (standard if self.precision is None else standard @ self.precision)
        return parts

    def own(self, errors: NDArray[Any]) -> tuple[Matrix, Matrix]:
        """`Judged.own` and `Judged.surprise`, for rows of errors."""
        standard = errors / self.spread
        if self.precision is None:
            return errors, np.square(standard)
        pull, weights = standard @ self.precision, np.diag(self.precision)
        return pull * (self.spread / weights), np.square(pull) / weights

    def lower(self, error: Value) -> Judged:
        standard = error / self.spread
        if self.precision is None:
            return Judged(standard.square().mean(axis=1), error, standard.square())
        weights = np.diag(self.precision)
        # The diagonal stays out of the matrix, whose other entries would be lost beside it in int8.
        alone = standard + standard.dense(self.precision / weights - np.eye(len(weights)))
        surprise = alone.square() * weights
        # The distance is never below any one tag's surprise, which rounding in this sum must not hide.
        distance = (standard * alone * weights).sum(axis=1).maximum(surprise.max(axis=1)) * (1 / len(weights))
        return Judged(distance, alone * self.spread, surprise)


def _slack(squares: Matrix) -> Matrix:
    """The variance to add to each tag's 1, so that a habit such as a spare pump's start raises no alarm."""
    rank = min(max(len(squares) // _HABIT_ROWS, _FEWEST_JUMPS), len(squares))
    slack: Matrix = np.maximum(np.partition(squares, -rank, axis=0)[-rank] / _HABIT_SIZE**2 - 1, 0)
    return slack
