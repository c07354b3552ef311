"""What Modbus and OPC UA share: a map that covers every tag, and reads on a steady grid."""

from collections.abc import Sequence
from math import ceil
from time import monotonic
from typing import Any

from edge.config.source import SourceConfig
from edge.errors import InputError
from edge.net.retry import Reconnecting
from edge.sources.inbox import Flaw, Inbox, Sample
from edge.text import listing


def mapped(config: SourceConfig, tags: Sequence[str], example: str) -> list[Any]:
    """Each tag's entry in [source.tags]. Entries for other tags are fine: the next pack may need them."""
    if missing := [tag for tag in tags if tag not in config.tags]:
        raise InputError(
            f'the config\'s [source.tags] lacks {listing(missing)}. Add a line such as "{missing[0]}" = {example}'
        )
    return [config.tags[tag] for tag in tags]


class Polling(Reconnecting):
    def __init__(self, name: str, period: float, inbox: Inbox) -> None:
        super().__init__(name)
        self._period, self._inbox = period, inbox
        self._due = 0.0

    def time_to_wait(self) -> float:
        """The seconds until the next read."""
        return max(self._due - monotonic(), 0.0)

    def deliver(self, readings: Sequence[float | Flaw]) -> None:
        """Pass on one read of every tag. Turns that it overran are skipped, not made up for in a burst."""
        if self.stopping.is_set():
            return  # a slow answer must not reach the model that has replaced ours
        now = monotonic()
        if not self.connected:
            self.established()
            self._due = now
        self._due += self._period * max(ceil((now - self._due) / self._period), 1)
        self._inbox.put(Sample.of(readings, None, now))
