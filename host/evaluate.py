"""python -m host.evaluate: how a model would have behaved on files, and how that compares with any labels."""

import json
import sys
from argparse import Namespace
from dataclasses import asdict
from pathlib import Path

from edge.errors import run_command
from edge.text import printable, warn
from edge.usage import Parser
from host.data.wording import span
from host.evaluation.metrics import Evaluation
from host.reading import ReadOptions, add_reading_flags, read_table, reading_flags
from host.report import write_evaluation_report
from host.report.backtest import WEEK, Backtest, against_labels
from host.report.verdict import evaluation_verdict
from host.run import load_model, load_run
from host.terminal import figure, print_notes, print_table


def main(argv: list[str] | None = None, prog: str = "python -m host.evaluate") -> int:
    parser = Parser(prog, "Show how a model would have behaved on files, with or without labels.")
    parser.add_argument("model", metavar="RUN_OR_PACK")
    parser.add_argument("files", metavar="FILE", nargs="+")
    parser.add_argument("--detector", metavar="NAME", help="one of the run's detectors (default: the one to deploy)")
    add_reading_flags(parser)
    parser.add_argument("--report", metavar="FILE", help="the HTML page (default: evaluation.html, with the model)")
    parser.add_argument("--json", action="store_true", help="print the figures as JSON")
    return run_command(lambda: _evaluate(parser.parse_args(argv)))


def _evaluate(args: Namespace) -> None:
    source = Path(args.model)
    run = load_run(source) if source.is_dir() else None
    model = run.pick(args.detector).model if run else load_model(source, args.detector)
    options = ReadOptions.parse(reading_flags(args))
    table = read_table(args.files, options, tags=model.names, period=model.period, units=model.units)
    print_notes(table.notes)
    test = Backtest(model.score(table))
    result = against_labels(test)
    if result is None:
        print_notes([f"{table.name} has no labels, so this is a backtest. If it has some, name them with --label."])
    if args.json:
        figures = {"detector": model.name, "rows": len(table), **(asdict(result) if result else {}), **_figures(test)}
        print(json.dumps(figures, indent=2, allow_nan=False))
    else:
        lines = _backtest_lines(test) + (_lines(result) if result else [])
        print_table([model.name, f"{result.rows if result else len(table):,} rows"], lines)
    sys.stdout.flush()
    for warning in evaluation_verdict(model, test, result, run).warnings:
        warn(warning)

    page = Path(args.report or (source / "evaluation.html" if run else source.with_suffix(".evaluation.html")))
    try:
        write_evaluation_report(page, model, test, run)
        print_notes([f"the report is in {page}."])
    except OSError as error:
        if args.report:
            raise
        print_notes([f"no report was written to {page}: {error.strerror}. Choose a place with --report."])


def _figures(test: Backtest) -> dict[str, object]:
    return {
        "calls": test.calls,
        "calls_per_week": test.calls_per_week,
        "notices": test.notices,
        "time_in_alarm": test.time_in_alarm,
        "calls_by_tag": dict(test.calls_by_tag()),
    }


def _backtest_lines(test: Backtest) -> list[list[str]]:
    return [
        [f"calls in {span(len(test.table), test.table.period)}", f"{test.calls:,}"],
        *([f"  about {printable(tag)}", f"{count:,}"] for tag, count in test.calls_by_tag()[:5]),
        *([["calls a week", figure(test.calls_per_week, ",.1f")]] if test.seconds >= WEEK else []),
        *([["wear notices", f"{test.notices:,}"]] if test.notices else []),
        ["time in alarm", figure(test.time_in_alarm, ".1%")],
    ]


def _lines(result: Evaluation) -> list[list[str]]:
    seconds = "" if result.mean_delay_seconds is None else f" ({result.mean_delay_seconds:,.0f} s)"
    return [
        ["events found", f"{result.events_found} of {result.events}"],
        ["mean delay to alarm, samples", figure(result.mean_delay_samples, ".1f") + seconds],
        ["false alarms", str(result.false_alarms)],
        ["false alarms per day", figure(result.false_alarms_per_day)],
        ["precision", figure(result.precision, ".3f")],
        ["recall", figure(result.recall, ".3f")],
        ["false alarm rate (normal rows in alarm)", figure(result.false_alarm_rate, ".2%")],
        ["F1", figure(result.f1, ".3f")],
        ["  always alarm gets", figure(result.always_alarm_f1, ".3f")],
        ["AUC-ROC", figure(result.auc_roc, ".3f")],
        ["AUC-PR", figure(result.auc_pr, ".3f")],
        ["PA-F1 (point-adjusted, best threshold)", figure(result.pa_f1, ".3f")],
        ["  random scores get", figure(result.random_pa_f1, ".3f")],
    ]


if __name__ == "__main__":
    sys.exit(main())
