"""What agents publish (docs/reference/mqtt.md), as plain values. Anyone may have sent it, so nothing is trusted.

Each reader raises ValueError if the message is of no use, and otherwise makes the best of it.
"""

from dataclasses import dataclass
from datetime import datetime
from typing import Any, NamedTuple

from edge.text import Payload

STANDING = ("raised", "updated", "settled", "acknowledged", "shelved", "unshelved")
_LONGEST_TEXT, _LONGEST_NAME, _MOST_TAGS = 1000, 200, 20
_EARLIEST, _LATEST = 946_684_800, 32_503_680_000  # the years 2000 and 3000
_MOST_AHEAD = 86_400  # a time with no zone may be from any zone


class Reading(NamedTuple):
    name: str
    unit: str
    value: float | None
    expected: float | None
    share: float | None


@dataclass(frozen=True)
class Event:
    """Times are in seconds since 1970."""

    id: str
    since: str  # as written. With `id` it tells an alarm from one before the agent's state folder was deleted
    seq: int
    event: str
    kind: str
    cause: str
    severity: str
    time: float
    stamp: str  # `time` as written, which tells a repeat
    began: float
    text: str
    tags: list[Reading]
    acknowledged: bool
    settled: bool
    shelved_until: float | None
    by: str

    @property
    def is_call(self) -> bool:
        return self.event in ("raised", "updated") and self.severity != "low"


@dataclass(frozen=True)
class Health:
    up: bool
    farewell: bool = False  # the agent itself said that it is down; otherwise the broker did
    mode: str = ""
    model: str = ""
    uptime: float | None = None
    ram: float | None = None
    flash: float | None = None
    commands: bool | None = None  # the first release does not say
    problems: tuple[str, ...] = ()


class Series(NamedTuple):
    name: str
    unit: str
    actual: list[float | None]
    expected: list[float | None]


class Trend(NamedTuple):
    id: str
    seq: int
    times: list[float]
    tags: list[Series]


def read_event(payload: Any, now: float) -> Event:
    if not isinstance(payload, dict):
        raise ValueError("an alarm is not a JSON object")
    name, event = _text(payload.get("id")), _text(payload.get("event"))
    if not name or not event:
        raise ValueError("it has no id or no event")
    time = _believable(payload.get("time"), now) or now
    tags = [
        Reading(_text(tag["name"]), _text(tag.get("unit")), *(_number(tag.get(key)) for key in Reading._fields[2:]))
        for tag in _named(payload.get("tags"))
    ]
    return Event(
        id=name,
        since=_text(payload.get("since")),
        seq=read_seq(payload),
        event=event,
        kind=_text(payload.get("kind")),
        cause=_text(payload.get("cause")),
        severity=_text(payload.get("severity")),
        time=time,
        stamp=_text(payload.get("time")),
        began=_believable(payload.get("since"), now) or time,
        text=_text(payload.get("text"), _LONGEST_TEXT),
        tags=tags,
        acknowledged=payload.get("acknowledged") is True,
        settled=payload.get("settled") is True,
        shelved_until=_seconds(payload.get("shelved_until")),
        by=_text(payload.get("by")),
    )


def read_state(payload: Payload, now: float) -> tuple[int, list[Event]]:
    if not isinstance(payload.get("alarms"), list):
        raise ValueError("it has no list of alarms")
    return read_seq(payload), [read_event(alarm, now) for alarm in payload["alarms"]]


def read_health(payload: Payload) -> Health:
    if payload.get("status") not in ("up", "down"):
        raise ValueError("its status is neither up nor down")
    ram, flash, commands = payload.get("ram"), payload.get("flash"), payload.get("commands")
    return Health(
        up=payload["status"] == "up",
        farewell=payload["status"] == "down" and "time" in payload,
        mode=_text(payload.get("mode")),
        model=_text(payload.get("model")),
        uptime=_number(payload.get("uptime_seconds")),
        ram=_number(ram.get("current_bytes")) if isinstance(ram, dict) else None,
        flash=_number(flash.get("total_bytes")) if isinstance(flash, dict) else None,
        commands=commands if isinstance(commands, bool) else None,
        problems=tuple(_text(line, _LONGEST_TEXT) for line in _list(payload.get("problems"))[:10]),
    )


def read_trend(payload: Payload) -> Trend:
    written = _list(payload.get("times"))
    times = [time for time in map(_seconds, written) if time is not None]
    if not times or len(times) < len(written):
        raise ValueError("its times cannot be read")

    def values(cells: Any) -> list[float | None]:
        known = [_number(cell) for cell in _list(cells)[: len(times)]]
        return known + [None] * (len(times) - len(known))

    tags = [
        Series(_text(tag["name"]), _text(tag.get("unit")), values(tag.get("actual")), values(tag.get("expected")))
        for tag in _named(payload.get("tags"))
    ]
    return Trend(_text(payload.get("id")), read_seq(payload), times, tags)


def read_seq(payload: Payload) -> int:
    seq = payload.get("seq")
    if type(seq) is not int or not 0 <= seq < 1 << 63:
        raise ValueError("its seq is not a whole number")
    return seq


def _text(value: Any, most: int = _LONGEST_NAME) -> str:
    """One line, with no lone surrogate, which JSON can hold and SQLite cannot."""
    if not isinstance(value, str):
        return ""
    return "".join(char if char.isprintable() else " " for char in value[:most])


def _number(value: Any) -> float | None:
    return float(value) if type(value) in (int, float) and abs(value) < 1e100 else None


def _list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else []


def _named(tags: Any) -> list[Payload]:
    return [tag for tag in _list(tags)[:_MOST_TAGS] if isinstance(tag, dict) and "name" in tag]


def _seconds(value: Any) -> float | None:
    """A time with no zone is taken to be in the console's own, so that it is shown as it was written."""
    try:
        seconds = datetime.fromisoformat(value).timestamp()
    except (TypeError, ValueError, OverflowError, OSError):
        return None
    return seconds if -86_400 <= seconds < _LATEST else None


def _believable(value: Any, now: float) -> float | None:
    """None for the time of a device whose clock was never set."""
    seconds = _seconds(value)
    return seconds if seconds and seconds >= _EARLIEST and (seconds < now + _MOST_AHEAD or now < _EARLIEST) else None
