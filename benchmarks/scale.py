"""Training on a simulated table of SWaT's size: memory, growth with the rows, and the broad learners' speed.

python -m benchmarks.scale [--rows N] [--detector NAME...]
"""

import resource
import sys
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from importlib import import_module
from multiprocessing import get_context
from time import process_time
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter
from threadpoolctl import threadpool_limits

from benchmarks.markdown import markdown_table
from benchmarks.paper_rows import train_on_cpu_clock
from edge.errors import run_command
from edge.usage import Parser
from host.config import make_config
from host.data.history import make_history
from host.data.table import FAULT, Table
from host.detectors import DEFAULT, NAMES, detector_class
from host.detectors.is_bls.features import window_targets
from host.detectors.is_bls.network import BroadLayers, Scaling, batch_function, feature_chunks
from host.detectors.is_bls.solver import ClosedLoop, WeightedRidge
from host.terminal import size_text

ROWS, TAGS, STAGES, FAULTS, FAULT_SHARE = 950_000, 51, 6, 36, 0.12
_REPEATS = 3


class Usage(NamedTuple):
    fit_seconds: float  # of the detector's own jobs
    seconds: float  # of all of `train`: scaling, fitting, scoring the held-out rows, calibrating
    peak_bytes: int  # of the whole process, the table included


def simulated_table(rows: int, labelled: bool) -> Table:
    """Six stages of sensors and on/off actuators that follow a cycle and a disturbance; 36 offsets if `labelled`."""
    rng = np.random.default_rng(0)
    drivers = [
        np.sin(2 * np.pi * np.arange(rows) / (900 + 370 * stage)) + lfilter([0.07], [1, -0.99], rng.normal(size=rows))
        for stage in range(STAGES)
    ]
    values, names = np.empty((rows, TAGS)), []
    for tag in range(TAGS):
        stage, number = tag % STAGES, tag // STAGES
        signal = drivers[stage] + 0.1 * number * drivers[stage - 1]
        values[:, tag] = signal > 0.1 * number if number % 2 else 20 + signal + 0.1 * rng.normal(size=rows)
        names.append(f"{'P' if number % 2 else 'FIT'}{stage + 1}0{number + 1}")
    if not labelled:
        return Table(tuple(names), values, period=1.0)
    labels = np.zeros(rows, np.int8)
    for number, start in enumerate(np.linspace(0, rows, FAULTS + 2)[1:-1].astype(int)):
        span = slice(start, start + int(rows * FAULT_SHARE / FAULTS))
        values[span, number % STAGES] += rng.uniform(0.5, 2)
        labels[span] = FAULT
    return Table(tuple(names), values, labels=labels, period=1.0)


def _train_here(name: str, rows: int) -> Usage:
    table = simulated_table(rows, detector_class(name).supervised)
    config = make_config({"detector": name, "workers": 1})
    if "torch" in sys.modules:
        import_module("torch._dynamo")  # the first optimizer would import it, and that is not training
    start = process_time()
    fit_seconds = train_on_cpu_clock(table, config).pick(name).seconds
    return Usage(fit_seconds, process_time() - start, 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)


def training_usage(name: str, rows: int) -> Usage:
    """Train in a new process, so that the peak memory is this detector's alone."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_train_here, name, rows).result()


def iteration_times(rows: int, windows: int = 20_000, length: int = 60) -> dict[str, float]:
    """CPU seconds at the paper's 1,200 nodes: the best of three, taken in turns."""
    history = make_history(simulated_table(rows, labelled=True)).with_faults()
    ends = history.window_ends(length, windows)
    targets = window_targets(np.asarray(history.labels), ends, length, "majority")
    features = np.concatenate([*feature_chunks(history, ends, length)]).reshape(len(ends), -1, TAGS)
    scaling, layers = Scaling.of(features[targets < 0], np.full(TAGS, 1e-3)), BroadLayers(0, 800, 400)
    states = batch_function(features.shape[1], TAGS, lambda raw: layers.lower(scaling.lower(raw)))(features)
    wide, loop = states.astype(np.float64), ClosedLoop(0.5, 1.5, 20, 1e-3)
    times: dict[str, list[float]] = {}
    for _ in range(_REPEATS):
        start = process_time()
        wide.T @ wide
        bare = process_time()
        problem = WeightedRidge.of(states, targets, np.ones(len(ends)))
        problem.outputs(problem.solve(1e-3))
        first = process_time()
        iterations = loop.run(problem, 1e-3).iterations
        for label, seconds in (
            (f"Bare AᵀA, {len(ends):,} × 1,200, float64", bare - start),
            ("First iteration, which reads every window", first - bare),
            ("Later iterations, mean", (process_time() - first) / iterations),
        ):
            times.setdefault(label, []).append(seconds)
    return {label: min(seconds) for label, seconds in times.items()}


def main(argv: Sequence[str] | None = None) -> int:
    return run_command(lambda: _run(argv))


def _run(argv: Sequence[str] | None) -> None:
    parser = Parser("python -m benchmarks.scale", "Measure training on a large table. Prints Markdown tables.")
    parser.add_argument("--rows", type=int, default=ROWS)
    parser.add_argument("--detector", nargs="+", choices=NAMES, default=[name for name in NAMES if name != DEFAULT])
    args = parser.parse_args(argv)
    lines = []
    for name in args.detector:
        small, large = training_usage(name, args.rows // 10), training_usage(name, args.rows)
        seconds = (large.fit_seconds, small.seconds, large.seconds, large.seconds / small.seconds)
        lines.append([name, *(f"{value:.1f}" for value in seconds), size_text(large.peak_bytes)])
        print(*lines[-1], file=sys.stderr, flush=True)
    sizes = (f"{rows:,} rows, s" for rows in (args.rows // 10, args.rows))
    print(markdown_table(["Detector", "Fit alone, s", *sizes, "Growth", "Peak memory"], lines))
    if "is-bls" in args.detector:
        with threadpool_limits(1):
            times = iteration_times(args.rows)
        bare = next(iter(times.values()))
        rows = [[label, f"{seconds:.2f}", f"{seconds / bare:.2f}"] for label, seconds in times.items()]
        print("\n" + markdown_table(["IS-BLS", "Seconds", "Ratio to AᵀA"], rows))


if __name__ == "__main__":
    sys.exit(main())
