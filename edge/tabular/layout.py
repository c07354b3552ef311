"""Finding the table in a file's first lines: its separator, its header and its first row of data."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import accumulate, islice
from math import isnan
from typing import NamedTuple

from edge.errors import InputError
from edge.tabular.cells import UNIT, is_no_value, key_of, plain, readings, to_number, vocabulary
from edge.tabular.columns import is_time_name
from edge.tabular.stamps import is_stamp
from edge.tabular.text import MAX_LINE, WHITESPACE, Row, split_rows

HEAD_LINES = 200
_HEAD_CHARACTERS = 1 << 15  # more lines are taken if they are short, and fewer if they are very long
_SEPARATORS = "\t;|,"
_SUMMARIES = vocabulary(
    "total totals subtotal grandtotal sum summe gesamt average avg mean mittelwert median min minimum max maximum "
    "count std stdev stddev"
)
_BLANK, _VALUE, _TIME, _TEXT = range(4)


class Layout(NamedTuple):
    """Where a table stands. Every list has a cell for each column."""

    header: list[str]  # all blank if the file has none
    groups: list[str]  # the row above the header
    units: list[str]
    first: list[str]  # the first sound row of data
    skipped: int  # lines before the data
    merit: tuple[bool, int]  # for choosing a separator: whether the header fits, and the columns of values
    separator: str = ""


def take_head(lines: Iterable[str]) -> list[str]:
    """As many of `lines` as it takes to find the table."""
    head: list[str] = []
    size = 0
    for line in lines:
        head.append(line)
        size += len(line)
        if len(head) >= (12 if size > 4 * _HEAD_CHARACTERS else HEAD_LINES) and size > _HEAD_CHARACTERS:
            break
    return head


def sniff(head: Sequence[str]) -> Layout:
    """The layout of a delimited file that begins with the lines `head`."""
    if any(len(line) >= MAX_LINE for line in head):
        raise InputError(f"a line is longer than the limit of {MAX_LINE:,} characters. Export one row for each time.")
    if not any(line.strip() for line in head):
        raise InputError("it is empty. Export it again.")
    found: list[Layout] = []
    failure = InputError("it has no rows of numbers near its start. Export a table with a column for each tag.")
    for separator in _SEPARATORS + WHITESPACE:
        if found and (separator == WHITESPACE or found[-1].merit >= (True, 3)):
            break
        if separator == "\t" or any(separator in line for line in head):  # a single column has no separator
            rows: list[Row] = []
            try:
                rows.extend(split_rows(head, separator))
            except InputError as error:
                failure = error if separator in "".join(head[:20]) and separator != WHITESPACE else failure
            layout = find_table(rows)
            if layout and (separator != WHITESPACE or layout.merit[0] or not layout.skipped):
                found.append(layout._replace(separator=separator))
    if not found:
        raise failure
    return max(found, key=lambda layout: layout.merit)


def find_table(rows: Sequence[Row]) -> Layout | None:
    """The table in the first `rows` of a file or a sheet. The last of them show what its data looks like."""
    body = list(islice((c for _, c in reversed(rows) if _has_value(c) and not _is_aside(c)), 25))
    body = body or [cells for _, cells in rows[-25:] if _TIME in map(_kind, cells)]  # of a tag that is called Total
    if not body:
        return None
    width = Counter(map(len, body[::-1])).most_common(1)[0][0]
    columns = [Counter(_kind(cells[i]) for cells in body if i < len(cells)) for i in range(width)]
    filled = [i for i, kinds in enumerate(columns) if kinds[_VALUE] + kinds[_TIME] > kinds[_TEXT]]
    clock = next((i for i in filled if columns[i][_TIME] > len(body) / 2), None)
    if not filled:
        return None

    titles: list[int] = []  # the rows that may be the header
    sound: list[int] = []
    for number, (_, cells) in enumerate(rows):
        kinds = Counter(_kind(cells[i]) for i in filled if i < len(cells))
        timed = clock is not None and clock < len(cells) and _kind(cells[clock]) == _TIME
        named = sum(bool(cells[i].strip()) and not readings(cells[i]) for i in filled if i < len(cells))
        if _is_aside(cells) and not (timed and titles and len(cells) == width) and named < len(filled):
            continue
        if timed or (clock is None and kinds[_VALUE] > kinds[_TEXT] and not _counts_columns(cells)):
            if not titles and not sound and clock is None and named == len(filled) and not _has_digit(cells):
                titles.append(number)  # names that are also state words: Open, Auto, Alarm
                continue
            sound.append(number)
            if titles:
                break
        elif (2 * named >= len(filled) and kinds[_TEXT]) or any(map(is_time_name, cells)) or _counts_columns(cells):
            if len(sound) > 2:
                break  # text among the rows of a file that has no header
            titles.append(number)
            sound.clear()
    if not sound:
        return None
    first = rows[sound[-1] if titles else sound[0]][1]
    others = sum(any(mark in cell for mark in _SEPARATORS) and _kind(cell) == _TEXT for cell in first)
    if not titles:
        blank, skipped = [""] * width, rows[sound[0] - 1][0] if sound[0] else 0
        return Layout(blank, blank, blank, _padded(first, width), skipped, (False, len(filled) - others))

    # Of equals, the first stands above descriptions; but what a blank line or numbers cut off is a preamble.
    block = list(accumulate(not any(cells) or _is_early_data(cells) for _, cells in rows[: sound[-1]]))
    top = max(titles, key=lambda number: (_header_merit(rows[number][1], filled, clock), block[number]))
    header = rows[top][1]
    early = (n for n in range(top + 1, sound[-1]) if _is_early_data(rows[n][1], 0.5 if clock is not None else 0))
    start = next(early, sound[-1])
    fits = not any(cell.strip() for cell in first[len(header) :])
    width = len(header)
    near = [rows[n][1] for n in range(top + 1, start) if not _is_aside(rows[n - 1][1])]
    units = next((cells for cells in near if any(UNIT.fullmatch(cell.strip()) for cell in cells)), [])
    groups = rows[top - 1][1] if top else []
    groups, units, first = (_padded(cells, width) for cells in (groups, units, first))
    return Layout(header, groups, units, first, rows[start - 1][0], (fits, len(filled) - others))


def is_data(line: int, cells: Sequence[str], header: Sequence[str]) -> bool:
    """Whether a row is a sample, judged without its time: no title, remark, total or repeated header."""
    if _is_aside(cells):
        return False
    if _has_value(cells):
        return any(cell.strip() != name.strip() for cell, name in zip(cells, header, strict=True))
    keys, known = list(map(key_of, cells)), list(map(key_of, header))
    if keys != known and 2 * len(set(keys) & set(known) - {""}) >= max(len(set(known) - {""}), 2):
        raise InputError(f"line {line} is a second header, with other columns. Save each table as its own file.")
    return keys != known and any(keys) and all(map(is_no_value, cells))


def _kind(cell: str) -> int:
    if not isnan(to_number(cell, ".")):
        return _VALUE
    return _TIME if _has_digit([cell]) and is_stamp(cell) else _BLANK if is_no_value(cell) else _TEXT


def _has_digit(cells: Sequence[str]) -> bool:
    return any(character.isdigit() for cell in cells for character in cell)


def _has_value(cells: Sequence[str]) -> bool:
    return any(_kind(cell) in (_VALUE, _TIME) for cell in cells)


def _is_aside(cells: Sequence[str]) -> bool:
    """Whether a row is a remark, an annotation or a total."""
    first = plain(cells[0]) if cells else ""
    remark = first.startswith(("#", "$RT_COUNT$")) and not re.fullmatch(r"#\d+|##+", first)
    return (remark and (first == "#" or not is_no_value(first))) or key_of(first) in _SUMMARIES


def _counts_columns(cells: Sequence[str]) -> bool:
    """Whether a row is 0, 1, 2, …: the header of a table that was saved with no names."""
    numbers = [cell.strip() for cell in cells if cell.strip()]
    return len(numbers) > 2 and numbers == [str(i) for i in range(len(numbers))]


def _is_early_data(cells: Sequence[str], share: float = 0.5) -> bool:
    """Whether a row under the header is a damaged sample, and no line of units: `share` of it is numbers."""
    numbers = sum(bool(readings(cell)) for cell in cells)
    words = [cell for cell in cells if key_of(cell)]
    return (
        bool(words) and not _is_aside(cells) and (numbers >= max(share * len(words), 1) or all(map(is_no_value, words)))
    )


def _header_merit(cells: Sequence[str], filled: Sequence[int], clock: int | None) -> float:
    """The share of the value columns that get a name of their own, and a bonus for naming the time."""
    columns = [i for i in filled if i != clock]
    cells = [re.sub(r"^[(\[](.*)[)\]]$", r"\1", cell.strip()) for cell in cells]
    names = {cells[i] for i in columns if i < len(cells) and key_of(cells[i])}
    worth = sum(0.4 if UNIT.fullmatch(name) or readings(name) else 1 for name in names)
    full = sum(i < len(cells) and bool(cells[i]) for i in columns)
    timed = clock is not None and clock < len(cells) and is_time_name(cells[clock])
    return (worth + 0.5 * full) / max(len(columns), 1) + 0.55 * timed - 0.3 * _is_aside(cells)


def _padded(cells: Sequence[str], width: int) -> list[str]:
    return [*cells[:width], *[""] * (width - len(cells))]
