"""What the default model catches, ignores and chooses, on simulated plants."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import signal

from edge.pack.budget import load_budget
from edge.pack.cost import pack_cost
from export.build import build_pack
from host.config import make_config
from host.data.faults import KINDS, inject
from host.data.history import make_history
from host.data.table import Table, runs_of
from host.detectors.base import Fitted
from host.detectors.default import Default
from host.detectors.default.residuals import fit_residuals
from host.detectors.parts.graph import Graph
from host.detectors.parts.lowering import single_member
from host.model import Model
from host.threshold.calibration import calibrate_watch
from host.threshold.options import AlarmOptions
from host.threshold.series import correlation_time
from host.training import train
from host.training.coupling import measure_coupling
from tests.plants import small_plant, train_one, with_step

pytestmark = pytest.mark.xdist_group("default-model")


@cache
def run(period=60.0):
    return train_one("default", small_plant(3000, period=period))


def score(table, period=60.0):
    return run(period).pick().model.score(table)


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_fault_is_caught_named_and_cleared(kind):
    table = small_plant(600, seed=4)
    column = table.values[:, 3]
    column[300:400] = inject(kind, column[300:400], 2 * column.std(), column, np.random.default_rng(0))
    scored = score(table)
    assert not scored.alarm[:300].any()
    assert scored.alarm[300:400].mean() > 0.6
    assert scored.trace.blame[scored.alarm].sum(axis=0).argmax() == 3
    assert not scored.alarm[420:].any()


def test_the_expected_value_stays_put_through_a_lasting_offset():
    healthy = small_plant(900, seed=1)
    scored = score(with_step(healthy, 2, 300, 900, 4))
    assert np.abs(scored.expected(2) - healthy.values[:, 2])[320:].mean() < 0.3 * healthy.values[:, 2].std()


@pytest.mark.parametrize("period", [1.0, 60.0])
def test_a_lasting_fault_and_a_ramp_over_hours_are_not_learned(period):
    table = small_plant(40_000, seed=2, period=period)
    episodes = score(with_step(table, 0, 1000, 40_000, 2), period).episodes
    (episode,) = [episode for episode in episodes if episode.tags[0] == 0 and episode.stop > 1010]
    assert (episode.start // 10, episode.stop, episode.tags[0]) == (100, 40_000, 0)
    rows = round(6 * 3600 / period)
    table.values[:rows, 0] += np.linspace(0, 3, rows) * table.values[:, 0].std()
    assert score(table.rows(0, rows), period).alarm[-rows // 3 :].all()


@pytest.mark.parametrize("per_day", [None, 1, 8])
def test_the_dial_holds_within_a_factor_of_two(per_day):
    """The default, one a week, is a budget that need not be spent."""
    model = train_one("default", small_plant(20_000, period=60), {"false_alarms_per_day": per_day}).pick().model
    rate = len(model.score(small_plant(100 * 1440, seed=3, period=60)).calls) / 100
    assert rate <= 2 / 7 if per_day is None else per_day / 2 <= rate <= 2 * per_day


def test_a_plant_that_goes_on_warming_up_stays_quiet():
    table = small_plant(4000)
    warming = 60 - 20 * np.exp(-np.arange(4000) / 1500) + 0.05 * np.random.default_rng(0).normal(size=4000)
    table = replace(table, tags=(*table.tags, "TIT101"), values=np.c_[table.values, warming])
    model = train_one("default", table.rows(0, 600)).pick().model
    assert warming[-1] > warming[:600].max() + 5 * warming[:600].std()
    assert model.score(table).alarm.mean() < 0.01
    assert model.score(with_step(table, 1, 3000, 4000, 3)).alarm[3010:].all()


def test_a_missing_tag_raises_nothing_and_the_others_are_still_watched():
    table = with_step(small_plant(3000, seed=4), 4, 1500, 1600, 3)
    table.values[500:2000, 1] = table.values[2300:2302, 2] = np.nan
    scored = score(table)
    assert [start // 10 for start, _ in runs_of(scored.alarm)] == [150]
    assert scored.trace.blame[1550].argmax() == 4


def test_a_pump_that_stays_on_is_named():
    table = small_plant(3000)
    table = replace(table, tags=(*table.tags, "P101"), values=np.c_[table.values, np.arange(3000) % 50 < 10])
    model = train_one("default", table).pick().model
    table.values[1000:1200, -1] = 1
    scored = model.score(table)
    assert not scored.alarm[:1010].any()
    assert scored.alarm[1100:1200].all()
    assert scored.trace.blame[1150].argmax() == 6


def test_the_stated_sensitivity_holds_on_new_data():
    records = run().pick().facts["sensitivity"]
    assert [record["tag"] for record in records] == list(small_plant().tags)
    for number, record in enumerate(records):
        for factor, caught in ((1.5, True), (0.3, False)):
            table = small_plant(160, seed=5)
            table.values[100:, number] += factor * record["step"]
            assert score(table).alarm.any() == caught


def test_a_tag_is_not_judged_by_tags_that_do_not_explain_it():
    table = small_plant(400)
    table.values[:, 0] = np.random.default_rng(1).normal(size=400)
    relate = fit_residuals(make_history(table), 2).whole.relate
    assert np.abs(relate[1:, 0]).max() < 0.01 < 0.2 < np.abs(relate[2:, 1]).max()


def test_the_correlation_time_of_an_autoregression():
    series = signal.lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=19_000))
    assert correlation_time(series) == pytest.approx((1 + 0.8) / (1 - 0.8), rel=0.2)


def test_a_candidate_joins_when_it_sees_what_the_views_cannot():
    """Each pair of tags obeys y = x², which no linear view can tell from noise."""
    x = np.random.default_rng(0).uniform(-1, 1, (9000, 2))
    y = x**2 + 0.005 * np.random.default_rng(1).normal(size=x.shape)
    table = Table(("a", "b", "c", "d"), np.c_[x, y], period=60.0)
    history, graph = make_history(table), Graph(1, 4)
    centre, scale = np.array([(tag.centre, tag.scale) for tag in history.tags]).T
    plant = graph.input * scale + centre
    error = abs(plant[:, 2:] - plant[:, :2].square()).gather([0, 1, 0, 1])
    knowing = Fitted(single_member(history.tags, graph.input, error.max(axis=1), error))
    useless = Fitted(single_member(history.tags, graph.input, graph.input[:, 0], abs(graph.input)))

    detector = Default()
    fused = detector.join(history, detector.fit(history), {"baae": knowing, "pca": useless})
    assert fused.facts["chosen"] == ["baae"]
    coupling = measure_coupling(fused.model, history, 1)
    calibration = calibrate_watch(history, fused.held_out, fused.held_out_expected, coupling, AlarmOptions(), 1)
    table.values[5000:5050, 3] = table.values[100:150, 3]
    scored = Model("default", history.tags, fused.model, calibration).score(table)
    assert scored.alarm[5005:5050].all()


def labelled(rows, seed, sigmas):
    table = small_plant(rows, seed=seed)
    for start in range(100, rows - 100, 250):
        table = with_step(table, 0, start, start + 80, sigmas)
    return table


def test_is_bls_joins_only_where_it_helps_on_held_out_labels():
    subtle, gross = (train_one("default", labelled(3000, 0, sigmas)).pick() for sigmas in (0.3, 6))
    assert "is-bls" not in gross.facts["chosen"]
    assert any(note.startswith("is-bls stays out") for note in gross.notes)
    assert "is-bls" in subtle.facts["chosen"], subtle.notes


@pytest.mark.parametrize(("tags", "target"), [(8, "cortex-m4-small"), (52, "cortex-m4"), (24, "cortex-m4-small")])
def test_it_is_sized_to_the_target(tags, target):
    sized = train(small_plant(900, tags), make_config({"detector": "edge", "target": target, "workers": 1}))
    assert pack_cost(build_pack(sized).pack, "firmware").load(load_budget(target)) <= 1
    assert bool(build_pack(sized).pack.watch) == (tags != 24)
