"""The geometry of a trend. Places are in percent, so that the page can stretch it and keep its labels readable."""

from dataclasses import dataclass
from datetime import datetime
from itertools import pairwise
from math import ceil, floor, log10
from statistics import median

from host.console.payloads import Series

Tick = tuple[float, str]
_STEPS = (1, 2, 5, 10, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10_800, 21_600, 43_200, 86_400, 172_800, 604_800)
_GAP = 10  # usual intervals without a sample, beyond which the line is broken


@dataclass(frozen=True)
class Chart:
    name: str
    unit: str
    actual: str  # SVG paths in a box of 1000 by 1000
    expected: str
    ends: dict[str, tuple[float, float]]  # the last point of each line
    x_ticks: list[Tick]
    y_ticks: list[Tick]
    band: tuple[float, float] | None  # the alarm's left edge and width


def trend_chart(times: list[float], series: Series, began: float, ended: float | None) -> Chart:
    first, last = min(times), max(times)
    margin = 0.01 * (last - first) or 1.0
    first, last = first - margin, last + 3 * margin  # room to see a fault that has only just begun
    known = [value for value in (*series.actual, *series.expected) if value is not None] or [0.0]
    low, high = min(known), max(known)
    margin = max(0.08 * (high - low), 1e-6 * abs(high), 1e-12) if high > low else 0.05 * abs(high) + 0.5
    low, high = low - margin, high + margin
    steps = [later - earlier for earlier, later in pairwise(times)]
    # An agent may send the older part of a trend more thinly, so a gap is judged by the steps around it.
    joined = [False, *(0 <= step <= _GAP * median(steps[max(i - 3, 0) : i + 4]) for i, step in enumerate(steps))]

    def across(time: float) -> float:
        return 100 * (min(max(time, first), last) - first) / (last - first)

    def path(values: list[float | None]) -> str:
        parts, drawing = [], False
        for time, value, follows in zip(times, values, joined, strict=True):
            if value is not None:
                point = f"{10 * across(time):.1f} {1000 * (high - value) / (high - low):.0f}"
                parts.append(f"L{point}" if drawing and follows else f"M{point}h0")
            drawing = value is not None
        return "".join(parts)

    ends = {
        style: (across(times[-1]), 100 * (high - values[-1]) / (high - low))
        for style, values in (("expected", series.expected), ("actual", series.actual))
        if values[-1] is not None
    }
    left, right = across(began), across(last if ended is None else ended)
    return Chart(
        series.name,
        series.unit,
        path(series.actual),
        path(series.expected),
        ends,
        [(across(time), label) for time, label in _round_times(first, last) if 3 < across(time) < 96],
        [(100 * (high - level) / (high - low), label) for level, label in _round_levels(low, high)],
        (left, right - left) if right > left else None,
    )


def _round_levels(low: float, high: float) -> list[Tick]:
    power = floor(log10((high - low) / 5))
    step = next(size * 10.0**power for size in (1, 2, 5, 10, 20) if size * 10.0**power >= (high - low) / 5)
    style = f",.{max(-floor(log10(step) + 1e-9), 0)}f" if step >= 1e-5 and max(-low, high) < 1e7 else ".7g"
    return [(count * step, format(count * step, style)) for count in range(ceil(low / step), floor(high / step) + 1)]


def _round_times(first: float, last: float) -> list[Tick]:
    step = next((step for step in _STEPS if 6 * step >= last - first), 86_400 * ceil((last - first) / 6 / 86_400))
    offset = datetime.fromtimestamp(last).astimezone().utcoffset()
    shift = offset.total_seconds() if offset else 0
    ticks = []
    for count in range(ceil((first + shift) / step), floor((last + shift) / step) + 1):
        time = datetime.fromtimestamp(seconds := count * step - shift)
        daily = step >= 86_400 or time.hour == time.minute == time.second == 0
        ticks.append((seconds, f"{time.day} {time:%b}" if daily else f"{time:%H:%M:%S}"[: 8 if step < 60 else 5]))
    return ticks
