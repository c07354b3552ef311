"""The ten window features (section 3.1) and the window labels (section 4.3.2)."""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from edge.pack.network import Op
from host.data.table import FAULT, NORMAL
from host.detectors.parts.graph import Value, concat

FEATURES = ("mean", "std", "max", "min", "range", "median", "step mean", "step std", "slope", "autocorrelation")
Rule = Literal["any", "majority"]


def window_features(window: Value, floor: ArrayLike) -> Value:
    """The features of a window (samples, tags), as (features, tags).

    Autocorrelation fades to 0 as a tag's spread falls below its `floor`: on a flat window Eq. 4 is 0 / 0.
    """
    length = window.rows
    # Measured from the newest sample, a flat window is exactly 0 at any level, in every engine.
    relative = window - window[-1]
    offset = relative.mean(axis=0)
    centred = relative - offset
    energy = centred.square().sum(axis=0)
    steps = window[1:] - window[:-1]
    step_mean = steps.mean(axis=0)
    time = np.arange(length)[:, None] - (length - 1) / 2
    ordered = window.apply(Op.SORT)
    rows = [
        window[-1] + offset,  # Eq. 1
        (energy * (1 / length)).sqrt(),  # Eq. 2
        ordered[-1],
        ordered[0],
        ordered[-1] - ordered[0],
        ordered[(length - 1) // 2 : length // 2 + 1].mean(axis=0),
        step_mean,
        (steps - step_mean).square().mean(axis=0).sqrt(),
        (centred * (time / np.square(time).sum())).sum(axis=0),  # Eq. 3
        (centred[1:] * centred[:-1]).sum(axis=0) / (energy + length * np.square(floor)),  # Eq. 4
    ]
    return concat(rows, axis=0)


def feature_floor(floor: NDArray[np.float64], length: int) -> NDArray[np.float64]:
    """The least spread that each feature is credited with, (features, tags), given each tag's noise floor."""
    per_step = floor / length
    return np.stack([*[floor] * 6, per_step, floor, per_step, np.full_like(floor, 1 / np.sqrt(length))])


def window_targets(labels: NDArray[np.int8], ends: NDArray[np.intp], length: int, rule: Rule) -> NDArray[np.float64]:
    """+1 for a fault window and −1 for a normal one; 0 where unlabelled rows could tip the rule either way."""

    def count(label: int) -> NDArray[np.int64]:
        running: NDArray[np.int64] = np.concatenate([[0], np.cumsum(labels == label)])
        return running[ends + 1] - running[ends + 1 - length]

    needed = 1 if rule == "any" else length // 2 + 1
    return np.select([count(FAULT) >= needed, length - count(NORMAL) < needed], [1.0, -1.0])
