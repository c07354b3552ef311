"""Folders of daily files, as `edge-agent record` and other loggers leave them."""

import gzip
from datetime import UTC, datetime

import numpy as np
import pytest

from edge.errors import InputError
from host.reading import read_table
from tests.host.reading.files import assert_agent_agrees, assert_values, timed, wave, write

MIDNIGHT = datetime(2026, 3, 17, tzinfo=UTC)
FLOW = wave(200)


def members(header, rows, first):
    """A recorded part that begins `first` seconds after midnight: a gzip member for each ten rows."""
    head, *lines = timed(header, rows, range(first, first + len(rows)), MIDNIGHT).splitlines(keepends=True)
    packed = gzip.compress(head.encode())
    marked = packed[:3] + b"\x10" + packed[4:10] + b"plantwatch recording 1, period 1.0\0" + packed[10:]
    return [marked, *(gzip.compress("".join(lines[i : i + 10]).encode()) for i in range(0, len(lines), 10))]


def record(folder, name, *arguments):
    return write(folder, b"".join(members(*arguments)), f"2026-03-{name}.csv.gz")


def test_days_run_on_though_their_columns_differ(tmp_path):
    record(tmp_path, "16", "flow,old", [f"{v},7" for v in FLOW[:100]], -100)
    record(tmp_path, "17", "new,flow", [f"8,{FLOW[100]}"], 0)
    record(tmp_path, "17_002", "flow,new,dead", [f"{v},8," for v in FLOW[101:]], 3)
    for stray in (".lock", "agent.toml", "README.txt", "~$open.xlsx"):
        write(tmp_path, "Notes on\nline 1\nline 2", stray)
    table = read_table([tmp_path])
    assert (table.tags, table.period, table.starts, table.doubts) == (("flow", "old", "new"), 1, (0,), ())
    assert_values(table, [[v, 7, np.nan] if i < 100 else [v, np.nan, 8] for i, v in enumerate(FLOW)])
    assert np.flatnonzero(table.lost()).tolist() == [101]
    assert_values(read_table([tmp_path], tags=table.tags, period=1), table.values)
    assert_values(read_table([tmp_path / "*.gz"]), table.values)


@pytest.mark.parametrize("tail", [b"", b"\0" * 500, b"\xff" * 40], ids=["nothing", "zeros", "stale bytes"])
def test_a_power_cut_anywhere_loses_only_the_last_write(tmp_path, tail):
    record(tmp_path, "16", "flow", FLOW[:100], -100)
    parts = members("flow", FLOW[100:120], 0)
    whole, ends = b"".join(parts), np.cumsum([len(part) for part in parts])
    for cut in range(0, len(whole), 11):
        write(tmp_path, whole[:cut] + tail, "2026-03-17.csv.gz")
        table = read_table([tmp_path])
        assert len(table) >= 100 + 10 * (ends[1:] <= cut).sum()
        assert_values(table, FLOW[: len(table)])


def test_writes_after_a_damaged_one_are_read(tmp_path):
    parts = members("flow", FLOW[:40], 0)
    parts[2] = parts[2][:30] + bytes(20)
    table = read_table([write(tmp_path, b"".join(parts), "day.csv.gz")])
    assert_values(table, FLOW[:10] + FLOW[20:40])
    assert "torn" in " ".join(table.notes)


def test_another_loggers_torn_day_keeps_its_whole_lines(tmp_path):
    write(tmp_path, gzip.compress(timed("flow", FLOW).encode())[:-100], "day.csv.gz")
    table = read_table([tmp_path])
    assert 100 < len(table) < 200
    assert_values(table, FLOW[: len(table)])


def test_a_recorded_blank_is_missing_however_common(tmp_path):
    cells = [v if i % 3 == 0 else "" for i, v in enumerate(FLOW)]
    path = record(tmp_path, "17", "flow,level", [f"{cell},1.5" for cell in cells], 0)
    assert_values(read_table([path]), [[cell or np.nan, 1.5] for cell in cells])
    assert_agent_agrees(path, ["flow", "level"], 1.0)


def test_a_clock_that_was_set_back_makes_no_second_sensor(tmp_path):
    record(tmp_path, "17", "flow", FLOW[:100], 0)
    record(tmp_path, "17_002", "flow", FLOW[100:], 20)
    table = read_table([tmp_path])
    assert (table.tags, table.starts) == (("flow",), (0, 100))


def test_a_total_is_no_tag_on_a_day_when_it_stood_still(tmp_path):
    record(tmp_path, "16", "flow,kWh", [f"{v},{1.5 * i}" for i, v in enumerate(FLOW[:50])], -50)
    record(tmp_path, "17", "flow,kWh", [f"{v},75" for v in FLOW[50:]], 0)
    assert read_table([tmp_path]).tags == ("flow",)


def test_many_days_get_few_notes(tmp_path):
    for day in range(1, 21):
        write(tmp_path, timed("flow", ["Bad"] * day + FLOW[:30], start=datetime(2026, 3, day)), f"{day:02}.csv")
    assert len(read_table([tmp_path]).notes) <= 3


@pytest.mark.parametrize(("name", "said"), [("notes.md", "no CSV file"), ("day.csv", "no file in it has any rows")])
def test_a_folder_with_nothing_to_read(tmp_path, name, said):
    write(tmp_path, "time,flow\n", name)
    with pytest.raises(InputError, match=said):
        read_table([tmp_path])
