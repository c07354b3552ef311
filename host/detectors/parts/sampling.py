"""What the iterative detectors take from a history: a bounded share of its rows, and each tag's normal range."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np

from host.data.history import Floats, History

FENCE = 1.5  # in widths of a tag's range, from its middle
_BLOCK_WINDOWS = 20  # a kept block is this many windows long, so that few rows are lost at its start
_LEAST_WIDTH = 4  # noise floors


def thin(history: History, most: int, window: int = 1, tags: Sequence[int] | None = None) -> History:
    """A copy of about `most` usable rows of `tags`, in blocks spread evenly in time: small enough for a job.

    Stretches shorter than `window` are dropped.
    """
    blocks = [(start, stop) for start, stop in history.stretches if stop - start >= window]
    if sum(stop - start for start, stop in blocks) > most:
        length = _BLOCK_WINDOWS * window
        cuts = (np.linspace(a, b, max((b - a) // length, 1) + 1).astype(int).tolist() for a, b in blocks)
        blocks = [block for edges in cuts for block in pairwise(edges)]
        count = max(round(len(blocks) * most / sum(stop - start for start, stop in blocks)), 3)
        blocks = [blocks[i] for i in np.unique(np.linspace(0, len(blocks) - 1, count).astype(int))]
    columns = list(range(len(history.tags)) if tags is None else tags)
    values = np.concatenate([history.values[start:stop, columns] for start, stop in blocks])
    stretches = tuple(pairwise(accumulate((stop - start for start, stop in blocks), initial=0)))
    kept = tuple(history.tags[i] for i in columns)
    starts = tuple(start for start, _ in stretches)
    return History(kept, values, stretches, history.floor[columns], period=history.period, starts=starts)


def thinning_notes(history: History, most: int) -> tuple[str, ...]:
    """What to tell the user about `thin`."""
    if len(history) <= most:
        return ()
    return (f"learned from about {most:,} of {len(history):,} rows, spread evenly through time",)


@dataclass(frozen=True)
class Span:
    """The scaled range of each tag in training. One whole width beyond it, on either side, lies a fence."""

    middle: Floats
    width: Floats

    @classmethod
    def of(cls, history: History) -> "Span":
        low = np.min([part.min(axis=0) for part in history.parts()], axis=0)
        high = np.max([part.max(axis=0) for part in history.parts()], axis=0)
        return cls((low + high) / 2, np.maximum(high - low, _LEAST_WIDTH * history.floor).astype(np.float32))

    def select(self, tags: Sequence[int]) -> "Span":
        return Span(self.middle[list(tags)], self.width[list(tags)])

    def unit(self, values: Floats) -> Floats:
        """Min-max scaling about the middle: the range becomes ±0.5, and the fences ±FENCE."""
        return (values - self.middle) / self.width
