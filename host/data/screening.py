"""Keeping out of training what would spoil it.

One −9999, an upset that nobody labelled or a dead sensor would widen a tag's limits until no fault shows in it. A
totalizer leaves its range for good sooner or later.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from edge.errors import InputError
from host.data.oddities import Oddity, find_oddities
from host.data.table import DAY, FAULT, Table, runs_of
from host.data.wording import counted

_RARE = 0.01  # the share of rows at either end that may be wild
_FAR = 10.0  # widths of the other rows' range, beyond it
_TOTALIZER_STEPS = 20  # rises with no fall in a day or more; over a shorter time it may be a plant warming up
_GLITCH_ROWS = 2
_HABIT = 3  # a tag that goes that far this often, for longer than a glitch, has a rare state and is left alone
_FEWEST_LEVELS = 10  # of an analog tag
_WHOLE_PLANT = 0.5  # of the analog tags


class Screened(NamedTuple):
    table: Table  # without its totalizers, and with what is distrusted made missing
    notes: list[str]
    distrusted: tuple[Oddity, ...]


def screen(table: Table) -> Screened:
    usable = np.ones(len(table), bool) if table.labels is None else table.labels != FAULT
    values, kept, notes = table.values, [], []
    for number, tag in enumerate(table.tags):
        column = np.where(usable, table.values[:, number], np.nan)
        wild = _wild(column)
        if len(table) * table.period >= DAY and _only_rises(column[~wild]):
            notes.append(f"{tag} only ever rises, like a totalizer, and is left out. Export its rate to watch it.")
            continue
        kept.append(tag)
        if wild.any():
            values = values.copy() if values is table.values else values
            values[wild, number] = np.nan
            notes.append(
                f"{tag}: training leaves out {counted(int(wild.sum()), 'wild value')}, such as {column[wild][0]:g}."
            )
    if not kept:
        raise InputError(f"every tag of {table.name} only ever rises, like a totalizer. Export their rates.")
    tame = replace(table, values=values).select(kept)

    analog = [i for i, column in enumerate(tame.values.T) if _is_analog(column[usable])]
    distrusted = _not_stops(find_oddities(tame, usable, analog), tame, len(analog))
    values = tame.values.copy() if distrusted and tame.values is table.values else tame.values
    for oddity in distrusted:
        values[oddity.start : oddity.stop, [kept.index(tag) for tag in oddity.tags]] = np.nan
    return Screened(replace(tame, values=values), notes, distrusted)


def _is_analog(column: NDArray[np.float64]) -> bool:
    known = column[np.isfinite(column)]
    return len(np.unique(known[:: 1 + len(known) // 20_000])) >= _FEWEST_LEVELS


def _not_stops(oddities: tuple[Oddity, ...], table: Table, analog: int) -> tuple[Oddity, ...]:
    """What most of the plant does together for half a day is a way of running, as is a short history's one weekend."""

    def is_stop(oddity: Oddity) -> bool:
        long = [other for other in oddities if (other.stop - other.start) * table.period >= DAY / 2]
        tags = {tag for other in long if other.start < oddity.stop and oddity.start < other.stop for tag in other.tags}
        return oddity in long and len(tags) > max(_WHOLE_PLANT * analog, 2) and len(table) * table.period < 21 * DAY

    return tuple(oddity for oddity in oddities if not is_stop(oddity))


def _only_rises(column: NDArray[np.float64]) -> bool:
    steps = np.diff(column[np.isfinite(column)])
    return bool((steps >= 0).all() and (steps > 0).sum() >= _TOTALIZER_STEPS)


def _wild(column: NDArray[np.float64]) -> NDArray[np.bool_]:
    wild = np.zeros(len(column), bool)
    known = column[np.isfinite(column)]
    if len(known) < 1 / _RARE:
        return wild
    low, high = np.quantile(known, _RARE, method="higher"), np.quantile(known, 1 - _RARE, method="lower")
    if low == high:
        return wild  # an on-off tag that is seldom on
    far = (column < low - _FAR * (high - low)) | (column > high + _FAR * (high - low))
    episodes = runs_of(far)
    habit = sum(stop - start > _GLITCH_ROWS for start, stop in episodes) >= _HABIT
    return wild if habit else far
