"""From a file to sheets of cells: workbooks and Parquet here, delimited text in `delimited`."""

import io
import re
import sys
import zipfile
from dataclasses import replace
from datetime import date, time, timedelta
from glob import glob
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from edge.errors import InputError, suggest
from edge.tabular.cells import mark_of
from edge.tabular.columns import find_time
from edge.tabular.layout import HEAD_LINES, Layout, NoTableError, find_table
from edge.tabular.text import GZIP, PARQUET, WORKBOOKS, recorded_period
from host.data.wording import listed
from host.reading.delimited import read_delimited
from host.reading.options import ReadOptions
from host.reading.packed import unpack
from host.reading.recording import MAX_BYTES, TOO_LARGE, Cells, Remarks, Sheet, check_sheet_size, for_arrow

_TABLES = re.compile(r"[^.~].*\.(?:(?:csv|tsv|txt|dat|lvm|log)(?:\.gz)?|xls[xmb]?|ods|parquet)", re.IGNORECASE)


def files_in(path: str | Path) -> list[str | Path]:
    """The files that `path` stands for: itself, the tables in a folder, or what a pattern matches."""
    if Path(path).is_dir():
        found = sorted(file for file in Path(path).iterdir() if _TABLES.fullmatch(file.name) and file.is_file())
        if not found:
            raise InputError("it is a folder with no CSV file, workbook or Parquet file in it. Name another.")
        return list(found)
    # Windows leaves *.csv to the program.
    return [*([] if Path(path).exists() else sorted(glob(str(path))))] or [path]  # noqa: PTH207


def is_loose_text(path: str | Path) -> bool:
    return Path(path).suffix.lower() in (".txt", ".log")


def read_sheets(path: str | Path, options: ReadOptions, in_folder: bool = False) -> list[Sheet]:
    """The table in a file, whose kind its content tells. A workbook may continue it over several sheets."""
    if str(path) != "-" and Path(path).stat().st_size > MAX_BYTES:
        raise InputError(TOO_LARGE)
    content, remarks = sys.stdin.buffer.read() if str(path) == "-" else Path(path).read_bytes(), Remarks()
    period = recorded_period(content)
    if content.startswith(GZIP):
        content = unpack(content, remarks, in_folder)
    elif len(content) < len(GZIP) or not content[:4096].strip(b"\0") + content[-4096:].strip(b"\0"):
        raise NoTableError("it is empty. Export it again.")
    if content.startswith(PARQUET):
        return [_read_parquet(str(path), content)]
    if content.startswith(WORKBOOKS):
        return _read_workbook(str(path), content, options.sheet)
    return [replace(read_delimited(str(path), content, options.encoding, remarks), period=period)]


def _read_parquet(name: str, content: bytes) -> Sheet:
    from pyarrow.parquet import ParquetFile

    try:
        file = ParquetFile(pa.BufferReader(for_arrow(content)))
        check_sheet_size(file.metadata.num_rows, file.metadata.num_columns)
        table = file.read()
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"it is no sound Parquet file ({error}). Copy it again.") from error
    if not table.num_rows or not table.num_columns:
        raise NoTableError("it has no rows. Export it again.")
    header = ["index" if title.startswith("__index_level_") else title for title in table.column_names]
    columns = [_as_cells(column) for column in table.columns]
    firsts = (column.drop_null()[:1].to_pylist() for column in columns)
    blank = [""] * len(header)
    layout = Layout(header, blank, blank, [str(first[0]) if first else "" for first in firsts], 0, (True, 0))
    return Sheet(name, layout, columns, np.arange(1, table.num_rows + 1), Remarks())


def _as_cells(column: Cells) -> Cells:
    """Numbers stay numbers. All else becomes the text that a CSV would hold, a float32's shortest digits included."""
    kind = column.type
    if pa.types.is_float64(kind) or pa.types.is_integer(kind):
        return column
    if pa.types.is_duration(kind):
        return pa.chunked_array([[_cell_text(cell) or None for cell in column.to_pylist()]], pa.string())
    if pa.types.is_timestamp(kind) and kind.tz:
        column = column.cast(pa.timestamp(kind.unit, "UTC"))
    try:
        text = column.cast(pa.string())
    except pa.ArrowException:
        return pa.chunked_array([pa.nulls(len(column), pa.string())])  # lists, structs and the like
    return text.cast(pa.float64()) if pa.types.is_floating(kind) or pa.types.is_decimal(kind) else _blank_as_null(text)


def _blank_as_null(text: Cells) -> Cells:
    return pc.if_else(pc.equal(text, ""), None, text)


def _read_workbook(name: str, content: bytes, wanted: str | None) -> list[Sheet]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if content.startswith(b"PK"):
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
                    raise InputError(TOO_LARGE)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        if wanted is not None and wanted not in book.sheet_names:
            raise InputError(f"it has no sheet {wanted!r}. {suggest(wanted, book.sheet_names)}")
        titles = book.sheet_names if wanted is None else [wanted]
        found = {title: _read_sheet(name, book.get_sheet_by_name(title)) for title in titles}
    except (CalamineError, zipfile.BadZipFile) as error:
        raise InputError(f"it is no sound workbook ({error}). If it is a zip archive, unpack it.") from error
    sheets = {title: sheet for title, sheet in found.items() if sheet}
    if not sheets:
        raise NoTableError("no sheet has rows of numbers under a header. Export a table with a column for each tag.")
    chosen = _main_sheets(sheets)
    for title in chosen if len(found) > 1 else ():
        sheets[title].remarks.assumed.append(f"the sheet {title!r} (--sheet)")
    return [sheets[title] for title in chosen]


def _main_sheets(sheets: dict[str, Sheet]) -> list[str]:
    """The sheets that hold the history, as against a cover, a tag list or a summary."""
    layouts = {title: sheet.layout for title, sheet in sheets.items()}
    titles = [t for t, at in layouts.items() if find_time(at.header, at.first, range(len(at.header)))] or list(sheets)
    longest = max(titles, key=lambda title: len(sheets[title].lines))
    alike = [title for title in titles if layouts[title].header == layouts[longest].header]
    rivals = [t for t in titles if t not in alike and 10 * len(sheets[t].lines) > len(sheets[longest].lines)]
    if rivals or len({tuple(layouts[title].first[:1]) for title in alike}) < len(alike):
        raise InputError(f"several sheets hold a table: {listed(alike + rivals)}. Choose one with --sheet.")
    return alike


def _read_sheet(name: str, sheet: Any) -> Sheet | None:
    check_sheet_size(sheet.height, sheet.width)
    rows = sheet.to_python()
    above = sheet.start[0] if sheet.start else 0
    layout = find_table([(i + 1, [_cell_text(cell) for cell in row]) for i, row in enumerate(rows[:HEAD_LINES])])
    if layout is None:
        return None
    columns = []
    for cells in zip(*rows[layout.skipped :], strict=True):
        if all(type(cell) is float or cell == "" for cell in cells):
            columns.append(pa.chunked_array([[None if cell == "" else cell for cell in cells]], pa.float64()))
        else:
            columns.append(pa.chunked_array([[_cell_text(cell) or None for cell in cells]], pa.string()))
    return Sheet(name, layout, columns, above + 1 + np.arange(layout.skipped, len(rows)), Remarks())


def _cell_text(cell: object) -> str:
    if isinstance(cell, float):
        text = repr(cell).removesuffix(".0")
        return text + "0" if text[-4:-3] == "." and mark_of(text) == "?" else text  # 1.2340 has no thousands mark
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return cell.isoformat() if isinstance(cell, date | time) else "" if cell is None else str(cell)
