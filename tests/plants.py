"""Small simulated plants, runs and packs that tests share."""

import csv
from functools import cache
from pathlib import Path

import numpy as np

from export.build import build_pack
from host.config import make_config
from host.data.table import Table
from host.training import train

FIXTURES = Path(__file__).parent / "fixtures"


def small_plant(rows=1200, tags=6, seed=0, period=1.0):
    """Tags that mix two slow hidden signals, with their own noise and units. Every seed is the same plant."""
    wiring, rng = np.random.default_rng(tags), np.random.default_rng([seed, 1])
    hidden = np.zeros((rows + 50, 2))
    for row, shock in enumerate(rng.normal(size=(rows + 49, 2)), start=1):
        hidden[row] = 0.9 * hidden[row - 1] + 0.44 * shock
    angles = np.pi * (np.arange(tags) + wiring.random(tags) / 2) / tags
    values = hidden[50:] @ np.stack([np.cos(angles), np.sin(angles)]) + 0.15 * rng.normal(size=(rows, tags))
    values = (values + 20) * 10.0 ** wiring.integers(-1, 3, tags)
    times = np.datetime64("2026-01-05T00:00:00", "us") + np.arange(rows) * np.timedelta64(round(period * 1e6), "us")
    return Table(tuple(f"FIT{101 + i}" for i in range(tags)), values.round(5), times, period=period)


def with_step(table, tag, start, stop, sigmas):
    """`table` with a labelled step, in standard deviations, in the tag with that number."""
    values = table.values.copy()
    values[start:stop, tag] += sigmas * np.nanstd(values[:, tag])
    labels = np.zeros(len(table), np.int8) if table.labels is None else table.labels.copy()
    labels[start:stop] = 1
    return Table(table.tags, values, table.times, labels, table.period, table.starts)


def write_csv(table, path):
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(["time", *table.tags, *([] if table.labels is None else ["label"])])
        for row, time in enumerate(table.datetimes()):
            values = ["" if np.isnan(value) else value for value in table.values[row].tolist()]
            writer.writerow([time.isoformat(), *values, *([] if table.labels is None else [table.labels[row]])])
    return path


def train_one(detector, table, alarm=None, **settings):
    return train(table, make_config({"detector": detector, "workers": 1, "alarm": alarm or {}, detector: settings}))


@cache
def small_run(detector="linear", tags=6):
    """`default` has limits for each tag. The others have one threshold for the plant, as the first release's did."""
    return train_one(detector, small_plant(tags=tags), {"per_tag": detector == "default"})


@cache
def small_pack(detector="linear", tags=6):
    return build_pack(small_run(detector, tags)).pack
