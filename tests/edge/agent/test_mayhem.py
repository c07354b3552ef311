"""Seeded mixes of all that can go wrong. The agent never crashes, clears without evidence, or is blind in silence."""

import random
from contextlib import suppress
from datetime import timedelta
from math import isfinite, nan

import pytest

from edge.agent.alarms.quality import TAG_CAUSES
from edge.errors import InputError
from edge.sources.inbox import Sample, seconds_of
from tests.edge.agent.rig import FAULTY, Rig, damage, quiet
from tests.plants import small_pack

BLINDING = (*TAG_CAUSES, "silent", "unscored")


class Mayhem:
    """A plant that knows the truth, and holds the agent to it after every sample."""

    def __init__(self, folder, seed):
        self.rng = random.Random(seed)
        self.rig = Rig(folder, small_pack("default" if seed % 2 else "linear"))
        table = quiet(4000)
        self.tags, self.rows, self.times = table.tags, table.values.tolist(), table.datetimes()
        self.step = 8 * table.values[:, 2].std()
        self.row, self.ahead = 0, timedelta()
        self.faulty = self.accepted = False
        self.events = {}
        self.restarted()

    def restarted(self):
        self.unscored = self.untold = 0  # samples in a row with no score, and of those with no alarm to say so
        self.blank, self.heard = dict.fromkeys(self.tags, 0), self.rig.now
        self.check(None)

    def send(self, row=None, blank=()):
        if row is None:
            row = self.row = self.row + 1
        values = [value + self.step * (self.faulty and tag == FAULTY) for tag, value in self.reading(row).items()]
        values = [nan if tag in blank else value for tag, value in zip(self.tags, values, strict=True)]
        time, agent = self.times[row] + self.ahead, self.rig.agent
        before = agent.counts["scored"]
        agent.inbox.put(Sample(values, time, seconds_of(time)))
        agent.take(agent.inbox.take())
        self.unscored = 0 if agent.counts["scored"] > before else self.unscored + 1
        self.blank = {tag: (self.blank[tag] + 1) * (tag in blank) for tag in self.tags}
        self.heard = self.rig.now
        self.check(dict(zip(self.tags, values, strict=True)))
        self.wait(1)

    def reading(self, row):
        return dict(zip(self.tags, self.rows[row], strict=True))

    def wait(self, seconds):
        self.rig.wait(seconds)
        self.check(None)

    def check(self, sample):
        agent = self.rig.agent
        for event in self.rig.events() if agent.outbox else ():
            first = self.events.setdefault(event["seq"], event)
            assert first == event, "a seq was used twice"
            if first is event and event["event"] == "cleared":
                self.check_evidence(event, sample)
        told = [alarm for alarm in agent.alarms.standing if alarm["cause"] in BLINDING]
        self.untold = self.untold + (sample is not None) if self.unscored and not told else 0
        assert self.untold <= 2 * agent.model.pack.pipeline.warm_up + 30, "blind in silence"
        assert told or self.rig.now - self.heard <= 10, "deaf in silence"
        named = {tag["name"] for alarm in told for tag in alarm["tags"]}
        assert {tag for tag, count in self.blank.items() if count >= 10} <= named

    def check_evidence(self, event, sample):
        names = [tag["name"] for tag in event["tags"]]
        if sample is None or "shelved" in event["text"]:
            excuses = ("while shelved", "was damaged", "Accepted", "outbox has room")
            assert any(excuse in event["text"] for excuse in excuses), event
        elif event["kind"] == "process" and not self.accepted:
            assert not (self.faulty and names[:1] == [FAULTY]), event
            assert not self.unscored, event
        elif event["cause"] in TAG_CAUSES:
            assert all(isfinite(sample[name]) for name in names), event
        elif event["cause"] == "unscored":
            assert not self.unscored, event

    def run(self):
        for _ in range(self.rng.randrange(1, 40)):
            self.send()

    def fault(self):
        self.faulty = not self.faulty
        self.run()

    def lose(self):
        lost = self.rng.choice([1, 2, 4, 12, 50])
        self.row += lost
        self.wait(lost)
        self.send()

    def late(self):
        self.send(max(self.row - self.rng.choice([1, 3, 100]), 0))

    def repeat(self):
        for _ in range(self.rng.randrange(1, 4)):
            self.send(self.row)

    def blanks(self):
        tags = self.rng.sample(self.tags, self.rng.choice([1, 1, 2, 6]))
        for _ in range(self.rng.choice([1, 3, 15, 80])):
            self.send(blank=tags)

    def wrong_clock(self):
        for _ in range(self.rng.choice([5, 150])):
            self.ahead += timedelta(seconds=999)
            self.send()

    def command(self):
        name = self.rng.choice(["acknowledge", "shelve", "shelve", "unshelve"] * 3 + ["rebaseline", "accept"])
        fields = {"shelve": {"seconds": self.rng.choice([5, 100])}, "rebaseline": {"samples": 20}}.get(name, {})
        if name != "rebaseline" and (standing := self.rig.agent.alarms.standing):
            fields["id"] = self.rng.choice(standing)["id"]
        with suppress(InputError):
            self.rig.command(name, **fields)
            self.accepted |= name in ("rebaseline", "accept")
        self.check(None)

    def restart(self):
        if self.rng.random() < 0.5:
            self.rig.agent.save()
        self.rig.crash_and_start()
        self.restarted()

    def wear(self):
        self.rig.agent.save()
        damage(self.rig.path / self.rng.choice(["outbox", "outbox", "outbox", "learned", "lock", "reserve"]), self.rng)
        self.rig.crash_and_start()
        self.restarted()


@pytest.mark.parametrize("seed", range(12))
def test_the_agent_keeps_its_promises_through_any_mix_of_troubles(tmp_path, seed):
    mayhem = Mayhem(tmp_path, seed)
    troubles = ["run", "fault", "lose", "late", "repeat", "blanks", "wrong_clock", "command", "restart", "wear"]
    for trouble in mayhem.rng.choices(troubles, [3, 3, 2, 1, 1, 3, 1, 3, 2, 2], k=40):
        getattr(mayhem, trouble)()
    mayhem.faulty = False
    for _ in range(700):  # the longest that a tag which keeps failing must stay good
        mayhem.send()
    assert mayhem.events and mayhem.rig.health()["mode"] == "watching"
    assert [alarm for alarm in mayhem.rig.agent.alarms.standing if alarm["kind"] == "data"] == []
    mayhem.rig.folder.close()
