"""How a model would have behaved on a table: how often it calls, for how long, on which days and about which tags."""

from calendar import Calendar
from collections import Counter
from dataclasses import dataclass
from datetime import date

import numpy as np

from host.data.table import DAY, UNLABELLED, Table
from host.evaluation.metrics import Evaluation, evaluate
from host.model import Episode, Scored

WEEK = 7 * DAY
MOST_MONTHS = 24
_FEWEST_DAYS = 3  # that make a calendar worth drawing


@dataclass(frozen=True)
class Day:
    date: date
    calls: int
    share: float  # of its rows, in alarm
    alarm: int | None  # the first to call that day, counted from 1


@dataclass(frozen=True)
class Backtest:
    scored: Scored

    @property
    def episodes(self) -> list[Episode]:
        return self.scored.episodes

    @property
    def table(self) -> Table:
        return self.scored.table

    @property
    def calls(self) -> int:
        return sum(len(episode.calls) for episode in self.episodes)

    @property
    def notices(self) -> int:
        return sum(not episode.calls for episode in self.episodes)

    @property
    def settled(self) -> int:
        return sum(episode.settled is not None for episode in self.episodes)

    @property
    def seconds(self) -> float:
        """Of data: a gap is no quiet time."""
        return len(self.table) * self.table.period

    @property
    def calls_per_week(self) -> float | None:
        return self.calls * WEEK / self.seconds if self.seconds else None

    @property
    def time_in_alarm(self) -> float:
        return float(self.scored.alarm.mean())

    @property
    def watched(self) -> float:
        """The share of the rows that got a score."""
        return float(np.isfinite(self.scored.score).mean())

    def calls_by_tag(self) -> list[tuple[str, int]]:
        """Most first."""
        tags = (tag for episode in self.episodes for _, tag in episode.calls if tag is not None)
        return Counter(self.table.tags[tag] for tag in tags).most_common()

    def days(self) -> dict[date, Day]:
        """Those on which it could judge the plant."""
        if self.table.times is None:
            return {}
        dates, index, rows = np.unique(self.table.times.astype("M8[D]"), return_inverse=True, return_counts=True)
        calls = np.bincount(index[self.scored.calls], minlength=len(dates))
        shares = np.bincount(index, self.scored.alarm) / rows
        first: dict[int, int] = {}
        for count, episode in enumerate(self.episodes, 1):
            for row, _ in episode.calls:
                first.setdefault(index[row], count)
        watched = np.flatnonzero(np.bincount(index, np.isfinite(self.scored.score) | self.scored.alarm)).tolist()
        days = (Day(dates[i].item(), int(calls[i]), float(shares[i]), first.get(i)) for i in watched)
        return {day.date: day for day in days}

    def months(self) -> list[tuple[date, list[Day | int]]]:
        """Each month with data, as cells from a Monday on. A day with no data is its number, and padding is 0."""
        days = self.days()
        firsts = sorted({day.replace(day=1) for day in days}) if len(days) >= _FEWEST_DAYS else []

        def cells(first: date) -> list[Day | int]:
            numbers = Calendar().itermonthdays(first.year, first.month)
            return [number and days.get(first.replace(day=number), number) for number in numbers]

        return [(first, cells(first)) for first in firsts]


def against_labels(test: Backtest) -> Evaluation | None:
    """None if no row has a label."""
    scored, table = test.scored, test.table
    if table.labels is None or (table.labels == UNLABELLED).all():
        return None
    return evaluate(scored.score, scored.alarm, table.labels, table.period, table.starts, scored.calls)
