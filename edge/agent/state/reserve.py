"""Room set aside for the day that the disk is full. The outbox's journal continues there, overwriting it in place."""

import os
from contextlib import suppress

from edge.agent.state.store import StateFolder

SIZE = 128 << 10  # bytes, for some 200 events


class Reserve:
    """Its lines end at the first zero byte."""

    def __init__(self, folder: StateFolder) -> None:
        self._folder, self._path = folder, folder.path / "reserve"
        self.lines = folder.read("reserve", lambda content: content.partition(b"\0")[0], "It is made anew.") or b""
        self._used = len(self.lines)

    def append(self, line: bytes, *, durably: bool) -> None:
        """Keep `line`, if there is room and the disk allows."""
        if self._used + len(line) < SIZE and self._folder.holds("reserve"):
            with suppress(OSError), self._path.open("r+b") as file:
                file.seek(self._used)
                file.write(line + b"\0")
                file.flush()
                if durably:
                    os.fsync(file.fileno())
                self._used += len(line)

    def renew(self) -> None:
        """The journal is up to date, so the whole reserve is free again."""
        used, self._used, self.lines = self._used, 0, b""
        with suppress(OSError):
            if used or not self._path.is_file() or self._path.stat().st_size != SIZE:
                self.append(b"", durably=True)
                self._folder.write("reserve", bytes(SIZE))
