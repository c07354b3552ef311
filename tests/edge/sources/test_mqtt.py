"""Samples over MQTT: both layouts, bad messages, floods and clocks."""

import json
from contextlib import contextmanager
from math import inf, isnan

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edge.config import Config
from edge.net.link import Message
from edge.sources import open_source
from edge.sources.alignment import Aligner, Sequencer
from edge.sources.inbox import MEMORY, Flaw, Inbox, Sample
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


def test_objects_from_several_devices_are_merged():
    source, inbox = source_for("mqtt://127.0.0.1/site/+", period=0.01)
    source.on_message(Message("site/a", b'{"flow": 2}', False))
    source.on_message(Message("site/b", b'{"values": {"pump/state": true}}', False))
    source.on_message(Message("site/c", b"hello", False))
    assert source._aligner.take(source._aligner.due) == [2.0, 1.0]
    assert not any(inbox.counts.values())
    source.stop()


JSON = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=30) | st.just(10**400),
    lambda inner: (
        st.lists(inner, max_size=2)
        | st.dictionaries(st.sampled_from([*TAGS, "time", "ts", "value", "values", "quality"]), inner, max_size=4)
    ),
    max_leaves=8,
)


@settings(derandomize=True, database=None, deadline=None, max_examples=80)
@given(st.sampled_from(["line", "flow"]), JSON.map(lambda value: json.dumps(value).encode()) | st.binary(max_size=20))
def test_no_payload_gets_past_the_source_as_anything_but_numbers(topic, payload):
    source, inbox = source_for(f"mqtt://127.0.0.1/{topic}")
    source.on_message(Message(topic, payload, False))
    source.stop()
    if sample := inbox.take():
        assert {i for i, value in enumerate(sample.values) if not abs(value) < inf} == set(sample.flaws or ())


def accepted(times, period=1.0):
    sequencer = Sequencer(period, 256, thin=True)
    return [at for i, at in enumerate(times) if not sequencer.objection(at, b"%d" % i)]


def test_a_fast_sender_is_thinned_to_the_period_and_a_jittery_one_is_not():
    assert len(accepted([i / 10 for i in range(1000)])) in (100, 101)
    assert len(accepted([i + 0.1 * (-1) ** i for i in range(1000)])) == 1000


@pytest.mark.parametrize("jump", [-3600, -T0, 10**9])
def test_a_sender_s_clock_may_jump(jump):
    assert len(accepted([T0 + i + jump * (i >= 50) for i in range(100)])) >= 90


def test_one_time_from_the_future_or_a_clock_that_stands_still_does_not_block_the_rest():
    assert len(accepted([T0 + i + 10**8 * (i == 50) for i in range(100)])) >= 90
    assert len(accepted([T0] * 100)) >= 90


def test_a_backlog_that_is_sent_again_is_never_taken_for_a_jump():
    sequencer = Sequencer(1.0, 256, thin=True)
    verdicts = [sequencer.objection(i, b"%d" % i) for i in [*range(200), *range(100), 200]]
    assert verdicts == [None] * 200 + ["duplicate"] * 100 + [None]


@pytest.mark.parametrize("pace", [0.97, 1.0, 1.03])
def test_no_sample_mixes_two_scans_however_the_clocks_drift(pace):
    aligner, samples = Aligner(1.0, [None] * 5, 10), []
    messages = [(scan * pace + tag * 0.02, tag, scan) for scan in range(300) for tag in range(5)]
    for at, tag, scan in messages:
        while aligner.due <= at:
            samples.append(aligner.take(aligner.due))
        aligner.put(tag, scan, at)
    samples = list(filter(None, samples))
    assert all(len(set(sample)) == 1 and not isinstance(sample[0], Flaw) for sample in samples)
    assert len(samples) == pytest.approx(300 * min(pace, 1), abs=2)


def test_a_flood_takes_bounded_memory_and_is_counted():
    inbox = Inbox()
    for i in range(20_000):
        inbox.put(Sample([float(i)] * 50))
    kept = list(iter(inbox.take, None))
    assert len(kept) * 8 * 50 < MEMORY and len(kept) + inbox.counts["dropped"] == 20_000
    assert [sample.values[0] for sample in kept] == list(range(20_000 - len(kept), 20_000))
    assert [sample.after_loss for sample in kept] == [True] + [False] * (len(kept) - 1)
