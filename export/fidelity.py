"""How far a quantized model is from the float one, and which layers must stay float to keep it close."""

from dataclasses import dataclass, replace

import numpy as np

from edge.pack.pipeline import Pipeline
from export.quantize import Layer, quantizable_layers, quantize
from host.data.faults import KINDS, inject
from host.data.table import Table
from host.run import Run, Trained

PROBE_ROWS = 3000
MOST_SCORE_ERROR = 0.01
MOST_ALARM_CHANGE = 0.002


@dataclass(frozen=True)
class Fidelity:
    """Differences from the float model, on normal rows and on the same rows with faults injected."""

    score_error: float  # root mean square, as a share of the way from a usual score to the threshold
    alarm_rows_changed: float  # as a share of all rows

    @property
    def acceptable(self) -> bool:
        return self.score_error <= MOST_SCORE_ERROR and self.alarm_rows_changed <= MOST_ALARM_CHANGE


def probe_table(run: Run) -> Table:
    """The newest normal rows, then a copy of them with a fault in every other 50 rows."""
    normal = run.normal.rows(-PROBE_ROWS)
    faulty = normal.values.copy()
    rng = np.random.default_rng(0)
    for number, start in enumerate(range(50, len(faulty), 100)):
        tag = int(rng.integers(len(run.tags)))
        size = run.tags[tag].scale * rng.choice([-8, -2, 1, 4])
        part = faulty[start : start + 50, tag]
        part[:] = inject(KINDS[number % len(KINDS)], part, size, normal.values[:, tag], rng)
    starts = (*normal.starts, *(len(normal) + start for start in normal.starts))
    return replace(normal, values=np.concatenate([normal.values, faulty]), times=None, starts=starts)


class Comparison:
    """Holds the float model's scores on the probe, to compare quantized versions with."""

    def __init__(self, run: Run, trained: Trained) -> None:
        self._model, self._probe = trained.model, probe_table(run)
        scored = self._model.score(self._probe)
        self._score, self._alarm = scored.score.astype(np.float64), scored.alarm
        threshold = float(scored.threshold[0])
        way = max(
            abs(threshold - (0 if self._model.calibration.watch else float(np.nanmedian(trained.held_out)))), 1e-6
        )
        # Far above the threshold, only the relative error matters.
        self._unit = way + np.maximum(self._score - threshold, 0)

    def measure(self, pipeline: Pipeline) -> Fidelity:
        scored = replace(self._model, scorer=pipeline).score(self._probe)
        error = (scored.score - self._score) / self._unit
        error = error[np.isfinite(error)]
        return Fidelity(
            float(np.sqrt(np.square(error).sum() / max(len(error), 1))), float(np.mean(scored.alarm != self._alarm))
        )

    def choose_layers(self, pipeline: Pipeline) -> list[Layer]:
        """The layers that can be int8: all of them, or else the most harmless ones that are acceptable together."""
        layers = quantizable_layers(pipeline)
        if not layers or self.measure(quantize(pipeline, layers)).acceptable:
            return layers
        layers.sort(key=lambda layer: self.measure(quantize(pipeline, [layer])).score_error)
        good, bad = 0, len(layers)
        while bad - good > 1:
            middle = (good + bad) // 2
            if self.measure(quantize(pipeline, layers[:middle])).acceptable:
                good = middle
            else:
                bad = middle
        return layers[:good]
