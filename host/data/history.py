"""A history: a table scaled and filled, as detectors learn from it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.ndimage import binary_opening

from edge.errors import InputError
from edge.pack.pipeline import BRIDGE, SAMPLE_LIMIT, Tag
from host.data.table import FAULT, Stretch, Table, runs_of

Floats = NDArray[np.float32]
LEVEL_FLOOR = 5e-4  # no sensor is trusted to better than 0.05% of its level
IDLE_FLOOR = 1e-2  # in plant units, for a tag that has only ever been 0
_IMPUTING_ROUNDS, _IMPUTING_RIDGE = 4, 0.02
_FEWEST_UNBROKEN = 0.25  # the share of windows with no lost sample, for the others to be done without


@dataclass(frozen=True)
class History:
    """Scaled samples, and which of them a detector may learn from.

    Every detector shares one scaling, so that their pipelines can be fused. `values` holds all rows; a detector reads
    only those in `stretches`, and no window may span two of them.
    """

    tags: tuple[Tag, ...]
    values: Floats  # (rows, tags): (value − centre) / scale, with holes filled
    stretches: tuple[Stretch, ...]  # normal rows; for a supervised detector, faults too
    floor: NDArray[np.float64]  # (tags,), scaled: a change smaller than this is never evidence
    labels: NDArray[np.int8] | None = None
    period: float = 0.0
    starts: tuple[int, ...] = (0,)  # as in Table
    stages: Mapping[str, Sequence[str]] | None = None  # the user's stage groups, for host.data.stages
    known: NDArray[np.bool_] | None = None  # (rows, tags): which values were measured; None if all
    lost: NDArray[np.int64] | None = None  # samples lost just before each row; None if none

    def __len__(self) -> int:
        return sum(stop - start for start, stop in self.stretches)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(tag.name for tag in self.tags)

    def in_plant_units(self, start: int, stop: int) -> NDArray[np.float64]:
        """Those rows as an engine takes them, with NaN for what was not measured."""
        centre, scale = np.array([(tag.centre, tag.scale) for tag in self.tags]).T
        samples: NDArray[np.float64] = centre + scale * self.values[start:stop]
        return samples if self.known is None else np.where(self.known[start:stop], samples, np.nan)

    def parts(self) -> list[Floats]:
        """The values of each stretch, as views."""
        return [self.values[start:stop] for start, stop in self.stretches]

    def between(self, low: float, high: float) -> "History":
        """The usable rows from share `low` to share `high` of them, in time order."""
        skip, end = round(low * len(self)), round(high * len(self))
        kept, passed = [], 0
        for start, stop in self.stretches:
            first, last = start + max(skip - passed, 0), min(stop, start + end - passed)
            if first < last:
                kept.append((first, last))
            passed += stop - start
        return replace(self, stretches=tuple(kept))

    def split(self, share: float) -> tuple["History", "History"]:
        """The first `share` of the usable rows, and the rest."""
        return self.between(0, share), self.between(share, 1)

    def with_faults(self) -> "History":
        """The same history with every row usable, for a supervised detector."""
        return replace(self, stretches=tuple(runs_of(np.ones(len(self.values), bool), self.starts)))

    def window_ends(self, length: int, most: int | None = None) -> NDArray[np.intp]:
        """The last row of every window of `length` rows, or of `most` of them, evenly spread.

        A window with lost samples in it is left out, unless few others remain.
        """
        ends = np.concatenate([np.empty(0, np.intp), *(np.arange(a + length - 1, b) for a, b in self.stretches)])
        if self.lost is not None:
            breaks = np.cumsum(self.lost > 0)
            unbroken = ends[breaks[ends] == breaks[ends - length + 1]]
            ends = unbroken if len(unbroken) >= _FEWEST_UNBROKEN * len(ends) else ends
        return ends if most is None or len(ends) <= most else ends[np.linspace(0, len(ends) - 1, most).astype(np.intp)]

    def windows(self, ends: NDArray[np.intp], length: int) -> Floats:
        """A copy of the windows that end at `ends`: (windows, length, tags). Take them in chunks."""
        return sliding_window_view(self.values, length, axis=0).transpose(0, 2, 1)[ends - length + 1]

    def window_chunks(self, length: int, most: int | None = None, cells: int = 1 << 22) -> Iterator[Floats]:
        """All windows, or `most` of them, in chunks of about `cells` values."""
        ends = self.window_ends(length, most)
        size = max(1, cells // (length * len(self.tags)))
        for start in range(0, len(ends), size):
            yield self.windows(ends[start : start + size], length)


def make_history(table: Table) -> History:
    """Scale `table` by its normal rows. Tags with no value in them are left out, and so are rows with no value."""
    known = np.isfinite(table.values)
    normal = np.asarray(known.any(axis=1))
    if table.labels is not None:
        normal &= table.labels != FAULT
    tags, floors = [], []
    for i, name in enumerate(table.tags):
        column = table.values[normal & known[:, i], i]
        if len(column):
            tag, floor = _describe(name, column)
            tags.append(tag)
            floors.append(floor)
    if not tags:
        raise InputError(f"{table.name} has no normal rows to learn from. Check its values and its label column.")
    values = scale_and_fill(table, tags)
    known, lost = known[:, [table.tags.index(tag.name) for tag in tags]], table.lost()
    _impute(values, known, normal)
    stretches = tuple(runs_of(normal, table.starts))
    return History(
        tuple(tags),
        values,
        stretches,
        np.array(floors),
        table.labels,
        table.period,
        table.starts,
        known=None if known.all() else known,
        lost=lost if lost.any() else None,
    )


def scale_and_fill(table: Table, tags: Sequence[Tag], causal: bool = False) -> Floats:
    """`tags` of `table`, scaled. A gap takes the last value of its stretch.

    Before a tag's first value it takes that value, or the centre if the result must be `causal`.
    """
    scaled = np.empty((len(table), len(tags)), np.float32)
    columns = [table.tags.index(tag.name) for tag in tags]
    centre, scale = np.array([(tag.centre, tag.scale) for tag in tags]).T
    for start in range(0, len(table), 8192):
        block = table.values[start : start + 8192, columns]
        with np.errstate(over="ignore"):
            clipped = np.clip((block - centre) / scale, -SAMPLE_LIMIT, SAMPLE_LIMIT)
        scaled[start : start + 8192] = np.where(np.isfinite(block), clipped, np.nan)
    for i in np.flatnonzero(np.isnan(scaled).any(axis=0)):
        for start, stop in table.stretches:
            scaled[start:stop, i] = hold_last(scaled[start:stop, i], causal)
    return scaled


def hold_last(column: NDArray[Any], causal: bool = False) -> NDArray[Any]:
    """`column` with each hole at the last value before it. A hole at the start gets the first, or 0 if `causal`."""
    known = ~np.isnan(column)
    first = 0 if causal else known.argmax()
    held: NDArray[Any] = column[np.maximum.accumulate(np.where(known, np.arange(len(column)), first))]
    return np.where(np.isnan(held), 0, held)


def _impute(values: Floats, known: NDArray[np.bool_], normal: NDArray[np.bool_]) -> None:
    """Replace what was held through a long hole by what the other tags imply, so that it teaches no false relation."""
    holes = ~known
    for i in np.flatnonzero(holes.any(axis=0)):
        holes[:, i] = binary_opening(holes[:, i], np.ones(BRIDGE + 1, bool))
    rows = np.flatnonzero(holes.any(axis=1) & known.any(axis=1))
    if not len(rows):
        return
    _, group, counts = np.unique(np.packbits(holes[rows], axis=1), axis=0, return_inverse=True, return_counts=True)
    alike = np.split(rows[np.argsort(group.ravel(), kind="stable")], np.cumsum(counts)[:-1])
    values[holes] = np.where(known.any(axis=1, keepdims=True), 0, values)[holes]
    sample = np.flatnonzero(normal)[:: 1 + int(normal.sum()) // 20_000]
    low, high = values[sample].min(axis=0), values[sample].max(axis=0)
    for _ in range(_IMPUTING_ROUNDS):
        mean = values[sample].mean(axis=0)
        centred = (values[sample] - mean).astype(np.float64)
        precision = np.linalg.inv(centred.T @ centred / len(sample) + _IMPUTING_RIDGE * np.eye(len(mean)))
        for these in alike:
            gone = np.flatnonzero(holes[these[0]])
            weights = np.linalg.solve(precision[np.ix_(gone, gone)], precision[gone]).T
            implied = values[np.ix_(these, gone)] - (values[these] - mean) @ weights
            values[np.ix_(these, gone)] = np.clip(implied, low[gone], high[gone])


def _describe(name: str, column: NDArray[np.float64]) -> tuple[Tag, float]:
    """A tag's scaling and its scaled noise floor."""
    column = np.clip(column, -1e100, 1e100)
    low, high = float(column.min()), float(column.max())
    centre, spread = (low, 0.0) if low == high else (float(column.mean()), float(column.std()))
    floor = LEVEL_FLOOR * max(abs(centre), spread) or IDLE_FLOOR
    scale = max(spread, floor)
    return Tag(name, centre, scale, (low - centre) / scale, (high - centre) / scale), floor / scale
