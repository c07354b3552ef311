"""The report: one HTML page with no scripts and nothing to fetch, for training and for evaluation."""

from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from edge.atomic import write_atomically
from edge.pack.pipeline import Pipeline
from host.data import wording
from host.data.table import Table
from host.evaluation.inspection import Inspection, inspect
from host.evaluation.metrics import Evaluation
from host.model import Model
from host.report import charts
from host.report.alarms import alarm_cards, timeline
from host.report.backtest import MOST_MONTHS, Backtest, against_labels
from host.report.verdict import (
    Advice,
    Trial,
    evaluation_verdict,
    footprint,
    learns_from_labels,
    part_of_labels,
    training_verdict,
)
from host.run import Run
from host.terminal import figure, size_text
from host.training import NEWEST, try_on_newest

__all__ = ["write_evaluation_report", "write_training_report"]

_MOST_OPERATIONS = 5e10  # to score the rows that the training report plots
_MOST_HOST_ROWS = 50_000
_MOST_SPARKLINES = 300


def write_training_report(path: Path, run: Run, table: Table, shown: Table | None = None) -> Advice:
    """Report on `run`, which was trained on `table`. It is tried on `shown`, or else on the newest part of `table`."""
    model = run.pick().model
    trial: Trial = "other data"
    scored = try_on_newest(run, table) if shown is None else model.score(shown)
    if shown is None:
        trial = "seen" if scored is None else "unseen"
    test = Backtest(model.score(_newest_part(table, model)) if scored is None else scored)
    result, inspection = against_labels(test), inspect(table)
    advice = training_verdict(run, test, result, trial, None if inspection.enough else inspection.history)
    _write(path, model, test, result, advice, run, table, inspection, kind="Training", trial=trial)
    return advice


def write_evaluation_report(path: Path, model: Model, test: Backtest, run: Run | None = None) -> None:
    """Report on how `model`, which is one of `run` if that is given, did in `test`."""
    result = against_labels(test)
    advice = evaluation_verdict(model, test, result, run)
    _write(
        path, model, test, result, advice, run, test.table, inspect(test.table), kind="Evaluation", trial="other data"
    )


def _newest_part(table: Table, model: Model) -> Table:
    """As much of it as can be scored in good time."""
    most = _MOST_OPERATIONS / model.scorer.operations if isinstance(model.scorer, Pipeline) else _MOST_HOST_ROWS
    return table.rows(len(table) - max(int(min(NEWEST * len(table), most)), 1))


def _write(
    path: Path,
    model: Model,
    test: Backtest,
    result: Evaluation | None,
    advice: Advice,
    run: Run | None,
    table: Table,
    inspection: Inspection,
    **parts: Any,
) -> None:
    trained = run.trained if run else {}
    cards = alarm_cards(test)
    # Tags with something to say come first, so that a wide plant's page still shows them all.
    order = sorted(range(len(table.tags)), key=lambda tag: not inspection.tags[tag].findings)
    page = _environment().get_template("page.html")
    text = page.render(
        model=model,
        run=run,
        table=table,
        test=test,
        plotted=test.table,
        evaluation=result,
        verdict=advice,
        timeline=timeline(test.scored),
        months=test.months(),
        most_months=MOST_MONTHS,
        detailed={card.number for card in cards},
        inspection=inspection,
        profiles=[(inspection.tags[i], charts.sparkline(table.values[:, i], 90)) for i in order[:_MOST_SPARKLINES]],
        cards=cards,
        sensitivity=trained[model.name].facts.get("sensitivity") if model.name in trained else None,
        part_of_labels=run and part_of_labels(run),
        saw_faults=model.name in trained and learns_from_labels(trained[model.name]),
        detectors=[(name, one, footprint(one.model, run)) for name, one in trained.items()],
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
