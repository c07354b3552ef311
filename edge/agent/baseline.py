"""Re-baselining: after a deliberate change, learn an offset for each tag that moved, and leave the others as they are.

A model's guess of a tag leans on that tag's own past and on its neighbours, so actual − expected is only a part of
the offset, and spills into healthy tags. The offsets are therefore found by experiment: the learning stretch is scored
again with one tag moved at a time, and a move is kept only if it lowers the score or the blame.
"""

from collections.abc import Sequence
from math import isfinite, isnan, nan
from operator import sub
from time import monotonic
from typing import NamedTuple

from edge.engines import Engine
from edge.pack import Pack
from edge.threshold.alarm import AlarmState, tags_at_fault
from edge.threshold.watch import LIMIT_SCORE, USUAL_SCORE

DEFAULT_SAMPLES = 300
_WATCH_LEAD = 16  # samples
_MOST_MOVES, _MOST_WIDENINGS = 30, 8
_MOST_SECONDS = 30.0  # well inside the service's watchdog
_FAR = 3  # scales from its centre, for a tag's mean to have plainly moved
_GROSS_FAULT = 10  # scales; any baseline must leave a fault of this size in sight


class Baseline(NamedTuple):
    offsets: list[float]  # subtracted from each sample
    state: AlarmState  # to go on from. Its shift covers what the offsets do not explain,
    widened: tuple[int, ...] = ()  # or, with a watch, the wider limits of these tags do


class _Trial(NamedTuple):
    offsets: list[float]
    mean: float
    high: float  # the 95th percentile of the scores
    blame: list[float]
    errors: list[float]  # the mean of actual − offset − expected


def lead_in(pack: Pack) -> int:
    """The samples at the start of a learning stretch whose scores do not count."""
    return pack.pipeline.warm_up + (_WATCH_LEAD if pack.watch else pack.alarm.settle)


def learn_baseline(pack: Pack, engine: Engine, stretch: Sequence[Sequence[float]]) -> Baseline:
    """The baseline under which `stretch` looks normal. The engine is left restarted, with its state as it was.

    Raises ValueError, with the reason, if there is none that would leave the model able to alarm.
    """
    state = engine.save()
    try:
        return _Search(pack, engine, stretch).run()
    finally:
        engine.load(state)
        engine.restart()


def _badness(trial: _Trial) -> tuple[float, float]:
    """While another tag keeps the score saturated, a good move shows only in the blame."""
    return round(trial.mean, 2), sum(trial.blame)


class _Search:
    def __init__(self, pack: Pack, engine: Engine, stretch: Sequence[Sequence[float]]) -> None:
        self._pack, self._engine, self._stretch = pack, engine, stretch
        self._deadline = monotonic() + _MOST_SECONDS
        self._start = AlarmState(pack.spot_state)  # with none of the drift that the model has followed so far
        self._usual, self._floor = pack.spot.level, pack.spot.floor
        if pack.watch:  # its limits have learned the seasons, and are kept
            for alarm in engine.alarms():
                engine.dismiss(alarm.number)
            self._start, self._usual, self._floor = engine.save(), USUAL_SCORE, LIMIT_SCORE
        # Any lower, and a healthy tag's wandering would get an offset.
        self._calm = (self._usual + self._floor) / 2

    def run(self) -> Baseline:
        pack = self._pack
        best = self._try([0.0] * len(pack.pipeline.tags))
        if isnan(best.mean):
            raise ValueError("the samples had no values")
        if best.high > self._calm:
            best = self._prune(self._descend(min(best, self._recentre(), key=_badness)))
        if pack.watch:
            return self._widen(best)
        if best.high <= pack.spot.floor:
            return Baseline(best.offsets, self._start)
        shift = best.high - pack.spot.level
        self._check_sight(best, pack.spot_state.threshold + shift)
        return Baseline(best.offsets, AlarmState(pack.spot_state, shift=shift))

    def _widen(self, best: _Trial) -> Baseline:
        """Accept whatever still alarms with the offsets."""
        widened: dict[int, None] = {}
        for _ in range(_MOST_WIDENINGS):
            self._try(best.offsets)
            if not (alarms := self._engine.alarms()):
                break
            for alarm in alarms:
                self._engine.accept(alarm.number)
                widened |= dict.fromkeys(alarm.tags)
            self._start = self._engine.save()
        if widened:
            self._check_sight(best, LIMIT_SCORE)
        return Baseline(best.offsets, self._start, tuple(widened))

    def _check_sight(self, best: _Trial, threshold: float) -> None:
        ordinary = sorted(range(len(best.blame)), key=best.blame.__getitem__)[len(best.blame) // 2]
        offset = best.offsets[ordinary] + _GROSS_FAULT * self._pack.pipeline.tags[ordinary].scale
        if self._with(best, ordinary, offset).high <= threshold:
            raise ValueError("the process has changed too much for offsets, and accepting it would hide gross faults")

    def _recentre(self) -> _Trial:
        """A start for large changes, which blame spreads over every tag: bring far tags back to their centres."""
        offsets = []
        for i, tag in enumerate(self._pack.pipeline.tags):
            values = [sample[i] for sample in self._stretch if isfinite(sample[i])]
            distance = sum(values) / len(values) - tag.centre if values else nan
            offsets.append(distance if isfinite(distance) and abs(distance) > _FAR * tag.scale else 0.0)
        trial = self._try(offsets)
        for place in 2 * [i for i, offset in enumerate(offsets) if offset]:
            trial = self._move(trial, place)
        return trial

    def _descend(self, best: _Trial) -> _Trial:
        worthwhile = 0.02 * (self._pack.threshold - self._usual)
        for _ in range(_MOST_MOVES):
            if best.high <= self._calm:
                break
            trial = min((self._move(best, tag) for tag, _ in tags_at_fault(best.blame)), key=_badness, default=best)
            less_blame = trial.mean <= best.mean + worthwhile and sum(trial.blame) < 0.95 * sum(best.blame)
            if not (trial.mean < best.mean - worthwhile or less_blame):
                break
            best = trial
        return best

    def _prune(self, best: _Trial) -> _Trial:
        """Drop the offsets that turned out not to be needed."""
        for tag in [i for i, offset in enumerate(best.offsets) if offset]:
            if monotonic() < self._deadline and (trial := self._with(best, tag, 0.0)).high <= self._calm:
                best = trial
        return best

    def _move(self, start: _Trial, tag: int) -> _Trial:
        """Bring one tag's mean error to zero by the secant method, which is exact in one step for a linear model."""
        trials, step = [start], start.errors[tag]
        for _ in range(3):
            before = trials[-1]
            if monotonic() > self._deadline or not isfinite(before.offsets[tag] + step):
                break
            trials.append(self._with(before, tag, before.offsets[tag] + step))
            error = trials[-1].errors[tag]
            if error == before.errors[tag] or abs(error) <= 1e-3 * abs(start.errors[tag]):
                break
            step *= error / (before.errors[tag] - error)
        return min(trials, key=_badness)

    def _with(self, trial: _Trial, tag: int, offset: float) -> _Trial:
        return self._try([offset if i == tag else other for i, other in enumerate(trial.offsets)])

    def _try(self, offsets: list[float]) -> _Trial:
        engine = self._engine
        engine.load(self._start)
        engine.restart()
        scores, skipped = [], lead_in(self._pack)
        blame, errors, counts = [0.0] * len(offsets), [0.0] * len(offsets), [0] * len(offsets)
        for row, sample in enumerate(self._stretch):
            moved = list(map(sub, sample, offsets))
            score = engine.step(moved).score
            if row < skipped or isnan(score):
                continue
            scores.append(score)
            for i, (share, expected) in enumerate(zip(*engine.explain(), strict=True)):
                if isfinite(moved[i]):
                    blame[i] += share
                    errors[i] += moved[i] - expected
                    counts[i] += 1
        scores = sorted(scores) or [nan]
        errors = [error / max(count, 1) for error, count in zip(errors, counts, strict=True)]
        return _Trial(offsets, sum(scores) / len(scores), scores[len(scores) * 95 // 100], blame, errors)
