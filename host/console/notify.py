"""Notifications, through Apprise. Each recipient has its own thread and its own place in the store's queue.

Whatever is waiting goes out as one message, so a flood or an outage delays and merges calls, and drops none.
"""

import logging
import sqlite3
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from threading import Event, Thread
from time import monotonic
from typing import NamedTuple

from edge.errors import InputError
from edge.text import log, warn
from host.console.store import Store
from host.console.wording import moment

BURST, REFILL_SECONDS = 5, 120.0  # five messages at once, then one every two minutes
FIRST_RETRY, LONGEST_RETRY = 1.0, 60.0
_LISTED, _LINE = 8, 200  # a summary stays within the 2,000 characters that chat services take


class Note(NamedTuple):
    title: str
    body: str
    page: str = ""  # its path on the console


TEST = Note("plantwatch test message", "Alarms and dead agents will reach you this way.")


class Channel:
    """One of Apprise's URLs. It holds a secret, so only its name is ever shown."""

    def __init__(self, name: str, url: object) -> None:
        from apprise import Apprise, AppriseAsset  # 30 MiB, which a console with no recipients can spare

        logging.getLogger("apprise").propagate = False
        self.name = name
        asset = AppriseAsset(app_id="plantwatch", app_desc="plantwatch", image_url_mask="", image_url_logo="")
        self._apprise = Apprise(asset=asset)
        if not isinstance(url, str) or not self._apprise.add(url):
            raise InputError(
                f"the notification URL for {name!r} is not one that Apprise knows. "
                "It looks like mailtos://USER:PASSWORD@HOST?to=ADDRESS, ntfys://TOPIC or json://HOST/PATH."
            )

    def send(self, title: str, body: str) -> str | None:
        """None if it went, and otherwise why not."""
        result = self._apprise.notify(body, title, "warning", body_format="text")
        if result:
            return None
        reasons = [entry.message for entry in result.logs() if entry.level in ("WARNING", "ERROR")]
        return reasons[0].rstrip(".") if reasons else "the service did not take the message"


class Recipient:
    def __init__(self, channel: Channel, store: Store, link: str | None, clock: Callable[[], float] = monotonic):
        self.name = channel.name
        self.problem: str | None = None
        self.delivered = 0  # since the start
        self._channel, self._store, self._link, self._clock = channel, store, link, clock
        self._own: deque[Note] = deque(maxlen=20)  # the console's own news, which may be that the store has failed
        self._allowance, self._counted = float(BURST), clock()
        self._retry, self._retry_at = FIRST_RETRY, 0.0
        store.run("INSERT OR IGNORE INTO recipients SELECT ?, coalesce(max(key), 0) FROM messages", self.name)
        self._sent: int = store.run("SELECT sent FROM recipients WHERE name = ?", self.name)[0][0]

    @property
    def waiting(self) -> int:
        return len(self._own) + int(self._store.run("SELECT count(*) FROM messages WHERE key > ?", self._sent)[0][0])

    def tell(self, note: Note) -> None:
        self._own.append(note)

    def turn(self) -> None:
        """Send what waits, if it is time to."""
        now = self._clock()
        self._allowance, self._counted = min(self._allowance + (now - self._counted) / REFILL_SECONDS, BURST), now
        if self._allowance < 1 or now < self._retry_at:
            return
        own = list(self._own)
        queued = self._store.run(
            "SELECT messages.*, ended FROM messages LEFT JOIN alarms ON alarms.key = alarm"
            " WHERE messages.key > ? ORDER BY messages.key",
            self._sent,
        )
        if not own and not queued:
            return
        if problem := self._channel.send(*self._worded([*map(_note, queued), *own])):
            if problem != self.problem:
                warn(f"cannot notify {self.name}: {problem}. Trying again.")
            self.problem, self._retry_at = problem, self._clock() + self._retry
            self._retry = min(2 * self._retry, LONGEST_RETRY)
            return
        if self.problem:
            log(f"notifications reach {self.name} again")
        self.problem, self._retry = None, FIRST_RETRY
        self._allowance -= 1
        self.delivered += 1
        for _ in own:
            self._own.popleft()
        if queued:
            self._sent = queued[-1]["key"]
            self._store.run("UPDATE recipients SET sent = ? WHERE name = ?", self._sent, self.name)

    def _worded(self, notes: Sequence[Note]) -> tuple[str, str]:
        if len(notes) == 1:
            title, body, page = notes[0]
        else:
            title, page = f"{notes[0].title[:100]}, and {len(notes) - 1:,} more", "/"
            lines = [f"{note.title}. {note.body}"[:_LINE] for note in notes]
            if len(lines) > _LISTED:  # the first says how a flood began, and the last how things stand
                lines[_LISTED // 2 : -_LISTED // 2] = [f"… {len(lines) - _LISTED:,} more are on the console …"]
            body = "\n".join(lines)
        return title[:_LINE], body + (f"\n{self._link.rstrip('/')}{page}" if self._link else "")


def _note(message: sqlite3.Row) -> Note:
    over = "" if message["ended"] is None else f" It cleared on {moment(message['ended'])}."
    return Note(message["title"], message["body"] + over, f"/alarms/{message['alarm']}" if message["alarm"] else "/")


class Notifier:
    def __init__(self, urls: Mapping[str, object], store: Store, link: str | None) -> None:
        self.recipients = [Recipient(Channel(name, url), store, link) for name, url in urls.items()]
        for (name,) in store.run("SELECT name FROM recipients"):
            if name not in urls:  # if it comes back one day, it wants no old news
                store.run("DELETE FROM recipients WHERE name = ?", name)
        self._stopping = Event()
        self._threads = [Thread(target=self._serve, args=[one], name=one.name, daemon=True) for one in self.recipients]

    def start(self) -> None:
        for thread in self._threads:
            thread.start()

    def stop(self) -> None:
        self._stopping.set()
        for thread in self._threads:
            thread.join(5)

    def tell(self, note: Note) -> None:
        for recipient in self.recipients:
            recipient.tell(note)

    def _serve(self, recipient: Recipient) -> None:
        while not self._stopping.wait(0.25):
            try:
                recipient.turn()
            except Exception as error:  # whatever a plugin or the disk does, the next call must still go out
                recipient.problem = str(error) or type(error).__name__
                warn(f"cannot notify {recipient.name}: {recipient.problem}. Trying again.")
                self._stopping.wait(10)
