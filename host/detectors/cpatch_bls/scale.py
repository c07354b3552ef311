"""One patch length: its branches, their decoders, and what they make of each tag's newest sample."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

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


def fit_decoders(states: Floats, newest: Floats, ridge: float) -> Matrix:
    """Eq. 10 for each tag, from states (tags, patches, nodes).

    Only the column of W that gives the newest sample is solved for. The columns are independent, and a causal score
    needs no other.
    """
    wide = states.astype(np.float64)
    transposed = wide.swapaxes(1, 2)
    targets = newest.astype(np.float64)[:, :, None]
    decoders = np.linalg.solve(transposed @ wide + ridge * np.eye(wide.shape[2]), transposed @ targets)
    return np.asarray(decoders[:, :, 0], np.float64)


@dataclass(frozen=True)
class Scale:
    """A PatchBLS or an SKP-PatchBLS alone, or both: a Dual-PatchBLS."""

    length: int
    lead: int  # samples from the patch's end to the newest: 1 to forecast it, and 0 to rebuild it as the paper does
    encoders: tuple[Encoder, ...]
    decoders: tuple[Matrix, ...]  # for each branch: (tags, nodes)

    @property
    def reach(self) -> int:
        return self.length + self.lead

    def _states(self, history: History, ends: Ends) -> Iterator[tuple[slice, Floats, list[Floats]]]:
        """A few tags at a time, their newest samples, and each branch's states (tags, patches, nodes)."""
        for tags, windows in patch_chunks(history, self.reach, ends):
            patches = windows[:, :, : self.length].reshape(-1, self.length)
            states = [encoder.states(patches).reshape(*windows.shape[:2], -1) for encoder in self.encoders]
            yield tags, windows[:, :, -1], states

    def fitted(self, history: History, ridge: float, ends: Ends) -> "Scale":
        decoders = tuple(np.empty((len(history.tags), encoder.width)) for encoder in self.encoders)
        for tags, newest, states in self._states(history, ends):
            for decoder, branch in zip(decoders, states, strict=True):
                decoder[tags] = fit_decoders(branch, newest, ridge)
        return replace(self, decoders=decoders)

    def errors(self, history: History, ends: Ends) -> Matrix:
        """(branches, patches, tags), for the windows that end at `ends` (patches,)."""
        errors = np.empty((len(self.encoders), len(history.tags), len(ends)))
        for tags, newest, states in self._states(history, np.tile(ends, (len(history.tags), 1))):
            for error, decoder, branch in zip(errors, self.decoders, states, strict=True):
                error[tags] = newest - (branch @ decoder[tags, :, None])[:, :, 0]
        return errors.swapaxes(1, 2)

    def lower(self, window: Value) -> list[Value]:
        """Each branch's error, as a row."""
        patches, errors = window[-self.reach :][: self.length].transpose(), []
        for encoder, decoder in zip(self.encoders, self.decoders, strict=True):
            mapped, enhanced = encoder.lower(patches)
            first, second = np.split(decoder, [mapped.cols], axis=1)
            rebuilt = (mapped * first).sum(axis=1) + (enhanced * second).sum(axis=1)  # Eq. 8
            errors.append(window[-1] - rebuilt.transpose())
        return errors


def lower_divergence(first: Value, second: Value) -> Value:
    p, q = (abs(error).apply(Op.SIGMOID) for error in (first, second))
    return (p - q) * (p.log() - q.log()) * 0.5


def mean_of(values: Sequence[Value]) -> Value:
    return sum(values[1:], values[0]) * (1 / len(values)) if len(values) > 1 else values[0]
