"""The state folder: its lock, its checksummed lines, and what the model has learned. docs/agent.md has the format."""

import errno
import fcntl
import os
from array import array
from contextlib import suppress
from math import isfinite
from pathlib import Path
from typing import NamedTuple
from zlib import crc32

from edge.atomic import write_atomically
from edge.errors import InputError
from edge.text import Payload, decode, encode, number, warn
from edge.threshold.alarm import AlarmState
from edge.threshold.spot import SpotState

FORMAT = 1


class Learned(NamedTuple):
    """What one model has learned in the field. `offsets` come from a re-baseline, in plant units."""

    model: str
    alarm: AlarmState
    offsets: dict[str, float]


def seal_line(content: bytes) -> bytes:
    return b"%08x %s\n" % (crc32(content), content)


def open_line(line: bytes) -> Payload:
    """The record in a line from `seal_line`. Raises ValueError if it is torn."""
    content = line[9:-1]
    if seal_line(content) != line:
        raise ValueError("its checksum does not match")
    return decode(content)


def check_format(record: Payload, path: Path) -> None:
    if record["format"] > FORMAT:
        raise InputError(
            f"{path} has format {record['format']}, newer than this plantwatch reads ({FORMAT}). "
            "Upgrade plantwatch, or use another --state."
        )


def set_aside(path: Path, content: bytes, consequence: str) -> None:
    """Keep the `content` of a damaged file for a person to look at."""
    aside = path.with_name(f"{path.name}.damaged")
    with suppress(OSError):
        write_atomically(aside, content)
    warn(f"{path} is damaged, and was set aside as {aside.name}. {consequence}")


def _floats(values: list[float]) -> tuple[float, ...]:
    return tuple(array("f", values))


class StateFolder:
    """Holds the folder's lock, which the kernel frees however the agent ends."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.failure: str | None = None
        self._learned = path / "learned"
        self._saved: Learned | None = None
        try:
            path.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._lock = os.open(path / "lock", os.O_RDWR | os.O_CREAT, 0o600)
        except OSError as error:
            reason = "it is a file" if error.errno == errno.EEXIST else error.strerror
            raise InputError(f"cannot use {path} as the state folder: {reason}. Choose another --state.") from None
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(self._lock)
            raise InputError(f"another agent is using the state folder {path}. Give each its own --state.") from None
        for name in ("learned", "outbox"):
            for draft in path.glob(f".{name}*.tmp"):  # left by a kill in the middle of a write
                draft.unlink()

    def close(self) -> None:
        os.close(self._lock)

    def read_seq(self) -> int:
        try:
            return int(open_line(os.pread(self._lock, 64, 0))["seq"])
        except (ValueError, KeyError):
            return 0

    def note_seq(self, seq: int, *, durably: bool) -> None:
        """Overwrite the spare copy of `seq` in place, which works on a full disk, so that no number is used twice."""
        with suppress(OSError):
            os.pwrite(self._lock, seal_line(b'{"seq":%20d}' % seq), 0)
            if durably:
                os.fsync(self._lock)

    def load(self) -> Learned | None:
        try:
            content = self._learned.read_bytes()
        except FileNotFoundError:
            return None
        try:
            record = open_line(content)
            check_format(record, self._learned)
            spot = SpotState(float(record["threshold"]), float(record["seen"]), _floats(record["peaks"]))
            offsets = {tag: float(offset) for tag, offset in record["offsets"].items()}
            if not all(map(isfinite, offsets.values())):
                raise ValueError("an offset is not a number")
            return Learned(
                record["model"], AlarmState(spot, False, float(record["shift"]), _floats(record["baselines"])), offsets
            )
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError):
            set_aside(self._learned, content, "The threshold starts again from the pack's.")
            with suppress(OSError):
                self._learned.unlink()
            return None

    def save(self, learned: Learned) -> None:
        """Write `learned` if it has changed. A failure is kept in `failure`, and is not raised."""
        if learned == self._saved and not self.failure:
            return
        spot = learned.alarm.spot
        record = {"format": FORMAT, "model": learned.model, "threshold": spot.threshold, "seen": spot.seen}
        for key, values in (("peaks", spot.peaks), ("baselines", learned.alarm.baselines)):
            record[key] = [number(value, 9) for value in values]  # nine digits are exact for a float32
        record |= {"shift": learned.alarm.shift, "offsets": learned.offsets}
        try:
            write_atomically(self._learned, seal_line(encode(record)))
            self._saved, self.failure = learned, None
        except OSError as error:
            self.failure = error.strerror
