"""Best-worst tasks with one row a dimension, or one row a pick, reshaped to one row a task."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxval.answers.bws.picks import (
    NO_PICK,
    PICKS,
    PLACES,
    SCREEN_ORDER,
    dimension_names,
    fitting_advice,
    key_of,
    names_dimensions,
    pick_keys,
    read_dimensions,
    written_orders,
)
from jaxval.data import names
from jaxval.data.cells import Column, is_missing, parse_yes_no, whole
from jaxval.data.guesses import varies_within
from jaxval.data.layouts.flags import is_binary
from jaxval.data.layouts.rivals import warn_of_answers
from jaxval.data.layouts.unread import unread_columns
from jaxval.data.layouts.wide import melt
from jaxval.data.phrases import typed_as
from jaxval.data.states.columns import StateReader
from jaxval.data.states.terms import level_keys
from jaxval.data.table import Table
from jaxval.errors import InputError
from jaxval.instruments import Instrument

_PICK_WORDS = {word: pick for pick, place in PLACES.items() for word in names.pick_spellings(place)}
_PICK_WORDS |= {"b": "best", "1": "best", "+1": "best", "w": "worst", "-1": "worst"}
_PICK_COLUMNS = [["pick"], ["bw", "bestworst"]]
# As the R packages support.BWS2 and bwsTools name their columns.
_DIMENSION_COLUMNS = [["dimension"], ["attribute", "domain"], ["attcha"], ["att"]]
_CHOSEN_COLUMNS = [*names.spellings("choice"), ["res"], ["value"]]
_PAIRED = {"best": ("BEST.AT", "BEST.LV"), "worst": ("WORST.AT", "WORST.LV")}
_NO_DIMENSION = "the dimension is missing. Fill it in, or remove the row."
_MOST_ROWS = 0.95


def dimension_column(table: Table, states: StateReader) -> str | None:
    if name := table.match(_DIMENSION_COLUMNS, "dimension"):
        return name
    for name in filter(None, map(table.named, ("item", "label"))):
        if any(names_dimensions(table.columns[name], each) for each in states.candidates()):
            return name
    return None


def from_pairs(table: Table) -> Table:
    """The paired table of support.BWS2 has a row for each possible best and worst. Each becomes two rows."""
    if not all(table.named(name) for own in _PAIRED.values() for name in own):
        return table
    groups = [
        {role: table.named(name) or "" for role, name in zip(("dimension", "level"), own, strict=True)}
        for own in _PAIRED.values()
    ]
    others = {name: column for name, column in table.columns.items() if names.key(name) not in _PAIRED}
    return melt(replace(table, columns=others), groups, {"pick": list(_PAIRED)})


def from_long(table: Table, states: StateReader, name: str) -> Table:
    """`name` is the column of dimensions. Cells are checked first, while each still has its own row."""
    table.claim(name, "dimension")
    instrument = _instrument(table, states, name)
    named = _named_levels(table, name, instrument)
    dimension = read_dimensions(table, name, instrument) if named is None else named[:, 0]
    table.refuse(dimension == NO_PICK, name, _NO_DIMENSION)
    keys = _task_keys(table)
    same = f"Rows with the same {' and '.join(map(table.called, keys))} are one task."
    table.note(f"read as long, with one row a dimension. {same}")
    task = pd.DataFrame({key: table.labels(key) for key in keys}).groupby(keys, sort=False).ngroup().to_numpy()
    first = np.unique(task, return_index=True)[1]
    size = len(instrument.dimensions)

    marks, in_sets = _marks(table)

    def across(column: str, cells: np.ndarray) -> np.ndarray:
        """One number a row, as (tasks, dimensions)."""
        place = task * size + dimension
        twice = varies_within(place, cells) if in_sets else pd.Series(place).duplicated().to_numpy()
        table.refuse(twice, name, '{cell} is in this task twice. Give each task its own "task" number.')
        cause = f'this task lacks a dimension, so its "{column}" is not known. Give it all {size} rows. {same}'
        table.refuse(np.bincount(np.unique(place) // size)[task] < size, name, cause)
        wide = np.zeros((len(first), size), int)
        wide[task, dimension] = cells
        return wide

    made: dict[str, tuple[str, np.ndarray]] = {}  # role -> the column behind it, and one cell a task
    whole_state = states.columns(table)
    level = table.match([["level"], ["levcha"], ["lev"]], "level") or (None if named is None else name)
    # Columns that are called after the dimensions may be dummies, which differ from row to row.
    if not whole_state or (level and len(whole_state) > 1 and _varies(table, whole_state, task)):
        if level is None:
            raise table.absent("level", ', which one row a dimension needs, nor "state"')
        levels = across(level, _levels(table, level, instrument, dimension))
        made["state"] = level, np.array(["-".join(map(str, row)) for row in levels.tolist()], dtype=object)
        whole_state = []
    if position := table.find("position"):
        positions = across(position, _whole_numbers(table, table.claim(position, "position"), "position"))
        odd = (np.sort(positions, axis=1) != np.arange(1, size + 1)).any(1)[task]
        table.refuse(odd, position, f"this task's positions are not 1 to {size}, each once. Correct them.")
        made[SCREEN_ORDER] = position, written_orders(np.argsort(positions, axis=1), instrument.dimensions)
    for role, (column, marked) in marks.items():
        again = marked & (pd.Series(marked).groupby(task).cumsum().to_numpy() > 1)
        table.refuse(again, column, f"this task has a second row marked as {role}. Mark one.")
        picked = np.full(len(first), NO_PICK)
        picked[task[marked]] = dimension[marked]
        made[role] = column, dimension_names(picked, instrument.dimensions)
    if marks:
        _check_unread_marks(table, task, np.any([marked for _, marked in marks.values()], axis=0), dimension)
    columns = _of_tasks(table, whole_state, task, first, keys, {name, *(column for column, _ in made.values())})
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
        keys = pick_keys(instrument) | level_keys(instrument)
        known = column.spread([key_of(text) in keys for text in column.texts], bool)
        if known.mean() >= _MOST_ROWS and not all(key_of(text).isdecimal() for text in column.texts):
            states.family = instrument
            return instrument
    raise InputError(
        f"{table.name}, column {table.called(name)}: the order of these dimensions in a state is not known. "
        'Pass --instrument, with a built-in name or as "pain=4,mood=3".' + fitting_advice(column.texts)
    )


def _task_keys(table: Table) -> list[str]:
    """The columns that together tell tasks apart."""
    own = table.find("task") or table.named("Q") or table.find("state") or _block_of_respondent(table)
    if own is None:
        raise table.absent("task", ", which one row a dimension needs")
    if own != table.find("state"):
        table.consult(own, "task")
    return [each for each in (table.find("respondent") or table.find("block"), own) if each]


def _block_of_respondent(table: Table) -> str | None:
    """In a design of balanced incomplete blocks, each block is one task."""
    return table.find("block") if table.find("respondent") else None


def _whole_numbers(table: Table, name: str, what: str) -> np.ndarray:
    numbers = table.numbers(name)
    odd = ~np.isfinite(numbers) | (numbers < 1) | (numbers != np.round(numbers))
    table.refuse(odd, name, f"{{cell}} is not a {what}. Write a whole number from 1 upwards.")
    return numbers.astype(int)


def _varies(table: Table, columns: list[str], task: np.ndarray) -> bool:
    return any(varies_within(task, table.columns[name].codes).any() for name in columns)


def _named_levels(table: Table, name: str, instrument: Instrument) -> np.ndarray | None:
    """Each row's dimension and level, if every cell names both, as MO3 does."""
    column = table.columns[name]
    found = [level_keys(instrument).get(names.key(text)) for text in column.texts]
    if None in found:
        return None
    return column.spread([(at, instrument.numbered(at, level)) for at, level in filter(None, found)], int)


def _levels(table: Table, name: str, instrument: Instrument, dimension: np.ndarray) -> np.ndarray:
    """Each row's level, as the instrument numbers it."""
    named = _named_levels(table, name, instrument)
    if named is not None:
        table.refuse(named[:, 0] != dimension, name, "{cell} is not a level of this row's dimension. Correct the row.")
        table.claim(name, "level")
        return named[:, 1]
    if names.key(name) == "levcha":
        name = table.named("LEV") or name
    return _whole_numbers(table, table.claim(name, "level"), "level")


def _marks(table: Table) -> tuple[dict[str, tuple[str, np.ndarray]], bool]:
    """For each pick, its column and the rows that it marks; and whether each pick has a set of rows of its own.

    A pick has a column of 1 and 0, or one column names the pick of each row. Beside a column that marks the chosen
    rows, that one says which pick a row was offered for.
    """
    marks = {}
    for role in PICKS:
        if name := table.find(role):
            column = table.columns[name].with_texts(table.unanswered(name))
            signed = column.where(lambda text: key_of(text) == "-1") & (PLACES[role] < 0)
            table.columns[name] = column.with_texts(signed, "1")
            marks[role] = table.claim(name, role), table.yes_no(name, blank=True) == 1
    if marks:
        return marks, False
    chosen = table.match(_CHOSEN_COLUMNS, "choice")
    name = table.match(_PICK_COLUMNS, "pick") or _column_of_pick_words(table) or chosen
    if name is None:
        return marks, False
    unmarked = table.unanswered(table.claim(name, "pick")) | table.columns[name].where(lambda text: whole(text) == "0")
    column = table.columns[name]
    words = column.spread([_PICK_WORDS.get(key_of(text), "") for text in column.texts])
    cause = f"{{cell}} is not a pick. Write {', '.join(PICKS)}, or nothing; or 1 for the best and -1 for the worst."
    table.refuse((words == "") & ~unmarked, name, cause)
    in_sets = chosen not in (None, name) and not unmarked.any() and is_binary(table.columns[chosen or name])
    if chosen and in_sets:
        name = table.claim(chosen, "chosen")
        unmarked = table.yes_no(name, blank=True) != 1
    return {role: (name, (words == role) & ~unmarked) for role in PICKS if (words == role).any()}, in_sets


def _column_of_pick_words(table: Table) -> str | None:
    for name in unread_columns(table):
        keys = {names.key(text) for text in table.columns[name].texts} - {""}
        if {"best", "worst"} <= keys <= _PICK_WORDS.keys():
            return name
    return None


def _check_unread_marks(table: Table, task: np.ndarray, marked: np.ndarray, dimension: np.ndarray) -> None:
    """Warn of a column that marks one further row of each task, as a later pick would, and is no dummy."""
    for name in unread_columns(table):
        if is_binary(table.columns[name]):
            own = table.columns[name].where(lambda text: parse_yes_no(text) == 1)
            once = np.mean(np.bincount(task, own) == 1) >= _MOST_ROWS
            if once and not (own & marked).any() and len(np.unique(dimension[own])) > 1:
                option = typed_as("--columns", f"best2={name}")
                warn_of_answers(table, [name], f"If it marks a later pick, name it, as in {option}.")


def _of_tasks(
    table: Table, state: list[str], task: np.ndarray, first: np.ndarray, keys: list[str], read: set[str]
) -> dict[str, Column]:
    """The other columns that describe a whole task."""
    needed = {*state, *(table.named(asked) or table.find(asked) for asked in table.account.wanted)}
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
