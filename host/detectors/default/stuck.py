"""The watch for a stuck sensor: a tag that stays exactly still for far longer than it ever did."""

import numpy as np

from host.history import Floats, History
from host.table import runs_of

STILL = 1e-7  # scaled: any smaller change is none
SCORE_AT_LIMIT = 5.0
_MARGIN = 4  # times the longest flat stretch in the history
_SHORTEST = 12  # samples
_LEAST_MOVING = 0.5  # a tag that repeats its value more often than this is a state, a set point or too coarse
_HIGHEST_FLOOR = 0.1  # a tag that barely leaves its noise floor goes flat as soon as it is logged more coarsely


def stuck_pace(history: History) -> Floats:
    """What each still sample adds to a tag's standard score; 0 for a tag that is not watched."""
    pace = np.zeros(len(history.tags), np.float32)
    for tag in np.flatnonzero(history.floor < _HIGHEST_FLOOR):
        still = np.concatenate([np.abs(np.diff(part[:, tag])) < STILL for part in history.parts()])
        if 1 - still.mean() >= _LEAST_MOVING:
            longest = max((stop - start for start, stop in runs_of(still)), default=0)
            pace[tag] = SCORE_AT_LIMIT / (_MARGIN * longest + _SHORTEST)
    return pace


def stuck_scores(pace: Floats, levels: Floats) -> Floats:
    """The worst tag's score for `levels` of shape (trials, rows, tags)."""
    scores, state = np.zeros(levels.shape[:2], np.float32), np.zeros_like(levels[:, 0])
    for row in range(1, levels.shape[1]):
        state = (state + pace) * (np.abs(levels[:, row] - levels[:, row - 1]) < STILL)
        scores[:, row] = state.max(axis=1)
    return scores
