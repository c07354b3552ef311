"""The CSV that every scoring command prints: time,score,threshold,alarm,tags."""

import csv
from collections.abc import Sequence
from datetime import datetime
from math import isnan
from typing import TextIO

from edge.threshold.alarm import tags_at_fault


def as_text(cell: str) -> str:
    """`cell` in a form that a spreadsheet shows and does not run."""
    return "'" + cell if cell.lstrip()[:1] in ("=", "+", "-", "@") or cell[:1] in ("\t", "\r") else cell


class ScoreWriter:
    """Writes the header at once, then one row for each sample."""

    def __init__(self, file: TextIO, names: Sequence[str]) -> None:
        self._writer = csv.writer(file, lineterminator="\n")
        # A | in a name would pass for the mark between two names. No other name is changed.
        self._names = [name.replace("|", "¦") for name in names]
        self._rows = 0
        self._writer.writerow(["time", "score", "threshold", "alarm", "tags"])

    def write(self, time: datetime | None, score: float, threshold: float, blame: Sequence[float] | None) -> None:
        """`blame` is None unless the alarm stands. A sample with no time gets its row number, from 0."""
        tags = "|".join(self._names[i] for i, _ in tags_at_fault(blame)) if blame is not None else ""
        self._writer.writerow(
            [
                self._rows if time is None else time.isoformat(),
                "" if isnan(score) else f"{score:.7g}",
                f"{threshold:.7g}",
                int(blame is not None),
                as_text(tags),
            ]
        )
        self._rows += 1
