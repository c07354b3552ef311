"""Messages through a feed, on a clock that is moved by hand."""

import csv
import json
import tomllib
from math import isnan
from pathlib import Path

import pytest

from edge.config import Config
from edge.net.link import Message
from edge.sources.feed import Feed
from edge.sources.inbox import Inbox

LIVE = Path(__file__).parents[2] / "fixtures" / "live"
T0 = 1_773_648_000


def expected(case):
    """The tags, the times and the rows of a case's right reading."""
    (_, *tags), *rows = csv.reader((LIVE / case / "expected.csv").read_text().splitlines())
    values = [[pytest.approx(float(cell), rel=1e-6) if cell else None for cell in row[1:]] for row in rows]
    return tags, [row[0] for row in rows], values


def settings(case, port=1):
    return tomllib.loads((LIVE / case / "agent.toml").read_text().replace("PORT", str(port)))["source"]


def messages(case):
    for message in map(json.loads, (LIVE / case / "messages.jsonl").read_text().splitlines()):
        payload = message["payload"]
        yield message["at"], message["topic"], bytes.fromhex(payload) if message.get("encoding") else payload


def values_of(samples):
    return [[None if isnan(value) else value for value in sample.values] for sample in samples]


class Player:
    """With no `tags`, it discovers them."""

    def __init__(self, topic, tags=None, period=1.0, /, **source):
        self.now, self.inbox, self.published, self._samples = 0.0, Inbox(), [], []
        config = Config.parse({"device": "d", "source": source})
        names = list(config.source.tags) if tags is None else tags
        self.feed = Feed(config, topic, names, period, self.inbox, discover=tags is None)

    def send(self, at, topic, payload, retain=False):
        self.until(at)
        text = payload if isinstance(payload, str | bytes) else json.dumps(payload)
        self.feed.receive(Message(topic, text if isinstance(text, bytes) else text.encode(), retain), 5000 + self.now)
        return self

    def play(self, messages):
        for message in sorted(messages, key=lambda message: message[0]):
            self.send(*message)
        return self

    def until(self, at):
        while True:
            self.published += self.feed.requests(5000 + self.now)
            wait = self.feed.turn(5000 + self.now)
            self._samples += iter(self.inbox.take, None)
            if self.now >= at:
                return self
            self.now = min(self.now + wait + 1e-9, at)

    def hang_up(self):
        self.feed.lose_session(5000 + self.now)
        return self

    @property
    def samples(self):
        self._samples += iter(self.inbox.take, None)
        return self._samples

    @property
    def rows(self):
        return values_of(self.samples)

    @property
    def steps(self):
        """The seconds from the first sample to each."""
        return [round(sample.at - self.samples[0].at, 3) for sample in self.samples]

    def by_tag(self):
        return dict(zip(self.feed.tags, map(list, zip(*self.rows, strict=True)), strict=True))
