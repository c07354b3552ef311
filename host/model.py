"""Scoring a table on the host, with the numbers that the agent would give."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from edge.engines import open_engine
from edge.pack.cost import bare_pack
from edge.pack.pipeline import Pipeline, Tag
from edge.threshold.alarm import Alarm, AlarmState
from host.data.history import Floats, scale_and_fill
from host.data.table import Table
from host.detectors.base import HostModel, Trace
from host.threshold.calibration import Calibration


@dataclass(frozen=True)
class Scored:
    """A table as the operator would have seen it, row by row."""

    table: Table  # with the model's tags, in the model's order
    tags: tuple[Tag, ...]
    trace: Trace
    threshold: NDArray[np.float64]
    alarm: NDArray[np.bool_]

    @property
    def score(self) -> Floats:
        return self.trace.score

    def expected(self, tag: int) -> NDArray[np.float64]:
        """One tag's expected values in plant units; NaN during warm-up."""
        values = self.tags[tag].centre + self.tags[tag].scale * self.trace.expected[:, tag].astype(np.float64)
        return np.where(np.isnan(self.score), np.nan, values)


def lead_rows(model: Pipeline | HostModel, memory: int) -> int:
    """Rows that warm a model up and let its smoothing settle."""
    return (model.warm_up if isinstance(model, Pipeline) else 100) + 10 * memory


def trace_table(model: Pipeline | HostModel, tags: Sequence[Tag], table: Table) -> Trace:
    """Score, blame and expected values for each row of `table`. Every stretch warms up afresh."""
    table = table.select([tag.name for tag in tags])
    count = len(tags)
    out = np.empty((len(table), 1 + 2 * count), np.float32)
    trace = Trace(out[:, 0], out[:, 1 : 1 + count], out[:, 1 + count :])
    if isinstance(model, Pipeline):
        engine = open_engine(bare_pack(model))
        for start, stop in table.stretches:
            engine.restart()
            engine.trace(np.ascontiguousarray(table.values[start:stop]), out[start:stop])
    else:
        scaled = scale_and_fill(table, tags, causal=True)
        for start, stop in table.stretches:
            for whole, part in zip(trace, model.trace(scaled[start:stop]), strict=True):
                whole[start:stop] = part
    return trace


def judge(
    scores: Floats, starts: Sequence[int], calibration: Calibration
) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """The threshold and the alarm at each row."""
    alarm = Alarm(calibration.alarm, calibration.spot, AlarmState(calibration.spot_state))
    thresholds, standing = np.empty(len(scores)), np.empty(len(scores), bool)
    restarts = set(starts)
    for row, score in enumerate(scores.tolist()):
        if row in restarts:
            alarm.restart()
        _, thresholds[row], standing[row], _ = alarm.step(score)
    return thresholds, standing


@dataclass(frozen=True)
class Model:
    """A trained detector with its threshold: all that it takes to score a table."""

    name: str
    tags: tuple[Tag, ...]
    scorer: Pipeline | HostModel
    calibration: Calibration
    period: float = 0.0

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(tag.name for tag in self.tags)

    def score(self, table: Table) -> Scored:
        """Score `table`, whose tags are matched by name. Labels play no part."""
        table = table.select(self.names)
        trace = trace_table(self.scorer, self.tags, table)
        return Scored(table, self.tags, trace, *judge(trace.score, table.starts, self.calibration))
