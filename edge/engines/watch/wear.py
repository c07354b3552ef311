"""Notices of tags that creep away from their relatives.

The limits follow whatever is slow enough. So the residual's mean over days is also held against a limit that was set
in training and never moves.
"""

import numpy as np

from edge.engines.watch.limits import width
from edge.engines.watch.state import Flag, Floats, State

RATE = 0.02  # for each hour: a half-life of a day and a half
CLIP = 3.0  # times the limit, so that one wild hour is no wear
GRACE = 168  # hours after an acceptance, in which a tag finds its new place


def crept(state: State) -> Floats:
    """How far each tag has crept beyond both its place in training and the one that was accepted."""
    creep, origin = state.tags.creep, state.tags.creep_origin
    beyond: Floats = creep - np.clip(creep, np.minimum(origin, 0), np.maximum(origin, 0))
    return beyond


def follow_creep(state: State, residuals: Floats) -> None:
    tags = state.tags
    counted = (tags.alarm == 0) & ~tags.have(Flag.DEAD) & tags.have(Flag.PRESENT)
    tags.creep_sum[counted] += (residuals - tags.creep)[counted]
    tags.creep_count[counted] += 1
    if state.bump("tick") < state.watch.hour:
        return
    state.head["tick"] = 0
    due, most = tags.creep_count > 0, CLIP * state.watched.wear
    tags.creep[due] += (RATE * np.clip(tags.creep_sum / tags.creep_count.astype(np.float32), -most, most))[due]
    tags.creep_sum[due] = tags.creep_count[due] = 0
    excused = due & (tags.grace > 0)
    tags.grace[excused] -= 1
    tags.creep_origin[excused] = tags.creep[excused]
    far = np.abs(crept(state)) > state.watched.wear
    for tag in np.flatnonzero((state.watched.wear > 0) & (tags.alarm == 0) & (far | (tags.notice > 0))).tolist():
        _judge(state, tag)


def _judge(state: State, tag: int) -> None:
    unit, limit = state.unit(tag), state.watched.wear[tag]
    creep = crept(state)[tag]
    # A tag that has been told of before must go farther, so that the seasons do not tell of it again and again.
    bar = 2 * unit["creep_told"] if unit["notice"] else 2 * limit if unit["creep_told"] > 0 else limit
    if unit["notice"] and abs(creep) < limit / 2:
        unit["notice"] = 0
    elif abs(creep) > bar and (unit["notice"] or _is_its_own(state, tag, creep, bar)):
        unit["notice_calls"] = unit["notice_calls"] + 1 if unit["notice"] else 1
        unit["notice"] = unit["notice"] or state.bump("numbers")
        unit["creep_told"] = abs(creep)
    else:
        return
    state.bump("changes")


def _is_its_own(state: State, tag: int, creep: float, bar: float) -> bool:
    """Whether neither the tags that have notices, nor one that has crept farther for its steadiness, account for it."""
    tags, quick = state.tags, state.tags.channels[0]
    moved, noticed = crept(state), tags.notice > 0
    own, widths = moved - (moved * noticed) @ state.coupling, np.maximum(width(quick), quick.first["floor"])
    others = ~noticed & (state.watched.wear > 0) & (np.arange(state.count) != tag)
    explain = (state.coupling[:, tag] * own / creep > 0.5) & (np.abs(own) / widths > abs(creep) / widths[tag])
    return bool(own[tag] * creep > bar * abs(creep) and not (others & explain).any())


def excuse(state: State, tag: int, offset: float) -> None:
    state.tags.grace[np.abs(state.coupling[tag] * offset) > state.watched.wear / 4] = GRACE


def end_notice(state: State, tag: int, accept: bool) -> None:
    tags = state.tags
    shares = state.coupling[tag] * crept(state)[tag]
    (tags.creep_origin if accept else tags.creep)[:] += shares if accept else -shares
    tags.notice[tag] = tags.creep_told[tag] = 0
    state.bump("changes")
