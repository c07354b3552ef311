"""Engines run a pack. They give the same numbers, and are imported only when chosen."""

from collections.abc import Sequence
from typing import Any, Protocol

from edge.alarm import AlarmState, Verdict
from edge.errors import InputError, suggest
from edge.pack import Pack

ENGINES = ("native", "numpy", "onnx", "tflite")


class Engine(Protocol):
    """Scores a stream, one sample at a time, in fixed memory."""

    name: str

    def step(self, sample: Sequence[float]) -> Verdict:
        """Score and judge one sample: plant units, in the pack's tag order. What is not finite is missing."""

    def explain(self) -> tuple[list[float], list[float]]:
        """Each tag's blame, and its expected value in plant units, as of the latest score."""

    def restart(self) -> None:
        """Warm up again, after a long gap. SPOT and a standing alarm stay."""

    def save(self) -> AlarmState:
        """What must survive a restart of the program."""

    def load(self, state: AlarmState) -> None:
        """Carry on from `state`. Raises ValueError if it does not suit the pack."""

    def trace(self, samples: Any, out: Any) -> None:
        """Score many samples without judging them.

        `samples` is a C-ordered float64 buffer (rows, tags). Each row of `out`, a float32 buffer (rows, 1 + 2·tags),
        gets the fusing network's output; a row with no score gets NaN, then zeros.
        """


def open_engine(pack: Pack, name: str | None = None) -> Engine:
    """The engine called `name`, or the best one installed."""
    if name is not None and name not in ENGINES:
        raise InputError(f"there is no engine {name!r}. {suggest(name, ENGINES)}")
    from edge.engines.reference import ReferenceEngine

    return ReferenceEngine(pack)
