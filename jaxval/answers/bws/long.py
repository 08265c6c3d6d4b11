"""Best-worst tasks with one row a dimension, or one row a pick, reshaped to one row a task."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxval.answers.bws.picks import (
    NO_PICK,
    PICKS,
    SCREEN_ORDER,
    dimension_keys,
    dimension_names,
    fitting_advice,
    key_of,
    read_dimensions,
    written_orders,
)
from jaxval.data import names
from jaxval.data.cells import Column, is_missing
from jaxval.data.guesses import varies_within
from jaxval.data.states.columns import StateReader
from jaxval.data.table import Table
from jaxval.errors import InputError
from jaxval.instruments import Instrument

_PICK_WORDS = {name: name for name in PICKS} | {"secondbest": "best2", "secondworst": "worst2"}
_NO_DIMENSION = "the dimension is missing. Fill it in, or remove the row."
_MOST_ROWS = 0.95


def dimension_column(table: Table) -> str | None:
    return table.match([["dimension"], ["attribute", "domain"]], "dimension")


def from_long(table: Table, states: StateReader, name: str) -> Table:
    """`name` is the column of dimensions. Cells are checked first, while each still has its own row."""
    table.claim(name, "dimension")
    instrument = _instrument(table, states, name)
    dimension = read_dimensions(table, name, instrument)
    table.refuse(dimension == NO_PICK, name, _NO_DIMENSION)
    keys = _task_keys(table)
    same = f"Rows with the same {' and '.join(map(table.called, keys))} are one task."
    table.note(f"read as long, with one row a dimension. {same}")
    task = pd.DataFrame({key: table.labels(key) for key in keys}).groupby(keys, sort=False).ngroup().to_numpy()
    first = np.unique(task, return_index=True)[1]
    size = len(instrument.dimensions)

    def across(column: str, cells: np.ndarray) -> np.ndarray:
        """One number a row, as (tasks, dimensions)."""
        twice = pd.Series(task * size + dimension).duplicated().to_numpy()
        table.refuse(twice, name, '{cell} is in this task twice. Give each task its own "task" number.')
        cause = f'this task lacks a dimension, so its "{column}" is not known. Give it all {size} rows. {same}'
        table.refuse(np.bincount(task)[task] < size, name, cause)
        wide = np.zeros((len(first), size), int)
        wide[task, dimension] = cells
        return wide

    made: dict[str, tuple[str, np.ndarray]] = {}  # role -> the column behind it, and one cell a task
    if not states.columns(table):
        if (level := table.find("level")) is None:
            raise table.absent("level", ', which one row a dimension needs, nor "state"')
        levels = across(level, _whole_numbers(table, table.claim(level, "level"), "level"))
        made["state"] = level, np.array(["-".join(map(str, row)) for row in levels.tolist()], dtype=object)
    if position := table.find("position"):
        positions = across(position, _whole_numbers(table, table.claim(position, "position"), "position"))
        odd = (np.sort(positions, axis=1) != np.arange(1, size + 1)).any(1)[task]
        table.refuse(odd, position, f"this task's positions are not 1 to {size}, each once. Correct them.")
        made[SCREEN_ORDER] = position, written_orders(np.argsort(positions, axis=1), instrument.dimensions)
    for role, (column, marked) in _marks(table).items():
        again = marked & (pd.Series(marked).groupby(task).cumsum().to_numpy() > 1)
        table.refuse(again, column, f"this task has a second row marked as {role}. Mark one.")
        picked = np.full(len(first), NO_PICK)
        picked[task[marked]] = dimension[marked]
        made[role] = column, dimension_names(picked, instrument.dimensions)
    columns = _of_tasks(table, states, task, first, keys, {name, *(column for column, _ in made.values())})
    for role, (column, cells) in made.items():
        origins = np.full(len(first), table.own_names(column)[0], dtype=object)
        columns[role] = replace(Column.of(role, cells), origins=origins, sources=())
    mapped = {role: own for role, own in table.mapped.items() if own in columns and own not in made}
    return replace(table, columns=columns, rows=table.rows[first], mapped=mapped, used=table.used - set(made))


def _instrument(table: Table, states: StateReader, name: str) -> Instrument:
    """One whose dimensions these are. Their levels are settled later, with the states."""
    if states.instrument:
        return states.instrument
    column = table.columns[name]
    table.refuse(column.where(is_missing), name, _NO_DIMENSION)
    for instrument in states.candidates():
        # A few other names are slips, which are then refused with their rows.
        known = column.spread([key_of(text) in dimension_keys(instrument) for text in column.texts], bool)
        if known.mean() >= _MOST_ROWS and not all(key_of(text).isdecimal() for text in column.texts):
            states.family = instrument
            return instrument
    raise InputError(
        f"{table.name}, column {table.called(name)}: the order of these dimensions in a state is not known. "
        'Pass --instrument, with a built-in name or as "pain=4,mood=3".' + fitting_advice(column.texts)
    )


def _task_keys(table: Table) -> list[str]:
    """The columns that together tell tasks apart."""
    own = table.find("task") or table.find("state")
    if own is None:
        raise table.absent("task", ", which one row a dimension needs")
    if own != table.find("state"):
        table.consult(own, "task")
    return [each for each in (table.find("respondent") or table.find("block"), own) if each]


def _whole_numbers(table: Table, name: str, what: str) -> np.ndarray:
    numbers = table.numbers(name)
    odd = ~np.isfinite(numbers) | (numbers < 1) | (numbers != np.round(numbers))
    table.refuse(odd, name, f"{{cell}} is not a {what}. Write a whole number from 1 upwards.")
    return numbers.astype(int)


def _marks(table: Table) -> dict[str, tuple[str, np.ndarray]]:
    """For each pick, its column and the rows that it marks: by 1 and 0, or by its name in a column `pick`."""
    marks = {}
    for role in PICKS:
        if name := table.find(role):
            table.columns[name] = table.columns[name].with_texts(table.unanswered(name))
            marks[role] = table.claim(name, role), table.yes_no(name, blank=True) == 1
    if marks or (name := table.find("pick")) is None:
        return marks
    unmarked = table.unanswered(table.claim(name, "pick")) | table.columns[name].where("0".__eq__)
    column = table.columns[name]
    words = column.spread([_PICK_WORDS.get(names.key(text), "") for text in column.texts])
    table.refuse((words == "") & ~unmarked, name, f"{{cell}} is not a pick. Write {', '.join(PICKS)}, or nothing.")
    return {role: (name, words == role) for role in PICKS if (words == role).any()}


def _of_tasks(
    table: Table, states: StateReader, task: np.ndarray, first: np.ndarray, keys: list[str], read: set[str]
) -> dict[str, Column]:
    """The other columns that describe a whole task."""
    needed = {*states.columns(table), *(table.named(asked) or table.find(asked) for asked in table.account.wanted)}
    columns = {}
    for name, column in table.columns.items():
        if name in read:
            continue
        if name in keys:  # a label may be spelled in several ways, as 1 and 1.0
            columns[name] = column.take(first)
            continue
        varies = varies_within(task, column.codes)
        if name in needed:
            table.refuse(varies, name, "it varies within a task. Give all rows of a task one value.")
        if not varies.any():
            columns[name] = column.take(first)
    return columns
