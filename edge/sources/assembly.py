"""From many senders' messages to samples: each reading goes to its own time, and a sample waits for what is to come."""

from collections.abc import Callable, Iterable, Sequence
from math import inf

from edge.sources.alignment import Grid, Readings
from edge.sources.clocks import AGREEMENT, Timeline
from edge.sources.inbox import Flaw, Inbox, Sample
from edge.sources.payloads.readings import MOST_READINGS, Habit, Stamp
from edge.sources.senders import Report, Sender, seconds
from edge.sources.values import ABSENT

_INSTANT = 1e-6  # keeps in order what has no time of its own
_QUIET, _LONGEST_BURST = 0.2, 2.0  # seconds for which a doubtful clock may go on to catch up
_LONGEST_SLEEP = 0.25


class Assembler:
    """`holds` may grow. `skip` hears of each message that is not used: the kind, its topic and the reason."""

    def __init__(
        self,
        period: float,
        silence: float,
        holds: Sequence[float | None],
        inbox: Inbox,
        skip: Callable[[str, str, str], None],
        *,
        one_topic: bool,
    ) -> None:
        self._period, self._silence, self._holds = period, silence, holds
        self._inbox, self._skip, self._one_topic = inbox, skip, one_topic
        self._grid, self._timeline = Grid(period, silence), Timeline(period)
        self._senders: dict[str, Sender] = {}
        self._doubted: dict[Sender, float] = {}  # those with unplaced readings, and since when
        self._listing: set[Sender] = set()  # those whose tags hold because they list only changes
        self._heard: set[int] = set()
        self._began, self._wake, self._last_untimed = inf, 0.0, -inf
        self._topic = ""

    def put(self, report: Report, now: float) -> None:
        for place in range(len(self._grid.tags), len(self._holds)):
            self._grid.hold(place, self._holds[place])
        self._began, self._topic = min(self._began, now), report.topic
        if not (sender := self._senders.get(report.topic)):
            memory = 256 if len(self._senders) < 16 else 8  # there may be thousands
            sender = self._senders[report.topic] = Sender(self._period, memory)
        for row in report.rows.values():
            sender.places.update(row)
            self._heard.update(row)
        if not any(report.rows):
            self._put_untimed(sender, report.rows[None], report.habit, now)
        elif report.habit != Habit.ON_CHANGE and sender.is_duplicate(report):
            self._skip("duplicate", report.topic, "by its time")
            return
        else:
            self._put_timed(sender, report, now)
        sender.heard = now
        self._learn_habit(sender, report)
        if self._grid.ready and not self._doubted:
            self._deliver(self._grid.cut(-inf, now), now)
        if self._grid.waiting > MOST_READINGS:
            self.flush(now)

    def end(self, topic: str, flaw: Flaw, now: float) -> None:
        """A sender's values have ceased to hold."""
        if (sender := self._senders.get(topic)) and sender.places:
            self._place(sender, now, force=True)
            sender.floor = max(self._present(now), sender.floor + _INSTANT)
            self._grid.add(sender.floor, dict.fromkeys(sender.places, flaw), now, is_sample=False)

    def turn(self, now: float) -> float:
        """Make the samples that are due, and return the seconds until more may be."""
        if now < self._wake:
            return self._wake - now
        for sender, since in list(self._doubted.items()):
            self._place(sender, now, force=now - sender.heard >= _QUIET or now - since >= _LONGEST_BURST)
        for sender in [sender for sender in self._listing if now - sender.heard > self._silence]:
            self._set_listing(sender, False)
        wait = _LONGEST_SLEEP
        if self._senders and not self._doubted:
            horizon = self._timeline.present(now)
            if self._grid.needed <= horizon:
                horizon = self._horizon(now, horizon)
            self._deliver(self._grid.cut(horizon, now), now)
            wait = self._grid.needed - horizon
        wait = min(max(wait, self._period / 20, 0.001), self._period / 4 or inf, _LONGEST_SLEEP)
        self._wake = now + wait
        return wait

    def flush(self, now: float) -> None:
        for sender in list(self._doubted):
            self._place(sender, now, force=True)
        self._deliver(self._grid.flush(), now)

    def forget(self, flaw: Flaw, now: float) -> None:
        """Updates may have been lost, so no value holds."""
        self.flush(now)
        self._grid.forget(flaw)

    def _present(self, now: float) -> float:
        self._last_untimed = max(self._timeline.present(now), self._last_untimed + _INSTANT)
        return self._last_untimed

    def _put_untimed(self, sender: Sender, row: Readings, habit: Habit, now: float) -> None:
        sender.floor = at = self._present(now)
        row = self._filled(sender, row, habit)
        whole = len(row) == len(self._grid.tags) and habit != Habit.ON_CHANGE
        self._grid.add(at, row, now, True if whole and not sender.is_too_fast(now) else None)

    def _put_timed(self, sender: Sender, report: Report, now: float) -> None:
        rows, clock = sender.restamped(report), sender.clock
        stamps = sorted(rows, key=seconds)
        newest, resumes = stamps[-1], None
        if newest.seconds <= clock.latest and not sender.is_fresh(report.rows) and not self._fits_in(sender, rows):
            if report.habit != Habit.ON_CHANGE and not sender.believes(newest.seconds, now):
                self._skip("late", report.topic, "by its time")
                return
            if report.habit == Habit.ON_CHANGE or newest.seconds == clock.latest:  # its times say nothing
                self._put_untimed(sender, {i: rows[at][i] for at in stamps for i in rows[at]}, report.habit, now)
                return
            self._place(sender, now, force=True)
            resumes = clock.place(clock.latest + newest.seconds - sender.behind[0][0]) + self._period
            self._timeline.leave(clock)
            sender.set_back()
        sender.behind.clear()
        sender.note_stamps(report.rows)
        clock.hear(stamps[0].seconds, newest, now)
        if resumes is not None and not self._timeline.clocks:
            clock.shift = max(self._timeline.present(now), resumes) - newest.seconds * clock.unit
            self._timeline.join(clock, now)
        sender.unplaced += [(stamp.seconds, rows[stamp], report.habit) for stamp in stamps]
        self._place(sender, now, force=len(sender.unplaced) * len(sender.places) > MOST_READINGS)

    def _fits_in(self, sender: Sender, rows: dict[Stamp, Readings]) -> bool:
        """Whether readings that are out of order are still in time for their sample."""
        place, reached = sender.clock.place, self._grid.reached
        return any(
            place(at.seconds) > reached > place(at.seconds) - self._timeline.tolerance - sender.clock.span
            and not sender.has_sent(at, row)
            for at, row in rows.items()
        )

    def _place(self, sender: Sender, now: float, *, force: bool) -> None:
        if not sender.unplaced:
            return
        if not self._timeline.fit(sender.clock, now, force=force):
            self._doubted.setdefault(sender, now)
            return
        self._doubted.pop(sender, None)
        for count, row, habit in sender.unplaced:
            at = sender.clock.place(count)
            if habit == Habit.ON_CHANGE:  # a change that is overtaken would be lost for good
                at = max(at, sender.floor + _INSTANT)
            self._grid.add(at, self._filled(sender, row, habit), now)
        sender.unplaced.clear()

    def _filled(self, sender: Sender, row: Readings, habit: Habit) -> Readings:
        tags = self._grid.tags
        if (
            habit == Habit.TIMER
            and sender.sends_samples(row, len(tags), alone=self._one_topic)
            and len(row) < len(tags)
        ):
            return {place: ABSENT for place, tag in enumerate(tags) if tag.hold is None} | row
        return row

    def _learn_habit(self, sender: Sender, report: Report) -> None:
        if report.habit == Habit.LISTED:
            sender.note_list({place: reading for row in report.rows.values() for place, reading in row.items()})
            self._set_listing(sender, sender.lists_changes)
        elif report.habit == Habit.ON_CHANGE:
            for place in (place for row in report.rows.values() for place in row):
                self._grid.hold(place, self._holds[place] or inf, on_change=True)

    def _set_listing(self, sender: Sender, holds: bool) -> None:
        (self._listing.add if holds else self._listing.discard)(sender)
        for place in sender.places:
            self._grid.hold(place, self._holds[place] or (inf if holds else None))

    def _horizon(self, now: float, present: float) -> float:
        """The time up to which every sender has sent, or should have. One yet to be heard may batch as others do."""
        clocks = self._timeline.clocks
        if len(self._heard) < len(self._grid.tags) and any(now - self._began < min(c.span, AGREEMENT) for c in clocks):
            return -inf
        alone = len(clocks) == 1
        return min([present, *(max(c.place(c.latest), c.sent_until(now, present, alone=alone)) for c in clocks)])

    def _deliver(self, samples: Iterable[tuple[float, list[float | Flaw]]], now: float) -> None:
        timeline, grid = self._timeline, self._grid
        for at, readings in samples:
            self._inbox.put(Sample.of(readings, timeline.time_at(at), at, now - timeline.present(now) + at))
        for _ in range(grid.thinned):
            self._skip("early", self._topic, f"one sample in {self._period:g} s is kept")
        grid.thinned = 0
