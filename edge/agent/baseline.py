"""Re-baselining: after a deliberate change, learn an offset for each tag that moved, and leave the others as they are.

A model's guess of a tag leans on that tag's own past and on its neighbours, so actual − expected is only a part of
the offset, and spills into healthy tags. The offsets are therefore found by experiment: the learning stretch is scored
again with one tag moved at a time, and a move is kept only if it lowers the score.
"""

from collections.abc import Sequence
from math import isfinite, isnan
from operator import sub
from time import monotonic
from typing import NamedTuple

from edge.alarm import AlarmState, tags_at_fault
from edge.engines import Engine
from edge.pack import Pack

DEFAULT_SAMPLES = 300
_MOST_MOVES = 30
_MOST_SECONDS = 30.0  # well inside the service's watchdog


class Baseline(NamedTuple):
    offsets: list[float]  # subtracted from each sample
    shift: float  # added to the threshold, for what the offsets do not explain


class _Trial(NamedTuple):
    offsets: list[float]
    mean: float
    high: float  # the 95th percentile of the scores
    blame: list[float]
    errors: list[float]  # the mean of actual − offset − expected


def lead_in(pack: Pack) -> int:
    """The samples at the start of a learning stretch whose scores do not count."""
    return pack.pipeline.warm_up + pack.alarm.settle


def learn_baseline(pack: Pack, engine: Engine, stretch: Sequence[Sequence[float]]) -> Baseline | None:
    """The baseline under which `stretch` looks normal, or None if it has no scores. The engine is left restarted."""
    state, deadline = engine.save(), monotonic() + _MOST_SECONDS
    best = _try(pack, engine, stretch, [0.0] * len(pack.pipeline.tags))
    worthwhile = 0.02 * (pack.spot_state.threshold - pack.spot.level)
    calm = (pack.spot.level + pack.spot.floor) / 2  # any lower, and a healthy tag's wandering would get an offset
    for _ in range(_MOST_MOVES):
        if not best.high > calm:
            break
        moves = (
            _move(pack, engine, stretch, best, tag) for tag, _ in tags_at_fault(best.blame) if monotonic() < deadline
        )
        trial = min(moves, key=lambda trial: trial.mean, default=best)
        if not trial.mean < best.mean - worthwhile:
            break
        best = trial
    engine.load(state)
    engine.restart()
    if isnan(best.mean):
        return None
    return Baseline(best.offsets, best.high - pack.spot.level if best.high > pack.spot.floor else 0.0)


def _move(pack: Pack, engine: Engine, stretch: Sequence[Sequence[float]], start: _Trial, tag: int) -> _Trial:
    """Bring one tag's mean error to zero by the secant method, which is exact in one step for a linear model."""
    trials, step = [start], start.errors[tag]
    for _ in range(3):
        before = trials[-1]
        offsets = before.offsets.copy()
        offsets[tag] += step
        trials.append(_try(pack, engine, stretch, offsets))
        error = trials[-1].errors[tag]
        if error == before.errors[tag] or abs(error) <= 1e-3 * abs(start.errors[tag]):
            break
        step *= error / (before.errors[tag] - error)
    return min(trials, key=lambda trial: trial.mean)


def _try(pack: Pack, engine: Engine, stretch: Sequence[Sequence[float]], offsets: list[float]) -> _Trial:
    engine.load(AlarmState(pack.spot_state))  # with none of the drift that the model has followed so far
    engine.restart()
    scores, skipped = [], lead_in(pack)
    blame, errors, counts = [0.0] * len(offsets), [0.0] * len(offsets), [0] * len(offsets)
    for row, sample in enumerate(stretch):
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
    scores = sorted(scores) or [float("nan")]
    errors = [error / max(count, 1) for error, count in zip(errors, counts, strict=True)]
    return _Trial(offsets, sum(scores) / len(scores), scores[len(scores) * 95 // 100], blame, errors)
