"""python -m host.check: what a file holds, and what each tag is like, before training."""

import sys
from argparse import Namespace

from edge.errors import run_command
from edge.usage import Parser
from host.data.table import Table
from host.data.tablecsv import write_csv
from host.data.wording import listed, moment, number, span
from host.reading import ReadOptions, add_reading_flags, read_table, reading_flags
from host.terminal import print_notes, print_table

_MOST_ODDITIES = 10


def main(argv: list[str] | None = None, prog: str = "python -m host.check") -> int:
    parser = Parser(prog, "Say what each tag is like, and if the history will do.")
    parser.add_argument("files", metavar="FILE", nargs="+", help="files, or a folder of them")
    parser.add_argument("--csv", action="store_true", help="print the table as it was understood, instead")
    add_reading_flags(parser)
    return run_command(lambda: _check(parser.parse_args(argv)))


def _check(args: Namespace) -> None:
    table = read_table(args.files, ReadOptions.parse(reading_flags(args)))
    print_notes(table.notes)
    if args.csv:
        write_csv(table, sys.stdout)
    else:
        _print_inspection(table)


def _print_inspection(table: Table) -> None:
    from host.evaluation.inspection import inspect  # which loads the detectors, and --csv needs none

    found = inspect(table)
    print(found.summary, found.history, "", sep="\n")
    print_table(
        ["tag", "unit", "kind", "lowest", "median", "highest", "missing"],
        [[t.name, t.unit, t.kind, *map(number, (t.low, t.middle, t.high)), f"{t.missing:.1%}"] for t in found.tags],
    )
    findings = [f"  {tag.name}: {finding}." for tag in found.tags for finding in tag.findings]
    if table.doubts:
        print("\nGuessed, and not confirmed. Compare the file with what --csv prints:")
        print(*(f"  {doubt}" for doubt in table.doubts), sep="\n")
    if findings:
        print("\nWorth a look:", *findings, sep="\n")
    elif not table.doubts:
        print("\nEvery tag looks sound.")
    if found.oddities:
        print("\nThese stretches look abnormal already. If they were faults, label them or cut them out:")
    worst = sorted(found.oddities, key=lambda oddity: -oddity.distance)[:_MOST_ODDITIES]
    for odd in sorted(worst, key=lambda oddity: oddity.start):
        print(f"  {moment(table, odd.start)}, for {span(odd.stop - odd.start, table.period)}: {listed(odd.tags, 3)}")
    if len(found.oddities) > len(worst):
        print(f"  and {len(found.oddities) - len(worst)} milder ones")


if __name__ == "__main__":
    sys.exit(main())
