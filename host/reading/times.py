"""Whole columns of cells as times. Each different date and time of day goes to the edge's rules once."""

import re
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from edge.errors import InputError
from edge.tabular.columns import TimeColumns
from edge.tabular.stamps import (
    DAY,
    LATEST,
    NUMERIC_DATE,
    NUMERIC_STAMP,
    Scale,
    depends_on_order,
    parse_clock,
    parse_date,
    settle_order,
    split_stamp,
    to_datetime,
    turn_of,
)
from host.reading.numbers import distinct, read_numbers
from host.reading.options import ReadOptions
from host.reading.recording import Cells, Flags, Micros, Rows, Sheet

_ORDER_WORDS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


class DateOrderError(InputError):
    """A sheet's own dates do not tell day from month. Those of other files may."""

    def __init__(self, doubt: InputError, dates: list[str]) -> None:
        super().__init__(f"{doubt} Give --date-order dmy or --date-order mdy.")
        self.dates = dates


@dataclass
class Times:
    """A time for each row. `micros` means nothing where `known` is false."""

    micros: Micros
    known: Flags
    zoned: Flags
    how: str = ""  # what was assumed
    dates: tuple[str, ...] = ()


def read_times(sheet: Sheet, spec: TimeColumns, order: str | None) -> Times:
    if spec.scale:
        return _from_numbers(sheet.columns[spec.columns[0]], spec.scale, sheet.layout.separator)
    parts = []
    for joiner, i in zip(spec.joiners, spec.columns, strict=True):
        parts += [joiner, pc.utf8_trim_whitespace(pc.fill_null(_as_text(sheet.columns[i]), ""))]
    stamps = pc.binary_join_element_wise(*parts, "")
    if iso := _from_iso(stamps):
        return iso
    (dates, date_codes), (clocks, clock_codes) = _split_at_space(stamps) or map(distinct, _split(stamps))
    try:
        order = order or settle_order(dates)
    except InputError as doubt:
        raise DateOrderError(doubt, dates) from doubt

    dated = bool(split_stamp(spec.text(sheet.layout.first))[0])
    days = [parse_date(text, order) if dated else None if text else 0 for text in dates]
    ticks = [parse_clock(text, dated) for text in clocks]
    known = np.array([day is not None for day in days])[date_codes] & np.array(list(map(bool, ticks)))[clock_codes]
    since_midnight = np.array([tick[0] if tick else 0 for tick in ticks], np.int64)[clock_codes]
    zoned = np.array([bool(tick and tick[1]) for tick in ticks])[clock_codes]
    micros = np.array([day or 0 for day in days], np.int64)[date_codes] * DAY + since_midnight
    how = _ORDER_WORDS[order] if any(map(depends_on_order, dates)) else ""
    if not dated:
        turn = turn_of(spec.text(sheet.layout.first))
        if (np.diff(micros[known]) < -1.5 * turn).any():
            raise InputError("its times pass 24:00 and then start again, so they may lack the hour. Export them whole.")
        micros[known] += turn * np.cumsum(np.diff(micros[known], prepend=0) < -turn // 2)
        how = "no date, so counted from 1970-01-01"
        if turn < DAY:
            sheet.remarks.doubts.append(
                "its times are minutes and seconds only, as a spreadsheet saves them, so no gap of an hour shows."
            )
    return Times(micros, known, zoned, how, tuple(dates))


def _as_text(cells: Cells) -> Cells:
    """Arrow would spell the float 20240314125900 with an exponent."""
    return (cells.cast(pa.int64(), safe=False) if pa.types.is_floating(cells.type) else cells).cast(pa.string())


def _from_iso(stamps: Cells) -> Times | None:
    """The quickest way: Arrow's own parser, if every time is plain ISO 8601 and all or none have a zone."""
    for zone in (None, "UTC"):
        with suppress(pa.ArrowInvalid):
            stamps[:100].cast(pa.timestamp("us", zone))
            micros = stamps.cast(pa.timestamp("us", zone)).cast(pa.int64()).to_numpy()
            if len(micros) and micros.min() >= 0 and micros.max() < LATEST - DAY:
                return Times(micros, np.ones(len(micros), bool), np.full(len(micros), bool(zone)))
    return None


def _split_at_space(stamps: Cells) -> list[tuple[list[str], Rows]] | None:
    """The distinct dates and times of day, if one space parts them in every row just as `split_stamp` would."""
    halves = pc.split_pattern(stamps, " ", max_splits=1)
    if pc.min(pc.list_value_length(halves)).as_py() != 2:
        return None
    dates, clocks = (distinct(pc.list_element(halves, i)) for i in range(2))
    sound = all(re.fullmatch(NUMERIC_DATE, date) for date in dates[0])
    return [dates, clocks] if sound and all(text.isascii() and text[:1].isdigit() for text in clocks[0]) else None


def _split(text: Cells) -> tuple[Cells, Cells]:
    """`split_stamp` for a whole column."""
    parts = pc.extract_regex(text, NUMERIC_STAMP).combine_chunks()
    unmatched = pc.is_null(parts)
    others, codes = distinct(text.filter(unmatched))
    halves = [split_stamp(other) for other in others]
    dates, clocks = (
        pc.replace_with_mask(parts.field(i), unmatched, pa.array([half[i] for half in halves], pa.string()).take(codes))
        for i in range(2)
    )
    return dates, clocks


def _from_numbers(cells: Cells, scale: Scale, separator: str) -> Times:
    """`Scale.micros` for a whole column. A comma that is not the separator is a decimal mark."""
    if separator != "," and pa.types.is_string(cells.type):
        cells = pc.replace_substring(cells, ",", ".")
    numbers = read_numbers(cells, ".")
    grains = (numbers.values - scale.origin) * (scale.step / scale.grain)
    known = np.abs(grains) < LATEST / scale.grain
    if numbers.states:
        known &= ~np.asarray(pc.is_in(pc.utf8_trim_whitespace(cells), pa.array(list(numbers.states))))
    micros = np.rint(np.where(known, grains, 0)).astype(np.int64) * scale.grain + scale.start
    return Times(micros, known, np.full(len(known), scale.utc), scale.name)


def in_one_zone(micros: Micros, zoned: Flags, options: ReadOptions, keys: Rows | None = None) -> tuple[Micros, bool]:
    """Times that are all UTC or all as written, and which. `keys` tell the tags of a long table apart."""
    if zoned.all() or not (zoned.any() or options.timezone):
        return micros, bool(zoned.all())
    if not options.timezone:
        raise InputError("some of its times have a zone and some have none. Give the zone of those with --timezone.")
    import pandas as pd

    local = pd.DatetimeIndex(micros[~zoned].astype("datetime64[us]"))
    summer, winter = (
        local.tz_localize(options.timezone, np.full(len(local), early), "NaT")
        .tz_convert(None)
        .to_numpy("datetime64[us]")
        for early in (True, False)
    )
    if np.isnat(summer).any():
        raise InputError(
            f"the time {local[np.isnat(summer)][0]} never was in {options.timezone}, whose clocks skipped it. "
            "If the logger ignores daylight saving, leave out --timezone."
        )
    twice = np.flatnonzero(summer != winter)
    if 2 * (np.diff(micros) < 0).sum() > len(micros):
        twice = twice[::-1]  # newest first
    rows = np.flatnonzero(~zoned)[twice]
    again = twice[_second_pass(micros[rows], np.zeros(len(rows), np.intp) if keys is None else keys[rows])]
    summer = summer.copy()
    summer[again] = winter[again]
    result = micros.copy()
    result[~zoned] = summer.astype(np.int64)
    return result, True


def _second_pass(micros: Micros, keys: Rows) -> Flags:
    """Which of these times, from the hour that comes twice, are from its second turn: repeats, and all after a fall."""
    latest: dict[tuple[int, int], int] = {}
    fallen = set()
    again = np.zeros(len(micros), bool)
    for row, (time, key) in enumerate(zip(micros.tolist(), keys.tolist(), strict=True)):
        night = (key, time // DAY)
        if time < latest.get(night, time):
            fallen.add(night)
        again[row] = night in fallen or time == latest.get(night)
        latest[night] = time
    return again


def time_text(micros: int, utc: bool = False) -> str:
    return to_datetime(int(micros), utc).isoformat(" ")
