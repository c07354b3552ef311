"""Replays a CSV file, or standard input."""

from collections.abc import Sequence
from itertools import chain, islice
from threading import Event, Thread
from time import monotonic

from edge.config.source import SourceConfig
from edge.sources import is_pipe
from edge.sources.inbox import Inbox, Sample, seconds_of
from edge.tabular.replay import read_samples


class FileSource:
    """Never drops a row: it waits for the agent."""

    def __init__(
        self, config: SourceConfig, tags: Sequence[str], period: float, inbox: Inbox, units: object = None
    ) -> None:
        self._path = config.url or "-"
        self.name = "standard input" if self._path == "-" else self._path
        self.problem: str | None = None
        self._rate, self._period, self._inbox = config.rate, period, inbox
        self._rows = read_samples(self._path, tags, period, units)
        if not is_pipe(self._path):  # so that a wrong file is refused before anything else has happened
            self._rows = chain(list(islice(self._rows, 1)), self._rows)
        self._stopping = Event()

    def start(self) -> None:
        Thread(target=self._run, name="replay", daemon=True).start()

    def stop(self) -> None:
        self._stopping.set()

    def _run(self) -> None:
        due, at, shift = monotonic(), None, 0.0
        try:
            for time, values in self._rows:
                if self._rate:
                    self._stopping.wait(min(due - monotonic(), 86_400))
                    due = max(due + 1 / self._rate, monotonic() - 1)
                if self._stopping.is_set():
                    break
                if time:
                    if at is not None and seconds_of(time) + shift < at:  # the clocks went back for the winter
                        shift = at + self._period - seconds_of(time)
                    at = seconds_of(time) + shift
                self._inbox.put(Sample(values, time, at), patiently=True)
        except Exception as error:  # the scoring thread raises it, after the rows before it
            self._inbox.end(error)
        else:
            self._inbox.end()
