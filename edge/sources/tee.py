"""Samples as a recording's rows, and a source that is recorded while it is watched."""

from math import isnan
from pathlib import Path
from time import monotonic, time

from edge.recording.lines import number_text
from edge.recording.writers import DailyWriter, StreamWriter
from edge.sources import LiveSource
from edge.sources.inbox import Inbox, Sample, seconds_of

_EARLIEST_YEAR = 2001  # a clock that says less has never been set
_ZONE_STEP, _WIDEST_ZONE = 900, 14 * 3600  # seconds
_DAY = 86_400


class Logger:
    """A row has the sender's time where there is one, and else this machine's."""

    def __init__(self, source: LiveSource, writer: DailyWriter | StreamWriter) -> None:
        self._source, self._writer = source, writer
        self._doubted: Sample | None = None
        self._began = False
        self._zone = 0

    def take(self, sample: Sample) -> None:
        if self._doubted:
            self._doubted = self._doubted if sample.time else self._doubted._replace(time=None)
            self.flush()
        elif not self._began and abs(self._seconds(sample) - time()) > _DAY:
            self._doubted = sample  # a count of milliseconds may look like a date, until the next one comes
        self._began = True
        if not self._doubted:
            self._write(sample)

    def flush(self) -> None:
        sample, self._doubted = self._doubted, None
        if sample:
            self._write(sample)

    def _write(self, sample: Sample) -> None:
        cells = ["" if isnan(value) else number_text(value) for value in sample.values]
        self._writer.add(self._seconds(sample), cells, self._source.tags, self._source.period)

    def _seconds(self, sample: Sample) -> float:
        """A time with no zone is in the zone that makes it the present, if there is one, and else in this machine's."""
        ours = time() - (0.0 if sample.taken is None else monotonic() - sample.taken)
        if not sample.time or sample.time.year < _EARLIEST_YEAR:
            return ours
        east = seconds_of(sample.time) - ours
        if sample.time.tzinfo or abs(east) > _WIDEST_ZONE + _ZONE_STEP / 2:
            return sample.time.timestamp()
        if abs(east - self._zone) > 0.75 * _ZONE_STEP:
            self._zone = _ZONE_STEP * round(east / _ZONE_STEP)
        return seconds_of(sample.time) - self._zone


class RecordedSource:
    """Trouble with the recording is told, and never stops the watch."""

    def __init__(self, source: LiveSource, inbox: Inbox, folder: Path, megabytes: float) -> None:
        self.name, self.source, self._inbox = source.name, source, inbox
        self._writer = DailyWriter(folder, megabytes)
        self._logger = Logger(source, self._writer)

    @property
    def problem(self) -> str | None:
        return "; ".join(filter(None, (self.source.problem, self._writer.problem))) or None

    def start(self) -> None:
        self._writer.start()
        self._inbox.tap = self._logger.take
        self.source.start()

    def stop(self) -> None:
        self.source.stop()
        self._inbox.tap = None
        self._logger.flush()
        self._writer.close()
