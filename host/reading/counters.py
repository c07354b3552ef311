"""Telling counters from tags. A counter never returns to the range that a model learned, so it would alarm for ever."""

import re

import numpy as np
from numpy.typing import NDArray

from edge.tabular.cells import key_of
from edge.tabular.stamps import scale_of

Values = NDArray[np.float64]
_ROW_NUMBER = re.compile(
    r"(?:row|record|rec|sample|seq|sequence|line|scan|entry|obs|lfd)?(?:id|no|nr|num|number|index|idx|count|counter)?"
    r"|level\d|column1|[nit]|step|timestep|tick"
)
_IDENTIFIER = re.compile(
    r"(?:batch|lot|order|run|serial|job)(?:id|no|nr|number)|batch|lot|simulationrun|unnamed0|index"
)
_TOTAL = re.compile(r"tot|count|cnt|cum|hours|hrs|runtime|uptime|[kmw]wh|energy|z(?:ä|ae)hler|^fq")


def is_whole(values: Values) -> bool:
    return not (np.floor(values) < values).any()


def is_counter(name: str, values: Values) -> bool:
    """Whether a column counts rows, batches, seconds or a running total. Its rows may be in any order."""
    key, start = key_of(name), values[:1000]
    repeats = 2 * len(np.unique(start)) < len(start)
    if (repeats or not is_whole(start)) and not (_TOTAL.search(key) or _IDENTIFIER.fullmatch(key)):
        return False
    whole = is_whole(values)
    values = values[np.isfinite(values)]
    if len(values) < 2:
        return False
    steps = np.diff(values)
    fewer, more = sorted((int((steps > 0).sum()), int((steps < 0).sum())))
    if _TOTAL.search(key) and more >= 10 and not fewer:
        return True
    if not whole:
        return False
    if _IDENTIFIER.fullmatch(key):
        return True
    if _ROW_NUMBER.fullmatch(key) and (more >= 0.9 * len(steps) or _ones(np.diff(np.sort(values))) >= 0.9):
        return True
    scale = scale_of(values[0])
    is_epoch = scale is not None and scale.utc and more >= 0.99 * len(steps)
    is_shuffled = len(values) >= 20 and np.ptp(values) == len(steps) and _ones(np.diff(np.sort(values))) == 1
    return len(values) >= 10 and bool(is_epoch or is_shuffled or max(_ones(steps), _ones(-steps)) >= 0.99)


def _ones(steps: Values) -> float:
    return float((steps == 1).mean())
