"""OPC UA nodes: how a tag names one, and reading them within the server's limits."""

import re
from collections.abc import Sequence
from contextlib import suppress
from math import inf
from time import monotonic
from typing import Any, NamedTuple
from urllib.parse import unquote

from asyncua import ua

from edge.errors import InputError
from edge.sources.inbox import Flaw
from edge.sources.values import reading_of

_MOST_NODES = 100  # in one Read: small PLCs allow few, and not all say how few
_RESOLVE_SECONDS = 30.0  # between looks for a node that is not there, as while a PLC loads its program
_ENTRY = re.compile(r"(?:nsu=(?P<uri>[^;]*);)?(?P<id>.*)", re.DOTALL)
_ELEMENT = re.compile(r"(.*?)((?:\[[0-9]{1,9}(?:, ?[0-9]{1,9})*\])+)")
_TOO_MANY = ("BadTooManyOperations", "BadRequestTooLarge")
_NOT_THERE = ("BadNodeIdUnknown", "BadNodeIdInvalid")
# What one node can cause, which fails the whole request.
_SPOILT = (
    "BadResponseTooLarge",
    "BadEncodingLimitsExceeded",
    "BadEncodingError",
    "BadDecodingError",
    "BadUserAccessDenied",
    "BadNotReadable",
    "BadInternalError",
    *_NOT_THERE,
)


class Node(NamedTuple):
    """Some servers have a node for each element of an array, so Motor[1] is first tried as it stands."""

    uri: str | None
    whole: Any  # the id as it stands, if it is one
    array: Any  # the id without its indexes, if it has any
    indexes: tuple[int, ...]


def parse_node(tag: str, entry: Any) -> Node:
    if isinstance(entry, str) and (match := _ENTRY.fullmatch(entry)):
        element = _ELEMENT.fullmatch(match["id"])
        whole, array = _node_id(match["id"]), _node_id(element[1]) if element else None
        if whole is not None or array is not None:
            return Node(match["uri"], whole, array, tuple(map(int, re.findall(r"\d+", element[2] if element else ""))))
    raise InputError(f'source.tags.{tag} must be a node id, such as "ns=2;s=Pump.Flow" or "nsu=urn:line1;i=1001".')


def _node_id(text: str) -> Any:
    with suppress(ua.UaError):
        return ua.NodeId.from_string(text)
    return None


class NodeReader:
    """For one session: a server may number its namespaces anew whenever it starts."""

    def __init__(self, client: Any, nodes: Sequence[Node]) -> None:
        self._client, self._nodes = client, nodes
        self._targets: list[tuple[Any, tuple[int, ...]] | Flaw] = []  # each tag's node id and indexes
        self._most = _MOST_NODES
        self._alone: set[Any] = set()  # the nodes that spoil a request
        self._resolved, self._lacking = -inf, True

    async def resolve(self) -> None:
        """Look up what the tags name, unless that has been done and all were there."""
        if not self._lacking or monotonic() - self._resolved < _RESOLVE_SECONDS:
            return
        self._resolved = monotonic()
        numbers = (
            ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead,
            ua.ObjectIds.Server_NamespaceArray,
        )
        limit, uris = (await self._values([ua.NodeId(number) for number in numbers])).values()
        if type(limit) is int and limit > 0:
            self._most = min(self._most, limit)
        spaces = {uri: index for index, uri in enumerate(uris)} if isinstance(uris, list) else {}
        targets = []
        for node in self._nodes:
            index = None if node.uri is None else spaces.get(node.uri, spaces.get(unquote(node.uri), -1))
            targets.append(None if index == -1 else [_in_space(one, index) for one in (node.whole, node.array)])
        doubtful = await self._values([ids[0] for ids in targets if ids and None not in ids])
        self._targets = []
        for node, ids in zip(self._nodes, targets, strict=True):
            if ids is None:
                self._targets.append(Flaw("missing", f"the server has no namespace {node.uri}"))
            elif ids[0] is None or _is_not_there(doubtful.get(ids[0])):
                self._targets.append((ids[1], node.indexes))
            else:
                self._targets.append((ids[0], ()))

    async def read(self) -> list[float | Flaw]:
        values = await self._values([target[0] for target in self._targets if not isinstance(target, Flaw)])
        self._lacking = any(isinstance(one, Flaw) or _is_not_there(values[one[0]]) for one in self._targets)
        return [one if isinstance(one, Flaw) else _element(values[one[0]], one[1]) for one in self._targets]

    async def _values(self, ids: Sequence[Any]) -> dict[Any, Any]:
        """Each node's value, or a flaw."""
        values = dict.fromkeys(ids)
        together = [one for one in values if one not in self._alone]
        for one in [one for one in values if one in self._alone]:
            values |= await self._request([one])
        while together:
            some, together = together[: self._most], together[self._most :]
            values |= await self._request(some)
        return values

    async def _request(self, ids: Sequence[Any]) -> dict[Any, Any]:
        try:
            answers = await self._client.read_attributes([self._client.get_node(one) for one in ids])
            return {one: _value(answer) for one, answer in zip(ids, answers, strict=True)}
        except ua.UaStatusCodeError as error:
            status = ua.StatusCode(error.code).name
            if status not in (*_TOO_MANY, *_SPOILT):
                raise
            flaw = Flaw("quality", f"the server says {status}")
        except (ValueError, LookupError, OverflowError, ua.utils.NotEnoughData):
            status, flaw = "", Flaw("invalid", "the server's answer cannot be decoded")
        if len(ids) == 1:
            self._alone.add(ids[0])
            return {ids[0]: flaw}
        half = (len(ids) + 1) // 2
        if status in _TOO_MANY:
            self._most = min(self._most, half)
        return await self._request(ids[:half]) | await self._request(ids[half:])


def _in_space(node: Any, index: int | None) -> Any:
    return node if node is None or index is None else ua.NodeId(node.Identifier, index)


def _is_not_there(value: Any) -> bool:
    return isinstance(value, Flaw) and value.detail.endswith(_NOT_THERE)


def _value(answer: Any) -> Any:
    """Only a Good value counts: an Uncertain one is often the last before the sensor failed."""
    if answer.StatusCode is not None and not answer.StatusCode.is_good():
        return Flaw("quality", f"the server says {answer.StatusCode.name}")
    return None if answer.Value is None else answer.Value.Value


def _element(value: Any, indexes: tuple[int, ...]) -> float | Flaw:
    if isinstance(value, Flaw):
        return value
    for index in indexes if value is not None else ():
        if not isinstance(value, list | bytes):
            return Flaw("invalid", "the node is not an array of that many dimensions")
        if index >= len(value):
            return Flaw("invalid", f"the array has only {len(value)} elements, counted from 0")
        value = value[index]
    if isinstance(value, list):
        return Flaw("invalid", f"the node is an array of {len(value)}; add [0] to its id for the first element")
    return reading_of(value)
