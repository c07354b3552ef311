"""One reader for every host command."""

from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from host.settings import Settings
from host.table import Table


class ReadOptions(Settings):
    """The [data] section of the config."""

    label: str | None = None
    ignore: tuple[str, ...] = ()


def add_reading_flags(parser: ArgumentParser) -> None:
    """Give a command the flags that settle how a file is read."""
    parser.add_argument("--label", metavar="COLUMN", help="the column that marks faults")
    parser.add_argument("--ignore", metavar="COLUMN", nargs="+", help="columns that are no tags")


def reading_flags(args: Namespace) -> dict[str, Any]:
    """The fields of ReadOptions that were given as flags."""
    return {key: getattr(args, key) for key in ReadOptions.model_fields if getattr(args, key, None) is not None}


def read_table(
    paths: Sequence[str | Path],
    options: ReadOptions | None = None,
    *,
    tags: Sequence[str] | None = None,
    period: float = 0.0,
) -> Table:
    """Read files into one table. For scoring, `tags` and `period` are the model's."""
    frame = pd.read_csv(paths[0], sep=None, engine="python")
    labels = frame.pop("label").to_numpy(np.int8) if "label" in frame else None
    times = pd.to_datetime(frame.pop(frame.columns[0])).to_numpy("datetime64[us]")
    step = float(np.median(np.diff(times)) / np.timedelta64(1, "s"))
    return Table(tuple(frame.columns), frame.to_numpy(np.float64), times, labels, period or step)
