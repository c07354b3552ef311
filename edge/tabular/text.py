"""From a file's bytes to rows of cells: compression, encoding and quoting."""

import codecs
import csv
import re
from collections.abc import Iterable, Iterator

from edge.errors import InputError

GZIP = b"\x1f\x8b"
PARQUET = b"PAR1"
WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
MAX_LINE = 1 << 20  # characters
WESTERN = "plantwatch-cp1252"  # an error handler: bytes that are not UTF-8 are read as Windows-1252
WHITESPACE = " "

Row = tuple[int, list[str]]  # the number of its last line, from 1, and its cells


def _as_western(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeDecodeError):
        raise error
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(WESTERN, _as_western)


def encoding_of(start: bytes) -> str:
    """The encoding that a file's first bytes show."""
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    even, odd = start[0:200:2].count(0), start[1:200:2].count(0)
    if abs(even - odd) > len(start[:200]) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8-sig"


def recorded_period(start: bytes) -> float:
    """The period that `edge-agent record` notes in a gzip file's header, or 0 for a file from elsewhere."""
    found = start.startswith(GZIP) and re.search(
        rb"plantwatch recording \d+, period (\d+\.?\d*(?:e-?\d+)?)\0", start[:300]
    )
    return float(found[1]) if found else 0.0


def split_rows(lines: Iterable[str], separator: str, skipped: int = 0) -> Iterator[Row]:
    """The rows in `lines`, which follow `skipped` earlier lines."""
    if separator == WHITESPACE:
        lines = (re.sub(r"\s+", " ", line).strip() for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    last = skipped
    try:
        for cells in reader:
            first, last = last + 1, skipped + reader.line_num
            if last > first and any("\n" in c and c.count(separator) >= max(len(cells) - 1, 1) for c in cells):
                raise InputError(f'line {first} opens a quote (") that swallows the next rows. Close or remove it.')
            yield last, cells
    except csv.Error as error:
        raise InputError(f'line {last + 1} has an endless cell. Close or remove its quote (").') from error


def fit_row(line: int, cells: list[str], width: int) -> list[str]:
    """`cells` padded or trimmed to `width`. Values beyond the header mean that every cell may have moved."""
    if any(cell.strip() for cell in cells[width:]) and any(c.strip()[-1:].isdigit() for c in cells[1:]):
        if not cells[0].startswith("#"):
            raise InputError(
                f"line {line} has {len(cells)} cells and the header has {width}. "
                "Mend the line, or export with a separator that no value holds."
            )
        return [""] * width
    return cells[:width] + [""] * (width - len(cells))
