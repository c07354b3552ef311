import itertools

import numpy as np
import pytest
import torch
from scipy.spatial.distance import mahalanobis

from host.data.history import make_history
from host.detectors.baae import Baae, BaaeSettings, training
from host.detectors.baae.dbn import SLOW_DOWN, SPEED_UP, Rbm, pretrain
from host.detectors.baae.model import Autoencoders
from host.detectors.baae.training import fusion_shares, merged_loss, sampling_chances
from host.detectors.base import no_progress
from host.detectors.parts.descent import Windows, initialise, seeded
from host.detectors.parts.whitening import Whitening
from host.model import trace_table
from tests.plants import small_plant, train_one, with_step

TABLE = small_plant(400)
HISTORY = make_history(TABLE)
ROWS = torch.from_numpy(HISTORY.windows(HISTORY.window_ends(3), 3)).flatten(1)


def trained(**settings):
    detector = Baae(BaaeSettings(**{"epochs": 2, "window": 3, "layers": (12, 8, 4), "half_life": 0, **settings}))
    shape = detector.plan(HISTORY).size
    learned = [job(no_progress) for job in detector.train(shape, HISTORY)]
    pipeline = detector.build(shape, HISTORY, learned, [detector.measure(shape, learned, HISTORY)]).model
    export, facts = learned[0]
    return export.model, export, trace_table(pipeline, HISTORY.tags, TABLE), facts


def test_contrastive_divergence_matches_the_exact_one_step_expectation():
    machine = Rbm(3, 2, gaussian=False, generator=seeded(0)[1])
    machine.weights = torch.tensor([[0.5, -1.0, 0.2], [0.3, 0.4, -0.8]])
    weights, data = machine.weights.numpy(), np.array([1.0, -1.0, 1.0])
    model_term = np.zeros((2, 3))
    for hidden in map(np.array, itertools.product([-1, 1], repeat=2)):
        chance = np.prod(1 / (1 + np.exp(-2 * hidden * (weights @ data))))
        visible = np.tanh(hidden @ weights)
        model_term += chance * np.outer(np.tanh(weights @ visible), visible)
    update = machine.gradients(torch.tensor(data).float().repeat(50_000, 1), gibbs_steps=1)[0]
    np.testing.assert_allclose(update, np.outer(np.tanh(weights @ data), data) - model_term, atol=0.01)


def test_the_learning_rate_follows_the_agreement_of_updates(monkeypatch):
    machine = Rbm(2, 2, gaussian=True, generator=seeded(0)[1])
    signs = iter([1, 1, -1, -1])
    monkeypatch.setattr(machine, "gradients", lambda *_: (next(signs) * torch.eye(2), torch.zeros(2), torch.zeros(2)))
    before = machine.weights.clone()
    rates = [machine.learn(ROWS, 1, 0.1) for _ in range(4)]
    assert rates == pytest.approx([0.1, 0.1 * SPEED_UP, 0.1 * SLOW_DOWN, 0.1 * SPEED_UP])
    np.testing.assert_allclose(machine.weights - before, 0.1 * (1 - SLOW_DOWN) * np.eye(2), atol=1e-6)


def test_pretraining_alone_gives_autoencoders_that_reconstruct():
    generator, model = seeded(0)[1], Autoencoders((18, 12, 8), encoders=2)
    initialise(model, generator)
    before = model.squared_errors(ROWS, 0.5).mean()
    model.start_from(pretrain(model.sizes, lambda: ROWS.split(64) * 40, 5, 0.01, generator), ROWS)
    assert model.squared_errors(ROWS, 0.5).mean() < 0.5 * before


def test_sampling_and_fusion_follow_equations_5_to_8():
    easy, hard = np.array([4, 2, 1]) / 7, np.array([1, 2, 4]) / 7
    np.testing.assert_allclose(sampling_chances(np.array([1.0, 2.0, 4.0]), 0.9), 0.9 * easy + 0.1 * hard, atol=1e-3)
    assert sampling_chances(np.zeros(4), 0.9) == pytest.approx([0.25] * 4)
    np.testing.assert_allclose(fusion_shares([1.0, 1.0, 2.0]), easy, rtol=1e-6)


def test_the_draw_shifts_from_easy_windows_to_hard_ones_as_training_goes_on(monkeypatch):
    weights = []
    monkeypatch.setattr(training, "sampling_chances", lambda errors, weight: weights.append(weight))
    trained(epochs=12, patience=12, batch=400, pretraining=False)
    assert weights == pytest.approx(0.95 ** np.arange(2, 38))


def test_the_decoders_pull_against_each_other_and_the_encoders_feel_it():
    model = Autoencoders((18, 8, 4), encoders=2)
    initialise(model, seeded(0)[1])
    code = model.encode(ROWS)
    deep, shallow = ((ROWS - decoder(code)).square().mean() for decoder in (model.deep, model.shallow))
    contest = model.squared_errors(ROWS, alpha=0).mean()
    merged = merged_loss(model, ROWS, ROWS, 2, weight=0.6)
    first, second = 0.6 * deep + 0.4 * contest, 0.6 * shallow - 0.4 * contest  # Eqs. 14 and 15
    for part, loss in ((model.deep, first), (model.shallow, second), (model.encoders[1], first + 0.6 * shallow)):
        ours, theirs = (torch.autograd.grad(x, [*part.parameters()], retain_graph=True) for x in (merged, loss))
        torch.testing.assert_close(ours, theirs, rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize("whiten", [True, False])
def test_the_whole_pipeline_equals_the_torch_model(whiten):
    model, _, trace, _ = trained(whiten=whiten)
    with torch.no_grad():
        first = model.deep(model.encode(ROWS))
        ways = [(ROWS - way).reshape(-1, 3, 6).numpy() for way in (first, model.shallow(model.encode(first)))]
    if whiten:
        distances = [Whitening.of([way[:, -1]], HISTORY.floor).parts(way[:, -1]).mean(1) for way in ways]
    else:
        distances = [(way**2 / ((way**2).mean((0, 1)) + HISTORY.floor**2)).mean((1, 2)) for way in ways]
    np.testing.assert_allclose(trace.score[2:], np.log(np.mean(distances, axis=0) + 1e-3), atol=1e-3)
    assert model.shares[0] > model.shares[1] > model.shares[2]


def test_the_encoder_alone_scores_the_mahalanobis_distance_of_its_code():
    model, _, trace, _ = trained(encoder_alone=True, whiten=False)
    codes = Windows.of(HISTORY, 3).map(lambda windows: model.encode(windows.flatten(1))).astype(float)
    covariance = np.cov(codes.T, bias=True)
    precision = np.linalg.inv(covariance + 0.01 * np.diag(covariance).mean() * np.eye(4))
    squares = np.array([mahalanobis(code, codes.mean(axis=0), precision) ** 2 for code in codes])
    np.testing.assert_allclose(trace.score[2:], np.log(squares / 4 + 1e-3), atol=2e-3)


def test_the_encoder_alone_is_smaller_and_names_any_gross_fault():
    whole, alone = (
        train_one("baae", TABLE, {"per_tag": False}, epochs=3, folds=2, encoder_alone=flag).pick()
        for flag in (False, True)
    )
    assert alone.size_bytes < 0.8 * whole.size_bytes
    for tag, sigmas in enumerate([100, -100, 1e4, -1e4, 1e12, -1e12]):
        scored = alone.model.score(with_step(small_plant(200, seed=1), tag, 100, 200, sigmas))
        assert scored.alarm[120:].all()
        assert scored.trace.blame[120:].sum(axis=0).argmax() == tag


@pytest.mark.parametrize("off", [{"pretraining": False}, {"encoders": 1}, {"adversary": False}, {"noise": 0}])
def test_each_part_can_be_switched_off(off):
    score = trained(**off)[2].score[2:]
    assert np.isfinite(score).all() and not np.allclose(score, trained()[2].score[2:], atol=1e-4)


def test_training_stops_before_the_adversary_runs_away():
    *_, facts = trained(decay=0.8, epochs=60, learning_rate=0.02, patience=3)
    assert facts["epochs"] == facts["best_epoch"] + 3 < 30
