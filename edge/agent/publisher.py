"""Takes the outbox, the state, health and the extras to the broker."""

from collections import deque
from collections.abc import Callable
from contextlib import suppress
from time import monotonic, sleep
from typing import NamedTuple

from paho.mqtt.client import Client
from paho.mqtt.reasoncodes import ReasonCode

from edge.agent.allowance import Allowance
from edge.agent.state.outbox import Outbox
from edge.config import Config
from edge.errors import InputError
from edge.net.evictions import ADVICE
from edge.net.link import Link, Message
from edge.net.shorten import shorten
from edge.text import Payload, encode, warn

MOST_TRENDS = 24  # that wait for the broker
_RETRY_SECONDS = 5.0
_ANSWER_SECONDS = 60.0
_HEADER = 16  # the most bytes in a packet, beside its topic and payload
_KINDS = ("alarm", "state", "health")
_EXTRAS = ("trend", "discovery")
_UNEXPLAINED = (128, 131)  # refusals that name no cause, which may be the size

Deferred = Callable[[], Payload]


class _Letter(NamedTuple):
    kind: str
    topic: str
    content: bytes
    token: int | Deferred | None = None  # an event's seq, or a trend's place in the queue; None if it is retained


class _Flight(NamedTuple):
    letter: _Letter
    size: int
    retained: bool
    since: float


class Publisher(Link):
    """Sends one message at a time and waits for the broker's answer, so that order holds and memory is bounded.

    Extras go out only when nothing else waits, and nothing waits for their answer.
    """

    def __init__(self, config: Config, on_command: Callable[[bytes, bool], None]) -> None:
        super().__init__(config.broker, "broker", f"{config.broker.prefix}-{config.device}".replace("/", "-"))
        if self.address.path:
            raise InputError("the broker's URL takes no topic. To change the topics, set broker.prefix or --device.")
        self.will = (config.topic("health"), encode({"v": 1, "status": "down"}))
        self._trends: deque[Deferred] = deque(maxlen=MOST_TRENDS)
        self._config, self._on_command = config, on_command
        self._outbox = Outbox(None, 1)
        self._retained: dict[str, _Letter] = {}  # the latest on each topic; written by the main thread alone
        self._delivered: dict[str, _Letter] = {}  # on this connection
        self._score: bytes | None = None
        self._flights: dict[int, _Flight] = {}  # by the packet's id, oldest first
        self._allowances = {kind: Allowance(extra=kind in _EXTRAS) for kind in (*_KINDS, *_EXTRAS)}
        self._denials: dict[str, str] = {}  # why the broker will not take a kind of message
        self._cut: dict[str, bool] = {}  # whether the latest of each kind was shortened
        self._retry_at = 0.0

    def serve(self, outbox: Outbox) -> None:
        self._outbox = outbox
        self.start()

    def retain(self, kind: str, payload: Payload | None, topic: str | None = None) -> None:
        """Make `payload` a topic's retained message, now and after every reconnection. None removes the message."""
        letter = _Letter(kind, topic or self._config.topic(kind), b"" if payload is None else encode(payload))
        self._retained = {**self._retained, letter.topic: letter}
        self.wake()

    def offer_score(self, payload: Payload) -> None:
        self._score = encode(payload)
        self.wake()

    def offer_trend(self, trend: Deferred) -> None:
        """Send a trend once every event is out. When too many wait, the oldest is dropped."""
        self._trends.append(trend)
        self.wake()

    def offer_ride(self, source: object) -> None:
        """Let a source that has the same login use this connection."""
        if isinstance(source, Link):
            source.share_login(self)

    @property
    def crowded(self) -> bool:
        return len(self._trends) >= MOST_TRENDS // 2

    @property
    def retains(self) -> bool:
        return self.terms.retains and self._allowances["state"].retains

    @property
    def hopeless(self) -> str | None:
        """What a person must mend before any alarm can be sent."""
        return self.problem if self.refused else self._denials.get("alarm")

    @property
    def problems(self) -> list[str]:
        problems = [self.problem, *self._denials.values()]
        if self.evictions.suspected and self.connected:
            problems.append(f"{self.name} keeps hanging up. Perhaps {ADVICE}")
        if not self.retains:
            problems.append(f"{self.name} retains no messages, so a new subscriber waits for the state and health")
        if not self.terms.qos:
            problems.append(f"{self.name} takes only QoS 0, so an alarm may be lost on the way")
        if any(self._cut.values()):
            problems.append(f"{self.name} takes only small messages, so some are shortened. Raise its size limit")
        return list(filter(None, problems))

    def settle(self, seconds: float) -> None:
        """Wait until the broker has all that it will take, but no longer than `seconds`."""
        deadline = monotonic() + seconds
        limits = self._allowances.values()  # one that is still being found costs the connection
        while (self.connected or any(limit.failures for limit in limits)) and monotonic() < deadline:
            if ("alarm" in self._denials or not (self._outbox or self._trends)) and not self._unsent(*_KINDS, *_EXTRAS):
                return
            sleep(0.005)

    def may_cancel_will(self) -> bool:
        return not self._unsent("health")  # the last of which says "down"

    def on_connect(self, client: Client) -> None:
        self._delivered, self._flights, self._score, self._retry_at = {}, {}, None, 0.0
        if self._config.broker.commands:
            self.subscribe(client, self._config.topic("cmd"), mark_retained=True)

    def on_disconnect(self) -> None:
        if flight := next(iter(self._flights.values()), None):  # the broker reads in order, so this is where it stopped
            self.evictions.away()
            self._failed(flight)

    def on_message(self, message: Message) -> None:
        self._on_command(message.payload, message.retain)

    def on_turn(self, client: Client) -> float:
        if self._score and not client.want_write():
            score, self._score = self._score, None
            client.publish(self._config.topic("score"), score)
        for mid, flight in list(self._flights.items()):
            if monotonic() - flight.since > _ANSWER_SECONDS:
                if flight.letter.kind not in _EXTRAS:
                    self._flights = {}  # a broker that is stuck says nothing about the message
                    raise TimeoutError("a message was never acknowledged")
                self._failed(self._flights.pop(mid))
        busy = [flight.letter.kind in _KINDS for flight in self._flights.values()]
        if any(busy) or len(busy) >= self.terms.in_flight or client.want_write():
            return 1.0
        if letter := self._next() or (None if busy else self._next_extra()):
            self._send(client, letter)
            return 0.0
        return 1.0

    def on_published(self, reason: ReasonCode, mid: int) -> None:
        if not (flight := self._flights.pop(mid, None)):
            return
        letter = flight.letter
        if not reason.is_failure:
            self._succeeded(letter)
        elif reason.value in _UNEXPLAINED:
            self._failed(flight)
        else:
            self._deny(letter, f"refuses messages on {letter.topic} ({reason}). Check its ACL")

    def _next(self) -> _Letter | None:
        """The birth message, unless that is in trouble; then the alarms; then the state that they add up to."""
        born = self._config.topic("health") in self._delivered or self._allowances["health"].failures
        if born and monotonic() >= self._retry_at and (first := self._outbox.first()):
            return _Letter("alarm", self._config.topic("alarm"), first[1], first[0])
        return (self._unsent("state") if born else None) or self._unsent("health")

    def _next_extra(self) -> _Letter | None:
        if self._trends and not self._outbox:
            trend = self._trends[0]
            return _Letter("trend", self._config.topic("trend"), encode(trend()), trend)
        return self._unsent("discovery")

    def _unsent(self, *kinds: str) -> _Letter | None:
        letters = (letter for letter in self._retained.values() if letter.kind in kinds)
        return next((letter for letter in letters if letter != self._delivered.get(letter.topic)), None)

    def _send(self, client: Client, letter: _Letter) -> None:
        allowance, declared = self._allowances[letter.kind], self.terms.packet_bytes
        allowance.age()
        room = declared - len(letter.topic.encode()) - _HEADER
        content = shorten(letter.kind, letter.content, min(room, allowance.room))
        if len(content) > room:
            self._deny(letter, f"takes at most {declared} bytes, too few for {letter.topic}. Raise its size limit")
            return
        if allowance.exhausted and letter.kind != "alarm":
            self._leave(letter)
            return
        self._cut = {**self._cut, letter.kind: content != letter.content and letter.kind not in _EXTRAS}
        retain = letter.token is None and self.terms.retains and allowance.retains
        sent = client.publish(letter.topic, content, self.terms.qos, retain)
        if self.terms.qos:
            self._flights[sent.mid] = _Flight(letter, len(content), retain, monotonic())
        elif not sent.rc:
            self._succeeded(letter)

    def _succeeded(self, letter: _Letter) -> None:
        self._allowances[letter.kind].succeeded()
        if letter.kind in self._denials:
            self._denials = {kind: denial for kind, denial in self._denials.items() if kind != letter.kind}
        if isinstance(letter.token, int):
            self._outbox.mark_sent(letter.token)
        self._leave(letter)

    def _failed(self, flight: _Flight) -> None:
        letter, allowance = flight.letter, self._allowances[flight.letter.kind]
        allowance.failed(flight.size, retained=flight.retained)
        if allowance.exhausted:
            self._deny(letter, f"takes no message on {letter.topic}. Check its ACL and its size limit")

    def _deny(self, letter: _Letter, complaint: str) -> None:
        """An event stays in the outbox, to be tried again. Any other message is given up."""
        if letter.kind not in self._denials:
            warn(f"{self.name} {complaint}.")
        self._denials = {**self._denials, letter.kind: f"{self.name} {complaint}"}
        if letter.kind == "alarm":
            self._retry_at = monotonic() + _RETRY_SECONDS
        self._leave(letter)

    def _leave(self, letter: _Letter) -> None:
        if letter.token is None:
            self._delivered = {**self._delivered, letter.topic: letter}
        elif not isinstance(letter.token, int):
            with suppress(ValueError, IndexError, RuntimeError):  # newer ones may have pushed it out
                self._trends.remove(letter.token)
