"""The report: one HTML page with no scripts and nothing to fetch, for training and for evaluation."""

from pathlib import Path
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from numpy.typing import NDArray

from edge.atomic import write_atomically
from edge.pack.pipeline import Pipeline
from host.data import wording
from host.data.table import FAULT, Table
from host.detectors import detector_class
from host.evaluation.inspection import Inspection, inspect
from host.evaluation.metrics import Evaluation
from host.model import Model, Scored
from host.report import charts
from host.report.alarms import alarm_cards, timeline
from host.report.verdict import evaluation_verdict, footprint, quiet_record, training_verdict
from host.run import Run
from host.terminal import figure, size_text

__all__ = ["write_evaluation_report", "write_training_report"]

_MOST_OPERATIONS = 5e10  # to score the rows that the training report plots
_MOST_HOST_ROWS = 50_000
_MOST_SPARKLINES = 300


def write_training_report(path: Path, run: Run, table: Table, shown: Table | None = None) -> None:
    """Report on `run`, which was trained on `table`. The charts are of `shown`, or else of `table` itself."""
    model = run.pick().model
    plotted = table if shown is None else shown
    most = _MOST_OPERATIONS / model.scorer.operations if isinstance(model.scorer, Pipeline) else _MOST_HOST_ROWS
    first = max(len(plotted) - int(most), 0)
    scored = model.score(plotted.rows(first))
    inspection = inspect(table)
    _write(
        path,
        model,
        scored,
        run,
        table,
        inspection,
        kind="Training",
        verdict=training_verdict(run, None if inspection.enough else inspection.history),
        timeline=timeline(scored, _trained_on(table, model.name)[first:] if shown is None else None),
        evaluation=run.pick().quality,
        own_labels=shown is None,
        rows_left_out=first,
    )


def write_evaluation_report(
    path: Path, model: Model, scored: Scored, evaluation: Evaluation | None, run: Run | None = None
) -> None:
    """Report on how `model`, which is one of `run` if that is given, did on `scored`."""
    alarms = int(np.count_nonzero(np.diff(scored.alarm.astype(np.int8), prepend=0) == 1))
    _write(
        path,
        model,
        scored,
        run,
        scored.table,
        inspect(scored.table),
        kind="Evaluation",
        verdict=evaluation_verdict(model, evaluation, alarms, run),
        timeline=timeline(scored, None),
        evaluation=evaluation,
        own_labels=False,
        rows_left_out=0,
    )


def _trained_on(table: Table, name: str) -> NDArray[np.bool_]:
    detector = detector_class(name)
    usable = np.asarray(np.isfinite(table.values).any(axis=1))
    if table.labels is not None and not detector.supervised:
        usable &= table.labels != FAULT
    early: NDArray[np.bool_] = usable & (np.cumsum(usable) <= round((1 - detector.holdout) * usable.sum()))
    return early


def _write(
    path: Path, model: Model, scored: Scored, run: Run | None, table: Table, inspection: Inspection, **parts: Any
) -> None:
    cards, alarms = alarm_cards(scored)
    trained = run.trained if run else {}
    # Tags with something to say come first, so that a wide plant's page still shows them all.
    order = sorted(range(len(table.tags)), key=lambda tag: not inspection.tags[tag].findings)
    page = _environment().get_template("page.html")
    text = page.render(
        model=model,
        run=run,
        table=table,
        plotted=scored.table,
        inspection=inspection,
        profiles=[(inspection.tags[i], charts.sparkline(table.values[:, i], 90)) for i in order[:_MOST_SPARKLINES]],
        cards=cards,
        alarms=alarms,
        facts=trained[model.name].facts if model.name in trained else {},
        detectors=[(name, one, footprint(one.model, run), quiet_record(one)) for name, one in trained.items()],
        footprint=footprint(model, run),
        units=(run.normal.units if run else {}) | table.units,
        **parts,
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, text.encode("utf-8", "replace"))


def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("host.report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    helpers = (wording.counted, wording.listed, wording.moment, wording.number, wording.span, figure, size_text)
    environment.globals |= {helper.__name__: helper for helper in helpers}
    environment.globals["view_box"] = f"0 0 {charts.WIDTH} {charts.HEIGHT}"
    return environment
