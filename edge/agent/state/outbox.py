"""The outbox: a journal of events, each on disk before it is sent, and kept until the broker has it.

The standing alarms are whatever the events add up to. So one append records both an event and its effect, and no
crash can leave the two in disagreement.
"""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from threading import Lock
from time import time

from edge.agent.state.reserve import Reserve
from edge.agent.state.store import DAMAGE, StateFolder, check_format, open_line, seal_line
from edge.net.shorten import shorten
from edge.text import Payload, decode, encode

FORMAT = 1
LARGEST_EVENT = 8000  # bytes
_ENDINGS = ("cleared", "rebaselined", "refused")
_SLACK = 32 << 10  # bytes that the journal may grow, beyond doubling, before it is rewritten
_LINE_START = re.compile(rb'(?=[0-9a-f]{8} \{")')
_EPOCH = 1_767_225_600  # the start of 2026


class Outbox:
    """The main thread adds events, and the broker's thread takes them. With no `folder`, nothing is kept."""

    def __init__(self, folder: StateFolder | None, limit: int) -> None:
        self.limit = limit
        self.seq = 0  # of the latest event
        self.dropped = 0
        self.standing: dict[str, Payload] = {}  # each standing alarm's latest event, by id
        self.failure: str | None = None  # why the journal is behind what is in memory
        self._folder = folder
        self._waiting: dict[int, bytes] = {}  # by seq, in order
        self._sent = 0
        self._size = self._rewritten_size = 0
        self._lock = Lock()
        self._doubtful: set[str] = set()  # alarms whose end may have been in a damaged line
        if folder:
            self._open(folder)

    def __len__(self) -> int:
        return len(self._waiting)

    def add(self, event: Payload) -> Payload:
        """Give `event` the next seq, and store it."""
        with self._lock:
            content = shorten("alarm", encode({**event, "seq": self.seq + 1}), LARGEST_EVENT)
            event = decode(content)
            self._enter(event, content)
            if self._folder:
                self._append(self._folder, content, durably=True)
                self._folder.note_seq(self.seq, durably=self.failure is not None)
            return event

    def first(self) -> tuple[int, bytes] | None:
        """The oldest event that waits, and its seq."""
        with self._lock:
            return next(iter(self._waiting.items()), None)

    def mark_sent(self, seq: int) -> None:
        with self._lock:
            self._leave(seq)
            if self._folder:
                self._append(self._folder, encode({"sent": seq}), durably=False)  # losing this costs only a repeat

    def mend(self) -> None:
        """Write the journal again if it is behind, or has vanished."""
        with self._lock:
            if self._folder and (self.failure or not self._folder.holds("outbox")):
                self._rewrite(self._folder)
            elif self._folder:
                self._reserve.renew()

    def superseded(self) -> list[tuple[str, str]]:
        """The ids of alarms that stand only because a line was lost, each with a later alarm's for the same fault."""
        alarms = sorted(self.standing.values(), key=lambda alarm: alarm["seq"])
        pairs = {
            old["id"]: new["id"]
            for place, old in enumerate(alarms)
            for new in alarms[place + 1 :]
            if old["id"] in self._doubtful and _same_fault(old, new)
        }
        return list(pairs.items())

    def _enter(self, event: Payload, content: bytes) -> None:
        seq = event["seq"]
        self.seq = max(self.seq, seq)
        if event["event"] in _ENDINGS:
            self.standing.pop(event["id"], None)
        else:
            self.standing[event["id"]] = event
        if seq > self._sent:
            self._waiting[seq] = content
        if len(self._waiting) > self.limit:
            # History goes before news of an alarm that still stands.
            current = {alarm["seq"] for alarm in self.standing.values()}
            del self._waiting[next((old for old in self._waiting if old not in current), seq)]
            self.dropped += 1

    def _leave(self, seq: int) -> None:
        self._sent = max(self._sent, seq)
        while self._waiting and (oldest := next(iter(self._waiting))) <= seq:
            del self._waiting[oldest]

    def _open(self, folder: StateFolder) -> None:
        folder.read("outbox", lambda content: self._read(folder, "outbox", content), "Its unsent events are lost.")
        self._reserve = Reserve(folder)
        if self._reserve.lines:
            self._read(folder, "reserve", self._reserve.lines)
        spare = folder.read_seq()
        self.seq = max(self.seq, spare or 0)
        if not folder.note_seq(self.seq, durably=False) or (spare is None and "outbox" in folder.damaged):
            # An earlier run may have used numbers that it could not record. The clock is ahead of them all.
            self.seq = max(self.seq, int(time()) - _EPOCH)
        self._rewrite(folder)

    def _read(self, folder: StateFolder, name: str, content: bytes) -> None:
        torn, latest = 0, self.seq
        for line in _lines(content):
            try:
                record = open_line(line)
                if "format" in record:
                    check_format(record, FORMAT)
                    seq, sent, self.dropped = int(record["seq"]), int(record["sent"]), int(record["dropped"])
                    self.seq = max(self.seq, seq)
                    self._leave(sent)
                elif "event" not in record:
                    self._leave(int(record["sent"]))
                elif record["seq"] > latest:  # a card may show an old block again
                    self._enter(record, line[9:-1])
                    self._doubtful.discard(record["id"])
                    latest = record["seq"]
            except DAMAGE:
                torn += 1
                self._doubtful.update(self.standing)
        self.seq = max(self.seq, self._sent)
        if torn:
            folder.set_aside(name, f"All but {torn} of its lines could be read.", content)

    def _append(self, folder: StateFolder, content: bytes, *, durably: bool) -> None:
        line = seal_line(content)
        if not self.failure and self._size <= 2 * self._rewritten_size + _SLACK and folder.holds("outbox"):
            with suppress(OSError):
                self._extend(folder, line, durably=durably)
                return
        if durably or not self.failure:
            self._rewrite(folder)
        if self.failure:
            self._reserve.append(line, durably=durably)

    def _extend(self, folder: StateFolder, line: bytes, *, durably: bool) -> None:
        with (folder.path / "outbox").open("r+b", buffering=0) as file:
            if file.seek(0, os.SEEK_END) != self._size:
                raise OSError("the journal is not as it was left")
            if file.write(line) != len(line):
                file.truncate(self._size)
                raise OSError("the disk is full")
            if durably:
                os.fsync(file.fileno())
        self._size += len(line)

    def _rewrite(self, folder: StateFolder) -> None:
        head = {"format": FORMAT, "seq": self.seq, "sent": self._sent, "dropped": self.dropped}
        events = {event["seq"]: encode(event) for event in self.standing.values()} | self._waiting
        content = b"".join(map(seal_line, [encode(head), *(events[seq] for seq in sorted(events))]))
        try:
            folder.write("outbox", content)
        except OSError as error:
            self.failure = error.strerror or str(error)
        else:
            self.failure = None
            self._size = self._rewritten_size = len(content)
            folder.note_seq(self.seq, durably=False)
            self._reserve.renew()


def _lines(content: bytes) -> Iterator[bytes]:
    """The journal's lines, also those that damage to a line feed has joined to the one before."""
    for line in content.splitlines(keepends=True) or [b""]:
        if seal_line(line[9:-1]) == line:
            yield line
        else:
            yield b""
            yield from (part[:-1] + b"\n" for part in _LINE_START.split(line) if _is_whole(part))


def _is_whole(part: bytes) -> bool:
    return seal_line(part[9:-1])[:-1] == part[:-1]


def _same_fault(old: Payload, new: Payload) -> bool:
    before, after = ({tag["name"] for tag in alarm["tags"]} for alarm in (old, new))
    return old["cause"] == new["cause"] and (before == after or not before.isdisjoint(after))
