"""Rows that were lost leave the period as it is, and nothing is put in their place."""

import numpy as np
import pytest

from edge.tabular.replay import read_samples
from host.reading import ReadOptions, read_table
from tests.host.reading.files import assert_agent_agrees, assert_values, read, seconds_of, timed, wave, write

ROWS = 1200
PLACE = np.arange(ROWS)
CHANCE = np.random.default_rng(0).uniform(size=ROWS)
LOSSES = {
    "1 to 4 in 40": PLACE % 40 >= 39 - PLACE // 40 % 4,
    "25 in 40": PLACE % 40 >= 15,
    "every third": PLACE % 3 == 2,
    "half": (CHANCE < 0.5) & (PLACE > 0),
    "three quarters": (CHANCE < 0.75) & (PLACE > 0),
}
VALUES = np.column_stack([wave(ROWS), np.random.default_rng(1).normal(size=ROWS).round(4)])
LINES = np.array([f"{a},{b}" for a, b in VALUES])


@pytest.mark.parametrize("jitter", [0, 0.8])
@pytest.mark.parametrize("name", LOSSES)
def test_absent_rows_stay_absent(tmp_path, name, jitter):
    kept = ~LOSSES[name]
    seconds = (10 * PLACE + jitter * np.random.default_rng(2).uniform(size=ROWS)).round(3)[kept].tolist()
    table = read(tmp_path, timed("a,b", LINES[kept], seconds))
    assert (table.period, seconds_of(table)) == (10, seconds)
    assert_values(table, VALUES[kept])
    within = np.delete(np.arange(len(table)), table.starts)
    assert len(table.starts) <= 2 and (table.lost()[within] == np.diff(PLACE[kept])[within - 1] - 1).all()
    assert_agent_agrees(tmp_path / "plant.csv", table.tags, 10.0)


@pytest.mark.parametrize("name", LOSSES)
def test_blank_rows_stay_blank(tmp_path, name):
    table = read(tmp_path, timed("a,b", np.where(LOSSES[name], ",", LINES)))
    assert_values(table, np.where(LOSSES[name][:, None], np.nan, VALUES))
    assert_agent_agrees(tmp_path / "plant.csv", table.tags, 1.0)


@pytest.mark.parametrize("name", LOSSES)
def test_a_long_table_loses_rows_alike(tmp_path, name):
    kept = ~LOSSES[name]
    rows = [f"{tag},{value}" for row in VALUES[kept] for tag, value in zip("ab", row, strict=True)]
    table = read(tmp_path, timed("tag,value", rows, np.repeat(PLACE[kept], 2).tolist()))
    assert table.period == 1
    assert_values(table, VALUES[kept])


def test_one_tag_of_a_long_table_loses_samples(tmp_path):
    lost = LOSSES["1 to 4 in 40"] & (PLACE < ROWS - 10)
    rows = [f"a,{value}" for value in VALUES[:, 0]] + [f"b,{value}" for value in VALUES[~lost, 1]]
    table = read(tmp_path, timed("tag,value", rows, [*range(ROWS), *PLACE[~lost].tolist()]))
    assert_values(table.select(["b"]), np.where(lost, np.nan, VALUES[:, 1]))


@pytest.mark.parametrize(("last", "later"), [(5.123, np.nan), (0, 0)], ids=["dead", "at rest"])
def test_a_busy_tag_that_falls_silent(tmp_path, last, later):
    rows = [f"a,{value}" for value in wave(200)] + [f"b,{value}" for value in [*wave(50), last]]
    table = read(tmp_path, timed("tag,value", rows, [*range(200), *range(51)]))
    np.testing.assert_array_equal(table.values[100:, 1], later)


def test_resampling_carries_no_value_over_lost_ticks(tmp_path):
    kept = ~LOSSES["25 in 40"]
    table = read(tmp_path, timed("a,b", LINES[kept], PLACE[kept].tolist()), period=10)
    assert_values(table.rows(0, 5).select(["b"]), [*VALUES[[0, 10, 14], 1], np.nan, VALUES[40, 1]])


def test_the_period_says_that_values_hold(tmp_path):
    kept = ~LOSSES["half"]
    path = write(tmp_path, timed("a,b", LINES[kept], PLACE[kept].tolist()))
    assert "--period 1" in read_table([path]).doubts[0]
    table = read_table([path], ReadOptions(period=1))
    assert_values(table, VALUES[np.maximum.accumulate(PLACE * kept)][: len(table)])


def test_a_change_of_rate_is_no_loss(tmp_path):
    path = write(tmp_path, timed("a", wave(1000), [*range(450), *range(450, 5950, 10)]))
    assert read_table([path]).period == 10
    with pytest.raises(ValueError, match="not 1 s apart"):
        list(read_samples(str(path), ["a"], 1.0))
