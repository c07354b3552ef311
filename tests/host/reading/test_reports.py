"""Made-up values in the shapes that users have reported, each beside its right reading."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from edge.errors import InputError
from edge.tabular.replay import read_samples
from host.check import main as check
from host.reading import ReadOptions, read_table
from tests.host.reading.files import assert_agent_agrees

REPORTS = Path(__file__).parent / "reports"
REPLAYED = ["excel-mm-ss", "grafana-scaled-units", "labview-lvm", "meter-reading-only", "niagara-status"]
HOST_ONLY = ["home-assistant-history", "long-blank-held", "niagara-file-per-point"]


def inputs(name):
    return sorted((REPORTS / name).glob("input*"))


@pytest.mark.parametrize("name", REPLAYED + HOST_ONLY)
def test_the_right_reading(name):
    expected = pd.read_csv(REPORTS / name / "expected.csv", index_col="time")
    table = read_table(inputs(name), ReadOptions(period=60 if name.startswith("home") else None))
    assert list(table.tags) == [tag.removeprefix("input_") for tag in expected.columns]
    assert [time.isoformat() for time in table.datetimes()] == list(expected.index)
    np.testing.assert_array_equal(table.values, expected)

    again = read_table(inputs(name), tags=table.tags, period=table.period)
    np.testing.assert_array_equal(again.values, table.values)
    if name in REPLAYED:
        assert_agent_agrees(inputs(name)[0], table.tags, table.period)
    else:
        with pytest.raises(InputError, match=r"--csv|lacks the model's tag SupplyTemp"):
            next(read_samples(str(inputs(name)[0]), table.tags, table.period))


def test_a_model_that_knows_a_point_as_value_still_reads_it():
    (path,) = inputs("niagara-status")
    assert np.isnan(read_table([path], tags=["Value"], period=900).values).sum() == 6
    assert_agent_agrees(path, ["Value"], 900.0)


@pytest.mark.parametrize(("name", "guess"), [("excel-mm-ss", "minutes and seconds"), ("meter-reading-only", "total")])
def test_check_owns_up_to_a_guess(name, guess, capsys):
    assert check(list(map(str, inputs(name)))) == 0
    out = capsys.readouterr().out
    assert "not confirmed" in out and guess in out and "looks sound" not in out


def test_no_thread_of_the_reader_holds_memory_of_pythons(tmp_path):
    """Such a thread aborted the process if it ended after Python had begun to."""
    path = tmp_path / "large.csv"
    path.write_text("timestamp,a,b\n" + "noon,1.5,2.5\n" * 300_000)
    program = "import sys, pyarrow; pyarrow.py_buffer = None\nfrom host.check import main; sys.exit(main(sys.argv[1:]))"
    done = subprocess.run([sys.executable, "-c", program, path], capture_output=True, text=True)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
