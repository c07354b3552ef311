"""python -m host.evaluate: how a model's alarms compare with labelled files."""

import json
import sys
from argparse import Namespace
from dataclasses import asdict
from pathlib import Path

from edge.errors import InputError, run_command
from edge.usage import Parser
from host.data.table import UNLABELLED
from host.evaluation.metrics import Evaluation, evaluate
from host.reading import ReadOptions, add_reading_flags, read_table, reading_flags
from host.report import write_evaluation_report
from host.run import load_model, load_run
from host.terminal import figure, print_notes, print_table


def main(argv: list[str] | None = None, prog: str = "python -m host.evaluate") -> int:
    parser = Parser(prog, "Compare a model's alarms with labelled files.")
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
    table = read_table(args.files, ReadOptions.parse(reading_flags(args)), tags=model.names, period=model.period)
    if table.labels is None or (table.labels == UNLABELLED).all():
        raise InputError(f"{table.name} has no labels. Name their column with --label, or use python -m host.score.")
    print_notes(table.notes)
    scored = model.score(table)
    result = evaluate(scored.score, scored.alarm, table.labels, table.period, table.starts)
    if args.json:
        print(json.dumps({"detector": model.name, **asdict(result)}, indent=2, allow_nan=False))
    else:
        print_table([model.name, f"{result.rows:,} rows"], _lines(result))

    page = Path(args.report or (source / "evaluation.html" if run else source.with_suffix(".evaluation.html")))
    try:
        write_evaluation_report(page, model, scored, result, run)
        print_notes([f"the report is in {page}."])
    except OSError as error:
        if args.report:
            raise
        print_notes([f"no report was written to {page}: {error.strerror}. Choose a place with --report."])


def _lines(result: Evaluation) -> list[list[str]]:
    seconds = "" if result.mean_delay_seconds is None else f" ({result.mean_delay_seconds:,.0f} s)"
    return [
        ["precision", figure(result.precision, ".3f")],
        ["recall", figure(result.recall, ".3f")],
        ["false alarm rate (normal rows in alarm)", figure(result.false_alarm_rate, ".2%")],
        ["F1", figure(result.f1, ".3f")],
        ["  always alarm gets", figure(result.always_alarm_f1, ".3f")],
        ["AUC-ROC", figure(result.auc_roc, ".3f")],
        ["AUC-PR", figure(result.auc_pr, ".3f")],
        ["events found", f"{result.events_found} of {result.events}"],
        ["mean delay to alarm, samples", figure(result.mean_delay_samples, ".1f") + seconds],
        ["false alarms", str(result.false_alarms)],
        ["false alarms per day", figure(result.false_alarms_per_day)],
        ["PA-F1 (point-adjusted, best threshold)", figure(result.pa_f1, ".3f")],
        ["  random scores get", figure(result.random_pa_f1, ".3f")],
    ]


if __name__ == "__main__":
    sys.exit(main())
