"""Delays, deadband and the naming of tags, on scores worked out by hand."""

from math import nan

import pytest

from edge.threshold.alarm import Alarm, AlarmSettings, AlarmState, tags_at_fault
from edge.threshold.spot import SpotSettings, SpotState

FIXED = SpotSettings(5.0, 0.5, 5.0, 5.0, 2), AlarmState(SpotState(5.0, 2.0, (0.0, 0.0)))


def column(alarm, scores):
    return "".join(str(int(alarm.step(nan if score == "-" else int(score)).alarm)) for score in scores)


@pytest.mark.parametrize(
    ("settings", "scores", "expected"),
    [
        ({}, "156651", "001100"),
        ({"on_delay": 3}, "9919991", "0000010"),
        ({"off_delay": 3, "longest_off_delay": 3}, "91191111", "11111100"),
        ({"deadband": 2.0}, "954434", "111100"),
        ({"on_delay": 2}, "9-9-1", "00110"),  # a sample with no score changes nothing
        ({"off_delay": 1, "longest_off_delay": 4}, "9191191111" + "111191", "1011011110" + "000010"),
    ],
)
def test_the_alarm_column(settings, scores, expected):
    assert column(Alarm(AlarmSettings(**settings), *FIXED), scores) == expected


def test_a_standing_alarm_outlives_a_restart_while_the_smoothing_settles():
    alarm = Alarm(AlarmSettings(settle=3), *FIXED)
    assert column(alarm, "1119") == "0001"
    resumed = Alarm(alarm.settings, FIXED[0], alarm.state)
    assert column(resumed, "--1111") == "111110"


def test_tags_are_named_worst_first_and_small_shares_are_not():
    assert tags_at_fault([1.0, 6.0, 0.0, 3.0]) == [(1, 0.6), (3, 0.3)]
    assert tags_at_fault([0.0, 0.0]) == []
    assert len(tags_at_fault([1.0] * 20)) == 5
