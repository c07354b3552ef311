"""Times, sizes and an alarm's condition, in an operator's words. Times are in the console's own zone."""

from datetime import datetime
from sqlite3 import Row
from typing import NamedTuple

from host.console.payloads import STANDING

_EVENTS = {
    "updated": "Called again",
    "settled": "Settled, not normal",
    "unshelved": "Off the shelf",
    "rebaselined": "New normal learned",
    "refused": "New normal refused",
}
_CAUSES = {
    "silent": "no samples",
    "frozen": "frozen values",
    "disk": "the agent's disk",
    "overflow": "unsent events",
    "unscored": "not watching",
    "pace": "sample rate",
}


class Condition(NamedTuple):
    words: str
    style: str  # "high" and "medium" want a person now; then "seen", "low", "shelved", "past"


def condition(alarm: Row) -> Condition:
    if not alarm["standing"]:
        if alarm["event"] in STANDING:
            return Condition("Ended unseen", "past")
        return Condition(event_name(alarm["event"]), "past")
    if alarm["shelved_until"] is not None:
        return Condition("Shelved", "shelved")
    if alarm["severity"] == "low":
        return Condition("Settled, not normal" if alarm["settled"] else "Notice", "low")
    if alarm["acknowledged"]:
        return Condition("Acknowledged", "seen")
    return Condition("Unacknowledged", "medium" if alarm["severity"] == "medium" else "high")


def kind_of(alarm: Row) -> str:
    if alarm["cause"] == "wear":
        return "Wear notice"
    if alarm["event"] in ("rebaselined", "refused"):
        return "Note"
    return "Process" if alarm["kind"] == "process" else "Data"


def subject(alarm: Row) -> str:
    """What an alarm is about, in a few words."""
    tags = alarm["tags"].split("\n")
    more = f" and {len(tags) - 3} more" if len(tags) > 3 else ""
    return ", ".join(tags[:3]) + more or cause_name(alarm["cause"])


def cause_name(cause: str) -> str:
    return _CAUSES.get(cause, cause)


def event_name(event: str) -> str:
    return _EVENTS.get(event, event.capitalize())


def moment(seconds: float, exact: bool = False) -> str:
    time = datetime.fromtimestamp(seconds)
    year = "" if time.year == datetime.now().year else f" {time.year}"
    return f"{time.day} {time:%b}{year} {time:%H:%M}" + (f":{time:%S}" if exact else "")


def duration(seconds: float) -> str:
    minutes = int(max(seconds, 0) // 60)
    if minutes < 60:
        return f"{minutes} min" if minutes else "under 1 min"
    if minutes < 48 * 60:
        return f"{minutes // 60} h" + (f" {minutes % 60} min" if minutes % 60 else "")
    return f"{minutes // 1440:,} days"


def size(count: float | None) -> str:
    if count is None:
        return "–"
    return f"{count / 1024:.0f} KiB" if count < 1 << 20 else f"{count / (1 << 20):,.0f} MiB"


def quantity(value: float | None, unit: str = "", other: float | None = None) -> str:
    """`value` with four digits, or with enough to tell it from `other`."""
    if value is None:
        return "no value"
    digits = next((d for d in range(4, 8) if other is None or f"{value:.{d}g}" != f"{other:.{d}g}"), 4)
    return (f"{value:,.0f}" if 10**digits <= abs(value) < 1e12 else f"{value:.{digits}g}") + f" {unit}".rstrip()


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
