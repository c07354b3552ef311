"""Running an engine over rows as the agent would have met them, with their gaps."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from edge.engines import Engine, open_engine
from edge.pack.cost import bare_pack
from edge.pack.pipeline import Pipeline
from edge.timing import MOST_LOST
from host.data.history import History
from host.data.table import Stretch, Table
from host.detectors.base import Trace

_CHUNK = 8192


def blank_trace(rows: int, tags: int) -> tuple[NDArray[np.float32], Trace]:
    """An engine's output, and its parts."""
    out = np.full((rows, 1 + 2 * tags), np.nan, np.float32)
    return out, Trace(out[:, 0], out[:, 1 : 1 + tags], out[:, 1 + tags :])


def lost_before(table: Table) -> NDArray[np.int64]:
    """As `Table.lost`, but a long gap counts too where the times show how long it was."""
    if table.times is None or not table.period:
        return table.lost()
    periods = np.diff(table.times, prepend=table.times[:1]) / np.timedelta64(1, "s") / table.period
    return np.maximum(np.minimum(periods + 0.5, MOST_LOST).astype(np.int64) - 1, 0)


def unbroken(engine: Engine, stretches: list[Stretch], lost: NDArray[np.int64] | None) -> Iterator[Stretch]:
    """Runs of rows with no gap in them. The engine is told of the gap before each."""
    for start, stop in stretches:
        engine.restart()
        breaks = [] if lost is None else (start + np.flatnonzero(lost[start:stop])).tolist()
        for first, end in pairwise(sorted({*breaks, *range(start, stop, _CHUNK), stop})):
            if lost is not None:
                engine.skip(int(lost[first]))
            yield first, end


def trace_history(pipeline: Pipeline, history: History, stretches: list[Stretch], out: NDArray[np.float32]) -> None:
    """Fill those rows of `out`. What the history lacked is missing for the engine too."""
    engine = open_engine(bare_pack(pipeline))
    for start, stop in unbroken(engine, stretches, history.lost):
        engine.trace(history.in_plant_units(start, stop), out[start:stop])
