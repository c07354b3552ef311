"""Where recorded rows go. A row has a time, and a cell for each of the tags that were known by then."""

from collections import deque
from collections.abc import Sequence
from itertools import takewhile
from math import inf
from pathlib import Path
from threading import Event, Lock, Thread
from typing import NamedTuple, TextIO

from edge.errors import InputError
from edge.recording.folder import Folder
from edge.recording.lines import header_line, time_text
from edge.text import listing, log, warn

WRITE_SECONDS = 120.0  # what a power cut can lose; an SD card would not last with many more writes
_FIRST_WRITE_SECONDS = 15.0  # so that whoever starts it sees a file
_LARGEST_WRITE = 100_000  # characters
_MOST_WAITING = 2 << 20
_SET_BACK = 1.0  # seconds by which time must go back to start a new file


class _Line(NamedTuple):
    text: str
    width: int
    afresh: bool  # it must begin a file


class DailyWriter:
    """Writes from a thread of its own, so that a slow or full disk never holds up the samples."""

    def __init__(self, path: Path, megabytes: float) -> None:
        self._folder = Folder(path, round(megabytes * 1e6))
        self.problem: str | None = None
        self._tags: Sequence[str] = ()
        self._lines: deque[_Line] = deque()
        self._waiting = 0  # characters
        self._period, self._last = 0.0, -inf
        self._batch = min(_LARGEST_WRITE, self._folder.largest_write)
        self._lock, self._due, self._closing = Lock(), Event(), False
        self._thread = Thread(target=self._run, name="recorder", daemon=True)

    def claim(self) -> None:
        """Take the folder now, where being unable to is a reason to stop."""
        try:
            self._folder.open()
        except OSError as error:
            raise InputError(f"{self._failure(error)}. Give --out another folder.") from None

    def start(self) -> None:
        self._thread.start()

    def add(self, seconds: float, cells: Sequence[str], tags: Sequence[str], period: float) -> None:
        line = _Line(",".join([time_text(seconds), *cells]), len(cells), seconds < self._last - _SET_BACK)
        self._tags, self._period, self._last = tags, period, seconds
        with self._lock:
            if self._waiting < _MOST_WAITING:
                self._lines.append(line)
                self._waiting += len(line.text)
        if self._waiting >= self._batch and not self.problem:
            self._due.set()

    def close(self) -> None:
        self._closing = True
        self._due.set()
        if self._thread.is_alive():
            self._thread.join(20)

    def _run(self) -> None:
        self._write(0)
        wait = _FIRST_WRITE_SECONDS
        while not self._closing:
            self._due.wait(wait)
            wait = WRITE_SECONDS
            self._due.clear()
            self._write(len(self._lines))
        self._write(len(self._lines))
        self._folder.close()

    def _write(self, count: int) -> None:
        """Write the oldest `count` lines. Those that cannot be written wait for the next try."""
        try:
            self._folder.open()
            while count > 0 and (lines := self._next_lines()):
                count -= len(lines)
                width = max(line.width for line in lines)
                text = "".join(line.text + "," * (width - line.width) + "\n" for line in lines)
                self._folder.write(
                    text[:10], header_line(self._tags[:width]), text, self._period, afresh=lines[0].afresh
                )
                with self._lock:
                    self._waiting -= sum(len(self._lines.popleft().text) for _ in lines)
        except OSError as error:
            if self.problem != self._failure(error):
                warn(f"{self._failure(error)}. Trying again every {WRITE_SECONDS:g} s.")
            self.problem = self._failure(error)
        else:
            if self.problem:
                log(f"recording in {self._folder.path} again")
            self.problem = None

    def _next_lines(self) -> list[_Line]:
        """The oldest lines that go into one file."""
        with self._lock:
            if not self._lines:
                return []
            first, *rest = self._lines
        lines, size = [first], len(first.text)
        for line in takewhile(lambda line: not line.afresh and line.text[:10] == first.text[:10], rest):
            if (size := size + len(line.text)) > 2 * self._batch:
                break
            lines.append(line)
        return lines

    def _failure(self, error: OSError) -> str:
        return f"cannot record in {self._folder.path}: {error.strerror}"


class StreamWriter:
    """One CSV, whose columns are the first row's."""

    problem = None

    def __init__(self, out: TextIO) -> None:
        self._out = out
        self._width = self._told = 0

    def add(self, seconds: float, cells: Sequence[str], tags: Sequence[str], period: float) -> None:
        if not self._width:
            self._width = self._told = len(cells)
            self._out.write(header_line(tags[: self._width]))
        if len(cells) > self._told:
            warn(
                f"{listing(list(tags[self._told : len(cells)]))} came after the header. Record to a folder to keep it."
            )
            self._told = len(cells)
        self._out.write(",".join([time_text(seconds), *cells[: self._width]]) + "\n")
        self._out.flush()
