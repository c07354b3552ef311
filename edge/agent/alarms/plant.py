"""The one alarm of a pack that has one threshold for the whole plant, as every pack of format 1 does."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from math import isfinite

from edge.agent.alarms.readings import Readings
from edge.agent.alarms.register import PROCESS, Alarms, tag_names
from edge.engines import Engine
from edge.text import listing
from edge.threshold.alarm import AlarmSettings, Verdict, tags_at_fault

_DRIFT = " The scores have crept up as far as the threshold may follow: look for wear or drift, or re-baseline."
FIRST_PATIENCE = 10  # samples for which a newcomer must keep its place
_MOST_PATIENCE = 160
_RIVAL = 0.5  # of the worst tag's share, for a tag that was never named to be news
_MEMORY = 1000  # samples after which a tag that has calmed down is news again


class Suspects:
    """While an alarm stands: has another tag gone wrong, or is the first fault only spreading its usual ripples?

    Each piece of news doubles the patience for the next, so a fault that wanders cannot make a storm.
    """

    def __init__(self, named: Sequence[int]) -> None:
        """`named` are the tags in the alarm's latest event, worst first."""
        self._count = 0
        self._patience = FIRST_PATIENCE
        self._led = dict.fromkeys(named[:1], 0)  # when each was last the worst, among those announced as such
        self._named = dict.fromkeys(named, 0)
        self._streaks: dict[int, int] = {}

    def newcomer(self, ranking: Sequence[tuple[int, float]]) -> int | None:
        """The tag to tell the operator about, given this sample's tags at fault and their shares."""
        self._count += 1
        streaks = {}
        for rank, (tag, share) in enumerate(ranking):
            named = self._refresh(self._named, tag)
            known = self._refresh(self._led, tag) if rank == 0 else named or share < _RIVAL * ranking[0][1]
            if not known:
                streaks[tag] = self._streaks.get(tag, 0) + 1
        self._streaks = streaks
        for tag, streak in streaks.items():
            if streak >= self._patience:
                self._patience = min(2 * self._patience, _MOST_PATIENCE)
                self._led[ranking[0][0]] = self._count
                self._named.update({other: self._count for other, _ in ranking})
                return tag
        return None

    def _refresh(self, seen: dict[int, int], tag: int) -> bool:
        if tag not in seen or self._count - seen[tag] > _MEMORY:
            return False
        seen[tag] = self._count
        return True


class PlantAlarm:
    def __init__(self, engine: Engine, alarms: Alarms, readings: Readings, delays: AlarmSettings) -> None:
        self._engine, self._alarms, self._readings = engine, alarms, readings
        self._proof = delays.settle + delays.off_delay  # samples for which a tag that was away must be back
        self._unproven = 0
        # More than one stands only after damage to the outbox.
        self._keys = [alarm["id"] for alarm in alarms.active(PROCESS)]
        self._named = readings.places(alarms.find(self._keys[-1])) if self._keys else []
        self._suspects = Suspects(self._named)
        engine.load(replace(engine.save(), standing=bool(self._keys)))

    def tell(self, verdict: Verdict, time: datetime | None) -> None:
        readings = self._readings
        away = self._keys and self._named and not isfinite(readings.values[self._named[0]])
        self._unproven = self._proof if away else max(self._unproven - 1, 0)
        if not verdict.alarm:
            while self._keys and not self._unproven:
                alarm = self._alarms.find(self._keys.pop())
                shares = zip(readings.places(alarm), (tag["share"] for tag in alarm["tags"]), strict=False)
                text = f"Back to normal: {listing(tag_names(alarm)) or 'the process'}."
                self._alarms.clear(alarm["id"], text, time, **readings.details(verdict, list(shares)))
            return
        ranking = tags_at_fault(self._engine.explain()[0])
        places, drift = [tag for tag, _ in ranking], _DRIFT if verdict.drift else ""
        if not self._keys:
            self._alarms.drop_dormant(readings.tags[places[0]] if places else None, time)
            text = readings.text(places) + drift
            self._keys = [self._alarms.raise_(PROCESS, text, time, **readings.details(verdict, ranking))]
            self._named, self._suspects = places, Suspects(places)
        elif verdict.score > verdict.threshold and (tag := self._suspects.newcomer(ranking)) is not None:
            text = f"Now the worst: {readings.text(places)}"
            if tag != places[0]:
                text = f"Now also: {readings.reading(tag)}. Still the worst: {readings.text(places[:1])}"
            self._named = self._named if self._unproven else places
            self._alarms.update(self._keys[-1], text + drift, time, **readings.details(verdict, ranking))

    def end(self, text: str, time: datetime | None, *, calling_only: bool = False) -> None:
        while self._keys:
            self._alarms.clear(self._keys.pop(), text, time)
            self._engine.load(replace(self._engine.save(), standing=False))

    def forget(self) -> None:
        """The engine has been given a state with no alarm, and the caller closes what stood."""
        self._keys = []
