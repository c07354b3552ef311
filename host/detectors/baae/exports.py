"""The two ways to deploy: encoders with decoders, and the encoders alone."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from edge.pack.pipeline import Pipeline
from host.data.history import Floats, History
from host.detectors.baae.model import Autoencoders
from host.detectors.parts.descent import Windows
from host.detectors.parts.graph import Graph, Value
from host.detectors.parts.lowering import single_member
from host.detectors.parts.regression import Matrix, Moments, inverse_root
from host.detectors.parts.sampling import FENCE, Span
from host.detectors.parts.whitening import Whitening

_FENCE_GAIN = 10.0  # roughly the standard deviations in one width of a tag's range
_SHRINKAGE = 0.01  # of the code's mean variance, added to each direction's
_PROBE_WINDOWS = 32
_LEAST_GAIN = 0.1


@dataclass(frozen=True)
class Export(ABC):
    """A trained model as it is scored. Each of its ways to rebuild a window has errors, and a whitening for them."""

    model: Autoencoders

    @abstractmethod
    def rebuild(self, windows: Tensor) -> list[Tensor]:
        """The newest rows of `windows` (windows, length, tags), each way."""

    @abstractmethod
    def lower_rebuild(self, window: Value) -> list[Value]:
        """`rebuild` in a network."""

    @abstractmethod
    def distance(self, window: Value, distances: list[Value]) -> Value:
        """The score before its logarithm, given the distance of each way's errors."""

    def errors(self, windows: Tensor, whiten: bool) -> Tensor:
        """(windows, ways, tags): the newest sample's, or the root mean square of all that were rebuilt."""
        errors = [windows[:, -rebuilt.shape[1] :] - rebuilt for rebuilt in self.rebuild(windows)]
        return torch.stack([e[:, -1] if whiten else e.square().mean(1).sqrt() for e in errors], 1)

    def gain(self, windows: Windows, usual: Whitening) -> Matrix:
        """How much of a change in a tag's newest value shows in its own error. The model copies the rest."""
        probe = windows.spread(_PROBE_WINDOWS)

        def own(step: Floats) -> Matrix:
            def errors(batch: Tensor) -> Tensor:
                batch[:, -1] += torch.from_numpy(step)
                return self.errors(batch, whiten=True)[:, 0]

            return np.asarray(usual.own(probe.map(errors))[0].mean(axis=0))

        steps = np.eye(len(usual.spread), dtype=np.float32)
        moved = np.array([own(step)[tag] for tag, step in enumerate(steps)]) - own(0 * steps[0])
        return np.asarray(np.maximum(moved, _LEAST_GAIN))

    def lower(self, history: History, usual: Sequence[Whitening], gain: Matrix, rate: float) -> Pipeline:
        count = len(history.tags)
        window = Graph(self.model.sizes[0] // count, count).input
        newest, errors = window[-1], [window[-rebuilt.rows :] - rebuilt for rebuilt in self.lower_rebuild(window)]
        if usual[0].precision is None:
            judged = [one.lower(e.square().mean(axis=0).sqrt()) for one, e in zip(usual, errors, strict=True)]
            own, blame = errors[0][-1], (judged[0].surprise + 1).log().square()
        else:
            judged = [one.lower(e[-1]) for one, e in zip(usual, errors, strict=True)]
            own, blame = judged[0].own, judged[0].blame(newest)
        score = (self.distance(window, [one.distance for one in judged]) + 1e-3).log()
        return single_member(history.tags, newest - own / gain, score, blame, rate, usual[0].rest)


@dataclass(frozen=True)
class Whole(Export):
    """Scores α times the distance of W − AE1(W), plus 1 − α times that of W − AE2(AE1(W))."""

    alpha: float

    def rebuild(self, windows: Tensor) -> list[Tensor]:
        model = self.model
        first = model.deep(model.encode(windows.flatten(1)))
        ways = [first, model.shallow(model.encode(first))] if self.alpha < 1 else [first]
        return [way.view_as(windows) for way in ways]

    def lower_rebuild(self, window: Value) -> list[Value]:
        model = self.model
        first = model.deep.lower(model.lower_encode(window.reshape(1, -1)))
        ways = [first, model.shallow.lower(model.lower_encode(first))] if self.alpha < 1 else [first]
        return [way.reshape(window.rows, -1) for way in ways]

    def distance(self, window: Value, distances: list[Value]) -> Value:
        return distances[0] * self.alpha + distances[1] * (1 - self.alpha) if self.alpha < 1 else distances[0]


@dataclass(frozen=True)
class EncoderAlone(Export):
    """Scores the code's squared Mahalanobis distance per unit, for a `share` of the score.

    A linear read-out of the newest sample from the code stands in for the decoders: it names the tags, and its
    distance is the rest of the score. A code of tanh units saturates, so a tag's distance beyond its fence is added.
    """

    span: Span
    mean: Matrix  # of the code
    whitening: Matrix
    readout: Matrix  # (code, tags)
    bias: Matrix
    share: float

    @classmethod
    def fit(cls, model: Autoencoders, windows: Windows, span: Span, share: float) -> "EncoderAlone":
        size = model.sizes[-1]
        moments = Moments.of([windows.map(lambda batch: torch.cat([model.encode(batch.flatten(1)), batch[:, -1]], 1))])
        covariance = moments.covariance[:size, :size]
        least = _SHRINKAGE * np.trace(covariance) / size + 1e-6
        readout, bias, _ = moments.regress(size, least * moments.count)
        return cls(
            model, span, moments.mean[:size], inverse_root(covariance + least * np.eye(size)), readout, bias, share
        )

    def rebuild(self, windows: Tensor) -> list[Tensor]:
        newest = self.model.encode(windows.flatten(1)).numpy() @ self.readout + self.bias
        return [torch.from_numpy(newest).float()[:, None]]

    def lower_rebuild(self, window: Value) -> list[Value]:
        return [self.model.lower_encode(window.reshape(1, -1)).dense(self.readout, self.bias)]

    def distance(self, window: Value, distances: list[Value]) -> Value:
        code = self.model.lower_encode(window.reshape(1, -1))
        distance = (code - self.mean).dense(self.whitening).square().mean(axis=1)
        beyond = (abs(window[-1] - self.span.middle) / self.span.width - FENCE).relu()
        return distance * self.share + distances[0] * (1 - self.share) + (beyond * _FENCE_GAIN).square().sum(axis=1)
