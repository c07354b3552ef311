"""Takes the outbox, the state and health to the broker."""

from collections.abc import Callable
from time import monotonic, sleep

from paho.mqtt.client import Client
from paho.mqtt.reasoncodes import ReasonCode

from edge.agent.state.outbox import Outbox
from edge.config import Config
from edge.errors import InputError
from edge.net.link import Link, Message
from edge.text import Payload, encode, warn

_RETRY_SECONDS = 5.0
_ANSWER_SECONDS = 60.0


class Publisher(Link):
    """Sends one message at a time and waits for the broker's answer, so that order holds and memory is bounded."""

    def __init__(self, config: Config, on_command: Callable[[bytes, bool], None]) -> None:
        super().__init__(config.broker, "broker", f"{config.broker.prefix}-{config.device}".replace("/", "-"))
        if self.address.path:
            raise InputError("the broker's URL takes no topic. To change the topics, set broker.prefix or --device.")
        self.will = (config.topic("health"), encode({"v": 1, "status": "down"}))
        self.denial: str | None = None  # why the broker will not take alarms
        self._config, self._on_command = config, on_command
        self._outbox = Outbox(None, 1)
        self._retained: dict[str, bytes] = {}  # the latest of each; written by the main thread alone
        self._delivered: dict[str, bytes] = {}  # on this connection
        self._score: bytes | None = None
        self._flight: tuple[int, str, int, bytes] | None = None  # mid, leaf, seq and content
        self._sent_at = self._retry_at = 0.0

    def serve(self, outbox: Outbox) -> None:
        self._outbox = outbox
        self.start()

    def retain(self, leaf: str, payload: Payload) -> None:
        """Make `payload` the retained message of "state" or "health", now and after every reconnection."""
        self._retained = {**self._retained, leaf: encode(payload)}
        self.wake()

    def offer_score(self, payload: Payload) -> None:
        self._score = encode(payload)
        self.wake()

    @property
    def hopeless(self) -> str | None:
        """What a person must mend before any alarm can be sent."""
        return self.problem if self.refused else self.denial

    def settle(self, seconds: float) -> None:
        """Wait until the broker has all that it will take, but no longer than `seconds`."""
        deadline = monotonic() + seconds
        while self.connected and monotonic() < deadline:
            if (not self._outbox or self.denial) and self._delivered == self._retained:
                return
            sleep(0.005)

    def may_cancel_will(self) -> bool:
        return self._delivered.get("health") == self._retained.get("health")  # the last of which says "down"

    def on_connect(self, client: Client) -> None:
        self._delivered, self._flight, self._score, self._retry_at = {}, None, None, 0.0
        if self._config.broker.commands:
            self.subscribe(client, self._config.topic("cmd"), mark_retained=True)

    def on_message(self, message: Message) -> None:
        self._on_command(message.payload, message.retain)

    def on_turn(self, client: Client) -> float:
        if self._score and not client.want_write():
            score, self._score = self._score, None
            client.publish(self._config.topic("score"), score)
        if self._flight:
            if monotonic() - self._sent_at > _ANSWER_SECONDS:
                raise TimeoutError("a message was never acknowledged")
        elif message := self._next():
            leaf, _, content = message
            sent = client.publish(self._config.topic(leaf), content, qos=1, retain=leaf != "alarm")
            self._flight, self._sent_at = (sent.mid, *message), monotonic()
        return 1.0

    def on_published(self, reason: ReasonCode, mid: int) -> None:
        if not self._flight or self._flight[0] != mid:
            return
        (_, leaf, seq, content), self._flight = self._flight, None
        denial = None
        if reason.is_failure:
            denial = f"{self.name} refuses messages on {self._config.topic(leaf)} ({reason}). Check its ACL"
            if (leaf == "alarm" and not self.denial) or (leaf != "alarm" and leaf not in self._delivered):
                warn(f"{denial}.")
        if leaf != "alarm":
            self._delivered = {**self._delivered, leaf: content}
            return
        self.denial = denial
        if denial:
            self._retry_at = monotonic() + _RETRY_SECONDS
        else:
            self._outbox.mark_sent(seq)

    def _next(self) -> tuple[str, int, bytes] | None:
        """The birth message, then the alarms, then the state that they add up to."""
        if "health" in self._delivered and monotonic() >= self._retry_at and (first := self._outbox.first()):
            return ("alarm", *first)
        retained = self._retained
        for leaf in ("state", "health") if "health" in self._delivered else ("health",):
            if leaf in retained and retained[leaf] != self._delivered.get(leaf):
                return leaf, 0, retained[leaf]
        return None
