"""Warnings about columns that were not read, though they tell a task's alternatives apart."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxval.data import names
from jaxval.data.cells import Column, is_missing, parse_number, stack_columns
from jaxval.data.choices.codes import identity, sides_of
from jaxval.data.direction import level_matrix
from jaxval.data.guesses import describes_respondents, varies_within
from jaxval.data.layouts.flags import is_binary
from jaxval.data.layouts.marks import families
from jaxval.data.phrases import listed, typed_as
from jaxval.data.states.codes import holds_codes
from jaxval.data.study import ROW
from jaxval.data.table import DOUBTFUL, Table
from jaxval.instruments import DEAD

_SPARE_STATES = 8  # that must follow a rule beyond those which fix it, before it is more than chance
_ROUNDING = 0.02  # what rounding leaves unexplained of a value set's spread
_OF_ONE_STATE = re.compile("full|perfect|best|pits|worst|const|intercept|any|^n[2-9]")
_MOST_WARNINGS = 3
_OPTIONAL = {key for role in names.OPTIONAL if role != "weight" for tier in names.spellings(role) for key in tier}
_ANSWER_STEMS = ("chose", "chosen", "choice", "prefer", "prefers", "preferred", "selected")


@dataclass(frozen=True)
class _Attribute:
    """What each alternative has in one column, or in one column a side."""

    stem: str
    cells: Column
    columns: Mapping[str, str]  # side, or "" -> the table's column


def check_rows(
    table: Table,
    kind: str,
    codes: np.ndarray,
    tasks: np.ndarray,
    places: Sequence[np.ndarray],
    answer: np.ndarray | None,
) -> None:
    """For one row an alternative. A column is harmless if it numbers rows or `places`, or repeats the answer."""
    found = []
    for name in unread_columns(table):
        column = table.columns[name]
        if not varies_within(tasks, column.codes).any():
            continue
        harmless = (
            _numbers_rows(column)
            or (answer is not None and _one_to_one(column.codes, answer))
            or (_names_places(column) and any(_one_to_one(column.codes, place) for place in places))
        )
        if not harmless or names.key(name) in names.YEARS_STEMS:
            found.append(_Attribute(names.key(name), column, {"": name}))
    _warn(table, kind, [each for each in found if _matters(each, codes, tasks)])


def _names_places(column: Column) -> bool:
    labels = {identity(text) for text in column.texts}
    return labels == {str(at + 1) for at in range(len(labels))} or labels == set(sides_of(labels, len(labels)))


def check_sides(table: Table, kind: str, codes: np.ndarray) -> None:
    """For one row a task. `codes` has shape (tasks, alternatives)."""
    found = list(_sided_attributes(table, codes.shape[1]))
    if found:
        tasks = np.tile(np.arange(len(table)), codes.shape[1])
        _warn(table, kind, [each for each in found if _matters(each, codes.T.ravel(), tasks)])


def check_differences(table: Table) -> None:
    """For pairs given as differences of dummies, where any other difference describes the alternatives too."""
    found = []
    for name in unread_columns(table):
        numbers = distinct_numbers(table.columns[name])
        signed = numbers is not None and (numbers < 0).any() and (numbers > 0).any()
        if signed and not describes_respondents(table, table.columns[name]):
            found.append(name)
    if found:
        own = [each for name in found for each in table.own_names(name)]
        table.warn(
            f"{subject(own)} not read, but may hold a difference between the two sides. For years, give state_a, "
            f"state_b, years_a and years_b. {_to_ignore(own)}",
            DOUBTFUL,
        )


def unread_columns(table: Table) -> list[str]:
    """The columns that have no role, and that no message has yet explained."""
    return [
        name
        for name in table.columns
        if name not in table.used
        and name != ROW
        and names.key(name) not in _OPTIONAL
        and not table.is_named(name)
        and any(own not in table.account.roles for own in table.own_names(name))
        and not table.account.explained.intersection(table.own_names(name))
    ]


def _sided_attributes(table: Table, size: int) -> Iterator[_Attribute]:
    sides = names.SIDES[:size]
    taken: set[str] = set()
    for stem, marked in sorted(families(unread_columns(table)).items(), key=lambda family: -len(family[1])):
        columns = {names.side_marked(mark) or "?": name for mark, name in marked.items() if name not in taken}
        if not columns or stem in _ANSWER_STEMS:
            continue
        if not set(columns) <= set(sides):
            if stem in names.STATE_STEMS and any(holds_codes(table.columns[name]) for name in columns.values()):
                _warn_of_lost_states(table, list(columns.values()))
            continue
        # Questionnaires number their items too, and a lone d_age is no attribute of a fourth alternative.
        unsure = len(columns) == 1 or any(mark.isdecimal() for mark in marked)
        if unsure and all(describes_respondents(table, table.columns[name]) for name in columns.values()):
            continue
        if len(columns) == 1 and not _marks_one_side(table, stem, *next(iter(columns.items()))):
            continue
        taken.update(columns.values())
        nothing = Column("", np.zeros(len(table), dtype=int), np.array([""], dtype=object))
        parts = [table.columns[columns[side]] if side in columns else nothing for side in sides]
        yield _Attribute(stem, stack_columns(stem, parts), columns)


def _marks_one_side(table: Table, stem: str, side: str, name: str) -> bool:
    """Whether a column with no fellow, such as cost_b or asc3, is of one alternative. Mostly q1 is not."""
    if any(names.key(own).startswith("alt") for own in table.own_names(name)):
        return True
    numbered = name[-1].isdecimal()
    return (
        names.key(name).startswith(stem) and not (numbered and side <= "b") and not _numbers_rows(table.columns[name])
    )


def _warn_of_lost_states(table: Table, columns: list[str]) -> None:
    own = [each for name in columns for each in table.own_names(name)]
    table.warn(
        f"{subject(own)} not read, since alternatives run from a or 1 with no gap. Name each alternative's column "
        f"with --columns state_a=YOURS,state_b=YOURS,... {_to_ignore(own)}",
        DOUBTFUL,
    )


def distinct_numbers(column: Column) -> np.ndarray | None:
    """One number a distinct cell, if all are numbers or empty."""
    if column.numeric:
        return column.distinct.astype(float)
    parsed = [np.nan if is_missing(text) else parse_number(text) for text in column.texts]
    return None if None in parsed else np.array(parsed, dtype=float)


def _numbers_rows(column: Column) -> bool:
    if len(column.distinct) < len(column.codes):
        return False
    numbers = distinct_numbers(column)
    if numbers is None or names.is_label(column.name):
        return True
    return bool(np.ptp(numbers) == len(numbers) - 1 or (np.diff(numbers[column.codes]) > 0).all())


def _one_to_one(one: np.ndarray, other: np.ndarray) -> bool:
    return not varies_within(one, other).any() and not varies_within(other, one).any()


def _matters(attribute: _Attribute, codes: np.ndarray, tasks: np.ndarray) -> bool:
    living = (codes != "") & (codes != DEAD)
    cells = attribute.cells.take(living)
    if not varies_within(tasks[living], cells.codes).any():
        return False
    state, distinct = pd.factorize(codes[living])
    if attribute.stem in names.YEARS_STEMS or varies_within(state, cells.codes).any():
        return True
    levels = np.nan_to_num(level_matrix(distinct)).astype(int)
    cells = cells.take(np.unique(state, return_index=True)[1])
    # A flag on one state: that state may only stand in for dead, an opt-out or what was not offered.
    if len(cells.distinct) == 2 and np.bincount(cells.codes).min() == 1:
        return not _OF_ONE_STATE.search(attribute.stem)
    return not (_recurs(state, tasks[living]) or _follows_from_levels(attribute.stem, cells, levels))


def _recurs(state: np.ndarray, tasks: np.ndarray) -> bool:
    """Whether states recur in different tasks. Where each is in one task, any attribute seems to follow from it."""
    tokens = np.random.default_rng(0).integers(2**40, size=state.max() + 1)
    content = np.bincount(tasks, tokens[state])[tasks]
    appearances = len(pd.DataFrame({"content": content, "state": state}).drop_duplicates())
    return bool(appearances - len(tokens) >= max(_SPARE_STATES, len(tokens) / 2))


def _follows_from_levels(stem: str, cells: Column, levels: np.ndarray) -> bool:
    """Whether one cell a state is its label, a level, a summary of its levels, or a sum over them."""
    numbers = distinct_numbers(cells)
    labels = numbers is None or names.is_label(stem) or any(word in stem for word in ("state", "profile", "card"))
    if names.is_dimension(stem) or (labels and len(cells.distinct) == len(levels)):
        return True
    profiles = np.unique(np.sort(levels, axis=1), axis=0, return_inverse=True)[1].ravel()
    for groups in (*levels.T, levels.sum(axis=1), levels.max(axis=1), profiles):
        if len(levels) - len(np.unique(groups)) >= _SPARE_STATES and not varies_within(groups, cells.codes).any():
            return True
    if numbers is None or not np.isfinite(numbers).all():
        return False
    values = numbers[cells.codes]
    terms = np.column_stack([own == level for own in (*levels.T, levels.max(axis=1)) for level in np.unique(own)])
    fitted, _, rank, _ = np.linalg.lstsq(terms.astype(float), values, rcond=None)
    return bool(len(values) - rank >= _SPARE_STATES and np.std(values - terms @ fitted) < _ROUNDING * np.std(values))


def subject(own: Sequence[str]) -> str:
    quoted = listed((f'"{name}"' for name in own), 12)
    return f"column {quoted} is" if len(own) == 1 else f"columns {quoted} are"


def _to_ignore(own: Sequence[str]) -> str:
    return f"If that has no bearing on the answers, pass {typed_as('--ignore-columns', *own)}."


def _warn(table: Table, kind: str, attributes: list[_Attribute]) -> None:
    def own_names(some: Sequence[_Attribute]) -> list[str]:
        return [own for each in some for name in each.columns.values() for own in table.own_names(name)]

    # Years and flags have remedies of their own, so they come first.
    attributes.sort(key=lambda each: (each.stem not in names.YEARS_STEMS, not is_binary(each.cells)))
    task = "ranking" if kind == "rank" else "task"
    cause = f"not read, but the alternatives of a {task} differ there, and not by their states alone."
    for each in attributes[:_MOST_WARNINGS]:
        own = own_names([each])
        table.warn(f"{subject(own)} {cause} {_remedy(table, kind, each)} {_to_ignore(own)}", DOUBTFUL)
    if own := own_names(attributes[_MOST_WARNINGS:]):
        table.warn(f"{subject(own)} {cause} {_to_ignore(own)}", DOUBTFUL)


def _remedy(table: Table, kind: str, attribute: _Attribute) -> str:
    def naming(role: str) -> str:
        if any(len(table.own_names(name)) > 1 for name in attribute.columns.values()):
            return typed_as("--columns", f"{role}={attribute.stem}")
        entries = [
            f"{role}{'_' if side else ''}{side}={table.own_names(name)[0]}" for side, name in attribute.columns.items()
        ]
        return typed_as("--columns", *entries)

    if is_binary(attribute.cells):
        return (
            f"If 1 marks what was offered, pass {naming('available')}; if dead, {naming('dead')}; if an opt-out, "
            f"{naming('opt_out')}."
        )
    has_years = any(role.startswith("years") for roles in table.account.roles.values() for role in roles)
    if kind in ("dce", "rank") and not has_years and distinct_numbers(attribute.cells) is not None:
        return f"If it holds years of life, pass {naming('years')}. The model has no term for anything else."
    return "The model has no term for it, which can bias the values."
