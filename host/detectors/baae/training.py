"""Boosting and adversarial training, merged into one stage (sections 4.3.1 to 4.3.3)."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import mse_loss

from host.detectors.baae.dbn import pretrain
from host.detectors.baae.model import Autoencoders
from host.detectors.baae.settings import BaaeSettings
from host.detectors.base import Progress
from host.detectors.parts.descent import CHECK_WINDOWS, Descent, Windows

_PRETRAINING_EPOCHS = 5


def sampling_chances(errors: NDArray[np.floating], weight: float) -> NDArray[np.float64]:
    """UP of Eq. 7, where `weight` is λⁱ: easy windows by NP (Eq. 5), and hard ones by AP (Eq. 6)."""
    hard = errors.astype(np.float64) + 1e-3 * errors.mean(dtype=np.float64) + 1e-12  # no exact window takes all of NP
    chances: NDArray[np.float64] = weight * (1 / hard) / (1 / hard).sum() + (1 - weight) * hard / hard.sum()
    return chances


def fusion_shares(errors: list[float]) -> Tensor:
    """Eq. 8, from each encoder's mean error."""
    inverse = 1 / (torch.tensor(errors).cumsum(0) + 1e-12)
    shares: Tensor = inverse / inverse.sum()
    return shares


def merged_loss(model: Autoencoders, clean: Tensor, noisy: Tensor, count: int, weight: float) -> Tensor:
    """One loss whose gradients are those of Eqs. 14 and 15, with the first `count` encoders, where `weight` is λⁿ.

    Both autoencoders hold the encoders, and the two sides of the contest would cancel there. They side with AE1.
    """
    code = model.encode(noisy, count)
    first = model.deep(code)
    loss: Tensor = weight * (mse_loss(first, clean) + mse_loss(model.shallow(code), clean))
    if weight < 1:
        loss = loss + (1 - weight) * mse_loss(model.opposed(model.encode(first, count)), clean)
    return loss


class Trainer:
    """In each epoch every encoder has a turn, on windows drawn by how the encoders before it fared."""

    def __init__(
        self,
        model: Autoencoders,
        settings: BaaeSettings,
        windows: Windows,
        rng: np.random.Generator,
        generator: torch.Generator,
    ) -> None:
        self._model, self._settings, self._windows = model, settings, windows
        self._rng, self._generator = rng, generator
        self._descent = Descent(model, settings, len(windows), effort=0.5 / settings.encoders)

    def run(self, validation: Windows, alpha: float, progress: Progress) -> dict[str, int]:
        """Train. The adversarial term has no bound, so the epoch that is kept has the lowest validation score."""
        model, settings = self._model, self._settings
        if settings.pretraining:
            batches = self._pretraining_batches
            stack = pretrain(model.sizes, batches, settings.gibbs_steps, settings.pretraining_rate, self._generator)
            sample = self._windows.spread(CHECK_WINDOWS)
            model.start_from(stack, sample.take(np.arange(len(sample))).flatten(1))

        def validate() -> float:
            check = validation.spread(CHECK_WINDOWS)
            return float(check.map(lambda windows: model.squared_errors(windows.flatten(1), alpha).mean(1)).mean())

        return self._descent.run(self._epoch, validate, progress)

    def _pretraining_batches(self) -> Iterator[Tensor]:
        for _ in range(_PRETRAINING_EPOCHS):
            for batch in self._descent.batches(self._windows, self._rng):
                yield batch.flatten(1)

    def _epoch(self, epoch: int) -> None:
        settings, descent = self._settings, self._descent
        weight = settings.decay**epoch if settings.adversary else 1.0
        pool = replace(self._windows, ends=self._rng.permutation(self._windows.ends)[: descent.steps * descent.batch])
        batches, mean_errors = descent.batches(pool, self._rng), []
        for count in range(1, settings.encoders + 1):
            self._model.take_turn(count)
            for batch in batches:
                self._step(batch.flatten(1), count, weight)
            errors = pool.map(partial(self._errors, count))
            mean_errors.append(float(errors.mean()))
            if not np.isfinite(errors).all():
                return  # diverged, which validation will see
            # i counts turns since training began, so that the draw shifts from easy windows to hard ones.
            chances = sampling_chances(errors, settings.decay ** ((epoch - 1) * settings.encoders + count + 1))
            batches = map(pool.take, self._rng.choice(len(pool), (descent.steps, descent.batch), p=chances))
        self._model.shares = fusion_shares(mean_errors)

    def _errors(self, count: int, windows: Tensor) -> Tensor:
        rows = windows.flatten(1)
        errors: Tensor = (rows - self._model.deep(self._model.encode(rows, count))).square().mean(1)
        return errors

    def _step(self, clean: Tensor, count: int, weight: float) -> None:
        noisy = clean + self._settings.noise * torch.randn(clean.shape, generator=self._generator)  # Eq. 10
        self._descent.step(merged_loss(self._model, clean, noisy, count, weight))
