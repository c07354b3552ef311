"""What the agent says beside its events: its state, its health and its score."""

from math import isnan
from typing import TYPE_CHECKING

from edge.agent.agent import Agent
from edge.agent.health.footprint import measure_flash, measure_ram
from edge.sources.inbox import Sample
from edge.text import Payload, number, timestamp, warn

if TYPE_CHECKING:
    from edge.agent.publisher import Publisher


class Reporter:
    """Only reads the agent. With a `publisher`, it hands that each report when it is due."""

    def __init__(self, agent: Agent, publisher: "Publisher | None" = None) -> None:
        self._agent, self._publisher = agent, publisher
        self._started = self._health_due = self._score_due = agent.clock()
        self._pack_problem: str | None = None
        self._over_budget = self._was_connected = False
        self._state_seq = -1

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
        link = (publisher.problem, publisher.denial) if publisher else ()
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

    def sampled(self, sample: Sample) -> None:
        """The agent has just taken `sample`."""
        agent, publisher = self._agent, self._publisher
        if not publisher or not (seconds := agent.config.broker.score_seconds):
            return
        verdict, now = agent.monitor.verdict, agent.clock()
        if now >= self._score_due and not isnan(verdict.score):
            self._score_due = now + seconds
            scores = {"score": number(verdict.score), "threshold": number(verdict.threshold), "alarm": verdict.alarm}
            publisher.offer_score({"v": 1, "time": timestamp(sample.time), **scores})

    def tick(self) -> None:
        agent, publisher, now = self._agent, self._publisher, self._agent.clock()
        if not publisher:
            return
        if now >= self._health_due or publisher.connected != self._was_connected:
            self._health_due, self._was_connected = now + agent.config.broker.health_seconds, publisher.connected
            publisher.retain("health", self.health())
        if self._state_seq != agent.outbox.seq:
            self._state_seq = agent.outbox.seq
            publisher.retain("state", self.state())
