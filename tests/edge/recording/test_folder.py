"""Daily files: what they hold, their size, power cuts and full disks."""

import errno
import gzip
import os
import random
import shutil
import struct
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edge.errors import InputError
from edge.recording import writers
from edge.recording.folder import Folder
from edge.recording.lines import number_text
from edge.recording.writers import DailyWriter
from host.reading import read_table
from tests.edge.net.broker import wait_until

MIDNIGHT = 1_773_705_600  # 2026-03-17
FIXTURE = Path(__file__).parents[2] / "fixtures" / "recording-v1"


def record(folder, rows, tags=("a", "b"), megabytes=1):
    writer = DailyWriter(folder, megabytes)
    for second, *cells in rows:
        writer.add(MIDNIGHT + second, list(map(str, cells)), tags, 1.0)
    writer.start()
    writer.close()
    return writer


def contents(folder):
    return {path.name: gzip.decompress(path.read_bytes()).decode().splitlines() for path in sorted(folder.iterdir())}


def test_a_file_for_each_day_start_and_clock_that_is_set_back(tmp_path):
    record(tmp_path, [(-1, 1), (0, 2), (1.5, 3, 4), (-60, 5, 6)], ("a", "=b,c"))
    record(tmp_path, [(9, 7, 8)])
    assert contents(tmp_path) == {
        "2026-03-16.csv.gz": ["time,a", "2026-03-16T23:59:59.000+00:00,1"],
        "2026-03-16_002.csv.gz": ['time,a,"\'=b,c"', "2026-03-16T23:59:00.000+00:00,5,6"],
        "2026-03-17.csv.gz": [
            'time,a,"\'=b,c"',
            "2026-03-17T00:00:00.000+00:00,2,",
            "2026-03-17T00:00:01.500+00:00,3,4",
        ],
        "2026-03-17_002.csv.gz": ["time,a,b", "2026-03-17T00:00:09.000+00:00,7,8"],
    }


def test_format_1_is_read_and_kept_up(tmp_path):
    table = read_table([FIXTURE])
    assert table.tags == ("pump1.flow", "Motor[1]") and table.values[-1].tolist() == [19.5, 1.25]
    assert table.period == 1 and len(table) == 20
    shutil.copytree(FIXTURE, tmp_path, dirs_exist_ok=True)
    folder = Folder(tmp_path, 100)
    folder.write("2026-03-18", "time,a\n", "2026-03-18,1\n", 1.0, afresh=False)
    assert [path.name for path in tmp_path.iterdir()] == ["2026-03-18.csv.gz"]


def test_the_folder_keeps_to_its_size_and_deletes_only_its_own_oldest_files(tmp_path):
    (tmp_path / "2020-01-01.csv.gz").write_bytes(theirs := gzip.compress(b"time,a\n"))
    chance = random.Random(0)
    record(tmp_path, [(i, chance.random(), chance.random()) for i in range(12_000)], megabytes=0.1)
    assert 80_000 < sum(path.stat().st_size for path in tmp_path.iterdir()) - len(theirs) <= 100_000
    lines = [line for lines in contents(tmp_path).values() for line in lines[1:]]
    assert lines[-1].startswith("2026-03-17T03:19:59") and lines == sorted(lines)
    assert (tmp_path / "2020-01-01.csv.gz").read_bytes() == theirs


def test_a_power_cut_anywhere_in_a_write_costs_only_that_write(tmp_path):
    folder, path = Folder(tmp_path, 10**6), tmp_path / "2026-03-17.csv.gz"
    folder.write("2026-03-17", "time,a\n", "first\n", 1.0, afresh=False)
    before = path.read_bytes()
    folder.write("2026-03-17", "time,a\n", "second\n", 1.0, afresh=False)
    folder.close()
    whole = path.read_bytes()
    for length in range(len(before), len(whole)):
        for padding in (b"", b"\0" * 50):
            path.write_bytes(torn := whole[:length] + padding)
            folder.open()
            folder.close()
            assert path.read_bytes() == (whole if torn.startswith(whole) else before)


def test_rows_wait_out_a_full_disk(tmp_path, monkeypatch, capsys):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(writers, "WRITE_SECONDS", 0.01)
    monkeypatch.setattr(writers, "_FIRST_WRITE_SECONDS", 0.01)
    writer = DailyWriter(tmp_path, 1)
    writer.start()
    writer.add(MIDNIGHT, ["1"], ["a"], 1.0)
    wait_until(lambda: not writer._lines)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        writer.add(MIDNIGHT + 1, ["2"], ["a"], 1.0)
        assert "No space" in wait_until(lambda: writer.problem)
    writer.close()
    assert [line[-1] for line in contents(tmp_path)["2026-03-17.csv.gz"]] == ["a", "1", "2"]
    assert not writer.problem and capsys.readouterr().err.count("warning") == 1


def test_a_file_that_is_taken_away_is_not_carried_on_without_its_header(tmp_path):
    folder = Folder(tmp_path / "new", 10**6)
    for line in ("first\n", "second\n"):
        shutil.rmtree(folder.path, ignore_errors=True)
        folder.write("2026-03-17", "time,a\n", line, 1.0, afresh=False)
    assert contents(folder.path) == {"2026-03-17.csv.gz": ["time,a", "second"]}


def test_a_folder_has_one_recorder(tmp_path):
    DailyWriter(tmp_path, 1).claim()
    with pytest.raises(InputError, match="another edge-agent is recording"):
        DailyWriter(tmp_path, 1).claim()


@settings(derandomize=True, database=None, deadline=None)
@given(st.floats(width=32, allow_nan=False, allow_infinity=False), st.floats(-1e300, 1e300))
def test_numbers_keep_what_a_device_sent(single, double):
    assert struct.unpack("f", struct.pack("f", float(number_text(single)))) == (single,)
    assert float(number_text(double)) == pytest.approx(double, rel=1e-7)
    assert [number_text(x) for x in (43.630001068115234, 10620 * 0.1, 123456789.0)] == ["43.63", "1062", "123456789"]
