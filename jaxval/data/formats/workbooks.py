"""Spreadsheets: .xlsx, .xls and .ods."""

from __future__ import annotations

import io
import zipfile
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxval.data.formats import formulas
from jaxval.data.formats.archives import XLSX_PART, ZIP
from jaxval.data.formats.grid import Grid, check_size, to_table
from jaxval.data.formats.libraries import parsing
from jaxval.data.formats.request import Request
from jaxval.data.formats.sheets import choose
from jaxval.data.table import Table
from jaxval.errors import InputError

_SHOWN_ROWS = 30  # of each sheet, to choose one
_ENCRYPTED = "EncryptedPackage".encode("utf-16-le")
Rows = Iterable[Sequence[Any]]
Book = tuple[list[str], Callable[[int, int | None], Rows]]  # the titles, and (sheet, most rows) -> rows


def read_workbook(content: bytes, request: Request) -> Table:
    if not content.startswith(ZIP):
        if _ENCRYPTED in content:
            raise InputError(f"{request.name} is protected by a password. Save it without one.")
        with parsing(request.name, "an .xls workbook"):
            grid = _grid(_calamine(content), formulas.in_xls, content, request)
    elif XLSX_PART in zipfile.ZipFile(io.BytesIO(content)).namelist():
        with parsing(request.name, "an Excel workbook"):
            grid, request = _xlsx_grid(content, request)
    else:
        with parsing(request.name, "an .ods workbook"):
            grid = _grid(_calamine(_with_mimetype(content)), formulas.in_ods, content, request)
    return to_table(grid, request)


def _with_mimetype(content: bytes) -> bytes:
    """Google Sheets has left out the member that says what an .ods file is, and the library insists on it."""
    stream = io.BytesIO(content)
    with zipfile.ZipFile(stream, "a") as archive:
        if "mimetype" not in archive.namelist():
            archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
    return stream.getvalue()


def _xlsx_grid(content: bytes, request: Request) -> tuple[Grid, Request]:
    first = replace(request, notes=[])
    try:
        return _grid(_openpyxl(content), formulas.in_xlsx, content, first), first
    except InputError:
        raise
    except Exception:
        # openpyxl gives up on a whole workbook for one odd style or cell, which other programs do write.
        return _grid(_calamine(content), formulas.in_xlsx, content, request), request


def _openpyxl(content: bytes) -> Book:
    import openpyxl

    sheets = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True, keep_links=False).worksheets
    for sheet in sheets:
        # The size that a file declares is often wrong.
        sheet.reset_dimensions()
    return [sheet.title for sheet in sheets], lambda at, most: sheets[at].iter_rows(max_row=most, values_only=True)


def _calamine(content: bytes) -> Book:
    from python_calamine import CalamineWorkbook, SheetTypeEnum

    book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    titles = [sheet.name for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    return titles, lambda at, most: book.get_sheet_by_name(titles[at]).to_python(skip_empty_area=False, nrows=most)


def _grid(book: Book, scan: Callable[[bytes, str], formulas.Found], content: bytes, request: Request) -> Grid:
    titles, rows_of = book
    position = choose(titles, lambda at: list(rows_of(at, _SHOWN_ROWS)), request)
    rows = {}
    height = width = 0
    for number, row in enumerate(rows_of(position, None), 1):
        filled = len(row)
        while filled and row[filled - 1] in (None, ""):
            filled -= 1
        # Cells that are only formatted may reach the sheet's last row and column.
        if filled:
            # True equals 1 in Python, and the two would be counted as one cell.
            rows[number] = [str(cell) if isinstance(cell, bool) else cell for cell in row[:filled]]
            height = number
            width = max(width, filled)
            check_size(request.name, height - 1, width)
    found = scan(content, titles[position])
    height = max([height, *(row for row, _ in found)])
    width = max([width, *(column + 1 for _, column in found)])
    check_size(request.name, height - 1, width)
    cells = np.full((height, width), None, dtype=object)
    for number, row in rows.items():
        cells[number - 1, : len(row)] = row
    grid = Grid(list(cells.T))
    for (number, column), error in found.items():
        cells[number - 1, column] = error
        if error is None:
            grid.formulas.setdefault(column, []).append(number)
    return grid
