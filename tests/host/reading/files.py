"""Writing small files, and reading them with both readers."""

from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from edge.tabular.replay import read_samples
from host.reading import ReadOptions, read_table

EXPORTS = Path(__file__).parent / "exports"
START = datetime(2024, 3, 14, 12, 59)


def write(folder, content, name="plant.csv"):
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def read(folder, content, **options):
    return read_table([write(folder, content)], ReadOptions(**options))


def timed(header, rows, seconds=None, start=START):
    """A CSV with a time before each of `rows`: one second apart, or at `seconds`."""
    seconds = range(len(rows)) if seconds is None else seconds
    lines = (f"{start + timedelta(seconds=second)},{row}\n" for second, row in zip(seconds, rows, strict=True))
    return f"time,{header}\n" + "".join(lines)


def wave(count):
    return [round(5 + np.sin(1.7 * i), 2) for i in range(count)]


def seconds_of(table):
    return ((table.times - np.datetime64(START)) / np.timedelta64(1, "s")).tolist()


def assert_values(table, expected):
    np.testing.assert_array_equal(table.values, np.array(expected, float).reshape(table.values.shape))


def assert_agent_agrees(path, tags, period):
    table = read_table([path], tags=tags, period=period)
    samples = list(read_samples(str(path), tags, period))
    assert [time and time.isoformat() for time, _ in samples] == [t and t.isoformat() for t in table.datetimes()]
    np.testing.assert_array_equal([values for _, values in samples], table.values)
