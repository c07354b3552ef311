"""python -m benchmarks.agreement DATA: do all five engines give the same scores and alarms, and is the cost right?

Every light detector is trained on three plants. Each engine then streams the same test rows, with their own faults,
two injected ones and some holes, and is compared with the NumPy engine.
"""

import sys
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from benchmarks.real_packs import Subject, parser_for, subjects
from edge.engines import open_engine
from edge.errors import run_command
from edge.pack import Pack
from edge.pack.budget import load_budget
from edge.pack.cost import pack_cost
from edge.pack.pipeline import Tag
from export.to_onnx import onnx_files
from export.to_tflite import tflite_files
from firmware_sim.emulator import Footprint, emulate
from host.data.table import FAULT, Table
from host.terminal import print_table

PLANTS = [("skab", "cortex-m4-small"), ("3w", "cortex-m4"), ("tep", "cortex-m4")]
ENGINES = ("native", "onnx", "tflite", "cortex-m4")
MOST_DIFFERENCE, LEAST_SAME_ALARMS = 1e-3, 0.999
Verdicts = NDArray[np.float64]  # (rows, 3): score, threshold and alarm


def excerpt(test: Table, tags: Sequence[Tag], rows: int) -> Table:
    """Rows from a little before the first fault on; with a short and a long hole, and steps of 20 and −1000 σ."""
    first_fault = int(np.argmax(np.asarray(test.labels) == FAULT))
    start = max(first_fault - rows // 4, 0)
    part = test.rows(start, start + rows)
    values = part.values.copy()
    values[len(part) // 8 :][:2, 0] = values[len(part) // 2 :][:40, :2] = np.nan
    for start, tag, sigmas in ((len(part) * 6 // 10, -1, 20), (len(part) * 8 // 10, -2, -1000)):
        values[start:][: len(part) // 15, tag] += sigmas * tags[tag].scale
    return replace(part, values=values)


def stream(pack: Pack, engine_name: str, table: Table) -> Verdicts:
    """Step an engine through `table`, as the agent does."""
    engine, verdicts = open_engine(pack, engine_name), []
    for start, stop in table.stretches:
        engine.restart()
        verdicts += [engine.step(sample)[:3] for sample in table.values[start:stop].tolist()]
    return np.array(verdicts, np.float64)


def on_every_engine(pack: Pack, table: Table) -> tuple[dict[str, Verdicts], Footprint]:
    """The verdicts of "numpy" and of each of ENGINES, and what the firmware took."""
    pack = replace(pack, attachments=onnx_files(pack) | tflite_files(pack))
    verdicts = {name: stream(pack, name, table) for name in ("numpy", *ENGINES[:-1])}
    results, footprint = emulate(pack, table.values, table.starts)
    verdicts[ENGINES[-1]] = np.column_stack([results[name] for name in ("score", "threshold", "alarm")])
    return verdicts, footprint


def compare(got: Verdicts, wanted: Verdicts) -> tuple[float, float]:
    """The largest difference in score or threshold, over the larger of 1 and the value; the share of equal alarms."""
    difference = np.abs(got[:, :2] - wanted[:, :2]) / np.maximum(np.abs(wanted[:, :2]), 1)
    difference[np.isnan(got[:, :2]) & np.isnan(wanted[:, :2])] = 0
    return float(np.nan_to_num(difference, nan=np.inf).max()), float(np.mean(got[:, 2] == wanted[:, 2]))


def _firmware_row(subject: Subject, used: Footprint) -> list[str]:
    cost, budget = pack_cost(subject.pack, "firmware"), load_budget(subject.target)
    fits = used.flash_bytes <= budget.flash_bytes and used.ram_bytes <= budget.ram_bytes
    numbers = (used.flash_bytes, cost.flash_bytes, used.ram_bytes, cost.ram_bytes, used.instructions_per_sample or 0)
    return [subject.target, "yes" if fits else "no", *(f"{number:,}" for number in numbers)]


def _run(args: Namespace) -> int:
    agreement, firmware, agreed = [], [], True
    for subject in subjects(args.data, PLANTS, args.detector, args.keep):
        table = excerpt(subject.test, subject.pack.pipeline.tags, args.rows)
        verdicts, footprint = on_every_engine(subject.pack, table)
        differences, same = zip(*(compare(verdicts[name], verdicts["numpy"]) for name in ENGINES), strict=True)
        agreed &= max(differences) <= MOST_DIFFERENCE and min(same) >= LEAST_SAME_ALARMS
        title = f"{subject.detector}, {subject.plant} ({len(table.tags)} tags)"
        counts = f"{len(table):,}", f"{verdicts['numpy'][:, 2].sum():,.0f}"
        agreement.append([title, *counts, *(f"{value:.0e}" for value in differences), f"{min(same):.2%}"])
        firmware.append([title, *_firmware_row(subject, footprint)])
        print(*agreement[-1], file=sys.stderr)
    print_table(["largest difference from NumPy", "rows", "in alarm", *ENGINES, "same alarm"], agreement)
    print()
    print_table(["firmware", "target", "fits", "flash", "estimate", "RAM", "estimate", "instructions"], firmware)
    return 0 if agreed else 1


def main(argv: list[str] | None = None) -> int:
    parser = parser_for("agreement", "Compare the engines on real data. Exits with 1 if they disagree.")
    parser.add_argument("--rows", type=int, default=2000, help="test rows for each pack")
    return run_command(lambda: _run(parser.parse_args(argv)))


if __name__ == "__main__":
    sys.exit(main())
