"""The state folder: its lock and its checksummed lines. A worn disk may fail any call here, and none ends the watch."""

import errno
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from stat import S_ISREG
from typing import TypeVar
from zlib import crc32

from edge.atomic import write_atomically
from edge.errors import InputError
from edge.text import Payload, decode, warn

DAMAGE = (ValueError, LookupError, TypeError, AttributeError, OverflowError)  # what reading a wrong record raises
_MISTAKES = (errno.EEXIST, errno.ENOTDIR, errno.ENOENT, errno.EACCES, errno.ENAMETOOLONG)  # not the disk's fault
_BINARY = getattr(os, "O_BINARY", 0)
T = TypeVar("T")


class NewerFormat(Exception):
    """A later release wrote the file."""


def seal_line(content: bytes) -> bytes:
    return b"%08x %s\n" % (crc32(content), content)


def open_line(line: bytes) -> Payload:
    """The record in a line from `seal_line`. Raises ValueError if it is torn."""
    content = line[9:-1]
    if seal_line(content) != line:
        raise ValueError("its checksum does not match")
    return decode(content)


def check_format(record: Payload, newest: int) -> None:
    if record["format"] > newest:
        raise NewerFormat(f"format {record['format']}, newer than this plantwatch reads ({newest})")


class StateFolder:
    """Holds the folder's lock, which the kernel frees however the agent ends."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.damaged: set[str] = set()  # the names of the files that were found so
        self._lock: int | None = None
        self._writable = False  # whether the lock's file is
        try:
            self._claim()
        except BlockingIOError:
            raise InputError(f"another agent is using the state folder {path}. Give each its own --state.") from None
        except OSError as error:
            gone_read_only = os.access(path, os.R_OK | os.X_OK) and not os.path.lexists(path / "lock")
            if error.errno in _MISTAKES and not (gone_read_only and path.is_dir()):
                reason = "it is a file" if error.errno == errno.EEXIST else error.strerror
                raise InputError(f"cannot use {path} as the state folder: {reason}. Choose another --state.") from None

    def close(self) -> None:
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    def holds(self, name: str) -> bool:
        """Whether the folder is still the one that was locked, and has this file."""
        try:
            (self.path / name).stat()
            return self._lock is not None and os.path.samestat(os.fstat(self._lock), (self.path / "lock").stat())
        except OSError:
            return False

    def read_seq(self) -> int | None:
        """The spare copy of `seq`, if it is whole."""
        if self._lock is not None:
            with suppress(OSError, *DAMAGE):
                os.lseek(self._lock, 0, os.SEEK_SET)
                return int(open_line(os.read(self._lock, len(_seq_line(0))))["seq"])
        return None

    def note_seq(self, seq: int, *, durably: bool) -> bool:
        """Overwrite the spare copy of `seq` in place, which works on a full disk. Says whether that worked."""
        if self._lock is not None:
            with suppress(OSError):
                os.lseek(self._lock, 0, os.SEEK_SET)
                os.write(self._lock, _seq_line(seq))
                if durably:
                    os.fsync(self._lock)
                return True
        return False

    def read(self, name: str, parse: Callable[[bytes], T], consequence: str) -> T | None:
        """What `parse` makes of a file. One that is damaged is set aside, with a warning that ends in `consequence`."""
        path = self.path / name
        try:
            if not S_ISREG(path.stat().st_mode):
                raise ValueError("it is no longer a file")
            return parse(path.read_bytes())
        except (FileNotFoundError, NotADirectoryError):
            return None
        except NewerFormat as reason:
            raise InputError(f"{path} has {reason}. Upgrade plantwatch, or use another --state.") from None
        except (OSError, *DAMAGE):
            self.set_aside(name, consequence)
            return None

    def write(self, name: str, content: bytes) -> None:
        """Replace a file, in a folder that is made anew if it has vanished. Raises OSError."""
        if not (self._writable and self.holds("lock")):
            self._claim()
        write_atomically(self.path / name, content)

    def set_aside(self, name: str, consequence: str, content: bytes | None = None) -> None:
        """Keep a damaged file for a person to look at. Given its `content`, the file itself stays in use."""
        path, aside, kept = self.path / name, self.path / f"{name}.damaged", ""
        with suppress(OSError):
            if content is None:
                path.replace(aside)
            else:
                write_atomically(aside, content)
            kept = f", and was set aside as {aside.name}"
        if name not in self.damaged:
            self.damaged.add(name)
            warn(f"{path} is damaged{kept}. {consequence}")

    def _claim(self) -> None:
        path = self.path / "lock"
        self.path.mkdir(mode=0o700, parents=True, exist_ok=True)
        if os.path.lexists(path) and not path.is_file():
            self.set_aside("lock", "It is made anew.")
        try:
            handle, writable = os.open(path, os.O_RDWR | os.O_CREAT | _BINARY, 0o600), True
        except OSError:
            if self.holds("lock"):
                return
            if not path.is_file():
                raise
            handle, writable = os.open(path, os.O_RDONLY | _BINARY), False  # which still keeps a second agent out
        self.close()
        try:
            _lock_file(handle)
        except OSError:
            os.close(handle)
            raise
        self._lock, self._writable = handle, writable
        with suppress(OSError):
            for name in ("learned", "outbox", "reserve"):
                for draft in self.path.glob(f".{name}*.tmp"):  # left by a kill in the middle of a write
                    draft.unlink()


def _seq_line(seq: int) -> bytes:
    return seal_line(b'{"seq":%20d}' % seq)


def _lock_file(handle: int) -> None:
    """Raises BlockingIOError if another process has the lock. Where there are no locks, the folder goes without."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(handle, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        raise BlockingIOError(errno.EAGAIN, "another agent is using it") from None
    except (ImportError, OSError):
        pass
