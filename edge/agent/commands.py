"""Operators' commands, which come over MQTT or the state folder's socket in the same JSON."""

from typing import NamedTuple

from edge.agent.alarms.register import Alarms
from edge.agent.monitor import Monitor
from edge.errors import InputError, suggest
from edge.text import decode

LARGEST_COMMAND = 4096
LONGEST_SHELF = 7 * 86_400
_FIELDS = {"acknowledge": ("id",), "shelve": ("id", "seconds"), "unshelve": ("id",), "rebaseline": ("samples",)}
_FIELDS |= {"accept": ("id",)}


class Command(NamedTuple):
    command: str
    id: str | None = None  # None means every standing alarm
    seconds: float = 3600.0
    samples: int | None = None
    by: str | None = None


def parse_command(content: bytes) -> Command:
    """Strict, because a misspelt "id" would otherwise shelve every alarm."""
    if len(content) > LARGEST_COMMAND:
        raise InputError(f"a command takes at most {LARGEST_COMMAND} bytes.")
    try:
        fields = decode(content)
    except ValueError:
        raise InputError("a command must be a JSON object.") from None
    if fields.pop("v", 1) != 1:
        raise InputError('this agent knows only commands with "v": 1.')
    name = fields.get("command")
    if not isinstance(name, str) or name not in _FIELDS:
        raise InputError(f"there is no command {name!r}. {suggest(str(name), _FIELDS)}")
    known = ("command", "by", *_FIELDS[name])
    for key, value in fields.items():
        if key not in known:
            raise InputError(f"{name} takes no {key!r}. {suggest(key, known)}")
        if key in ("id", "by") and not (isinstance(value, str) and 0 < len(value) <= 100):
            raise InputError(f'"{key}" must be text of 1 to 100 characters.')
        if key == "seconds" and not (type(value) in (int, float) and 0 < value <= LONGEST_SHELF):
            raise InputError("a shelf must last more than no time, and at most 7 days.")
        if key == "samples" and not (type(value) is int and 20 <= value <= 10_000):
            raise InputError("a re-baseline takes 20 to 10000 samples.")
    if name == "accept" and "id" not in fields:
        raise InputError('accept needs the "id" of one alarm.')
    return Command(**fields)


def obey(command: Command, alarms: Alarms, monitor: Monitor) -> str:
    """Carry out `command`, and say what was done."""
    if command.command == "rebaseline":
        return f"Learning the new normal from the next {monitor.begin_rebaseline(command.samples)} samples."
    if command.command == "accept":
        return monitor.accept(str(command.id), command.by)
    if command.command == "acknowledge":
        count = alarms.acknowledge(command.id, command.by)
    elif command.command == "shelve":
        count = alarms.shelve(command.id, command.seconds, command.by)
    else:
        count = alarms.unshelve(command.id, command.by)
    return f"{command.command.capitalize()}d {count} alarm{'' if count == 1 else 's'}."
