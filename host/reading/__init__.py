"""One reader for every host command: delimited text, workbooks and Parquet, wide or long, one file or many.

    file → sheet of cells (files, delimited) → samples (rows, times) → columns (shapes) → recording (roles, labels,
    numbers) → table (timeline, joining)

What a cell, a time or a header means is decided in `edge.tabular`, so that the agent reads a file alike.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import replace
from pathlib import Path

import numpy as np

from edge.errors import InputError, suggest
from edge.tabular.columns import lacks, match_names
from edge.tabular.pace import LATEST_STEP
from edge.tabular.stamps import settle_order
from host.data.table import Table
from host.data.wording import listed
from host.reading.files import read_sheets
from host.reading.joining import align, concatenate
from host.reading.options import ReadOptions, add_reading_flags, reading_flags
from host.reading.recording import Recording, Remarks, Sheet
from host.reading.roles import read_recording
from host.reading.timeline import Pacing, arrange
from host.reading.times import DateOrderError

__all__ = ["ReadOptions", "add_reading_flags", "read_table", "reading_flags"]


def read_table(
    paths: Sequence[str | Path],
    options: ReadOptions | None = None,
    *,
    tags: Sequence[str] | None = None,
    period: float = 0.0,
) -> Table:
    """Read files into one table. What was assumed, and any warning, is in its `notes`.

    For scoring, `tags` and `period` are the model's. The table then has just those tags, whatever they hold, and the
    rows of a regular file in time order stay as they are.
    """
    options = options or ReadOptions()
    if not paths:
        raise InputError("there is no file to read. Name one.")
    if period and options.period and options.period != period:
        raise InputError(f"the model takes a sample every {period:g} s, so --period cannot be {options.period:g}.")
    read = _read_all(paths, options, tags)
    seen = list(dict.fromkeys(name for _, names in read for name in names))
    if tags is None:
        for name in set(options.ignore) - set(match_names(options.ignore, seen)):
            raise InputError(f"{paths[0]}: it has no column {name!r} for --ignore. {suggest(name, seen)}")
    for recording, names in read:
        if not recording.tags:
            raise InputError(f"{recording.name}: {lacks(tags or (), names)}")

    recordings = align([recording for recording, _ in read])
    for recording in recordings:
        if missing := [tag for tag in tags or () if tag not in recording.tags]:
            raise InputError(f"{recording.name}: {lacks(missing, [n for n in seen if n not in recording.tags])}")
    pacing = Pacing(period or options.period or 0.0, tags is not None, options.period is not None)
    table = concatenate(_arrange_all(recordings, pacing))
    remarks = {id(one.remarks): (one.name, one.remarks) for one in (*(one for one, _ in read), *recordings)}
    table = replace(table, notes=(*_notes(list(remarks.values())), *table.notes))
    return _without_empty_tags(table) if tags is None else _noting_empty_tags(table.select(tags))


@contextmanager
def _about(name: str | Path) -> Iterator[None]:
    """Begin any error with the file's name."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from error


def _read_all(
    paths: Sequence[str | Path], options: ReadOptions, tags: Sequence[str] | None
) -> list[tuple[Recording, list[str]]]:
    """Each sheet's recording. Files of one day each cannot tell day from month, so those are settled together."""
    done: dict[int, tuple[Recording, list[str]]] = {}
    waiting: dict[int, tuple[Sheet, DateOrderError]] = {}
    for path in paths:
        with _about(path):
            for sheet in read_sheets(path, options):
                place = len(done) + len(waiting)
                try:
                    done[place] = read_recording(replace(sheet, remarks=deepcopy(sheet.remarks)), options, tags)
                except DateOrderError as doubt:
                    waiting[place] = sheet, doubt
    dates = [date for _, doubt in waiting.values() for date in doubt.dates]
    dates += [date for recording, _ in done.values() for date in recording.dates]
    for place, (sheet, own_doubt) in waiting.items():
        with _about(sheet.name):
            try:
                settled = options.model_copy(update={"date_order": settle_order(dates)})
            except InputError:
                raise own_doubt from None
            done[place] = read_recording(sheet, settled, tags)
    return [done[place] for place in sorted(done)]


def _arrange_all(recordings: Sequence[Recording], pacing: Pacing) -> list[Table]:
    """A table for each recording, all at one period: the slowest, unless one is asked for."""

    def arranged(recording: Recording, pacing: Pacing) -> Table:
        with _about(recording.name):
            return arrange(recording, pacing)

    tables = [arranged(recording, pacing) for recording in recordings]
    slowest = max((table.period for table in tables if len(table) > 5), default=0.0)
    if pacing.period or pacing.scoring or not slowest:
        return tables
    return [
        replace(table, period=slowest)
        if LATEST_STEP * table.period > slowest or len(table) <= 5
        else arranged(recording, Pacing(slowest))
        for recording, table in zip(recordings, tables, strict=True)
    ]


def _notes(remarks: Sequence[tuple[str, Remarks]]) -> list[str]:
    """Each remark once, after the files that it is about."""
    files: dict[str, dict[str, None]] = {}
    for name, own in remarks:
        for line in own.lines():
            files.setdefault(line, {})[name] = None
    return [f"{listed(list(names), 1)}: {line}" for line, names in files.items()]


def _empty_tags(table: Table) -> list[str]:
    doubtful = np.flatnonzero(np.isnan(table.values[0]))
    return [table.tags[i] for i in doubtful if np.isnan(table.values[:, i]).all()]


def _without_empty_tags(table: Table) -> Table:
    empty = _empty_tags(table)
    if len(empty) == len(table.tags):
        raise InputError(f"{table.name}: every tag is empty or of bad quality. Export it again.")
    note = f"{table.name}: left out as empty, with no value at all: {listed(empty, 12)}."
    kept = [tag for tag in table.tags if tag not in empty]
    return replace(table.select(kept), notes=(*table.notes, note)) if empty else table


def _noting_empty_tags(table: Table) -> Table:
    empty = _empty_tags(table)
    note = f"{table.name}: the model's tag {listed(empty)} has no value at all, so a fault in it goes unseen."
    return replace(table, notes=(*table.notes, note)) if empty else table
