"""Stretches of a history that look abnormal already, found without a trained model.

A model learns whatever its history holds as normal. So this looks for what is rare: a tag far beyond what it reaches
on other days, by itself or against the other tags, and a sensor that stands still far longer than it ever does.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from host.data.history import hold_last
from host.data.table import DAY, Table, runs_of

Values = NDArray[np.float64]
_FAR = 8.0  # spreads of the days' extremes
_LEAST_SPREAD = 0.08  # of a day's range
_SPIKE = 3  # times as far, for fewer than three rows
_FEWEST_DAYS, _PARTS = 6, 24  # a shorter history is judged in so many parts instead
_MOST_EPISODES = 2  # and one more for each 100 days. A tag that strays more often is only doing what it does
_MOST_SHARE = 0.3  # of the rows: more is a way of running, not an upset
_DEAD = 8  # times as long as the tag's third longest stand-still
_MOST_ROWS = 20_000
_MOST_RELATED_TAGS = 500


@dataclass(frozen=True)
class Oddity:
    start: int
    stop: int
    tags: tuple[str, ...]  # the farthest out first
    distance: float  # 1 is just odd enough
    kind: Literal["upset", "dead"] = "upset"


def find_oddities(table: Table, normal: NDArray[np.bool_], analog: Sequence[int]) -> tuple[Oddity, ...]:
    """The odd stretches among the `normal` rows, in time order. Only the tags `analog` can be odd."""
    rows = np.flatnonzero(normal)
    if len(rows) < 50 or not analog:
        return ()
    day = max(DAY / table.period, _PARTS) if table.period else np.inf
    in_days = len(rows) >= _FEWEST_DAYS * day
    parts = round(len(rows) / day) if in_days else _PARTS
    size = -(-len(rows) // _MOST_ROWS)
    means = _block_means(table, rows, size)

    oddities = []
    for tag in analog:
        for start, stop, distance in _stand_stills(table.values[rows, tag], day / 4):
            means[start // size : -(-stop // size), tag] = np.nan
            oddities += [Oddity(*span, (table.tags[tag],), distance, "dead") for span in _spans(rows[start:stop])]

    views = [means] if len(table.tags) > min(_MOST_RELATED_TAGS, len(means) / 10) else [means, _residuals(means)]
    episodes = sorted((*stray, tag) for view in views for tag in analog for stray in _strays(view[:, tag], parts))
    if not in_days:  # what a short history begins or ends with may be the plant warming up
        episodes = [episode for episode in episodes if episode[0] > 0 and episode[1] < len(means)]
    groups: list[tuple[int, int, dict[int, float]]] = []
    for start, stop, distance, tag in episodes:
        # What lasts far longer or shorter than its neighbour in time is another matter.
        group = next((g for g in reversed(groups) if start <= g[1] + 2 and _alike(stop - start, g[1] - g[0])), None)
        first, last, reach = groups.pop(groups.index(group)) if group else (start, stop, {})
        groups.append((first, max(last, stop), reach | {tag: max(distance, reach.get(tag, 0.0))}))
    for start, stop, reach in groups:
        tags = tuple(table.tags[tag] for tag in sorted(reach, key=lambda tag: -reach[tag]))
        oddities += [Oddity(*span, tags, max(reach.values())) for span in _spans(rows[start * size : stop * size])]
    return tuple(sorted(oddities, key=lambda oddity: oddity.start))


def _alike(one: int, other: int) -> bool:
    return max(one, other) <= 4 * min(one, other) + 10


def _spans(rows: NDArray[np.intp]) -> list[tuple[int, int]]:
    """Labelled faults may lie between the rows."""
    return [(int(part[0]), int(part[-1]) + 1) for part in np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1)]


def _block_means(table: Table, rows: NDArray[np.intp], size: int) -> Values:
    """The mean of every `size` of `rows`; NaN where a tag has no value in them."""
    parts = []
    for start in range(0, len(rows), 256 * size):
        block = np.clip(table.values[rows[start : start + 256 * size]], -1e100, 1e100)
        cuts = np.arange(0, len(block), size)
        known = np.isfinite(block)
        with np.errstate(invalid="ignore"):
            parts.append(np.add.reduceat(np.where(known, block, 0), cuts) / np.add.reduceat(known, cuts, dtype=int))
    return np.concatenate(parts)


def _residuals(means: Values) -> Values:
    """What a ridge regression on the other tags leaves of each tag, fitted again without the worst rows."""
    filled = np.column_stack([hold_last(column) for column in means.T])
    centred = filled - filled.mean(axis=0)
    scaled = centred / np.maximum(centred.std(axis=0), 1e-100)
    trusted = np.ones(len(scaled), bool)
    for _ in range(3):
        around = scaled - scaled[trusted].mean(axis=0)
        precision = np.linalg.inv(around[trusted].T @ around[trusted] / trusted.sum() + 1e-2 * np.eye(means.shape[1]))
        weighted = around @ precision
        distance = (weighted * around).sum(axis=1)
        trusted = distance <= np.quantile(distance, 0.9)
    # No relation is trusted to better than 5% of a tag's spread.
    dither = 0.05 * np.cos(2.399963 * np.arange(len(scaled)))[:, None]
    return np.where(np.isfinite(means), weighted / np.diag(precision) + dither, np.nan)


def _strays(column: Values, parts: int) -> Iterator[tuple[int, int, float]]:
    """The few runs in which `column` goes far beyond its extremes in most `parts` of the history."""
    pieces = [piece[np.isfinite(piece)] for piece in np.array_split(column, parts)]
    highs, lows = (np.array([pick(piece) for piece in pieces if len(piece)]) for pick in (np.max, np.min))
    if len(highs) < _FEWEST_DAYS or not (width := float(np.median(highs - lows))):
        return  # it mostly rests at one value, and has no usual range
    for extremes, values in ((highs, column), (-lows, -column)):
        usual = np.median(extremes)
        spread = max(1.4826 * float(np.median(np.abs(extremes - usual))), _LEAST_SPREAD * width)
        distance = np.nan_to_num(hold_last((values - usual) / (_FAR * spread)))
        # A run takes in the way out and the way back.
        runs = [(a, b, float(distance[a:b].max())) for a, b in runs_of(distance > 1 / _FAR)]
        runs = [run for run in runs if run[2] > 1]
        if len(runs) > _MOST_EPISODES + parts // 100:
            habit = np.median([run[2] for run in runs])
            runs = [run for run in runs if run[2] > _SPIKE * habit][:_MOST_EPISODES]
        if sum(stop - start for start, stop, _ in runs) <= _MOST_SHARE * len(column):
            yield from (run for run in runs if run[1] - run[0] >= 3 or run[2] > _SPIKE)


def _stand_stills(column: Values, shortest: float) -> Iterator[tuple[int, int, float]]:
    """The runs of one value that last for at least `shortest` rows, in a tag that otherwise keeps moving."""
    known = np.flatnonzero(np.isfinite(column))
    starts = np.flatnonzero(np.diff(column[known], prepend=np.nan) != 0)
    lengths = np.diff(starts, append=len(known))
    if len(starts) >= 50:
        limit = max(_DEAD * np.sort(lengths)[-1 - _MOST_EPISODES], shortest, 20)
        for start, length in zip(starts[lengths >= limit], lengths[lengths >= limit], strict=True):
            yield int(known[start]), int(known[start + length - 1]) + 1, float(length / limit)
