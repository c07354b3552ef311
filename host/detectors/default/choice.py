"""Choosing what the default model watches: whatever finds the most injected faults at the same false alarm budget."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from edge.pack.budget import Budget
from edge.pack.cost import bare_pack, pack_cost
from edge.pack.pipeline import Pipeline
from host.data.history import Floats, History
from host.detectors.base import Progress
from host.detectors.default.network import Core, Drift, Guest, lower
from host.detectors.default.residuals import fit_residuals
from host.detectors.default.stuck import stuck_pace, stuck_scores
from host.detectors.default.trials import Trials
from host.detectors.default.views import Scaled, View, measure_noise, scale_view, view_scores
from host.threshold.calibration import SATURATION, calibrate
from host.threshold.options import AlarmOptions

# One view of each kind, most useful first: real faults are more varied than injected ones, so these stay if they fit.
BASE = (View("relation", 2), View("unrest", 4), View("level", 1), View("bias", 4), View("joint", 2))
EXTRA = (
    *(View(kind, 16) for kind in ("relation", "unrest", "level", "bias")),
    *(View("unrest", 1), View("bias", 1), View("joint", 8)),
)
MARGIN = 0.02  # of merit, that a larger model must gain: about five more of the injected faults
MEMORY = 8
_LOOKS_PER_HALF_LIFE = 50  # rows of history that a view needs, to know its own spread
_MOST_ROWS = 250_000  # of held-out scores, for comparing candidates


@dataclass(frozen=True)
class Candidate:
    """A view, a guest or the watch for stuck sensors, with its standard scores."""

    name: str
    part: Scaled | Guest | None
    tests: int  # how many standard scores it is the highest of
    held_out: Floats  # for each row of the history; NaN where it has none
    trials: Floats  # (trials, rows)


@dataclass(frozen=True)
class Choice:
    """Some candidates together."""

    core: Core
    chosen: tuple[Candidate, ...]

    @property
    def tests(self) -> int:
        return sum(candidate.tests for candidate in self.chosen)

    @property
    def held_out(self) -> Floats:
        scores: Floats = np.fmax.reduce([candidate.held_out for candidate in self.chosen])
        return scores

    def plus(self, candidate: Candidate) -> "Choice":
        return replace(self, chosen=(*self.chosen, candidate))

    def pipeline(self) -> Pipeline:
        parts = [candidate.part for candidate in self.chosen]
        return lower(self.core, [p for p in parts if isinstance(p, Scaled)], [p for p in parts if isinstance(p, Guest)])

    def fits(self, budget: Budget) -> bool:
        """Judged in float32, since the exporter may have to keep any layer in float."""
        return pack_cost(bare_pack(self.pipeline()), budget.kind).load(budget) <= 1

    def threshold(self, period: float) -> float:
        scores = self.held_out
        newest = scores[np.flatnonzero(np.isfinite(scores))[-_MOST_ROWS:]]
        return calibrate(newest, AlarmOptions(), period, MEMORY, tests=self.tests).spot_state.threshold

    def alarms(self, trials: Trials, period: float) -> np.typing.NDArray[np.bool_]:
        return trials.alarms(np.max([candidate.trials for candidate in self.chosen], axis=0), self.threshold(period))

    def merit(self, trials: Trials, period: float) -> float:
        return trials.merit(self.alarms(trials, period))


def survey(history: History, lags: int, trials: Trials, progress: Progress) -> tuple[Core, list[Candidate]]:
    """Fit the linear models with `lags`, and try every view. The stuck watch comes first, then BASE, then the rest."""
    residuals = fit_residuals(history, lags)
    signals = residuals.held_out(history)
    noise = measure_noise(history, signals, residuals.whole.unit)
    views = [*BASE, *(view for view in EXTRA if view.half_life * _LOOKS_PER_HALF_LIFE <= len(history))]
    scales, held_out = {}, np.full((len(views) + 1, len(history.values)), np.nan, np.float32)
    for number, view in enumerate(views, start=1):
        scales[view], held_out[number, residuals.ends] = scale_view(view, signals, noise)
        progress(number / (len(views) + 1))
    held_out[0, residuals.ends] = 0  # its limit lies far beyond the longest flat stretch

    pace = stuck_pace(history)
    scores = np.concatenate(
        [
            [np.minimum(stuck_scores(pace, batch.level), SATURATION)]
            + [view_scores(scaled, batch, noise) for scaled in scales.values()]
            for batch in trials.signals(history, residuals)
        ],
        axis=1,
    )
    relation, level = (scale_view(view, signals, noise)[0] for view in (View("relation", 0), View("level", 0)))
    core = Core(history.tags, lags, residuals.whole, noise, pace, Drift.allowed_by(history), relation, level)
    candidates = [Candidate("stuck values", None, 1, held_out[0], scores[0])]
    for number, (view, scaled) in enumerate(scales.items(), start=1):
        candidates.append(Candidate(view.name, scaled, len(scaled.centre), held_out[number], scores[number]))
    return core, candidates


def base_choice(core: Core, candidates: Sequence[Candidate], budget: Budget) -> Choice:
    """As many of the base views as fit, and at least one."""
    for count in range(len(BASE), 0, -1):
        choice = Choice(core, tuple(candidates[: 1 + count]))
        if choice.fits(budget):
            break
    return choice


def grow(choice: Choice, others: Sequence[Candidate], trials: Trials, period: float, budget: Budget) -> Choice:
    """Add the best of `others`, one at a time, while each gains MARGIN and fits."""
    waiting = [other for other in others if all(other is not taken for taken in choice.chosen)]
    while waiting:
        needed = choice.merit(trials, period) + MARGIN
        merits = [choice.plus(other).merit(trials, period) for other in waiting]
        # What gains too little now gains even less beside a further candidate.
        waiting = [waiting[i] for i in np.argsort(merits)[::-1] if merits[i] >= needed]
        if waiting and (larger := choice.plus(waiting.pop(0))).fits(budget):
            choice = larger
    return choice
