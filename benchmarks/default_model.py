"""python -m benchmarks.default_model DATA: the default model on the public sets, beside the yardsticks.

Every set gets the same settings: none. A light model is packed in int8, and its alarms are the column that
`edge-agent score` prints. Isolation forest cannot be packed, so the host scores it.
"""

import contextlib
import io
import sys
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from benchmarks.datasets import Figures, Scorer, load_cases, pool, score_case, scorer_of
from benchmarks.markdown import markdown_table
from edge.commands.cli import main as edge_agent
from edge.errors import run_command
from edge.pack import encode_pack
from edge.timing import LONG_GAP_PERIODS
from edge.usage import Parser
from export.build import build_pack
from host.config import make_config
from host.data.history import Floats
from host.data.table import NORMAL, Table, runs_of
from host.data.tablecsv import write_csv
from host.evaluation.metrics import Flags
from host.reading import read_table
from host.run import Run
from host.training import train

ALWAYS = "always alarm"
ROWS = ("default", "linear", "pca", "iforest", ALWAYS)
SEEDED = ("default", "iforest")
SETS = ("skab", "tep", "batadal", "3w")
STEP_SIGMAS, STEP_LEAD, STEP_ROWS, STEPS_PER_TAG = 4, 50, 24, 10
FAULT_FREE_TRAINING_ROWS = (400, 3000)


class Agent:
    """A run's int8 pack, scored by the agent's own command."""

    def __init__(self, run: Run, folder: Path) -> None:
        self._pack, self._file = folder / "model.pack", folder / "samples.csv"
        self._content = encode_pack(build_pack(run).pack)

    def columns(self, table: Table) -> pd.DataFrame:
        gaps = np.searchsorted(table.starts, np.arange(len(table)), "right") * 2 * LONG_GAP_PERIODS
        seconds = (np.arange(len(table)) + gaps) * table.period
        times = np.datetime64("2020-01-01", "us") + (seconds * 1e6).astype("timedelta64[us]")
        with self._file.open("w", newline="", encoding="utf-8") as file:
            write_csv(replace(table, times=times, labels=None), file)
        self._pack.write_bytes(self._content)
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            if edge_agent(["score", str(self._pack), str(self._file)]):
                raise RuntimeError("edge-agent score failed")
        return pd.read_csv(io.StringIO(printed.getvalue()), dtype={"tags": str})

    def __call__(self, table: Table) -> tuple[Floats, Flags]:
        columns = self.columns(table)
        return columns["score"].to_numpy(np.float32), columns["alarm"].to_numpy(bool)


def _always(table: Table) -> tuple[Floats, Flags]:
    return np.zeros(len(table), np.float32), np.ones(len(table), bool)


def _scorer(row: str, table: Table, seed: int, folder: Path) -> Scorer:
    if row == ALWAYS:
        return _always
    run = train(table, make_config({"detector": row, "seed": seed, "workers": 1}))
    return Agent(run, folder) if run.pick().deployable else scorer_of(run.pick().model)


def named_first(agent: Agent, table: Table, training: Table, seed: int) -> float:
    """The share of steps in a level or a pressure whose first alarm row names that tag first. A miss is wrong."""
    assert table.labels is not None
    rng, length = np.random.default_rng(seed), STEP_LEAD + STEP_ROWS
    starts = [row for a, b in runs_of(table.labels == NORMAL) for row in range(a, b - length)]
    right = []
    for number, tag in enumerate(table.tags):
        for trial in range(STEPS_PER_TAG if tag.startswith(("L_", "P_")) else 0):
            start = rng.choice(starts)
            values = table.values[start : start + length].copy()
            values[STEP_LEAD:, number] += (-1) ** trial * STEP_SIGMAS * training.select([tag]).values.std()
            named = agent.columns(Table(table.tags, values, period=table.period))["tags"][STEP_LEAD:].dropna()
            right.append(len(named) > 0 and named.iloc[0].split("|")[0] == tag)
    return float(np.mean(right))


def measure_row(row: str, seed: int, data: Path, folder: Path) -> tuple[dict[str, Figures], float | None]:
    figures, named = {}, None
    for name in SETS:
        results = []
        for case in load_cases(name, data):
            scorer = _scorer(row, case.train, seed, folder)
            results.append(score_case(case, scorer))
            if name == "batadal" and isinstance(scorer, Agent):
                named = named_first(scorer, case.test, case.train, seed)
        figures[name] = pool(results)
    return figures, named


def _cells(figures: dict[str, Figures], named: float | None) -> list[str]:
    skab, tep, batadal, wells = (figures[name] for name in SETS)
    return [
        f"{skab.f1:.3f} / {skab.far:.1%}",
        f"{tep.detection:.1%} / {tep.far:.1%}",
        f"{batadal.s:.4f} / {batadal.f1:.2f} / {batadal.events_found} / {batadal.false_alarms} / {batadal.far:.1%}",
        f"{wells.detection:.1%} / {wells.far:.1%}",
        "-" if named is None else f"{named:.0%}",
    ]


def _fault_free(row: str, data: Path, folder: Path) -> list[str]:
    table = read_table([data / "skab/anomaly-free/anomaly-free.csv"])
    alarms = (_scorer(row, table.rows(0, rows), 0, folder)(table)[1][rows:] for rows in FAULT_FREE_TRAINING_ROWS)
    return [row, *(f"{alarm.mean():.1%} / {len(runs_of(alarm))}" for alarm in alarms)]


def _run(args: Namespace) -> None:
    header = ["Model", "SKAB F1 / FAR", "TEP detection / FAR", "BATADAL S / F1 / attacks of 7 / false alarms / FAR"]
    header += ["3W detection / FAR", "4σ step named first"]
    lines = []
    with TemporaryDirectory() as name:
        for row in args.rows:
            for seed in range(args.seeds if row in SEEDED else 1):
                label = f"{row}, seed {seed}" if row in SEEDED else row
                lines.append([label, *_cells(*measure_row(row, seed, args.data, Path(name)))])
                print(*lines[-1], sep=" | ", file=sys.stderr)
        quiet = [_fault_free(row, args.data, Path(name)) for row in args.rows if row != ALWAYS]
    print(markdown_table(header, lines), "\nSKAB's fault-free run:\n", sep="\n")
    print(markdown_table(["Model", *(f"FAR / alarms, trained on {n:,} rows" for n in FAULT_FREE_TRAINING_ROWS)], quiet))


def main(argv: Sequence[str] | None = None) -> int:
    parser = Parser("python -m benchmarks.default_model", "The default model on the public sets.")
    parser.add_argument("data", type=Path, metavar="DATA", help="the data folder")
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=ROWS)
    parser.add_argument("--seeds", type=int, default=3)
    return run_command(lambda: _run(parser.parse_args(argv)))


if __name__ == "__main__":
    sys.exit(main())
