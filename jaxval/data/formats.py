"""DataFrames and binary files: Excel, Stata, SPSS, SAS, Parquet and archives. Content decides, not the file's name."""

from __future__ import annotations

import contextlib
import gzip
import importlib
import io
import re
import tempfile
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxval.data import names
from jaxval.data.cells import Column, cell_text
from jaxval.data.grid import Grid, check_size, clean_headers, to_table, without_blank_rows
from jaxval.data.reading import MAX_BYTES, Reading
from jaxval.data.table import Table, count, listed, shown
from jaxval.errors import InputError

_REFUSED = {
    b"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected workbook. Save it as .xlsx or CSV, without a password",
    b"%PDF": "a PDF. Export the table as CSV",
    **dict.fromkeys((b"RDX2\n", b"RDX3\n", b"X\n\0\0"), "an R data file. In R, save the table with write.csv()"),
    **dict.fromkeys((b"\xfd7zXZ", b"BZh9", b"7z\xbc\xaf"), "compressed in a way that jaxval does not read. Unpack it"),
}
_SAS = b"\0" * 12 + b"\xc2\xea\x81\x60"
_NO_ANSWER = re.compile(r"missing.*|refus.*|don?o?tknow|noanswer|notanswered|notapplicable|notasked|skipped")


@contextlib.contextmanager
def _parsing(name: str, kind: str) -> Iterator[None]:
    """Libraries raise many kinds of error on a damaged file, and warn about features that hold no data."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{name} cannot be read as {kind} ({str(error)[:150]}). Save it again, or as CSV.") from None


def _extra(module: str, name: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f'Reading {name} needs {module.split(".")[0]}. Install the extra (pip install ".[parquet]"), or use CSV.'
        ) from None


def unpack(content: bytes, name: str) -> bytes:
    """The file inside a gzip file or a zip archive of one file; anything else as it is."""
    size = 0
    with _parsing(name, "a compressed file or workbook"):
        if content.startswith(b"\x1f\x8b"):
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(MAX_BYTES + 1)
            size = len(content)
        elif content.startswith(b"PK\x03\x04"):
            archive = zipfile.ZipFile(io.BytesIO(content))
            members = [each for each in archive.infolist() if not (each.is_dir() or "__MACOSX" in each.filename)]
            size = sum(member.file_size for member in members)
            if len(members) == 1 and size <= MAX_BYTES:
                content = archive.read(members[0])
            elif size <= MAX_BYTES and "xl/workbook.xml" not in archive.namelist():
                raise InputError(f"{name} is neither an .xlsx workbook nor an archive of one table. Save it as CSV.")
    if size > MAX_BYTES:
        raise InputError(
            f"{name} unpacks to more than the limit of {MAX_BYTES // 10**6} MB. Remove what is not needed."
        )
    return content


def read_binary(content: bytes, name: str, reading: Reading, kind: str) -> Table | None:
    """None for a text file."""
    for start, cause in _REFUSED.items():
        if content.startswith(start):
            raise InputError(f"{name} is {cause}.")
    if content.startswith(b"PK\x03\x04"):
        return _read_workbook(content, name, reading, kind)
    if content.startswith(b"<stata_dta>") or re.match(rb"[\x66-\x73][\x01\x02]\x01", content):
        return _read_labelled(content, name, reading, "dta", "a Stata file")
    if content.startswith((b"$FL2", b"$FL3")):
        return _read_labelled(content, name, reading, "sav", "an SPSS file")
    if content.startswith(_SAS):
        return _read_labelled(content, name, reading, "sas7bdat", "a SAS file")
    if content.startswith(b"PAR1"):
        parquet = _extra("pyarrow.parquet", name)
        with _parsing(name, "a Parquet file"):
            file = parquet.ParquetFile(io.BytesIO(content))
            check_size(name, file.metadata.num_rows, file.metadata.num_columns)
            return frame_table(file.read().to_pandas(integer_object_nulls=True), name, reading)
    return None


def frame_table(
    frame: pd.DataFrame,
    name: str,
    reading: Reading,
    rows: np.ndarray | None = None,
    codes: Mapping[str, Mapping[str, Any]] | None = None,
) -> Table:
    """A DataFrame's columns and named index levels. `codes` gives the number behind each value label."""
    named = [level for level in frame.index.names if level is not None and level not in frame.columns]
    frame = frame.reset_index(level=named) if named else frame
    check_size(name, *frame.shape)
    columns = {}
    for position, header in enumerate(clean_headers(frame.columns)):
        cells = frame.iloc[:, position]
        stored = Column.of(header, cells.map(codes[header])) if codes and header in codes else None
        columns[header] = Column.of(header, cells, stored)
    return without_blank_rows(Table(name, columns, np.arange(1, len(frame) + 1) if rows is None else rows, reading))


def _read_labelled(content: bytes, name: str, reading: Reading, suffix: str, kind: str) -> Table:
    import pyreadstat

    read = getattr(pyreadstat, f"read_{suffix}")
    with tempfile.TemporaryDirectory() as folder, _parsing(name, kind):
        path = Path(folder, f"table.{suffix}")
        path.write_bytes(content)
        encoding = reading.encoding and reading.encoding.replace("iso8859", "iso-8859")
        _, meta = read(str(path), metadataonly=True, encoding=encoding)
        check_size(name, meta.number_rows or 0, meta.number_columns)
        frame, meta = read(str(path), encoding=encoding)
    for column, storage in meta.readstat_variable_types.items():
        if storage == "float" and frame[column].dtype.kind == "f":
            frame[column] = frame[column].astype(np.float32)
    table = frame_table(frame, name, reading)
    for column, labels in meta.variable_value_labels.items():
        if column in table.columns:
            _label(table, table.columns[column], {cell_text(code): cell_text(text) for code, text in labels.items()})
    return table


def _label(table: Table, column: Column, labels: Mapping[str, str]) -> None:
    """Show a column by its value labels where they stand for every code, and keep the codes behind them."""
    absent = [code for code in column.texts if _NO_ANSWER.fullmatch(names.key(labels.get(code, "")))]
    if absent:
        rows = column.where(absent.__contains__)
        table.note(f'{count(int(rows.sum()), "cell")} of "{column.name}" labelled "{labels[absent[0]]}" read as empty.')
        column = Column.of(column.name, np.where(rows, "", column.spread(column.texts)))
    texts = [labels.get(code, "") for code in column.texts]
    if len(set(filter(None, texts))) < sum(map(bool, column.texts)):
        # With only some codes labelled, the labels are remarks, apart from one that marks a code as dead.
        texts = [labels[code] if names.key(labels.get(code, "")) in names.DEAD else code for code in column.texts]
    labelled = Column.of(column.name, column.spread(texts), column)
    table.columns[column.name] = column if texts == column.texts else labelled


def _read_workbook(content: bytes, name: str, reading: Reading, kind: str) -> Table:
    import openpyxl

    with _parsing(name, "an Excel workbook"):
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True, keep_links=False)
        for each in book.worksheets:
            # The size that a file declares is often wrong.
            each.reset_dimensions()
        sheet = _sheet(book.worksheets, name, reading, kind)
        name = name if len(book.worksheets) == 1 else f'{name}, sheet "{sheet.title}"'
        rows, width = [], 0
        for row in sheet.iter_rows(values_only=True):
            filled = len(row)
            while filled and row[filled - 1] is None:
                filled -= 1
            # True equals 1 in Python, and the two would be counted as one cell.
            rows.append([str(cell) if isinstance(cell, bool) else cell for cell in row[:filled]])
            width = max(width, filled)
            check_size(name, len(rows) - 1, width)
    cells = np.full((len(rows), width), None, dtype=object)
    for position, row in enumerate(rows):
        cells[position, : len(row)] = row
    table = to_table(Grid(name, list(cells.T)), reading)
    if len(book.worksheets) > 1:
        table.note(f"the workbook has {len(book.worksheets)} sheets; --sheet chooses another.")
    return table


def _sheet(sheets: list[Any], name: str, reading: Reading, kind: str) -> Any:
    titles = listed((shown(sheet.title) for sheet in sheets), 20)
    own = [entry.partition("=")[2] for entry in reading.sheet if entry.partition("=")[0].strip().lower() == kind]
    common = [entry for entry in reading.sheet if "=" not in entry]
    if wanted := (own[0] if own else ",".join(common)).strip():
        found = [sheet for sheet in sheets if sheet.title == wanted]
        found = found or [sheet for sheet in sheets if names.key(sheet.title) == names.key(wanted)]
        found = found or (sheets[int(wanted) - 1 : int(wanted)] if wanted.isdecimal() else [])
        if not found:
            raise InputError(f'{name} has no sheet "{wanted}". Pass --sheet with one of {titles}.')
        return found[0]
    if len(sheets) == 1:
        return sheets[0]
    heads = [(sheet, list(sheet.iter_rows(max_row=30, values_only=True))) for sheet in sheets]
    heads = [(sheet, head) for sheet, head in heads if any(cell is not None for row in head for cell in row)]
    words = {"dce": ("dce", "choice")}.get(kind, (kind,))
    filled = [sheet for sheet, _ in heads]
    with_header = [sheet for sheet, head in heads if any(sum(map(names.is_known, row)) > 1 for row in head)]
    for found in (
        filled,
        [sheet for sheet in filled if kind and names.key(sheet.title) == kind],
        [sheet for sheet in with_header if kind and any(word in names.key(sheet.title) for word in words)],
        with_header,
    ):
        if len(found) == 1:
            return found[0]
    example = f"{kind}={sheets[0].title}" if kind else sheets[0].title
    raise InputError(f'{name} has the sheets {titles}. Say which to read, as in --sheet "{example}".')
