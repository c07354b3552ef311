"""Samples from a broker: one JSON object for each sample, or one topic for each tag."""

import json
import os
import re
from collections.abc import Sequence
from datetime import datetime
from fnmatch import fnmatchcase
from time import monotonic
from typing import Any

from paho.mqtt.client import Client

from edge.config import Config
from edge.config.section import Endpoint
from edge.errors import InputError, suggest
from edge.net.address import parse_address
from edge.net.link import PORTS, Link, Message
from edge.sources.alignment import Aligner, Sequencer
from edge.sources.inbox import Flaw, Inbox, Sample, seconds_of
from edge.sources.values import reading_of, time_of
from edge.text import Payload, decode, warn

_TIME_KEYS = ("time", "timestamp", "ts", "datetime")
_FILTER = re.compile(r"(([^/+#]*|\+)/)*([^/+#]*|\+|#)")
_BAD_QUALITY = Flaw("quality", "the sender marks the value as bad")
_PACE_SAMPLES = 100  # untimed samples over which their pace is compared with the model's


class MqttSource(Link):
    def __init__(self, config: Config, tags: Sequence[str], period: float, inbox: Inbox) -> None:
        super().__init__(*_credentials(config), f"plantwatch-{os.urandom(6).hex()}")
        self.name = f"the source {(address := parse_address(config.source, 'source', PORTS))}"
        self._filter = address.path
        if not self._filter or not _FILTER.fullmatch(self._filter):
            raise InputError("an MQTT source ends in a topic, as in mqtt://HOST/plant/line1 or mqtt://HOST/plant/#.")
        self._wildcard = "+" in self._filter or "#" in self._filter
        self._own_topics = {config.topic(leaf) for leaf in ("alarm", "state", "health", "score", "trend", "cmd")}
        self._names = [config.source.tags.get(tag, tag) for tag in tags]
        if not all(isinstance(name, str) for name in self._names):
            raise InputError("for an MQTT source, each entry of [source.tags] is a key or a topic, in quotes.")
        self._places = {name: i for i, name in enumerate(self._names)}
        if len(self._places) < len(tags):
            raise InputError("two tags in [source.tags] have the same key or topic. Give each its own.")
        self._period, self._inbox = period, inbox
        self._largest = max(64 << 10, 200 * len(tags))
        self._holds = _holds(config.source.hold, tags)
        self._aligner = Aligner(period, self._holds, config.silence(period))
        self._samples = Sequencer(period, 256, thin=True)
        self._singles: dict[int, Sequencer] = {}  # by the place of the first tag in the message
        self._sample_topic = None if self._wildcard else self._filter
        self._untimed, self._untimed_since = 0, 0.0
        self._warned: set[str] = set()

    def on_connect(self, client: Client) -> None:
        self.subscribe(client, self._filter)

    def on_turn(self, client: Client) -> float:
        now = monotonic()
        if readings := self._aligner.take(now):
            self._inbox.put(Sample.of(readings, None, now))
        return self._aligner.due - now

    def on_message(self, message: Message) -> None:
        topic = message.topic
        if self._wildcard and topic in self._own_topics:
            return
        try:
            if len(message.payload) > self._largest:
                self._skip("oversized", topic, f"it is over {self._largest} bytes")
            elif (place := self._place_of(topic)) is not None:
                self._take_tag(place, message)
            elif topic == self._sample_topic or b"{" in message.payload[:16]:
                self._take_object(message)
        except (ValueError, OverflowError, RecursionError) as error:
            self._skip("malformed", topic, str(error)[:200])

    def _place_of(self, topic: str) -> int | None:
        """The tag whose name is the whole topic, or its last levels."""
        while topic and topic not in self._places:
            topic = topic.partition("/")[2]
        return self._places.get(topic)

    def _take_tag(self, place: int, message: Message) -> None:
        text = message.payload.decode("utf-8-sig").strip()
        value = json.loads(text) if text[:1] in ('"', "{") or text == "null" else text
        record = value if isinstance(value, dict) else {"value": value}
        if "value" not in record:
            raise ValueError('it has no "value"')
        self._merge({place: _reading(record)}, record, message)

    def _take_object(self, message: Message) -> None:
        topic, record = message.topic, decode(message.payload)
        values = record["values"] if isinstance(record.get("values"), dict) else record
        present = [place for place, name in enumerate(self._names) if name in values]
        if len(present) == len(self._names):
            self._sample_topic = topic
        if topic != self._sample_topic:
            if present:
                self._merge({place: _reading(values[self._names[place]]) for place in present}, record, message)
        elif not present:
            raise ValueError(f"it has none of the model's tags, such as {self._names[0]}")
        elif message.retain:
            self._inbox.counts["late"] += 1
        else:
            time = _time(record)
            at = seconds_of(time) if time else monotonic()
            if not time:
                self._check_pace(at)
            elif objection := self._samples.objection(at, message.payload):
                self._skip(objection, topic, "by its time")
                return
            self._inbox.put(Sample.of([_reading(values.get(name)) for name in self._names], time, at))

    def _merge(self, readings: dict[int, float | Flaw], record: Payload, message: Message) -> None:
        if not self._period:
            raise ValueError("it is only part of a sample, and the model has no period. Set source.period")
        if time := _time(record):
            first = next(iter(readings))
            if first not in self._singles:
                self._singles[first] = Sequencer(self._period, 8, thin=False)
            if objection := self._singles[first].objection(seconds_of(time), message.payload):
                self._skip(objection, message.topic, "by its time")
                return
        for place, reading in readings.items():
            if not message.retain or self._holds[place] is not None:  # a retained value may be of any age
                self._aligner.put(place, reading, monotonic())

    def _check_pace(self, now: float) -> None:
        self._untimed += 1
        if self._untimed == 1:
            self._untimed_since = now
        elif self._untimed == _PACE_SAMPLES + 1 and self._period:
            pace = (now - self._untimed_since) / _PACE_SAMPLES
            if not 0.5 < pace / self._period < 2:
                warn(
                    f"samples arrive every {pace:.3g} s, and the model expects one every {self._period:g} s. "
                    'Send them at that pace, or give each a "time".'
                )

    def _skip(self, kind: str, topic: str, reason: str) -> None:
        self._inbox.counts[kind] += 1
        if kind not in self._warned:
            self._warned.add(kind)
            warn(f"skipped a message on {topic[:200]} as {kind}: {reason}. Health counts any more of these.")


def _reading(value: Any) -> float | Flaw:
    if not isinstance(value, dict):
        return reading_of(value)
    quality = value.get("quality")
    if quality is False or (isinstance(quality, str) and quality.lower().startswith(("bad", "uncertain"))):
        return _BAD_QUALITY
    return reading_of(value.get("value"))


def _time(record: Payload) -> datetime | None:
    for key in _TIME_KEYS:
        for spelling in (key, key.capitalize()):
            if record.get(spelling) is not None:
                return time_of(record[spelling])
    return None


def _holds(table: dict[str, Any], tags: Sequence[str]) -> list[float | None]:
    """The seconds in [source.hold] for each tag. Where patterns overlap, the last one counts."""
    holds: list[float | None] = [None] * len(tags)
    for pattern, seconds in table.items():
        if type(seconds) not in (int, float) or not seconds > 0:
            raise InputError(f"source.hold.{pattern} must be a number of seconds above 0, or inf.")
        places = [i for i, tag in enumerate(tags) if tag == pattern or fnmatchcase(tag, pattern)]
        if not places:
            warn(f"source.hold.{pattern} matches no tag. {suggest(pattern, tags)}")
        for place in places:
            holds[place] = seconds
    return holds


def _credentials(config: Config) -> tuple[Endpoint, str]:
    """A source on the agent's own broker logs in as the agent does, unless it is told otherwise."""
    source = config.source
    address = parse_address(source, "source", PORTS)
    if config.broker.url and not (address.username or source.ca_file or source.cert_file or source.password_file):
        broker = parse_address(config.broker, "broker", PORTS)
        if broker[:3] == address[:3]:
            return config.broker, "broker"
    return source, "source"
