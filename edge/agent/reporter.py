"""What the agent says beside its events: its state, its health, its trends and its score."""

from collections import deque
from math import isnan
from typing import TYPE_CHECKING

from edge.agent.agent import Agent
from edge.agent.health.footprint import measure_flash, measure_ram
from edge.agent.trends import EVENTS, TrendBuffer
from edge.sources.inbox import Sample
from edge.text import Payload, number, timestamp, warn

if TYPE_CHECKING:
    from edge.agent.publisher import Publisher


class Reporter:
    """Only reads the agent. It hands a `publisher` each report when it is due, and a trend for the new `events`."""

    def __init__(self, agent: Agent, publisher: "Publisher | None" = None, events: deque[Payload] | None = None):
        self._agent, self._publisher = agent, publisher
        self._events = deque() if events is None else events
        self._started = self._health_due = self._score_due = agent.clock()
        self._pack_problem: str | None = None
        self._over_budget = False
        self._condition: object = None  # what the latest health said that should not wait for the next
        self._state_seq = -1
        self._trends = self._new_buffer()
        if publisher and agent.config.broker.home_assistant:
            from edge.agent.discovery import announcements

            for topic, payload in announcements(agent.config).items():
                publisher.retain("discovery", payload, topic)

    def state(self) -> Payload:
        return {"v": 1, "time": timestamp(), "seq": self._agent.outbox.seq, "alarms": self._agent.alarms.standing}

    def health(self, status: str = "up") -> Payload:
        agent, publisher = self._agent, self._publisher
        verdict, outbox, folder = agent.monitor.verdict, agent.outbox, agent.storage.folder
        ram, flash = measure_ram(), measure_flash(agent.model.size, folder.path if folder else None)
        budget = agent.model.use(ram["peak_bytes"], flash["total_bytes"])
        over = f"the agent is over the {budget['target']} budget" if budget and not budget["within"] else None
        if over and not self._over_budget:
            self._over_budget = True
            warn(f"{over}. edge-agent status shows by how much.")
        link = publisher.problems if publisher else ()
        problems = (agent.source.problem, *link, *agent.storage.problems, self._pack_problem, over)
        kinds = [alarm["kind"] for alarm in agent.alarms.standing]
        return {
            "v": 1,
            "status": status,
            "time": timestamp(),
            "device": agent.config.device,
            "model": agent.model.pack.model_id,
            "engine": agent.model.engine.name,
            "uptime_seconds": round(agent.clock() - self._started, 1),
            "mode": agent.mode,
            "commands": publisher is not None and agent.config.broker.commands,
            "mqtt": publisher.version if publisher else None,
            "score": number(verdict.score),
            "threshold": number(verdict.threshold),
            "drift": verdict.drift,
            "alarms": {kind: kinds.count(kind) for kind in ("process", "data")},
            "samples": agent.inbox.counts | agent.counts,
            "latency": agent.latency.report(),
            "ram": ram,
            "flash": flash,
            "budget": budget,
            "outbox": {"depth": len(outbox), "dropped": outbox.dropped, "seq": outbox.seq},
            "problems": list(filter(None, problems)),
        }

    def reloaded(self, problem: str | None) -> None:
        self._pack_problem, self._health_due = problem, self._agent.clock()
        self._offer_trends()
        if self._trends and self._trends.tags != self._agent.model.pack.pipeline.names:
            self._trends = self._new_buffer()

    def sampled(self, sample: Sample) -> None:
        """The agent has just taken `sample`."""
        agent, publisher = self._agent, self._publisher
        if self._trends:
            self._trends.add(sample.time, sample.values, agent.monitor.expected())
        self._offer_trends()
        if not publisher or not (seconds := agent.config.broker.score_seconds):
            return
        verdict, now = agent.monitor.verdict, agent.clock()
        if now >= self._score_due and not isnan(verdict.score):
            self._score_due = now + seconds
            scores = {"score": number(verdict.score), "threshold": number(verdict.threshold), "alarm": verdict.alarm}
            publisher.offer_score({"v": 1, "time": timestamp(sample.time), **scores})

    def tick(self) -> None:
        agent, publisher, now = self._agent, self._publisher, self._agent.clock()
        self._offer_trends()
        if not publisher:
            return
        condition = (publisher.connected, publisher.version, len(publisher.problems))
        if now >= self._health_due or condition != self._condition:
            self._health_due, self._condition = now + agent.config.broker.health_seconds, condition
            publisher.retain("health", self.health())
            if not publisher.retains:
                self._state_seq = -1  # a subscriber that has come since has no other way to learn it
        if self._state_seq != agent.outbox.seq:
            self._state_seq = agent.outbox.seq
            publisher.retain("state", self.state())

    def _new_buffer(self) -> TrendBuffer | None:
        pack, config = self._agent.model.pack, self._agent.config
        if not (self._publisher and config.broker.trends):
            return None
        return TrendBuffer(pack.pipeline.names, pack.period or config.source.period)

    def _offer_trends(self) -> None:
        while self._events:
            event = self._events.popleft()
            wanted = event["kind"] == "process" and event["event"] in EVENTS
            if wanted and self._publisher and self._trends and (trend := self._trends.cut(event)):
                self._publisher.offer_trend(trend)
