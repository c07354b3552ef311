"""A Modbus register map: where each tag is, how its bytes are read, and which reads cover them all."""

import struct
from collections.abc import Sequence
from typing import Any, NamedTuple

from edge.config.section import Section
from edge.errors import InputError, suggest

BIT_TABLES = ("coil", "discrete")
TABLES = ("holding", "input", *BIT_TABLES)
TYPES = {"int16": "h", "uint16": "H", "int32": "i", "uint32": "I", "int64": "q", "uint64": "Q"}
TYPES |= {"float32": "f", "float64": "d"}
ORDERS = ("ABCD", "CDAB", "BADC", "DCBA")  # A is the most significant byte
MOST_REGISTERS, MOST_BITS = 125, 2000  # in one request, by the protocol
LARGEST_HOLE = 16  # unused addresses that are cheaper to read than to ask again


class Point(Section):
    """One entry of [source.tags]. The value is raw · scale + offset."""

    address: int = -1
    table: str = "holding"
    type: str = ""
    order: str = ""
    bit: int | None = None
    scale: float = 1.0
    offset: float = 0.0
    ranges = {"address": (0, 65_535), "bit": (0, 63)}  # noqa: RUF012

    @property
    def width(self) -> int:
        return 1 if self.table in BIT_TABLES else struct.calcsize(">" + TYPES[self.type]) // 2

    def decode(self, cells: Sequence[int]) -> float:
        """The value in this point's own registers, or in its one bit."""
        raw = cells[0]
        if self.table not in BIT_TABLES:
            words = cells[::-1] if self.order in ("CDAB", "DCBA") else cells
            content = struct.pack(f"{'<' if self.order in ('BADC', 'DCBA') else '>'}{len(words)}H", *words)
            (raw,) = struct.unpack(">" + TYPES[self.type], content)
        if self.bit is not None:
            raw = raw >> self.bit & 1
        return float(raw * self.scale + self.offset)


class Batch(NamedTuple):
    """One request, and the places of the points that it covers."""

    table: str
    start: int
    stop: int
    members: tuple[int, ...]


def parse_point(tag: str, entry: Any, order: str) -> Point:
    """`entry` is a table, or just the address of a float32 in holding registers. `order` is the default."""
    where = f"source.tags.{tag}."
    point = Point.parse(entry if isinstance(entry, dict) else {"address": entry}, where)
    point.type = point.type or ("float32" if point.bit is None else "uint16")
    point.order = (point.order or order).upper()
    for key, choices in (("table", TABLES), ("type", TYPES), ("order", ORDERS)):
        if (value := getattr(point, key)) not in choices:
            raise InputError(f"{where}{key} cannot be {value!r}. {suggest(value, choices)}")
    if not 0 <= point.address <= 65_536 - point.width:
        raise InputError(f"{where}address must be given, from 0 to {65_536 - point.width}.")
    if point.bit is not None and (point.table in BIT_TABLES or "float" in point.type or point.bit >= 16 * point.width):
        raise InputError(f"{where}bit must be one of the bits of a whole-number register, counted from 0.")
    return point


def cover(points: Sequence[Point], members: Sequence[int]) -> Batch:
    """The one request for these points, which are in the same table."""
    start = min(points[i].address for i in members)
    stop = max(points[i].address + points[i].width for i in members)
    return Batch(points[members[0]].table, start, stop, tuple(members))


def plan_batches(points: Sequence[Point]) -> list[Batch]:
    """Few requests that cover `points`, none of which cuts a value in two."""
    batches: list[Batch] = []
    for i in sorted(range(len(points)), key=lambda i: (points[i].table, points[i].address)):
        point = points[i]
        if batches and batches[-1].table == point.table and point.address - batches[-1].stop <= LARGEST_HOLE:
            joined = cover(points, (*batches[-1].members, i))
            if joined.stop - joined.start <= (MOST_BITS if point.table in BIT_TABLES else MOST_REGISTERS):
                batches[-1] = joined
                continue
        batches.append(cover(points, (i,)))
    return batches
