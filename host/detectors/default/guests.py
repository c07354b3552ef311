"""The papers' light detectors as candidates for the default model."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from edge.engines import Engine, open_engine
from edge.pack.cost import bare_pack
from edge.pack.pipeline import Pipeline
from host.data.history import Floats, History
from host.data.table import FAULT, NORMAL
from host.detectors.base import Fitted
from host.detectors.default.choice import Candidate, Choice
from host.detectors.default.network import Guest
from host.detectors.default.trials import Trials
from host.detectors.default.views import spread_of
from host.threshold.calibration import SATURATION

_F1_MARGIN = 0.02


class Help(NamedTuple):
    candidate: Candidate | None  # None if it stays out
    verdict: str
    on_faults: Floats | None = None  # with a candidate: the joint out-of-sample score of fault rows, NaN elsewhere


def _scores(engine: Engine, history: History, scaled: Floats) -> Floats:
    centre, scale = np.array([(tag.centre, tag.scale) for tag in history.tags]).T
    out = np.empty((len(scaled), 1 + 2 * len(centre)), np.float32)
    engine.restart()
    for start in range(0, len(scaled), 8192):
        engine.trace(centre + scale * scaled[start : start + 8192], out[start : start + 8192])
    return out[:, 0].copy()


def _standardized(name: str, pipeline: Pipeline, normal: Floats) -> Guest:
    centre = float(np.median(normal))
    return Guest(name, pipeline, centre, max(spread_of(normal - centre, one_sided=True), 1e-6))


def _standard(guest: Guest, scores: Floats) -> Floats:
    standard: Floats = np.minimum((scores - guest.centre) / guest.spread, SATURATION)
    return standard


def audition(name: str, fitted: Fitted, unseen: History, trials: Trials) -> Candidate | None:
    """An unsupervised detector's standard scores on the rows that it did not see, and on the trials among them."""
    pipeline = fitted.model
    assert isinstance(pipeline, Pipeline)
    engine = open_engine(bare_pack(pipeline))
    held_out = np.full(len(unseen.values), np.nan, np.float32)
    for start, stop in unseen.stretches:
        crossed = fitted.held_out  # a cross-validated detector has learned from these rows too
        scores = _scores(engine, unseen, unseen.values[start:stop]) if crossed is None else crossed[start:stop]
        held_out[start:stop] = scores
    if np.isfinite(held_out).sum() < len(unseen) / 2:
        return None  # its warm-up takes most of each stretch
    guest = _standardized(name, pipeline, held_out[np.isfinite(held_out)])
    lead = pipeline.warm_up + 1
    tried = [_scores(engine, unseen, trials.samples(unseen, trial, lead))[lead:] for trial in range(len(trials.starts))]
    return Candidate(name, guest, 1, _standard(guest, held_out), _standard(guest, np.array(tried)))


def supervised_help(name: str, fitted: Fitted, choice: Choice, history: History) -> Help:
    """A supervised detector as a candidate, if its cross-validated scores raise F1."""
    assert isinstance(fitted.model, Pipeline) and fitted.held_out is not None and history.labels is not None
    fault = (history.labels == FAULT) & np.isfinite(fitted.held_out)
    normal = (history.labels == NORMAL) & np.isfinite(fitted.held_out)
    if not fault.any() or normal.sum() < 100:
        return Help(None, f"{name} stays out: too few labelled rows could be held out to test it.")

    # No unsupervised model trained on a fault row, so its scores there are out of sample too.
    engine, own = open_engine(bare_pack(choice.pipeline())), np.zeros(len(history.values), np.float32)
    for start, stop in history.with_faults().stretches:
        own[start:stop] = _scores(engine, history, history.values[start:stop])
    own = np.where(fault, own, choice.held_out)

    # The classifier's alarm starts at its decision boundary, or where normal rows stop reaching, whichever is higher.
    threshold = choice.threshold(history.period)
    usual = float(np.median(fitted.held_out[normal]))
    boundary = max(0.0, float(np.quantile(fitted.held_out[normal], 0.999)), usual + 1e-6)
    guest = Guest(name, fitted.model, usual, (boundary - usual) / threshold)
    scores = _standard(guest, fitted.held_out)
    blank = choice.chosen[0]
    candidate = replace(
        blank, name=name, part=guest, held_out=np.where(normal, scores, np.nan), trials=np.zeros_like(blank.trials)
    )

    def f1(alarm: np.typing.NDArray[np.bool_]) -> float:
        return 2 * int(alarm[fault].sum()) / int(alarm[fault | normal].sum() + fault.sum())

    alone = f1(own > threshold)
    joint = np.fmax(own, scores)
    together = f1(joint > choice.plus(candidate).threshold(history.period))
    helps = together >= alone + _F1_MARGIN
    verdict = f"{name} {'joins' if helps else 'stays out'}: held-out F1 is {together:.2f} with it, {alone:.2f} without."
    return Help(candidate, verdict, np.where(fault, joint, np.nan)) if helps else Help(None, verdict)
