"""How fast a large export reads, as a ratio to a bare pandas.read_csv of the same file.

python -m benchmarks.reading [--rows N] [--repeats N]
"""

import tempfile
import time
from argparse import ArgumentParser
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from host.reading import read_table

TAGS, ACTUATORS = 51, 26  # as in SWaT
_BLOCK = 10_000


def write_export(path: Path, rows: int, european: bool) -> None:
    """Made-up values: with ISO times, or with semicolons, decimal commas, 12-hour day-first times and label words."""
    rng = np.random.default_rng(0)
    analog = pd.DataFrame(rng.normal(500, 100, (_BLOCK, TAGS - ACTUATORS)).round(4)).add_prefix("AIT")
    block = analog.join(pd.DataFrame(rng.integers(1, 3, (_BLOCK, ACTUATORS))).add_prefix("P"))
    block["label"] = "Normal" if european else 0
    separator = ";" if european else ","
    header, *lines = block.to_csv(index=False, sep=separator, decimal="," if european else ".").splitlines()
    times = pd.date_range("2024-03-10", periods=rows, freq="s")
    stamps = times.strftime(" %d/%m/%Y %I:%M:%S %p" if european else "%Y-%m-%d %H:%M:%S")
    with path.open("w") as file:
        file.write(f"time{separator}{header}\n")
        file.writelines(f"{stamp}{separator}{lines[row % _BLOCK]}\n" for row, stamp in enumerate(stamps))


def seconds(read: Callable[[], object]) -> float:
    """CPU time, of all threads."""
    start = time.process_time()
    read()
    return time.process_time() - start


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=950_000)
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "export.csv"
        for european in (False, True):
            write_export(path, args.rows, european)
            peer = partial(pd.read_csv, path, sep=";" if european else ",", decimal="," if european else ".")
            pairs = [(seconds(peer), seconds(partial(read_table, [path]))) for _ in range(args.repeats)]
            theirs, ours = map(min, zip(*pairs, strict=True))
            print(
                f"{'semicolons, decimal commas' if european else 'plain'}, {args.rows:,} x {TAGS}, "
                f"{path.stat().st_size / 1e6:.0f} MB: pandas {theirs:.1f} s, plantwatch {ours:.1f} s, "
                f"ratio {ours / theirs:.2f}"
            )


if __name__ == "__main__":
    main()
