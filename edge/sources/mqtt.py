"""Samples from a broker. `edge.sources.feed` makes sense of the messages."""

import os
from collections.abc import Sequence
from time import monotonic

from paho.mqtt.client import Client

from edge.config import Config
from edge.config.section import Endpoint
from edge.net.address import parse_address
from edge.net.link import PORTS, Link, Message
from edge.sources.feed import Feed
from edge.sources.inbox import Inbox


class MqttSource(Link):
    def __init__(self, config: Config, tags: Sequence[str], period: float, inbox: Inbox, *, discover: bool) -> None:
        address = parse_address(config.source, "source", PORTS)
        self._feed = Feed(config, address.path, tags, period, inbox, discover=discover)
        super().__init__(*_credentials(config), f"plantwatch-{os.urandom(6).hex()}")
        self.name = f"the source {address}"
        self.tags: Sequence[str] = self._feed.tags

    @property
    def period(self) -> float:
        return self._feed.period

    @property
    def problem(self) -> str | None:
        return self._link_problem or self._feed.problem

    @problem.setter
    def problem(self, problem: str | None) -> None:
        self._link_problem = problem

    def on_connect(self, client: Client) -> None:
        self.subscribe(client, self._feed.subscription)

    def on_disconnect(self) -> None:
        self._feed.lose_session(monotonic())

    def on_turn(self, client: Client) -> float:
        now = monotonic()
        for topic, payload in self._feed.requests(now):
            client.publish(topic, payload)
        return self._feed.turn(now)

    def on_message(self, message: Message) -> None:
        self._feed.receive(message, monotonic())


def _credentials(config: Config) -> tuple[Endpoint, str]:
    """A source on the agent's own broker logs in as the agent does, unless it is told otherwise."""
    source = config.source
    address = parse_address(source, "source", PORTS)
    if config.broker.url and not (address.username or source.ca_file or source.cert_file or source.password_file):
        broker = parse_address(config.broker, "broker", PORTS)
        if broker[:3] == address[:3]:
            return config.broker, "broker"
    return source, "source"
