"""`edge-agent watch`: every agent's alarms, as lines for a person."""

from os import urandom
from queue import Empty, Queue

from paho.mqtt.client import Client

from edge.config import Config
from edge.errors import InputError
from edge.net.link import Link, Message
from edge.text import Payload, alarm_line, decode, printable, warn

_LONGEST_LINE = 1000


class Viewer:
    """Turns messages into lines. Anyone may have published them, so nothing in them is trusted."""

    def __init__(self) -> None:
        self._statuses: dict[str, str] = {}
        self._latest: dict[str, bytes] = {}

    def lines(self, topic: str, content: bytes, retained: bool) -> list[str]:
        *_, device, leaf = topic.split("/")
        if not content:
            return []  # someone has removed a retained message
        try:
            lines = self._read(device, leaf, decode(content), content, retained)
        except (ValueError, KeyError, TypeError, AttributeError):
            warn(f"a message on {topic[:200]} is not from a plantwatch agent.")
            return []
        return [printable(line[:_LONGEST_LINE]) for line in lines]

    def _read(self, device: str, leaf: str, payload: Payload, content: bytes, retained: bool) -> list[str]:
        if leaf == "alarm":
            repeat, self._latest[device] = self._latest.get(device) == content, content
            return [] if repeat else [alarm_line(payload, payload["event"])]
        if leaf == "state":
            first = device not in self._latest  # on a broker that retains nothing, it comes with the next health
            self._latest.setdefault(device, b"")
            return [alarm_line(alarm, "standing") for alarm in payload["alarms"]] if retained or first else []
        before, self._statuses[device] = self._statuses.get(device), payload["status"]
        return [] if before == payload["status"] else [f"{device} is {payload['status']}"]


class _Subscriber(Link):
    def __init__(self, config: Config, device: str | None) -> None:
        super().__init__(config.broker, "broker", f"plantwatch-{urandom(6).hex()}")
        self.messages: Queue[Message] = Queue(1000)
        self._root = f"{config.broker.prefix}/{device or '+'}"

    def on_connect(self, client: Client) -> None:
        for leaf in ("alarm", "health", "state"):
            self.subscribe(client, f"{self._root}/{leaf}")

    def on_message(self, message: Message) -> None:
        self.messages.put(message)


def watch(config: Config, device: str | None) -> None:
    """Print until interrupted: the alarms of `device`, or of every one."""
    if not config.broker.url:
        raise InputError("there is no broker to watch. Give --broker mqtt://HOST.")
    subscriber, viewer = _Subscriber(config, device), Viewer()
    subscriber.start()
    try:
        while not subscriber.refused:
            try:
                message = subscriber.messages.get(timeout=0.25)
            except Empty:
                continue
            for line in viewer.lines(message.topic, message.payload, message.retain):
                print(line, flush=True)
    finally:
        subscriber.stop()
    raise InputError(f"{subscriber.problem}.")
