"""One connection's subscriptions. Those that the broker refuses are asked for again, as an ACL may be mended."""

from math import inf
from time import monotonic
from typing import NamedTuple

from paho.mqtt.client import Client, MQTTv5
from paho.mqtt.subscribeoptions import SubscribeOptions

from edge.net.retry import LONGEST_WAIT


class Request(NamedTuple):
    topic: str
    qos: int
    mark_retained: bool


class Subscriptions:
    def __init__(self) -> None:
        self.topics: set[str] = set()
        self.unanswered: dict[int | None, Request] = {}  # by the packet's id
        self.refused: set[Request] = set()
        self._wait, self._due = 1.0, inf

    def ask(self, client: Client, request: Request) -> None:
        self.topics.add(request.topic)
        if client.protocol == MQTTv5:
            options = SubscribeOptions(qos=request.qos, retainAsPublished=request.mark_retained)
            _, mid = client.subscribe(request.topic, options=options)
        else:
            _, mid = client.subscribe(request.topic, qos=request.qos)
        self.unanswered[mid] = request

    def answered(self, mid: int, *, granted: bool) -> None:
        request = self.unanswered.pop(mid)
        if granted:
            self.refused.discard(request)
        else:
            self.refused.add(request)
            self._due = monotonic() + self._wait

    def ask_again(self, client: Client) -> None:
        if monotonic() >= self._due:
            self._wait, self._due = min(2 * self._wait, LONGEST_WAIT), inf
            for request in self.refused.difference(self.unanswered.values()):
                self.ask(client, request)
