"""Stretches of a history that look abnormal already, found without a trained model.

A model learns whatever its history holds as normal. So this looks for rare excursions of two kinds: a tag far from its
own usual range, and a tag far from what the other tags imply.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from host.data.table import Table, runs_of

Values = NDArray[np.float64]
_FAR = 6.0  # robust standard deviations
_SPIKE = 20.0  # what a single row must reach
_MOST_EPISODES = 5  # a tag that strays more often is only doing what it does
_MOST_BLOCKS = 20_000
_MOST_RELATED_TAGS = 500


@dataclass(frozen=True)
class Oddity:
    start: int
    stop: int
    tags: tuple[str, ...]  # the farthest out first
    distance: float  # in robust standard deviations


def find_oddities(table: Table, normal: NDArray[np.bool_], analog: Sequence[int]) -> tuple[Oddity, ...]:
    """The odd stretches among the `normal` rows, in time order. Only the tags `analog` can be odd."""
    rows = np.flatnonzero(normal)
    if len(rows) < 50 or not analog:
        return ()
    size = -(-len(rows) // _MOST_BLOCKS)
    means = _block_means(table, rows, size)
    views = [means] if len(table.tags) > min(_MOST_RELATED_TAGS, len(means) / 10) else [means, _residuals(means)]
    episodes = sorted(
        (start, stop, distance, tag)
        for view in views
        for tag in analog
        for start, stop, distance in _strays(view[:, tag])
    )
    groups: list[tuple[int, int, dict[int, float]]] = []
    for start, stop, distance, tag in episodes:
        if not groups or start > groups[-1][1] + 2:
            groups.append((start, stop, {}))
        first, last, reach = groups[-1]
        groups[-1] = first, max(last, stop), reach | {tag: max(distance, reach.get(tag, 0.0))}
    oddities = []
    for start, stop, reach in groups:
        tags = tuple(table.tags[tag] for tag in sorted(reach, key=lambda tag: -reach[tag]))
        span = rows[start * size : stop * size]
        for part in np.split(span, np.flatnonzero(np.diff(span) > 1) + 1):  # labelled faults may lie between
            oddities.append(Oddity(int(part[0]), int(part[-1]) + 1, tags, max(reach.values())))
    return tuple(oddities)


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
    known = np.isfinite(means)
    counts = np.maximum(known.sum(axis=0), 1)
    centred = np.where(known, means - np.nansum(means, axis=0) / counts, 0)
    scaled = centred / np.maximum(np.sqrt((centred**2).sum(axis=0) / counts), 1e-100)
    trusted = np.ones(len(scaled), bool)
    for _ in range(3):
        around = scaled - scaled[trusted].mean(axis=0)
        precision = np.linalg.inv(around[trusted].T @ around[trusted] / trusted.sum() + 1e-3 * np.eye(means.shape[1]))
        weighted = around @ precision
        distance = (weighted * around).sum(axis=1)
        trusted = distance <= np.quantile(distance, 0.9)
    # No relation is trusted to better than 2% of a tag's spread. A row with a hole says nothing about any.
    dither = 0.02 * np.cos(2.399963 * np.arange(len(scaled)))[:, None]
    complete = known[:, known.any(axis=0)].all(axis=1, keepdims=True)
    return np.where(complete, weighted / np.diag(precision) + dither, np.nan)


def _strays(column: Values) -> Iterator[tuple[int, int, float]]:
    """The few runs in which `column` is far from its usual range, each with its greatest distance."""
    known = column[np.isfinite(column)]
    if len(known) < 50:
        return
    low, middle, high = np.quantile(known, [0.1, 0.5, 0.9])
    if low == middle or middle == high:
        return  # it rests at one value, and has no usual spread
    distance = np.nan_to_num(np.abs(column - middle) / ((high - low) / 2.563))
    # A run goes on for as long as the tag is half as far out.
    runs = [(a, b) for a, b in runs_of(distance > _FAR / 2) if distance[a:b].max() > _FAR]
    if len(runs) > _MOST_EPISODES:
        usual = np.median([distance[a:b].max() for a, b in runs])
        runs = [(a, b) for a, b in runs if distance[a:b].max() > 3 * usual][:_MOST_EPISODES]
    for start, stop in runs:
        if stop - start >= 3 or distance[start:stop].max() > _SPIKE:
            yield start, stop, float(distance[start:stop].max())
