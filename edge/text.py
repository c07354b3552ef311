"""How the agent writes: payloads for programs, and lines for people."""

import json
import sys
from contextlib import suppress
from datetime import UTC, datetime
from math import isfinite
from typing import Any

Payload = dict[str, Any]


def encode(payload: Payload) -> bytes:
    """Strict JSON, in ASCII, on one line."""
    return json.dumps(payload, allow_nan=False, separators=(",", ":")).encode()


def decode(content: bytes) -> Payload:
    """The JSON object in `content`. Raises ValueError for anything else."""
    try:
        payload = json.loads(content)
    except RecursionError:
        raise ValueError("it is nested too deeply") from None
    if not isinstance(payload, dict):
        raise ValueError("it is not a JSON object")
    return payload


def number(value: float, digits: int = 7) -> float | None:
    """`value` for a payload, where what is not finite is null."""
    rounded = float(f"{value:.{digits}g}")
    return rounded if isfinite(rounded) else None


def timestamp(time: datetime | None = None) -> str:
    """`time` in ISO 8601, or the present in UTC."""
    return time.isoformat() if time else datetime.now(UTC).isoformat(timespec="milliseconds")


def listing(names: list[str], most: int = 5) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def alarm_line(alarm: Payload, word: str) -> str:
    """An event for a person. `word` says what happened, or that the alarm stands."""
    notes = " [acknowledged]" if alarm.get("acknowledged") and word != "acknowledged" else ""
    notes += " [settled]" if alarm.get("settled") and word != "settled" else ""
    notes += f" [shelved until {alarm['shelved_until']}]" if alarm.get("shelved_until") else ""
    return f"{alarm['time']}  {alarm['id']}  {word:<12} {alarm['kind']:<7}  {alarm['text']}{notes}"


def printable(text: str) -> str:
    """`text` with what could steer a terminal, or forge a line of a log, spelled out."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def log(line: str) -> None:
    """One line on stderr. A log that cannot be written must not stop the watch."""
    with suppress(OSError, ValueError):
        sys.stderr.write(printable(line) + "\n")
        sys.stderr.flush()


def warn(line: str) -> None:
    log(f"warning: {line}")
