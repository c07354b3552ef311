"""What an operator sees: process alarms, data alarms and commands."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edge.agent.alarms import register as alarms
from edge.agent.alarms.plant import Suspects
from edge.agent.commands import parse_command
from edge.errors import InputError
from edge.sources.inbox import Flaw
from export.build import seal
from tests.edge.agent.rig import FAULTY, Rig, faulty, quiet, story
from tests.plants import small_pack, small_plant, with_step

RAISED, CLEARED = ("raised", "process"), ("cleared", "process")


def without(table, tags, *spans, value=np.nan):
    values = table.values.copy()
    for start, stop in spans:
        values[start:stop, tags] = value
    return replace(table, values=values)


def test_one_fault_is_one_alarm_in_plant_units(tmp_path):
    pack = replace(small_pack(), about={"units": {FAULTY: "m³/h"}})
    raised, cleared = Rig(tmp_path, pack).feed(faulty()).events()
    assert story([raised, cleared]) == [RAISED, CLEARED]
    assert (raised["id"], raised["seq"], cleared["seq"]) == (cleared["id"], 1, 2)
    row, worst = faulty().datetimes().index(datetime.fromisoformat(raised["time"])), raised["tags"][0]
    assert 200 <= row < 210
    assert (worst["name"], worst["unit"]) == (FAULTY, "m³/h")
    assert worst["value"] == pytest.approx(faulty().values[row, 2])
    assert abs(worst["expected"] - quiet().values[row, 2]) < abs(worst["expected"] - worst["value"])
    assert raised["text"].startswith(f"{FAULTY} is ") and "not changed" not in raised["text"]


def test_a_second_fault_is_not_lost_behind_the_first(tmp_path):
    table = with_step(faulty(100, 900, 900, sigmas=3), 5, 400, 900, 12)
    rig = Rig(tmp_path).feed(table.rows(0, 400)).command("acknowledge").command("shelve", seconds=3600)
    assert [event["event"] for event in rig.events()] == ["raised", "acknowledged", "shelved"]
    (update,) = rig.feed(table.rows(400)).events()
    assert (update["event"], update["id"], update["tags"][0]["name"]) == ("updated", "rig-1", "FIT106")
    assert not update["acknowledged"] and not update["shelved_until"]


def test_tags_that_take_turns_as_the_worst_are_each_news_once():
    suspects = Suspects([0])
    news = [suspects.newcomer([(row // 100 % 3, 1.0)]) for row in range(20_000)]
    assert [tag for tag in news if tag is not None] == [1, 2]


def test_a_lesser_newcomer_is_news_and_a_flicker_is_not():
    suspects = Suspects([0])
    assert not any(suspects.newcomer([(0, 0.5), (1 + row % 2, 0.4)]) for row in range(100))
    assert 3 in [suspects.newcomer([(0, 0.5), (3, 0.3)]) for _ in range(10)]


def test_drift_is_reported_in_the_text_and_in_health(tmp_path):
    pack = small_pack()
    spot = replace(pack.spot, floor=pack.spot.ceiling - 1e-9)
    worn = seal(replace(pack, spot=spot, spot_state=replace(pack.spot_state, threshold=spot.ceiling)))
    rig = Rig(tmp_path, worn).feed(faulty(4, 50, 50, sigmas=30))
    assert "drift" in rig.events()[0]["text"]
    assert rig.health()["drift"]


def test_a_stuck_sensor_s_alarm_says_that_it_has_not_changed(tmp_path):
    table = without(small_plant(300, tags=1), [0], (100, 300), value=small_plant(tags=1).values.mean())
    (event,) = Rig(tmp_path, small_pack("default", tags=1)).feed(table).events()
    assert event["text"].startswith("FIT101 is") and "has not changed for" in event["text"]


def test_a_spike_that_has_passed_is_in_its_alarm_s_text(tmp_path):
    table = faulty(200, 201, 300, sigmas=30)
    first = Rig(tmp_path, small_pack("default")).feed(table).events()[0]
    assert first["text"].startswith(FAULTY) and f"just after a jump to {table.values[200, 2]:.6g}" in first["text"]


def test_a_short_gap_is_bridged(tmp_path):
    assert Rig(tmp_path).feed(without(quiet(), [1], (100, 108), (300, 302))).events() == []


def test_a_missing_tag_is_one_data_alarm_and_the_others_stay_watched(tmp_path):
    events = Rig(tmp_path).feed(without(faulty(), [4], (100, 450))).events()
    assert story(events) == [("raised", "missing"), RAISED, CLEARED, ("cleared", "missing")]
    assert (events[0]["kind"], events[0]["tags"][0]["name"], events[0]["tags"][0]["value"]) == ("data", "FIT105", None)
    assert events[1]["tags"][0]["name"] == FAULTY


def test_tags_that_fail_together_share_an_alarm_that_names_the_cause(tmp_path):
    table = without(without(quiet(), [0, 1, 2, 3, 4, 5], (100, 200)), [3], (300, 400), value=np.inf)
    events = Rig(tmp_path).feed(table).events()
    assert story(events) == [(event, cause) for cause in ("missing", "invalid") for event in ("raised", "cleared")]
    assert len(events[0]["tags"]) == 6


def test_the_source_s_own_reason_reaches_the_text(tmp_path):
    flaws = {1: Flaw("quality", "the server says BadSensorFailure")}
    (event,) = Rig(tmp_path).feed(without(quiet(100), [1], (0, 100)), flaws).events()
    assert event["cause"] == "quality" and "FIT102 (the server says BadSensorFailure)" in event["text"]


def test_a_loose_wire_does_not_chatter(tmp_path):
    spans = [(start, start + 15) for start in range(100, 3000, 40)]
    events = Rig(tmp_path).feed(without(quiet(3000), [1], *spans)).events()
    assert 1 <= story(events).count(("raised", "missing")) <= 3


def test_a_tag_that_is_mostly_missing_alarms_without_a_long_run(tmp_path):
    spans = [(start, start + 4) for start in range(100, 300, 5)]
    assert story(Rig(tmp_path).feed(without(quiet(300), [1], *spans)).events()) == [("raised", "missing")]


def test_a_silent_source_alarms_once_and_the_window_warms_up_again(tmp_path):
    rig = Rig(tmp_path).feed(quiet(100))
    rig.problem = "the PLC: no connection"
    assert rig.wait(5).events() == []
    (event,) = rig.wait(10).wait(1000).events()
    assert (event["cause"], event["kind"]) == ("silent", "data") and rig.problem in event["text"]
    assert rig.feed(quiet(2000).rows(1500, 1501)).health()["mode"] == "warming up"
    assert story(rig.feed(quiet(1600).rows(1501)).events()) == [("cleared", "silent")]
    assert rig.health()["samples"]["gaps"] == 1


def test_a_halted_plc_is_noticed(tmp_path):
    table = quiet(300)
    table = replace(table, values=table.values[[*range(50), *[50] * 200, *range(51, 101)]])
    events = Rig(tmp_path, data={"frozen_seconds": 100}).feed(table).events()
    assert story(events) == [("raised", "frozen"), ("cleared", "frozen")]


def test_sample_times_that_jump_break_nothing(tmp_path):
    table = faulty()
    times = table.times.copy()
    times[100:] -= np.timedelta64(56 * 365, "D")
    times[250:] += np.timedelta64(90 * 365, "D")
    assert story(Rig(tmp_path).feed(replace(table, times=times)).events()) == [RAISED, CLEARED]


def running_unless(table, start, stop, value=0.0):
    running = np.ones((len(table), 1))
    running[start:stop] = value
    return replace(table, values=np.hstack([table.values, running]))


@pytest.mark.parametrize("rule", [{"below": 0.5}, {"equals": 0}])
def test_a_stopped_machine_raises_nothing_and_teaches_nothing(tmp_path, rule):
    rig = Rig(tmp_path, stopped={"tag": "RUN", "startup_samples": 20, **rule})
    table = running_unless(with_step(faulty(), 0, 450, 500, 8), 200, 285)
    before = rig.feed(table.rows(0, 200)).agent.monitor.learned
    assert rig.feed(table.rows(200, 305)).events() == []
    assert rig.agent.monitor.learned == before and rig.health()["mode"] == "suppressed"
    assert story(rig.feed(table.rows(305)).events()) == [RAISED, CLEARED]


def test_a_lost_stop_tag_does_not_suppress_for_ever(tmp_path):
    table = without(running_unless(faulty(), 50, 100), [6], (100, 600))
    events = Rig(tmp_path, stopped={"tag": "RUN", "below": 0.5}).feed(table).events()
    assert story(events) == [("raised", "missing"), RAISED, CLEARED]


def test_a_shelved_alarm_is_silent_until_its_shelf_expires(tmp_path):
    table = with_step(faulty(100, 150, 900), 2, 400, 900, 6)
    rig = Rig(tmp_path).feed(table.rows(0, 120)).command("shelve", id="rig-1", seconds=500, by="night shift")
    assert [(event["event"], event["by"]) for event in rig.events()] == [("raised", None), ("shelved", "night shift")]
    assert rig.feed(table.rows(120, 600)).events() == []
    assert [(event["event"], event["id"]) for event in rig.feed(table.rows(600)).events()] == [("unshelved", "rig-1")]


def test_an_alarm_that_went_away_on_the_shelf_clears_at_its_end(tmp_path):
    rig = Rig(tmp_path).feed(faulty().rows(0, 250)).command("shelve", seconds=200).feed(faulty().rows(250))
    assert [event["event"] for event in rig.events()] == ["raised", "shelved", "cleared"]


@pytest.mark.parametrize(("days", "wanted"), [(0, []), (-20_000, ["unshelved"]), (1, ["unshelved"])])
def test_a_shelf_survives_a_restart_unless_the_clock_says_otherwise(tmp_path, monkeypatch, days, wanted):
    class Moved(datetime):
        @classmethod
        def now(cls, tz=None):
            return datetime.now(UTC) + timedelta(days)

    rig = Rig(tmp_path).feed(faulty(rows=250)).command("shelve", seconds=3600)
    rig.events()
    monkeypatch.setattr(alarms, "datetime", Moved)
    rig.crash_and_start()
    assert [event["event"] for event in rig.wait(1).events()] == wanted


def test_acknowledging_twice_is_one_event_and_an_unknown_id_is_named(tmp_path):
    rig = Rig(tmp_path).feed(faulty(rows=250)).command("acknowledge", id="rig-1").command("acknowledge")
    assert [event["event"] for event in rig.events()] == ["raised", "acknowledged"]
    with pytest.raises(InputError, match=r"rig-9.*rig-1"):
        rig.command("acknowledge", id="rig-9")


@pytest.mark.parametrize("detector", ["linear", "default"])
@pytest.mark.parametrize("moved", [{2: 5}, {0: -4, 3: 8}, {0: 30, 2: -20, 5: 40}])
def test_a_rebaseline_clears_the_alarm_and_new_faults_are_still_caught(tmp_path, moved, detector):
    table = quiet(1800)
    for tag, sigmas in moved.items():
        table = with_step(table, tag, 100, 1800, sigmas)
    true_offsets = {table.tags[tag]: (table.values - quiet(1800).values)[-1, tag] for tag in moved}
    rig = Rig(tmp_path, small_pack(detector)).feed(table.rows(0, 200))
    assert rig.events()[0]["event"] == "raised"
    assert rig.command("rebaseline").health()["mode"] == "rebaselining"
    events = rig.feed(table.rows(200, 700)).events()
    assert story(events)[-2:] == [CLEARED, ("rebaselined", "process")]
    assert rig.agent.monitor.learned.offsets == pytest.approx(true_offsets, rel=0.05)
    assert rig.agent.monitor.learned.alarm.shift == 0

    rig.crash_and_start()
    assert rig.feed(table.rows(700, 1200)).events() == []
    changed = next(iter(moved))
    later = with_step(with_step(table, 4, 1300, 1350, 2), changed, 1600, 1650, 2)
    raised = [event["tags"][0] for event in rig.feed(later.rows(1200)).events() if event["event"] == "raised"]
    assert [tag["name"] for tag in raised] == ["FIT105", table.tags[changed]]
    assert abs(raised[1]["value"] - raised[1]["expected"]) < abs(true_offsets[table.tags[changed]])


def test_a_rebaseline_raises_the_threshold_for_what_no_offset_explains(tmp_path):
    table = quiet(1500)
    noise = np.random.default_rng(0).normal(size=table.values.shape) * table.values.std(axis=0) * 0.5
    table = replace(table, values=table.values + noise)
    rig = Rig(tmp_path).feed(table.rows(0, 100)).command("rebaseline").feed(table.rows(100, 900))
    events = rig.events()
    assert events[0]["event"] == "raised" and "threshold rose" in events[-1]["text"]
    assert rig.feed(with_step(table, 2, 1000, 1100, 12).rows(900)).events()[0]["tags"][0]["name"] == FAULTY


def test_a_rebaseline_that_would_blind_the_model_is_refused(tmp_path):
    table = quiet(600)
    noise = np.random.default_rng(0).normal(size=table.values.shape) * table.values.std(axis=0) * 20
    table = replace(table, values=table.values + noise)
    rig = Rig(tmp_path, small_pack("default")).feed(table.rows(0, 100)).command("rebaseline").feed(table.rows(100))
    assert [event["event"] for event in rig.events() if event["event"] != "updated"] == ["raised", "refused"]
    assert rig.agent.monitor.learned.alarm.shift == 0 and rig.health()["alarms"]["process"] == 1


@pytest.mark.parametrize(
    "content",
    [
        b"",
        b"shelve",
        b"[1]",
        b'{"command": "reboot"}',
        b'{"command": "shelve", "ID": "rig-1"}',
        b'{"command": "shelve", "id": null}',
        b'{"command": "shelve", "seconds": NaN}',
        b'{"command": "shelve", "seconds": 1e9}',
        b'{"command": "rebaseline", "samples": true}',
        b'{"v": 2, "command": "acknowledge"}',
        b"[" * 4000,
    ],
)
def test_malformed_commands_are_refused(content):
    with pytest.raises(InputError):
        parse_command(content)


@settings(derandomize=True, database=None, deadline=None, max_examples=12)
@given(st.lists(st.sampled_from(["acknowledge", "shelve", "unshelve", "crash", 7, 30, 90]), max_size=25))
def test_any_order_of_commands_and_crashes_tells_a_whole_story(tmp_path_factory, steps):
    table = without(with_step(faulty(20, 150, 900), 5, 230, 400, 8), [0], (60, 110), (170, 260))
    rig, row = Rig(tmp_path_factory.mktemp("rig")), 0
    for step in steps:
        if step == "crash":
            rig.crash_and_start()
        elif isinstance(step, int):
            rig.feed(table.rows(row, row + step))
            row = min(row + step, 600)
        else:
            rig.command(step, **({"seconds": 100} if step == "shelve" else {}))
    events = rig.feed(table.rows(row)).command("unshelve").events()
    rig.folder.close()
    assert [event["seq"] for event in events] == list(range(1, len(events) + 1))
    for key in {event["id"] for event in events}:
        own = [event["event"] for event in events if event["id"] == key]
        assert (own[0], own[-1], own.count("raised"), own.count("cleared")) == ("raised", "cleared", 1, 1)
