"""Which of a sheet's rows are samples, and which columns give their time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from edge.errors import InputError, suggest
from edge.tabular.cells import readings
from edge.tabular.columns import TimeColumns, find_time, is_time_name, match_names, own_times, unread_time
from edge.tabular.layout import is_data
from edge.tabular.pace import too_many_untimed
from edge.tabular.stamps import Scale, split_stamp
from host.data.wording import counted
from host.reading.options import ReadOptions
from host.reading.recording import Flags, Sheet
from host.reading.times import Times, read_times


@dataclass
class Samples:
    """A sheet without its titles, totals and blank rows."""

    sheet: Sheet
    times: dict[int, Times]  # by their first column; several if each tag has its own
    time_columns: set[int]


def find_column(name: str, names: Sequence[str], flag: str) -> int:
    found = match_names([name], names)
    if not found:
        raise InputError(f"it has no column {name!r} for {flag}. {suggest(name, names)}")
    return found[name]


def find_samples(sheet: Sheet, names: Sequence[str], among: Sequence[int], options: ReadOptions) -> Samples:
    """Read the time from the columns `among`, and keep the rows that are samples."""
    first = sheet.layout.first
    if options.time is None and (own := own_times(names, first)):
        times = {i: read_times(sheet, TimeColumns((i,)), options.date_order) for i in own}
        sheet.remarks.assumed.append(_described("a time column for each tag", times[own[0]]))
        return Samples(sheet, times, set(own))

    spec = _choose_time(names, first, among, options.time, sheet.layout.start)
    if spec is None:
        if unread := unread_time(names, first, among):
            raise InputError(f"{unread} Export times like 2024-03-14 12:59:00, or give --ignore and --period.")
        if not options.period:
            sheet.remarks.doubts.append("it has no time, so its rows were taken as evenly spaced (--time, --period).")
        return Samples(sheet.keep(_data_rows(sheet)), {}, set())

    time = read_times(sheet, spec, options.date_order)
    untimed = _rows_of_data(sheet, ~time.known)
    if untimed:
        text = spec.text(sheet.row(untimed[0])).strip()
        where = f"{counted(len(untimed), 'row')} with no time that can be read"
        where += f", first at line {sheet.lines[untimed[0]]} ({text[:40]!r})"
        if too_many_untimed(len(untimed), int(time.known.sum())):
            raise InputError(f"it has {where}. Check --time and --date-order, or export the times again.")
        sheet.remarks.warnings.append(f"left out {where}.")
    sheet.remarks.assumed.append(_described("time from " + " and ".join(repr(names[i]) for i in spec.columns), time))
    kept = replace(time, micros=time.micros[time.known], known=time.known[time.known], zoned=time.zoned[time.known])
    return Samples(sheet.keep(time.known), {spec.columns[0]: kept}, set(spec.columns))


def _described(source: str, time: Times) -> str:
    return f"{source} ({time.how})" if time.how else source


def _choose_time(
    names: Sequence[str], first: Sequence[str], among: Sequence[int], given: str | None, start: int
) -> TimeColumns | None:
    if given is None:
        return find_time(names, first, among, start)
    column = find_column(given, names, "--time")
    # A date alone goes with a column of times of day, and the other way round.
    shapes = {i: tuple(map(bool, split_stamp(first[i]))) for i in (column, *among)}
    halves = [i for i in among if sum(shapes[i]) == 1 and shapes[i] == shapes[column][::-1]]
    named = [name if i != column or is_time_name(name) else "time" for i, name in enumerate(names)]
    spec = find_time(named, first, [column, *halves])
    if spec is None and not readings(first[column]):
        raise InputError(f"{given!r} holds {first[column]!r}, which is no time. Give another --time.")
    return spec or TimeColumns((column,), scale=Scale("elapsed time in s", 1e6, utc=False))


def _rows_of_data(sheet: Sheet, doubtful: Flags) -> list[int]:
    """The `doubtful` rows that hold values."""
    if not doubtful.any():
        return []
    rows = np.flatnonzero(doubtful)
    found = []
    for start in range(0, len(rows), 10_000):
        some = rows[start : start + 10_000]
        table = zip(*(column.take(some).cast(pa.string()).to_pylist() for column in sheet.columns), strict=True)
        for row, cells in zip(some.tolist(), table, strict=True):
            if is_data(int(sheet.lines[row]), [cell or "" for cell in cells], sheet.layout.header):
                found.append(row)
    return found


def _data_rows(sheet: Sheet) -> Flags:
    """The samples of a sheet with no time. A row that begins with a plain number needs no closer look."""
    lead = sheet.columns[0].cast(pa.string())
    numeric = pc.match_substring_regex(lead, r"^ *-?[0-9]+([.,][0-9]+)?([eE][-+]?[0-9][0-9]?)? *$")
    plain = np.asarray(pc.fill_null(pc.and_(numeric, pc.not_equal(lead, sheet.layout.header[0])), False)).copy()
    plain[_rows_of_data(sheet, ~plain)] = True
    return plain
