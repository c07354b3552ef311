"""Data alarms about samples that arrive, and still cannot be judged as they should."""

from math import isfinite

from edge.agent.alarms.register import Alarms
from edge.sources.inbox import Sample
from edge.tabular.pace import EARLIEST_STEP, LATEST_STEP
from edge.timing import is_long_gap

_GRACE = 20  # samples with no score, beyond two warm-ups
_CREDIT = 4  # unscored samples that a scored one makes up for
_PACE_STEPS, _PACE_SECONDS = 30, 60.0  # the least over which a pace is judged


class ScoreWatch:
    """Alarms when samples arrive and hardly any is scored, whatever the reason."""

    def __init__(self, warm_up: int, period: float, alarms: Alarms) -> None:
        self._period, self._alarms = period, alarms
        self._limit = 2 * warm_up + _GRACE
        self._standing = bool(alarms.active("unscored"))
        self._debt = self._limit if self._standing else 0
        self._last_at: float | None = None
        self._gap: float | None = None  # the latest long one since the debt began, in seconds
        self._flooded = False

    def check(self, sample: Sample, *, scored: bool) -> None:
        """For each sample of a running machine."""
        last, self._last_at = self._last_at, sample.at
        if scored and not self._debt:
            return
        if scored:
            self._debt = max(self._debt - _CREDIT, 0)
            if not self._debt:
                self._standing, self._gap, self._flooded = False, None, False
                self._alarms.set("unscored", None, "Samples are being scored again.")
            return
        if not any(map(isfinite, sample.values)):
            return  # the tags' own alarm tells of these
        if last is not None and sample.at is not None and is_long_gap(abs(sample.at - last), self._period):
            self._gap = sample.at - last
        self._flooded |= sample.after_loss
        self._debt = min(self._debt + 1, self._limit)
        if self._debt == self._limit and not self._standing:
            self._standing = True
            text = f"Not watching: samples arrive, but they cannot be scored. {self._reason()}"
            self._alarms.raise_("unscored", text, sample.time, severity="high")

    def _reason(self) -> str:
        if self._gap is not None:
            return (
                f"Their times jump by {self._gap:.6g} s, and the model expects one every {self._period:g} s. "
                "Check the sender's clock, and that its times are dates or count from 1970."
            )
        if self._flooded:
            return "Too many are lost on the way, or they come faster than this machine can score them."
        return "The model never finishes warming up. Check that samples come steadily, and have every tag."


class PaceWatch:
    """Alarms when a source keeps another pace than the model's, at which the plant seems to move slower or faster.

    Lost samples and bursts move either the mean step or the usual one. A wrong pace moves both.
    """

    def __init__(self, period: float, alarms: Alarms) -> None:
        self._period, self._alarms = period, alarms
        self._last_at: float | None = None
        self._seconds, self._steps, self._slow, self._fast = 0.0, 0, 0, 0

    def check(self, sample: Sample) -> None:
        last, self._last_at = self._last_at, sample.at
        if last is None or sample.at is None or sample.at < last or is_long_gap(sample.at - last, self._period):
            return
        step = sample.at - last
        self._seconds += step
        self._steps += 1
        self._slow += step > LATEST_STEP * self._period
        self._fast += step < EARLIEST_STEP * self._period
        if self._steps >= _PACE_STEPS and self._seconds >= _PACE_SECONDS:
            self._judge(self._seconds / self._steps, self._slow / self._steps, self._fast / self._steps)
            self._seconds, self._steps, self._slow, self._fast = 0.0, 0, 0, 0

    def _judge(self, mean: float, slow: float, fast: float) -> None:
        period = self._period
        if (mean > LATEST_STEP * period and slow > 0.75) or (mean < EARLIEST_STEP * period and fast > 0.75):
            text = (
                f"Wrong pace: samples come every {mean:.3g} s, and the model expects one every {period:g} s. "
                "Alarms may be false or late. Send them at the model's pace, or train a model at this one."
            )
            self._alarms.set("pace", text, "")
        elif slow < 0.25 and mean > EARLIEST_STEP * period:
            self._alarms.set("pace", None, "Samples come at the model's pace again.")
