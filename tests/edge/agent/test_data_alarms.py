"""The agent says so whenever it cannot watch as it should."""

from dataclasses import replace

import numpy as np
import pytest

from edge.agent.state.outbox import LARGEST_EVENT
from edge.text import encode
from tests.edge.agent.rig import Rig, edge_agent, quiet, story, write_pack
from tests.plants import small_pack, small_plant, write_csv


def data_events(rig):
    return [event for event in rig.events() if event["kind"] == "data"]


def paced(table, steps):
    """`table` with these seconds between its rows, round and round."""
    micros = np.cumsum(np.resize(np.array(steps) * 1e6, len(table))).astype("timedelta64[us]")
    return replace(table, times=table.times[0] + micros)


def names(event):
    return [tag["name"] for tag in event["tags"]]


def test_times_in_milliseconds_from_boot_raise_an_alarm_that_outlives_a_restart(tmp_path):
    rig = Rig(tmp_path, small_pack("default")).feed(paced(quiet(900), [1000]))
    (raised,) = rig.events()
    assert (raised["cause"], raised["severity"]) == ("unscored", "high") and "jump by 1000 s" in raised["text"]
    assert rig.health()["samples"]["scored"] == 0
    rig.crash_and_start()
    assert rig.feed(paced(quiet(200), [1000])).events() == []
    assert story(data_events(rig.feed(quiet(200)))) == [("cleared", "unscored")]


def test_a_score_now_and_then_does_not_pass_for_watching(tmp_path):
    pack = small_pack("default")
    rig = Rig(tmp_path, pack).feed(paced(quiet(900), [1] * pack.pipeline.warm_up + [1000] * 6))
    assert story(data_events(rig)) == [("raised", "unscored")] and rig.health()["samples"]["scored"] > 0


def test_the_guard_needs_no_known_reason(tmp_path):
    rig = Rig(tmp_path)
    rig.agent.monitor.take = lambda sample: None
    assert story(rig.feed(quiet(100)).events()) == [("raised", "unscored")]


def test_a_file_too_short_to_score_is_not_passed_as_quiet(tmp_path):
    write_pack(tmp_path, small_pack("default"))
    write_csv(quiet(2), tmp_path / "plant.csv")
    assert "none of the 2 samples was scored" in edge_agent(tmp_path, "--source", "plant.csv").stderr


@pytest.mark.parametrize("step", [0.2, 0.7, 1.4, 2, 9])
def test_a_source_with_another_pace_is_told(tmp_path, step):
    rig = Rig(tmp_path).feed(paced(quiet(400), [step]))
    (raised,) = [event for event in rig.events() if event["cause"] == "pace"]
    assert f"every {step:g} s, and the model expects one every 1 s" in raised["text"]
    assert ("cleared", "pace") in story(rig.feed(quiet(200)).events())


@pytest.mark.parametrize(
    "steps",
    [[1] * 35 + [5], [1, 1, 3], [0.6, 1.4], [0.01] * 9 + [9.91], [1] * 150 + [5000]],
    ids=["lost", "many lost", "jitter", "bursts", "long gaps"],
)
def test_lost_samples_jitter_and_bursts_are_no_wrong_pace(tmp_path, steps):
    assert data_events(Rig(tmp_path).feed(paced(quiet(), steps))) == []


@pytest.mark.parametrize("restart", [False, True])
def test_after_a_common_dropout_the_alarm_names_only_what_stays_away(tmp_path, restart):
    values = quiet().values.copy()
    values[100:150] = values[150:153, 0] = values[150:500, 1] = values[300:400, 4] = np.nan
    table = replace(quiet(), values=values)
    rig = Rig(tmp_path).feed(table.rows(0, 120))
    if restart:
        rig.crash_and_start()
    events = data_events(rig.feed(table.rows(120)))
    assert len(names(events[0])) == 6
    assert [(event["event"], event["id"] == events[0]["id"], names(event)) for event in events[1:]] == [
        ("updated", True, ["FIT102"]),
        ("raised", False, ["FIT105"]),
        ("cleared", False, ["FIT105"]),
        ("cleared", True, ["FIT102"]),
    ]


def test_an_event_is_bounded_however_many_tags_fail_and_stays_one_alarm_over_a_restart(tmp_path):
    table = small_plant(200, tags=120)
    table.values[30:100] = np.nan
    rig = Rig(tmp_path, small_pack("pca", tags=120)).feed(table.rows(0, 60))
    rig.crash_and_start()
    events = data_events(rig.feed(table.rows(60)))
    assert story(events) == [("raised", "missing"), ("cleared", "missing")]
    for event in events:
        assert len(encode(event)) <= LARGEST_EVENT and len(event["tags"]) + event["more_tags"] == 120
