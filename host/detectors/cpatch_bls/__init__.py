"""CPatchBLS: two broad learning systems reconstruct each tag's patches. See docs/detectors/cpatch-bls.md."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from edge.pack.pipeline import Pipeline
from host.data.history import History
from host.detectors.base import Detector, Fitted, Job, Progress
from host.detectors.cpatch_bls.encoder import Encoder, Shape
from host.detectors.cpatch_bls.scale import Ends, Scale, Score, mean_of, patch_ends
from host.detectors.parts.graph import Graph
from host.detectors.parts.lowering import rate_of, single_member
from host.detectors.parts.sizing import largest_that_fits
from host.settings import Settings

PATCHES = (6, 22, 61)
_REFINING_PATCHES = 1024  # of all tags together
# Smaller and smaller models: the longest patch; groups and cascades of both feature and enhancement nodes.
_LADDER = ((61, 2, 2), (22, 2, 2), (22, 2, 1), (22, 1, 1), (6, 2, 1), (6, 1, 1))
Size = tuple[list[int], Shape]  # the patch lengths, and every branch's shape


class CpatchBlsSettings(Settings):
    variant: Literal["plain", "skp", "dual", "multi-scale"] = "multi-scale"
    score: Score = "combined"
    patches: tuple[Annotated[int, Field(ge=2, le=1000)], ...] | None = Field(None, min_length=1, max_length=8)
    group_size: int = Field(4, ge=1, le=32)
    feature_groups: int | None = Field(None, ge=1, le=16)
    feature_cascades: int | None = Field(None, ge=1, le=8)
    enhancement_groups: int | None = Field(None, ge=1, le=16)
    enhancement_cascades: int | None = Field(None, ge=1, le=8)
    kernel_terms: int = Field(2, ge=1, le=16)  # K
    sparsity: float = Field(1e-3, ge=0)  # the sparse autoencoder's λ
    shrink: float = Field(0.9, gt=0)  # s
    ridge: float = Field(0.2, ge=1e-6)  # c
    half_life: float = Field(4.0, ge=0)
    most_patches: int = Field(2000, ge=30)  # of each tag and length

    @model_validator(mode="after")
    def _divergence_has_two_branches(self) -> Self:
        if self.score == "divergence" and self.variant in ("plain", "skp"):
            raise ValueError('the divergence compares two branches, so set variant to "dual" or "multi-scale"')
        return self


class CpatchBls(Detector[CpatchBlsSettings]):
    """Evidence is averaged over patch lengths and tags (Eq. 14). The score is its log, smoothed."""

    name = "cpatch-bls"
    settings_type = CpatchBlsSettings

    def rows_needed(self, tags: int) -> int:
        return max(60, 2 * max(self.settings.patches or (0,)))

    def jobs(self, history: History) -> Sequence[Job]:
        (lengths, shape), _ = self._size(history)
        ends = patch_ends(history, max(lengths), self.settings.most_patches)
        return [partial(self._learn_scale, history, ends, length, shape) for length in lengths]

    def assemble(self, history: History, results: Sequence[Scale]) -> Fitted:
        settings, lengths = self.settings, [scale.length for scale in results]
        widths = [encoder.width for encoder in results[0].encoders]
        notes = [f"patches of {', '.join(map(str, lengths))} samples, {' + '.join(map(str, widths))} nodes"]
        notes += self._size(history)[1]
        if (available := len(history.window_ends(max(lengths)))) > settings.most_patches:
            notes.append(f"learned from {settings.most_patches:,} of each tag's {available:,} patches")
        if settings.score == "divergence":
            notes.append('the divergence alone is blind to gross faults: deploy score = "combined"')
        memory = max(1, round(2 * settings.half_life))
        return Fitted(self._lower(history, results), tuple(notes), memory, facts={"patches": lengths, "nodes": widths})

    def _draw(self, length: int, shape: Shape) -> list[Encoder]:
        """A branch depends on the seed, its patch length and its kind alone, so variants differ only as named."""
        settings = self.settings
        terms = {"plain": [0], "skp": [settings.kernel_terms]}.get(settings.variant, [0, settings.kernel_terms])
        return [
            Encoder.draw(np.random.default_rng([self.seed, length, k]), length, shape, k, settings.shrink)
            for k in terms
        ]

    def _learn_scale(self, history: History, ends: Ends, length: int, shape: Shape, progress: Progress) -> Scale:
        settings = self.settings
        few = history.window_ends(length, max(_REFINING_PATCHES // len(history.tags), 30))
        patches = history.windows(few, length).transpose(0, 2, 1).reshape(-1, length)
        encoders = [drawn.refined(patches, shape.group_size, settings.sparsity) for drawn in self._draw(length, shape)]
        progress(0.1)
        return Scale.fit(history, length, encoders, settings.ridge, ends)

    def _lower(self, history: History, scales: Sequence[Scale]) -> Pipeline:
        window = Graph(max(scale.length for scale in scales), len(history.tags)).input
        evidence = [scale.lower(window, self.settings.score) for scale in scales]
        expected, strength = mean_of([e.expected for e in evidence]), mean_of([e.strength for e in evidence])
        rate = rate_of(self.settings.half_life)
        if self.settings.score == "divergence":  # bounded, so it can be smoothed as it is
            return single_member(history.tags, expected, strength.mean(axis=0), strength.relu(), rate)
        score, blame = (strength.mean(axis=0) + 1e-3).log(), (strength + 1).log().square()
        return single_member(history.tags, expected, score, blame, rate, rest=-2.0)

    def _size(self, history: History) -> tuple[Size, tuple[str, ...]]:
        rng, count = np.random.default_rng(0), len(history.tags)

        def untrained(length: int, shape: Shape) -> Scale:
            encoders = tuple(self._draw(length, shape))
            # Random, as a pack stores equal constants once.
            decoders = tuple(rng.random((count, encoder.width)) for encoder in encoders)
            return Scale(length, encoders, decoders, rng.random((len(encoders), count)), rng.random(count))

        def sketch(size: Size) -> Pipeline:
            return self._lower(history, [untrained(length, size[1]) for length in size[0]])

        return largest_that_fits([*self._sizes(history)], sketch, self.budget)

    def _sizes(self, history: History) -> Iterator[Size]:
        settings = self.settings
        # Every gap costs a patch of warm-up, so most rows must lie in stretches that are much longer than one.
        runs = np.array([stop - start for start, stop in history.stretches])
        usual_run = float(runs @ runs / runs.sum())
        for longest, groups, cascades in _LADDER:
            suitable = [length for length in PATCHES if length <= min(longest, usual_run / 4)]
            lengths = sorted(set(settings.patches or suitable or PATCHES[:1]))
            shape = Shape(
                settings.group_size,
                settings.feature_groups or groups,
                settings.feature_cascades or cascades,
                settings.enhancement_groups or groups,
                settings.enhancement_cascades or cascades,
            )
            yield lengths if settings.variant == "multi-scale" else [lengths[len(lengths) // 2]], shape
