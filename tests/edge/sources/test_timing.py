"""When samples are made, and at what times: batches, gaps, paces, held values and clocks."""

import random
from itertools import pairwise
from math import inf

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edge.config.source import SourceConfig
from edge.sources.file import FileSource
from edge.sources.inbox import Inbox
from tests.edge.net.broker import wait_until
from tests.edge.sources.playing import T0, Player

AB = ["a", "b"]


def whole(times, arrivals=None, period=1.0):
    """One tag, whose value is its message's number."""
    timed = enumerate(zip(arrivals or range(len(times)), times, strict=True))
    return Player("p", ["a"], period).play((at, "p", {"time": time, "a": i}) for i, (at, time) in timed)


def device(tag, count, *, arrive=lambda i: i, stamp=lambda i: T0 + i, lost=()):
    return [(arrive(i), f"p/d{tag}", {"ts": stamp(i), tag: i}) for i in range(count) if i not in lost]


def finished(messages, tags=AB, **source):
    return Player("p/+", tags, **source).play(messages).hang_up()


def pairs(numbers):
    return [[i, i] for i in numbers]


@pytest.mark.parametrize("timed", [True, False])
@pytest.mark.parametrize("pace", [0.05, 0.1, 0.3, 0.5, 0.7])
def test_a_fast_sender_is_thinned_onto_the_grid(pace, timed):
    times = [i * pace for i in range(round(100 / pace))]
    player = Player("p", ["a"]).play((at, "p", {"a": at} | ({"time": T0 + at} if timed else {})) for at in times)
    assert len(player.rows) in (100, 101) and player.inbox.counts["early"] == len(times) - len(player.rows)
    assert [row[0] for row in player.rows] == pytest.approx(player.steps, abs=0.002)
    assert all(0.5 <= later - earlier < 1.5 for earlier, later in pairwise(player.steps))


@pytest.mark.parametrize("pace", [0.85, 1.0, 1.2, 3.0])
def test_a_sender_that_is_near_the_pace_or_slower_keeps_its_own_times(pace):
    times = [round(i * pace + 0.04 * (-1) ** i, 3) for i in range(100)]
    assert whole([T0 + time for time in times], times).steps == pytest.approx([t - 0.04 for t in times], abs=0.001)


def test_untimed_samples_that_come_as_fast_as_they_can_are_a_replay_but_not_for_ever():
    player = Player("p", ["a"]).play((i / 100, "p", {"a": i}) for i in range(4000))
    assert player.rows[:3000] == [[i] for i in range(3000)] and len(player.rows) < 3015


@pytest.mark.parametrize("layout", ["whole", "devices", "list", "held"])
def test_lost_messages_leave_a_gap_and_are_never_made_up(layout):
    kept = [i for i in range(40) if i not in (10, 20, 21)]
    messages = {
        "whole": [(i, "p/x", {"a": i, "b": i}) for i in kept],
        "devices": [(i + d / 50, f"p/{tag}", f"{i}") for i in kept for d, tag in enumerate(AB)],
        "list": [(i, "p/x", [{"id": tag, "v": i, "t": T0 + i} for tag in AB]) for i in kept],
    }
    player = finished(messages.get(layout, messages["devices"]), hold={"b": inf} if layout == "held" else {})
    assert (player.rows, player.steps) == (pairs(kept), kept)


def test_one_device_s_lost_message_blanks_its_tag_and_a_slow_tag_holds_for_its_time():
    player = finished(device("a", 9) + device("b", 9, lost=[4]))
    assert player.by_tag() == {"a": list(range(9)), "b": [0, 1, 2, 3, None, 5, 6, 7, 8]}
    player = finished(device("a", 9) + device("b", 9, lost=range(1, 9)), hold={"b": 3})
    assert player.by_tag()["b"] == [0] * 4 + [None] * 5


@pytest.mark.parametrize(("size", "phase"), [(5, 0), (5, 2.5), (60, 0.1), (20, 7)])
def test_batches_from_two_devices_are_joined_by_their_own_times(size, phase):
    early = device("a", 6 * size, arrive=lambda i: (i // size + 1) * size + i % size / 1000)
    late = device("b", 6 * size, arrive=lambda i: (i // size + 1) * size + phase + i % size / 1000)
    player = finished(early + late)
    assert (player.rows, player.steps) == (pairs(range(6 * size)), list(range(6 * size)))


def test_when_one_of_two_batching_devices_dies_the_other_is_still_watched():
    def arrive(i):
        return i // 5 * 5 + 5

    player = Player("p/+", AB).play(device("a", 100, arrive=arrive) + device("b", 20, arrive=arrive))
    assert player.rows[:90] == pairs(range(20)) + [[i, None] for i in range(20, 90)]


def test_a_backlog_after_an_outage_is_scored_and_does_not_slow_what_follows():
    def arrive(i, wait=0.0):
        return 200 + wait + i / 10_000 if 20 <= i <= 200 else i

    messages = device("a", 300, arrive=arrive) + device("b", 250, arrive=lambda i: arrive(i, 0.1))
    player = Player("p/+", AB).play(messages)
    assert player.rows[:298] == pairs(range(250)) + [[i, None] for i in range(250, 298)]


def test_timed_devices_may_be_replayed_at_any_speed():
    kept = [i for i in range(500) if not 100 <= i < 150]
    messages = [(i / 2000, f"p/d{tag}", {"ts": T0 + 60 * i, tag: i}) for i in kept for tag in AB]
    player = Player("p/+", AB, 60.0).play(messages)
    assert (player.rows, player.steps) == (pairs(kept), [60 * i for i in kept])


@pytest.mark.parametrize("error", [-3600, 3600, 45, -T0 + 100, None])
def test_a_device_whose_clock_is_wrong_or_absent_is_placed_by_its_arrival(error):
    other = [(i + 0.1, "p/b", f"{i}") for i in range(50)]
    other = other if error is None else device("b", 50, arrive=lambda i: i + 0.1, stamp=lambda i: T0 + i + error)
    player = finished(device("a", 50) + other)
    assert player.rows == pairs(range(50)) and (player.samples[-1].time is None) == (error is not None)


@pytest.mark.parametrize("jump", [-3600, 3600])
def test_one_of_two_clocks_may_be_set(jump):
    player = finished(device("a", 60) + device("b", 60, stamp=lambda i: T0 + i + jump * (i >= 20)))
    assert player.rows[-35:] == pairs(range(25, 60)) and player.steps == sorted(player.steps)


@pytest.mark.parametrize("jump", [-20, -3600, -T0])
def test_time_stays_steady_when_a_sender_s_clock_is_set_back(jump):
    player = whole([T0 + i + jump * (i >= 50) for i in range(100)])
    assert len(player.rows) >= 97 and player.steps == [row[0] for row in player.rows]


@pytest.mark.parametrize("times", [[T0 + i + 10**8 * (i == 50) for i in range(100)], [T0] * 100])
@pytest.mark.parametrize("pace", [1, 0.001])
def test_one_time_from_the_future_or_a_clock_that_stands_still_does_not_block_the_rest(times, pace):
    player = whole(times, [i * pace for i in range(100)])
    assert len(player.rows) >= 90 and player.steps == sorted(player.steps)


def test_a_backlog_that_is_sent_again_is_never_taken_for_a_jump():
    numbers = [*range(200), *range(100), 200]
    player = Player("p", ["a"]).play((at / 1000, "p", {"time": T0 + i, "a": i}) for at, i in enumerate(numbers))
    assert player.steps == list(range(201)) and player.inbox.counts["duplicate"] == 100


@pytest.mark.parametrize("pace", [1, 0.001])
@pytest.mark.parametrize(("start", "count"), [(0, 1000), (4 * 10**8, 1000), (10**10, 1000), (77, 10**6), (5, 1)])
def test_a_clock_may_count_from_the_sender_s_start(start, count, pace):
    kept = [i for i in range(60) if i not in (30, 31)]
    player = whole([start + count * i for i in kept], [i * pace for i in kept])
    assert player.steps == kept and player.samples[-1].time is None


def test_a_counting_sender_may_restart():
    player = whole([1000 * (i + 5000 if i < 30 else i - 30) for i in range(60)])
    assert len(player.rows) >= 57 and player.steps == [row[0] for row in player.rows]


def test_a_gap_of_a_thousand_periods_is_not_taken_for_milliseconds():
    times = [0, 1, 2, 1002, 1003]
    assert whole([T0 + time for time in times], [0] * 5).steps == times


def test_a_value_may_keep_the_time_at_which_it_last_changed():
    def message(i):
        return {"timestamp": T0 + i, "values": [{"id": "a", "v": i, "t": T0 + i}, {"id": "b", "v": 7, "t": T0 - 9999}]}

    player = finished((i, "p/x", message(i)) for i in range(20))
    assert (player.rows, player.steps) == ([[i, 7] for i in range(20)], list(range(20)))


@pytest.mark.parametrize(("constant", "last"), [(False, 4), (True, None)])
def test_a_list_that_leaves_out_a_tag_means_no_change_unless_it_repeats_the_others(constant, last):
    def message(i):
        values = {"a": 1 if constant else i} | ({"b": i} if i < 5 else {})
        return [{"id": tag, "v": value, "t": T0 + i} for tag, value in values.items()]

    assert finished((i, "p/x", message(i)) for i in range(50)).by_tag()["b"] == [0, 1, 2, 3, 4] + [last] * 45


def test_several_measurements_on_one_topic_make_one_sample():
    player = Player("p", AB).play((i, "p", f"m{tag} {tag}={i} {T0 + i}") for i in range(9) for tag in AB)
    assert player.rows == pairs(range(9))


def test_a_held_value_does_not_outlive_the_session_and_a_retained_one_replaces_it():
    player = Player("p/#", ["a", "stopped"], hold={"stopped": inf}).send(0, "p/stopped", "1")
    player.play((i, "p/a", f"{i}") for i in range(5)).hang_up()
    player.play((i, "p/a", f"{i}") for i in range(8, 11)).send(10.9, "p/stopped", "0", retain=True)
    player.send(11, "p/a", "11").hang_up()
    assert player.by_tag()["stopped"] == [1] * 5 + [None] * 3 + [0]
    assert "connection was lost" in player.samples[5].flaws[1].detail


def test_held_values_make_samples_until_the_source_counts_as_silent():
    player = Player("p/#", AB, hold={"*": inf}).send(0, "p/a", "1").send(0.1, "p/b", "2").send(25, "p/a", "3").until(26)
    assert player.steps == [*range(11), 25] and player.rows[-2:] == [[1, 2], [3, 2]]


@pytest.mark.parametrize("pace", [0.31, 0.5, 0.97, 1.0, 1.03])
def test_no_sample_mixes_two_scans_however_the_clocks_drift(pace):
    tags = list("abcde")
    messages = [(scan * pace + i / 50, f"p/{tag}", f"{scan}") for scan in range(200) for i, tag in enumerate(tags)]
    rows = finished(messages[2:], tags).rows[1:]
    assert all(len(set(row)) == 1 and row[0] is not None for row in rows)
    assert len(rows) == pytest.approx(200 * (pace if pace < 0.75 else 1), abs=2)


@pytest.mark.parametrize("seed", range(3))
def test_devices_that_keep_their_own_time_give_each_reading_to_one_sample(seed):
    chance, tags = random.Random(seed), list("abcdef")
    phases = {tag: chance.random() for tag in tags}
    messages = [(i + phases[tag] + chance.random() / 30, f"p/{tag}", f"{i}") for i in range(60) for tag in tags]
    player = finished(messages, tags)
    for values in player.by_tag().values():
        assert values[3:-1] == list(range(int(values[3]), int(values[3]) + len(values) - 4))
    assert all(0.9 < later - earlier < 1.1 for earlier, later in pairwise(player.steps[3:]))


@settings(derandomize=True, database=None, deadline=None, max_examples=40)
@given(st.integers(0, 10**6))
def test_lost_late_and_repeated_messages_never_put_a_value_at_a_wrong_time(seed):
    chance, messages = random.Random(seed), []
    for message in device("a", 60) + device("b", 60):
        for _ in range(chance.choices([0, 1, 2], [1, 8, 1])[0]):
            messages.append((message[0] + chance.choices([0.0, 0.2, 3.0], [8, 3, 1])[0], *message[1:]))
    player = finished(messages)
    assert len(player.rows) > 40 and player.steps == sorted(set(player.steps))
    for sample, row in zip(player.samples, player.rows, strict=True):
        assert all(0 <= sample.time.timestamp() - T0 - value <= 1 for value in row if value is not None)


@settings(derandomize=True, database=None, deadline=None, max_examples=60)
@given(st.integers(0, 10**6))
def test_whatever_the_senders_clocks_do_time_goes_forward_and_the_watch_resumes(seed):
    chance = random.Random(seed)
    period, hold = chance.choice([0.0, 1.0, 1.0]), chance.choice([{}, {"b": inf}, {"*": 4}])
    player, errors = Player("p/+", AB, period, hold=hold), [0, 0]
    groups = chance.choice([[AB], [["a"], ["b"]]]) if period else [AB]
    for i in range(70):
        for d, tags in enumerate(groups):
            if i < 40 and chance.random() < 0.1:
                errors[d] = chance.choice([0, -15, 25, -3600, 3600, -T0, 10**7, 10**10])
            if i < 40 and chance.random() < 0.02:
                player.hang_up()
            timed = {} if i < 40 and chance.random() < 0.05 else {"ts": T0 + i + errors[d]}
            player.send(i + d / 10, f"p/d{d}", timed | dict.fromkeys(tags, i))
    assert player.hang_up().steps == sorted(player.steps)
    assert all(None not in row and row[0] > 45 and row[1] > 45 for row in player.rows[-5:])


def test_a_replay_s_time_is_steady_when_the_clocks_go_back(tmp_path):
    clocks = ["02:30", "02:40", "02:50", "02:00", "02:10", "02:30"]
    (tmp_path / "a.csv").write_text("time,a\n" + "".join(f"2026-10-25 {clock}:00,1.5\n" for clock in clocks))
    inbox = Inbox()
    FileSource(SourceConfig.parse({"url": str(tmp_path / "a.csv")}), ["a"], 600, inbox).start()
    wait_until(lambda: inbox.ended)
    times = [sample.at for sample in iter(inbox.take, None)]
    assert [later - earlier for earlier, later in pairwise(times)] == [600, 600, 600, 600, 1200]
