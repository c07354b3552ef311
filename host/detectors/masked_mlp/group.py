"""One stage group: its filter, its training (Algorithm 1), and the member of the pipeline that it becomes."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.signal import lfilter
from torch import Tensor

from edge.engines.reference import bilateral_filter
from edge.pack.pipeline import Band, Member
from host.data.history import Floats, History
from host.detectors.base import Progress
from host.detectors.masked_mlp.forecaster import Forecaster
from host.detectors.masked_mlp.settings import MaskedMlpSettings
from host.detectors.parts.descent import Descent, Windows, initialise, one_thread, seeded
from host.detectors.parts.graph import Graph
from host.detectors.parts.lowering import rate_of
from host.detectors.parts.sampling import FENCE, Span

_CHECK_WINDOWS = 2000


@dataclass(frozen=True)
class TrainedGroup:
    """A group's member. Its outputs are each tag's forecast, then each tag's smoothed evidence."""

    member: Member
    typical: Floats  # each tag's usual error, scaled
    highest: Floats  # each tag's highest smoothed evidence on the validation rows: Max of Eq. 12
    facts: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Group:
    """All that is settled about a group before it trains."""

    settings: MaskedMlpSettings
    tags: tuple[int, ...]
    span: Span
    decimate: int
    embedding: int
    width: int

    def forecaster(self, generator: torch.Generator) -> Forecaster:
        model = Forecaster(self.settings, len(self.tags), self.embedding, self.width)
        initialise(model, generator)
        return model

    def learn(self, history: History, seed: int, progress: Progress) -> TrainedGroup:
        """Train on a `history` of this group's tags alone."""
        with one_thread():
            return self.train(history, seed, progress)[1]

    def train(self, history: History, seed: int, progress: Progress) -> tuple[Forecaster, TrainedGroup]:
        settings = self.settings
        rng, generator = seeded(seed, *self.tags)
        sharpness = self.sharpness(history)
        filtered = np.concatenate([denoise(part, self.taps, sharpness) for part in history.parts()])
        scaled = replace(history, values=self.span.unit(filtered))  # Eq. 1
        training, validation = Windows.of(scaled, settings.window + settings.horizon, self.decimate).split()
        model = self.forecaster(generator)
        descent = Descent(model, settings, len(training))

        def errors(windows: Tensor, generator: torch.Generator | None = None) -> Tensor:
            forecast: Tensor = model(windows[:, : settings.window], generator)
            return windows[:, settings.window :] - forecast

        def train_epoch(epoch: int) -> None:
            for batch in descent.batches(training, rng):
                descent.step(errors(batch, generator).square().mean())  # Eq. 8

        check = partial(validation.spread(_CHECK_WINDOWS).map, errors)
        facts = descent.run(train_epoch, lambda: float(np.square(check()).mean()), progress)

        last = validation.map(lambda windows: errors(windows)[:, -1].clone()) * self.span.width
        typical = np.sqrt(np.square(last).mean(axis=0) + history.floor**2).astype(np.float32)
        rate = rate_of(settings.half_life)  # Eq. 10
        evidence = evidence_of(np.abs(last[:: self.decimate]) / typical, settings)
        highest = lfilter([rate], [1, rate - 1], evidence, axis=0).max(axis=0).astype(np.float32)  # Eq. 11
        return model, TrainedGroup(self.lower(model, typical, sharpness), typical, highest, facts)

    def sketch(self, seed: int) -> TrainedGroup:
        """An untrained member of the right size."""
        ones = np.ones(len(self.tags), np.float32)
        return TrainedGroup(self.lower(self.forecaster(seeded(seed)[1]), ones, tuple(ones.tolist())), ones, ones)

    @property
    def taps(self) -> tuple[float, ...]:
        """Eq. 2. The sums of Eqs. 3 and 5 cancel in Eq. 7. Taps too far back to count would only cost RAM."""
        back = 2.0 ** np.arange(self.settings.filter_taps) - 1
        weights = np.exp(-0.5 * (back / self.settings.filter_reach) ** 2).astype(np.float32)
        return tuple(weights[weights > 1e-7].tolist())

    def sharpness(self, history: History) -> tuple[float, ...]:
        """1 / 2δ2² of Eq. 4. Unless it is set, δ2 is twice each tag's own noise."""
        if self.settings.filter_range is not None:
            reach = self.settings.filter_range * self.span.width.astype(np.float64)
        else:
            # Second differences ignore ramps, and their median ignores steps. For white noise it is 1.65 σ.
            bends = np.concatenate([np.diff(part, 2, axis=0) for part in history.parts()])
            noise = np.median(np.abs(bends), axis=0) / 1.65 if len(bends) else 0.0
            reach = 2 * np.maximum(noise, history.floor)
        return tuple((0.5 / reach**2).astype(np.float32).tolist())

    def lower(self, model: Forecaster, typical: Floats, sharpness: tuple[float, ...]) -> Member:
        settings, span, count = self.settings, self.span, len(self.tags)
        visible = settings.window - settings.hidden_patches * settings.patch
        graph = Graph(visible + settings.horizon, count)
        # Input and forecast stop at the fences, so no forecast follows a gross fault or spreads it to other tags.
        past = ((graph.input[:visible] - span.middle) / span.width).maximum(-FENCE).minimum(FENCE)
        forecast = model.lower(past).maximum(-FENCE).minimum(FENCE) * span.width + span.middle
        ratio = abs(graph.input[-1] - forecast) / (settings.knee * typical)
        below = powered = ratio.minimum(1)
        for _ in range(settings.power - 1):
            powered = powered * below
        evidence = (powered + settings.power * ratio.maximum(1).log()) * settings.knee**settings.power
        bands = (Band(count), Band(count, rate_of(settings.half_life)))
        member = Member(self.tags, graph.finish(forecast, evidence), bands, self.decimate)
        return replace(member, taps=self.taps, sharpness=sharpness) if len(self.taps) > 1 else member


def denoise(rows: Floats, taps: tuple[float, ...], sharpness: tuple[float, ...]) -> Floats:
    """The sequential bilateral filter, with copies of the first sample for its history."""
    return bilateral_filter(np.pad(rows, ((2 ** (len(taps) - 1) - 1, 0), (0, 0)), "edge"), taps, sharpness)


def evidence_of(errors: Floats, settings: MaskedMlpSettings) -> Floats:
    """Eq. 9 for errors up to the knee. Beyond it the curve is a logarithm, so that a spike is soon forgotten."""
    ratio, power = errors / settings.knee, settings.power
    evidence: Floats = (np.minimum(ratio, 1) ** power + power * np.log(np.maximum(ratio, 1))) * settings.knee**power
    return evidence
