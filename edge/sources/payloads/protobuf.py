"""Protocol Buffers' wire format, which is all of that library that Sparkplug needs."""

from collections.abc import Iterator

_FIXED = {1: 8, 5: 4}  # bytes, by wire type
DAMAGED = "it is not a Sparkplug B payload, or is cut short"

Field = int | bytes


def fields_of(content: Field) -> Iterator[tuple[int, Field]]:
    """Each field's number and content: an int for a varint, and else its bytes."""
    if isinstance(content, int):
        raise ValueError(DAMAGED)
    position = 0
    while position < len(content):
        key, position = _varint(content, position)
        number, wire = divmod(key, 8)
        if not number or wire not in (0, 1, 2, 5):
            raise ValueError(DAMAGED)
        size, position = (_FIXED[wire], position) if wire in _FIXED else _varint(content, position)
        if wire == 0:
            yield number, size
            continue
        if position + size > len(content):
            raise ValueError(DAMAGED)
        yield number, content[position : position + size]
        position += size


def encode_field(number: int, content: Field) -> bytes:
    if isinstance(content, int):
        return _encode_varint(8 * number) + _encode_varint(content)
    return _encode_varint(8 * number + 2) + _encode_varint(len(content)) + content


def _varint(content: bytes, position: int) -> tuple[int, int]:
    value = 0
    for count, byte in enumerate(content[position : position + 10]):
        value |= (byte & 0x7F) << 7 * count
        if byte < 0x80:
            return value, position + count + 1
    raise ValueError(DAMAGED)


def _encode_varint(value: int) -> bytes:
    return bytes([value]) if value < 0x80 else bytes([value & 0x7F | 0x80]) + _encode_varint(value >> 7)
