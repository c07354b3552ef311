"""SPOT keeps its promise on simulated scores, and does not learn faults."""

from math import inf, nan

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal, stats

from edge.threshold.spot import Spot, SpotSettings, SpotState
from host.data.table import runs_of
from host.model import judge
from host.threshold.calibration import calibrate, fit_tail, start_spot
from host.threshold.options import AlarmOptions

MILLION = 1_000_000
DRAWS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "chi-squared": lambda rng, n: rng.chisquare(8, n),
    "exponential": lambda rng, n: rng.exponential(size=n),
    "log-normal": lambda rng, n: rng.lognormal(size=n),
    "pareto": lambda rng, n: rng.pareto(3, n),
}


def started(draw, rng, risk=1e-3):
    return Spot(*start_spot(fit_tail(draw(rng, 20_000), risk, 20_000), risk))


def smooth_scores(rng, count, draw=DRAWS["chi-squared"]):
    return signal.lfilter([0.16], [1, -0.84], np.log(draw(rng, count + 50)))[50:].astype(np.float32)


def calibrated(rng, rows=20_000, **options):
    return calibrate(smooth_scores(rng, rows), AlarmOptions(**options), period=60.0, memory=8)


@pytest.mark.parametrize("name", DRAWS)
def test_exceedances_match_the_risk_over_a_million_samples(name):
    rng = np.random.default_rng(1)
    spot, over = started(DRAWS[name], rng), []
    for score in DRAWS[name](rng, MILLION).tolist():
        over.append(score > spot.threshold)
        spot.learn(score)
    for rate in (np.mean(over), np.mean(over[MILLION // 2 :])):  # a ratchet shows in the second half
        assert 1e-3 / 1.5 < rate < 1e-3 * 1.5


@pytest.mark.parametrize(("rows", "per_day"), [(20_000, None), (400, None), (20_000, 0.15), (20_000, 5)])
def test_false_alarms_stay_within_twice_the_budget(rows, per_day):
    rng = np.random.default_rng(2)
    calibration = calibrated(rng, rows, false_alarms_per_day=per_day)
    _, alarm = judge(smooth_scores(rng, MILLION), (0,), calibration)
    budget = MILLION * (per_day / 1440 if per_day else 1 / 2000)
    assert budget / 10 < len(runs_of(alarm)) <= 2 * budget


def test_a_lasting_fault_alarms_to_its_end_and_teaches_nothing():
    rng = np.random.default_rng(3)
    calibration, scores = calibrated(rng), smooth_scores(rng, 120_000)
    scores[10_000:110_000] += 1.5
    threshold, alarm = judge(scores, (0,), calibration)
    assert alarm[10_010:110_000].all()
    assert len(set(threshold[10_010:110_000])) == 1
    assert threshold[110_200] == pytest.approx(threshold[9_990], rel=0.01)
    assert not alarm[110_100]


def test_a_slow_ramp_alarms_and_leaves_the_threshold_at_its_ceiling():
    rng = np.random.default_rng(4)
    calibration = calibrated(rng)
    threshold, alarm = judge(smooth_scores(rng, 300_000) + np.linspace(0, 1.5, 300_000, dtype="f4"), (0,), calibration)
    assert alarm[-50_000:].all()
    assert threshold.max() == threshold[-1] == calibration.spot.ceiling


@pytest.mark.parametrize("shape", [-0.3, 0.0, 0.4])
def test_the_fit_recovers_a_generalized_pareto_tail(shape):
    peaks = stats.genpareto.ppf((np.arange(1000) + 0.5) / 1000, shape, scale=2.0)
    spot = Spot(SpotSettings(0, 1e-3, 0, 100, 1000), SpotState(50, 1e5, tuple(peaks)))
    assert spot.fit() == pytest.approx((shape, 2.0), abs=0.03)


def test_the_scale_of_the_scores_does_not_matter():
    thresholds = []
    for scale in (1.0, 2.0**-20, 2.0**20):
        rng = np.random.default_rng(5)
        spot = started(lambda rng, n, scale=scale: scale * rng.chisquare(3, n), rng)
        for score in (scale * rng.chisquare(3, 30_000)).tolist():
            spot.learn(score)
        thresholds.append(spot.threshold / scale)
    assert thresholds == pytest.approx([thresholds[0]] * 3, rel=1e-6)


@pytest.mark.parametrize("scores", [np.zeros(500), np.full(500, 3.0), np.arange(500) % 40 // 37])
def test_tied_scores_get_a_threshold_above_them(scores):
    calibration = calibrate(scores.astype(np.float32), AlarmOptions(), 1.0, 1)
    assert scores.max() < calibration.spot_state.threshold < inf


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.lists(st.one_of(st.floats(), st.floats(0, 12), st.just(nan)), max_size=200))
def test_no_score_can_take_the_threshold_out_of_its_bounds(scores):
    limits = SpotSettings(level=1.0, risk=1e-3, floor=5.0, ceiling=10.0, capacity=8)
    spot = Spot(limits, SpotState(7.0, 400.0, (0.5, 1.0, 2.0)))
    for score in scores:
        spot.learn(score)
        assert limits.floor <= spot.threshold <= limits.ceiling
    assert Spot(limits, spot.state).fit() == pytest.approx(spot.fit(), rel=1e-6, abs=1e-9)


def test_a_short_history_is_called_short():
    rng = np.random.default_rng(6)
    assert "too few to confirm" in calibrated(rng, 400).notes[0]
    assert not calibrated(rng, 20_000).notes
