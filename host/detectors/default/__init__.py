"""The default model: two linear models of the plant, under the watch that every light detector gets.

docs/method/default-model.md explains the method. `residuals` fits the models, and `network` lowers them.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from pydantic import Field

from edge.pack.cost import bare_pack, pack_cost
from host.data.history import History
from host.data.table import FAULT
from host.detectors.base import Detector, Fitted, Progress
from host.detectors.default.candidates import try_supervised, try_unsupervised
from host.detectors.default.network import Candidate, lower
from host.detectors.default.residuals import FOLDS, Maps, fit_residuals
from host.detectors.parts.tracing import blank_trace, trace_history
from host.settings import Settings
from host.threshold.limits import rate_of
from host.threshold.series import running_mean

UNSUPERVISED = ("pca", "masked-mlp", "cpatch-bls", "baae")
SUPERVISED = "is-bls"
_LAGS, _HALF_LIFE = 2, 4


class DefaultSettings(Settings):
    lags: int | None = Field(None, ge=1, le=16)
    guests: bool | None = None  # whether the papers' light detectors may join. By default only is-bls may, given labels


@dataclass(frozen=True, kw_only=True)
class _Alone(Fitted):
    maps: Maps


class Default(Detector[DefaultSettings]):
    """A forecast of each tag from the last samples of all, and each tag's relation to the others at the same moment."""

    name = "default"
    settings_type = DefaultSettings

    def rows_needed(self, tags: int) -> int:
        return 100

    def stretch_needed(self, tags: int) -> int:
        return 24 + (self.settings.lags or _LAGS)

    def candidates(self, history: History) -> tuple[str, ...]:
        """The detectors that training must offer to `join`."""
        labelled = history.labels is not None and (history.labels == FAULT).any() and self.settings.guests is not False
        return (*(UNSUPERVISED if self.settings.guests else ()), *([SUPERVISED] if labelled else []))

    def learn(self, history: History, progress: Progress) -> Fitted:
        lags = self.settings.lags or _LAGS
        residuals = fit_residuals(history, lags)
        out, held_out = blank_trace(len(history.values), len(history.tags))
        edges = [0, *(int(block[0]) for block in residuals.blocks[1:]), len(history.values)]
        # The last block goes first: each warms up on rows of the one before, whose own scores then replace those.
        for done, (maps, (first, end)) in enumerate(reversed([*zip(residuals.folds, pairwise(edges), strict=True)])):
            cut = [(max(start, first - lags), min(stop, end)) for start, stop in history.stretches]
            trace_history(
                lower(history.tags, maps), history, [(start, stop) for start, stop in cut if start < stop], out
            )
            progress((done + 1) / FOLDS)
        score, expected = held_out.score.copy(), held_out.expected.copy()
        model = lower(history.tags, residuals.whole)
        return _Alone(model, held_out=score, held_out_expected=expected, facts={"lags": lags}, maps=residuals.whole)

    def join(self, history: History, fitted: Fitted, candidates: Mapping[str, Fitted], watched: bool = True) -> Fitted:
        """What this detector `fitted`, with those of the `candidates` that make it better and still fit.

        Unless it will be `watched`, it smooths its score itself.
        """
        assert isinstance(fitted, _Alone) and fitted.held_out is not None
        maps = fitted.maps
        rate = 1.0 if watched else rate_of(_HALF_LIFE)
        if not watched:
            scored, score = np.isfinite(fitted.held_out), fitted.held_out.copy()
            score[scored] = running_mean(score[scored], rate, float(score[scored].mean()))
            fitted = replace(fitted, held_out=score, memory=2 * _HALF_LIFE)
        joined: list[Candidate] = []
        notes, held_out = [], np.asarray(fitted.held_out)
        for name, other in candidates.items():
            own = lower(history.tags, maps, joined, rate)
            if name == SUPERVISED:
                trial = try_supervised(name, other, own, held_out, history)
            else:
                trial = try_unsupervised(name, other, own, held_out, history, self.seed)
            if trial.candidate:
                larger = bare_pack(lower(history.tags, maps, [*joined, trial.candidate]))
                if pack_cost(larger, self.budget.kind, watched=watched).load(self.budget) > 1:
                    notes.append(f"{name} would help, but does not fit {self.budget.name}.")
                    continue
                joined, held_out = [*joined, trial.candidate], trial.held_out
            notes.append(trial.verdict)
        facts = {"chosen": [candidate.name for candidate in joined], "lags": self.settings.lags or _LAGS}
        return replace(
            fitted, model=lower(history.tags, maps, joined, rate), notes=tuple(notes), held_out=held_out, facts=facts
        )
