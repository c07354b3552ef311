"""Keeping out of training what would spoil it.

One −9999 would widen a tag's range until no fault shows in it. A totalizer leaves its range for good sooner or later.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from edge.errors import InputError
from host.data.table import DAY, FAULT, Table, runs_of
from host.data.wording import counted

_RARE = 0.01  # the share of rows at either end that may be wild
_FAR = 10.0  # widths of the other rows' range, beyond it
_TOTALIZER_STEPS = 20  # rises with no fall in a day or more; over a shorter time it may be a plant warming up
_GLITCH_ROWS = 2
_HABIT = 3  # a tag that goes that far this often, for longer than a glitch, has a rare state and is left alone


def screen(table: Table) -> tuple[Table, list[str]]:
    """`table` without its totalizers and with its wild values made missing, and a line for each tag affected."""
    usable = np.ones(len(table), bool) if table.labels is None else table.labels != FAULT
    values, kept, notes = table.values, [], []
    for number, tag in enumerate(table.tags):
        column = np.where(usable, table.values[:, number], np.nan)
        if len(table) * table.period >= DAY and _only_rises(column):
            notes.append(f"{tag} only ever rises, like a totalizer, and is left out. Export its rate to watch it.")
            continue
        kept.append(tag)
        if (wild := _wild(column)).any():
            values = values.copy() if values is table.values else values
            values[wild, number] = np.nan
            notes.append(
                f"{tag}: training leaves out {counted(int(wild.sum()), 'wild value')}, such as {column[wild][0]:g}."
            )
    if not kept:
        raise InputError(f"every tag of {table.name} only ever rises, like a totalizer. Export their rates.")
    return replace(table, values=values).select(kept), notes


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
