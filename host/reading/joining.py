"""Several files as one table: side by side if each has other tags, and otherwise one after another."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate, pairwise
from pathlib import Path

import numpy as np

from edge.errors import InputError
from edge.tabular.columns import is_value_name, match_names
from host.data.table import UNLABELLED, Table
from host.data.wording import listed
from host.reading.recording import Recording, Remarks, Series, check_size


def align(recordings: Sequence[Recording]) -> list[Recording]:
    """`recordings` with one spelling for each tag, and merged into one if each holds other tags of the same time."""
    for kind, remedy in (("time", "Give --ignore with the time column"), ("time zone", "Give --timezone")):
        has = [one.times is not None if kind == "time" else one.utc for one in recordings]
        if any(has) and not all(has):
            one, other = recordings[has.index(True)].name, recordings[has.index(False)].name
            raise InputError(f"{one} has a {kind} and {other} has none. {remedy}.")
    known: list[str] = []
    aligned = []
    for recording in recordings:
        own = list(recording.tags)
        spelling = {own[i]: name for name, i in match_names(known, own).items()}
        aligned.append(_renamed(recording, spelling))
        known = list(dict.fromkeys([*known, *aligned[-1].tags]))
    if len(aligned) < 2 or aligned[0].times is None or not _overlap(aligned):
        return aligned
    if len(known) == 1 and is_value_name(known[0]):
        aligned = [_renamed(one, {known[0]: Path(one.name).name.partition(".")[0]}) for one in aligned]
    tag_sets = {frozenset(one.tags) for one in aligned}
    disjoint = len(tag_sets) > 1 and sum(map(len, tag_sets)) == len(frozenset().union(*tag_sets))
    return [_side_by_side(aligned)] if disjoint else aligned


def _renamed(recording: Recording, names: dict[str, str]) -> Recording:
    tags = {names.get(tag, tag): series for tag, series in recording.tags.items()}
    return replace(recording, tags=tags, units={names.get(tag, tag): unit for tag, unit in recording.units.items()})


def _overlap(recordings: Sequence[Recording]) -> bool:
    spans = sorted((one.times.min(), one.times.max()) for one in recordings if one.times is not None)
    return any(later[0] < earlier[1] for earlier, later in pairwise(spans))


def _side_by_side(recordings: Sequence[Recording]) -> Recording:
    def joined(parts: list[Series]) -> Series:
        values, blank = np.concatenate([s.values for s in parts]), np.concatenate([s.blank for s in parts])
        return Series(values, blank, np.concatenate([s.times for s in parts if s.times is not None]))

    names = dict.fromkeys(tag for one in recordings for tag in one.tags)
    tags = {tag: joined([one.tags[tag] for one in recordings if tag in one.tags]) for tag in names}
    labels = [one.labels for one in recordings if one.labels]
    units = {tag: unit for one in recordings for tag, unit in one.units.items()}
    name, remarks = listed([one.name for one in recordings], 2), Remarks(["the files joined by time"])
    return Recording(name, tags, joined(labels) if labels else None, False, recordings[0].utc, units, remarks)


def concatenate(tables: Sequence[Table]) -> Table:
    """`tables` one after another, oldest first. Each begins a stretch, and a tag that one lacks is missing there."""
    if len(tables) == 1:
        return tables[0]
    tags = tuple(dict.fromkeys(tag for table in tables for tag in table.tags))
    name = listed([table.name for table in tables], 2)
    tables = sorted(tables, key=lambda table: 0 if table.times is None else int(table.times[0].astype(np.int64)))
    offsets = [0, *accumulate(map(len, tables))]
    check_size(offsets[-1], len(tags))
    values = np.full((offsets[-1], len(tags)), np.nan)
    labels = np.full(offsets[-1], UNLABELLED, np.int8)
    for table, start in zip(tables, offsets, strict=False):
        values[start : start + len(table), [tags.index(tag) for tag in table.tags]] = table.values
        labels[start : start + len(table)] = UNLABELLED if table.labels is None else table.labels
    times = [table.times for table in tables if table.times is not None]
    partial = [tag for tag in tags if not all(tag in table.tags for table in tables)]
    return Table(
        tags,
        values,
        np.concatenate(times) if times else None,
        labels if any(table.labels is not None for table in tables) else None,
        max(table.period for table in tables),
        tuple(offset + start for table, offset in zip(tables, offsets, strict=False) for start in table.starts),
        tables[0].utc,
        name,
        (f"not every file has {listed(partial)}; there they count as missing.",) if partial else (),
        {tag: unit for table in tables for tag, unit in table.units.items()},
    )
