"""One patch length: its branches, their decoders, and the evidence that they give about each tag."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.special import expit

from edge.pack.network import Op
from host.data.history import Floats, History
from host.detectors.cpatch_bls.encoder import Encoder
from host.detectors.parts.graph import Value
from host.detectors.parts.regression import Matrix

Ends = NDArray[np.intp]
Score = Literal["combined", "residual", "divergence"]
RESIDUAL_FLOOR = 0.05  # in standard deviations: a patch's own samples reconstruct it almost exactly
_CHUNK_PATCHES = 4096  # so that a chunk's states stay in the cache


def divergence(first: Matrix, second: Matrix) -> Matrix:
    """The authors' symmetric KL divergence (Eqs. 12 and 13) between two branches' errors."""
    p, q = expit(np.abs(first)), expit(np.abs(second))
    result: Matrix = (p - q) * (np.log(p) - np.log(q)) / 2
    return result


def patch_ends(history: History, length: int, most: int) -> Ends:
    """The last rows of at most `most` patches of each tag: (tags, patches).

    A subsample keeps each tag's lowest and highest sample, lest a rare but normal state look new.
    """
    ends = np.tile(history.window_ends(length, most), (len(history.tags), 1))
    if ends.shape[1] == most:
        spans = [
            (first, min(first + _CHUNK_PATCHES, stop))
            for start, stop in history.stretches
            for first in range(start + length - 1, stop, _CHUNK_PATCHES)
        ]
        # The block first, then the row in it: searching a whole column reads memory against its grain.
        for column, (extreme, place) in enumerate(((np.min, np.argmin), (np.max, np.argmax))):
            blocks = place([extreme(history.values[start:stop], axis=0) for start, stop in spans], axis=0)
            for tag, block in enumerate(blocks):
                start, stop = spans[block]
                ends[tag, column] = start + place(history.values[start:stop, tag])
    return ends


def patch_chunks(history: History, length: int, ends: Ends) -> Iterator[tuple[slice, Floats]]:
    """A few tags at a time, and their trailing patches: (tags, patches, length)."""
    windows = sliding_window_view(history.values, length, axis=0)
    step = max(_CHUNK_PATCHES // ends.shape[1], 1)
    for first in range(0, len(ends), step):
        tags = slice(first, first + step)
        yield tags, windows[ends[tags] + 1 - length, np.arange(len(ends))[tags, None]]


def fit_decoders(states: Floats, newest: Floats, ridge: float) -> tuple[Matrix, Matrix]:
    """Eq. 10 for each tag, from states (tags, patches, nodes): the decoder and its errors.

    Only the column of W that gives the newest sample is solved for. The columns are independent, and a causal score
    needs no other.
    """
    wide = states.astype(np.float64)
    transposed = wide.swapaxes(1, 2)
    targets = newest.astype(np.float64)[:, :, None]
    decoders = np.linalg.solve(transposed @ wide + ridge * np.eye(wide.shape[2]), transposed @ targets)
    return np.asarray(decoders[:, :, 0], np.float64), (targets - wide @ decoders)[:, :, 0]


class Evidence(NamedTuple):
    """Each is (tags, 1)."""

    expected: Value
    strength: Value


@dataclass(frozen=True)
class Scale:
    """A PatchBLS or an SKP-PatchBLS alone, or both: a Dual-PatchBLS."""

    length: int
    encoders: tuple[Encoder, ...]
    decoders: tuple[Matrix, ...]  # for each branch: (tags, nodes)
    usual_error: Matrix  # (branches, tags): the mean squared error on normal rows, above a floor
    usual_divergence: Matrix  # (tags,): likewise

    @classmethod
    def fit(cls, history: History, length: int, encoders: Sequence[Encoder], ridge: float, ends: Ends) -> "Scale":
        count, floor = len(history.tags), np.maximum(history.floor, RESIDUAL_FLOOR) ** 2
        decoders = tuple(np.empty((count, encoder.width)) for encoder in encoders)
        # For small errors the divergence is their squared difference over 16.
        usual_error, usual_divergence = np.tile(floor, (len(encoders), 1)), floor / 16
        for tags, patches in patch_chunks(history, length, ends):
            errors = np.empty((len(encoders), *patches.shape[:2]))
            for branch, encoder in enumerate(encoders):
                states = encoder.states(patches.reshape(-1, length)).reshape(*patches.shape[:2], -1)
                decoders[branch][tags], errors[branch] = fit_decoders(states, patches[:, :, -1], ridge)
            usual_error[:, tags] += np.square(errors).mean(axis=2)
            usual_divergence[tags] += divergence(errors[0], errors[-1]).mean(axis=1)
        return cls(length, tuple(encoders), decoders, usual_error, usual_divergence)

    def lower(self, window: Value, score: Score) -> Evidence:
        patches, newest = window[-self.length :].transpose(), window[-1].transpose()
        rebuilt = []
        for encoder, decoder in zip(self.encoders, self.decoders, strict=True):
            mapped, enhanced = encoder.lower(patches)
            first, second = np.split(decoder, [mapped.cols], axis=1)
            rebuilt.append((mapped * first).sum(axis=1) + (enhanced * second).sum(axis=1))  # Eq. 8
        errors = [newest - guess for guess in rebuilt]
        strength = mean_of([e.square() / usual[:, None] for e, usual in zip(errors, self.usual_error, strict=True)])
        if len(errors) == 2 and score != "residual":
            p, q = (abs(error).apply(Op.SIGMOID) for error in errors)
            apart = (p - q) * (p.log() - q.log()) * 0.5
            strength = apart if score == "divergence" else mean_of([strength, apart / self.usual_divergence[:, None]])
        return Evidence(mean_of(rebuilt), strength)


def mean_of(values: Sequence[Value]) -> Value:
    return sum(values[1:], values[0]) * (1 / len(values)) if len(values) > 1 else values[0]
