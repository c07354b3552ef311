"""From a recording to a table: rows in time order, one period apart. No value ever moves to an earlier time."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from edge.errors import InputError
from edge.tabular.pace import (
    EARLIEST_STEP,
    LATEST_STEP,
    SKIP_SLACK,
    is_clock_change,
    is_logged_on_change,
    is_lossy,
    is_regular,
)
from edge.tabular.stamps import SECOND, to_datetime
from edge.timing import LONG_GAP_PERIODS
from host.data.table import FAULT, UNLABELLED, Table
from host.data.wording import counted, listed
from host.reading.keys import fall_apart
from host.reading.recording import Flags, Micros, Recording, Rows, Series, check_size, in_threads
from host.reading.times import time_text

_ROUND_PERIODS = np.array(
    [*(m * 10.0**e for e in range(-4, 1) for m in (1, 2, 2.5, 5)), 3, 10, 15, 20, 30]
    + [60 * m for m in (1, 2, 3, 5, 10, 15, 20, 30, 60, 120, 240, 360, 480, 720, 1440)]
)


@dataclass(frozen=True)
class Pacing:
    """What is asked of a table's times."""

    period: float = 0.0  # 0 takes the recording's own
    scoring: bool = False  # then rows stay as they are wherever the agent would keep them
    insisted: bool = False  # the user gave the period, so slower data may be held to fill it


def arrange(recording: Recording, pacing: Pacing) -> Table:
    if recording.times is None:
        return _table(_hold_changes(recording), None, pacing.period)
    if not recording.wide:
        recording = _each_in_order(recording)
        times = _times(recording)
        everyone = [*recording.tags.values(), *filter(None, [recording.labels])]
        if not (np.diff(times) > 0).all() or not all(np.array_equal(times, _own(series)) for series in everyone):
            return _onto_grid(recording, pacing)
        recording = replace(recording, wide=True)  # each time has every tag, so a time that is absent was lost

    recording, moved = _in_order(recording)
    steps = np.diff(_times(recording))
    if (steps == 0).any():
        if pacing.scoring and not moved and (not pacing.period or _keeps(steps, pacing.period)):
            recording.remarks.warnings.append(f"{counted((steps == 0).sum(), 'row')} with the time of the row before.")
        else:
            recording = _without_repeats(recording, pacing)
            steps = np.diff(_times(recording))
    may_lose = not pacing.insisted and not _logged_on_change(recording)
    own = recording.period or usual_period(steps, may_lose)
    period = pacing.period or own
    as_recorded = period == recording.period and not pacing.scoring
    if (pacing.scoring and not pacing.period) or not period or as_recorded or _keeps(steps, period, may_lose):
        _remark_on_pace(recording, steps, period)
        return _table(
            _hold_changes(recording), _times(recording), period, gaps=bool(pacing.period or not pacing.scoring)
        )
    if (steps < 0).any():
        raise _needs_zone(_times(recording)[np.argmax(steps < 0)])
    return _onto_grid(without_blanks(recording) if _keeps(steps, own) else _empty_rows_missing(recording), pacing)


def without_blanks(recording: Recording) -> Recording:
    """`recording` with each blank settled, as held or as missing, so that no grid bridges it."""
    return _map(_hold_changes(recording), lambda series: replace(series, blank=np.zeros(len(series.values), bool)))


def _empty_rows(recording: Recording) -> Flags:
    empty: Flags = np.logical_and.reduce([series.blank for series in recording.tags.values()])
    return empty


def _empty_rows_missing(recording: Recording) -> Recording:
    """Where a row is written whenever a value changes, one with no value at all says that there is none."""
    empty = _empty_rows(recording)
    return replace(recording, tags={tag: replace(s, blank=s.blank & ~empty) for tag, s in recording.tags.items()})


def usual_period(steps: Micros, may_lose: bool = True) -> float:
    """The usual step in seconds, or the shortest if that shows the others to be over lost rows."""
    steps = steps[steps > 0]
    if not len(steps):
        return 0.0
    period = _middle_step(steps)
    on_pace = _on_pace(steps, period)
    if on_pace.all():
        return period
    if _keeps(steps, period) and on_pace.any():
        return _middle_step(steps[on_pace])
    shortest = _middle_step(steps[steps < 1.5 * np.quantile(steps, 0.1)])
    return shortest if _keeps(steps, shortest, may_lose) else period


def _middle_step(steps: Micros) -> float:
    """In seconds. If the steps jitter, the round figure near their middle."""
    middle = np.quantile(steps, 0.5, method="lower")
    seconds = float(middle) / SECOND
    if (steps == middle).mean() > 0.5:
        return seconds
    nearest = float(_ROUND_PERIODS[np.abs(np.log(_ROUND_PERIODS / seconds)).argmin()])
    close = abs(nearest / seconds - 1) < 0.05
    return round(nearest, 6) if close or not _keeps(steps, seconds) else float(f"{seconds:.3g}")


def _on_pace(steps: Micros, period: float) -> Flags:
    return (steps / SECOND > EARLIEST_STEP * period) & (steps / SECOND < LATEST_STEP * period)


def _skips(steps: Micros, period: float) -> Flags:
    periods = steps / SECOND / (period or np.inf)
    skips: Flags = (periods > 1.5) & (np.abs(periods - np.rint(periods)) < SKIP_SLACK)
    return skips


def _keeps(steps: Micros, period: float, may_lose: bool = False) -> bool:
    on_pace = _on_pace(steps, period)
    if (regular := is_regular(int(on_pace.sum()), len(steps))) or not may_lose:
        return regular
    skips = _skips(steps, period)
    return is_lossy(int(on_pace.sum()), int(skips.sum()), int((skips[:-1] & on_pace[1:]).sum()), len(steps))


def _long_gaps(times: Micros, period: float) -> Rows:
    """The rows that follow a long gap: `is_long_gap` for a whole column."""
    return np.flatnonzero((np.diff(times) / SECOND > LONG_GAP_PERIODS * period) & (period > 0)) + 1


def _times(recording: Recording) -> Micros:
    assert recording.times is not None
    return recording.times


def _map(recording: Recording, change: Callable[[Series], Series]) -> Recording:
    tags = {name: change(series) for name, series in recording.tags.items()}
    return replace(recording, tags=tags, labels=recording.labels and change(recording.labels))


def _clock_changes(times: Micros, utc: bool) -> bool:
    """Whether `times` go back only where daylight saving ends."""
    back = np.flatnonzero(np.diff(times) < 0)
    return all(is_clock_change(*(to_datetime(int(times[i + k]), utc) for k in (0, 1))) for i in back)


def _needs_zone(micros: int) -> InputError:
    return InputError(f"the clocks go back after {time_text(micros)}, so an hour comes twice. Give --timezone.")


def _order(times: Micros, utc: bool) -> tuple[Rows | None, str]:
    """The order that makes time rise, or None if it does, and a few words on it."""
    if _clock_changes(times, utc):
        return None, ""
    if _clock_changes(times[::-1], utc):
        return np.arange(len(times))[::-1], "the newest row first"
    return np.argsort(times, kind="stable"), "rows sorted by time"


def _in_order(recording: Recording) -> tuple[Recording, bool]:
    order, how = _order(_times(recording), recording.utc)
    if order is not None:
        _refuse_stacked(recording, recording.tags)
        recording.remarks.assumed.append(how)
        times = _times(recording)[order]
        recording = _map(recording, lambda series: series.take(order, times))
    if len(back := np.flatnonzero(np.diff(_times(recording)) < 0)):
        when = time_text(_times(recording)[back[0]])
        recording.remarks.assumed.append(f"daylight saving ending after {when}, and rows kept in order (--timezone)")
    return recording, order is not None


def _refuse_stacked(recording: Recording, tags: Mapping[str, Series]) -> None:
    """Sorting must not shuffle together the tables of different sensors, which stand one under another."""
    times = _own(next(iter(tags.values())))
    steps = np.diff(times)
    back = min(steps < 0, steps > 0, key=np.count_nonzero)
    if not back.any() or 5 * back.sum() > len(times):
        return
    blocks = np.concatenate([[0], np.cumsum(back)])
    order = np.argsort(times, kind="stable")
    shuffled = np.diff(blocks[order]) != 0
    if shuffled.sum() < max(4 * back.sum(), 0.05 * len(times)):
        return
    where = f"at {time_text(times[back.argmax() + 1], recording.utc)} its time starts again"
    for tag, series in islice(tags.items(), 50):
        if fall_apart(series.values, times, np.zeros_like(blocks), blocks):
            raise InputError(
                f"{where}, with other values of {tag}: it holds different sensors under one name. "
                "Save each as its own file, or add a column that names the sensor."
            )
    if np.diff(times[order])[shuffled].all():
        recording.remarks.doubts.append(f"{where}. The rows were taken to be of the same sensors, and sorted.")


def _each_in_order(recording: Recording) -> Recording:
    def sort(series: Series) -> Series:
        assert series.times is not None
        order, _ = _order(series.times, recording.utc)
        series = series if order is None else series.take(order, series.times[order])
        assert series.times is not None
        if len(back := np.flatnonzero(np.diff(series.times) < 0)):
            raise _needs_zone(series.times[back[0]])
        return series

    for tag, series in recording.tags.items():
        _refuse_stacked(recording, {tag: series})
    recording = _map(recording, sort)
    clashes = {tag: (np.diff(_own(s)) == 0) & (np.abs(np.diff(s.values)) > 0) for tag, s in recording.tags.items()}
    if doubled := [tag for tag, clash in clashes.items() if clash.sum() > max(0.2 * len(clash), 2)]:
        recording.remarks.doubts.append(
            f"{listed(doubled)} often has several values at one time, and the last stand. Is it several sensors?"
        )
    return recording


def _without_repeats(recording: Recording, pacing: Pacing) -> Recording:
    """One row for each time, with each tag's last value; or, where times are too coarse, a time for each row."""
    times = _times(recording)
    repeat = np.diff(times) == 0
    clash = np.zeros(len(repeat), bool)
    for series in recording.tags.values():
        clash |= repeat & (np.abs(np.diff(series.values)) > 0)
    firsts = np.flatnonzero(np.concatenate([[True], ~repeat]))
    if clash.sum() > max(0.3 * len(times), 2):
        return _spread(recording, firsts, pacing)

    differing = f"; in {clash.sum():,} the values differ, and the last stand" if clash.any() else ""
    told = recording.remarks.doubts if clash.any() else recording.remarks.warnings
    told.append(f"merged {counted(repeat.sum(), 'row')} with a duplicate time{differing}.")
    merged = times[firsts]

    def last_said(series: Series) -> Series:
        said = np.maximum.reduceat(np.where(series.blank, -1, np.arange(len(times))), firsts)
        return series.take(np.maximum(said, firsts), merged)

    return _map(recording, last_said)


def _spread(recording: Recording, firsts: Rows, pacing: Pacing) -> Recording:
    times = _times(recording)
    counts = np.diff(firsts, append=len(times))
    step = usual_period(np.diff(times[firsts]))
    usual = int(np.median(counts[1:-1]) if len(counts) > 2 else counts.max())
    if not pacing.period:
        raise InputError(
            f"about {usual} different rows share each time, as at {time_text(times[firsts[counts.argmax()]])}. If the "
            f"times lost their last digits, give --period {step / usual or 1:g}; if the rows are different machines, "
            "export each on its own; if another column is the time, give --time."
        )
    spacing = step / np.maximum(counts, usual) if step else np.full(1, pacing.period)
    place = np.arange(len(times)) - np.repeat(firsts, counts)
    place[: counts[0]] += max(usual - counts[0], 0)  # the file may begin in the middle of a minute
    spread = times + np.rint(place * np.repeat(spacing, counts) * SECOND).astype(np.int64)
    recording.remarks.doubts.append(f"about {usual} rows share each time, and were spaced evenly.")
    return _in_order(_map(recording, lambda series: replace(series, times=spread)))[0]


def _logged_on_change(recording: Recording) -> list[str]:
    blanks = {name: series.blank for name, series in recording.tags.items() if series.blank.any()}
    empty = int(_empty_rows(recording).sum()) if len(blanks) == len(recording.tags) > 1 else 0
    return [
        name
        for name, blank in blanks.items()
        if is_logged_on_change(len(blank), int(blank.sum()), int((blank[1:] & ~blank[:-1]).sum()), empty)
    ]


def _hold_changes(recording: Recording) -> Recording:
    """Fill the blanks of the tags that were logged on change."""
    held = {}
    for name in _logged_on_change(recording):
        series = recording.tags[name]
        said = np.maximum.accumulate(np.where(series.blank, 0, np.arange(len(series.blank))))
        held[name] = series.take(said, series.times)
    if held:
        recording.remarks.doubts.append(
            f"{listed(list(held))}: mostly blank, so taken as logged on change, and each value holds until the next."
        )
    return replace(recording, tags=recording.tags | held)


def _remark_on_pace(recording: Recording, steps: Micros, period: float) -> None:
    off = int((~_on_pace(steps, period)).sum())
    if off <= max(0.2 * len(steps), 3):
        return
    if _skips(steps, period).sum() >= 0.9 * off and (recording.period or not _changes_rate(steps, period)):
        (recording.remarks.warnings if recording.period else recording.remarks.doubts).append(
            f"rows are lost at {off / len(steps):.0%} of its steps of {period:g} s, and nothing was put in their place."
            + ("" if recording.period or _keeps(steps, period) else f" If it logs on change, give --period {period:g}.")
        )
    else:
        recording.remarks.doubts.append(
            f"{off / len(steps):.0%} of its rows are not {period:g} s after the row before, and stand as they are. "
            "If the logging rate changed, split the file there, or give the slower rate as --period."
        )


def _changes_rate(steps: Micros, period: float) -> bool:
    on_pace = _on_pace(steps, period)
    return bool((~on_pace[:-1] & on_pace[1:]).sum() < 0.1 * (~on_pace).sum())


def _onto_grid(recording: Recording, pacing: Pacing) -> Table:
    """At each tick, every tag's newest value. A tick is a fault if any row since the last one was."""
    said = [series.take(~series.blank, _own(series)[~series.blank]) for series in recording.tags.values()]
    moments = np.unique(_times(recording) if recording.wide else np.concatenate([_own(series) for series in said]))
    if not len(moments):
        raise InputError("it has no values. Export it again.")
    steps = np.concatenate([np.diff(_own(series)) for series in said])
    own = usual_period(steps) or usual_period(np.diff(moments))
    period = pacing.period or own or 1.0
    slower = own >= (LATEST_STEP if _keeps(steps[steps > 0], own) else 10) * period
    if slower and not pacing.insisted:
        raise InputError(
            f"it has a sample every {own:g} s, and the model needs one every {period:g} s. Export it at that rate, "
            f"train with --period {own:g}, or, if values were logged on change, give --period {period:g}."
        )
    if not recording.wide:  # whose last values would else fall after the last tick
        moments = np.append(moments, moments[-1] + max(round(period * SECOND), 1) - 1)
    ticks = _ticks(moments, period, max(period, own), len(said))
    fresh = (_expiring(series, period, pacing.insisted) for series in said)
    tags = {name: _at(series, ticks) for name, series in zip(recording.tags, fresh, strict=True)}
    labels = recording.labels and _at(recording.labels, ticks)
    if recording.labels and labels:
        faults = np.searchsorted(
            _own(recording.labels)[recording.labels.values == FAULT], [ticks - period * SECOND, ticks], "right"
        )
        labels.values[faults[1] > faults[0]] = FAULT
    if recording.wide or not _keeps(steps, period) or len({len(series.values) for series in said}) > 1:
        recording.remarks.assumed.append(f"each tag's newest value every {period:g} s (--period)")
    return _table(
        replace(recording, tags=tags, labels=labels), ticks, period, bool(pacing.period or not pacing.scoring)
    )


def _own(series: Series) -> Micros:
    assert series.times is not None
    return series.times


def _ticks(moments: Micros, period: float, slowest: float, tags: int) -> Micros:
    """Times one period apart, from the first whole second on, but none inside a long silence."""
    step = max(round(period * SECOND), 1)
    grain = min(step, SECOND)
    origin = -(-int(moments[0]) // grain) * grain if moments[-1] - moments[0] >= grain else int(moments[0])
    breaks = _long_gaps(moments, slowest)
    first = -((origin - moments[np.concatenate([[0], breaks])]) // step)
    counts = np.maximum((moments[np.concatenate([breaks - 1, [-1]])] - origin) // step - first + 1, 0)
    check_size(int(counts.sum()), tags)
    if not counts.any():
        return moments[-1:]
    ticks: Micros = origin + step * (np.arange(counts.sum()) + np.repeat(first - np.cumsum(counts) + counts, counts))
    return ticks


def _expiring(series: Series, grid: float, insisted: bool) -> Series:
    """`series`, missing where samples were lost, if it was logged on a timer and not on change.

    On change, no value would come twice, and the pace would hardly be kept nearly always.
    """
    times, steps = _own(series), np.diff(_own(series))
    period = usual_period(steps)
    if len(steps) < 30 or not _keeps(steps, period, not insisted):
        return series
    on_pace = _on_pace(steps, period)
    repeats = (on_pace & (np.diff(series.values) == 0)).any()
    if not repeats and on_pace.mean() < 0.85:
        return series
    # A value lasts until the next is due, or a tick. Without repeats, a long silence at its lowest is a tag at rest.
    silences = np.append(steps / SECOND, np.inf)
    long = silences > LONG_GAP_PERIODS * period
    lives = np.where(long, LONG_GAP_PERIODS * period, max(period, grid))
    if not repeats:
        lives[long & (series.values <= np.fmin.reduce(series.values))] = np.inf
    after = np.flatnonzero(silences > np.maximum(lives, 1.5 * period)) + 1
    lives = lives[after - 1]
    values = np.insert(series.values, after, np.nan)
    return Series(
        values, np.isnan(values), np.insert(times, after, times[after - 1] + np.rint(lives * SECOND).astype(np.int64))
    )


def _at(series: Series, ticks: Micros) -> Series:
    values = np.concatenate([[np.nan], series.values])[np.searchsorted(_own(series), ticks, "right")]
    return Series(values, np.isnan(values), ticks)


def _table(recording: Recording, times: Micros | None, period: float, gaps: bool = True) -> Table:
    labels = np.nan_to_num(recording.labels.values, nan=UNLABELLED).astype(np.int8) if recording.labels else None
    breaks = _long_gaps(times, period) if times is not None and gaps else np.empty(0, np.intp)
    if times is not None and len(breaks):
        recording.remarks.warnings.append(
            f"{counted(len(breaks), 'long gap')} in time, which no window spans; "
            f"the first ends at {time_text(times[breaks[0]], recording.utc)}."
        )
    return Table(
        tuple(recording.tags),
        _side_by_side([series.values for series in recording.tags.values()]),
        None if times is None else times.astype("datetime64[us]"),
        labels,
        period,
        (0, *breaks.tolist()),
        recording.utc,
        recording.name,
        units=recording.units,
    )


def _side_by_side(columns: Sequence[NDArray[np.float64]]) -> NDArray[np.float64]:
    """np.column_stack, in blocks that stay in the cache."""
    # From Arrow's pool, which has just got the text's memory back: fresh pages cost more than the copying.
    rows = len(columns[0])
    values = np.frombuffer(pa.allocate_buffer(8 * rows * len(columns)), np.float64).reshape(rows, len(columns))

    def fill(start: int) -> None:
        values[start : start + 2000] = np.array([column[start : start + 2000] for column in columns]).T

    in_threads(fill, range(0, len(values), 2000), len(values))
    return values
