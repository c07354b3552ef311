"""The report's size for a million rows, and the README's picture. Both come from the simulated demo plant.

python -m benchmarks.report [--rows N] [--page FILE]
python -m benchmarks.report --picture docs/report.png
"""

import shutil
import subprocess
import tempfile
from argparse import ArgumentParser
from dataclasses import replace
from pathlib import Path

import numpy as np
from PIL import Image

from host import demo_plant
from host.config import make_config
from host.data.table import Table
from host.report import write_evaluation_report, write_training_report
from host.report.backtest import Backtest
from host.training import train

_WINDOW = "1180,1420"  # down to the end of the first alarm


def repeated(table: Table, rows: int) -> Table:
    """`table` over and over, with its clock running on."""
    assert table.times is not None and table.labels is not None
    source = np.arange(rows) % len(table)
    times = table.times[0] + np.arange(rows) * (table.times[1] - table.times[0])
    return replace(table, values=table.values[source], labels=table.labels[source], times=times)


def photograph(url: str, picture: Path, window: str = _WINDOW) -> None:
    browser = shutil.which("chromium") or shutil.which("google-chrome")
    if browser is None:
        raise SystemExit("The picture needs a browser: apt install chromium")
    with tempfile.TemporaryDirectory() as profile:
        shot = Path(profile) / "shot.png"
        flags = [
            "--headless",
            "--no-sandbox",
            "--hide-scrollbars",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        ]
        flags += [f"--user-data-dir={profile}", f"--window-size={window}", f"--screenshot={shot}"]
        subprocess.run([browser, *flags, url], check=True, capture_output=True)
        Image.open(shot).convert("RGB").quantize(256, dither=Image.Dither.NONE).save(picture, optimize=True)


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--page", type=Path, help="keep the page here")
    parser.add_argument("--picture", type=Path, help="photograph the demo plant's own report instead")
    args = parser.parse_args()
    history, day = demo_plant.normal_period(), demo_plant.labelled_period()
    run = replace(train(history, make_config({"detector": "edge"}), day), simulated=True)
    with tempfile.TemporaryDirectory() as folder:
        page = args.page or Path(folder) / "report.html"
        if args.picture:
            write_training_report(page, run, history, day)
            photograph(page.resolve().as_uri(), args.picture)
        else:
            long = repeated(day, args.rows)
            model = run.pick().model
            write_evaluation_report(page, model, Backtest(model.score(long)), run)
            print(f"{args.rows:,} simulated rows of {len(long.tags)} tags: {page.stat().st_size / 1e6:.2f} MB")


if __name__ == "__main__":
    main()
