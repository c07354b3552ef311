"""What a table is like before anything is trained on it: each tag's flaws, odd stretches, and the length of history."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from host.data.oddities import Oddity, find_oddities
from host.data.table import DAY, FAULT, Table, runs_of
from host.data.wording import counted, moment, number, span
from host.detectors import DEFAULT, detector_class
from host.detectors.base import shortfall
from host.threshold.limits import FEWEST_DAYS, samples_a_day

Values = NDArray[np.float64]
_SAMPLE = 50_000  # values, evenly spread, from which a tag's levels are counted
_ERROR_CODES = (-99999, -9999, -999, -999.9, -999.99, -32768, -32767, 9999, 32767, 65535, 99999)


@dataclass(frozen=True)
class TagProfile:
    name: str
    unit: str
    kind: str  # analog, on/off, states, constant or empty
    low: float
    middle: float
    high: float
    missing: float  # the share of rows
    findings: tuple[str, ...]


@dataclass(frozen=True)
class Inspection:
    summary: str
    enough: bool
    history: str  # a few sentences on whether there is enough
    tags: tuple[TagProfile, ...]
    oddities: tuple[Oddity, ...]


def inspect(table: Table) -> Inspection:
    """Look `table` over. Rows labelled as faults count for ranges and gaps only, as nothing is learned from them."""
    normal = np.ones(len(table), bool) if table.labels is None else table.labels != FAULT
    profiles = tuple(_profile(table, tag, normal) for tag in range(len(table.tags)))
    analog = [i for i, profile in enumerate(profiles) if profile.kind == "analog"]
    return Inspection(_summary(table), *_history(table, normal), profiles, find_oddities(table, normal, analog))


def _summary(table: Table) -> str:
    parts = [f"{counted(len(table), 'row')} of {counted(len(table.tags), 'tag')}"]
    if table.period:
        parts.append(f"one every {span(1, table.period)}")
    if table.times is not None:
        first, last = int(table.times.argmin()), int(table.times.argmax())
        parts.append(f"from {moment(table, first)} to {moment(table, last)}")
    if len(table.starts) > 1:
        parts.append(f"in {len(table.starts):,} stretches with long gaps or a new file between them")
    if table.labels is not None:
        parts.append(f"with {counted(int((table.labels == FAULT).sum()), 'row')} labelled as faults")
    return ", ".join(parts) + "."


def _history(table: Table, normal: NDArray[np.bool_]) -> tuple[bool, str]:
    rows = int(normal.sum())
    longest = max((stop - start for start, stop in runs_of(normal, table.starts)), default=0)
    detector = detector_class(DEFAULT)()
    have = counted(rows, "normal row") + (f" ({span(rows, table.period)})" if table.period else "")
    if reason := shortfall(detector, len(table.tags), rows, longest):
        return False, f"Not enough history for the default model: {reason} Export a longer time."
    wanted = FEWEST_DAYS * samples_a_day(table.period)
    seconds = rows * table.period
    doubts = []
    if rows < wanted:
        doubts.append(f"It takes {span(wanted, table.period)} to confirm the false alarm rate.")
    if 0 < seconds < 7 * DAY:
        unseen = "Other times of day" if seconds < DAY else "The rest of the week"
        doubts.append(f"{unseen} may look abnormal to the model.")
    if doubts:
        return False, f"Enough history to train, but short: {have}. " + " ".join(doubts)
    return True, f"Enough history: {have}. Check that it covers every product, season and way of running."


def _profile(table: Table, tag: int, normal: NDArray[np.bool_]) -> TagProfile:
    name = table.tags[tag]
    unit = table.units.get(name, "")
    column = np.clip(table.values[:, tag], -1e100, 1e100)
    known = np.isfinite(column)
    if not known.any():
        return TagProfile(name, unit, "empty", np.nan, np.nan, np.nan, 1.0, ("empty: it has no value at all",))
    everything = column[known]
    low, high = float(everything.min()), float(everything.max())
    sample = everything[:: len(everything) // _SAMPLE + 1]
    levels = np.union1d(sample, [low, high])
    whole = bool((levels % 1 == 0).all())
    kind = "constant" if low == high else "analog"
    if low < high and high - low <= 10 and len(levels) <= 6 and (whole or ((levels % 0.5 == 0).all() and high <= 2)):
        kind = "on/off" if len(levels) == 2 else "states"

    findings = [_gaps(table, known), _error_code(everything, low, high)]
    rows = np.flatnonzero(known & normal)
    values = column[rows]
    if kind == "constant":
        findings.append(f"constant at {number(low)}: any change will count as abnormal")
    elif kind == "analog" and len(values) >= 30:
        findings += [_flat_line(table, rows, values), _drift(values, unit), _coarseness(levels, sample, unit)]
        findings.append(_zigzag(values))
    middle = float(np.median(sample))
    return TagProfile(name, unit, kind, low, middle, high, 1 - float(known.mean()), tuple(filter(None, findings)))


def _longest_run(flags: NDArray[np.bool_]) -> tuple[int, int, int]:
    """The number of runs of true rows, and the start and length of the longest."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    lengths = edges[1::2] - edges[::2]
    return len(lengths), int(edges[2 * lengths.argmax()]), int(lengths.max())


def _gaps(table: Table, known: NDArray[np.bool_]) -> str | None:
    if known.all():
        return None
    count, start, length = _longest_run(~known)
    which = "one gap of" if count == 1 else f"{count:,} gaps, the longest"
    longest = f"{span(length, table.period)} from {moment(table, start)}"
    return f"missing {counted(int((~known).sum()), 'value')}: {which} {longest}"


def _error_code(values: Values, low: float, high: float) -> str | None:
    for code in (low, high):
        if abs(code) > 1e30 or code in _ERROR_CODES:
            others = np.abs(values[values != code])
            if not len(others) or others.max() < abs(code) / 2:
                return f"{code:g}, in {counted(len(values) - len(others), 'row')}, looks like an error code: blank it"
    return None


def _flat_line(table: Table, rows: NDArray[np.intp], values: Values) -> str | None:
    """A run of one value, far longer than the tag's usual ones. A value at which it often rests is no flat line."""
    starts = np.flatnonzero(np.diff(values, prepend=np.nan) != 0)
    lengths = np.diff(starts, append=len(values))
    if len(starts) < 15:
        return None
    long = np.flatnonzero(lengths >= max(20, 10 * np.quantile(lengths, 0.9)))
    levels, visits = np.unique(values[starts[lengths >= 5]], return_counts=True)
    stuck = long[~np.isin(values[starts[long]], levels[visits >= 3])]
    if not len(stuck):
        return None
    worst = stuck[lengths[stuck].argmax()]
    more = f", and {counted(len(stuck) - 1, 'shorter time')}" if len(stuck) > 1 else ""
    where = f"{span(int(lengths[worst]), table.period)} from {moment(table, int(rows[starts[worst]]))}"
    return f"flat line at {number(values[starts[worst]])} for {where}{more}: the sensor may have stuck"


def _drift(values: Values, unit: str) -> str | None:
    """A level that moves one way through the whole history, by more than the tag swings within a tenth of it."""
    steps = np.diff(values)
    if np.count_nonzero(steps) >= 20 and not (steps < 0).any():
        return "drifts, and only ever rises: if it is a counter, leave it out with --ignore, or export its rate"
    blocks = np.array_split(values[:: len(values) // _SAMPLE + 1], 10)
    levels = np.array([block.mean() for block in blocks])
    swing = float(np.median([block.std() for block in blocks]))
    shift = float(levels[-2:].mean() - levels[:2].mean())
    if not swing or abs(shift) < 2 * swing or abs(np.corrcoef(np.arange(10), levels)[0, 1]) < 0.8:
        return None
    return f"drifts {'up' if shift > 0 else 'down'} by {number(abs(shift), unit, 3)} from the start to the end"


def _zigzag(values: Values) -> str | None:
    """Values that are far nearer to those a few rows back than to the last, as when sensors take turns in a column."""
    values = values[:_SAMPLE]
    steps = [float(np.abs(values[lag:] - values[:-lag]).mean()) for lag in range(1, min(len(values) // 10, 12) + 1)]
    lag = next((lag for lag, step in enumerate(steps, 1) if 5 * step < steps[0]), None)
    return f"comes back to its level every {lag} rows: is it {lag} sensors that take turns?" if lag else None


def _coarseness(levels: Values, sample: Values, unit: str) -> str | None:
    step = float(np.median(np.diff(levels)))
    if len(levels) > min(len(sample) / 8, 30) or (len(levels) > 12 and step < sample.std() / 3):
        return None
    return (
        f"coarse resolution: {len(levels)} different values, {number(step, unit, 3)} apart, which hide smaller changes"
    )
