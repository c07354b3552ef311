"""Whole columns of cells as numbers. Arrow takes the plain ones, and the edge's rules each other spelling, once."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from edge.errors import InputError
from edge.tabular.cells import DecimalMark, is_good_code, is_no_value, mark_of, quality_of, readings, to_number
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
        sheet.remarks.assumed.append(f"{mark.doubtful.strip()} as a fraction, not as thousands (--decimal)")
    elif decimal == ",":
        sheet.remarks.assumed.append("a decimal comma")
    return decimal


def read_numbers(cells: Cells, decimal: str, name: str = "", certain: bool = True) -> Numbers:
    """`cells` as `to_number` reads them. Unless `decimal` is `certain`, a column may prove the other mark."""
    try:
        values = _cast(cells, decimal)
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
            return read_numbers(cells, other)
        if any(other in text and mark_of(text) == "?" for text in texts):
            raise InputError(f"{name} has both decimal marks, as in {stray!r}. Give --decimal , or --decimal .")

    numbers = Numbers(np.full(len(cells), np.nan), blank)
    numbers.values[plain] = _cast(cells.filter(plain), decimal)
    values = np.array([to_number(text, decimal) for text in texts])
    numbers.values[odd] = values[codes]
    for text, value, count in zip(texts, values, np.bincount(codes).tolist(), strict=True):
        if np.isnan(value):
            (numbers.bad if is_no_value(text) else numbers.unknown)[text] = count
        elif text[0].isalpha() and not readings(text):
            numbers.states[text] = count
    return numbers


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


def read_quality(cells: Cells) -> tuple[Flags, str]:
    """Where a quality column lets values stand, and what was assumed to tell."""
    texts, codes = distinct(cells)
    verdicts = [quality_of(text) for text in texts]
    counts = np.bincount(codes)
    open_codes = {i: to_number(text) for i, text in enumerate(texts) if verdicts[i] is None}
    if not open_codes or any(map(is_good_code, texts)):
        return np.array([bool(verdict) for verdict in verdicts])[codes], ""
    usual = open_codes[max(open_codes, key=lambda i: counts[i])]
    good = [open_codes.get(i) == usual or bool(verdict) for i, verdict in enumerate(verdicts)]
    return np.array(good)[codes], f"{usual:g}, the usual quality, as good"
