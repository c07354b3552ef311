"""DBN-BAAE: boosted encoders and adversarial decoders, pre-trained as a deep belief network.

Chen et al., "DBN-BAAE: Enhanced Lightweight Anomaly Detection Mechanism with Boosting Adversarial Autoencoder", 2025.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from edge.pack.pipeline import Pipeline
from host.data.history import History
from host.detectors.baae.exports import EncoderAlone, Whole
from host.detectors.baae.model import Autoencoders
from host.detectors.baae.settings import BaaeSettings
from host.detectors.baae.training import Trainer
from host.detectors.base import Detector, Fitted, Job, Progress
from host.detectors.parts.descent import FEWEST_WINDOWS, Windows, initialise, one_thread, seeded
from host.detectors.parts.lowering import rate_of
from host.detectors.parts.sampling import Span, thin, thinning_notes
from host.detectors.parts.sizing import SHRINKS, largest_that_fits

Shape = tuple[int, tuple[int, ...]]  # the window, and the encoder's layers
_LONGEST_WINDOW = 4
_CODE_WINDOWS = 20_000


class Baae(Detector[BaaeSettings]):
    """Reconstructs a window twice: by the deep decoder, and from that by the shallow one."""

    name = "baae"
    settings_type = BaaeSettings

    def rows_needed(self, tags: int) -> int:
        return (self.settings.window or _LONGEST_WINDOW) + FEWEST_WINDOWS

    def jobs(self, history: History) -> Sequence[Job]:
        span = Span.of(history)
        shape, notes = largest_that_fits(self._shapes(history), partial(self._sketch, history, span), self.budget)
        notes += thinning_notes(history, self.settings.rows)
        return [partial(self._learn, thin(history, self.settings.rows, shape[0]), span, shape, notes)]

    def _learn(self, history: History, span: Span, shape: Shape, notes: tuple[str, ...], progress: Progress) -> Fitted:
        settings, (window, layers) = self.settings, shape
        with one_thread():
            model, export, facts = self.train(history, span, shape, progress)
            pipeline = export.lower(model, history, rate_of(settings.half_life))
        steps = facts["epochs"] * facts["steps_per_epoch"] * settings.encoders
        size = f"windows of {window}, layers of {'-'.join(map(str, layers))}, {steps:,} training steps"
        described = {"window": window, "layers": list(layers), "shares": model.shares.tolist(), **facts}
        return Fitted(pipeline, (size, *notes), max(window, round(2 * settings.half_life)), facts=described)

    def train(
        self, history: History, span: Span, shape: Shape, progress: Progress
    ) -> tuple[Autoencoders, Whole | EncoderAlone, dict[str, int]]:
        """The torch model, how it is to be scored, and facts of its training."""
        rng, generator = seeded(self.seed)
        model = self._model(history, shape)
        initialise(model, generator)
        windows = Windows.of(history, shape[0])
        training, validation = windows.split()
        facts = Trainer(model, self.settings, training, rng, generator).run(validation, self._alpha, progress)
        if self.settings.encoder_alone:
            return model, EncoderAlone.measure(model, windows.spread(_CODE_WINDOWS), history, span), facts
        return model, Whole.measure(model, self._alpha, validation, history), facts

    @property
    def _alpha(self) -> float:
        """Without the adversary, AE2 has never seen AE1's output, and has no say."""
        return self.settings.alpha if self.settings.adversary else 1.0

    def _model(self, history: History, shape: Shape) -> Autoencoders:
        window, layers = shape
        return Autoencoders((window * len(history.tags), *layers), self.settings.encoders)

    def _shapes(self, history: History) -> list[Shape]:
        """From the size that the data suggests, down."""
        code = min(max(len(history.tags), 4), 64)
        shapes = [
            (
                self.settings.window or max(round(_LONGEST_WINDOW * shrink), 1),
                self.settings.layers or tuple(max(round(times * code * shrink), 2) for times in (3, 2, 1)),
            )
            for shrink in SHRINKS
        ]
        return list(dict.fromkeys(shapes))

    def _sketch(self, history: History, span: Span, shape: Shape) -> Pipeline:
        """An untrained pipeline of the right size."""
        rng, generator = seeded(0)
        model, code, count = self._model(history, shape), shape[1][-1], len(history.tags)
        initialise(model, generator)
        usual = np.ones(count)
        if self.settings.encoder_alone:
            matrices = rng.random(code), rng.random((code, code)), rng.random((code, count))
            return EncoderAlone(span, *matrices, usual, usual).lower(model, history, 1.0)
        return Whole(self._alpha, usual).lower(model, history, 1.0)
