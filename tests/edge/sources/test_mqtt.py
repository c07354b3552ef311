"""Samples over MQTT: both layouts, bad messages, reconnections and floods."""

from contextlib import contextmanager
from math import inf, isnan

from edge.config import Config
from edge.sources import open_source
from edge.sources.inbox import MEMORY, Inbox, Sample
from tests.edge.net.broker import Broker, Subscriber, needs_mosquitto, wait_until

TAGS = ("flow", "pump/state")
T0 = 1_800_000_000


def source_for(url, period=1.0, **settings):
    inbox = Inbox()
    return open_source(Config.parse({"device": "d", "source": {"url": url, **settings}}), TAGS, period, inbox), inbox


@contextmanager
def subscribed(broker, topic, **settings):
    source, inbox = source_for(f"{broker.url}/{topic}", **settings)
    source.start()
    try:
        wait_until(lambda: source.connected)
        yield source, inbox
    finally:
        source.stop()


@needs_mosquitto
def test_bad_messages_are_counted_and_skipped_and_the_source_reconnects(tmp_path):
    def sample(second, flow=1.5):
        return {"time": T0 + second, "flow": flow, "pump/state": "ON", "extra": [1]}

    with Broker(tmp_path) as broker, Subscriber(broker) as plant:
        plant.publish("line", sample(-500), retain=True).wait_for_publish(60)
        with subscribed(broker, "line") as (source, inbox):
            bad = [b"{", b"\xff\x00", b"[1]", {"other": 1}, {**sample(9), "time": "noon"}, b" " * 70_000]
            for payload in [sample(0), sample(0), *bad, sample(2, "2,5"), sample(1), sample(2.1), sample(3, "Bad")]:
                plant.publish("line", payload)
            first, second, third = (wait_until(inbox.take) for _ in range(3))
            skipped = {"malformed": 5, "oversized": 1, "duplicate": 1, "late": 2, "early": 1}
            assert inbox.counts == {"received": 3, "dropped": 0, **skipped}
            assert (list(first.values), second.values[0], first.time.year) == ([1.5, 1.0], 2.5, 2027)
            assert isnan(third.values[0]) and third.flaws[0].cause == "invalid"
            broker.stop()
            wait_until(lambda: source.problem)
            broker.start()
            wait_until(lambda: source.connected)
            plant.publish("line", sample(4, 7))
            assert wait_until(inbox.take).values[0] == 7


@needs_mosquitto
def test_a_topic_for_each_tag_becomes_samples(tmp_path):
    with Broker(tmp_path) as broker, Subscriber(broker) as plant:
        plant.publish("site/pump/state", "Closed", retain=True)
        plant.publish("site/FT-1", 99, retain=True).wait_for_publish(60)
        with subscribed(broker, "site/#", period=0.05, tags={"flow": "FT-1"}, hold={"pump/*": inf}) as (_, inbox):

            def sample_where(condition, payload=None):
                def attempt():
                    if payload:
                        plant.publish("site/FT-1", payload)
                    return next(filter(condition, iter(inbox.take, None)), None)

                return wait_until(attempt)

            first = wait_until(inbox.take)
            assert first.values[1] == 0 and first.flaws[0].cause == "missing"  # a retained flow may be of any age
            assert not sample_where(lambda sample: sample.values[0] == 3.5, {"value": 3.5}).flaws
            assert sample_where(lambda sample: sample.flaws and sample.flaws[0].cause == "stale").values[1] == 0
            sample_where(lambda sample: sample.flaws[0].cause == "quality", {"value": 1, "quality": "Bad"})


@needs_mosquitto
def test_a_start_that_falls_in_a_reconnection_does_not_leave_the_machine_stopped(tmp_path):
    with Broker(tmp_path) as broker, Subscriber(broker) as plant:
        plant.publish("site/flow", 99, retain=True).wait_for_publish(60)
        with subscribed(broker, "site/#", period=0.05, hold={"pump/*": inf}) as (source, inbox):
            plant.publish("site/pump/state", "OFF")
            assert wait_until(inbox.take).values[1] == 0
            broker.stop()
            wait_until(lambda: not source.connected)
            list(iter(inbox.take, None))
            broker.start()
            wait_until(lambda: source.connected)
            plant.publish("site/flow", 3)
            assert "connection was lost" in wait_until(inbox.take).flaws[1].detail


def test_a_flood_takes_bounded_memory_and_is_counted():
    inbox = Inbox()
    for i in range(20_000):
        inbox.put(Sample([float(i)] * 50))
    kept = list(iter(inbox.take, None))
    assert len(kept) * 8 * 50 < MEMORY and len(kept) + inbox.counts["dropped"] == 20_000
    assert [sample.values[0] for sample in kept] == list(range(20_000 - len(kept), 20_000))
    assert [sample.after_loss for sample in kept] == [True] + [False] * (len(kept) - 1)
