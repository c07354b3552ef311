"""Five one-class detectors, combined by one of the strategies of the one-class paper."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, ClassVar, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from host.data.history import Floats, History
from host.detectors.base import Detector, Fitted, HostModel, Job, Trace
from host.detectors.ensemble.fenet import Fenet
from host.detectors.ensemble.strategies import Committee
from host.detectors.one_class.ae import Ae, AeSettings
from host.detectors.one_class.iforest import Iforest, IforestSettings
from host.detectors.one_class.lstm_ae import LstmAe
from host.detectors.one_class.ocsvm import Ocsvm, OcsvmSettings
from host.detectors.one_class.reconstruction import AutoencoderSettings
from host.detectors.one_class.statistic import Arrays, LimitSettings, OneClassDetector, kde_limit
from host.detectors.one_class.tcn_ae import TcnAe
from host.detectors.parts.regression import Matrix
from host.detectors.parts.sampling import thin

Strategy = Literal["fenet", "voting", "averaging", "bayesian", "weighted-voting", "weighted-averaging"]
MEMBER_SHARE = 2 / 3  # of the rows train the members; the strategy is fitted to their scores of the rest
_STRATEGY_ROWS = 10_000
_FEWEST_STRATEGY_ROWS = 20
_CHUNK = 4096


class EnsembleSettings(LimitSettings):
    """See docs/detectors/ensemble.md."""

    strategy: Strategy = "fenet"
    layers: int = Field(1, ge=1, le=3)
    window: int = Field(8, ge=2, le=16)  # w of FENet
    ocsvm: OcsvmSettings = OcsvmSettings()
    iforest: IforestSettings = IforestSettings()
    ae: AeSettings = AeSettings()
    lstm_ae: AutoencoderSettings = AutoencoderSettings()
    tcn_ae: AutoencoderSettings = AutoencoderSettings()


@dataclass(frozen=True)
class Members:
    """The trained members, by name."""

    models: Mapping[str, HostModel]
    warm_up: int

    def survey(self, values: Floats) -> tuple[Matrix, Floats, Floats]:
        """Statistics (rows, members), NaN during warm-up; the mean share of blame; the median expected value."""
        statistics = np.full((len(values), len(self.models)), np.nan)
        blame, expected = np.zeros_like(values), np.zeros_like(values)
        for start in range(self.warm_up, len(values), _CHUNK):
            traces = [model.trace(values[start - self.warm_up : start + _CHUNK]) for model in self.models.values()]
            scores, blames, guesses = (np.stack(part)[:, self.warm_up :] for part in zip(*traces, strict=True))
            rows = slice(start, start + _CHUNK)
            statistics[rows] = np.exp(scores.T, dtype=np.float64)
            blame[rows] = (blames / (blames.sum(axis=2, keepdims=True) + 1e-12)).mean(axis=0)
            expected[rows] = np.median(guesses, axis=0)
        return statistics, blame, expected


@dataclass(frozen=True)
class Combined:
    """The members and their strategy. Scores that have no bound are on a logarithmic scale."""

    members: Members
    strategy: Strategy
    combiner: Committee | Fenet

    def trace(self, values: Floats) -> Trace:
        statistics, blame, expected = self.members.survey(values)
        score = np.full(len(values), np.nan, np.float32)
        score[self.members.warm_up :] = self._combine(statistics[self.members.warm_up :])
        return Trace(score, blame, expected)

    def _combine(self, statistics: Matrix) -> Matrix:
        if isinstance(self.combiner, Fenet):
            return np.log1p(self.combiner.distance(statistics))
        score: Matrix = getattr(self.combiner, self.strategy.replace("-", "_"))(statistics)
        return np.arcsinh(score) if self.strategy.endswith("averaging") else score

    def arrays(self) -> Arrays:
        parts = {name: model.arrays() for name, model in self.members.models.items()}
        parts["strategy"] = self.combiner.arrays() if isinstance(self.combiner, Fenet) else asdict(self.combiner)
        return {f"{name}.{key}": array for name, part in parts.items() for key, array in part.items()}


class Ensemble(Detector[EnsembleSettings]):
    """Members, strategy and limit each learn from rows of their own, in that order of time."""

    name = "ensemble"
    settings_type = EnsembleSettings
    deployable: ClassVar[bool] = False

    @property
    def members(self) -> list[OneClassDetector[Any]]:
        kinds = (Ocsvm, Iforest, Ae, LstmAe, TcnAe)
        return [kind(getattr(self.settings, kind.name.replace("-", "_")), self.seed, self.budget) for kind in kinds]

    @property
    def _member_window(self) -> int:
        return max(member.window for member in self.members)

    @property
    def _reach(self) -> int:
        """The rows that one score looks at."""
        settings = self.settings
        return self._member_window + (settings.strategy == "fenet") * (settings.layers + 1) * (settings.window - 1)

    def rows_needed(self, tags: int) -> int:
        for_members = max(member.rows_needed(tags) for member in self.members) / MEMBER_SHARE
        return int(max(for_members, (self._reach + _FEWEST_STRATEGY_ROWS) / (1 - MEMBER_SHARE))) + 2

    def objection(self, history: History) -> str | None:
        for part in history.split(MEMBER_SHARE):
            if len(part.window_ends(self._reach)) < _FEWEST_STRATEGY_ROWS:
                return f"it needs runs of {self._reach + _FEWEST_STRATEGY_ROWS} unbroken rows, both early and late."
        return None

    def jobs(self, history: History) -> Sequence[Job]:
        """One for each member. Their results do not depend on the strategy."""
        return [job for member in self.members for job in member.jobs(history.between(0, MEMBER_SHARE))]

    def assemble(self, history: History, results: Sequence[Any]) -> Fitted:
        settings = self.settings
        early, late = history.split(MEMBER_SHARE)
        fitted = {m.name: m.assemble(early, [result]) for m, result in zip(self.members, results, strict=True)}
        members = self._restore_members({m.name: arrays for m, (arrays, _) in zip(self.members, results, strict=True)})
        # FENet's windows do cross the joins here. They are few, and both sides are normal.
        parts = thin(late, _STRATEGY_ROWS, self._reach).parts()
        statistics = np.concatenate([members.survey(part)[0][members.warm_up :] for part in parts])
        combiner: Committee | Fenet
        if settings.strategy == "fenet":
            combiner = Fenet.fit(statistics, settings.window, settings.layers)
        else:
            combiner = Committee.of(statistics, settings.confidence)
        notes = [f"{settings.strategy}, fitted to {len(statistics):,} rows that the members did not see"]
        notes += [f"{name}: {'; '.join(member.notes)}" for name, member in fitted.items()]
        return Fitted(Combined(members, settings.strategy, combiner), tuple(notes), self._reach)

    def limit(self, held_out: NDArray[np.float32]) -> float | None:
        fixed = {"voting": len(self.members) / 2, "weighted-voting": 0.5, "bayesian": 1 - self.settings.confidence}
        return fixed.get(self.settings.strategy) or kde_limit(held_out, self.settings.confidence)

    def restore(self, arrays: Mapping[str, NDArray[Any]]) -> Combined:
        settings = self.settings
        parts: dict[str, Arrays] = {}
        for key, array in arrays.items():
            name, _, rest = key.partition(".")
            parts.setdefault(name, {})[rest] = array
        members = self._restore_members(parts)
        if settings.strategy == "fenet":
            return Combined(members, "fenet", Fenet.restore(parts["strategy"], settings.window, settings.layers))
        return Combined(members, settings.strategy, Committee(**parts["strategy"]))

    def _restore_members(self, arrays: Mapping[str, Arrays]) -> Members:
        models = {member.name: member.restore(arrays[member.name]) for member in self.members}
        return Members(models, self._member_window - 1)
