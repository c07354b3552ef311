"""From a recording to a table: rows in time order, one period apart. No value ever moves to an earlier time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from edge.errors import InputError
from edge.tabular.pace import EARLIEST_STEP, LATEST_STEP, is_clock_change, is_logged_on_change, is_regular
from edge.tabular.stamps import SECOND, to_datetime
from edge.timing import LONG_GAP_PERIODS
from host.data.table import FAULT, UNLABELLED, Table
from host.data.wording import counted, listed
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
        return _onto_grid(_each_in_order(recording), pacing)

    recording, moved = _in_order(recording)
    steps = np.diff(_times(recording))
    if (steps == 0).any():
        if pacing.scoring and not moved and (not pacing.period or _keeps(steps, pacing.period)):
            recording.remarks.warnings.append(f"{counted((steps == 0).sum(), 'row')} with the time of the row before.")
        else:
            recording = _without_repeats(recording, pacing)
            steps = np.diff(_times(recording))
    own = usual_period(steps)
    period = pacing.period or own
    if (pacing.scoring and not pacing.period) or not period or _keeps(steps, period):
        _remark_on_pace(recording, steps, period)
        return _table(
            _hold_changes(recording), _times(recording), period, gaps=bool(pacing.period or not pacing.scoring)
        )
    if (steps < 0).any():
        raise _needs_zone(_times(recording)[np.argmax(steps < 0)])
    if _keeps(steps, own):  # a blank is then a missing value, and must not be bridged
        held = _hold_changes(recording)
        recording = _map(held, lambda series: replace(series, blank=np.zeros(len(series.values), bool)))
    return _onto_grid(recording, pacing)


def usual_period(steps: Micros) -> float:
    """The usual step in seconds. If the steps jitter, the round figure near their middle."""
    steps = steps[steps > 0]
    if not len(steps):
        return 0.0
    middle = np.quantile(steps, 0.5, method="lower")
    seconds = float(middle) / SECOND
    if (steps == middle).mean() > 0.5:
        return seconds
    nearest = float(_ROUND_PERIODS[np.abs(np.log(_ROUND_PERIODS / seconds)).argmin()])
    close = abs(nearest / seconds - 1) < 0.05
    return round(nearest, 6) if close or not _keeps(steps, seconds) else float(f"{seconds:.3g}")


def _on_pace(steps: Micros, period: float) -> Flags:
    return (steps / SECOND > EARLIEST_STEP * period) & (steps / SECOND < LATEST_STEP * period)


def _keeps(steps: Micros, period: float) -> bool:
    return is_regular(int(_on_pace(steps, period).sum()), len(steps))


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
        recording.remarks.assumed.append(how)
        times = _times(recording)[order]
        recording = _map(recording, lambda series: series.take(order, times))
    if len(back := np.flatnonzero(np.diff(_times(recording)) < 0)):
        when = time_text(_times(recording)[back[0]])
        recording.remarks.assumed.append(f"daylight saving ending after {when}, and rows kept in order (--timezone)")
    return recording, order is not None


def _each_in_order(recording: Recording) -> Recording:
    def sort(series: Series) -> Series:
        assert series.times is not None
        order, _ = _order(series.times, recording.utc)
        series = series if order is None else series.take(order, series.times[order])
        assert series.times is not None
        if len(back := np.flatnonzero(np.diff(series.times) < 0)):
            raise _needs_zone(series.times[back[0]])
        return series

    return _map(recording, sort)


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
    recording.remarks.warnings.append(f"merged {counted(repeat.sum(), 'row')} with a duplicate time{differing}.")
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
    recording.remarks.warnings.append(f"about {usual} rows share each time, and were spaced evenly.")
    return _in_order(_map(recording, lambda series: replace(series, times=spread)))[0]


def _hold_changes(recording: Recording) -> Recording:
    """Fill the blanks of the tags that were logged on change."""
    held = {}
    for name, series in recording.tags.items():
        blank = series.blank
        if blank.any() and is_logged_on_change(len(blank), int(blank.sum()), int((blank[1:] & ~blank[:-1]).sum())):
            held[name] = series.take(np.maximum.accumulate(np.where(blank, 0, np.arange(len(blank)))), series.times)
    if held:
        recording.remarks.assumed.append(f"{listed(list(held))} logged on change, so each value holds until the next")
    return replace(recording, tags=recording.tags | held)


def _remark_on_pace(recording: Recording, steps: Micros, period: float) -> None:
    off = int((~_on_pace(steps, period)).sum())
    if off > max(0.2 * len(steps), 3):
        recording.remarks.warnings.append(
            f"{off / len(steps):.0%} of its rows are not {period:g} s after the row before, and stand as they are. "
            "If the logging rate changed, split the file there, or give the slower rate as --period."
        )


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
    ticks = _ticks(moments, period, max(period, own), len(said))
    tags = {name: _at(_expiring(series), ticks) for name, series in zip(recording.tags, said, strict=True)}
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


def _expiring(series: Series) -> Series:
    """`series`, missing through its long gaps if it was logged on a timer. On change, no value would come twice."""
    times, steps = _own(series), np.diff(_own(series))
    period = usual_period(steps)
    if (
        len(steps) < 30
        or not _keeps(steps, period)
        or not (_on_pace(steps, period) & (np.diff(series.values) == 0)).any()
    ):
        return series
    after = np.append(_long_gaps(times, period), len(times))
    values = np.insert(series.values, after, np.nan)
    return Series(
        values, np.isnan(values), np.insert(times, after, times[after - 1] + round(LONG_GAP_PERIODS * period * SECOND))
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
