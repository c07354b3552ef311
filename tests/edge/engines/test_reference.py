"""The reference engine against plain NumPy, and the graph builder that feeds it."""

import numpy as np
import pandas as pd
import pytest

from edge.engines.operations import compile_network, seeded_matrix
from edge.engines.reference import Scorer
from edge.pack.network import Op
from edge.pack.pipeline import Band, Member, Pipeline, Tag
from host.detectors.parts.graph import Graph, concat
from tests.edge.pack.random_packs import random_pack

RNG = np.random.default_rng(0)
WEIGHTS, ROW = RNG.normal(size=(4, 3)), RNG.normal(size=4)


@pytest.mark.parametrize(
    ("build", "plain"),
    [
        (lambda x: x.dense(WEIGHTS, ROW[:3]).relu(), lambda x: np.maximum(x @ WEIGHTS + ROW[:3], 0)),
        (lambda x: (ROW - x) / (x.square() + 1), lambda x: (ROW - x) / (x**2 + 1)),
        (lambda x: x - x.mean(axis=0) + x.max(axis=1), lambda x: x - x.mean(0) + x.max(1, keepdims=True)),
        (lambda x: x.apply(Op.SORT)[2], lambda x: np.median(x, axis=0)),
        (lambda x: concat([x[1:3, :2], x[-2:].gather([3, 0])], 1), lambda x: np.c_[x[1:3, :2], x[-2:, [3, 0]]]),
        (lambda x: abs(x).sqrt().transpose().reshape(2, -1).min(0), lambda x: (abs(x) ** 0.5).T.reshape(2, -1).min(0)),
        (lambda x: x.seeded_dense(7, 6, 0.01), lambda x: 0.01 * np.c_[x, np.ones(5)] @ seeded_matrix(7, 5, 6)),
    ],
)
def test_a_graph_computes_what_numpy_does(build, plain):
    graph, inputs = Graph(5, 4), RNG.normal(size=(3, 5, 4)).astype(np.float32)
    got = compile_network(graph.finish(build(graph.input)))(inputs)
    np.testing.assert_allclose(got, [plain(x).ravel() for x in inputs], rtol=1e-5, atol=1e-5)


def test_seeded_weights_look_uniform_and_unrelated():
    first, second = (seeded_matrix(seed, 200, 250).ravel().astype(float) for seed in (1, 2))
    assert np.bincount((first + 128).astype(int)).min() > 140
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.02
    assert abs(np.corrcoef(first[1:], first[:-1])[0, 1]) < 0.02


def trace(pipeline, samples, cuts=()):
    scorer, out = Scorer(pipeline), np.empty((len(samples), 1 + 2 * len(pipeline.tags)), np.float32)
    for part, into in zip(np.split(samples, cuts), np.split(out, cuts), strict=True):
        scorer.trace(part, into)
    return out


def passing_through(values, band=None, **conditioning):
    """The scores of a pipeline that only conditions and smooths one tag."""
    graph, fuse = Graph(1, 1), Graph(1, 2)
    member = Member((0,), graph.finish(graph.input), (band or Band(1),), **conditioning)
    pipeline = Pipeline((Tag("x", 0, 1, -9, 9),), (member,), fuse.finish(*[fuse.input[:, 0]] * 3))
    return trace(pipeline, np.array(values, float)[:, None])[:, 0]


def test_decimation_takes_the_last_or_the_mean_and_holds_it():
    np.testing.assert_array_equal(passing_through(range(7), decimate=3), [np.nan, np.nan, 2, 2, 2, 5, 5])
    np.testing.assert_array_equal(passing_through(range(7), decimate=3, average=True), [np.nan, np.nan, 1, 1, 1, 4, 4])


def test_smoothing_is_an_exponential_average():
    values = RNG.normal(size=50)
    wanted = pd.Series([2.0, *values]).ewm(alpha=0.2, adjust=False).mean()[1:]
    np.testing.assert_allclose(passing_through(values, Band(1, 0.2, rest=2.0)), wanted, atol=1e-5)


def test_a_baseline_takes_up_slow_drift_within_bounds_and_never_a_step():
    band = Band(1, follow=0.1, gate=1.0, least=-5, most=5)
    ramp = passing_through(np.arange(200) * 0.05, band)
    assert ramp[:100].max() < 0.6
    assert ramp[-1] == pytest.approx(199 * 0.05 - 5)
    assert (passing_through([3.0] * 200, band) == 3).all()


def test_the_bilateral_filter_calms_noise_and_keeps_an_edge():
    values = np.repeat([0.0, 5.0], 200) + 0.05 * RNG.normal(size=400)
    filtered = passing_through(values, taps=(1.0,) * 6, sharpness=(8.0,))
    assert filtered[50:200].std() < 0.6 * values[50:200].std()
    assert filtered[200] == pytest.approx(5, abs=0.2)


@pytest.mark.parametrize("seed", range(6))
def test_blocks_of_any_size_give_the_same_scores(seed):
    pipeline, rng = random_pack(seed).pipeline, np.random.default_rng(seed)
    centre, scale = np.array([(tag.centre, tag.scale) for tag in pipeline.tags]).T
    samples = centre + scale * rng.normal(size=(150, len(centre)))
    samples[60:70, 0] = samples[90] = np.nan
    whole = trace(pipeline, samples)
    assert np.isfinite(whole[-1]).all()
    np.testing.assert_allclose(trace(pipeline, samples, np.arange(1, 150)), whole, rtol=1e-6, atol=1e-6)
    np.testing.assert_allclose(trace(pipeline, samples, [7, 8, 65, 131]), whole, rtol=1e-6, atol=1e-6)
