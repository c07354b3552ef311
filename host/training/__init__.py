"""From a table to a run: split in time order, train, and calibrate on rows that each detector did not see."""

import hashlib
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import accumulate
from typing import Any

import numpy as np
from scipy.ndimage import maximum_filter1d
from threadpoolctl import threadpool_limits

from edge.errors import InputError
from edge.pack.budget import load_budget
from host.config import Config
from host.data.history import Floats, History, make_history
from host.data.screening import screen
from host.data.table import FAULT, UNLABELLED, Table, runs_of
from host.detectors import DEFAULT, NAMES, detector_class
from host.detectors.base import Detector, Fitted, shortfall
from host.evaluation.metrics import Evaluation, evaluate
from host.evaluation.sensitivity import measure_sensitivity
from host.model import Model, judge, lead_rows, trace_table
from host.run import Run, Trained, encode_scorer
from host.threshold.calibration import calibrate, false_alarm_rate
from host.training.jobs import Outcome, run_jobs

TrainingProgress = Callable[[str, float], None]  # a detector's name, and the share of it that is done
_CALIBRATION_CELLS = 6_000_000  # of normal rows kept in a run
_CALIBRATION_ROWS = 250_000
_FEW_CELLS = 20_000  # a history this small is learned before worker processes would have started


def train(
    table: Table, config: Config | None = None, test: Table | None = None, progress: TrainingProgress | None = None
) -> Run:
    """Train the detectors that `config` asks for and that `table` allows.

    Quality is measured on `test`, or else on the faults that `table` labels and its newest quarter of normal rows.
    """
    config = config or Config()
    false_alarm_rate(config.alarm, table.period)  # a wrong setting should not wait for the training
    table, notes = screen(table)
    history = replace(make_history(table), stages=config.stages)
    notes += [
        f"{tag} has no value in the normal rows, and is left out." for tag in table.tags if tag not in history.names
    ]
    table = table.select(history.names)

    detectors, left_out = _enlist(config, history)
    with threadpool_limits(1):
        outcomes = _run_all(detectors, history, config, progress)
        normal, rows = _newest_normal_rows(table, history)
        fits: dict[str, Fitted] = {}
        trained = {}
        for name, detector in detectors.items():
            try:
                fitted, seconds = _assemble(detector, history, outcomes.pop(name), fits)
                fits[name] = fitted
                if name not in config.detector_names:
                    continue
                held_out = _held_out_scores(detector, fitted, history, normal, rows)
                limit = detector.limit(held_out[np.isfinite(held_out)])
                calibration = calibrate(held_out, config.alarm, table.period, fitted.memory, limit, fitted.tests)
            except InputError as error:
                left_out[name] = str(error)
                continue
            model = Model(name, history.tags, fitted.model, calibration, table.period)
            facts = {
                **(fitted.facts or {}),
                "sensitivity": measure_sensitivity(model, normal) if name == DEFAULT else [],
            }
            size = len(encode_scorer(fitted.model))
            quality = _quality(model, test) if test is not None else _own_quality(model, fitted, table, history)
            trained[name] = Trained(
                model, held_out, fitted.memory, seconds, size, fitted.notes, facts, quality, fitted.tests
            )
    trained = {name: trained[name] for name in config.detector_names if name in trained}
    left_out = {name: left_out[name] for name in config.detector_names if name in left_out}
    if not trained:
        name = min(left_out, key=lambda name: name != DEFAULT)
        raise InputError(f"cannot train {name} on {table.name}: {left_out[name]}")

    resolved = replace(config, detectors={name: detector.settings for name, detector in detectors.items()})
    default = min(trained, key=lambda name: (not trained[name].deployable, NAMES.index(name)))
    fingerprint = hashlib.sha256(np.ascontiguousarray(table.values).data).hexdigest()
    return Run(
        resolved.as_dict(),
        history.tags,
        table.period,
        normal,
        trained,
        default,
        left_out,
        {"(values)": fingerprint},
        notes=tuple(notes),
    )


def _enlist(config: Config, history: History) -> tuple[dict[str, Detector[Any]], dict[str, str]]:
    """The detectors to train, each after its companions, and why the others cannot be trained."""
    budget = load_budget(config.run.target)
    detectors: dict[str, Detector[Any]] = {}
    left_out: dict[str, str] = {}

    def add(name: str) -> None:
        detector = detector_class(name)(config.detectors.get(name), config.run.seed, budget)
        if reason := _objection(detector, history):
            left_out[name] = reason
            return
        for companion in detector.companions(history):
            add(companion)
        detectors[name] = detector

    for name in config.detector_names:
        add(name)
    return detectors, left_out


def _training_part(detector: Detector[Any], history: History) -> History:
    usable = history.with_faults() if detector.supervised else history
    return usable.between(0, 1 - detector.holdout)


def _objection(detector: Detector[Any], history: History) -> str | None:
    if detector.supervised and (history.labels is None or not (history.labels == FAULT).any()):
        return "it learns from labelled faults, and the data has none."
    part = _training_part(detector, history)
    rows = len(history.with_faults() if detector.supervised else history)
    longest = max((stop - start for start, stop in part.stretches), default=0)
    return shortfall(detector, len(history.tags), rows, longest) or detector.objection(part)


def _run_all(
    detectors: dict[str, Detector[Any]], history: History, config: Config, progress: TrainingProgress | None
) -> dict[str, list[Outcome]]:
    owners, jobs = [], []
    outcomes: dict[str, list[Outcome]] = {name: [] for name in detectors}
    for name, detector in detectors.items():
        try:
            for job in detector.jobs(_training_part(detector, history)):
                owners.append(name)
                jobs.append(job)
        except InputError as error:
            outcomes[name].append(Outcome(failure=str(error)))
    done = [0.0] * len(jobs)
    workers = config.run.workers or (1 if history.values.size < _FEW_CELLS else None)

    def on_progress(number: int, share: float) -> None:
        done[number] = share
        shares = [part for owner, part in zip(owners, done, strict=True) if owner == owners[number]]
        if progress:
            progress(owners[number], sum(shares) / len(shares))

    for name, outcome in zip(owners, run_jobs(jobs, on_progress, workers, config.run.scheduler), strict=True):
        outcomes[name].append(outcome)
    return outcomes


def _assemble(
    detector: Detector[Any], history: History, outcomes: Sequence[Outcome], fits: Mapping[str, Fitted]
) -> tuple[Fitted, float]:
    """The fitted detector, and the seconds that it took on one core."""
    for outcome in outcomes:
        if outcome.failure:
            raise InputError(outcome.failure)
    start = time.perf_counter()
    companions = {name: fits[name] for name in detector.companions(history) if name in fits}
    fitted = detector.combine(_training_part(detector, history), [outcome.result for outcome in outcomes], companions)
    return fitted, time.perf_counter() - start + sum(outcome.seconds for outcome in outcomes)


def _newest_normal_rows(table: Table, history: History) -> tuple[Table, np.typing.NDArray[np.intp]]:
    """The rows that calibrate, as a table and as row numbers."""
    most = min(_CALIBRATION_ROWS, _CALIBRATION_CELLS // len(history.tags))
    newest = history.between(max(1 - most / len(history), 0), 1)
    rows = newest.window_ends(1)
    starts = (0, *accumulate(stop - start for start, stop in newest.stretches[:-1]))
    return Table(table.tags, table.values[rows], period=table.period, starts=starts, units=table.units), rows


def _held_out_scores(
    detector: Detector[Any], fitted: Fitted, history: History, normal: Table, rows: np.typing.NDArray[np.intp]
) -> Floats:
    if fitted.held_out is not None:
        return fitted.held_out[rows]
    unseen = int(np.searchsorted(rows, _training_part(detector, history).stretches[-1][1]))
    first = max(unseen - lead_rows(fitted.model, fitted.memory), 0)
    scores = np.full(len(rows), np.nan, np.float32)
    scores[unseen:] = trace_table(fitted.model, history.tags, normal.rows(first)).score[unseen - first :]
    return scores


def _quality(model: Model, table: Table) -> Evaluation | None:
    if table.labels is None:
        return None
    scored = model.score(table)
    return evaluate(scored.score, scored.alarm, table.labels, table.period, table.starts)


def _own_quality(model: Model, fitted: Fitted, table: Table, history: History) -> Evaluation | None:
    """Quality on the training table, with the normal rows that were trained on left uncounted."""
    if table.labels is None or not (table.labels == FAULT).any():
        return None
    labels = table.labels.copy()
    for start, stop in history.between(0, 1 - Detector.holdout).stretches:
        labels[start:stop] = UNLABELLED
    score = np.full(len(table), np.nan, np.float32) if fitted.held_out is None else fitted.held_out.copy()
    wanted = np.isnan(score) & (labels != UNLABELLED)
    lead = lead_rows(fitted.model, fitted.memory)
    for start, stop in runs_of(maximum_filter1d(wanted, 2 * lead + 1)):
        part = trace_table(model.scorer, model.tags, table.rows(start, stop)).score
        score[start:stop] = np.where(np.isnan(score[start:stop]), part, score[start:stop])
    _, alarm = judge(score, table.starts, model.calibration)
    return evaluate(score, alarm, labels, table.period, table.starts)
