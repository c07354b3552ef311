"""A Sparkplug B payload's metrics. The numbers are those of the fields in Eclipse Tahu's sparkplug_b.proto."""

import struct
from collections.abc import Iterator
from typing import Any, NamedTuple

from edge.sources.payloads.protobuf import DAMAGED, Field, encode_field, fields_of
from edge.sources.payloads.readings import MOST_READINGS, check_depth

_TIMESTAMP, _METRIC, _SEQ, _UUID, _BODY = 1, 2, 3, 4, 5  # of a payload
_NAME, _ALIAS, _TIME, _TYPE, _HISTORICAL, _NULL, _PROPERTIES = 1, 2, 3, 4, 5, 7, 9  # of a metric
_INT, _LONG, _FLOAT, _DOUBLE, _BOOLEAN, _STRING, _BYTES, _TEMPLATE = 10, 11, 12, 13, 14, 15, 16, 18
_MEMBER, _IS_DEFINITION = 2, 5  # of a template
_KEY, _PROPERTY, _PROPERTY_INT, _PROPERTY_LONG = 1, 2, 3, 4

_BOOLEAN_TYPE, _DATE_TYPE = 11, 13
_SIGNED_BITS = {1: 8, 2: 16, 3: 32, 4: 64}  # by data type
_ARRAYS = dict(zip(range(22, 32), "bhiqBHIQfd", strict=True))
_LARGEST_UNPACKED = 1 << 20


class Metric(NamedTuple):
    name: str | None
    alias: int | None
    time: int | None  # ms since 1970
    type: int | None  # in a birth; later messages may leave it out
    fields: dict[int, Field]

    @property
    def historical(self) -> bool:
        return bool(self.fields.get(_HISTORICAL))

    @property
    def quality(self) -> int | None:
        parts = list(fields_of(self.fields.get(_PROPERTIES, b"")))
        keys, values = ([part for number, part in parts if number == wanted] for wanted in (_KEY, _PROPERTY))
        for key, value in zip(keys, values, strict=False):
            if _text(key).lower() == "quality":
                fields = dict(fields_of(value))
                return _number(fields.get(_PROPERTY_INT, fields.get(_PROPERTY_LONG)))
        return None

    def members(self) -> list["Metric"] | None:
        """For a template, the metrics of an instance; a definition has none."""
        if _TEMPLATE not in self.fields:
            return None
        parts = list(fields_of(self.fields[_TEMPLATE]))
        return [] if dict(parts).get(_IS_DEFINITION) else [_metric(part) for n, part in parts if n == _MEMBER]

    def values(self, kind: int | None) -> Iterator[tuple[str, Any]]:
        """The value as a metric of the data type `kind`, or each element of an array after its "[index]"."""
        fields = self.fields
        if fields.get(_NULL):
            yield "", None
        elif kind in _ARRAYS:
            content, code = _bytes(fields.get(_BYTES, b"")), _ARRAYS[kind]
            count = min(len(content) // struct.calcsize("<" + code), MOST_READINGS + 1)
            yield from ((f"[{i}]", value) for i, value in enumerate(struct.unpack_from(f"<{count}{code}", content)))
        elif (whole := _number(fields.get(_INT, fields.get(_LONG)))) is not None and kind != _DATE_TYPE:
            bits = _SIGNED_BITS.get(kind or (3 if _INT in fields else 4))  # two's complement, in a wider field
            yield "", (whole + (1 << bits - 1)) % (1 << bits) - (1 << bits - 1) if bits else whole
        elif _FLOAT in fields or _DOUBLE in fields:
            content = _bytes(fields.get(_FLOAT, fields.get(_DOUBLE, b"")))
            if len(content) not in (4, 8):
                raise ValueError(DAMAGED)
            yield "", struct.unpack("<f" if len(content) == 4 else "<d", content)[0]
        elif _BOOLEAN in fields:
            yield "", bool(fields[_BOOLEAN])
        elif _STRING in fields:
            yield "", _text(fields[_STRING])


class Payload(NamedTuple):
    time: int | None
    seq: int | None
    metrics: list[Metric]


def decode_payload(content: bytes, depth: int = 0) -> Payload:
    check_depth(depth)
    metrics: list[Metric] = []
    others: dict[int, Field] = {}
    for number, part in fields_of(content):
        if number != _METRIC:
            others[number] = part
        elif len(metrics) < MOST_READINGS:
            metrics.append(_metric(part))
        else:
            raise ValueError(f"it has over {MOST_READINGS:,} metrics")
    if others.get(_UUID) == b"SPBV1.0_COMPRESSED":
        return decode_payload(_unpacked(_bytes(others.get(_BODY, b""))), depth + 1)
    return Payload(_number(others.get(_TIMESTAMP)), _number(others.get(_SEQ)), metrics)


def rebirth_request(time: int) -> bytes:
    """The command that has a node send its names and all its values again."""
    parts: dict[int, Field] = {_NAME: b"Node Control/Rebirth", _TIME: time, _TYPE: _BOOLEAN_TYPE, _BOOLEAN: 1}
    metric = b"".join(encode_field(*part) for part in parts.items())
    return encode_field(_TIMESTAMP, time) + encode_field(_METRIC, metric)


def _unpacked(body: bytes) -> bytes:
    import zlib

    unpacker = zlib.decompressobj(zlib.MAX_WBITS | 32)  # DEFLATE or GZIP, by its header
    try:
        content = unpacker.decompress(body, _LARGEST_UNPACKED)
    except zlib.error:
        raise ValueError(DAMAGED) from None
    if not unpacker.eof:
        raise ValueError(f"it is cut short, or unpacks to over {_LARGEST_UNPACKED} bytes")
    return content


def _metric(content: Field) -> Metric:
    fields = dict(fields_of(content))
    alias, time, kind = (_number(fields.get(number)) for number in (_ALIAS, _TIME, _TYPE))
    return Metric(_text(fields.get(_NAME, b"")) or None, alias, time or None, kind or None, fields)


def _number(content: Field | None) -> int | None:
    if isinstance(content, bytes):
        raise ValueError(DAMAGED)
    return content


def _bytes(content: Field) -> bytes:
    if isinstance(content, int):
        raise ValueError(DAMAGED)
    return content


def _text(content: Field) -> str:
    return _bytes(content).decode(errors="replace")
