"""The recent past of every tag, in a small buffer, from which each process alarm's trend is cut.

Points are kept densely around what an operator wants to see, the present and each standing alarm's start, and ever
more thinly away from those. So the same few points span minutes or months.
"""

from array import array
from bisect import bisect
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from typing import NamedTuple

from edge.sources.inbox import seconds_of
from edge.text import Payload, number, timestamp

EVENTS = ("raised", "updated", "settled", "cleared")
MOST_POINTS, MOST_TAGS = 200, 5  # in one message
LEAD_SECONDS, LEAD_SAMPLES = 7200, 240  # how far a trend reaches before its alarm: whichever is longer
_MEMORY = 256 << 10  # bytes of values
_POINTS, _POINTS_AN_ALARM, _SLACK = 180, 40, 60
_NEAR = 8  # samples around a moment that all count as near it


class _Point(NamedTuple):
    place: int  # in the stream of samples
    time: datetime
    values: "array[float]"  # every tag's actual value, then every tag's expected one


class Trend:
    """A few tags' points, held compactly until the broker can take them."""

    def __init__(self, event: Payload, tags: Sequence[tuple[Payload, int, int]], points: Sequence[_Point]) -> None:
        self._head = {"v": 1, **{key: event[key] for key in ("id", "seq", "event")}}
        self._newest = points[-1].time
        end = seconds_of(self._newest)
        self._ages = array("d", [end - seconds_of(point.time) for point in points])
        self._tags = [
            (tag["name"], tag["unit"], *(array("f", [point.values[at] for point in points]) for at in columns))
            for tag, *columns in tags
        ]

    def __call__(self) -> Payload:
        tags = [
            {"name": name, "unit": unit, "actual": list(map(number, actual)), "expected": list(map(number, expected))}
            for name, unit, actual, expected in self._tags
        ]
        times = [timestamp(self._newest - timedelta(milliseconds=round(1000 * age))) for age in self._ages]
        return {**self._head, "times": times, "tags": tags}


class TrendBuffer:
    def __init__(self, tags: Sequence[str], period: float) -> None:
        self.tags = tuple(tags)
        self._lead = max(LEAD_SAMPLES, round(LEAD_SECONDS / period) if period else 0)
        self._most = max(_MEMORY // (8 * len(tags)), 2 * _SLACK)
        self._points: list[_Point] = []
        self._count = 0
        self._starts: dict[str, int] = {}  # each standing alarm's place

    def add(self, time: datetime | None, actual: Sequence[float], expected: Sequence[float]) -> None:
        self._count += 1
        values = array("f", [*actual[: len(expected)], *expected])
        self._points.append(_Point(self._count, time or datetime.now(UTC), values))
        room = min(_POINTS + _POINTS_AN_ALARM * len(self._starts), 2 * _POINTS, self._most - _SLACK)
        if len(self._points) >= room + _SLACK:
            self._points = self._around(self._starts.values(), room)

    def cut(self, event: Payload) -> Trend | None:
        """The trend for a process alarm's event that the latest sample has caused. None if there is nothing to show."""
        # An alarm from before a restart began before all that the buffer has.
        start = self._starts.setdefault(event["id"], self._count if event["event"] == "raised" else 0)
        if event["event"] == "cleared":
            del self._starts[event["id"]]
        named = [(tag, self.tags.index(tag["name"])) for tag in event["tags"] if tag["name"] in self.tags]
        if not named or not self._points:
            return None
        points: list[_Point] = []
        for point in reversed(self._around([start], MOST_POINTS)):
            if not points or seconds_of(point.time) <= seconds_of(points[-1].time):  # a clock may have been set back
                points.append(point)
        return Trend(event, [(tag, at, len(self.tags) + at) for tag, at in named[:MOST_TAGS]], points[::-1])

    def _around(self, starts: Iterable[int], most: int) -> list[_Point]:
        """At most `most` points, from well before the earliest of `starts` up to the present."""
        moments = sorted({*starts, self._count})
        earliest = bisect(self._points, moments[0] - self._lead, key=lambda point: point.place)
        points = self._points[max(earliest - 1, 0) :]

        def distance(place: int) -> int:
            after = bisect(moments, place)
            return min(abs(place - moment) for moment in moments[max(after - 1, 0) : after + 1])

        distances = {point.place: distance(point.place) for point in points} if len(points) > most else {}
        while len(points) > most:
            # The hole that a point would leave, against how far it is from anything of interest.
            holes = [
                ((after.place - before.place) / (distances[point.place] + _NEAR), i)
                for i, ((before, point), (_, after)) in enumerate(pairwise(pairwise(points)), 1)
                if distances[point.place] or len(moments) > most // 2
            ]
            dropped: set[int] = set()
            for _, i in sorted(holes)[: len(holes) // 3 + 1]:
                if len(points) - len(dropped) > most and i - 1 not in dropped and i + 1 not in dropped:
                    dropped.add(i)
            points = [point for i, point in enumerate(points) if i not in dropped]
        return points
