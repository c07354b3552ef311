"""The geometry of the report's charts. The page draws it as SVG, with every label as ordinary text.

Rows run evenly along the x axis, so that a long gap or a new file takes no room. However many rows there are, a line
keeps the lowest and highest value of each column of pixels: no peak is lost, and the page's size is bounded.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any

import numpy as np
from matplotlib.dates import AutoDateLocator
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from host.data.table import Table, runs_of
from host.data.wording import moment, number

WIDTH, HEIGHT = 2000, 400  # of the SVG's own coordinates
Numbers = NDArray[np.floating[Any]]
Tick = tuple[float, str]  # percent along the axis, and the label
Band = tuple[float, float]  # left edge and width, in percent


@dataclass(frozen=True)
class Chart:
    lines: dict[str, str]  # SVG paths, by their style
    x_ticks: list[Tick]
    y_ticks: list[Tick]
    bands: dict[str, list[Band]] = field(default_factory=dict)  # shaded stretches, by their style
    breaks: list[float] = field(default_factory=list)


def line_chart(
    table: Table,
    rows: slice,
    lines: dict[str, Numbers],
    bands: dict[str, NDArray[np.bool_]],
    columns: int,
    ticks: int,
    ceiling: float = np.inf,
) -> Chart:
    """A chart of `lines` over `rows` of `table`, `columns` wide. Values above `ceiling` are drawn at it."""
    lines = {style: np.clip(values.astype(np.float64), -1e100, min(ceiling, 1e100)) for style, values in lines.items()}
    low, high = _limits(np.concatenate(list(lines.values())))
    levels = [level for level in MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(low, high) if low <= level <= high]
    digits = 2 + int(np.ceil(np.log10(max(abs(low), abs(high)) / (high - low) + 1)))
    count = rows.stop - rows.start
    breaks = [100 * (row - rows.start) / count for row in table.starts if rows.start < row < rows.stop]
    return Chart(
        {style: path(values, low, high, columns) for style, values in lines.items()},
        _time_ticks(table, rows, ticks),
        [(100 * (level - low) / (high - low), number(level, digits=digits)) for level in levels],
        {style: shaded(flags) for style, flags in bands.items()},
        breaks if len(breaks) <= 100 else [],
    )


def sparkline(values: Numbers, columns: int) -> str:
    values = np.clip(values, -1e100, 1e100)
    return path(values, *_limits(values), columns)


def path(values: Numbers, low: float, high: float, columns: int) -> str:
    """An SVG path through `values`, broken where they are NaN."""
    if len(values) > 2 * columns:
        cuts = np.arange(columns) * len(values) // columns
        x = np.repeat((np.arange(columns) + 0.5) / columns, 2)
        y = np.column_stack([np.fmin.reduceat(values, cuts), np.fmax.reduceat(values, cuts)])
        falling = values[cuts] > values[np.append(cuts[1:], len(values)) - 1]
        y = np.where(falling[:, None], y[:, ::-1], y).ravel()
    else:
        x, y = (np.arange(len(values)) + 0.5) / len(values), values
    known = np.isfinite(y)
    heights = HEIGHT * (high - np.where(known, y, low)) / (high - low)
    points = [f"{across:.0f} {down:.0f}" for across, down in zip(WIDTH * x, heights, strict=True)]
    return "".join("M" + " ".join(points[start:stop]) + "h0" for start, stop in runs_of(known))


def shaded(flags: NDArray[np.bool_], columns: int = 1000) -> list[Band]:
    """The runs of true rows. Those that would share a column of pixels are merged."""
    if len(flags) > columns:
        flags = np.logical_or.reduceat(flags, np.arange(columns) * len(flags) // columns)
    return [(100 * start / len(flags), 100 * (stop - start) / len(flags)) for start, stop in runs_of(flags)]


def _limits(values: Numbers) -> tuple[float, float]:
    known = values[np.isfinite(values)]
    low, high = (float(known.min()), float(known.max())) if len(known) else (0.0, 1.0)
    margin = max(0.06 * (high - low), 1e-6 * abs(high)) or 0.5
    return low - margin, high + margin


def _time_ticks(table: Table, rows: slice, most: int) -> list[Tick]:
    count = rows.stop - rows.start
    places: Sequence[float]
    if table.times is None:
        places = MaxNLocator(most, integer=True, steps=[1, 2, 5, 10]).tick_values(rows.start, rows.stop)
        ticks = [(row - rows.start, f"{row:,.0f}") for row in places]
    else:
        ticks = _round_times(table.times[rows], most)
        if len(ticks) < 2:
            places = np.linspace(0, count, max(most // 2, 2) + 2)[1:-1].tolist()
            ticks = [(place, moment(table, rows.start + int(place))) for place in places]
    kept: list[Tick] = []
    for row, label in ticks:
        across = 100 * (row + 0.5) / count
        if 0 <= across <= 97 and (not kept or across - kept[-1][0] > 80 / most):
            kept.append((across, label))
    return kept


def _round_times(times: NDArray[np.datetime64], most: int) -> list[tuple[float, str]]:
    """The rows at round times. None if the times do not rise, or if gaps swallow those."""
    second = np.timedelta64(1, "s")
    if times[-1] - times[0] < 5 * second or (np.diff(times) < -3600 * second).any():
        return []
    locator = AutoDateLocator(minticks=max(most // 2, 2), maxticks=2 * most)  # type: ignore[no-untyped-call]
    days = locator.tick_values(times[0].item(), times[-1].item())  # type: ignore[no-untyped-call]
    moments = [datetime(1970, 1, 1) + timedelta(seconds=round(86_400 * day)) for day in days]
    daily = all(time.hour == time.minute == time.second == 0 for time in moments)
    clock = "%H:%M:%S" if any(time.second for time in moments) else "%H:%M"
    near = max((times[-1] - times[0]) / 200, np.median(np.diff(times)))
    ticks = []
    for time in moments:
        row = int(np.searchsorted(times, np.datetime64(time)))
        if row < len(times) and np.datetime64(time) >= times[0] and times[row] - np.datetime64(time) <= near:
            midnight = time.hour == time.minute == time.second == 0
            date = f"{time:%b %Y}" if daily and all(t.day == 1 for t in moments) else f"{time.day} {time:%b}"
            ticks.append((float(row), date if midnight else format(time, clock)))
    return ticks
