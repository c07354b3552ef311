"""python -m benchmarks.training_time: the whole `train --detector edge` command against a process that only reads."""

import os
import subprocess
import sys
import time
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from benchmarks.markdown import markdown_table
from edge.errors import run_command
from edge.usage import Parser


def write_plant(path: Path, rows: int, tags: int) -> None:
    """A simulated plant, sampled every minute: slow hidden signals, one for every five tags, and noise."""
    rng = np.random.default_rng(0)
    hidden = lfilter([0.2], [1, -0.98], rng.normal(size=(rows, tags // 5)), axis=0)
    values = hidden @ rng.normal(size=(tags // 5, tags)) + 0.3 * rng.normal(size=(rows, tags)) + 50
    times = pd.date_range("2026-01-05", periods=rows, freq="min", name="time")
    pd.DataFrame(values.round(3), times, [f"T{tag}" for tag in range(tags)]).to_csv(path)


def timed(*words: str) -> tuple[float, float]:
    """A Python process's seconds, and its peak memory in GiB."""
    start = time.perf_counter()
    process = subprocess.Popen([sys.executable, *words], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{' '.join(words)} failed")
    return time.perf_counter() - start, usage.ru_maxrss / 2**20


def _run(args: Namespace) -> None:
    lines, first = [], None
    with TemporaryDirectory() as folder:
        for tags in args.tags:
            write_plant(file := Path(folder, "history.csv"), args.rows, tags)
            reading, _ = timed("-c", f"import pandas; pandas.read_csv({str(file)!r})")
            seconds, memory = timed("-m", "host.train", "--data", str(file), "--detector", "edge", "--out", folder)
            first = first or seconds
            figures = (seconds, seconds / reading, seconds / first, memory)
            lines.append([f"{args.rows:,} × {tags}", *(f"{figure:.1f}" for figure in figures)])
    print(markdown_table(["Simulated history", "Seconds", "× pandas", "× the first", "GiB"], lines))


def main(argv: Sequence[str] | None = None) -> int:
    parser = Parser("python -m benchmarks.training_time", "Training time as a ratio to reading the file with pandas.")
    parser.add_argument("--rows", type=int, default=40_000)
    parser.add_argument("--tags", type=int, nargs="+", default=[50, 500])
    return run_command(lambda: _run(parser.parse_args(argv)))


if __name__ == "__main__":
    sys.exit(main())
