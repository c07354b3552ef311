"""What the one-class detectors share: a positive statistic for each row, and the paper's limit by kernel density.

Wang et al., "Incipient fault detection with feature ensemble based on one-class machine learning methods".
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, ClassVar, TypeVar

import numpy as np
from numpy.typing import NDArray
from pydantic import Field
from scipy.optimize import brentq
from scipy.special import ndtr

from edge.errors import InputError
from host.data.history import Floats, History
from host.detectors.base import Fitted, Job, Progress, Trace
from host.detectors.parts.crossfit import CrossValidated, FoldSettings, Plan
from host.detectors.parts.regression import Matrix
from host.detectors.parts.sampling import Span, thin, thinning_notes

Arrays = dict[str, NDArray[Any]]
_CHUNK = 256


class LimitSettings(FoldSettings):
    # η: the share of normal rows that stay below a fixed limit. Without it, the false alarm dial sets the threshold.
    confidence: float | None = Field(None, ge=0.5, le=0.999999)


def kde_limit(scores: NDArray[Any], confidence: float) -> float:
    """The quantile of a Gaussian kernel density estimate of `scores`, with Scott's bandwidth."""
    points = scores.astype(np.float64)
    if len(points) < 2:
        raise InputError("too few held-out rows have a score to set its limit. Add history.")
    bandwidth = max(points.std(ddof=1) * len(points) ** -0.2, 1e-4)  # scores that never move still get a margin
    low, high = points.min() - bandwidth, points.max() + 6 * bandwidth
    return float(brentq(lambda limit: ndtr((limit - points) / bandwidth).mean() - confidence, low, high))


class OneClassModel(ABC):
    """A host-only model whose score is the log of the paper's statistic α."""

    window = 1

    @abstractmethod
    def assess(self, windows: Floats) -> tuple[Matrix, Matrix, Matrix]:
        """The statistic (0 or more), the blame and the expected values for `windows` (windows, length, tags)."""

    @abstractmethod
    def arrays(self) -> Arrays:
        """See `HostModel.arrays`."""

    def trace(self, values: Floats) -> Trace:
        trace = Trace(np.full(len(values), np.nan, np.float32), np.zeros_like(values), np.zeros_like(values))
        for start in range(self.window - 1, len(values), _CHUNK):
            count = min(_CHUNK, len(values) - start)
            # The last chunk is padded, as matrix products round differently for different numbers of rows.
            ends = np.minimum(start + np.arange(_CHUNK), len(values) - 1)
            statistic, blame, expected = self.assess(values[ends[:, None] + np.arange(1 - self.window, 1)])
            for whole, part in zip(trace, (np.log(statistic + 1e-6), blame, expected), strict=True):
                whole[start : start + count] = part[:count]
        return trace


S = TypeVar("S", bound=LimitSettings)


class OneClassDetector(CrossValidated[S, None]):
    """Implement `learn_from`, `restore` and `most_rows`."""

    deployable: ClassVar[bool] = False

    @property
    def window(self) -> int:
        return 1

    @property
    @abstractmethod
    def most_rows(self) -> int:
        """The rows to learn from, if the history has more."""

    @abstractmethod
    def learn_from(self, history: History, span: Span, progress: Progress) -> tuple[Arrays, str]:
        """The model's arrays and a note on it, from a thinned `history` and the `span` of the whole."""

    @abstractmethod
    def restore(self, arrays: Mapping[str, NDArray[Any]]) -> OneClassModel:
        """The model that gave these `arrays`."""

    def usual(self, errors: Sequence[Any], history: History) -> Arrays:
        """More arrays, from what `measure` gave."""
        return {}

    def stretch_needed(self, tags: int) -> int:
        return self.window + 40

    def plan(self, history: History) -> Plan[None]:
        return Plan(None, self.window, thinning_notes(history, self.most_rows))

    def train(self, size: None, history: History) -> Sequence[Job]:
        return [partial(self.learn_from, thin(history, self.most_rows, self.window), Span.of(history))]

    def build(self, size: None, history: History, learned: Sequence[Any], errors: Sequence[Any]) -> Fitted:
        arrays, note = learned[0]
        return Fitted(self.restore(arrays | self.usual(errors, history)), (note,), self.window)

    def limit(self, held_out: NDArray[np.float32]) -> float | None:
        return kde_limit(held_out, self.settings.confidence) if self.settings.confidence else None
