"""What a model has learned in the field, and its file in the state folder. docs/reference/formats.md has the format."""

from array import array
from binascii import a2b_base64, b2a_base64
from math import isfinite
from typing import NamedTuple
from zlib import compress, decompressobj, error

from edge.agent.state.store import check_format, open_line, seal_line
from edge.text import encode, number
from edge.threshold.alarm import AlarmState
from edge.threshold.spot import SpotState

FORMAT = 2  # the state of a pack with no watch is still written as 1
_WINDOW = 9  # zlib's smallest
_MOST_BYTES = 1 << 24


class Learned(NamedTuple):
    """`offsets` come from a re-baseline, in plant units."""

    model: str
    alarm: AlarmState
    offsets: dict[str, float]


def encode_learned(learned: Learned) -> bytes:
    spot = learned.alarm.spot
    record = {
        "format": FORMAT if learned.alarm.watch else 1,
        "model": learned.model,
        "threshold": spot.threshold,
        "seen": spot.seen,
    }
    for key, values in (("peaks", spot.peaks), ("baselines", learned.alarm.baselines)):
        record[key] = [number(value, 9) for value in values]  # nine digits are exact for a float32
    record |= {"shift": learned.alarm.shift, "offsets": learned.offsets}
    if learned.alarm.watch:
        record["watch"] = b2a_base64(compress(learned.alarm.watch, 1, _WINDOW), newline=False).decode()
    return seal_line(encode(record))


def decode_learned(content: bytes) -> Learned:
    """Raises NewerFormat for a later release's file, and one of `store.DAMAGE` for a damaged one."""
    record = open_line(content)
    check_format(record, FORMAT)
    spot = SpotState(float(record["threshold"]), float(record["seen"]), _floats(record["peaks"]))
    offsets = {tag: float(offset) for tag, offset in record["offsets"].items()}
    if not all(map(isfinite, offsets.values())):
        raise ValueError("an offset is not a number")
    try:
        watch = decompressobj().decompress(a2b_base64(record["watch"]), _MOST_BYTES) if "watch" in record else b""
    except error as damage:
        raise ValueError(damage) from None
    alarm = AlarmState(spot, False, float(record["shift"]), _floats(record["baselines"]), watch)
    return Learned(record["model"], alarm, offsets)


def _floats(values: list[float]) -> tuple[float, ...]:
    return tuple(array("f", values))
