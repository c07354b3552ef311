"""The default model: several views of the plant, chosen without labels and fused into one score.

docs/default-model.md explains the method. In short: `residuals` learns what is normal, `views` turns departures from
it into standard scores, `choice` keeps those that find the most of the faults in `trials`, and `network` lowers them.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from pydantic import Field

from host.data.faults import KINDS
from host.data.history import History
from host.data.table import FAULT
from host.data.wording import counted
from host.detectors.base import Detector, Fitted, Job
from host.detectors.default.choice import MARGIN, MEMORY, Candidate, Choice, base_choice, grow, survey
from host.detectors.default.guests import audition, supervised_help
from host.detectors.default.network import Core
from host.detectors.default.trials import Trials, make_trials
from host.settings import Settings
from host.threshold.calibration import false_alarm_rate
from host.threshold.options import AlarmOptions

GUESTS = ("pca", "masked-mlp", "cpatch-bls", "baae")
SUPERVISED = "is-bls"
_LAGS = (2, 1, 4)  # in order of preference
_ROWS_PER_WEIGHT = 30  # that the longest forecast needs, to be worth trying
_MOST_AUDITION_ROWS = 50_000


class DefaultSettings(Settings):
    lags: int | None = Field(None, ge=1, le=16)
    guests: bool = True  # whether the papers' light detectors may join


class Default(Detector[DefaultSettings]):
    """The score is in standard deviations: that of the view and the tag that are furthest from normal."""

    name = "default"
    settings_type = DefaultSettings
    holdout = 0.0

    def rows_needed(self, tags: int) -> int:
        return 100

    def stretch_needed(self, tags: int) -> int:
        return 24 + (self.settings.lags or max(_LAGS))

    def companions(self, history: History) -> tuple[str, ...]:
        """A guest's tail is only known from its held-out rows, so they must be enough to confirm the budget."""
        if not self.settings.guests:
            return ()
        confirmable = len(history) * Detector.holdout * false_alarm_rate(AlarmOptions(), history.period) >= 1
        labelled = history.labels is not None and (history.labels == FAULT).any()
        return (*(GUESTS if confirmable else ()), *([SUPERVISED] if labelled else []))

    def jobs(self, history: History) -> Sequence[Job]:
        trials = self._trials(history)
        return [partial(survey, history, lags, trials) for lags in self._lags(history)]

    def assemble(self, history: History, results: Sequence[Any]) -> Fitted:
        return self.combine(history, results, {})

    def combine(
        self, history: History, results: Sequence[tuple[Core, list[Candidate]]], companions: Mapping[str, Fitted]
    ) -> Fitted:
        trials, period = self._trials(history), history.period
        options = []
        for rank, (core, views) in enumerate(results):
            choice = grow(base_choice(core, views, self.budget), views, trials, period, self.budget)
            options.append(
                (choice.fits(self.budget), choice.merit(trials, period) - MARGIN * bool(rank), choice, views)
            )
        # When nothing fits, the smallest is the nearest.
        _, _, choice, views = max(options, key=lambda o: (o[0], o[1] if o[0] else -o[2].core.lags))

        unseen = self._unseen(history)
        auditions = (audition(name, companions[name], unseen, trials) for name in GUESTS if name in companions)
        guests = [guest for guest in auditions if guest]
        choice = grow(choice, guests, trials, period, self.budget)
        notes, held_out = [], choice.held_out
        if SUPERVISED in companions:
            helper, verdict, on_faults = supervised_help(SUPERVISED, companions[SUPERVISED], choice, history)
            if helper and not choice.plus(helper).fits(self.budget):
                helper, verdict = None, f"{SUPERVISED} would help, but does not fit {self.budget.name}."
            if helper and on_faults is not None:
                choice = choice.plus(helper)
                # The finished model has learned from these fault rows, so it must not be judged on them.
                held_out = np.fmax(choice.held_out, on_faults)
            notes.append(verdict)
        if choice.core.drift.reach:
            notes.append("the history is shorter than a day, so slow drift is followed, within bounds.")
        facts = _describe(choice, [*views, *guests], trials, period)
        return Fitted(choice.pipeline(), (facts["why"], *notes), MEMORY, held_out, facts, choice.tests)

    def _lags(self, history: History) -> list[int]:
        if self.settings.lags:
            return [self.settings.lags]
        return [
            lags for lags in _LAGS if lags <= _LAGS[0] or len(history) >= _ROWS_PER_WEIGHT * lags * len(history.tags)
        ]

    def _unseen(self, history: History) -> History:
        """The newest rows, which no guest trained on."""
        return history.between(1 - min(Detector.holdout, _MOST_AUDITION_ROWS / len(history)), 1)

    def _trials(self, history: History) -> Trials:
        unseen = self._unseen(history)
        with_guests = GUESTS[0] in self.companions(history) and len(unseen.window_ends(self.rows_needed(0))) > 0
        return make_trials(unseen if with_guests else history, max(self._lags(history)), self.seed)


def _describe(choice: Choice, candidates: Sequence[Candidate], trials: Trials, period: float) -> dict[str, Any]:
    """The choice and its grounds, for the run and the report."""
    found = trials.found(choice.alarms(trials, period))
    names = [candidate.name for candidate in choice.chosen]
    alone = {c.name: trials.found(Choice(choice.core, (c,)).alarms(trials, period)).mean() for c in candidates}
    return {
        "why": (
            f"{len(alone.keys() & names)} of {len(alone)} ways to watch the plant, on a forecast from "
            f"{counted(choice.core.lags, 'sample')}, found {found.mean():.0%} of {len(found)} faults injected into "
            f"held-out rows at the default false alarm budget; the best single one found {max(alone.values()):.0%}."
        ),
        "chosen": names,
        "lags": choice.core.lags,
        "candidates": [{"name": name, "found": float(share), "chosen": name in names} for name, share in alone.items()],
        "found_by_kind": {kind: float(found[np.array(trials.kinds) == kind].mean()) for kind in KINDS},
    }
