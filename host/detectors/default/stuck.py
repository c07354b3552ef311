"""The watch for a sensor that stays exactly still, or a pump or valve that stays on, far longer than it ever did."""

from dataclasses import dataclass

import numpy as np

from host.data.history import Floats, History
from host.data.table import runs_of

STILL = 1e-7  # scaled: any smaller change is none
SCORE_AT_LIMIT = 5.0
_MARGIN = 4  # times the longest flat stretch in the history
_FEWEST_RUNS = 30  # of an on-off tag, for its cycle to be known
_REGULAR = 1.5  # its longest run against its median; a pump that follows demand varies more, and is not watched
_SHORTEST = 12  # samples
_LEAST_MOVING = 0.5  # a tag that repeats its value more often than this is a state, a set point or too coarse
_HIGHEST_FLOOR = 0.1  # a tag that barely leaves its noise floor goes flat as soon as it is logged more coarsely


@dataclass(frozen=True)
class Pace:
    """What each still sample adds to a tag's standard score: base + slope · value. Both are 0 for an unwatched tag."""

    base: Floats
    slope: Floats


def stuck_pace(history: History) -> Pace:
    base, slope = np.zeros((2, len(history.tags)), np.float32)
    for number, tag in enumerate(history.tags):
        parts = [part[:, number] for part in history.parts()]
        still = np.concatenate([np.abs(np.diff(part)) < STILL for part in parts])
        if 1 - still.mean() >= _LEAST_MOVING and history.floor[number] < _HIGHEST_FLOOR:
            longest = max((stop - start for start, stop in runs_of(still)), default=0)
            base[number] = SCORE_AT_LIMIT / (_MARGIN * longest + _SHORTEST)
        elif longest := _longest_regular_run(parts):
            slope[number] = SCORE_AT_LIMIT / (_MARGIN * longest + _SHORTEST) / (tag.high - tag.low)
            base[number] = -slope[number] * tag.low
    return Pace(base, slope)


def _longest_regular_run(parts: list[Floats]) -> int:
    """The longest time that an on-off tag was on, if it was on often and for much the same time; else 0."""
    values = np.concatenate(parts)
    if not ((values == values.min()) | (values == values.max())).all():
        return 0
    runs = [stop - start for part in parts for start, stop in runs_of(part > values.min())]
    return max(runs) if len(runs) >= _FEWEST_RUNS and max(runs) <= _REGULAR * np.median(runs) else 0


def stuck_scores(pace: Pace, levels: Floats) -> Floats:
    """The worst tag's score for `levels` of shape (trials, rows, tags)."""
    scores, state = np.zeros(levels.shape[:2], np.float32), np.zeros_like(levels[:, 0])
    for row in range(1, levels.shape[1]):
        now = levels[:, row]
        state = (state + pace.base + pace.slope * now) * (np.abs(now - levels[:, row - 1]) < STILL)
        scores[:, row] = state.max(axis=1)
    return scores
