"""The papers' light detectors as candidates for the default model. One joins only if it is shown to find more."""

from typing import NamedTuple

import numpy as np

from edge.engines import open_engine
from edge.pack.cost import bare_pack
from edge.pack.pipeline import Pipeline
from host.data.faults import KINDS, inject
from host.data.history import Floats, History
from host.data.table import FAULT, NORMAL
from host.detectors.base import Fitted
from host.detectors.default.network import Candidate
from host.detectors.parts.tracing import blank_trace, trace_history
from host.threshold.series import spread_of

MARGIN = 0.02  # more of the injected faults, or more F1
_SIGMAS = 5.0  # spreads at which a score counts as an alarm here
_TRIALS, _FAULT_ROWS = 240, 60
_SIZES = (0.5, 8.0)  # in the tag's standard deviations, drawn evenly in the logarithm


class Trial(NamedTuple):
    candidate: Candidate | None  # None if it stays out
    verdict: str
    held_out: Floats  # the joint out-of-sample score, if it joins


def _usual_and_limit(scores: Floats) -> tuple[float, float]:
    normal = scores[np.isfinite(scores)].astype(np.float64)
    usual = float(np.median(normal))
    return usual, usual + _SIGMAS * max(spread_of(normal - usual, one_sided=True), 1e-6)


def _on_scale(name: str, pipeline: Pipeline, its: tuple[float, float], ours: tuple[float, float]) -> Candidate:
    """The candidate whose usual score and limit fall on the default model's."""
    gain = (ours[1] - ours[0]) / (its[1] - its[0])
    return Candidate(name, pipeline, ours[0] - gain * its[0], gain)


def _found(pipeline: Pipeline, limit: float, history: History, seed: int) -> np.typing.NDArray[np.bool_]:
    """Which of the faults that `seed` injects pass `limit` for two samples in a row."""
    rng, engine, lead = np.random.default_rng(seed), open_engine(bare_pack(pipeline)), pipeline.warm_up + 20
    starts = rng.choice(history.window_ends(2 * _FAULT_ROWS), _TRIALS) - _FAULT_ROWS + 1
    found = np.zeros(_TRIALS, bool)
    for trial, start in enumerate(starts):
        tag, size = int(rng.integers(len(history.tags))), np.exp(rng.uniform(*np.log(_SIZES))) * rng.choice([-1, 1])
        samples = history.in_plant_units(max(start - lead, 0), start + _FAULT_ROWS)
        part = samples[-_FAULT_ROWS:, tag]
        elsewhere = history.in_plant_units(start - _FAULT_ROWS, start)[:, tag]
        part[:] = inject(KINDS[trial % len(KINDS)], part, size * history.tags[tag].scale, elsewhere, rng)
        out, trace = blank_trace(len(samples), len(history.tags))
        engine.restart()
        engine.trace(samples, out)
        above = trace.score[-_FAULT_ROWS:] > limit
        found[trial] = (above[1:] & above[:-1]).any()
    return found


def try_unsupervised(name: str, other: Fitted, own: Pipeline, held_out: Floats, history: History, seed: int) -> Trial:
    """By the injected faults that it finds and the default model's score does not."""
    assert isinstance(other.model, Pipeline)
    scores = other.held_out
    if scores is None:
        out, trace = blank_trace(len(history.values), len(history.tags))
        trace_history(other.model, history, list(history.split(0.75)[1].stretches), out)
        scores = trace.score
    if np.isfinite(scores).sum() < 100 or not len(history.window_ends(2 * _FAULT_ROWS)):
        return Trial(None, f"{name} stays out: too few unbroken rows could be held out to test it.", held_out)
    ours, its = _usual_and_limit(held_out), _usual_and_limit(scores)
    alone = _found(own, ours[1], history, seed)
    together = alone | _found(other.model, its[1], history, seed)
    helps = together.mean() >= alone.mean() + MARGIN
    candidate = _on_scale(name, other.model, its, ours)
    verdict = (
        f"{name} {'joins' if helps else 'stays out'}: the plant's score finds {together.mean():.0%} of injected faults "
        f"with it, {alone.mean():.0%} without."
    )
    joint = np.maximum(held_out, np.nan_to_num(candidate.offset + candidate.gain * scores, nan=-np.inf))
    return Trial(candidate if helps else None, verdict, joint)


def try_supervised(name: str, other: Fitted, own: Pipeline, held_out: Floats, history: History) -> Trial:
    """By its cross-validated F1 on the labelled faults."""
    assert isinstance(other.model, Pipeline) and other.held_out is not None and history.labels is not None
    fault = (history.labels == FAULT) & np.isfinite(other.held_out)
    normal = (history.labels == NORMAL) & np.isfinite(other.held_out) & np.isfinite(held_out)
    if not fault.any() or normal.sum() < 100:
        return Trial(None, f"{name} stays out: too few labelled rows could be held out to test it.", held_out)

    # No unsupervised model trained on a fault row, so its scores there are out of sample too.
    out, trace = blank_trace(len(history.values), len(history.tags))
    trace_history(own, history, list(history.with_faults().stretches), out)
    mine, ours = np.where(fault, trace.score, held_out), _usual_and_limit(held_out)
    # The classifier's alarm starts at its decision boundary, or where normal rows stop reaching, whichever is higher.
    usual = float(np.median(other.held_out[normal]))
    boundary = max(0.0, float(np.quantile(other.held_out[normal], 0.999)), usual + 1e-6)
    candidate = _on_scale(name, other.model, (usual, boundary), ours)
    joint = np.fmax(mine, candidate.offset + candidate.gain * other.held_out)

    def f1(scores: Floats) -> float:
        alarm = scores > ours[1]
        return 2 * int(alarm[fault].sum()) / int(alarm[fault | normal].sum() + fault.sum())

    helps = f1(joint) >= f1(mine) + MARGIN
    verdict = (
        f"{name} {'joins' if helps else 'stays out'}: held-out F1 is {f1(joint):.2f} with it, {f1(mine):.2f} without."
    )
    return Trial(candidate if helps else None, verdict, np.where(np.isfinite(held_out), joint, np.nan))
