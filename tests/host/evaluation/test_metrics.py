"""Evaluation against scikit-learn and against cases counted by hand."""

import numpy as np
import pytest
from sklearn import metrics

from host.data.table import runs_of
from host.evaluation.metrics import evaluate


def digits(text):
    return np.array([-1 if mark == "?" else int(mark) for mark in text], np.int8)


def test_events_delays_and_false_alarms():
    alarm = digits("0110000110000011") > 0
    result = evaluate(alarm.astype(np.float32), alarm, digits("00000111001100??"), period=3600.0)
    assert (result.rows, result.events, result.events_found, result.false_alarms) == (14, 2, 1, 1)
    assert (result.mean_delay_samples, result.mean_delay_seconds) == (2, 7200)
    assert result.false_alarm_rate == 3 / 9
    assert result.false_alarms_per_day == pytest.approx(24 / 9)


@pytest.mark.parametrize(
    ("alarm", "labels", "calls", "wanted"),
    [
        ("0111111111111", "0001100011100", None, (2, 0, 1)),  # it was on already
        ("0000111111111", "0001100011100", None, (2, 1, 0)),  # and still on from the first fault
        ("0000111111111", "0001100011100", [4, 9, 12], (2, 2, 1)),  # but called again
        ("0001111111111", "00111111?1100", None, (1, 1, 0)),  # one fault, with a row that nobody labelled
        ("0001111111111", "0011??????110", None, (2, 1, 0)),
    ],
)
def test_only_a_call_during_a_fault_finds_it(alarm, labels, calls, wanted):
    result = evaluate(np.float32(digits(alarm)), digits(alarm) > 0, digits(labels), calls=calls)
    assert (result.events, result.events_found, result.false_alarms) == wanted


def test_row_figures_equal_scikit_learn_and_point_adjustment_flatters_chance():
    rng = np.random.default_rng(0)
    labels = (np.arange(6000) % 1000 > 800).astype(np.int8)
    score = (labels + rng.normal(size=6000)).astype(np.float32)
    result = evaluate(score, score > 1, labels)
    wanted = metrics.precision_recall_fscore_support(labels, score > 1, average="binary")[:3]
    assert (result.precision, result.recall, result.f1) == pytest.approx(wanted)
    assert result.always_alarm_f1 == pytest.approx(metrics.f1_score(labels, np.ones(6000)))
    adjusted = score.copy()
    for start, stop in runs_of(labels == 1):
        adjusted[start:stop] = score[start:stop].max()
    assert result.pa_f1 == pytest.approx(
        max(metrics.f1_score(labels, adjusted >= t) for t in set(adjusted[labels == 1]))
    )
    assert result.random_pa_f1 > 0.9 > result.f1


def test_figures_that_the_labels_leave_undefined_are_none():
    result = evaluate(np.array([np.nan, 1, 2], np.float32), digits("001") > 0, digits("000"))
    assert (result.f1, result.recall, result.auc_pr, result.pa_f1, result.false_alarms_per_day) == (None,) * 5
    assert result.false_alarm_rate == 1 / 3
