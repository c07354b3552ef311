"""The agent's one thread of decisions. Sources, the broker and operators reach it only through the inbox."""

from collections.abc import Callable
from math import isnan
from time import monotonic, perf_counter
from typing import TYPE_CHECKING

from edge.agent.alarms.quality import SourceWatch
from edge.agent.alarms.register import PROCESS, Alarms
from edge.agent.commands import obey, parse_command
from edge.agent.health.footprint import Latency, measure_flash, measure_ram
from edge.agent.loaded import LoadedPack
from edge.agent.monitor import Monitor, wanted_tags
from edge.agent.state.outbox import Outbox
from edge.agent.state.store import StateFolder
from edge.config import Config
from edge.errors import InputError
from edge.sources import Source, is_pipe, is_replay, open_source
from edge.sources.inbox import Inbox, Sample
from edge.text import Payload, log, number, timestamp, warn

if TYPE_CHECKING:
    from edge.agent.publisher import Publisher

SAVE_SECONDS = 3600.0  # SPOT moves slowly, and alarms are in the outbox, so an hour's learning is all a power cut costs
MEND_SECONDS = 10.0


class Agent:
    """Everything but the waiting, which is in `edge.agent.service`. `clock` must never go back."""

    def __init__(
        self,
        config: Config,
        model: LoadedPack,
        source: Source,
        inbox: Inbox,
        folder: StateFolder | None,
        publisher: "Publisher | None" = None,
        clock: Callable[[], float] = monotonic,
    ) -> None:
        self.config, self.model, self.source, self.inbox = config, model, source, inbox
        self._folder, self._publisher, self._clock = folder, publisher, clock
        self.replay = is_replay(config)
        # A file tried out in passing must neither inherit what the live plant taught, nor overwrite it.
        self._memory = folder if config.state or not self.replay else None
        self.outbox = Outbox(folder, config.broker.outbox_events)
        self.alarms = Alarms(self.outbox, config.device, clock, self._told)
        learned = self._memory.load() if self._memory else None
        self.monitor = Monitor(model.pack, model.engine, config, self.alarms, learned, self.save)
        self._started = now = clock()
        self._source_watch = self._new_source_watch()
        self._latency = Latency()
        self._earlier_counts = dict.fromkeys(self.monitor.counts, 0)  # of the models before this one
        self._first_sample = True
        self._pack_problem: str | None = None
        self._over_budget = self._was_connected = False
        self._dropped_before = self.outbox.dropped
        self._state_seq = -1
        self._save_due, self._mend_due, self._health_due, self._score_due = now + SAVE_SECONDS, now, now, now

    def take(self, sample: Sample) -> None:
        began = perf_counter()
        if self._first_sample:
            self._first_sample = False
            self._leave_last_run(sample)
        self.monitor.take(sample)
        if self._source_watch:
            self._source_watch.heard(sample, self._clock(), stopped=self.monitor.suppressed)
        self._latency.add(perf_counter() - began)
        if self._publisher and self.config.broker.score_seconds:
            self._offer_score(self._publisher, sample)

    def tick(self) -> None:
        """Do what depends on time alone."""
        now = self._clock()
        self.alarms.expire_shelves()
        watch = None if self.inbox or self.inbox.ended else self._source_watch
        if watch and watch.check(now, self.source.name, self.source.problem) and not self.model.pack.period:
            self.monitor.restart()  # with no period, silence is the only sign of a gap
        if now >= self._save_due:
            self.save()
        self._check_storage(now)
        if self._publisher:
            self._publish(self._publisher, now)

    def save(self) -> None:
        self._save_due = self._clock() + SAVE_SECONDS
        if self._memory:
            self._memory.save(self.monitor.learned)

    def command(self, content: bytes) -> str:
        """Carry out an operator's command. Raises InputError if it is malformed or cannot be."""
        outcome = obey(parse_command(content), self.alarms, self.monitor)
        log(outcome)
        return outcome

    def reload(self) -> None:
        """Swap in the pack that is now at the configured path, unless anything is wrong with it."""
        old = self.model.pack
        try:
            model = LoadedPack(self.config.pack, self.config.engine)
            tags, source = wanted_tags(model.pack, self.config), self.source
            if (tags, model.pack.period) != (self.monitor.tags, old.period):
                if self.replay:
                    raise InputError("its tags or period differ, and a replay cannot start again.")
                source = open_source(self.config, tags, model.pack.period, self.inbox)
        except (InputError, OSError, MemoryError) as error:
            self._pack_problem = f"the new pack was refused: {error}"
            warn(f"{self._pack_problem} Model {old.model_id} keeps watching.")
            return
        finally:
            self._health_due = self._clock()
        self._pack_problem = None
        if model.pack.model_id == old.model_id and source is self.source:
            log(f"the pack is still model {old.model_id}")
            return
        if source is not self.source:
            self.source.stop()
            while sample := self.inbox.take():
                self.take(sample)
            source.start()
        self._earlier_counts = self._counts()
        self.model, self.source = model, source
        self.monitor = Monitor(model.pack, model.engine, self.config, self.alarms, None, self.save)
        self._source_watch = self._new_source_watch()
        self.save()
        log(f"now watching with model {model.pack.model_id}")

    def state(self) -> Payload:
        return {"v": 1, "time": timestamp(), "seq": self.outbox.seq, "alarms": self.alarms.standing}

    def health(self, status: str = "up") -> Payload:
        monitor, ram = self.monitor, measure_ram()
        flash = measure_flash(self.model.size, self._folder.path if self._folder else None)
        budget = self.model.use(ram["peak_bytes"], flash["total_bytes"])
        over = f"the agent is over the {budget['target']} budget" if budget and not budget["within"] else None
        if over and not self._over_budget:
            self._over_budget = True
            warn(f"{over}. edge-agent status shows by how much.")
        link = (self._publisher.problem, self._publisher.denial) if self._publisher else ()
        kinds = [alarm["kind"] for alarm in self.alarms.standing]
        return {
            "v": 1,
            "status": status,
            "time": timestamp(),
            "device": self.config.device,
            "model": self.model.pack.model_id,
            "engine": self.model.engine.name,
            "uptime_seconds": round(self._clock() - self._started, 1),
            "mode": self._mode(),
            "score": number(monitor.verdict.score),
            "threshold": number(monitor.verdict.threshold),
            "drift": monitor.verdict.drift,
            "alarms": {kind: kinds.count(kind) for kind in ("process", "data")},
            "samples": self.inbox.counts | self._counts(),
            "latency": self._latency.report(),
            "ram": ram,
            "flash": flash,
            "budget": budget,
            "outbox": {"depth": len(self.outbox), "dropped": self.outbox.dropped, "seq": self.outbox.seq},
            "problems": list(
                filter(None, (self.source.problem, *link, self._disk_problem(), self._pack_problem, over))
            ),
        }

    def _mode(self) -> str:
        if self.monitor.suppressed:
            return "suppressed"
        if self.monitor.samples_to_learn:
            return "rebaselining"
        return "warming up" if isnan(self.monitor.verdict.score) else "watching"

    def _counts(self) -> dict[str, int]:
        return {key: count + self._earlier_counts[key] for key, count in self.monitor.counts.items()}

    def _new_source_watch(self) -> SourceWatch | None:
        if self.replay and not is_pipe(self.config.source.url or ""):
            return None
        rate = self.config.source.rate
        period = max(self.config.source.period or self.model.pack.period, 1 / rate if rate else 0)
        return SourceWatch(self.config.data, self.config.silence(period), self.alarms, self._clock())

    def _leave_last_run(self, sample: Sample) -> None:
        """A replay that goes back in time tells its story afresh; one that follows on carries on."""
        if not self.replay:
            return
        if not self._source_watch:
            self.alarms.close_all(("silent", "frozen"), "The source was changed.")
        for alarm in self.alarms.active(PROCESS):
            if not self._memory or (sample.time and timestamp(sample.time) <= alarm["since"]):
                self.monitor.end_alarm("A new replay has begun.", sample.time)

    def _told(self, event: Payload) -> None:
        if self._publisher:
            self._publisher.wake()
            log(f"event {event['seq']}: {event['id']} {event['event']}. {event['text']}")

    def _publish(self, publisher: "Publisher", now: float) -> None:
        if now >= self._health_due or publisher.connected != self._was_connected:
            self._health_due, self._was_connected = now + self.config.broker.health_seconds, publisher.connected
            publisher.retain("health", self.health())
        if self._state_seq != self.outbox.seq:
            self._state_seq = self.outbox.seq
            publisher.retain("state", self.state())

    def _offer_score(self, publisher: "Publisher", sample: Sample) -> None:
        verdict, now = self.monitor.verdict, self._clock()
        if now >= self._score_due and not isnan(verdict.score):
            self._score_due = now + self.config.broker.score_seconds
            scores = {"score": number(verdict.score), "threshold": number(verdict.threshold), "alarm": verdict.alarm}
            publisher.offer_score({"v": 1, "time": timestamp(sample.time), **scores})

    def _disk_problem(self) -> str | None:
        failure = self._folder and (self.outbox.failure or self._folder.failure)
        return f"cannot write to the state folder ({failure})" if failure else None

    def _check_storage(self, now: float) -> None:
        outbox = self.outbox
        if self._disk_problem() and now >= self._mend_due:
            self._mend_due = now + MEND_SECONDS
            outbox.mend()
            self.save()
        problem = self._disk_problem()
        text = problem and f"The agent {problem}. It keeps watching, but a restart would lose unsent events."
        self.alarms.set("disk", text, "The state folder can be written again.")
        lost = outbox.dropped - self._dropped_before
        if len(outbox) <= outbox.limit // 2:
            self._dropped_before = outbox.dropped
            self.alarms.set("overflow", None, f"The outbox has room again. {outbox.dropped} events were lost in all.")
        elif lost:
            self.alarms.set("overflow", "The outbox is full, and its oldest events are being dropped.", "")
