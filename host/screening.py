"""Keeping wild values out of training. One −9999 would otherwise widen a tag's range until no fault shows in it."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from host.table import FAULT, Table, runs_of

_RARE = 0.01  # the share of rows at either end that may be wild
_FAR = 10.0  # widths of the other rows' range, beyond it
_GLITCH_ROWS = 2
_HABIT = 3  # a tag that goes that far this often, for longer than a glitch, has a rare state and is left alone


def screen(table: Table) -> tuple[Table, list[str]]:
    """`table` with the wild values of its unlabelled and normal rows made missing, and a line for each tag affected."""
    usable = np.ones(len(table), bool) if table.labels is None else table.labels != FAULT
    values, notes = table.values, []
    for number, tag in enumerate(table.tags):
        column = np.where(usable, table.values[:, number], np.nan)
        if (wild := _wild(column)).any():
            values = values.copy() if values is table.values else values
            values[wild, number] = np.nan
            count, example = int(wild.sum()), column[wild][0]
            notes.append(f"{tag}: {count:,} of the values are wild, such as {example:g}, and left out of training.")
    return replace(table, values=values), notes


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
