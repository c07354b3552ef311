"""The interface that every detector has.

A light detector learns a `Pipeline`, which any engine runs. A host-only detector learns a `HostModel`. Neither sets
its own threshold: `host.training` calibrates one on its cross-validated scores.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from edge.pack.budget import Budget, load_budget
from edge.pack.pipeline import Pipeline
from host.data.history import Floats, History
from host.settings import Settings

Progress = Callable[[float], None]  # takes the share of a job that is done
Job = Callable[[Progress], Any]  # must pickle, and give the same result on any machine


def no_progress(share: float) -> None:
    """A `Progress` that shows nothing."""


class Trace(NamedTuple):
    """A model's view of consecutive rows."""

    score: Floats  # (rows,): high is anomalous; NaN during warm-up
    blame: Floats  # (rows, tags): 0 or more
    expected: Floats  # (rows, tags), scaled


class HostModel(Protocol):
    """A trained model that cannot be packed."""

    def trace(self, values: Floats) -> Trace:
        """Score one stretch of scaled, filled samples, causally."""

    def arrays(self) -> dict[str, NDArray[Any]]:
        """All that `Detector.restore` needs, as numeric arrays."""


@dataclass(frozen=True)
class Fitted:
    """What a detector learned."""

    model: Pipeline | HostModel
    notes: tuple[str, ...] = ()  # a line each for the user: sizes chosen, rows subsampled
    memory: int = 1  # roughly how many consecutive scores move together: the window, or the smoothing's reach
    held_out: Floats | None = None  # a cross-validated score for each row of `values`, or NaN
    facts: Mapping[str, Any] | None = None  # JSON for the run and the report
    held_out_expected: Floats | None = None  # (rows, tags) beside `held_out`. With it, a pipeline gets a watch


S = TypeVar("S", bound=Settings)


class Detector(ABC, Generic[S]):
    """The constructor stores settings; `fit` learns, and leaves the detector unchanged.

    Implement `learn`. A detector whose parts train independently overrides `jobs` and `assemble` as well.
    """

    name: ClassVar[str]
    settings_type: type[S]
    deployable: ClassVar[bool] = True
    supervised: ClassVar[bool] = False

    def __init__(self, settings: S | None = None, seed: int = 0, budget: Budget | None = None) -> None:
        self.settings = settings or self.settings_type()
        self.seed = seed
        self.budget = budget or load_budget()

    @abstractmethod
    def rows_needed(self, tags: int) -> int:
        """The fewest rows that `fit` can work with."""

    def stretch_needed(self, tags: int) -> int:
        """How many of them must follow each other with no long gap."""
        return self.rows_needed(tags)

    def objection(self, history: History) -> str | None:
        """Why this history will not do, for a reason other than its length."""
        return None

    def learn(self, history: History, progress: Progress) -> Fitted:
        """Train in one piece."""
        raise NotImplementedError

    def jobs(self, history: History) -> Sequence[Job]:
        """Independent pieces of work, for local cores or a cluster."""
        return [partial(self.learn, history)]

    def assemble(self, history: History, results: Sequence[Any]) -> Fitted:
        """Put the results of `jobs` together."""
        fitted: Fitted = results[0]
        return fitted

    def fit(self, history: History) -> Fitted:
        """Run the jobs here, one after another."""
        return self.assemble(history, [job(no_progress) for job in self.jobs(history)])

    def limit(self, held_out: NDArray[np.float32]) -> float | None:
        """The method's own fixed limit, given scores of normal rows that it did not see; None leaves it to SPOT."""
        return None

    def restore(self, arrays: Mapping[str, NDArray[Any]]) -> HostModel:
        """The host-only model that gave these `arrays`."""
        raise NotImplementedError


def shortfall(detector: Detector[Any], tags: int, rows: int, longest: int) -> str | None:
    """Why `rows` are too few for `detector`, if at most `longest` of those that it would learn from are unbroken."""
    needed = detector.rows_needed(tags)
    if rows < needed:
        return f"it needs {needed:,} {'' if detector.supervised else 'normal '}rows, and there are {rows:,}."
    if longest < (unbroken := detector.stretch_needed(tags)):
        return f"it needs {unbroken:,} rows in a row with no long gap or fault, and the longest run is {longest:,}."
    return None
