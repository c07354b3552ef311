"""CPatchBLS against NumPy, SciPy, scikit-learn and cases worked out from the equations."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import expit, rel_entr
from sklearn.linear_model import Lasso, Ridge

from edge.errors import InputError
from export.quantize import quantizable_layers, quantize
from host.config import load_config
from host.data.history import make_history, scale_and_fill
from host.detectors.base import no_progress
from host.detectors.cpatch_bls import CpatchBls, CpatchBlsSettings
from host.detectors.cpatch_bls.encoder import Encoder, Shape, lasso, orthonormal
from host.detectors.cpatch_bls.scale import divergence
from host.detectors.parts.whitening import Whitening
from host.model import trace_table
from host.training import train
from tests.plants import small_plant, train_one, with_step

HISTORY = make_history(small_plant(500))


def fit(history=HISTORY, **settings):
    """The trained scales, and the pipeline made of them, judged by its errors on the same rows."""
    detector = CpatchBls(CpatchBlsSettings(**settings))
    size = detector.plan(history).size
    scales = [job(no_progress) for job in detector.train(size, history)]
    return scales, detector.build(size, history, scales, [detector.measure(size, scales, history)]).model


def patches_of(values, length):
    """(tags, patches, length)"""
    return sliding_window_view(values, length, axis=0).transpose(1, 0, 2)


def test_the_sparse_autoencoder_is_a_lasso():
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(200, 7))
    codes = inputs @ rng.uniform(-1, 1, (3, 7, 4))
    for penalty, steps in ((1e-3, 50), (40.0, 20_000)):
        ours = lasso(codes, inputs, penalty, steps)
        theirs = [Lasso(penalty / 200, fit_intercept=False, tol=1e-12).fit(z, inputs).coef_.T for z in codes]
        np.testing.assert_allclose(ours, theirs, atol=1e-6)
    assert (ours == 0).any()


def test_orthogonalization_is_gram_schmidt():
    np.testing.assert_allclose(orthonormal(np.array([[[3.0, 1], [4, 0]]]))[0], [[0.6, 0.8], [0.8, -0.6]])
    wide = orthonormal(np.random.default_rng(0).normal(size=(1, 3, 5)))[0]
    np.testing.assert_allclose(wide @ wide.T, np.eye(3), atol=1e-12)


def test_groups_are_orthonormal_and_refining_turns_them_towards_the_data():
    patches = patches_of(HISTORY.values, 22).reshape(-1, 22)
    drawn = Encoder.draw(np.random.default_rng(0), 22, Shape(4, 3, 2, 2, 2), 0, 0.8)
    refined = drawn.refined(patches, 4, 1e-3)
    for layers, length in ((refined.features, 1.0), (refined.enhancements, 0.8)):
        for group in (layer[:, i : i + 4] for layer in layers for i in range(0, layer.shape[1], 4)):
            np.testing.assert_allclose(group.T @ group, length**2 * np.eye(4), atol=0.02)  # up to int8 rounding
    before, after = (np.linalg.qr(encoder.features[0][:-1, :4])[0] for encoder in (drawn, refined))
    assert np.square(patches @ after).sum() > 2 * np.square(patches @ before).sum()


def test_the_state_of_a_tiny_encoder_as_worked_out_from_the_equations():
    features = (np.float32([[1], [-1], [0.5]]), np.float32([[2], [0]]))
    encoder = Encoder(features, ((2.0, 1.0),), (np.float32([[1], [1], [-1]]),))
    first = np.tanh(3 - 2 + 0.5)
    waves = np.sqrt(2) * np.cos(2 * np.array([first, np.tanh(2 * first)]) + 1)
    np.testing.assert_allclose(encoder.states(np.float32([[3, 2]]))[0], [*waves, np.tanh(waves.sum() - 1)], atol=1e-5)


def test_the_divergence_is_a_symmetric_kl():
    first, second = np.random.default_rng(0).normal(size=(2, 50))
    p, q = expit(abs(first)), expit(abs(second))
    np.testing.assert_allclose(divergence(first, second), (rel_entr(p, q) + rel_entr(q, p)) / 2, atol=1e-12)


def test_each_decoder_is_the_last_column_of_sklearns_ridge():
    (scale,), _ = fit(variant="dual", ridge=0.3, forecast=False)
    for encoder, decoders in zip(scale.encoders, scale.decoders, strict=True):
        for patches, decoder in zip(patches_of(HISTORY.values, scale.length), decoders, strict=True):
            states = encoder.states(patches).astype(float)
            whole = Ridge(0.3, fit_intercept=False).fit(states, patches.astype(float))
            np.testing.assert_allclose(states @ decoder, whole.predict(states)[:, -1], atol=1e-4)


@pytest.mark.parametrize(
    ("variant", "score", "forecast", "lengths", "kernels"),
    [
        ("plain", "combined", True, [22], [0]),
        ("skp", "residual", False, [22], [2]),
        ("dual", "residual", True, [22], [0, 2]),
        ("multi-scale", "divergence", False, [6, 22, 61], [0, 2]),
        ("multi-scale", "combined", True, [6, 22, 61], [0, 2]),
    ],
)
def test_the_pipeline_equals_the_training_side(variant, score, forecast, lengths, kernels):
    scales, pipeline = fit(variant=variant, score=score, forecast=forecast, half_life=0)
    assert [scale.length for scale in scales] == lengths
    assert [len(encoder.kernel) for encoder in scales[0].encoders] == kernels
    first, floor = max(lengths) - 1 + forecast, HISTORY.floor if forecast else np.maximum(HISTORY.floor, 0.05)

    def errors_of(values):
        """(scales, branches, rows, tags)"""
        errors = np.empty((len(scales), len(kernels), *values[first:].shape))
        for s, b, tag in np.ndindex(len(scales), len(kernels), 6):
            patches = patches_of(values[: len(values) - forecast], lengths[s])[tag, first - len(values) :]
            errors[s, b, :, tag] = (
                values[first:, tag] - scales[s].encoders[b].states(patches) @ scales[s].decoders[b][tag]
            )
        return errors

    table = with_step(small_plant(200, seed=1), 0, 150, 200, 6)
    values = scale_and_fill(table, HISTORY.tags)
    normal, errors = errors_of(HISTORY.values), errors_of(values)
    usual, error = Whitening.of([normal.mean(axis=(0, 1))], floor), errors.mean(axis=(0, 1))
    usual_apart, apart = (divergence(e[:, 0], e[:, -1]).mean(axis=0) for e in (normal, errors))
    trace, distance = trace_table(pipeline, HISTORY.tags, table), usual.parts(error).mean(axis=1)
    if score == "combined" and len(kernels) == 2:
        distance = (distance + (apart / (usual_apart.mean(axis=0) + floor**2 / 16)).mean(axis=1)) / 2
    if score == "divergence":
        np.testing.assert_allclose(trace.score[first:], apart.mean(axis=1), rtol=1e-3, atol=1e-8)
    else:
        np.testing.assert_allclose(trace.score[first:], np.log(distance + 1e-3), atol=1e-3)
    np.testing.assert_allclose(trace.expected[first:], values[first:] - usual.own(error)[0], atol=1e-3)


def test_the_default_sees_a_broken_relation_within_the_normal_range():
    table = small_plant(600, seed=1)
    table.values[300:, 1] = small_plant(600, seed=2).values[300:, 1]

    def rise(**settings):
        score = trace_table(fit(**settings)[1], HISTORY.tags, table).score
        return (score[300:].mean() - score[100:300].mean()) / score[100:300].std()

    assert rise() > 1 > rise(forecast=False, whiten=False)


def test_the_divergence_is_blind_to_a_gross_fault_and_the_default_is_not():
    def scores(score):
        pipeline = fit(score=score, forecast=score != "divergence")[1]
        tables = (with_step(small_plant(300, seed=1), 1, 100, 300, sigmas) for sigmas in (0, 10, 100, 1e4))
        return [trace_table(pipeline, HISTORY.tags, table).score[200:].mean() for table in tables]

    normal, *_, gross = scores("divergence")
    assert gross < normal
    assert np.all(np.diff(scores("residual")) > 3)


def test_int8_changes_nothing_in_the_encoders():
    _, pipeline = fit()
    layers = quantizable_layers(pipeline)
    assert len(layers) == 25
    table = small_plant(300, seed=1)
    before, after = (trace_table(p, HISTORY.tags, table).score for p in (pipeline, quantize(pipeline, layers[:-1])))
    np.testing.assert_allclose(after, before, atol=1e-3)


def test_scales_are_jobs_that_can_run_anywhere_in_any_order():
    detector = CpatchBls()
    jobs = pickle.loads(pickle.dumps(detector.jobs(HISTORY)))
    results = [job(no_progress) for job in reversed(jobs)][::-1]
    assert len(results) == 3 * 5  # for the whole history and for each fold
    assert detector.assemble(HISTORY, results).model == detector.fit(HISTORY).model
    assert CpatchBls(seed=1).fit(HISTORY).model != detector.fit(HISTORY).model


def test_a_subsample_keeps_a_rare_state():
    table = small_plant(4000)
    table.values[:, 0] = 0
    table.values[1234:1237, 0] = 1
    history = make_history(table)
    _, pipeline = fit(history, most_patches=100, half_life=0, forecast=False, whiten=False, ridge=0.2)
    on = history.values[1234, 0]
    assert trace_table(pipeline, history.tags, table.rows(1100, 1300)).expected[134, 0] > on / 2


def test_patches_are_short_where_gaps_are_frequent():
    scales, _ = fit(make_history(replace(small_plant(800), starts=tuple(range(0, 800, 100)))))
    assert [scale.length for scale in scales] == [6, 22]


def test_one_branch_has_no_divergence():
    with pytest.raises(InputError, match="two branches"):
        train_one("cpatch-bls", small_plant(300), variant="skp", score="divergence")


def test_the_papers_preset_trains_and_warns():
    trained = train(small_plant(400), load_config("papers/cpatch-bls", ["workers=1"])).pick("cpatch-bls")
    assert (trained.facts["patches"], trained.facts["nodes"]) == ([6, 22, 61], [128, 192])
    assert any("blind" in note for note in trained.notes)
