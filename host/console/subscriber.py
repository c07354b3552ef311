"""The console's connection to the broker: every agent's messages in, and operators' commands out."""

import sqlite3
from concurrent.futures import Future
from queue import SimpleQueue

from paho.mqtt.client import Client
from paho.mqtt.reasoncodes import ReasonCode

from edge.config.broker import BrokerConfig
from edge.errors import InputError
from edge.net.link import Link, Message
from edge.text import Payload, encode
from host.console.site import Site

# The broker queues QoS 1 while we are away. Health would crowd the alarms out of that queue, and is retained anyway.
_QOS = {"alarm": 1, "trend": 1, "state": 0, "health": 0}
_BROKER_SECONDS = 5.0


class Subscriber(Link):
    """A message is acknowledged only once it is stored."""

    session_seconds = 30 * 86_400

    def __init__(self, config: BrokerConfig, site: Site) -> None:
        super().__init__(config, "broker", f"plantwatch-console-{site.store.secret('client')[:12]}")
        if self.address.path:
            raise InputError("the broker's URL takes no topic. If the agents' topics differ, give --prefix.")
        self._prefix, self._site = config.prefix, site
        self._commands: SimpleQueue[tuple[str, bytes, Future[ReasonCode]]] = SimpleQueue()
        self._sent: dict[int, Future[ReasonCode]] = {}

    def command(self, device: str, command: Payload) -> str | None:
        """Hand `command` to the broker, or say why not. One that cannot go now is never sent later."""
        if not self.connected:
            return "The console has no connection to the broker. Nothing was sent."
        topic = f"{self._prefix}/{device}/cmd"
        answer: Future[ReasonCode] = Future()
        self._commands.put((topic, encode({"v": 1, **command}), answer))
        self.wake()
        try:
            reason = answer.result(_BROKER_SECONDS)
        except TimeoutError:
            answer.cancel()
            return "The broker did not answer. The command may not have arrived."
        return f"The broker does not let the console write to {topic}. Check its ACL." if reason.is_failure else None

    def on_connect(self, client: Client) -> None:
        self._sent.clear()
        self._site.listen_afresh()
        for leaf, qos in _QOS.items():
            self.subscribe(client, f"{self._prefix}/+/{leaf}", qos=qos)

    def on_message(self, message: Message) -> None:
        *prefix, device, leaf = ("", *message.topic.split("/"))
        if "/".join(prefix[1:]) == self._prefix and device:  # the session may hold an earlier prefix's subscriptions
            try:
                self._site.take(device, leaf, message.payload, message.retain)
            except sqlite3.Error:
                raise ConnectionError(f"it keeps a message, as the console {self._site.store.failure}") from None

    def on_turn(self, client: Client) -> float:
        while not self._commands.empty():
            topic, content, answer = self._commands.get()
            if answer.set_running_or_notify_cancel():
                self._sent[client.publish(topic, content, qos=1).mid] = answer
        return 1.0

    def on_published(self, reason: ReasonCode, mid: int) -> None:
        if answer := self._sent.pop(mid, None):
            answer.set_result(reason)
