"""From a sheet of cells to named columns: title rows, blank rows and repeated headers."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from jaxval.data import names
from jaxval.data.cells import Column, cell_text, parse_number
from jaxval.data.formats import qualtrics
from jaxval.data.formats.request import Request, add_fault
from jaxval.data.phrases import count, rows_named, skipping
from jaxval.data.table import Table
from jaxval.errors import InputError
from jaxval.options.reading import MAX_CELLS, MAX_COLUMNS, MAX_ROWS

HEAD_ROWS = 60
_LEAST_SUMMED = 4  # rows, below which a sum could match by chance
_SHEET_ERROR = re.compile(r"#(?:DIV/0!|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!)")
_SUMMARY = re.compile(r"(?:grand)?total[est]?|sum(?:me|ma)?|gesamt|mean|average")
_NO_RESULT = "=formula"  # never empty, so that nothing takes the cell for a missing answer


@dataclass
class Grid:
    """Cells by column, before anything is known about a header."""

    cells: list[np.ndarray]
    fields: list[int] = field(default_factory=list)  # in a text file, how many cells each of the first rows has
    formulas: dict[int, list[int]] = field(default_factory=dict)  # column from 0 -> rows from 1 with no stored result


def check_size(name: str, rows: int, columns: int) -> None:
    for size, limit, what in ((rows, MAX_ROWS, "rows"), (columns, MAX_COLUMNS, "columns")):
        if size > limit:
            raise InputError(f"{name} has {size:,} {what}; the limit is {limit:,}. Keep only the {what} you need.")
    if rows * columns > MAX_CELLS:
        raise InputError(f"{name} has {rows * columns:,} cells; the limit is {MAX_CELLS:,}. Remove unused columns.")


def clean_headers(headers: Iterable[object]) -> list[str]:
    """Trimmed, distinct names. A second "value" becomes "value (2)", and a blank name "column_3"."""
    cleaned: dict[str, None] = {}
    for position, header in enumerate(headers, 1):
        name = stem = " ".join(cell_text(header).split()) or f"column_{position}"
        copy = 1
        while name in cleaned:
            copy += 1
            name = f"{stem} ({copy})"
        cleaned[name] = None
    return list(cleaned)


def without_blank_rows(table: Table) -> Table:
    blank = np.ones(len(table), dtype=bool)
    for column in table.columns.values():
        if blank.any():
            blank &= column.empty(lambda text: not text)
    if blank.all():
        other = ", or correct --skip-rows" if table.reading.skip_rows else ""
        raise InputError(f"{table.name} has no rows of data. Give a table with a header and one row an answer{other}.")
    inner = blank[: np.flatnonzero(~blank)[-1]]
    if inner.any():
        table.note(f"skipped {count(int(inner.sum()), 'blank row')}.")
    return table.take(~blank) if blank.any() else table


def head_depth(request: Request) -> int:
    """How many rows are searched for the header."""
    above = max((last for first, last in request.skipped_spans().values() if first <= HEAD_ROWS), default=0)
    return max(HEAD_ROWS + above, (request.reading.header_row or 0) + HEAD_ROWS // 2)


def to_table(grid: Grid, request: Request) -> Table:
    rows = np.arange(1, max(map(len, grid.cells), default=0) + 1)
    skipped = request.skip(rows)
    wanted = rows[: head_depth(request)][~skipped[: head_depth(request)]].tolist()
    head = {row: [cell_text(cells[row - 1]) for cells in grid.cells] for row in wanted}
    start = _header_row(head, grid, request)
    header = head[start]
    if any(any(cells) for row, cells in head.items() if row < start):
        request.notes.append(f"the header is in row {start}; what is above it is skipped.")
    below = [row for row, cells in head.items() if row > start and any(cells)]
    if extra := below[: qualtrics.extra_header_rows(header, [head[row] for row in below])]:
        request.notes.append(f"skipped the survey program's further header, in {rows_named(np.array(extra))}.")
        skipped[np.array(extra) - 1] = True
    data = start + np.flatnonzero(~skipped[start:]) if skipped[start:].any() else slice(start, None)
    body = [Column.of("", cells[data]) for cells in grid.cells]
    rows = rows[data]
    if start <= len(grid.fields):
        fields = [grid.fields[row - 1] for row in (start, *below[len(extra) :]) if row <= len(grid.fields)]
        header = _fitted_header(header, fields, body, rows, request)
    titles = clean_headers(header)
    kept = {
        name: replace(column, name=name)
        for position, (name, given, column) in enumerate(zip(titles, header, body, strict=True))
        if given or any(column.texts) or position in grid.formulas
    }
    table = Table(request.name, kept, rows, request.reading)
    formulas = {titles[position]: (position, np.array(found)) for position, found in grid.formulas.items()}
    for name, (position, found) in formulas.items():
        if start in found:
            request.warnings.append(f"in the header, {_no_result(position, np.array([start]))}")
        if len(found := np.intersect1d(found, rows)):
            add_fault(table, name, found[0], _no_result(position, found))
    if table.account.faults and not any(any(column.texts) for column in body):
        raise InputError(next(iter(table.account.faults.values())))
    table = without_blank_rows(_without_repeated_header(table, header, body))
    table = _without_total(_without_last_errors(table))
    for name, (_, found) in formulas.items():
        table.columns[name] = table.columns[name].with_texts(np.isin(table.rows, found), _NO_RESULT)
    if extra:
        qualtrics.warn_of_trials(table)
    return request.finish(table)


def _no_result(column: int, rows: np.ndarray) -> str:
    letters = ""
    column += 1
    while column:
        column, letter = divmod(column - 1, 26)
        letters = chr(ord("A") + letter) + letters
    more = f" The same holds for {count(len(rows) - 1, 'more row')}." if len(rows) > 1 else ""
    return (
        f"cell {letters}{rows[0]} holds a formula with no stored result. "
        f"Open the file in a spreadsheet, recalculate it and save it.{more}"
    )


def _header_row(head: dict[int, list[str]], grid: Grid, request: Request) -> int:
    stated = request.reading.header_row
    if not any(map(any, head.values())):
        for column, rows in grid.formulas.items():
            raise InputError(f"{request.name}: {_no_result(column, np.array(rows))}")
        if "skip_rows" in request.applied:
            raise InputError(f"{request.name} has nothing but the rows that are skipped. Correct --skip-rows.")
        if len(head) < HEAD_ROWS:
            raise InputError(f"{request.name} is empty. Give a table with a header and one row an answer.")
        raise InputError(
            f"{request.name} has nothing in its first {len(head)} rows. Pass --header-row if it starts later."
        )
    if stated is None:
        mapped = {names.key(name) for _, name in request.reading.columns}
        return list(head)[_header_position(list(head.values()), mapped)]
    if stated > len(grid.cells[0]):
        raise InputError(f"{request.name} has only {count(len(grid.cells[0]), 'row')}. Correct --header-row.")
    if stated not in head:
        raise InputError(f"{request.name}: --skip-rows leaves out row {stated}, which --header-row names. Correct one.")
    request.apply("header_row")
    return stated


def _header_position(head: list[list[str]], mapped: set[str]) -> int:
    """The first row with the most known names, among those that are wide enough and are not below the data."""
    filled = [sum(map(bool, row)) for row in head]
    typical = float(np.median([width for width in filled if width]))
    best = next(position for position, width in enumerate(filled) if width > typical / 2)
    most = 0
    for position, row in enumerate(head):
        # Below a possible header and beside a number, a dimension's name is an answer, as in best-worst tasks.
        answers = position > best and any(cell[:1].isdecimal() for cell in row)
        cells = [cell for cell in row if cell and not (answers and names.is_dimension(cell))]
        known = sum(names.is_known(cell) or names.key(cell) in mapped for cell in cells)
        if filled[position] > typical / 2 and known > most:
            best = position
            most = known
        if most > 1 and sum(parse_number(cell) is not None for cell in row) > typical / 2:
            break
    if best and qualtrics.holds_questions(head[best - 1], head[best:]):
        # Question texts serve as names only if the user's own names are not in the row above them.
        above, below = (len(mapped.intersection(map(names.key, row))) for row in head[best - 1 : best + 1])
        return best - (above > below)
    return best


def _fitted_header(
    header: list[str], fields: list[int], body: list[Column], rows: np.ndarray, request: Request
) -> list[str]:
    """The header of a text file, whose rows may have more cells than it has names."""
    if _has_row_names(fields, body):
        request.notes.append("the first cell of each row is read as a row name, as R writes them.")
        return ["", *header[:-1]]
    for column in body[fields[0] :]:
        if (filled := column.where(bool)).any():
            row = rows[filled.argmax()]
            raise InputError(
                f"{request.name}, row {row}: there are more cells than the header has names ({fields[0]}). "
                "Quote cells that hold the separator, or pass --separator or --header-row. "
                f"If the row holds no data, pass {skipping(request.kind, row)}."
            )
    return header


def _has_row_names(fields: list[int], body: list[Column]) -> bool:
    """R's write.table gives row names no header, so every row has one cell more, and the first ones all differ."""
    if {width for width in fields[1:] if width} != {fields[0] + 1} or not any(body[fields[0]].texts):
        return False
    filled = body[0].where(bool)
    return len(np.unique(body[0].codes[filled])) == filled.sum()


def _without_repeated_header(table: Table, header: list[str], body: list[Column]) -> Table:
    again = np.full(len(table), any(header))
    for given, column in zip(header, body, strict=True):
        if given and again.any():
            again &= column.where(given.__eq__)
    if not again.any():
        return table
    table.note(f"skipped the repeated header in {rows_named(table.rows[again])}.")
    return table.take(~again)


def _without_last_errors(table: Table) -> Table:
    """A formula that is filled down past the data leaves rows that hold nothing but its errors."""
    last = [column.text(-1) for column in table.columns.values()]
    if all(last) or not all(_SHEET_ERROR.fullmatch(text) for text in last if text):
        return table
    real = np.zeros(len(table), dtype=bool)
    for column in table.columns.values():
        real |= column.where(lambda text: text and not _SHEET_ERROR.fullmatch(text))
    if not real.any():
        return table
    after = np.arange(len(table)) > np.flatnonzero(real)[-1]
    for name, column in table.columns.items():
        # These two also mark a missing answer, so a column that is read may hold them.
        if (wrong := after & column.where(lambda text: text not in ("", "#N/A", "#NULL!"))).any():
            first = int(wrong.argmax())
            cause = f'"{column.text(first)}" is a spreadsheet\'s error. Correct the formula, or remove the row.'
            add_fault(table, name, table.rows[first], cause)
    table.note(f"skipped {rows_named(table.rows[after])}, with nothing but a spreadsheet's errors.")
    return table.take(~after)


def _without_total(table: Table) -> Table:
    """A last row is no answer if it is called a total or a mean, and a column's sum or mean bears that out."""
    columns = table.columns.values()
    named = [column for column in columns if _SUMMARY.fullmatch(names.key(column.text(-1)))]
    if len(table) < _LEAST_SUMMED or not any(np.sum(column.codes == column.codes[-1]) == 1 for column in named):
        return table
    for column in columns:
        numbers = column.spread([parse_number(text) for text in column.texts], float)
        above = numbers[:-1][np.isfinite(numbers[:-1])]
        if len(set(above)) > 1 and np.isclose(numbers[-1], [above.sum(), above.mean()], rtol=1e-6, atol=0).any():
            table.warn(f'skipped row {table.rows[-1]}, which sums up the rows above it (as in "{column.name}").')
            return table.take(np.arange(len(table) - 1))
    return table
