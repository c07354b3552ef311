"""A sheet's three shapes, wide, long and with a time for each tag, as one list of named columns."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from edge.errors import InputError
from edge.tabular.cells import key_of
from edge.tabular.columns import (
    clean_name,
    find_flags,
    is_flag_name,
    is_time_name,
    is_value_name,
    long_columns,
    split_unit,
    without_paths,
)
from host.data.wording import listed
from host.reading.counters import is_counter
from host.reading.labels import is_about_labels
from host.reading.numbers import distinct, read_numbers, read_quality
from host.reading.options import ReadOptions
from host.reading.recording import Cells, Flags, Micros, Rows, Sheet, check_size
from host.reading.rows import Samples
from host.reading.times import in_one_zone

_NAMES_A_UNIT = re.compile(
    r"(?:device|machine|asset|unit|sensor|station|line|pump|well|tag|node)(?:id|no|nr|number)?|id"
)


@dataclass(frozen=True)
class Column:
    """The cells of what may be a tag."""

    name: str
    cells: Cells
    times: Micros | None
    good: Flags | None = None  # by a quality column
    unit: str = ""


@dataclass(frozen=True)
class Shaped:
    columns: list[Column]
    wide: bool
    utc: bool


def shape(samples: Samples, names: Sequence[str], among: Sequence[int], options: ReadOptions, decimal: str) -> Shaped:
    """The columns `among` as they stand, or the tags in them if a row holds one tag or one machine."""
    sheet = samples.sheet
    if len(samples.times) > 1:
        return _own_times(samples, names, among, options)
    if not samples.times:
        return Shaped(_wide(sheet, names, among, None), True, False)
    (time,) = samples.times.values()
    named = long_columns(names, among)
    keys = _key_columns(sheet, names, among, time.micros, named[0] if named else None, decimal)
    if not keys:
        micros, utc = in_one_zone(time.micros, time.zoned, options)
        return Shaped(_wide(sheet, names, among, micros), True, utc)

    tags, codes = _tag_names(sheet, keys)
    micros, utc = in_one_zone(time.micros, time.zoned, options, codes)
    labels = [i for i in among if is_about_labels(names[i]) or key_of(names[i]) == key_of(options.label or "")]
    rest = [i for i in among if i not in keys and i not in labels]
    flags = [i for i in rest if is_flag_name(names[i])]
    values = (
        named[1]
        if named
        else [i for i in rest if i not in flags and _holds_values(names[i], sheet.columns[i], decimal)]
    )
    if not values:
        raise InputError(f"{names[keys[0]]!r} names its tags, but no column holds their values. Export them too.")
    check_size(0, len(tags) * (1 if named else len(values)))
    by, held_in = (listed([repr(names[i]) for i in part]) for part in (keys, values))
    sheet.remarks.assumed.append(f"tags named by {by}, with values from {held_in}")
    # Of Quality and OPCQuality, or Status and Quality, the more exact name speaks.
    flag = max(flags, key=lambda i: ("opc" in key_of(names[i]), "qual" in key_of(names[i])), default=None)
    good = None if flag is None else _quality(sheet, names, flag, lenient=True)
    unit = next((sheet.columns[i] for i in rest if key_of(names[i]) in ("unit", "units", "uom", "engunits")), None)

    columns = [Column(names[i], sheet.columns[i], micros) for i in labels]
    sources = (
        {"": _first_filled(sheet, values)}
        if named or len(values) == 1
        else {names[i]: sheet.columns[i] for i in values}
    )
    order = np.argsort(codes, kind="stable")
    bounds = np.searchsorted(codes[order], np.arange(len(tags) + 1)).tolist()
    for suffix, cells in sources.items():
        grouped = cells.take(order)
        for tag, start, stop in zip(tags, bounds, bounds[1:], strict=False):
            if tag and not re.fullmatch(r"\$RT_\w+\$", tag):  # WinCC's marks of a start, a stop and the row count
                rows = order[start:stop]
                own = pa.chunked_array([pa.concat_arrays(grouped[start:stop].chunks)])
                text = str(unit[rows[0]].as_py() or "") if unit is not None and not suffix else ""
                name = f"{tag}.{suffix}" if suffix else tag
                columns.append(Column(name, own, micros[rows], None if good is None else good[rows], text))
    return Shaped(columns, False, utc)


def _wide(sheet: Sheet, names: Sequence[str], among: Sequence[int], micros: Micros | None) -> list[Column]:
    flags = find_flags(sheet.layout.header, sheet.layout.first, among)
    good: dict[int, Flags] = {}
    for flag, owners in flags.items():
        verdict = _quality(sheet, names, flag)
        good |= {i: verdict & good.get(i, True) for i in owners}
    if flags:
        sheet.remarks.assumed.append(f"quality flags from {listed([repr(names[i]) for i in flags], 2)}")
    units = [text.strip(" []()-") or split_unit(name)[1] for text, name in zip(sheet.layout.units, names, strict=True)]
    return [Column(names[i], sheet.columns[i], micros, good.get(i), units[i]) for i in among if i not in flags]


def _quality(sheet: Sheet, names: Sequence[str], flag: int, lenient: bool = False) -> Flags:
    good, how = read_quality(sheet.columns[flag])
    if lenient and not good.any():
        sheet.remarks.warnings.append(f"{names[flag]!r} holds no quality that is known as good, and was not used.")
        return ~good
    if how and not good.all() and how not in sheet.remarks.assumed:
        sheet.remarks.assumed.append(how)
    return good


def _own_times(samples: Samples, names: Sequence[str], among: Sequence[int], options: ReadOptions) -> Shaped:
    sheet, columns, zones = samples.sheet, [], set()
    stride = sorted(samples.times)[1]
    for start, time in samples.times.items():
        micros, utc = in_one_zone(time.micros[time.known], time.zoned[time.known], options)
        zones.add(utc)
        group = [i for i in among if start < i < start + stride]
        own = [re.sub(r"\s+Value\s?Y?$", "", name) if not is_value_name(name) else name for name in names]
        columns += _wide(sheet.keep(time.known), own, group, micros)
    if len(zones) > 1:
        raise InputError("some of its times have a zone and some have none. Give the zone of those with --timezone.")
    return Shaped(columns, False, zones.pop())


def _is_text(cells: Cells, decimal: str) -> bool:
    return read_numbers(cells[:2000], decimal).is_text


def _holds_values(name: str, cells: Cells, decimal: str) -> bool:
    start = read_numbers(cells[:2000], decimal)
    return not (start.is_text or is_time_name(name) or is_counter(name, start.values))


def _key_columns(
    sheet: Sheet, names: Sequence[str], among: Sequence[int], micros: Micros, named: int | None, decimal: str
) -> list[int]:
    """The columns that tell apart the rows of one time. None do in a wide table."""
    steps = np.diff(micros)
    if named is None and (steps > 0).all():
        return _lone_key(sheet, names, among, decimal)
    keys = [] if named is None else [named]
    moments = np.unique(micros, return_inverse=True)[1]

    def repeats(columns: list[int]) -> int:
        codes = _tag_names(sheet, columns)[1] if columns else 0
        return len(moments) - len(np.unique(codes * (moments.max() + 1) + moments))

    left = repeats(keys)
    for i in among:
        if left < 0.2 * len(moments):
            break
        if i in keys or is_about_labels(names[i]) or is_value_name(names[i]) or is_flag_name(names[i]):
            continue
        if _NAMES_A_UNIT.fullmatch(key_of(names[i])) or _is_text(sheet.columns[i], decimal):
            few = 3 * len(distinct(sheet.columns[i])[0]) <= len(moments)
            if few and (fewer := repeats([i, *keys])) < 0.9 * left:
                keys, left = [i, *keys], fewer
    return keys or _lone_key(sheet, names, among, decimal)


def _lone_key(sheet: Sheet, names: Sequence[str], among: Sequence[int], decimal: str) -> list[int]:
    """A column of words that takes turns beside the only column of numbers: tags whose times never coincide."""
    rest = [i for i in among if not is_flag_name(names[i]) and not is_about_labels(names[i])]
    texts = [i for i in rest if _is_text(sheet.columns[i], decimal)] if len(rest) == 2 else []
    if len(texts) != 1 or sheet.columns[texts[0]].null_count:
        return []
    words, codes = distinct(sheet.columns[texts[0]])
    return texts if 3 * len(words) <= len(codes) and (np.diff(codes) != 0).mean() > 0.2 else []


def _tag_names(sheet: Sheet, keys: Sequence[int]) -> tuple[list[str], Rows]:
    """The tags that the columns `keys` name, in order of appearance, and each row's tag."""
    names, codes = [""], np.zeros(len(sheet.lines), np.intp)
    for key in keys:
        texts, own = distinct(sheet.columns[key])
        pairs, codes = distinct(pa.array(codes * len(texts) + own))
        parts = (divmod(int(pair), len(texts)) for pair in pairs)
        names = [".".join(filter(None, (names[a], clean_name(texts[b])))) for a, b in parts]
    places = {name: i for i, name in enumerate(dict.fromkeys(names))}  # " A" and "A" are one tag
    return without_paths(list(places)), np.array([places[name] for name in names])[codes]


def _first_filled(sheet: Sheet, columns: Sequence[int]) -> Cells:
    """One column of values, where a historian keeps one for each data type."""
    if len(columns) == 1:
        return sheet.columns[columns[0]]
    return pc.coalesce(*(sheet.columns[i].cast(pa.string()) for i in columns))
