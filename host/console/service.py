"""The console's parts put together, and the watch that it keeps on itself."""

import sqlite3
from contextlib import ExitStack, suppress
from time import monotonic, time

from host.console.config import ConsoleConfig
from host.console.notify import Note, Notifier
from host.console.site import Site
from host.console.store import Store
from host.console.subscriber import Subscriber
from host.console.wording import moment


class Console:
    def __init__(self, config: ConsoleConfig) -> None:
        self.config = config
        with ExitStack() as stack:
            self.store = Store(config.state_folder)
            stack.callback(self.store.close)
            self.site = Site(self.store, config.down_seconds)
            self.notifier = Notifier(config.notify, self.store, config.link)
            self.subscriber = Subscriber(config.broker, self.site)
            stack.callback(self.subscriber.stop)
            self._cleanup = stack.pop_all()
        self._well_at, self._reported = monotonic(), False

    def start(self) -> None:
        self.subscriber.start()
        self.notifier.start()
        self._cleanup.callback(self.notifier.stop)

    def close(self) -> None:
        self._cleanup.close()

    @property
    def deaf(self) -> str | None:
        """Why new alarms cannot reach us, if they cannot."""
        link = self.subscriber
        return self.store.failure or link.problem or (None if link.connected else f"connecting to {link.name}")

    def tick(self) -> None:
        """Do what depends on time alone. A console that hears nothing must not pass for a quiet plant."""
        if self.subscriber.connected:
            with suppress(sqlite3.Error):  # the store knows, and so `deaf` does
                self.site.tick()
        now, deaf = monotonic(), self.deaf
        if not deaf:
            if self._reported:
                self.notifier.tell(Note("The console hears the agents again", f"Since {moment(time())}."))
            self._well_at, self._reported = now, False
        elif not self._reported and now - self._well_at > max(self.config.down_seconds, 2):
            self._reported = True
            since = moment(time() - (now - self._well_at))
            self.notifier.tell(Note("The console cannot hear the agents", f"{since}: {deaf}. No alarm can reach you."))
