"""Which columns are tags, and what labels mean."""

import numpy as np
import pytest

from edge.errors import InputError
from host.reading import ReadOptions, read_table
from tests.host.reading.files import assert_agent_agrees, assert_values, read, timed, wave, write


def with_column(name, cells):
    return timed(f"flow,{name}", [f"{value},{cell}" for value, cell in zip(wave(len(cells)), cells, strict=True)])


@pytest.mark.parametrize(
    ("name", "cells", "labels"),
    [
        ("anomaly", ["0.0", "1.0", "0.0"], [0, 1, 0]),
        ("ATT_FLAG", [-999, 1, 0], [-1, 1, 0]),
        ("ATT_FLAG", [-999, 1, -999], [-1, 1, -1]),
        ("class", [0, "", 105], [0, -1, 1]),
        ("is_anomaly", ["False", "TRUE", "false"], [0, 1, 0]),
        ("Fault", ["", "x", ""], [0, 1, 0]),
        ("label", ["ok", "bearing", "OK"], [0, 1, 0]),
        ("label", [1, -1, 1], [0, 1, 0]),
        ("label", [0, -1, 1], [0, -1, 1]),
        ("normal", [1, 0, 1], [0, 1, 0]),
        ("target", [0, 1, 0], [0, 1, 0]),
        ("machine_status", ["NORMAL", "BROKEN", "RECOVERING"], [0, 1, 1]),
        ("verdict", ["Normal", "Attack", "Normal"], [0, 1, 0]),
    ],
)
def test_labels_are_found_and_are_no_tag(tmp_path, name, cells, labels):
    table = read(tmp_path, with_column(name, cells))
    assert (table.tags, table.labels.tolist()) == (("flow",), labels)


@pytest.mark.parametrize("cells", [[1, 2, 1], ["a", "b", "a"], [-1, 1, -1], [0, -1, 0]])
def test_doubtful_labels_need_normal(tmp_path, cells):
    with pytest.raises(InputError, match="--normal"):
        read(tmp_path, with_column("label", cells))
    assert read(tmp_path, with_column("label", cells), normal=str(cells[0])).labels.tolist() == [0, 1, 0]
    assert read_table([tmp_path / "plant.csv"], tags=["flow"], period=1).labels is None  # scoring needs none


def test_two_labels_need_a_choice_and_neither_is_a_tag(tmp_path):
    text = timed("flow,anomaly,attack,changepoint", ["1.5,0,1,0", "2.5,1,0,1"])
    with pytest.raises(InputError, match="--label"):
        read(tmp_path, text)
    table = read(tmp_path, text, label="attack")
    assert (table.tags, table.labels.tolist()) == (("flow",), [1, 0])


@pytest.mark.parametrize("option", [{"label": "flw"}, {"ignore": ["flw"]}, {"time": "flw"}])
def test_a_misspelled_column_is_an_error_with_a_hint(tmp_path, option):
    with pytest.raises(InputError, match="Did you mean 'flow'"):
        read(tmp_path, with_column("level", wave(3)), **option)


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("No.", [1, 2, 3]),
        ("heartbeat", range(40)),
        ("anything", np.random.default_rng(0).permutation(40)),
        ("logged", range(1_710_421_140, 1_710_421_540, 10)),
        ("FQ101 total", np.cumsum(wave(40))),
        ("Batch ID", [7] * 20 + [9] * 20),
        ("t", np.arange(40) * 0.1),
        ("Time_ms", np.arange(40) * 0.5),
        ("operator", ["Ann"] * 40),
        ("anomaly_score", wave(40)),
        ("spare", [""] * 40),
    ],
)
def test_what_is_no_tag_is_left_out_aloud(tmp_path, name, cells):
    table = read(tmp_path, with_column(name, list(cells)))
    assert table.tags == ("flow",) and table.labels is None
    assert name in " ".join(table.notes)


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("set point", [50] * 40),
        ("P101_Fault", [0, 1] * 20),
        ("Cycle time", wave(40)),
        ("Quality", wave(40)),
        ("flow quality", wave(40)),
        ("Tmin", wave(40)),
        ("Ts", wave(40)),
        ("flow_status", ["ON", "OFF"] * 20),
        ("target", [50, 60] * 20),
        ("N", [1480, 1490, 1485, 1470] * 10),
        ("step", [1, 1, 2, 2, 3] * 8),
        ("Particle count", [3, 9, 4, 7] * 10),
        ("P-PDG", [-1.18e42] * 40),
    ],
)
def test_what_only_sounds_like_no_tag_stays(tmp_path, name, cells):
    assert read(tmp_path, with_column(name, cells)).tags == ("flow", name)


def test_states_bad_words_and_strays(tmp_path):
    table = read(tmp_path, timed("pump,level", ["ON,1.5", "off,Bad Input", "Closed,about 2", "TRUE,2.5"]))
    assert_values(table, [[1, 1.5], [0, np.nan], [0, np.nan], [1, 2.5]])
    assert "Bad Input" in " ".join(table.notes) and "'about 2'" in " ".join(table.notes)
    assert_agent_agrees(tmp_path / "plant.csv", table.tags, 1.0)


@pytest.mark.parametrize(("name", "cells"), [("flow.Quality", [192, 0, 216]), ("Status", ["Good", "Bad", "Good"])])
def test_a_bad_quality_blanks_its_value(tmp_path, name, cells):
    assert_values(read(tmp_path, with_column(name, cells)), [wave(3)[0], np.nan, wave(3)[2]])
    assert_agent_agrees(tmp_path / "plant.csv", ["flow"], 1.0)


def test_scoring_takes_the_models_tags_whatever_they_hold(tmp_path):
    rows = [f"junk {i},{i},,7,1.5" for i in range(30)]
    path = write(tmp_path, timed("remark,ramp,dead,FLAT,Flow [m3/h]", rows))
    tags = ("Flow", "flat", "dead", "ramp")
    table = read_table([path], tags=tags, period=1)
    assert table.tags == tags
    assert_values(table, [[1.5, 7, np.nan, i] for i in range(30)])
    assert "dead has no value" in table.notes[-1]
    assert_agent_agrees(path, tags, 1.0)
    with pytest.raises(InputError, match="lacks the model's tag level"):
        read_table([path], tags=["ramp", "level"], period=1)


@pytest.mark.parametrize("option", [{"timezone": "Mars/Olympus"}, {"encoding": "hex"}, {"period": 0}, {"decimal": ";"}])
def test_a_wrong_option_is_refused(option):
    with pytest.raises(InputError, match=next(iter(option))):
        ReadOptions.parse(option)
