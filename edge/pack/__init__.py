"""The pack: one checksummed little-endian file that the C core reads in place. See docs/reference/formats.md."""

import json
import struct
from collections.abc import Iterable
from dataclasses import astuple, dataclass, field, fields, replace
from math import isfinite
from operator import attrgetter
from pathlib import Path
from typing import Any
from zlib import crc32

from edge.errors import InputError
from edge.pack.network import MAX_NODES, REDUCE_OPS, Network, Node, Op, check_scratch, data_size, plan_scratch
from edge.pack.pipeline import MAX_MEMBERS, MAX_TAGS, MAX_TAPS, Band, Member, Pipeline, Tag, check_pipeline
from edge.threshold.alarm import AlarmSettings, check_alarm
from edge.threshold.spot import SpotSettings, SpotState, check_spot
from edge.threshold.watch import CHANNEL, LIMIT_SCORE, MAX_VIEWS, TAG, VIEW, Kind, Signal, View, Watch, check_watch
from edge.threshold.watch import HEAD as WATCH_HEAD

MAGIC = b"PWPK"
VERSION = 2  # a pack with no watch is still written as 1
MAX_BYTES = 1 << 30
# With these two, no pack can ask an engine for unbounded memory. The core has the same limits.
MAX_WEIGHT_BYTES = 1 << 27  # a seeded weight counts as one byte, and shared data counts each time that it is used
MAX_WORKING_CELLS = 1 << 26  # floats of windows, smoothing and scratch
SELF_TEST_SCORES = 4

HEAD = struct.Struct("<4sIII")  # magic, version, size of the file, CRC-32 of all that follows
_MODEL = struct.Struct("<16sdII")  # model id, period, tags, members
_TAG = struct.Struct("<ddff")
_SPOT = struct.Struct("<ddddIddI")  # SpotSettings, then threshold, seen and the number of peaks
_ALARM = struct.Struct("<IIIdII")
_MEMBER = struct.Struct("<IIIII")  # tags, decimate, average, taps, bands
_BAND = struct.Struct("<Iffffffff")
_NETWORK = struct.Struct("<III")  # nodes, floats of scratch, bytes of data
_NODE = struct.Struct("<HHHHIII")  # op, a, b, rows, cols, place in scratch, argument
_band_fields = attrgetter(*(part.name for part in fields(Band)))  # astuple copies deeply, which is slow
_AXIS_OPS = REDUCE_OPS | {Op.CONCAT}


@dataclass(frozen=True, slots=True)
class Pack:
    """All that an agent needs. `about` is JSON for people and tools; the C core skips it."""

    pipeline: Pipeline
    spot: SpotSettings
    spot_state: SpotState
    alarm: AlarmSettings
    period: float = 0.0  # seconds between samples; 0 when the history had no times
    model_id: str = ""  # up to 16 letters and digits
    self_test: tuple[float, ...] = (0.0,) * SELF_TEST_SCORES  # the scores that edge.engines.selftest must reproduce
    about: dict[str, Any] = field(default_factory=dict)
    attachments: dict[str, bytes] = field(default_factory=dict)  # the networks as ONNX or TFLite, for those engines
    watch: Watch | None = None  # with it, `spot` is only a fixed limit for those who run the networks by themselves

    @property
    def version(self) -> int:
        return VERSION if self.watch else 1

    @property
    def threshold(self) -> float:
        """That of the first verdict."""
        return LIMIT_SCORE if self.watch else self.spot_state.threshold


def check_pack(pack: Pack) -> None:
    """Raise ValueError unless an engine can run `pack`."""
    check_pipeline(pack.pipeline)
    check_spot(pack.spot, pack.spot_state)
    check_alarm(pack.alarm)
    if pack.watch:
        check_watch(pack.watch, len(pack.pipeline.tags))
    if not (isfinite(pack.period) and pack.period >= 0 and isinstance(pack.about, dict)):
        raise ValueError("the sample period or the description is unusable")
    if any("\0" in name for name in pack.pipeline.names):
        raise ValueError("a tag's name holds a NUL character")
    if sum(_weight_bytes(node, net[node.a].cols) for net in pack.pipeline.networks for node in net) > MAX_WEIGHT_BYTES:
        raise ValueError("the model has too many weights")


def encode_pack(pack: Pack) -> bytes:
    """The bytes of a pack file."""
    check_pack(pack)
    return with_head(MAGIC, pack.version, b"".join(_encode_parts(pack)))


def encode_for_core(pack: Pack) -> bytes:
    """The bytes of the `stripped` pack. It is not checked here, as the core does that faster."""
    return with_head(MAGIC, pack.version, b"".join(_encode_parts(stripped(pack))))


def stripped(pack: Pack) -> Pack:
    """`pack` as firmware holds it: with no description and no attachments."""
    return replace(pack, about={}, attachments={})


def encoded_size(pack: Pack) -> int:
    """The length of `pack`'s file, without checking it."""
    return HEAD.size + sum(map(len, _encode_parts(pack)))


def with_head(magic: bytes, version: int, body: bytes) -> bytes:
    """`body` behind the head that gives its kind, its size and its checksum."""
    return HEAD.pack(magic, version, HEAD.size + len(body), crc32(body)) + body


def decode_pack(content: bytes, name: str = "the pack") -> Pack:
    """Validate `content` whole and return it as a pack. Raises InputError, naming `name`, if anything is wrong."""
    remedy = "Copy it again, or make a new one with plantwatch pack."
    if not content:
        raise InputError(f"{name} is empty. {remedy}")
    if not content.startswith(MAGIC[: len(content)]):
        raise InputError(f"{name} is not a plantwatch pack. Make one with plantwatch pack.")
    if len(content) < HEAD.size:
        raise InputError(f"{name} is truncated. {remedy}")
    _, version, size, checksum = HEAD.unpack_from(content)
    if version > VERSION:
        raise InputError(
            f"{name} has format {version}, newer than this plantwatch reads ({VERSION}). Upgrade plantwatch."
        )
    if len(content) < size:
        raise InputError(f"{name} is truncated: {len(content)} of {size} bytes. {remedy}")
    body = memoryview(content)[HEAD.size :]
    if version < 1 or len(content) > size or crc32(body) != checksum:
        raise InputError(f"{name} is corrupt: its checksum does not match. {remedy}")
    try:
        pack = _decode_body(_Reader(body), version)
        check_pack(pack)
    except ValueError as error:
        raise InputError(f"{name} is corrupt: {error}. {remedy}") from error
    return pack


def read_pack(path: str | Path) -> Pack:
    """Read and validate a pack file."""
    try:
        with Path(path).open("rb") as file:
            start = file.read(len(MAGIC))
            too_large = Path(path).stat().st_size > MAX_BYTES
            content = start + file.read() if start == MAGIC and not too_large else start
    except OSError as error:
        raise InputError(f"cannot read the pack {path}: {error.strerror}. plantwatch pack writes one.") from error
    if too_large:
        raise InputError(f"{path} is too large to be a plantwatch pack. Make one with plantwatch pack.")
    return decode_pack(content, str(path))


def _array(code: str, values: Iterable[float]) -> bytes:
    items = tuple(values)
    return struct.pack(f"<{len(items)}{code}", *items)


def _padded(content: bytes) -> bytes:
    return content + bytes(-len(content) % 4)


def _blob(content: bytes) -> bytes:
    return _array("I", [len(content)]) + _padded(content)


def _weight_bytes(node: Node, inputs: int) -> int:
    return inputs * node.cols if node.op is Op.DENSE_SEEDED else data_size(node, inputs)


def _check_working_memory(members: Iterable[Member], scratch: int) -> None:
    if scratch + sum(len(m.tags) * (m.window + m.filter_rows) + m.outputs for m in members) > MAX_WORKING_CELLS:
        raise ValueError("the model needs too much memory")


def _encode_parts(pack: Pack) -> list[bytes]:
    pipeline, state = pack.pipeline, pack.spot_state
    *networks, fuse = encoded = [_encode_network(network) for network in pipeline.networks]
    _check_working_memory(pipeline.members, max(_NETWORK.unpack_from(network)[1] for network in encoded))
    parts = [
        _MODEL.pack(pack.model_id.encode("ascii"), pack.period, len(pipeline.tags), len(pipeline.members)),
        *(_TAG.pack(tag.centre, tag.scale, tag.low, tag.high) for tag in pipeline.tags),
        _blob(b"".join(name.encode() + b"\0" for name in pipeline.names)),
    ]
    for member, network in zip(pipeline.members, networks, strict=True):
        parts += [
            _MEMBER.pack(len(member.tags), member.decimate, member.average, len(member.taps), len(member.bands)),
            _array("I", member.tags),
            _array("f", (*member.taps, *member.sharpness) if member.taps else ()),
            *(_BAND.pack(*_band_fields(band)) for band in member.bands),
            network,
        ]
    return [
        *parts,
        fuse,
        _SPOT.pack(*astuple(pack.spot), state.threshold, state.seen, len(state.peaks)),
        _array("f", state.peaks),
        _ALARM.pack(*astuple(pack.alarm)),
        pack.watch.encode() if pack.watch else b"",
        struct.pack(f"<{SELF_TEST_SCORES}f", *pack.self_test),
        _blob(json.dumps(pack.about, allow_nan=False).encode()),
        *(_blob(part) for name, content in pack.attachments.items() for part in (name.encode(), content)),
    ]


def _encode_network(network: Network) -> bytes:
    places, scratch = plan_scratch(network)
    offsets: dict[bytes, int] = {}  # equal data is stored once
    table, data, size = [], [], 0
    for node, place in zip(network, places, strict=True):
        argument = node.arg0 * network[node.a].cols + node.arg1 if node.op is Op.SLICE else node.arg0
        if node.data:
            stored = node.data + _array("I", [node.arg0]) if node.op is Op.DENSE_SEEDED else node.data
            if stored not in offsets:
                offsets[stored] = size
                data.append(_padded(stored))
                size += len(data[-1])
            argument = offsets[stored]
        table.append(_NODE.pack(node.op, node.a, node.b, node.rows, node.cols, place, argument))
    return b"".join([_NETWORK.pack(len(network), scratch, size), *table, *data])


class _Reader:
    """A cursor that never reads past the end."""

    def __init__(self, content: memoryview) -> None:
        self.rest = content
        self.weight_bytes = 0  # of the networks read so far
        self.scratch = 0  # the most that one of them needs

    def take(self, size: int) -> memoryview:
        if size > len(self.rest):
            raise ValueError("a section runs past the end")
        part, self.rest = self.rest[:size], self.rest[size:]
        return part

    def record(self, layout: struct.Struct) -> tuple[Any, ...]:
        return layout.unpack(self.take(layout.size))

    def records(self, layout: struct.Struct, count: int) -> list[tuple[Any, ...]]:
        return list(layout.iter_unpack(self.take(layout.size * count)))

    def array(self, code: str, count: int) -> tuple[Any, ...]:
        content = self.take(4 * count)
        return struct.unpack(f"<{count}{code}", content)

    def blob(self) -> bytes:
        (size,) = self.array("I", 1)
        return bytes(self.take(size + -size % 4)[:size])


def _decode_body(reader: _Reader, version: int) -> Pack:
    model_id, period, tag_count, member_count = reader.record(_MODEL)
    if tag_count > MAX_TAGS or member_count > MAX_MEMBERS:
        raise ValueError("it has too many tags or members")
    scales = reader.records(_TAG, tag_count)
    *names, tail = reader.blob().decode().split("\0")
    if tail or len(names) != tag_count:
        raise ValueError("the names do not match the tags")
    members = tuple(_decode_member(reader) for _ in range(member_count))
    tags = tuple(Tag(name, *scale) for name, scale in zip(names, scales, strict=True))
    pipeline = Pipeline(tags, members, _decode_network(reader))
    _check_working_memory(members, reader.scratch)
    *spot, threshold, seen, peak_count = reader.record(_SPOT)
    spot_state = SpotState(threshold, seen, reader.array("f", peak_count))
    alarm = AlarmSettings(*reader.record(_ALARM))
    watch = _decode_watch(reader, tag_count) if version > 1 else None
    self_test = reader.array("f", SELF_TEST_SCORES)
    about = _decode_about(reader.blob())
    attachments = {}
    while reader.rest:
        key = reader.blob().decode()
        attachments[key] = reader.blob()
    name = model_id.rstrip(b"\0").decode("ascii")
    return Pack(pipeline, SpotSettings(*spot), spot_state, alarm, period, name, self_test, about, attachments, watch)


def _decode_watch(reader: _Reader, tags: int) -> Watch:
    count, day, hour, settle, doubt = reader.record(WATCH_HEAD)
    if count > MAX_VIEWS:
        raise ValueError("it has too many views")
    views = tuple(View(Signal(signal), Kind(kind), *rest) for signal, kind, *rest in reader.records(VIEW, count + 1))
    sizes = tags * TAG.size, (tags * count + 1) * CHANNEL.size, 4 * tags * tags
    return Watch(views, day, hour, settle, doubt, *(bytes(reader.take(size)) for size in sizes))


def _decode_about(content: bytes) -> Any:
    try:
        about = json.loads(content.decode())
        json.dumps(about, allow_nan=False)
    except (ValueError, RecursionError) as error:
        raise ValueError("its description is not strict JSON") from error
    return about


def _decode_member(reader: _Reader) -> Member:
    width, decimate, average, tap_count, band_count = reader.record(_MEMBER)
    if tap_count > MAX_TAPS:
        raise ValueError("a member's filter is unusable")
    tags = reader.array("I", width)
    taps = reader.array("f", tap_count)
    sharpness = reader.array("f", width if tap_count else 0)
    bands = tuple(Band(*band) for band in reader.records(_BAND, band_count))
    return Member(tags, _decode_network(reader), bands, decimate, bool(average), taps, sharpness)


def _decode_network(reader: _Reader) -> Network:
    count, scratch, size = reader.record(_NETWORK)
    if not 0 < count <= MAX_NODES or size % 4:
        raise ValueError("a network is empty or too large")
    table = reader.records(_NODE, count)
    data = reader.take(size)
    nodes: list[Node] = []
    for index, (number, a, b, rows, cols, _, argument) in enumerate(table):
        if max(a, b) >= max(index, 1) or not rows * cols:
            raise ValueError(f"node {index} is empty, or reads a value that does not exist yet")
        node, inputs = Node(Op(number), rows, cols, a, b), table[a][4]
        reader.weight_bytes += _weight_bytes(node, inputs)
        if reader.weight_bytes > MAX_WEIGHT_BYTES:
            raise ValueError("the model has too many weights")
        nodes.append(_with_argument(node, argument, inputs, data))
    if scratch > sum(node.size for node in nodes):
        raise ValueError("a network asks for more memory than it can use")
    check_scratch(tuple(nodes), [record[5] for record in table], scratch)
    reader.scratch = max(reader.scratch, scratch)
    return tuple(nodes)


def _with_argument(node: Node, argument: int, inputs: int, data: memoryview) -> Node:
    """`node` with what its stored argument stands for: a slice's corner, an axis, or the offset of its data."""
    if node.op is Op.SLICE:
        return replace(node, arg0=argument // inputs, arg1=argument % inputs)
    if node.op in _AXIS_OPS:
        return replace(node, arg0=argument)
    size = data_size(node, inputs)
    if not size:
        return node
    if argument % 4:
        raise ValueError("a node's data is misaligned")
    stored = _Reader(data[argument:])
    content = bytes(stored.take(size))
    return replace(node, data=content, arg0=stored.array("I", 1)[0] if node.op is Op.DENSE_SEEDED else 0)
