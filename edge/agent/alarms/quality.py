"""Data alarms: bad data is named as such, once, and never passed off as a fault in the process."""

from collections.abc import Callable, Sequence
from math import isfinite, isnan

from edge.agent.alarms.register import Alarms, tag_names
from edge.config.data import DataConfig
from edge.sources.inbox import Flaw, Sample
from edge.text import Payload, listing

TAG_CAUSES = ("missing", "stale", "invalid", "quality")
_WORDS = {"missing": "Missing", "stale": "Stale", "invalid": "Invalid", "quality": "Bad quality"}
_MOST_DOUBLINGS = 6
_FEWEST_FROZEN = 60  # samples


class Recovery:
    """Counts the good samples that clear a data alarm. A quick relapse doubles them, so that nothing chatters."""

    def __init__(self, least: int) -> None:
        self._least = self._needed = least
        self._longest = least << _MOST_DOUBLINGS
        self._good = 0
        self._recovered_at: int | None = None

    def fail(self, count: int) -> None:
        """Note a bad spell at sample number `count`."""
        if self._recovered_at is not None:
            relapse = count - self._recovered_at < self._longest
            self._needed = min(2 * self._needed, self._longest) if relapse else self._least
        self._good, self._recovered_at = 0, None

    def succeed(self, count: int) -> bool:
        """Note a good sample, and say whether there have been enough."""
        self._good += 1
        if self._good >= self._needed and self._recovered_at is None:
            self._recovered_at = count
        return self._recovered_at is not None

    def rested(self, count: int) -> bool:
        """Whether it recovered a while before sample number `count`."""
        return self._recovered_at is not None and count - self._recovered_at >= self._least


class TagWatch:
    """Tags that fail together for one reason, as when a rack drops out, share one alarm."""

    def __init__(self, tags: Sequence[str], patience: int, alarms: Alarms, describe: Callable[[int], Payload]) -> None:
        self._tags, self._patience, self._alarms, self._describe = tags, patience, alarms, describe
        self._count = 0
        self._strikes: dict[int, int] = {}  # a bad sample adds one and a good one takes one away
        self._recovery: dict[int, Recovery] = {}
        self._groups: dict[str, list[int]] = {}  # by the alarm's id
        self._unlisted: dict[str, str] = {}  # by cause: an alarm from before, too large to list all its tags
        for alarm in alarms.active(*TAG_CAUSES):
            if set(tag_names(alarm)) <= set(tags):
                self._enrol(alarm["id"], [tags.index(name) for name in tag_names(alarm)])
                if alarm.get("more_tags"):
                    self._unlisted[alarm["cause"]] = alarm["id"]
            else:
                alarms.close(alarm["id"], "The tag is no longer watched.")

    def check(self, sample: Sample) -> None:
        self._count += 1
        if not self._strikes and not self._groups and isfinite(sum(sample.values)):
            return
        bad = {i for i, value in enumerate(sample.values) if not isfinite(value)}
        alarmed = {i for group in self._groups.values() for i in group}
        self._clear_recovered(bad, sample)
        self._strikes = {i: strikes - 1 for i, strikes in self._strikes.items() if i not in bad and strikes > 1} | {
            i: self._strikes.get(i, 0) + 1 for i in bad - alarmed
        }
        failed: dict[Flaw, list[int]] = {}
        for i in sorted(self._strikes):
            if self._strikes[i] >= self._patience:
                del self._strikes[i]
                failed.setdefault(_flaw(sample, i), []).append(i)
        for flaw, group in failed.items():
            if key := self._unlisted.pop(flaw.cause, None):
                self._enrol(key, sorted(self._groups[key] + group))
                continue
            text = self._complaint(flaw, group)
            if len(bad) < len(self._tags):
                text += " The other tags are still watched."
            self._enrol(self._alarms.raise_(flaw.cause, text, sample.time, tags=self._described(group)), group)
        if self._count >= self._patience:
            self._unlisted.clear()

    def _enrol(self, key: str, group: list[int]) -> None:
        self._groups[key] = group
        for i in group:
            self._recovery.setdefault(i, Recovery(self._patience)).fail(self._count)

    def _clear_recovered(self, bad: set[int], sample: Sample) -> None:
        """An alarm lets go of the tags that are back, so that it names the right ones and they can fail afresh."""
        for key, group in list(self._groups.items()):
            for i in bad.intersection(group):
                self._recovery[i].fail(self._count)
            back = [i for i in group if i not in bad and self._recovery[i].succeed(self._count)]
            if not back or key in self._unlisted.values():
                continue
            good = f"Good data again from {listing([self._tags[i] for i in back])}."
            if len(back) == len(group):
                del self._groups[key]
                self._alarms.clear(key, good, sample.time, **self._listed(key, group))
            elif (still_bad := bad.intersection(group)) and (
                len(back) + len(still_bad) == len(group)  # none is on its way back, or those have had their time
                or any(self._recovery[i].rested(self._count) for i in back)
            ):
                self._groups[key] = away = sorted(set(group).difference(back))
                text = f"{self._complaint(_flaw(sample, min(still_bad)), away)} {good}"
                self._alarms.update(key, text, sample.time, **self._listed(key, away))

    def _complaint(self, flaw: Flaw, group: list[int]) -> str:
        return f"{_WORDS[flaw.cause]}: {listing([self._tags[i] for i in group])} ({flaw.detail})."

    def _listed(self, key: str, group: list[int]) -> Payload:
        """The fields that replace the alarm's list of tags."""
        shortened = any(alarm["id"] == key and "more_tags" in alarm for alarm in self._alarms.standing)
        return {"tags": self._described(group), **({"more_tags": 0} if shortened else {})}

    def _described(self, group: list[int]) -> list[Payload]:
        return [{**self._describe(i), "share": round(1 / len(group), 4)} for i in group]


def _flaw(sample: Sample, place: int) -> Flaw:
    if sample.flaws and place in sample.flaws:
        return sample.flaws[place]
    if isnan(sample.values[place]):
        return Flaw("missing", "empty, or not a number")
    return Flaw("invalid", "the value is not a finite number")


class SourceWatch:
    """Notices a live source that has gone silent, or that repeats one sample for ever, as a halted PLC does."""

    def __init__(self, config: DataConfig, silence: float, alarms: Alarms, now: float) -> None:
        self._silence, self._frozen_seconds, self._alarms = silence, config.frozen_seconds, alarms
        self._heard = self._changed = now
        self._count = self._repeats = 0
        self._previous: bytes | None = None
        self._recovery = Recovery(3)
        self._silent = bool(alarms.active("silent"))
        self._frozen = bool(alarms.active("frozen"))

    def heard(self, sample: Sample, now: float, *, stopped: bool) -> None:
        self._count += 1
        self._heard = now
        if self._silent and self._recovery.succeed(self._count):
            self._silent = False
            self._alarms.set("silent", None, "Samples are arriving again.")
        # Compared as bytes, so that one missing tag's NaN does not pass for a change.
        previous, self._previous = self._previous, bytes(sample.values)  # type: ignore[arg-type]
        if previous is None:
            self._changed = now
        elif stopped or previous != self._previous:
            self._repeats, self._changed = 0, now
            if self._frozen:
                self._frozen = False
                self._alarms.set("frozen", None, "The machine is stopped." if stopped else "Values are changing again.")
        else:
            self._repeats += 1
            if not self._frozen and self._repeats >= _FEWEST_FROZEN and 0 < self._frozen_seconds <= now - self._changed:
                self._frozen = True
                text = f"Frozen: no tag has changed for {now - self._changed:.0f} s. Check that the PLC is running."
                self._alarms.set("frozen", text, "")

    def check(self, now: float, name: str, problem: str | None) -> bool:
        """Whether the source is silent now."""
        if now - self._heard < self._silence:
            return False
        self._recovery.fail(self._count)
        if not self._silent:
            self._silent = True
            reason = problem or f"{name} is connected, but sends nothing usable"
            self._alarms.set("silent", f"Silent: no sample for {now - self._heard:.0f} s; {reason}.", "")
        return True
