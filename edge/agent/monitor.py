"""One pack at work: samples in, alarms out."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import datetime
from math import isfinite, isnan, nan
from operator import add, sub

from edge.agent.alarms.quality import TagWatch
from edge.agent.alarms.register import PROCESS, Alarms, tag_names
from edge.agent.alarms.suspects import Suspects
from edge.agent.baseline import DEFAULT_SAMPLES, lead_in, learn_baseline
from edge.agent.state.learned import Learned
from edge.config import Config
from edge.config.data import StoppedConfig
from edge.engines import Engine
from edge.errors import InputError
from edge.pack import Pack
from edge.sources.inbox import Sample
from edge.text import Payload, listing, log, number, warn
from edge.threshold.alarm import AlarmState, Verdict, tags_at_fault
from edge.timing import is_long_gap

_STUCK = 8  # samples with no change that are worth a mention
_RECENT = 4  # samples in which a spike that has passed can still be the alarm's cause
_SPIKE = 5  # times as far from the expected value as the tag is now
_DRIFT = " The scores have crept up as far as the threshold may follow: look for wear or drift, or re-baseline."


def wanted_tags(pack: Pack, config: Config) -> tuple[str, ...]:
    """What the source must deliver: the model's tags, then the one that says whether the machine is stopped."""
    names, extra = pack.pipeline.names, config.stopped.tag
    return names if extra is None or extra in names else (*names, extra)


class StopRule:
    """Says when the machine is stopped or starting. When its tag is lost, the machine counts as running."""

    def __init__(self, rule: StoppedConfig, tags: Sequence[str], patience: int) -> None:
        self._rule, self._patience = rule, patience
        self._place = None if rule.tag is None else tags.index(rule.tag)
        self._stopped = False
        self._unknown = self._starting = 0

    def suppresses(self, values: Sequence[float]) -> bool:
        if self._place is None:
            return False
        rule, value = self._rule, values[self._place]
        if isfinite(value):
            self._unknown = 0
            self._stopped = (
                value == rule.equals
                or (rule.below is not None and value < rule.below)
                or (rule.above is not None and value > rule.above)
            )
        else:
            self._unknown += 1
            self._stopped &= self._unknown < self._patience
        self._starting = rule.startup_samples + 1 if self._stopped else max(self._starting - 1, 0)
        return self._starting > 0


class Monitor:
    """Scores samples and keeps the process alarm. It calls `save` when `learned` must not wait to be stored."""

    def __init__(
        self,
        pack: Pack,
        engine: Engine,
        config: Config,
        alarms: Alarms,
        learned: Learned | None,
        save: Callable[[], None],
    ) -> None:
        self.pack, self.engine = pack, engine
        self.tags = wanted_tags(pack, config)
        self.verdict = Verdict(nan, pack.spot_state.threshold, False, False)
        self.suppressed = False
        self.counts = {"scored": 0, "suppressed": 0, "gaps": 0}
        self._alarms, self._save = alarms, save
        self._width = len(pack.pipeline.tags)
        self._period = pack.period or config.source.period
        units = pack.about.get("units")
        self._units = {tag: str(unit) for tag, unit in units.items()} if isinstance(units, dict) else {}
        self._offsets: list[float] = []
        self._values: Sequence[float] = [nan] * len(self.tags)
        self._unchanged = [0] * len(self.tags)  # the samples for which each tag has kept its value
        self._recent: deque[Sequence[float]] = deque(maxlen=_RECENT)
        self._last_at: float | None = None
        self._stretch: list[Sequence[float]] = []
        self._stretch_length = 0
        self._key: str | None = None  # the id of the process alarm
        self._suspects = Suspects(())
        self._stop_rule = StopRule(config.stopped, self.tags, config.data.missing_samples)
        alarms.model = pack.model_id
        self._tag_watch = TagWatch(self.tags, config.data.missing_samples, alarms, self._describe)
        self._resume(learned)

    @property
    def learned(self) -> Learned:
        offsets = {tag: offset for tag, offset in zip(self.tags, self._offsets, strict=False) if offset}
        return Learned(self.pack.model_id, replace(self.engine.save(), standing=False), offsets)

    @property
    def samples_to_learn(self) -> int:
        """How many more a re-baseline needs."""
        return self._stretch_length - len(self._stretch)

    def expected(self) -> list[float]:
        """What the model expected of each of its tags at the latest sample, in plant units; NaN without a score."""
        if isnan(self.verdict.score):
            return [nan] * self._width
        expected = self.engine.explain()[1]
        return list(map(add, expected, self._offsets)) if self._offsets else expected

    def take(self, sample: Sample) -> None:
        self._unchanged = [
            count + 1 if new == old else 0
            for count, new, old in zip(self._unchanged, sample.values, self._values, strict=True)
        ]
        self._recent.append(self._values)
        self._values = sample.values
        last, self._last_at = self._last_at, sample.at
        jumped = last is not None and sample.at is not None and is_long_gap(sample.at - last, self._period)
        if jumped or sample.after_loss:
            self.counts["gaps"] += 1
            self.restart()
        was_suppressed, self.suppressed = self.suppressed, self._stop_rule.suppresses(sample.values)
        if self.suppressed:
            self.counts["suppressed"] += 1
            if not was_suppressed:
                self.restart()
                self.end_alarm("Suppressed, because the machine is stopped.", sample.time)
            return
        values = sample.values[: self._width]
        self.verdict = self.engine.step(list(map(sub, values, self._offsets)) if self._offsets else values)
        self._tag_watch.check(sample)
        if not isnan(self.verdict.score):
            self.counts["scored"] += 1
            self._judge(sample.time)
        if self._stretch_length:
            self._stretch.append(values)
            if not self.samples_to_learn:
                self._finish_rebaseline(sample.time)

    def restart(self) -> None:
        """Warm up again."""
        self.engine.restart()
        self.verdict = self.verdict._replace(score=nan)
        self._stretch.clear()

    def end_alarm(self, text: str, time: datetime | None) -> None:
        """Clear the process alarm for a reason that the scores know nothing of."""
        if self._key:
            self._alarms.clear(self._key, text, time)
            self._key = None
            self.engine.load(replace(self.engine.save(), standing=False))

    def begin_rebaseline(self, samples: int | None) -> int:
        """Learn from the samples to come, and return how many that takes. The old baseline is watched meanwhile."""
        if self.suppressed:
            raise InputError("the machine is stopped. Re-baseline while it runs as it should.")
        self._stretch, self._stretch_length = [], lead_in(self.pack) + (samples or DEFAULT_SAMPLES)
        return self._stretch_length

    def _resume(self, learned: Learned | None) -> None:
        for alarm in self._alarms.standing:
            if alarm["cause"] == PROCESS and alarm["model"] != self.pack.model_id:
                self._alarms.close(alarm["id"], "The model was replaced. The new one alarms if it sees a fault too.")
        for alarm in self._alarms.active(PROCESS):
            self._key = alarm["id"]
            self._suspects = Suspects([self.tags.index(name) for name in tag_names(alarm) if name in self.tags])
        self.engine.load(AlarmState(self.pack.spot_state, self._key is not None))
        if learned and learned.model != self.pack.model_id:
            log(f"the saved threshold belongs to model {learned.model}; starting from the pack's")
        elif learned:
            try:
                self.engine.load(replace(learned.alarm, standing=self._key is not None))
            except ValueError:
                warn("the saved threshold does not suit the pack. It starts again from the pack's.")
            if learned.offsets:
                self._offsets = [learned.offsets.get(tag, 0.0) for tag in self.pack.pipeline.names]
        state = self.engine.save()
        self.verdict = self.verdict._replace(threshold=state.spot.threshold + state.shift)

    def _judge(self, time: datetime | None) -> None:
        if not self.verdict.alarm:
            if self._key:
                (alarm,) = self._alarms.active(PROCESS)
                shares = [(self.tags.index(tag["name"]), tag["share"]) for tag in alarm["tags"]]
                text = f"Back to normal: {listing(tag_names(alarm)) or 'the process'}."
                self._alarms.clear(self._key, text, time, **self._details(shares))
                self._key = None
            return
        ranking = tags_at_fault(self.engine.explain()[0])
        if not self._key:
            details = self._details(ranking)
            self._key = self._alarms.raise_(PROCESS, self._text(details["tags"]), time, **details)
            self._suspects = Suspects([tag for tag, _ in ranking])
        elif self.verdict.score > self.verdict.threshold and (tag := self._suspects.newcomer(ranking)) is not None:
            details = self._details(ranking)
            text = f"Now the worst: {self._text(details['tags'])}"
            if tag != ranking[0][0]:
                worst = self._text(details["tags"][:1])
                text = f"Now also: {self._reading(self._describe(tag))}. Still the worst: {worst}"
            self._alarms.update(self._key, text, time, **details)

    def _details(self, ranking: Sequence[tuple[int, float]]) -> Payload:
        tags = [{**self._describe(tag), "share": round(share, 4)} for tag, share in ranking]
        return {"score": number(self.verdict.score), "threshold": number(self.verdict.threshold), "tags": tags}

    def _describe(self, place: int) -> Payload:
        name, expected = self.tags[place], nan
        if place < self._width and not isnan(self.verdict.score):
            expected = self.expected()[place]
            if abs(expected) < 1e-6 * self.pack.pipeline.tags[place].scale:
                expected = 0.0  # what is left is float32's rounding
        value = number(self._values[place], 9)
        return {"name": name, "value": value, "expected": number(expected), "unit": self._units.get(name)}

    def _text(self, tags: list[Payload]) -> str:
        text = f"{self._reading(tags[0])}." if tags else "The process is not behaving as usual."
        if len(tags) > 1:
            text += f" Also look at {listing([tag['name'] for tag in tags[1:]])}."
        return text + (_DRIFT if self.verdict.drift else "")

    def _reading(self, tag: Payload) -> str:
        """A tag that is stuck, or back from a spike, would look like a false alarm without the reason."""
        place, value, expected = self.tags.index(tag["name"]), tag["value"], tag["expected"]
        if self._unchanged[place] >= _STUCK:
            return f"{reading_text(tag)}, and has not changed for {self._unchanged[place]} samples"
        if value is not None and expected is not None:
            earlier = [values[place] for values in self._recent if isfinite(values[place])]
            farthest = max(earlier, key=lambda old: abs(old - expected), default=value)
            if abs(farthest - expected) > max(_SPIKE * abs(value - expected), self.pack.pipeline.tags[place].scale):
                return f"{reading_text(tag)}, just after a jump to {farthest:.6g}"
        return reading_text(tag)

    def _finish_rebaseline(self, time: datetime | None) -> None:
        stretch, self._stretch, self._stretch_length = self._stretch, [], 0
        try:
            baseline = learn_baseline(self.pack, self.engine, stretch)
        except ValueError as reason:
            self._alarms.note("refused", f"Not re-baselined: {reason}. Train a new model.", time)
            return
        self._offsets = baseline.offsets if any(baseline.offsets) else []
        self.engine.load(AlarmState(self.pack.spot_state, False, baseline.shift))
        self.verdict = Verdict(nan, self.pack.spot_state.threshold + baseline.shift, False, False)
        self._key = None
        self._save()
        self._alarms.close_all((PROCESS,), "Accepted as the new normal.", time)
        moved = [f"{tag} by {offset:+.4g}" for tag, offset in self.learned.offsets.items()]
        text = f"Re-baselined: {listing(moved) or 'no tag has moved'}."
        if baseline.shift:
            text += f" The threshold rose by {baseline.shift:.3g}, so smaller faults will be missed. Train again soon."
        self._alarms.note("rebaselined", text, time, threshold=number(self.verdict.threshold))


def reading_text(tag: Payload) -> str:
    """As in "FIT101 is 2.61 m³/h, expected 1.9 m³/h", with enough digits to show the difference."""
    value, expected, unit = tag["value"], tag["expected"], f" {tag['unit']}" if tag["unit"] else ""
    if value is None or expected is None:
        return f"{tag['name']} is not behaving as usual"
    digits = next((n for n in range(4, 8) if number(value, n - 1) != number(expected, n - 1)), 7)
    digits = max(digits, min(len(f"{abs(value):.0f}"), 9))
    return f"{tag['name']} is {value:.{digits}g}{unit}, expected {expected:.{digits}g}{unit}"
