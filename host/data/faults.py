"""Faults of known size, injected into normal data to measure what a model would catch."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

KINDS = ("step", "drift", "stuck", "noise", "replay", "relation")
Series = NDArray[np.floating[Any]]


def inject(kind: str, values: Series, size: float, other: Series, rng: np.random.Generator) -> Series:
    """What a faulty sensor would give in place of `values`.

    `size`, in the units of `values`, matters to a step, a drift and noise. `other` is the same tag at another time.
    """
    match kind:
        case "step":
            return values + size
        case "drift":
            return values + size * np.arange(1, len(values) + 1) / len(values)
        case "stuck":
            return np.full_like(values, values[0])
        case "noise":
            return values + rng.normal(0, abs(size), len(values))
        case "replay":
            return other[: len(values)].copy()
        case "relation":  # it moves as much as before, but against the tags that it used to follow
            return float(2 * values[0]) - values
    raise ValueError(f"there is no fault {kind!r}")
