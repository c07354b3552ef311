"""python -m host.check, and the inspection behind it."""

from dataclasses import replace

import numpy as np
import pytest

from host.check import main
from host.data.table import Table
from host.evaluation.inspection import inspect
from host.reading import read_table
from tests.host.reading.files import EXPORTS, START, assert_agent_agrees, timed, write

ROWS = 4000


def plant(**changes):
    """Two weeks of a flow, a pressure that follows it, a level and a pump; `changes` rework a tag's values in place."""
    rng = np.random.default_rng(0)
    flow = 50 + 10 * np.sin(np.arange(ROWS) / 20) + rng.normal(size=ROWS)
    pump = np.arange(ROWS) // 100 % 2 * 1.0
    columns = {"flow": flow, "pressure": 2 * flow + rng.normal(0, 0.3, ROWS), "level": rng.normal(5, 1, ROWS)}
    columns |= {"pump": pump, "dosing": pump * rng.normal(9, 0.2, ROWS)}
    for tag, (rows, change) in changes.items():
        columns[tag][rows] = change(columns[tag][rows])
    times = np.datetime64(START, "us") + np.arange(ROWS) * np.timedelta64(300, "s")
    return Table(tuple(columns), np.column_stack(list(columns.values())), times, period=300.0)


def findings(table):
    return [f"{tag.name}: {finding}" for tag in inspect(table).tags for finding in tag.findings]


def test_a_sound_plant_draws_no_remark():
    found = inspect(plant())
    assert (findings(plant()), found.oddities, found.enough) == ([], (), True)
    assert [tag.kind for tag in found.tags] == ["analog", "analog", "analog", "on/off", "analog"]


@pytest.mark.parametrize(
    ("rows", "change", "said"),
    [
        (slice(12, 36), lambda v: np.nan, "missing 24 values: one gap of 2 h from 2024-03-14 13:59"),
        (slice(120, 240), lambda v: 5.5, "flat line at 5.5 for 10 h from 2024-03-14 22:59"),
        (slice(None), lambda v: v + np.linspace(0, 5, ROWS), "drifts up by 3.99"),
        (slice(None), np.cumsum, "only ever rises"),
        (slice(None), lambda v: np.round(v / 1.1) * 1.1, "coarse resolution"),
        (slice(None), lambda v: 3, "constant at 3"),
        (slice(7, 9), lambda v: -9999, "-9999, in 2 rows, looks like an error code"),
    ],
)
def test_each_flaw_is_found_on_its_tag_alone(rows, change, said):
    (finding,) = findings(plant(level=(rows, change)))
    assert finding.startswith("level: ") and said in finding


@pytest.mark.parametrize(("tag", "offset"), [("level", 12), ("pressure", 8)])  # the pressure stays in its range
def test_an_odd_stretch_is_found_unless_it_is_labelled(tag, offset):
    table = plant(**{tag: (slice(1000, 1100), lambda v: v + offset)})
    (odd,) = inspect(table).oddities
    assert abs(odd.start - 1000) < 3 and abs(odd.stop - 1100) < 3 and tag in odd.tags
    labels = np.zeros(ROWS, np.int8)
    labels[1000:1100] = 1
    assert inspect(replace(table, labels=labels)).oddities == ()


@pytest.mark.parametrize(("rows", "said"), [(1, "Not enough"), (10, "Not enough"), (600, "but short")])
def test_too_little_history_is_said(rows, said):
    found = inspect(plant().rows(0, rows))
    assert not found.enough and said in found.history


def test_the_command_describes_every_tag(capsys):
    assert main([str(EXPORTS / "historian_states_utf16.txt")]) == 0
    out, err = capsys.readouterr()
    assert out.startswith("120 rows of 4 tags, one every 1 s") and "LIT101: missing 3 values" in out
    assert "newest row first" in err


@pytest.mark.parametrize("args", [[], ["nowhere.csv"], ["."], [str(EXPORTS / "clean.csv"), "--period", "-1"]])
def test_a_mistake_is_one_line(capsys, args):
    assert main(args) == 2
    out, err = capsys.readouterr()
    assert not out and err.startswith("error: ") and err.count("\n") == 1


@pytest.mark.parametrize(
    "text",
    [
        (EXPORTS / "wadi_layout_2019.csv").read_text(),
        "flow;banana\n1,234;0,1\n;1e-7\n10;100,0\n",
        timed('=cmd(),"a,""b""",-x,ATT_FLAG', ["1.0,20.0,1e22,-999", "Bad,ON,-0.5,1"]),
        "t_stamp,a,class\n1710421140.5,1.5,0\n1710421141,2.5,\n1710421141.5,2,3\n",
    ],
    ids=["wadi", "no time", "hostile names", "epoch"],
)
def test_the_csv_reads_back_as_the_same_table(tmp_path, capsys, text):
    original = write(tmp_path, text)
    assert main([str(original), "--csv"]) == 0
    out = capsys.readouterr().out
    copy = write(tmp_path, out, "copy.csv")
    before, after = read_table([original]), read_table([copy])
    for part in ("tags", "values", "times", "labels", "period", "utc"):
        np.testing.assert_array_equal(getattr(after, part), getattr(before, part))
    assert out.startswith("time,") and ",=" not in out and ",-x" not in out
    assert_agent_agrees(copy, before.tags, before.period)
