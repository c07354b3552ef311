"""The outbox: a journal of events, each on disk before it is sent, and kept until the broker has it.

The standing alarms are whatever the events add up to. So one append records both an event and its effect, and no
crash can leave the two in disagreement.
"""

import os
from threading import Lock

from edge.agent.state.store import FORMAT, StateFolder, check_format, open_line, seal_line, set_aside
from edge.atomic import write_atomically
from edge.text import Payload, encode

_ENDINGS = ("cleared", "rebaselined", "refused")
_SLACK = 32 << 10  # bytes that the journal may grow, beyond doubling, before it is rewritten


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
        if folder:
            self._path = folder.path / "outbox"
            self._read()
            self.seq = max(self.seq, folder.read_seq())
            self._rewrite()
            folder.note_seq(self.seq, durably=False)

    def __len__(self) -> int:
        return len(self._waiting)

    def add(self, event: Payload) -> Payload:
        """Give `event` the next seq, and store it."""
        with self._lock:
            event = {**event, "seq": self.seq + 1}
            content = encode(event)
            self._enter(event, content)
            if self._folder:
                self._append(content, durably=True)
                self._folder.note_seq(self.seq, durably=self.failure is not None)
            return event

    def first(self) -> tuple[int, bytes] | None:
        """The oldest event that waits, and its seq."""
        with self._lock:
            return next(iter(self._waiting.items()), None)

    def mark_sent(self, seq: int) -> None:
        with self._lock:
            self._leave(seq)
            if self._folder and not self.failure:
                self._append(encode({"sent": seq}), durably=False)  # losing this costs a repeat, no more

    def mend(self) -> None:
        """Try again to bring the journal up to date."""
        with self._lock:
            if self.failure:
                self._rewrite()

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

    def _read(self) -> None:
        try:
            content = self._path.read_bytes()
        except FileNotFoundError:
            return
        torn = 0
        for line in content.splitlines(keepends=True) or [b""]:
            try:
                record = open_line(line)
            except ValueError:
                torn += 1
                continue
            if "format" in record:
                check_format(record, self._path)
                self.seq, self._sent, self.dropped = record["seq"], record["sent"], record["dropped"]
            elif "event" in record:
                self._enter(record, line[9:-1])
            else:
                self._leave(record["sent"])
        if torn:
            set_aside(self._path, content, f"All but {torn} of its lines could be read.")

    def _append(self, content: bytes, *, durably: bool) -> None:
        if self.failure or self._size > 2 * self._rewritten_size + _SLACK:
            self._rewrite()
            return
        try:
            with self._path.open("r+b") as file:  # not "a": a journal that has vanished must be rewritten whole
                file.seek(0, os.SEEK_END)
                self._size += file.write(seal_line(content))
                file.flush()
                if durably:
                    os.fsync(file.fileno())
        except OSError:
            self._rewrite()

    def _rewrite(self) -> None:
        head = {"format": FORMAT, "seq": self.seq, "sent": self._sent, "dropped": self.dropped}
        events = {event["seq"]: encode(event) for event in self.standing.values()} | self._waiting
        content = b"".join(map(seal_line, [encode(head), *(events[seq] for seq in sorted(events))]))
        try:
            write_atomically(self._path, content)
        except OSError as error:
            self.failure = error.strerror
        else:
            self.failure = None
            self._size = self._rewritten_size = len(content)
