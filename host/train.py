"""python -m host.train: learn a plant's normal behaviour from its history, and write a run."""

import hashlib
import re
import shlex
import sys
from argparse import Namespace
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from edge.errors import run_command
from edge.text import warn
from edge.usage import Parser
from host import demo_plant
from host.config import DEFAULT_RUN, Config, load_config
from host.data.ranges import within_ranges
from host.data.table import Table
from host.data.tablecsv import write_csv
from host.reading import add_reading_flags, files_in, read_table, reading_flags
from host.report import write_training_report
from host.report.verdict import Advice
from host.run import Run, check_destination, save_run
from host.terminal import figure, print_notes, print_table, size_text
from host.threshold.calibration import describe_rate, false_alarm_rate
from host.training import train


def main(argv: list[str] | None = None, prog: str = "python -m host.train") -> int:
    parser = Parser(prog, "Learn a plant's normal behaviour, and write a run.")
    parser.add_argument("--config", metavar="FILE", help="a TOML file, or a preset such as papers/masked-mlp")
    parser.add_argument(
        "--data",
        metavar="FILE",
        nargs="+",
        action="extend",
        help="files, or a folder of them (default: the demo plant)",
    )
    add_reading_flags(parser)
    parser.add_argument("--from", dest="start", metavar="TIME", help="learn from this date or time on")
    parser.add_argument("--to", dest="end", metavar="TIME", help="learn up to this date or time")
    parser.add_argument(
        "--exclude", metavar="FROM..TO", nargs="+", action="append", help="leave out a time range, or a date"
    )
    parser.add_argument("--detector", metavar="NAME", nargs="+", action="extend", help="all (default), edge, or names")
    parser.add_argument("--set", metavar="KEY=VALUE", nargs="+", action="extend", default=[], help="a config key")
    parser.add_argument("--seed", metavar="N", type=int)
    parser.add_argument("--target", metavar="DEVICE", help="a device budget, by name or path (default: raspberry-pi)")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="train on this Dask cluster")
    parser.add_argument("--out", metavar="RUN", help=f"the run's folder (default: {DEFAULT_RUN})")
    return run_command(lambda: _train(_config(parser.parse_args(argv))))


def _config(args: Namespace) -> Config:
    flags = {key: getattr(args, key) for key in ("detector", "seed", "target", "scheduler", "out")}
    flags |= {"files": args.data} | {f"data.{key}": value for key, value in reading_flags(args).items()}
    # Two times with nothing between them are one range.
    pairs = (
        ["..".join(words)] if len(words) == 2 and not re.search(r"\.\.|/|,", "".join(words)) else words
        for words in args.exclude or ()
    )
    flags |= {
        "history.from": args.start,
        "history.to": args.end,
        "history.exclude": [text for words in pairs for text in words] or None,
    }
    return load_config(args.config, args.set, {key: value for key, value in flags.items() if value is not None})


def _train(config: Config) -> None:
    out, files = Path(config.run.out), config.run.files
    check_destination(out)
    if files:
        table, test = read_table(files, config.data), None
    else:
        print_notes(["no --data was given, so this trains on the demo plant, a simulated water works."])
        table, test = demo_plant.normal_period(), demo_plant.labelled_period()
    print_notes(table.notes)

    run = _train_with_progress(table, config, test)
    hashes = {str(file): _file_hash(str(file)) for name in files for file in files_in(name) if Path(file).is_file()}
    origin = {"time": datetime.now(UTC).isoformat(timespec="seconds"), "files": [Path(name).name for name in files]}
    run = replace(
        run, simulated=not files, fingerprints={**run.fingerprints, **hashes}, origin={**run.origin, **origin}
    )
    save_run(run, out)
    advice = write_training_report(out / "report.html", run, within_ranges(table, config.history), test)
    if test is not None:
        with (out / demo_plant.LABELLED_FILE).open("w", newline="", encoding="utf-8") as file:
            write_csv(test, file)

    print_notes(run.notes)
    print_notes(f"{name}: {note}" for name, trained in run.trained.items() for note in trained.notes)
    for reason in dict.fromkeys(run.left_out.values()):
        names = [name for name, own in run.left_out.items() if own == reason]
        print_notes([f"{', '.join(names)} {'were' if names[1:] else 'was'} left out: {reason}"])
    print_notes(run.pick().model.calibration.notes)
    _print_results(run, config, out, advice)


def _file_hash(name: str) -> str:
    with Path(name).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _train_with_progress(table: Table, config: Config, test: Table | None) -> Run:
    console = Console(stderr=True)
    columns = TextColumn("{task.description}"), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bars:
        tasks, finished = {}, set()

        def show(name: str, share: float) -> None:
            if name not in tasks:
                tasks[name] = bars.add_task(name, total=1.0)
            bars.update(tasks[name], completed=share)
            if share >= 1 and name not in finished and not console.is_terminal:
                finished.add(name)
                print(f"learned {name}", file=sys.stderr)

        return train(table, config, test, show)


def _print_results(run: Run, config: Config, out: Path, advice: Advice) -> None:
    qualities = [trained.quality for trained in run.trained.values() if trained.quality]
    header = ["detector", *(["F1", "recall", "FAR", "AUC-PR", "events"] if qualities else []), "time", "size", "packs"]
    rows = []
    for name, trained in run.trained.items():
        row = [name]
        if quality := trained.quality:
            row += [figure(quality.f1), figure(quality.recall, ".0%"), figure(quality.false_alarm_rate, ".1%")]
            row += [figure(quality.auc_pr), f"{quality.events_found}/{quality.events}"]
        rows.append(
            [*row, f"{trained.seconds:.1f} s", size_text(trained.size_bytes), "yes" if trained.deployable else "no"]
        )
    if qualities:
        rows.append(["always alarm", figure(qualities[0].always_alarm_f1), "100%", "100.0%"])
    print_table(header, rows)
    if run.simulated:
        print("These figures are simulated: the demo plant's labelled day. FAR is the share of normal rows in alarm.")
    elif qualities:
        print(
            "Measured on the labelled faults and the newest quarter of the normal rows, which also set the threshold."
        )
    print(*advice.reasons[:1], f"Wrote {out}, with a report in {out / 'report.html'}.", sep="\n")
    for warning in advice.warnings:
        warn(warning)
    if run.pick().deployable:
        fixed = run.pick().model.calibration.fixed
        aim = "its own limit" if fixed else describe_rate(false_alarm_rate(config.alarm, run.period), run.period)
        print(f"{'If you still want to try' if advice.warnings else 'To deploy'} {run.default}, set for {aim}:")
        print("  plantwatch pack" + ("" if out == Path(DEFAULT_RUN) else f" {shlex.quote(str(out))}"))
    else:
        print(f"Next:\n  plantwatch score {shlex.quote(str(out))} FILE")


if __name__ == "__main__":
    sys.exit(main())
