"""Trends, and what the agent tells Home Assistant."""

import json
import re
from datetime import datetime, timedelta
from itertools import pairwise

import jinja2
import numpy as np
import pytest

from edge.agent.discovery import announcements
from edge.agent.trends import MOST_POINTS, TrendBuffer
from edge.config import Config
from edge.errors import InputError
from edge.text import encode
from tests.edge.agent.rig import FAULTY, Rig, edge_agent, faulty, quiet, write_pack
from tests.edge.net.broker import Broker, Listener, Subscriber, checked, needs_mosquitto, wait_until
from tests.plants import write_csv

START = datetime(2026, 1, 5)


class Plant:
    """Tags whose actual value is the sample's number."""

    def __init__(self, period=1.0, tags=3):
        self.names, self.period, self.count = [f"T{i}" for i in range(tags)], period, 0
        self.buffer = TrendBuffer(self.names, period)

    def run(self, samples):
        for self.count in range(self.count + 1, self.count + samples + 1):  # noqa: B020
            values = [float(self.count)] * len(self.names)
            self.buffer.add(START + timedelta(seconds=self.count * self.period), values, values)
        return self

    def trend(self, event, key="a"):
        tags = [{"name": name, "unit": None} for name in self.names]
        content = encode(self.buffer.cut({"id": key, "seq": 1, "event": event, "tags": tags})())
        assert len(content) < 30_000
        return checked("trend", content)

    def shown(self, event, key="a"):
        trend = self.trend(event, key)
        numbers = trend["tags"][0]["actual"]
        seconds = [(datetime.fromisoformat(time) - START).total_seconds() for time in trend["times"]]
        assert seconds == pytest.approx([number * self.period for number in numbers], abs=1e-3)
        assert numbers == sorted(set(numbers)) and numbers[-1] == self.count and len(numbers) <= MOST_POINTS
        return numbers


@pytest.mark.parametrize(("period", "lead"), [(0.5, 14_400), (60, 240), (3600, 240)])
def test_a_trend_reaches_well_before_its_alarm_at_any_period(period, lead):
    shown = Plant(period).run(20_000).shown("raised")
    assert lead <= 20_000 - shown[0] < 1.3 * lead and shown[-10:] == list(range(19_991, 20_001))
    assert max(b - a for a, b in pairwise(shown)) < lead / 8


def test_long_alarms_side_by_side_each_still_show_their_start():
    plant, starts = Plant(60), {}
    for key in "abc":
        plant.run(10_000).shown("raised", key)
        starts[key] = plant.count
    plant.run(20_000)
    for key, start in starts.items():
        shown = plant.shown("cleared", key)
        assert start in shown and start - 1000 < shown[0] <= start - 240
        assert sum(abs(number - start) <= 30 for number in shown) >= 10


def test_the_buffer_and_the_message_are_bounded_whatever_the_tags_and_alarms():
    plant = Plant(tags=500)
    for key in range(130):
        plant.run(2).buffer.cut({"id": str(key), "event": "raised", "tags": []})
    trend = plant.run(100).trend("cleared", "0")
    assert len(trend["tags"]) == 5 and len(plant.buffer._points) <= 120


def test_times_rise_even_if_the_clock_was_set_back():
    plant = Plant().run(100)
    plant.count = 50
    assert plant.run(20).trend("raised")["tags"][0]["actual"] == [*range(1, 52), *range(51, 71)]


@needs_mosquitto
def test_each_trend_follows_its_event_and_shows_the_plant_s_values(tmp_path):
    table = faulty()
    table.values[150:153, 2] = np.nan
    write_pack(tmp_path)
    write_csv(table, tmp_path / "plant.csv")
    with Broker(tmp_path) as broker, Subscriber(broker) as subscriber:
        assert edge_agent(tmp_path, "--source", "plant.csv", "--broker", broker.url).returncode == 0
        subscriber.wait_for("health", status="down")
    order = [(m.topic.rpartition("/")[2], json.loads(m.payload).get("seq")) for m in subscriber.received]
    events, trends = subscriber.payloads("alarm"), subscriber.payloads("trend")
    assert len(events) == 2 and all(m.qos == 1 for m in subscriber.received)
    rows = {time.isoformat(): row for row, time in enumerate(table.datetimes())}
    for event, trend in zip(events, trends, strict=True):
        assert all(trend[key] == event[key] for key in ("id", "seq", "event")) and trend["times"][-1] == event["time"]
        assert order.index(("alarm", event["seq"])) < order.index(("trend", event["seq"]))
        shown, tag = np.array([rows[time] for time in trend["times"]]), trend["tags"][0]
        assert (shown[0], tag["name"]) == (0, FAULTY) and tag["expected"][0] is None
        np.testing.assert_allclose(np.array(tag["actual"], float), table.values[shown, 2], rtol=1e-6)
        assert tag["expected"][-1] == pytest.approx(event["tags"][0]["expected"])


def home_assistant(rig, status="up"):
    """Each entity's state as Home Assistant would work it out, by rendering its templates."""
    health = rig.health() if status == "up" else {"v": 1, "status": "down"}
    payloads = {rig.config.topic("state"): rig.reporter.state(), rig.config.topic("health"): health}

    def render(entity, topic, template):
        text = jinja2.Template(entity[template], undefined=jinja2.StrictUndefined)
        return text.render(value_json=payloads[entity[topic]])

    def state(entity):
        if "availability_topic" in entity and render(entity, "availability_topic", "availability_template") != "online":
            return "unavailable"
        return render(entity, "state_topic", "value_template")

    return {e["name"]: state(e) for e in announcements(rig.config).values() if e and "state_topic" in e}


def test_home_assistant_s_entities_follow_the_alarms(tmp_path):
    rig = Rig(tmp_path, broker={"home_assistant": True, "commands": True}).feed(quiet(100))
    calm = {"Process alarm": "OFF", "Data alarm": "OFF", "Alarm text": "No alarm", "Standing alarms": "0"}
    assert home_assistant(rig) == {**calm, "Agent": "ON", "Mode": "watching"}
    assert home_assistant(rig, "down") == {**dict.fromkeys(calm, "unavailable"), "Agent": "OFF", "Mode": "down"}

    rig.problem = "no connection " * 30
    shown = home_assistant(rig.feed(faulty().rows(100, 250)))
    assert (shown["Process alarm"], shown["Data alarm"]) == ("ON", "OFF") and FAULTY in shown["Alarm text"]
    shown = home_assistant(rig.wait(100))
    assert shown["Data alarm"] == "ON" and len(shown["Alarm text"]) == 255

    (button,) = [entity for entity in announcements(rig.config).values() if "payload_press" in entity]
    checked("cmd", button["payload_press"])
    assert rig.agent.command(button["payload_press"].encode()) == "Acknowledged 2 alarms."
    assert home_assistant(rig.command("shelve")).items() >= {**calm, "Standing alarms": "2"}.items()


def test_discovery_topics_keep_to_home_assistant_s_grammar_and_keep_devices_apart():
    topics = [
        topic
        for device in ("pump 1", "pump.1", "Насос", "Помпа")
        for topic in announcements(Config.parse({"device": device, "broker": {"home_assistant": "ha/site"}}))
    ]
    assert len(set(topics)) == len(topics)
    assert all(re.fullmatch(r"ha/site/\w+/[a-zA-Z0-9_-]+/[a-zA-Z0-9_-]+/config", topic) for topic in topics)
    for wrong in ("", "a/#", 1):
        with pytest.raises(InputError, match="discovery prefix"):
            Config.parse({"broker": {"home_assistant": wrong}})


@needs_mosquitto
def test_discovery_is_retained_and_trends_can_be_turned_off(tmp_path):
    write_pack(tmp_path)
    write_csv(faulty(), tmp_path / "plant.csv")
    (tmp_path / "agent.toml").write_text("[broker]\nhome_assistant = true\ntrends = false")
    with Broker(tmp_path) as broker, Subscriber(broker) as subscriber:
        edge_agent(tmp_path, "--config", "agent.toml", "--source", "plant.csv", "--broker", broker.url)
        subscriber.wait_for("health", status="down")
        assert subscriber.payloads("alarm") and not subscriber.payloads("trend")
        with Listener(broker, "homeassistant/#") as latecomer:
            wait_until(lambda: len(latecomer.received) == 6)
