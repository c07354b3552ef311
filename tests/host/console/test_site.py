"""What the console makes of the agents' messages, however they come."""

import shutil
import sqlite3
import time
from contextlib import closing
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from benchmarks.console import event, health, trend
from edge.errors import InputError
from edge.text import encode
from host.console import history
from host.console import store as storage
from host.console.chart import trend_chart
from host.console.site import Site
from host.console.store import Store, readings
from host.console.wording import condition

NOON = 1_709_726_400  # 6 March 2024
RAISED = event("line1", 7, NOON)
ACKNOWLEDGED = RAISED | {"seq": 8, "event": "acknowledged", "acknowledged": True, "by": "night shift"}
CLEARED = ACKNOWLEDGED | {"seq": 9, "event": "cleared", "text": "Back to normal.", "by": None}
WILL = {"v": 1, "status": "down"}


class Rig:
    def __init__(self, folder):
        self.folder, self.now, self.store = folder, 0.0, None
        self.restart()

    def restart(self):
        if self.store:
            self.store.close()
        self.store = Store(self.folder)
        self.store.run("PRAGMA synchronous = OFF")
        self.site = Site(self.store, 60, lambda: self.now)
        return self

    def take(self, leaf, *payloads, device="line1", retained=False):
        for payload in payloads:
            self.site.take(device, leaf, encode(payload), retained)
        return self

    def state(self, seq, *alarms):
        return self.take("state", {"v": 1, "seq": seq, "alarms": alarms})

    def wait(self, seconds):
        self.now += seconds
        self.site.tick()
        return self

    def conditions(self):
        return [condition(alarm).words for alarm in self.store.run("SELECT * FROM alarms ORDER BY key")]

    def titles(self):
        return [row[0] for row in self.store.run("SELECT title FROM messages")]


@pytest.fixture
def rig(tmp_path):
    rig = Rig(tmp_path)
    yield rig
    rig.store.close()


@pytest.mark.parametrize("place", range(4))
def test_repeats_and_a_state_that_overtakes_the_events_change_nothing(rig, place):
    messages = [("alarm", RAISED), ("alarm", ACKNOWLEDGED), ("alarm", CLEARED)]
    messages.insert(place, ("state", {"v": 1, "seq": 8, "alarms": [ACKNOWLEDGED]}))
    for leaf, payload in messages * 2:
        rig.take(leaf, payload, payload)
    assert [row["event"] for row in rig.store.events(1)] == ["raised", "acknowledged", "cleared"]
    assert rig.store.alarm(1)["first_text"] == RAISED["text"]
    assert rig.conditions() == ["Cleared"] and len(rig.titles()) == 1


def test_a_seq_that_is_used_again_is_no_repeat(rig):
    """An agent that restarts on a read-only disk has forgotten its latest events."""
    rig.take("alarm", RAISED, ACKNOWLEDGED, CLEARED, RAISED | {"seq": 8, "event": "updated"})
    assert rig.conditions() == ["Unacknowledged"] and len(rig.titles()) == 2


def test_the_state_mends_lost_events_but_an_old_one_ends_no_new_alarm(rig):
    assert rig.take("alarm", RAISED).state(6).conditions() == ["Unacknowledged"]
    assert rig.take("state", {"seq": 11, "alarms": [], "more_alarms": 1}).conditions() == ["Unacknowledged"]
    assert rig.state(12, event("line1", 12, NOON + 60)).conditions() == ["Ended unseen", "Unacknowledged"]
    assert len(rig.titles()) == 2


def test_an_agent_that_lost_its_state_folder_starts_new_alarms_under_old_ids(rig):
    rig.take("alarm", RAISED).state(7, RAISED).restart().state(0)
    again = event("line1", 7, NOON + 86_400)
    rig.take("alarm", again).take("trend", trend(again))
    assert rig.conditions() == ["Ended unseen", "Unacknowledged"] and len(rig.titles()) == 2
    assert (rig.store.trend_seqs(1), rig.store.trend_seqs(2)) == ([], [7])


def test_only_calls_are_counted_and_passed_on(rig):
    settled = RAISED | {"seq": 8, "event": "settled", "severity": "low", "settled": True}
    wear = event("line1", 9, NOON, severity="low", cause="wear")
    note = event("line1", 10, NOON, severity="low", event="rebaselined")
    rig.take("alarm", RAISED, settled, wear, note, settled | {"seq": 11, "event": "of a later release"})
    assert rig.conditions() == ["Settled, not normal", "Notice", "New normal learned"]
    assert len(history.standing(rig.store)) == 2 and rig.titles() == ["Alarm on line1: FIT401"]
    rig.take("alarm", RAISED | {"seq": 12, "event": "updated", "settled": False})
    assert rig.conditions()[0] == "Unacknowledged"
    assert history.calls_since(rig.store, 0) == len(rig.titles()) == 2


def test_an_alarm_whose_shelf_runs_out_is_passed_on_again(rig):
    unshelved = RAISED | {"seq": 9, "event": "unshelved"}
    rig.take("alarm", RAISED, unshelved | {"by": "night shift"}, unshelved | {"seq": 11})
    assert rig.titles() == ["Alarm on line1: FIT401", "Still in alarm on line1: FIT401"]


def test_an_alarm_from_a_clock_that_was_never_set_is_dated_by_its_arrival(rig):
    rig.take("alarm", event("line1", 1, 95))
    assert rig.store.alarm(1)["began"] == pytest.approx(time.time(), abs=600)


def test_a_dead_agent_is_reported_once_and_a_restart_is_not(rig):
    rig.take("health", health(), WILL).wait(30).take("health", health()).wait(100)
    assert rig.titles() == []
    rig.take("health", WILL).wait(61).restart().take("health", WILL, retained=True).wait(61)
    device = rig.site.devices()["line1"]
    assert rig.titles() == ["line1 is down"] and (device.doing, device.health.ram) == ("Connection lost", 24 << 20)
    assert rig.take("health", health()).titles() == ["line1 is down", "line1 is back"]


def test_an_agent_that_falls_silent_with_no_will_is_down_by_its_own_pace(rig):
    rig.take("health", health()).take("health", health(), health(uptime_seconds=601), device="slow")
    assert rig.wait(301).wait(60).titles() == ["line1 is down"]
    rig.restart().take("health", health(), retained=True)
    assert rig.site.devices()["line1"].doing == "Not heard from"
    assert rig.wait(1700).wait(60).titles() == ["line1 is down"]
    assert rig.wait(100).wait(60).titles() == ["line1 is down", "slow is down"]


def test_steady_health_does_not_wear_the_disk(rig):
    rig.take("health", health())
    before = rig.store.run("SELECT total_changes()")[0][0]
    rig.take("health", *(health(uptime_seconds=30 * count, ram={"current_bytes": count}) for count in range(1, 50)))
    assert rig.store.run("SELECT total_changes()")[0][0] == before


@pytest.mark.parametrize("sign_of_life", [("health", health()), ("alarm", CLEARED)])
def test_a_removed_device_comes_back_when_it_is_heard(rig, sign_of_life):
    assert not rig.take("health", health()).take("alarm", RAISED).site.retire("line1")
    assert rig.take("health", WILL).site.retire("line1")
    assert not rig.restart().take("health", WILL, retained=True).site.devices() and not history.standing(rig.store)
    assert list(rig.take(*sign_of_life).site.devices()) == ["line1"]


def test_a_message_that_cannot_be_stored_is_left_with_the_broker(rig):
    rig.store.run("PRAGMA query_only = ON")
    with pytest.raises(sqlite3.Error):
        rig.take("alarm", RAISED)
    assert "cannot write" in rig.store.failure
    rig.store.run("PRAGMA query_only = OFF")
    assert len(rig.take("alarm", RAISED).titles()) == 1 and rig.store.failure is None


def test_the_oldest_go_first_but_never_one_that_stands(rig, monkeypatch):
    monkeypatch.setattr(storage, "MOST_ALARMS", 2)
    rig.take("alarm", RAISED, *(event("line1", seq, NOON, event="cleared") for seq in range(10, 15)))
    assert [row[0] for row in rig.store.run("SELECT seq FROM events ORDER BY seq")] == [7, 13, 14]


ODD = st.sampled_from(["\ud800", "0001-01-01T00:00:00", "9999-12-31T23:59:59-23:00", "1970-01-01T00:00:00", 10**400])
LEAVES = st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False, allow_infinity=False) | st.text() | ODD
KEYS = st.sampled_from(["name", "value", "actual", "expected", "current_bytes"])
JSON = st.recursive(LEAVES, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner), max_leaves=6)
GOOD = {"alarm": RAISED, "health": health(), "trend": trend(RAISED, 3), "state": {"seq": 7, "alarms": [RAISED]}}


@settings(max_examples=300, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(st.sampled_from([(leaf, key) for leaf in GOOD for key in GOOD[leaf]]), JSON)
def test_no_malformed_message_stops_the_ones_behind_it(rig, field, value):
    (leaf, key), rig.now = field, rig.now + 1
    device = f"line{rig.now}"
    rig.take(leaf, GOOD[leaf] | {key: value}, device=device).take("alarm", event(device, 1 << 62, NOON), device=device)
    assert rig.store.run("SELECT 1 FROM alarms WHERE id = ? AND standing", f"{device}-{1 << 62}")


@settings(max_examples=100, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(st.lists(st.tuples(st.floats(0, 4e9), st.none() | st.floats(-1e99, 1e99)), min_size=1, max_size=6))
def test_any_trend_stays_inside_its_chart(points):
    times, values = map(list, zip(*points, strict=True))
    chart = trend_chart(times, storage.Series("tag", "", values, values), times[0], None)
    places = chart.actual.replace("h0", "").replace("M", " ").replace("L", " ").split()
    assert len(places) == 2 * sum(value is not None for value in values)
    assert all(0 <= float(place) <= 1000 for place in places)
    assert 1 <= len(chart.y_ticks) == len({label for _, label in chart.y_ticks}) <= 6 and len(chart.x_ticks) <= 7


def test_a_trend_is_broken_where_nothing_was_measured():
    times = [0, 10, 20, 30, 40, 5000, 5010, 5020]
    values = [1, 2, None, 2, 1, 1, 2, 1]
    assert trend_chart(times, storage.Series("tag", "", values, values), 0, None).actual.count("M") == 3


def test_a_store_of_format_1_opens_whole(tmp_path):
    with closing(sqlite3.connect(tmp_path / storage.FILE)) as stored:
        stored.executescript((Path(__file__).parent / "format1.sql").read_text(encoding="utf-8"))
    rig = Rig(tmp_path)
    assert rig.conditions() == ["Acknowledged"] and rig.titles() == ["Alarm on line1: FIT401", "line1 is down"]
    assert readings(rig.store.events(1)[0]) == [("FIT401", "m³/h", 1.756, 1.427, 0.82)]
    assert rig.store.trend(1, 7) == ([NOON - 10, NOON], [("FIT401", "m³/h", [1.4, 1.405], [1.4, 1.405])])
    assert rig.site.devices()["line1"].doing == "Connection lost"
    assert rig.take("alarm", ACKNOWLEDGED, CLEARED).conditions() == ["Cleared"] and len(rig.store.events(1)) == 3
    rig.store.close()


def test_a_store_that_is_in_use_newer_or_damaged_is_refused_and_left_alone(rig, tmp_path):
    with pytest.raises(InputError, match="another console"):
        Store(tmp_path)
    rig.store.run("PRAGMA user_version = 2")
    rig.store.close()
    with pytest.raises(InputError, match="later release"):
        Store(tmp_path)
    shutil.copy(__file__, rig.store.path)
    with pytest.raises(InputError, match="restore it or move it away"):
        Store(tmp_path)
    assert rig.store.path.read_bytes() == Path(__file__).read_bytes()
