"""Faults of known size, injected into normal data to measure what a model would catch."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

KINDS = ("step", "drift", "stuck", "noise", "replay", "relation")


def inject(kind: str, column: NDArray[Any], start: int, stop: int, size: float, rng: np.random.Generator) -> None:
    """Corrupt `column[start:stop]` in place. `size`, in the column's units, matters to a step, a drift and noise."""
    part = column[start:stop]
    match kind:
        case "step":
            part += size
        case "drift":
            part += np.linspace(0, size, len(part))
        case "stuck":
            part[:] = column[max(start - 1, 0)]
        case "noise":
            part += rng.normal(0, abs(size), len(part))
        case "replay":  # the tag's own values from another time
            source = int(rng.integers(len(column)))
            part[:] = column[(source + np.arange(len(part))) % len(column)]
        case "relation":  # it moves as much as before, but against the tags that it used to follow
            part[:] = 2 * part[0] - part
        case _:
            raise ValueError(f"there is no fault {kind!r}")
