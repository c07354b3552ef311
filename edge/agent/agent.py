"""The agent's one thread of decisions. Sources, the broker and operators reach it only through the inbox."""

from collections.abc import Callable
from math import isnan
from time import monotonic, perf_counter

from edge.agent.alarms.quality import SourceWatch
from edge.agent.alarms.register import PROCESS, Alarms
from edge.agent.alarms.scoring import PaceWatch, ScoreWatch
from edge.agent.commands import obey, parse_command
from edge.agent.health.footprint import Latency
from edge.agent.loaded import LoadedPack
from edge.agent.monitor import Monitor
from edge.agent.state.store import StateFolder
from edge.agent.storage import Storage
from edge.config import Config
from edge.sources import Source, is_pipe, is_replay
from edge.sources.inbox import Inbox, Sample
from edge.text import Payload, log, timestamp


class Agent:
    """Samples, commands and time in; events out, to the outbox and then to `tell`. `clock` must never go back."""

    def __init__(
        self,
        config: Config,
        model: LoadedPack,
        source: Source,
        inbox: Inbox,
        folder: StateFolder | None,
        tell: Callable[[Payload], None] = lambda event: None,
        clock: Callable[[], float] = monotonic,
    ) -> None:
        self.config, self.model, self.source, self.inbox, self.clock = config, model, source, inbox, clock
        self.replay = is_replay(config)
        # A file tried out in passing must neither inherit what the live plant taught, nor overwrite it.
        remembers = bool(config.state) or not self.replay
        self.storage = Storage(folder, config.broker.outbox_events, clock, remembers=remembers)
        self.outbox = self.storage.outbox
        learned = self.storage.load()
        self.alarms = Alarms(self.outbox, config.device, clock, tell)
        for old, new in self.outbox.superseded():
            self.alarms.close(old, f"The record of its end was damaged. {new} stands in its place.")
        self.monitor = Monitor(model.pack, model.engine, config, self.alarms, learned, self.save)
        self.latency = Latency()
        self._earlier_counts = dict.fromkeys(self.monitor.counts, 0)  # of the models before this one
        self._first_sample = True
        self._source_watch: SourceWatch | None
        self._pace_watch: PaceWatch | None
        self._set_watches()

    @property
    def mode(self) -> str:
        if self.monitor.suppressed:
            return "suppressed"
        if self.monitor.samples_to_learn:
            return "rebaselining"
        return "warming up" if isnan(self.monitor.verdict.score) else "watching"

    @property
    def counts(self) -> dict[str, int]:
        """What became of the samples since the start, under every model."""
        return {key: count + self._earlier_counts[key] for key, count in self.monitor.counts.items()}

    def take(self, sample: Sample) -> None:
        began = perf_counter()
        if self._first_sample:
            self._first_sample = False
            self._leave_last_run(sample)
        monitor = self.monitor
        scored = monitor.counts["scored"]
        monitor.take(sample)
        if not monitor.suppressed:
            self._score_watch.check(sample, scored=monitor.counts["scored"] > scored)
            if self._pace_watch:
                self._pace_watch.check(sample)
        if self._source_watch:
            self._source_watch.heard(sample, self.clock(), stopped=monitor.suppressed)
        self.latency.add(perf_counter() - began)

    def tick(self) -> None:
        """Do what depends on time alone."""
        self.alarms.expire_shelves()
        watch = None if self.inbox or self.inbox.ended else self._source_watch
        if watch and watch.check(self.clock(), self.source.name, self.source.problem) and not self.model.pack.period:
            self.monitor.restart()  # with no period, silence is the only sign of a gap
        self.storage.tend(self.alarms, self.save)

    def save(self) -> None:
        self.storage.save(self.monitor.learned)

    def command(self, content: bytes) -> str:
        """Carry out an operator's command. Raises InputError if it is malformed or cannot be."""
        outcome = obey(parse_command(content), self.alarms, self.monitor)
        log(outcome)
        return outcome

    def switch(self, model: LoadedPack, source: Source) -> None:
        """Watch with another model from the next sample on."""
        self._earlier_counts = self.counts
        self.model, self.source = model, source
        self.monitor = Monitor(model.pack, model.engine, self.config, self.alarms, None, self.save)
        self._set_watches()
        self.save()

    def _set_watches(self) -> None:
        config, pack = self.config, self.model.pack
        self._score_watch = ScoreWatch(pack.pipeline.warm_up, pack.period or config.source.period, self.alarms)
        self._source_watch = self._pace_watch = None
        if not self.replay and (period := config.source.period or pack.period):  # a file's reader minds its pace
            self._pace_watch = PaceWatch(period, self.alarms)
        else:
            self.alarms.close_all(("pace",), "The source or the model was changed.")
        if not self.replay or is_pipe(config.source.url or ""):
            rate = config.source.rate
            period = max(config.source.period or pack.period, 1 / rate if rate else 0)
            self._source_watch = SourceWatch(config.data, config.silence(period), self.alarms, self.clock())

    def _leave_last_run(self, sample: Sample) -> None:
        """A replay that goes back in time tells its story afresh; one that follows on carries on."""
        if not self.replay:
            return
        if not self._source_watch:
            self.alarms.close_all(("silent", "frozen"), "The source was changed.")
        starts = [alarm["since"] for alarm in self.alarms.standing if alarm["kind"] == PROCESS]
        if starts and (not self.storage.remembers or (sample.time and timestamp(sample.time) <= max(starts))):
            self.monitor.end_alarm("A new replay has begun.", sample.time)
