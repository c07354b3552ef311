"""python -m host.score: a score, a threshold and an alarm for each row of a file."""

import sys
from argparse import Namespace

from edge.errors import run_command
from edge.tabular.scorecsv import ScoreWriter
from edge.usage import Parser
from host.reading import ReadOptions, add_reading_flags, read_table, reading_flags
from host.run import load_model
from host.terminal import print_notes


def main(argv: list[str] | None = None, prog: str = "python -m host.score") -> int:
    parser = Parser(prog, "Print time,score,threshold,alarm,tags for each row.")
    parser.add_argument("model", metavar="RUN_OR_PACK")
    parser.add_argument("file", metavar="FILE")
    parser.add_argument("--detector", metavar="NAME", help="one of the run's detectors (default: the one to deploy)")
    add_reading_flags(parser)
    return run_command(lambda: _score(parser.parse_args(argv)))


def _score(args: Namespace) -> None:
    model = load_model(args.model, args.detector)
    table = read_table(
        [args.file], ReadOptions.parse(reading_flags(args)), tags=model.names, period=model.period, units=model.units
    )
    print_notes(table.notes)
    scored = model.score(table)
    writer = ScoreWriter(sys.stdout, model.names)
    columns = table.datetimes(), scored.score.tolist(), scored.threshold.tolist(), scored.alarm.tolist()
    for row, (time, score, threshold, alarm) in enumerate(zip(*columns, strict=True)):
        writer.write(time, score, threshold, scored.trace.blame[row].tolist() if alarm else None)


if __name__ == "__main__":
    sys.exit(main())
