"""Delimited text, split into cells by Arrow. The edge's rules find the table, and mend the rows that Arrow refuses."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from edge.errors import InputError
from edge.tabular.layout import Layout, sniff, take_head
from edge.tabular.text import MAX_LINE, WESTERN, WHITESPACE, encoding_of, fit_row, split_rows
from host.data.wording import counted
from host.reading.recording import Remarks, Rows, Sheet, check_sheet_size, for_arrow


def read_delimited(name: str, content: bytes, encoding: str | None, remarks: Remarks) -> Sheet:
    content = _as_utf8(content, encoding, remarks)
    head = take_head(_lines(content))
    check_sheet_size(0, max((line.count(mark) for line in head[:20] for mark in "\t;|,"), default=0))
    layout = sniff(head)
    if not any(layout.header):
        remarks.doubts.append("it has no header, so its columns are named by their place.")
    elif layout.rival:
        remarks.doubts.append(
            f"the names are from the first line that has them, though line {layout.rival} would do as well."
        )

    start = sum(len(line.encode()) for line in head[: layout.skipped])
    spaced_quotes = any(layout.separator + ' "' in line for line in head[layout.skipped :])
    parsed = None if layout.separator == WHITESPACE or spaced_quotes else _parse(content, start, layout, remarks)
    table, lines = parsed or _parse_slowly(content[start:], layout)
    return Sheet(name, layout, table.columns, lines, remarks)


def _lines(content: bytes) -> Iterator[str]:
    text = io.TextIOWrapper(io.BytesIO(content), "utf-8", newline="")
    return iter(lambda: text.readline(MAX_LINE), "")


def _as_utf8(content: bytes, encoding: str | None, remarks: Remarks) -> bytes:
    shown = encoding_of(content[:200])
    if shown == "utf-8-sig" and (content.startswith(codecs.BOM_UTF8) or content.isascii() or not encoding):
        content = content.removeprefix(codecs.BOM_UTF8)
        if not content.isascii() and not _is_utf8(content):
            _refuse_other_scripts(content)
            remarks.assumed.append("Windows-1252 where it is not UTF-8 (--encoding)")
            content = content.decode("utf-8", WESTERN).encode()
    elif shown != "utf-8-sig":
        content = content.decode(shown, WESTERN).encode()
    else:
        try:
            content = content.decode(encoding or shown).encode()
        except UnicodeError as error:
            raise InputError(f"it is not in {encoding} ({error}). Give another --encoding.") from error
    return content.replace(b"\0", b"")  # what a power cut leaves in a log


def _is_utf8(content: bytes) -> bool:
    try:
        pa.array([content], pa.large_binary()).cast(pa.large_string())
    except pa.ArrowInvalid:
        return False
    return True


def _refuse_other_scripts(content: bytes) -> None:
    """Western words have an accent here and there. Whole runs of high bytes are another script, or no text at all."""
    start = content[:20_000]
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", start)) > len(start) / 50:
        raise InputError("it is not text, a workbook or Parquet. Export it as CSV.")
    foreign = b"\n".join(line for line in start.splitlines()[:-1] if not _is_utf8(line))
    if re.search(rb"[\x80-\xff]{4}|(?:[\x81-\x83][\x40-\xfc]){2}", foreign):  # the second is Japanese kana
        raise InputError(
            "its text is neither Unicode nor Western. Give --encoding: cp1251 for Cyrillic, cp1253 for Greek, "
            "gbk for Chinese, cp932 for Japanese or cp949 for Korean."
        )


def _parse(content: bytes, start: int, layout: Layout, remarks: Remarks) -> tuple[Any, Rows] | None:
    """The cells and each row's line, or None if a quoted cell spans lines."""
    quoted = content.find(b'"', start) >= 0
    ragged: dict[int, str] = {}

    def set_aside(row: Any) -> str:
        ragged[row.number] = row.text
        return "skip"

    width, buffer = len(layout.header), for_arrow(content, start)
    # Threads first. They cannot say which row was ragged, so a file that has one is split again without them.
    for on_ragged in (None, set_aside):
        with suppress(pa.ArrowInvalid):
            table = _arrow_read(buffer, width, layout.separator, quoted, on_ragged)
            break
    else:
        return None
    rows = table.num_rows + len(ragged)
    if quoted and rows != _count_lines(content, start):
        return None
    lines = layout.skipped + 1 + np.arange(rows)
    if not ragged:
        return table, lines

    places = np.fromiter(ragged, np.intp) - 1
    mended = [next(split_rows([text], layout.separator))[1] for text in ragged.values()]
    numbered = list(zip(lines[places].tolist(), mended, strict=True))
    short = [line for line, cells in numbered if 2 < len(cells) < width and len(ragged) < rows / 2]
    if short:
        remarks.warnings.append(
            f"{counted(len(short), 'row')} cut short, first at line {short[0]}; the rest is missing."
        )
    columns = zip(*(fit_row(line, cells, width) for line, cells in numbered), strict=True)
    extra = pa.table([pa.array([cell or None for cell in cells], pa.string()) for cells in columns], table.column_names)
    order = np.argsort(np.concatenate([np.delete(np.arange(rows), places), places]))
    whole = pa.concat_tables([table, extra])
    return whole if places[0] == table.num_rows else whole.take(order), lines


def _count_lines(content: bytes, start: int) -> int:
    returns = content.count(b"\r", start)
    ends = content.count(b"\n", start) + (returns and returns - content.count(b"\r\n", start))
    return ends + (not content.endswith((b"\n", b"\r")))


def _parse_slowly(content: bytes, layout: Layout) -> tuple[Any, Rows]:
    """Split the rows as the agent does, and hand Arrow a tidy copy."""
    tidy, lines = io.StringIO(), []
    writer = csv.writer(tidy)
    width = len(layout.header)
    for line, cells in split_rows(_lines(content), layout.separator, layout.skipped):
        writer.writerow(cells if len(cells) == width else fit_row(line, cells, width))
        lines.append(line)
    try:
        return _arrow_read(for_arrow(tidy.getvalue().encode()), width, ",", True, None), np.array(lines)
    except pa.ArrowInvalid as error:
        raise InputError(f"its rows cannot be split ({error}). Export it again.") from error


def _arrow_read(buffer: Any, width: int, separator: str, quoted: bool, on_ragged: Any) -> Any:
    names = [str(i) for i in range(width)]
    return arrow_csv.read_csv(
        pa.BufferReader(buffer),
        arrow_csv.ReadOptions(column_names=names, use_threads=on_ragged is None, block_size=max(MAX_LINE, width << 13)),
        arrow_csv.ParseOptions(
            delimiter=separator, newlines_in_values=quoted, ignore_empty_lines=False, invalid_row_handler=on_ragged
        ),
        arrow_csv.ConvertOptions(
            check_utf8=False, column_types=dict.fromkeys(names, pa.string()), null_values=[""], strings_can_be_null=True
        ),
    )
