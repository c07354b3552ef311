"""`edge-agent record`: a live source to daily files or to stdout, with an account of it on stderr."""

import signal
import sys
from contextlib import ExitStack
from math import inf, isnan
from pathlib import Path
from time import monotonic

from edge.config import Config
from edge.errors import InputError
from edge.recording.writers import DailyWriter, StreamWriter
from edge.sources import LiveSource, is_mqtt, is_replay, open_live_source
from edge.sources.inbox import Inbox, Sample
from edge.sources.tee import Logger
from edge.text import listing, log, warn

_FOLDER = Path("recording")
_POLL_SECONDS = 1.0
_FIRST_NEWS, _RAREST_NEWS = 10.0, 3600.0  # seconds between lines on how it goes
_MOST_SHOWN = 200  # tags in a table
_PLAUSIBLE = (1e-12, 1e12)


def _brief(value: float) -> str:
    return f"{value:.0f}" if 1e6 <= abs(value) < _PLAUSIBLE[1] else f"{value:.6g}"


class _Tally:
    """One tag's values so far."""

    def __init__(self) -> None:
        self.low, self.high, self.last = inf, -inf, inf
        self.missing = 0
        self.why, self.told = "", False

    def cells(self, rows: int) -> list[str]:
        if self.low > self.high:
            return ["-", "", self.why]
        span = f"{_brief(self.low)} to {_brief(self.high)}" if self.low < self.high else ""
        note = f"missing in {self.missing:,} of {rows:,} samples: {self.why}" if self.missing else ""
        if any(value and not _PLAUSIBLE[0] < abs(value) < _PLAUSIBLE[1] for value in (self.low, self.high)):
            note = "an unlikely size: check its address, type and byte order"
        return [_brief(self.last), span, note]


class _Account:
    """Shows the tags when they are first read and at the end, and between those what has changed."""

    def __init__(self, config: Config, source: LiveSource) -> None:
        self._config, self._source = config, source
        self._tallies: list[_Tally] = []
        self._lacking: list[str] = []
        self._heard, self._interval = monotonic(), _FIRST_NEWS
        self._news_due = self._heard + self._interval
        self._silent = False
        self.rows = 0

    def take(self, sample: Sample) -> None:
        known, tags = len(self._tallies), self._source.tags
        self._tallies += [_Tally() for _ in sample.values[known:]]
        for place, (tally, value) in enumerate(zip(self._tallies, sample.values, strict=True)):
            if isnan(value):
                tally.missing += 1
                tally.why = sample.flaws[place].detail if sample.flaws else ""
            else:
                tally.low, tally.high, tally.last = min(tally.low, value), max(tally.high, value), value
        self._lacking = [tags[place] for place in sample.flaws or ()]
        self._tell_missing()
        self.rows, self._heard = self.rows + 1, monotonic()
        if self._silent and known:
            log("samples are arriving again")
        self._silent = False
        if len(self._tallies) > known:
            count, period = len(self._tallies) - known, self._source.period
            log(f"{count} {'more ' * bool(known)}tag{'s' * (count != 1)}, with a sample every {period:g} s:")
            self.show(known)

    def _tell_missing(self) -> None:
        """Once for each tag, when it has been missing as often as would raise an alarm."""
        failed: dict[str, list[str]] = {}
        for tag, tally in zip(self._source.tags, self._tallies, strict=False):
            if not tally.told and tally.missing >= self._config.data.missing_samples:
                tally.told = True
                failed.setdefault(tally.why, []).append(tag)
        for why, tags in failed.items():
            warn(f"values are missing from {listing(tags)}: {why}.")

    def tick(self, messages: bool) -> None:
        now, source = monotonic(), self._source
        if not self._silent and now - self._heard > (self._config.silence(source.period) if self.rows else _FIRST_NEWS):
            self._silent = True
            quiet = f"{source.name} has sent {'too little so far' if messages and not self.rows else 'nothing usable'}"
            warn(f"no sample for {now - self._heard:.0f} s; {source.problem or quiet}.")
        if now >= self._news_due:
            self._interval = min(6 * self._interval, _RAREST_NEWS)
            self._news_due = now + self._interval
            if self.rows:
                lacking = f"; no value from {listing(self._lacking)}" if self._lacking else ""
                log(f"{self.rows:,} samples so far{lacking}")

    def show(self, start: int = 0) -> None:
        shown = zip(self._source.tags[start:], self._tallies[start : start + _MOST_SHOWN], strict=False)
        table = [[tag, *tally.cells(self.rows)] for tag, tally in shown]
        widths = [max(len(row[i]) for row in table) for i in range(3)] if table else []
        for tag, value, span, note in table:
            log(f"  {tag:<{widths[0]}}  {value:>{widths[1]}}  {span:<{widths[2]}}  {note}".rstrip())
        if (more := len(self._tallies) - start - len(table)) > 0:
            log(f"  and {more:,} more")


def record(config: Config, *, to_stdout: bool) -> None:
    """Record until SIGTERM or Ctrl-C."""
    if is_replay(config):
        raise InputError(
            "record takes a live source. Give --source mqtt://HOST/TOPIC, modbus://HOST or opc.tcp://HOST."
        )
    inbox, folder = Inbox(), config.record.folder or _FOLDER
    period = 0.0 if is_mqtt(config) else _POLL_SECONDS
    source = open_live_source(config, list(config.source.tags), period, inbox, discover=True)
    writer = StreamWriter(sys.stdout) if to_stdout else DailyWriter(folder, config.record.megabytes)
    logger, account, signals = Logger(source, writer), _Account(config, source), []

    def drain() -> None:
        while sample := inbox.take():
            account.take(sample)
            logger.take(sample)

    with ExitStack() as cleanup:
        for number in (signal.SIGTERM, signal.SIGINT, getattr(signal, "SIGHUP", signal.SIGTERM)):
            if number == signal.SIGINT or signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
                cleanup.callback(signal.signal, number, signal.signal(number, lambda got, _: signals.append(got)))
        if isinstance(writer, DailyWriter):
            writer.claim()
            writer.start()
            cleanup.callback(writer.close)
        log(f"recording {source.name}{'' if to_stdout else f' in {folder}'}. Ctrl-C ends it.")
        source.start()
        try:
            while not signals and not (source.refused and not account.rows):
                inbox.wait(0.2)
                drain()
                account.tick(len(source.tags) > len(config.source.tags))
        finally:
            source.stop()
        drain()
        logger.flush()
    if not account.rows:
        raise InputError(f"nothing was recorded; {source.problem or f'{source.name} sent no numbers'}.")
    skipped = [f"{count:,} {kind}" for kind, count in inbox.counts.items() if count and kind != "received"]
    log(f"recorded {account.rows:,} samples{'; left out: ' * bool(skipped)}{', '.join(skipped)}")
    account.show()
    if writer.problem:
        raise InputError(f"{writer.problem}. The latest samples were not kept.")
    if not to_stdout:
        log(f"Next, when it holds a week of normal running: plantwatch train --data {folder}")
