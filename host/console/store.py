"""The console's memory: one SQLite file, in which each message is one transaction.

Events are the record. An alarm's row is worked out from its events again whenever one arrives, so it does not
matter that the retained state overtakes them, or that they come twice.
"""

import json
import secrets
import sqlite3
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from threading import RLock
from typing import Any

from edge.errors import InputError
from host.console.payloads import STANDING, Event, Reading, Series, Trend

FORMAT = 1
FILE = "console.sqlite"
MOST_ALARMS, MOST_TRENDS, MOST_MESSAGES = 200_000, 10_000, 10_000  # the oldest go first

_SCHEMA = f"""
BEGIN;
CREATE TABLE secrets (name TEXT PRIMARY KEY, value TEXT NOT NULL);
CREATE TABLE devices (
    name TEXT PRIMARY KEY,
    health TEXT,                            -- JSON, as of its latest change that was worth a write
    interval REAL,                          -- seconds between its health messages
    down_since REAL,
    reported INTEGER NOT NULL DEFAULT 0,    -- whether people were told that it is down
    retired INTEGER NOT NULL DEFAULT 0,
    state_seq INTEGER NOT NULL DEFAULT 0
);
CREATE TABLE alarms (
    key INTEGER PRIMARY KEY,
    device TEXT NOT NULL, id TEXT NOT NULL, since TEXT NOT NULL,
    began REAL, ended REAL,                 -- one that neither stands nor has ended is a note, or its end was missed
    standing INTEGER NOT NULL DEFAULT 0,
    kind TEXT, cause TEXT, first_text TEXT,
    tags TEXT,                              -- every tag that it has named, one to a line
    calls INTEGER,
    seq INTEGER, event TEXT, severity TEXT, text TEXT, acknowledged INTEGER, settled INTEGER, shelved_until REAL,
    UNIQUE (device, id, since)
);
CREATE INDEX alarms_by_time ON alarms (began);
CREATE INDEX standing_alarms ON alarms (device) WHERE standing;
CREATE TABLE events (
    alarm INTEGER NOT NULL REFERENCES alarms ON DELETE CASCADE,
    seq INTEGER NOT NULL, event TEXT NOT NULL, time REAL NOT NULL, severity TEXT NOT NULL, text TEXT NOT NULL,
    readings TEXT NOT NULL,                 -- JSON: name, unit, value, expected and share of each tag
    tag TEXT,                               -- the worst
    call INTEGER NOT NULL, acknowledged INTEGER NOT NULL, settled INTEGER NOT NULL, shelved_until REAL, by TEXT,
    stamp TEXT NOT NULL,                    -- its time as written
    era INTEGER NOT NULL,                   -- rises when seq goes back, as after a restart on a read-only disk
    in_turn INTEGER NOT NULL,               -- it came on the alarm topic, which keeps order, and not only in the state
    PRIMARY KEY (alarm, era, seq, event, stamp)
) WITHOUT ROWID;
CREATE INDEX calls_by_time ON events (time, tag) WHERE call;
CREATE TABLE trends (
    key INTEGER PRIMARY KEY,
    alarm INTEGER NOT NULL REFERENCES alarms ON DELETE CASCADE,
    seq INTEGER NOT NULL,
    content BLOB NOT NULL,                  -- JSON, deflated: the times, then name, unit, actual, expected of each tag
    UNIQUE (alarm, seq)
);
CREATE TABLE messages (key INTEGER PRIMARY KEY, title TEXT NOT NULL, body TEXT NOT NULL, alarm INTEGER);
CREATE TABLE recipients (name TEXT PRIMARY KEY, sent INTEGER NOT NULL);  -- the latest message that each has had
PRAGMA user_version = {FORMAT};
COMMIT;
"""


class Store:
    """For any thread."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        self.path = folder / FILE
        self.path.touch(0o600)
        self.failure: str | None = None  # why the latest write failed, if it did
        self._lock = RLock()
        self._claim = _claim(folder)
        self._db = sqlite3.connect(self.path, check_same_thread=False, isolation_level=None)
        self._db.row_factory = sqlite3.Row
        try:
            self._open()
        except BaseException:
            self.close()
            raise

    def _open(self) -> None:
        try:
            version = self._db.execute("PRAGMA user_version").fetchone()[0]
            if version > FORMAT:
                raise InputError(f"{self.path} is from a later release. Upgrade plantwatch, or give another --state.")
            # FULL, because the broker forgets an event as soon as we acknowledge it.
            self._db.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA foreign_keys = ON")
            if not version:
                self._db.executescript(_SCHEMA)
        except sqlite3.Error as error:
            raise InputError(
                f"cannot use {self.path}: {error}. If it is damaged, restore it or move it away."
            ) from None

    def close(self) -> None:
        with self._lock:
            self._db.close()
            self._claim.close()

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """All that is written inside is kept, or none of it."""
        with self._lock:
            before = self._db.total_changes
            try:
                self._db.execute("BEGIN IMMEDIATE")
                with self._db:
                    yield
            except sqlite3.Error as error:
                self.failure = f"cannot write to {self.path} ({error})"
                raise
            if self._db.total_changes > before:
                self.failure = None

    def run(self, sql: str, *values: Any) -> list[sqlite3.Row]:
        with self._lock:
            return self._db.execute(sql, values).fetchall()

    def secret(self, name: str) -> str:
        """A random word that stays the same for this store."""
        self.run("INSERT OR IGNORE INTO secrets VALUES (?, ?)", name, secrets.token_hex(32))
        return str(self.run("SELECT value FROM secrets WHERE name = ?", name)[0][0])

    def add_event(self, device: str, event: Event, in_turn: bool) -> int | None:
        """The key of the event's alarm, or None for a repeat."""
        identity = device, event.id, event.since
        self.run(
            "INSERT OR IGNORE INTO alarms (device, id, since, began, kind, cause) VALUES (?, ?, ?, ?, ?, ?)",
            *(*identity, event.began, event.kind, event.cause),
        )
        key: int = self.run("SELECT key FROM alarms WHERE device = ? AND id = ? AND since = ?", *identity)[0][0]
        same = "alarm = ? AND seq = ? AND event = ? AND stamp = ?", key, event.seq, event.event, event.stamp
        if self.run(f"SELECT 1 FROM events WHERE {same[0]}", *same[1:]):
            if in_turn:
                self.run(f"UPDATE events SET in_turn = 1 WHERE NOT in_turn AND {same[0]}", *same[1:])
            return None
        era = self.run("SELECT coalesce(max(era), 0) FROM events WHERE alarm = ?", key)[0][0]
        overtaken = "SELECT 1 FROM events WHERE alarm = ? AND era = ? AND seq >= ? AND in_turn"
        era += bool(in_turn and self.run(overtaken, key, era, event.seq))
        self.run(
            "INSERT INTO events VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
            *(key, event.seq, event.event, event.time, event.severity, event.text, json.dumps(event.tags)),
            *(event.tags[0].name if event.tags else None, event.is_call),
            *(event.acknowledged, event.settled, event.shelved_until, event.by, event.stamp, era, in_turn),
        )
        self._sum_up(key, event.seq)
        self.run("DELETE FROM alarms WHERE key <= ? AND NOT standing", key - MOST_ALARMS)
        return key

    def _sum_up(self, key: int, arrived: int) -> None:
        events = self.events(key)
        known = [event for event in events if event["event"] in (*STANDING, "cleared")]
        last = (known or events)[-1]
        names = dict.fromkeys(tag.name for event in events for tag in readings(event))
        self.run(
            "UPDATE alarms SET ended = ?, first_text = ?, tags = ?, calls = ?, seq = ?, event = ?, severity = ?,"
            " text = ?, acknowledged = ?, settled = ?, shelved_until = ? WHERE key = ?",
            last["time"] if last["event"] == "cleared" else None,
            *(events[0]["text"], "\n".join(names), sum(event["call"] for event in events)),
            *(last[name] for name in ("seq", "event", "severity", "text", "acknowledged", "settled", "shelved_until")),
            key,
        )
        if last["seq"] == arrived:
            self.run("UPDATE alarms SET standing = ? WHERE key = ?", last["event"] in STANDING, key)

    def reconcile(self, device: str, seq: int, standing: Sequence[Event]) -> None:
        """Believe the agent's own list of what stood at `seq`, which mends the loss of any event before that."""
        self.run("INSERT OR IGNORE INTO devices (name) VALUES (?)", device)
        afresh = seq < self.run("SELECT state_seq FROM devices WHERE name = ?", device)[0][0]
        self.run("UPDATE devices SET state_seq = ? WHERE name = ? AND state_seq != ?", seq, device, seq)
        listed = {(event.id, event.since) for event in standing}
        for alarm in self.run("SELECT key, id, since, seq FROM alarms WHERE device = ? AND standing", device):
            if (alarm["id"], alarm["since"]) not in listed and (afresh or alarm["seq"] <= seq):
                self.run("UPDATE alarms SET standing = 0 WHERE key = ?", alarm["key"])
        for name, since in listed:
            self.run(
                "UPDATE alarms SET standing = 1 WHERE device = ? AND id = ? AND since = ?"
                " AND NOT standing AND ended IS NULL",
                *(device, name, since),
            )

    def add_trend(self, device: str, trend: Trend) -> None:
        """A trend of an alarm that was never heard of is dropped."""
        content = zlib.compress(json.dumps([trend.times, trend.tags]).encode())
        self.run(
            "INSERT OR REPLACE INTO trends (alarm, seq, content)"
            " SELECT key, ?, ? FROM alarms WHERE device = ? AND id = ? ORDER BY key DESC LIMIT 1",
            *(trend.seq, content, device, trend.id),
        )
        self.run("DELETE FROM trends WHERE key <= (SELECT max(key) FROM trends) - ?", MOST_TRENDS)

    def add_message(self, title: str, body: str, alarm: int | None = None) -> None:
        """Queue a notification for every recipient."""
        self.run("INSERT INTO messages (title, body, alarm) VALUES (?, ?, ?)", title, body, alarm)
        self.run("DELETE FROM messages WHERE key <= (SELECT max(key) FROM messages) - ?", MOST_MESSAGES)

    def alarm(self, key: int) -> sqlite3.Row | None:
        return next(iter(self.run("SELECT * FROM alarms WHERE key = ?", key)), None)

    def events(self, key: int) -> list[sqlite3.Row]:
        return self.run("SELECT * FROM events WHERE alarm = ? ORDER BY era, seq", key)

    def trend_seqs(self, key: int) -> list[int]:
        return [row[0] for row in self.run("SELECT seq FROM trends WHERE alarm = ? ORDER BY key", key)]

    def trend(self, key: int, seq: int) -> tuple[list[float], list[Series]]:
        for row in self.run("SELECT content FROM trends WHERE alarm = ? AND seq = ?", key, seq):
            times, tags = json.loads(zlib.decompress(row[0]))
            return times, [Series(*tag) for tag in tags]
        return [], []


def readings(event: sqlite3.Row) -> list[Reading]:
    return [Reading(*tag) for tag in json.loads(event["readings"])]


def _claim(folder: Path) -> sqlite3.Connection:
    """Keep a second console out, which would take over our session. SQLite's lock works on every system."""
    try:
        claim = sqlite3.connect(folder / "lock", timeout=0, isolation_level=None, check_same_thread=False)
        claim.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
    except sqlite3.Error as error:
        if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
            raise InputError(f"another console is using {folder}. Stop it, or give this one its own --state.") from None
        raise InputError(f"cannot use {folder / 'lock'}: {error}. Check who owns the folder.") from None
    return claim
