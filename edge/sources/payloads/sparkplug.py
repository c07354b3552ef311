"""A Sparkplug B session: births name the metrics, values hold until they change, and a death ends them."""

from collections.abc import Iterator
from math import inf
from time import time

from edge.sources.payloads.metrics import Metric, Payload, decode_payload, rebirth_request
from edge.sources.payloads.readings import (
    Group,
    Habit,
    Parcel,
    Quality,
    Stamp,
    Unknown,
    check_depth,
)

MOST_METRICS = 50_000  # whose names are kept, of all nodes together
REBIRTH_SECONDS = 15.0  # between requests to one node
_MOST_SENDERS = 2000
_KINDS = ("NBIRTH", "DBIRTH", "NDATA", "DDATA", "NDEATH", "DDEATH")
_HOUSEKEEPING = ("bdSeq", "Node Control/", "Device Control/", "Properties/", "Node Info/", "Device Info/")


def session_filter(wanted: str) -> tuple[str, str]:
    """The filter that also brings the births and deaths of `wanted`'s nodes, and one for its senders' names."""
    namespace, group, kind, *rest = [*wanted.split("/"), "#", "#"][: max(wanted.count("/") + 1, 3)]
    rest = ["#"] if kind == "#" else rest or ["#"]
    if kind.startswith("D") and rest[-1] != "#" and len(rest) == 1:
        rest.append("+")
    if group == "#":
        return wanted, wanted
    node = rest[0].replace("#", "+")
    return f"{namespace}/{group}/+/{node}/#", "/".join([namespace, group, *rest])


class _Sender:
    """A node itself, or one of its devices."""

    def __init__(self) -> None:
        self.born = False
        self.names: dict[int, str] = {}  # by alias
        self.types: dict[str, int | None] = {}  # by name


class _Node:
    def __init__(self) -> None:
        self.senders: dict[str, _Sender] = {}
        self.session: int | None = None  # the bdSeq of its birth
        self.seq: int | None = None
        self.wanted = False  # a rebirth
        self.asked = -inf


class Sparkplug:
    """A sender's topic is the message's without its kind: spBv1.0/GROUP/NODE, or spBv1.0/GROUP/NODE/DEVICE."""

    def __init__(self) -> None:
        self._nodes: dict[tuple[str, str, str], _Node] = {}
        self._senders = self._metrics = 0
        self._problems: dict[str, str] = {}  # by sender

    @property
    def problem(self) -> str | None:
        return next(iter(list(self._problems.values())), None)

    def parse(self, topic: str, content: bytes, *, retained: bool) -> tuple[dict[str, Unknown], Parcel | None]:
        """The senders whose values no longer hold, and then the message's own readings."""
        levels = topic.split("/")
        if len(levels) not in (4, 5) or levels[2] not in _KINDS or (retained and not levels[2].endswith("BIRTH")):
            return {}, None  # commands, the state of host applications, and what may be of any age
        kind = levels.pop(2)
        payload, name = decode_payload(content), "/".join(levels)
        if name not in (node := self._nodes.get((levels[0], levels[1], levels[2])) or _Node()).senders:
            if self._senders >= _MOST_SENDERS:
                raise ValueError(f"there are over {_MOST_SENDERS:,} nodes and devices. Subscribe to one group or node")
            self._senders += 1
            node.senders[name], self._nodes[levels[0], levels[1], levels[2]] = _Sender(), node
        if kind == "NDEATH":
            stale_will = node.session is not None and _session_of(payload) not in (None, node.session)
            return {} if stale_will else self._bury(node, list(node.senders)), None
        ended = {} if retained else self._follow(node, kind, payload)
        if kind == "DDEATH":
            return ended | self._bury(node, [name]), None
        sender = node.senders[name]
        if birth := kind.endswith("BIRTH"):
            self._forget(sender)
            sender.born = True
            self._problems.pop(name, None)
            ended[name] = Unknown("it is not in its sender's latest birth")
        node.wanted |= retained or not sender.born
        parcel = Parcel(name, None if payload.time is None else _stamp(payload.time))
        for group in self._groups(node, name, payload.metrics, "", parcel.sent, 0):
            parcel.add(group._replace(stamp=parcel.sent) if birth and parcel.sent else group)  # not its last change
        return ended, parcel

    def requests(self, now: float) -> Iterator[tuple[str, bytes]]:
        """The topic and payload of each request for a rebirth that is due."""
        for (namespace, group, name), node in self._nodes.items():
            if node.wanted and now - node.asked >= REBIRTH_SECONDS:
                node.wanted, node.asked = False, now
                yield f"{namespace}/{group}/NCMD/{name}", rebirth_request(round(1000 * time()))

    def lose_session(self) -> None:
        """We may have missed a birth, and with it new meanings of the aliases."""
        for node in self._nodes.values():
            node.seq, node.session, node.wanted, node.asked = None, None, True, -inf
            for sender in node.senders.values():
                self._forget(sender)

    def _follow(self, node: _Node, kind: str, payload: Payload) -> dict[str, Unknown]:
        """Check that no message of the node's was lost, as it may have been the only news of a change."""
        before, node.seq = node.seq, payload.seq
        if kind == "NBIRTH":
            node.session, node.wanted = _session_of(payload), False
            for sender in node.senders.values():
                self._forget(sender)
            return dict.fromkeys(node.senders, Unknown("its device has not been born again"))
        if before is None or payload.seq is None or (payload.seq - before) % 256 <= 1:
            return {}
        node.wanted = True
        for sender in node.senders.values():
            sender.born = False
        return dict.fromkeys(node.senders, Unknown("a Sparkplug message was lost, and the value has not come since"))

    def _bury(self, node: _Node, names: list[str]) -> dict[str, Unknown]:
        for name in names:
            self._forget(node.senders[name])
            self._problems.pop(name, None)
        return {name: Unknown(f"Sparkplug says that {name.partition('/')[2]} is offline") for name in names}

    def _forget(self, sender: _Sender) -> None:
        self._metrics -= len(sender.types)
        sender.born, sender.names, sender.types = False, {}, {}

    def _groups(
        self, node: _Node, topic: str, metrics: list[Metric], prefix: str, sent: Stamp | None, depth: int
    ) -> Iterator[Group]:
        check_depth(depth)
        sender = node.senders[topic]
        for metric in metrics:
            name = (
                prefix + metric.name if metric.name else sender.names.get(-1 if metric.alias is None else metric.alias)
            )
            if name is None:
                node.wanted = True
                self._problems[topic] = (
                    f"{topic} sends aliases, and its birth has not been heard. "
                    "Let the agent publish to its NCMD topic, or restart the node"
                )
                continue
            if name not in sender.types:
                if self._metrics >= MOST_METRICS:
                    raise ValueError(f"there are over {MOST_METRICS:,} metrics. Subscribe to one group or node")
                self._metrics += 1
                sender.types[name] = metric.type
                if metric.alias is not None:
                    sender.names[metric.alias] = name
            if metric.historical or name.startswith(_HOUSEKEEPING):
                continue
            stamp = _stamp(metric.time) if metric.time else sent
            if (members := metric.members()) is not None:
                yield from self._groups(node, topic, members, f"{name}/", stamp, depth + 1)
                continue
            quality = None if (code := metric.quality) is None else Quality("sparkplug", code == 192)
            values = {name + index: value for index, value in metric.values(metric.type or sender.types[name])}
            yield Group(values, stamp, quality, Habit.ON_CHANGE)


def _stamp(milliseconds: int) -> Stamp:
    return Stamp(min(milliseconds, 7e12) / 1000, True if milliseconds > 3e11 else None)


def _session_of(payload: Payload) -> int | None:
    values = (value for metric in payload.metrics if metric.name == "bdSeq" for _, value in metric.values(metric.type))
    return next(values, None)
