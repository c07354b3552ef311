"""The pack: one checksummed little-endian file that the C core reads in place. docs/formats.md has the layout."""

import json
import struct
from collections.abc import Iterable
from dataclasses import astuple, dataclass, field
from math import isfinite
from pathlib import Path
from typing import Any
from zlib import crc32

from edge.alarm import AlarmSettings, check_alarm
from edge.errors import InputError
from edge.network import MAX_CELLS, MAX_NODES, Network, Node, Op, check_scratch, data_size, plan_scratch
from edge.pipeline import Band, Member, Pipeline, Tag, check_pipeline
from edge.spot import SpotSettings, SpotState, check_spot

MAGIC = b"PWPK"
VERSION = 1
MAX_BYTES = 1 << 30
SELF_TEST_SCORES = 4

_HEAD = struct.Struct("<4sIII")  # magic, version, size of the file, CRC-32 of all that follows
_MODEL = struct.Struct("<16sdII")  # model id, period, tags, members
_TAG = struct.Struct("<ddff")
_SPOT = struct.Struct("<ddddIddI")  # SpotSettings, then threshold, seen and the number of peaks
_ALARM = struct.Struct("<IIIdII")
_MEMBER = struct.Struct("<IIIII")  # tags, decimate, average, taps, bands
_BAND = struct.Struct("<Iffffffff")
_NETWORK = struct.Struct("<III")  # nodes, floats of scratch, bytes of data
_NODE = struct.Struct("<HHHHIIIII")  # op, a, b, rows, cols, place in scratch, arg0, arg1, offset in data


@dataclass(frozen=True, slots=True)
class Pack:
    """All that an agent needs. `about` is JSON for people and tools; the C core skips it."""

    pipeline: Pipeline
    spot: SpotSettings
    spot_state: SpotState
    alarm: AlarmSettings
    period: float = 0.0  # seconds between samples; 0 when the history had no times
    model_id: str = ""  # up to 16 letters and digits
    self_test: tuple[float, ...] = (0.0,) * SELF_TEST_SCORES  # the scores that edge.selftest must reproduce
    about: dict[str, Any] = field(default_factory=dict)
    attachments: dict[str, bytes] = field(default_factory=dict)  # the networks as ONNX or TFLite, for those engines


def check_pack(pack: Pack) -> None:
    """Raise ValueError unless an engine can run `pack`."""
    check_pipeline(pack.pipeline)
    check_spot(pack.spot, pack.spot_state)
    check_alarm(pack.alarm)
    if not (isfinite(pack.period) and pack.period >= 0 and isinstance(pack.about, dict)):
        raise ValueError("the sample period or the description is unusable")
    if any("\0" in name for name in pack.pipeline.names):
        raise ValueError("a tag's name holds a NUL character")


def encode_pack(pack: Pack) -> bytes:
    """The bytes of a pack file."""
    check_pack(pack)
    pipeline, state = pack.pipeline, pack.spot_state
    parts = [
        _MODEL.pack(pack.model_id.encode("ascii"), pack.period, len(pipeline.tags), len(pipeline.members)),
        *(_TAG.pack(tag.centre, tag.scale, tag.low, tag.high) for tag in pipeline.tags),
        _blob(b"".join(name.encode() + b"\0" for name in pipeline.names)),
        _SPOT.pack(*astuple(pack.spot), state.threshold, state.seen, len(state.peaks)),
        _array("f", state.peaks),
        _ALARM.pack(*astuple(pack.alarm)),
        _array("f", pack.self_test),
    ]
    for member in pipeline.members:
        parts += [
            _MEMBER.pack(len(member.tags), member.decimate, member.average, len(member.taps), len(member.bands)),
            _array("I", member.tags),
            _array("f", (*member.taps, *member.sharpness) if member.taps else ()),
            *(_BAND.pack(*astuple(band)) for band in member.bands),
            _encode_network(member.network),
        ]
    parts += [_encode_network(pipeline.fuse), _blob(json.dumps(pack.about, allow_nan=False).encode())]
    for name, content in pack.attachments.items():
        parts += [_blob(name.encode()), _blob(content)]
    body = b"".join(parts)
    return _HEAD.pack(MAGIC, VERSION, _HEAD.size + len(body), crc32(body)) + body


def decode_pack(content: bytes, name: str = "the pack") -> Pack:
    """Validate `content` whole and return it as a pack. Raises InputError, naming `name`, if anything is wrong."""
    remedy = "Copy it again, or make a new one with python -m export.pack."
    if not content:
        raise InputError(f"{name} is empty. {remedy}")
    if not content.startswith(MAGIC[: len(content)]):
        raise InputError(f"{name} is not a plantwatch pack. Make one with python -m export.pack.")
    if len(content) < _HEAD.size:
        raise InputError(f"{name} is truncated. {remedy}")
    _, version, size, checksum = _HEAD.unpack_from(content)
    if version > VERSION:
        raise InputError(
            f"{name} has format {version}, newer than this plantwatch reads ({VERSION}). Upgrade plantwatch."
        )
    if len(content) < size:
        raise InputError(f"{name} is truncated: {len(content)} of {size} bytes. {remedy}")
    body = memoryview(content)[_HEAD.size :]
    if version < 1 or len(content) > size or crc32(body) != checksum:
        raise InputError(f"{name} is corrupt: its checksum does not match. {remedy}")
    try:
        pack = _decode_body(_Reader(body))
        check_pack(pack)
    except (ValueError, RecursionError) as error:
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
        raise InputError(f"cannot read the pack {path}: {error.strerror}. python -m export.pack writes one.") from error
    if too_large:
        raise InputError(f"{path} is too large to be a plantwatch pack. Make one with python -m export.pack.")
    return decode_pack(content, str(path))


def _array(code: str, values: Iterable[float]) -> bytes:
    items = tuple(values)
    return struct.pack(f"<{len(items)}{code}", *items)


def _padded(content: bytes) -> bytes:
    return content + bytes(-len(content) % 4)


def _blob(content: bytes) -> bytes:
    return _array("I", [len(content)]) + _padded(content)


def _encode_network(network: Network) -> bytes:
    places, scratch = plan_scratch(network)
    offsets = {b"": 0}  # equal data is stored once
    data = bytearray()
    table = bytearray()
    for node, place in zip(network, places, strict=True):
        if node.data not in offsets:
            offsets[node.data] = len(data)
            data += _padded(node.data)
        table += _NODE.pack(node.op, node.a, node.b, *node.shape, place, node.arg0, node.arg1, offsets[node.data])
    return _NETWORK.pack(len(network), scratch, len(data)) + table + data


class _Reader:
    """A cursor that never reads past the end."""

    def __init__(self, content: memoryview) -> None:
        self.rest = content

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
        return struct.unpack(f"<{count}{code}", self.take(4 * count))

    def blob(self) -> bytes:
        (size,) = self.array("I", 1)
        return bytes(self.take(size + -size % 4)[:size])


def _decode_body(reader: _Reader) -> Pack:
    model_id, period, tag_count, member_count = reader.record(_MODEL)
    scales = reader.records(_TAG, tag_count)
    *names, tail = reader.blob().decode().split("\0")
    if tail or len(names) != tag_count:
        raise ValueError("the names do not match the tags")
    *spot, threshold, seen, peak_count = reader.record(_SPOT)
    spot_state = SpotState(threshold, seen, reader.array("f", peak_count))
    alarm = AlarmSettings(*reader.record(_ALARM))
    self_test = reader.array("f", SELF_TEST_SCORES)
    members = tuple(_decode_member(reader) for _ in range(member_count))
    tags = tuple(Tag(name, *scale) for name, scale in zip(names, scales, strict=True))
    pipeline = Pipeline(tags, members, _decode_network(reader))
    about = json.loads(reader.blob())
    attachments = {}
    while reader.rest:
        key = reader.blob().decode()
        attachments[key] = reader.blob()
    name = model_id.rstrip(b"\0").decode("ascii")
    return Pack(pipeline, SpotSettings(*spot), spot_state, alarm, period, name, self_test, about, attachments)


def _decode_member(reader: _Reader) -> Member:
    width, decimate, average, tap_count, band_count = reader.record(_MEMBER)
    tags = reader.array("I", width)
    taps = reader.array("f", tap_count)
    sharpness = reader.array("f", width if tap_count else 0)
    bands = tuple(Band(*band) for band in reader.records(_BAND, band_count))
    return Member(tags, _decode_network(reader), bands, decimate, bool(average), taps, sharpness)


def _decode_network(reader: _Reader) -> Network:
    count, scratch, size = reader.record(_NETWORK)
    if count > MAX_NODES or scratch > 4 * MAX_CELLS or size % 4:
        raise ValueError("a network is too large")
    table = reader.records(_NODE, count)
    data = reader.take(size)
    shared: dict[tuple[int, int], bytes] = {}
    nodes = []
    for index, (op, a, b, rows, cols, _, arg0, arg1, offset) in enumerate(table):
        if max(a, b) >= max(index, 1):
            raise ValueError(f"node {index} reads a value that does not exist yet")
        end = offset + data_size(Node(Op(op), rows, cols), table[a][4])
        if offset % 4 or end > size:
            raise ValueError(f"node {index} has data outside its network")
        if (offset, end) not in shared:
            shared[offset, end] = bytes(data[offset:end])
        nodes.append(Node(Op(op), rows, cols, a, b, arg0, arg1, shared[offset, end]))
    check_scratch(tuple(nodes), [record[5] for record in table], scratch)
    return tuple(nodes)
