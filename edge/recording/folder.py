"""A recording's folder: a gzipped CSV for each day, within a set size.

Each write is one whole gzip member, synced. A power cut can therefore tear only the last one, which the next start cuts
off. A file's first member is written atomically, and each one's comment gives the format and the period.
"""

import errno
import os
import re
import zlib
from contextlib import suppress
from pathlib import Path

from edge.atomic import write_atomically

_MARK = b"\x1f\x8b\x08\x10\0\0\0\0\0\xffplantwatch recording 1,"  # gzip's header, and its comment's start
_NAME = re.compile(r"(\d{4}-\d\d-\d\d)(?:_(\d{3,}))?\.csv\.gz")
_PARTS = 8  # no file takes more of the set size than one part in so many, as only whole files are deleted
_SPARE = 16 << 20  # bytes of the disk that are left for alarms, or a twentieth of a small one


class Folder:
    def __init__(self, path: Path, limit: int) -> None:
        self.path, self._limit = path, limit
        self.largest_write = limit // _PARTS
        self._lock: int | None = None
        self._file: Path | None = None
        self._header = ""
        self._size = 0

    def open(self) -> None:
        """Raises OSError if the folder cannot be written, or is another recorder's."""
        self.path.mkdir(parents=True, exist_ok=True)
        if not os.access(self.path, os.W_OK):
            raise OSError(errno.EACCES, "it cannot be written")
        if self._lock is not None:
            return
        if os.name == "posix":
            import fcntl

            lock = os.open(self.path, os.O_RDONLY)
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                os.close(lock)
                raise OSError(errno.EBUSY, "another edge-agent is recording there") from None
            except OSError:
                pass  # some network drives have no locks
            self._lock = lock
        for draft in self.path.glob(".*.csv.gz.*.tmp"):
            draft.unlink()
        if files := self._files():
            _cut_torn_end(max(files, key=lambda file: file.stat().st_mtime))

    def close(self) -> None:
        if self._lock is not None:
            os.close(self._lock)
        self._lock = None

    def write(self, day: str, header: str, lines: str, period: float, *, afresh: bool) -> None:
        """Add `lines` to the day's file, or to a new part of it if they cannot follow on."""
        self.open()
        file = self._file
        follows = not afresh and header == self._header and self._size < self.largest_write
        if not (file and follows and file.name.startswith(day) and file.exists() and file.stat().st_size == self._size):
            self._file = file = None
        member = _member((lines if file else header + lines).encode(), period)
        self._make_room(len(member))
        if file:
            _append(file, member, self._size)
            self._size += len(member)
        else:
            file = self._new_name(day)
            write_atomically(file, member)
            self._file, self._header, self._size = file, header, len(member)

    def _files(self) -> list[Path]:
        """Ours, oldest first. No other is ever changed or deleted, whatever it is called."""
        named = [(match[1], int(match[2] or 1), self.path / match[0]) for match in self._names()]
        return [file for *_, file in sorted(named) if _is_ours(file)]

    def _names(self) -> list[re.Match[str]]:
        return [match for file in self.path.iterdir() if (match := _NAME.fullmatch(file.name))]

    def _new_name(self, day: str) -> Path:
        part = 1 + max((int(match[2] or 1) for match in self._names() if match[1] == day), default=0)
        return self.path / (f"{day}.csv.gz" if part == 1 else f"{day}_{part:03}.csv.gz")

    def _make_room(self, needed: int) -> None:
        sizes = {file: file.stat().st_size for file in self._files()}
        total = needed + sum(sizes.values())
        for file, size in sizes.items():
            if total > self._limit and file != self._file:
                file.unlink()
                total -= size
        if hasattr(os, "statvfs") and (disk := os.statvfs(self.path)).f_blocks:
            spare = min(_SPARE, disk.f_blocks * disk.f_frsize // 20)
            if disk.f_bavail * disk.f_frsize < needed + spare:
                raise OSError(errno.ENOSPC, "the disk is nearly full; make room, or lower record.megabytes")


def _member(content: bytes, period: float) -> bytes:
    checks = zlib.crc32(content).to_bytes(4, "little") + len(content).to_bytes(4, "little")
    return _MARK + f" period {float(period)!r}\0".encode() + zlib.compress(content, wbits=-zlib.MAX_WBITS) + checks


def _append(path: Path, member: bytes, size: int) -> None:
    try:
        with path.open("ab") as file:
            file.write(member)
            file.flush()
            os.fsync(file.fileno())
    except OSError:
        with suppress(OSError):
            os.truncate(path, size)
        raise


def _is_ours(path: Path) -> bool:
    with suppress(OSError), path.open("rb") as file:
        return file.read(len(_MARK)) == _MARK
    return False


def _cut_torn_end(path: Path) -> None:
    """Only the last member is ever cut off: damage before it is no power cut's, and whole members follow it."""
    with path.open("rb") as file:
        size = file.seek(0, os.SEEK_END)
        base = file.seek(max(size - (2 << 20), 0))  # more than any one write
        tail = file.read()
    start = tail.rfind(_MARK)
    if start < 0:
        return
    unpacker, end = zlib.decompressobj(zlib.MAX_WBITS | 16), start
    with suppress(zlib.error):
        unpacker.decompress(tail[start:], 16 << 20)
        end = len(tail) - len(unpacker.unused_data) if unpacker.eof else start
    if 0 < base + end < size:
        os.truncate(path, base + end)
