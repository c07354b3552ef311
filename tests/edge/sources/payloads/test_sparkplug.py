"""Sparkplug B: the wire format against Eclipse Tahu's encoder, and a session's births, deaths and silences."""

import json
import struct
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edge.sources.payloads.metrics import decode_payload
from edge.sources.payloads.protobuf import encode_field
from edge.sources.payloads.sparkplug import Sparkplug, session_filter
from tests.edge.sources.playing import LIVE, T0, Player

TAHU = json.loads((LIVE / "tahu.json").read_text())
ALIASES = {"a": 1, "b": 2}


def message(at, kind, seq=None, values=(), sender="n", aliases=ALIASES, session=None, clock=T0):
    birth = kind.endswith("BIRTH")
    metrics = [
        (encode_field(1, name.encode()) + encode_field(4, 10) if birth else b"")
        + encode_field(2, aliases[name])
        + b"\x69"
        + struct.pack("<d", value)
        for name, value in dict(values).items()
    ]
    metrics += [] if session is None else [encode_field(1, b"bdSeq") + encode_field(11, session)]
    payload = encode_field(1, round(1000 * (clock + at))) + b"".join(encode_field(2, metric) for metric in metrics)
    return at, f"spBv1.0/g/{kind}/{sender}", payload + (b"" if seq is None else encode_field(3, seq))


def born(topic="spBv1.0/#", **source):
    return Player(topic, ["a", "b"], **source).send(*message(0, "NBIRTH", 0, {"a": 1, "b": 2}, session=5))


def test_every_type_that_tahu_encodes():
    player = Player("spBv1.0/g/+/n")
    player.play((i, f"spBv1.0/g/{one['kind']}/n", bytes.fromhex(one["hex"])) for i, one in enumerate(TAHU)).hang_up()
    wanted = {metric["name"]: [metric["value"]] * 3 for metric in TAHU[0]["input"]["metrics"][2:13]}
    wanted |= {"Int8": [-5, -6, -6], "Int64": [-5e9, -1, -1], "Float": [1.5, 1.5, 2.5], "String": [1] * 3}
    wanted |= {"Doubtful": [None] * 3, "Sound": [8] * 3, "Motor 1/Speed": [-1450, 1450, 1450]}
    assert player.by_tag() == wanted


def test_an_array_s_elements():
    metric = encode_field(1, b"z") + encode_field(4, 23) + encode_field(16, struct.pack("<2h", -3, 4))
    assert Player("spBv1.0/#", ["z[1]", "z[0]"]).send(0, "spBv1.0/g/NBIRTH/n", encode_field(2, metric)).rows == [
        [4, -3]
    ]


def test_values_hold_until_they_change_however_long_that_is():
    player = born().send(*message(3.4, "NDATA", 1, {"a": 3})).send(*message(100, "NDATA", 2, {"b": 4})).until(102.9)
    assert player.rows == [[1, 2]] * 4 + [[3, 2]] * 96 + [[3, 4]] * 3 and player.steps == list(range(103))
    assert not player.published


def test_a_death_ends_the_values_but_an_earlier_session_s_will_does_not():
    player = born().send(*message(2.6, "NDEATH", session=4)).send(*message(4.6, "NDEATH", session=5))
    player.send(*message(20, "NBIRTH", 0, {"a": 7, "b": 8}, aliases={"a": 2, "b": 1}))
    player.send(*message(21, "NDATA", 1, {"a": 9}, aliases={"a": 2})).until(21.9)
    assert player.rows == [[1, 2]] * 5 + [[7, 8], [9, 8]] and player.steps == [0, 1, 2, 3, 4, 20, 21]


def test_a_device_s_death_costs_only_its_own_tags():
    player = Player("spBv1.0/g/DDATA/n/+", ["x.a", "y.a"]).send(*message(0, "NBIRTH", 0))
    player.play([message(0, "DBIRTH", 1, {"a": 1}, "n/x"), message(0, "DBIRTH", 2, {"a": 2}, "n/y")])
    player.send(*message(1.6, "DDEATH", 3, sender="n/y")).until(3.9)
    assert player.rows == [[1, 2], [1, 2], [1, None], [1, None]]
    assert "g/n/y is offline" in player.samples[-1].flaws[1].detail and "g/n/y is offline" in player.feed.problem


def test_a_lost_message_ends_what_was_held_and_a_rebirth_is_asked_for():
    player = born().send(*message(2, "NDATA", 2, {"a": 3})).send(*message(4, "NBIRTH", 0, {"a": 3, "b": 4})).until(4.9)
    assert player.rows == [[1, 2], [1, 2], [3, None], [3, None], [3, 4]]
    ((topic, request),) = player.published
    (metric,) = decode_payload(request).metrics
    assert (topic, metric.name, list(metric.values(11))) == ("spBv1.0/g/NCMD/n", "Node Control/Rebirth", [("", True)])


def test_the_sequence_wraps():
    player = born().play(message(i, "NDATA", i % 256, {"a": i}) for i in range(1, 300))
    assert {row[1] for row in player.rows} == {2} and not player.published


@pytest.mark.parametrize(("rebirth", "requests"), [(True, 2), (False, 0)])
def test_aliases_are_not_trusted_after_a_lost_session(rebirth, requests, capsys):
    player = born(rebirth=rebirth).hang_up().play(message(i, "NDATA", i, {"a": i}) for i in range(5, 25))
    assert player.rows == [[1, 2]] and len(player.published) == requests
    assert capsys.readouterr().err.count("birth has not been heard") == 1 and "NCMD" in player.feed.problem
    assert player.send(*message(25, "NBIRTH", 0, {"a": 5, "b": 6})).rows[-1] == [5, 6] and not player.feed.problem


def test_no_change_is_lost_when_the_node_comes_back_with_an_earlier_clock():
    player = born().send(*message(5, "NDEATH")).send(*message(9, "NBIRTH", 0, {"a": 3, "b": 4}, clock=T0 - 999))
    player.send(*message(11, "NDATA", 1, {"b": 5}, clock=T0 - 999)).until(12.9)
    assert player.rows[-4:] == [[3, 4], [3, 4], [3, 5], [3, 5]] and player.steps[-4:] == [9, 10, 11, 12]


@pytest.mark.parametrize(
    ("wanted", "subscription", "senders"),
    [
        ("#", "#", "#"),
        ("g/#", "g/+/+/#", "g/#"),
        ("g/NDATA/n", "g/+/n/#", "g/n"),
        ("g/DDATA/n/d", "g/+/n/#", "g/n/d"),
        ("g/+/n/#", "g/+/n/#", "g/n/#"),
        ("+/DDATA/#", "+/+/+/#", "+/#"),
    ],
)
def test_a_subscription_to_data_brings_births_and_deaths(wanted, subscription, senders):
    assert session_filter(f"spBv1.0/{wanted}") == (f"spBv1.0/{subscription}", f"spBv1.0/{senders}")


def test_limits():
    metric = encode_field(1, b"a")
    for _ in range(20):
        metric = encode_field(1, b"a") + encode_field(18, encode_field(2, metric))
    for payload, reason in ((encode_field(2, metric), "16 levels"), (b"\x12\x00" * 20_001, "over 20,000 metrics")):
        with pytest.raises(ValueError, match=reason):
            Sparkplug().parse("spBv1.0/g/NBIRTH/n", payload, retained=False)


@settings(derandomize=True, database=None, deadline=None, max_examples=200)
@given(st.sampled_from(TAHU), st.lists(st.tuples(st.integers(0, 999), st.integers(0, 255)), max_size=4), st.integers(0))
def test_a_damaged_payload_is_refused_or_read_and_never_crashes(one, changes, length):
    content = bytearray.fromhex(one["hex"])
    for place, byte in changes:
        content[place % len(content)] = byte
    with suppress(ValueError):
        _, parcel = Sparkplug().parse("spBv1.0/g/NBIRTH/n", bytes(content[: length or None]), retained=False)
        kinds = {type(value) for group in parcel.groups for value in group.values.values()}
        assert kinds <= {int, float, bool, str, type(None)}
