"""The score over time, and each alarm with the actual and expected values of its tags."""

from dataclasses import dataclass

import numpy as np

from host.data.table import FAULT, NORMAL
from host.data.wording import moment, number, span
from host.model import Episode, Scored
from host.report.backtest import Backtest
from host.report.charts import Band, Chart, Numbers, line_chart, shaded

MOST_ALARMS = 100  # with more, the longest are shown
_MOST_TAGS = 3
_OPEN = 6  # the rest are folded


@dataclass(frozen=True)
class Timeline:
    chart: Chart
    strips: list[tuple[str, str, list[Band]]]  # title, style and stretches
    ceiling: str  # the score at which the chart is cut, if it is


@dataclass(frozen=True)
class Culprit:
    name: str
    unit: str
    actual: str
    expected: str
    chart: Chart


@dataclass(frozen=True)
class AlarmCard:
    number: int
    start: str
    length: str
    truth: str  # "fault" or "false" by the labels, or empty
    place: Band
    culprits: list[Culprit]
    unfolded: bool


def timeline(scored: Scored) -> Timeline:
    table, top = scored.table, float(scored.threshold.max())
    known = scored.score[np.isfinite(scored.score)]
    usual = min(float(np.quantile(known, 0.05)), top) if len(known) else top
    ceiling = top + 4 * (top - usual) if top > usual else np.inf  # a huge peak must not flatten the threshold
    lines: dict[str, Numbers] = {"score": scored.score, "threshold": scored.threshold}
    chart = line_chart(table, slice(0, len(table)), lines, {"alarm": scored.alarm}, 1000, 8, ceiling)
    strips = [("Alarms", "alarm", shaded(scored.alarm))]
    if table.labels is not None:
        strips.append(("Labelled faults", "fault", shaded(table.labels == FAULT)))
    return Timeline(chart, strips, number(ceiling, digits=3) if (known > ceiling).any() else "")


def alarm_cards(test: Backtest) -> list[AlarmCard]:
    """The alarms to show, in time order."""
    episodes = test.episodes
    longest = sorted(range(len(episodes)), key=lambda i: episodes[i].start - episodes[i].stop)
    return [_card(test.scored, i + 1, episodes[i], i in longest[:_OPEN]) for i in sorted(longest[:MOST_ALARMS])]


def _card(scored: Scored, count: int, episode: Episode, unfolded: bool) -> AlarmCard:
    table, start, stop = scored.table, episode.start, episode.stop
    labels = [] if table.labels is None else [table.labels[row] for row, _ in episode.calls]
    truth = "fault" if FAULT in labels else "false" if NORMAL in labels else ""
    margin = max(40, (stop - start) // 2)
    rows = slice(max(start - margin, 0), min(stop + margin, len(table)))
    shown = np.arange(rows.start, rows.stop)
    bands = {"alarm": (start <= shown) & (shown < stop)}
    if table.labels is not None:
        bands["fault"] = table.labels[rows] == FAULT

    culprits = []
    named = episode.tags[:_MOST_TAGS]
    for tag in named:
        spec, actual = scored.tags[tag], table.values[rows, tag]
        expected = spec.centre + spec.scale * scored.trace.expected[rows, tag].astype(np.float64)
        expected[np.isnan(scored.score[rows])] = np.nan
        chart = line_chart(
            table, rows, {"expected": expected, "actual": actual}, bands, 480 // len(named), 10 - 2 * len(named)
        )
        pair = actual[start - rows.start], expected[start - rows.start]
        digits = next((digits for digits in range(4, 8) if len({number(v, digits=digits) for v in pair}) > 1), 4)
        seen, due = (number(value, digits=digits) for value in pair)
        culprits.append(Culprit(spec.name, table.units.get(spec.name, ""), seen, due, chart))
    place = (100 * start / len(table), 100 * (stop - start) / len(table))
    length = span(stop - start, table.period) + (", to the end" if stop == len(table) else "")
    return AlarmCard(count, moment(table, start), length, truth, place, culprits, unfolded)
