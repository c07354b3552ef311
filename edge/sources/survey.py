"""Listening before the first sample, to find a subscription's tags and their pace. Nothing that is heard is lost."""

from collections.abc import Callable
from itertools import pairwise
from math import inf, log10
from statistics import median

from edge.sources.assembly import Assembler
from edge.sources.clocks import unit_of
from edge.sources.inbox import Flaw
from edge.sources.payloads.readings import Habit
from edge.sources.senders import Report

DEFAULT_PERIOD = 1.0
SHORTEST_PERIOD = 0.1
_READINGS = 3  # of a tag, that show its pace
_SHORTEST, _PATIENCE, _LONGEST = 2.0, 10.0, 900.0  # seconds
_MOST_READINGS = 100_000
_USUAL = (0.1, 0.2, 0.25, 0.5, 1, 2, 3, 5, 10, 15, 20, 30, 60, 120, 180, 300, 600, 900)


class Survey:
    """Stands before the assembler, which `begin` makes for a period. With no `period`, it is the tags' usual step."""

    def __init__(self, period: float, begin: Callable[[float], Assembler]) -> None:
        self._period, self._begin = period, begin
        self._assembler: Assembler | None = None
        self._kept: list[tuple[float, Callable[[Assembler], None]]] = []
        self._times: dict[int, dict[float, float]] = {}  # for each tag, its readings' arrivals by their own times
        self._on_change: set[int] = set()
        self._counted: set[int] = set()
        self._readings = 0
        self._began = self._newest_tag = inf
        self._review = -inf

    def put(self, report: Report, now: float) -> None:
        self._pass_on(now, lambda assembler: assembler.put(report, now))
        if self._assembler:
            return
        self._began = min(self._began, now)
        for stamp, row in report.rows.items():
            self._readings += len(row)
            self._on_change.update(row if report.habit == Habit.ON_CHANGE else ())
            self._counted.update(row if stamp and stamp.counted else ())
            for place in row:
                if place not in self._times:
                    self._times[place], self._newest_tag = {}, now
                self._times[place].setdefault(stamp.seconds if stamp else now, now)

    def end(self, topic: str, flaw: Flaw, now: float) -> None:
        if self._assembler or self._kept:
            self._pass_on(now, lambda assembler: assembler.end(topic, flaw, now))

    def forget(self, flaw: Flaw, now: float) -> None:
        if self._kept:
            self._finish()
        if self._assembler:
            self._assembler.forget(flaw, now)

    def turn(self, now: float) -> float:
        if self._kept and (now >= self._review or self._readings > _MOST_READINGS):
            self._review = now + 0.25
            if self._knows_enough(now):
                self._finish()
        return self._assembler.turn(now) if self._assembler else 0.25

    def _pass_on(self, now: float, call: Callable[[Assembler], None]) -> None:
        if self._assembler:
            call(self._assembler)
        else:
            self._kept.append((now, call))

    def _knows_enough(self, now: float) -> bool:
        """Every tag has come round again, so one that is as quick has been heard; or the rest are too slow to wait."""
        elapsed, steps = now - self._began, self._steps()
        if self._readings > _MOST_READINGS or elapsed >= _LONGEST:
            return True
        timers = [times for place, times in self._times.items() if place not in self._on_change]
        again = all(len(times) >= _READINGS and max(times.values()) - min(times.values()) >= 1 for times in timers)
        if again and (timers or steps or self._period):
            return now - self._newest_tag >= _SHORTEST
        return elapsed >= _PATIENCE and bool(steps or self._period or not timers)

    def _steps(self) -> dict[int, float]:
        """The usual seconds between readings, for each tag that has had enough."""
        steps = {}
        for place, arrivals in self._times.items():
            if len(arrivals) >= _READINGS:
                pairs = list(pairwise(sorted(arrivals)))
                step = median(later - earlier for earlier, later in pairs)
                elapsed = median(arrivals[later] - arrivals[earlier] for earlier, later in pairs)
                steps[place] = step * ((place in self._counted and unit_of(step, elapsed, 0.0)) or 1.0)
        return steps

    def _pace(self) -> float:
        steps = self._steps()
        timers = sorted(step for place, step in steps.items() if place not in self._on_change)
        step = timers[len(timers) // 2] if timers else min(steps.values(), default=DEFAULT_PERIOD)
        step = max(step, SHORTEST_PERIOD)
        usual = min(_USUAL, key=lambda usual: abs(log10(usual / step)))
        return float(usual if abs(usual / step - 1) < 0.1 else f"{step:.2g}")

    def _finish(self) -> None:
        self._assembler = assembler = self._begin(self._period or self._pace())
        for now, call in self._kept:
            assembler.turn(now)
            call(assembler)
        self._kept, self._times = [], {}
