"""Whole columns of cells as numbers. Arrow takes the plain ones, and the edge's rules each other spelling, once."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from math import isnan

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from edge.errors import InputError
from edge.tabular.cells import (
    STATE_VALUES,
    DecimalMark,
    fits_analog,
    is_no_value,
    is_state,
    mark_of,
    to_number,
    unit_of,
)
from edge.tabular.units import ColumnUnit, means_thousands
from host.reading.recording import Cells, Flags, Rows, Sheet

_PLAIN = r"^[-+]?(?:[0-9]+(?:\{0}[0-9]*)?|\{0}[0-9]+)(?:[eE][-+]?[0-9]+)?$"


@dataclass
class Numbers:
    """A column's values, and counts of the cells that were no numbers."""

    values: NDArray[np.float64]
    blank: Flags
    states: dict[str, int] = field(default_factory=dict)
    bad: dict[str, int] = field(default_factory=dict)
    unknown: dict[str, int] = field(default_factory=dict)
    units: set[str] = field(default_factory=set)  # that the cells gave
    strange: dict[str, int] = field(default_factory=dict)  # cells in a unit that measures something else

    @property
    def is_text(self) -> bool:
        return bool(self.unknown) and sum(self.unknown.values()) > np.isfinite(self.values).sum()


def distinct(cells: Cells) -> tuple[list[str], Rows]:
    """The different texts in `cells`, in order of appearance, and which of them each cell holds."""
    text = pc.fill_null(cells.cast(pa.large_string()), "")
    encoded = (text.combine_chunks() if isinstance(text, pa.ChunkedArray) else text).dictionary_encode()
    return encoded.dictionary.to_pylist(), encoded.indices.to_numpy().astype(np.intp)


def settle_decimal(sheet: Sheet, among: Sequence[int], given: str | None) -> str:
    """The sheet's decimal mark, judged by the columns `among`."""
    if given:
        return given
    mark = DecimalMark(sheet.layout.separator)
    texts = [sheet.columns[i] for i in among if pa.types.is_string(sheet.columns[i].type)]
    for start in range(0, len(sheet.lines), 50):
        for cells in zip(*(column[start : start + 50].to_pylist() for column in texts), strict=True):
            mark.observe(filter(None, cells))
        if mark.settled or not texts:
            break
    try:
        decimal = mark.choose()
    except InputError as doubt:
        raise InputError(f"{doubt} Give --decimal , or --decimal .") from doubt
    if mark.doubtful and not mark.proven:
        sheet.remarks.doubts.append(f"{mark.doubtful.strip()} was read as a fraction, not as thousands (--decimal).")
    elif decimal == ",":
        sheet.remarks.assumed.append("a decimal comma")
    return decimal


def read_numbers(
    cells: Cells, decimal: str, name: str = "", certain: bool = True, unit: ColumnUnit | None = None
) -> Numbers:
    """`cells` as `to_number` reads them, in one `unit`. Unless `decimal` is `certain`, they may prove another mark."""
    unit = unit or ColumnUnit()
    try:
        values = _converted(_cast(cells, decimal), unit)
        blank = np.asarray(pc.is_null(cells)) if cells.null_count else np.zeros(len(cells), bool)
        return Numbers(values, blank, bad={"NaN": np.count_nonzero(np.isnan(values)) - cells.null_count})
    except pa.ArrowInvalid:
        cells = pc.utf8_trim_whitespace(cells)
    blank = np.asarray(pc.fill_null(pc.equal(cells, ""), True))
    plain = np.asarray(pc.fill_null(pc.match_substring_regex(cells, _PLAIN.format(decimal)), False))
    odd = ~plain & ~blank
    texts, codes = distinct(cells.filter(odd))
    other = "," if decimal == "." else "."
    if not certain and (stray := next((text for text in texts if other in text and mark_of(text) == other), None)):
        if not any(decimal in text and mark_of(text) in (decimal, "?") for text in distinct(cells)[0]):
            return read_numbers(cells, other, unit=unit)
        if any(other in text and mark_of(text) == "?" for text in texts):
            raise InputError(f"{name} has both decimal marks, as in {stray!r}. Give --decimal , or --decimal .")

    numbers = Numbers(np.full(len(cells), np.nan), blank)
    bare = _cast(cells.filter(plain), decimal)
    numbers.values[plain] = _converted(bare, unit)
    numbers.values[odd] = np.array(_read_odd(texts, np.bincount(codes).tolist(), bare, decimal, unit, numbers))[codes]
    return numbers


def _read_odd(
    texts: list[str], counts: list[int], bare: NDArray[np.float64], decimal: str, unit: ColumnUnit, numbers: Numbers
) -> list[float]:
    """The value of each of `texts`, which stand beside the plain numbers `bare`. They are counted in `numbers`."""
    values, units = [], {}
    for i, text in enumerate(texts):
        values.append(to_number(text, decimal))
        if not isnan(values[i]) and not is_state(text):
            units[i] = unit_of(text)
    bare = bare[np.isfinite(bare)]
    analog = any(values[i] not in STATE_VALUES for i in units) or not np.isin(bare, list(STATE_VALUES)).all()
    numbers.units = set(units.values()) - {""}
    thousands = means_thousands(numbers.units | ({""} if len(bare) or "" in units.values() else set()), unit.stated)
    for i, (text, count) in enumerate(zip(texts, counts, strict=True)):
        if isnan(values[i]):
            (numbers.bad if is_no_value(text) else numbers.unknown)[text] = count
        elif i in units:
            values[i] = unit.take(values[i], "k" if thousands and units[i] == "K" else units[i])
            if isnan(values[i]):
                numbers.strange[text] = count
        elif analog and not fits_analog(text):
            values[i], numbers.bad[text] = np.nan, count
        else:
            numbers.states[text] = count
    return values


def _converted(values: NDArray[np.float64], unit: ColumnUnit) -> NDArray[np.float64]:
    if unit.of_bare == unit.stated:
        return values
    levels, places = np.unique(values, return_inverse=True)
    return np.array([unit.take(level, "") for level in levels.tolist()], np.float64)[places]


def _cast(cells: Cells, decimal: str) -> NDArray[np.float64]:
    """Raises ArrowInvalid unless every cell is a plain number."""
    if decimal == "," and pa.types.is_string(cells.type):
        cells = pa.chunked_array([_swap_marks(chunk) for chunk in cells.chunks], pa.string())
    if len(cells) > 1000:
        cells[:1000].cast(pa.float64(), safe=False)  # Arrow is slow to fail on a long column of words
    values: NDArray[np.float64] = cells.cast(pa.float64(), safe=False).to_numpy()
    endless = np.isinf(values)
    return np.where(endless, np.nan, values) if endless.any() else values


_SWAP = bytes.maketrans(b",.", b".,")


def _swap_marks(chunk: Cells) -> Cells:
    """Commas for points and points for commas, in the array's bytes: five times as fast as Arrow's replace."""
    valid, offsets, text = chunk.buffers()
    swapped = pa.py_buffer(text.to_pybytes().translate(_SWAP) if text else b"")
    return pa.Array.from_buffers(pa.string(), len(chunk), [valid, offsets, swapped], offset=chunk.offset)
