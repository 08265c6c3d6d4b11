"""One file with TTO answers and choices, split into the two tables."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from jaxval.answers.tto.table import tto_answer_columns
from jaxval.data import names
from jaxval.data.cells import Column, whole
from jaxval.data.choices.codes import choice_answer_columns, side_named
from jaxval.data.guesses import describes_respondents
from jaxval.data.layouts.dummies import dummy_columns
from jaxval.data.phrases import count, listed, rows_named, shown, typed_as
from jaxval.data.states.columns import StateReader, has_codes, is_code, levels_of
from jaxval.data.table import Table
from jaxval.errors import InputError
from jaxval.instruments import FULL_HEALTH

_METHODS = {
    "tto": ("tto", "ctto", "timetradeoff", "compositetto", "continuous", "cont", "c", "t"),
    "dce": ("dce", "dc", "dcea", "choice", "discretechoice", "pair", "pairs", "dichotomous", "dich", "binary", "d"),
}
_OTHER_TASKS = ("vas", "eqvas", "sg", "standardgamble", "rank", "ranking", "bws")
_MOST_METHODS = 8
_ENOUGH_CHOICES = 10  # answers that are all 0 or 1, before that is more than chance
_SIDED_METHOD = re.compile(r"(?:dce|dc|choice|pair)(?:alt|option|state)?([a-z]|\d{1,2}|left|right)")


def split_stacked(table: Table, states: StateReader) -> dict[str, Table]:
    """The TTO rows and the choice rows, each as a table of its own kind."""
    answers = tto_answer_columns(table)
    value = next(iter(answers.values()), None)
    # Bounds are for the TTO rows, and the choices may be only in the column of single answers beside them.
    if "lower" in answers and (single := table.find("value") or table.find("loss")):
        value = single
    choice = next(iter(choice_answer_columns(table).values()), None)
    if value is None and choice is None:
        raise table.absent("value")
    if value and choice and table.find("years") == value and not table.find("worse_than_dead"):
        value = None
    is_choice = _choice_rows(table, states, value or choice or "", choice or value or "")
    table.note(f"{count(int((~is_choice).sum()), 'row')} are TTO answers and {int(is_choice.sum()):,} are choices.")
    parts = {}
    if not is_choice.all():
        parts["tto"] = _one_state(
            _part(table=table, rows=~is_choice, states=states, role="value", own=value, other=choice), states
        )
    if is_choice.any():
        parts["dce"] = _with_sides(
            _part(table=table, rows=is_choice, states=states, role="choice", own=choice, other=value)
        )
    return parts


def check_one_kind(table: Table, kind: str) -> None:
    """Refuse a table of TTO answers or of choices that also has rows of another task."""
    if kind not in _METHODS:
        return
    remedy = f"For a file of TTO answers and choices, pass --stacked FILE; add --only {kind} to fit just one kind."
    for name, column in table.columns.items():
        if len(column.distinct) > _MOST_METHODS or column.numeric or table.is_named(name):
            continue
        kinds = [_task_named(text) for text in column.texts]
        if kind in kinds and set(kinds) - {kind, None} and _tells_tasks(table, name, kind):
            table.refuse(
                column.spread([each not in (kind, None) for each in kinds], bool),
                name,
                f"{{cell}} is another task, but every row would be read as --{kind}. {remedy} Otherwise remove such "
                f"rows, or pass {typed_as('--ignore-columns', name)} if the column means something else.",
            )
    if kind == "tto" and (marking := _marks_choices(table)):
        raise InputError(
            f"{table.name}: by {table.called(marking)}, some rows are choices, but all would be read as TTO answers. "
            f"{remedy} If they are not, pass {typed_as('--ignore-columns', marking)}."
        )


def _task_named(text: str) -> str | None:
    """The task that a word plainly names. A single letter may stand for anything."""
    key = names.key(text)
    return key if key in _OTHER_TASKS else _kind_named(text) if len(key) > 1 else None


def _tells_tasks(table: Table, name: str, kind: str) -> bool:
    """A column may instead give each respondent's arm, or the purpose of a choice."""
    if kind == "dce" and (choice := next(iter(choice_answer_columns(table).values()), None)):
        return not _are_sides(table, choice).all()
    return name == table.find("method") or not describes_respondents(table, table.columns[name])


def _are_sides(table: Table, name: str) -> np.ndarray:
    return table.columns[name].where(lambda text: side_named(text) in ("0", "1", "2", "A", "B"))


def _marks_choices(table: Table) -> str | None:
    """The column that shows some rows to be choices: by codes of methods, or by a second state."""
    value = table.find("value") or table.find("loss")
    if value is None:
        return None
    two_valued = _are_sides(table, value)
    if two_valued.sum() < _ENOUGH_CHOICES:
        return None
    groups = {}
    if (name := table.find("method")) and len(table.columns[name].distinct) == 2:
        groups[name] = [table.columns[name].codes == code for code in range(2)]
    sides = [name for side in ("", "a", "b") if (name := table.find("state", side))][-2:]
    if len(sides) == 2:
        first, second = (table.columns[name] for name in sides)
        impaired = [each.where(lambda text: is_code(text) and _is_impaired(text)) for each in (first, second)]
        differ = first.spread(first.texts) != second.spread(second.texts)
        groups[sides[int(impaired[1].sum() < impaired[0].sum())]] = [impaired[0] & impaired[1] & differ]
    for name, parts in groups.items():
        for rows in parts:
            answers = table.columns[value].codes[rows]
            if rows.sum() >= _ENOUGH_CHOICES and two_valued[rows].all() and len(np.unique(answers)) == 2:
                return name
    return None


def _side_in(text: str) -> str:
    """The side in a method such as DCE_A, which files with two rows a pair have."""
    parts = _SIDED_METHOD.fullmatch(names.key(text))
    return parts[1] if parts else ""


def _with_sides(table: Table) -> Table:
    name = table.find("method")
    if name is None or table.find("alternative"):
        return table
    sides = [_side_in(text) for text in table.columns[name].texts]
    if len(set(sides) - {""}) < 2:
        return table
    column = Column.of(name, table.columns[name].spread(sides))
    return replace(table, columns=table.columns | {"alternative": column})


def _kind_named(text: str) -> str | None:
    named = next((kind for kind, words in _METHODS.items() if names.key(text) in words), None)
    return named or ("dce" if _side_in(text) else None)


def _choice_rows(table: Table, states: StateReader, value: str, choice: str) -> np.ndarray:
    name = table.find("method")
    if name is None:
        return _choice_rows_by_content(table, states, value, choice)
    column = table.columns[table.claim(name, "method")]
    if any(map(_kind_named, column.texts)):
        unknown = column.where(lambda text: _kind_named(text) is None)
        table.refuse(unknown, name, "{cell} is neither TTO nor DCE. Correct the row, or remove rows of other tasks.")
        return column.where(lambda text: _kind_named(text) == "dce")
    table.refuse(column.empty(), name, "it is missing. Write TTO or DCE.")
    codes = column.spread([whole(text) for text in column.texts])
    groups = sorted(set(codes))
    if len(groups) == 2:
        answered = ~table.unanswered(choice)
        sided = _are_sides(table, choice) & answered
        shares = [sided[codes == code].sum() / max(answered[codes == code].sum(), 1) for code in groups]
        if max(shares) > 0.95 and min(shares) < 0.9:
            code = groups[int(np.argmax(shares))]
            table.note(f'rows with {code} in "{name}" are read as choices, since only their answers are two-valued.')
            return codes == code
    raise InputError(
        f'{table.name}, column "{name}": it is not clear which of {listed(map(shown, groups))} marks TTO answers and '
        "which marks choices. Write TTO and DCE there, or name another column with --columns method=YOURS."
    )


def _choice_rows_by_content(table: Table, states: StateReader, value: str, choice: str) -> np.ndarray:
    if value != choice:
        valued = ~table.unanswered(value)
        chosen = ~table.unanswered(choice)
        if not (valued & chosen).any():
            table.note(f'rows are told apart by whether "{value}" or "{choice}" is filled.')
            return chosen | (~valued & ~states.blank(table, "a") & ~states.blank(table, "b"))
    pair = ~states.blank(table, "a") & ~states.blank(table, "b")
    if pair.any() and not pair.all():
        table.note("rows with two states are read as choices, and rows with one as TTO answers.")
        return pair
    raise table.absent("method", ", which says TTO or DCE in each row")


def _part(table: Table, rows: np.ndarray, states: StateReader, role: str, own: str | None, other: str | None) -> Table:
    """Some rows, without the columns that only the other kind fills, and with their answers in a known column."""
    part = table.take(rows)
    if own is None or (other and part.columns[own].empty().all()):
        own = other or ""
        part.map_column(role, own)
    answers = set(tto_answer_columns(part).values()) if role == "value" else set()
    unfilled = {name for name, column in part.columns.items() if name != own and column.empty().all()} - answers
    if has_codes(part, "" if role == "value" else "a", "b") and (dummies := dummy_columns(table, states)):
        unfilled.update(name for columns in dummies.columns for name in columns)
    return replace(part, columns={name: column for name, column in part.columns.items() if name not in unfilled})


def _one_state(table: Table, states: StateReader) -> Table:
    """TTO rows keep their state on either side, with the other side empty or in full health."""
    sides = [side for side in ("a", "b") if states.columns(table, side)]
    if not sides or (dummy_columns(table, states) and not has_codes(table, *sides)):
        return table
    columns = {side: states.columns(table, side) for side in sides}
    table.used.update(name for found in columns.values() for name in found)
    if has_codes(table, "") or len(states.columns(table)) > 1:
        return table
    codes = {side: states.read(table, side, blank=True) for side in sides}
    impaired = {side: Column.of("", states.from_best(codes[side])).where(_is_impaired) for side in sides}
    side = max(sides, key=lambda each: impaired[each].sum())
    for other in set(sides) - {side}:
        clash = impaired[other] & (codes[other] != codes[side])
        if clash.any():
            raise table.error(
                int(clash.argmax()),
                columns[other][0],
                f"TTO rows have their state in {columns[side][0]}, but this side holds another "
                f"({rows_named(table.rows[clash])}). Empty it, or name the column with --columns state=YOURS.",
            )
    table.note(f"the state of a TTO row is read from {', '.join(columns[side])}.")
    state = replace(
        Column.of("state", codes[side]), origins=np.full(len(table), columns[side][0], dtype=object), sources=()
    )
    return replace(table, columns=table.columns | {"state": state})


def _is_impaired(code: str) -> bool:
    return code not in ("", FULL_HEALTH) and set(levels_of(code)) != {1}
