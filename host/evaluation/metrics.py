"""How well alarms match labels, counted row by row as an operator would have seen them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from host.data.history import Floats
from host.data.table import FAULT, NORMAL, Stretch, runs_of

Flags = NDArray[np.bool_]


@dataclass(frozen=True)
class Evaluation:
    """A figure is None where the labels leave it undefined. Unlabelled rows are not counted."""

    rows: int
    precision: float | None
    recall: float | None
    f1: float | None
    always_alarm_f1: float | None
    false_alarm_rate: float | None  # the share of normal rows in alarm
    auc_roc: float | None
    auc_pr: float | None
    events: int
    events_found: int  # by a call during the fault: an alarm that was already on found nothing
    mean_delay_samples: float | None  # over the events found
    mean_delay_seconds: float | None
    false_alarms: int  # calls on normal rows
    false_alarms_per_day: float | None  # of normal time
    pa_f1: float | None  # point-adjusted, at the best threshold: flattering, as the next figure shows
    random_pa_f1: float | None  # the same for uniform random scores


def event_delays(alarm: Flags, events: Sequence[Stretch]) -> list[int | None]:
    """Samples from each event's start to its first alarm row, or None for a miss."""
    return [int(alarm[start:stop].argmax()) if alarm[start:stop].any() else None for start, stop in events]


def labelled_faults(labels: NDArray[np.int8], starts: Sequence[int] = ()) -> list[Stretch]:
    """The runs of faulty rows. A short run of unlabelled rows, as between a fault's onset and its rest, splits none."""
    faults: list[Stretch] = []
    for start, stop in runs_of(labels == FAULT, starts):
        first, last = faults[-1] if faults else (start, start)
        short = 0 < start - last < max(last - first, stop - start) / 4
        if short and not (labels[last:start] == NORMAL).any() and not any(last <= row <= start for row in starts):
            faults[-1] = first, stop
        else:
            faults.append((start, stop))
    return faults


def evaluate(
    score: Floats,
    alarm: Flags,
    labels: NDArray[np.int8],
    period: float = 0.0,
    starts: Sequence[int] = (),
    calls: Sequence[int] | None = None,
) -> Evaluation:
    """Compare one model's scores and alarms with `labels`. Warm-up rows rank lowest.

    `calls` are the rows at which the operator was called: by default, those at which `alarm` comes on.
    """
    from sklearn.metrics import average_precision_score, roc_auc_score  # a second that scoring and packing can spare

    fault, normal = labels == FAULT, labels == NORMAL
    counted = fault | normal
    faults, normals = int(fault.sum()), int(normal.sum())
    hits, misfires = int((alarm & fault).sum()), int((alarm & normal).sum())
    events = labelled_faults(labels, starts)
    rows = np.array([start for start, _ in runs_of(alarm)] if calls is None else calls, np.intp)
    called = np.zeros(len(alarm), bool)
    called[rows] = True
    delays = [delay for delay in event_delays(called, events) if delay is not None]
    delay = _ratio(sum(delays), len(delays))
    false_alarms = int(normal[rows].sum())
    ranked = np.nan_to_num(score.astype(np.float64), nan=-1e38)
    both = faults > 0 and normals > 0
    chance = np.random.default_rng(0).random(len(score))
    return Evaluation(
        rows=faults + normals,
        precision=_ratio(hits, hits + misfires) if faults else None,
        recall=_ratio(hits, faults),
        f1=2 * hits / (hits + misfires + faults) if faults else None,
        always_alarm_f1=2 * faults / (2 * faults + normals) if faults else None,
        false_alarm_rate=_ratio(misfires, normals),
        auc_roc=float(roc_auc_score(fault[counted], ranked[counted])) if both else None,
        auc_pr=float(average_precision_score(fault[counted], ranked[counted])) if both else None,
        events=len(events),
        events_found=len(delays),
        mean_delay_samples=delay,
        mean_delay_seconds=delay * period if period and delay is not None else None,
        false_alarms=false_alarms,
        false_alarms_per_day=_ratio(false_alarms, normals * period / 86_400),
        pa_f1=_best_adjusted_f1(ranked, runs_of(fault, starts), normal) if both else None,
        random_pa_f1=_best_adjusted_f1(chance, runs_of(fault, starts), normal) if both else None,
    )


def _ratio(part: float, whole: float) -> float | None:
    return part / whole if whole else None


def _best_adjusted_f1(score: NDArray[np.float64], events: Sequence[Stretch], normal: Flags) -> float:
    """Point adjustment credits a whole event for one row, so only the events' peaks are thresholds worth trying."""
    peaks = np.array([score[start:stop].max() for start, stop in events])
    order = np.argsort(-peaks)
    hits = np.cumsum([events[i][1] - events[i][0] for i in order])
    misfires = normal.sum() - np.searchsorted(np.sort(score[normal]), peaks[order])
    return float((2 * hits / (hits + misfires + hits[-1])).max())
