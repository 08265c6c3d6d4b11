"""How one kind of table is read, whatever its format and layout."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxval.data.layouts.dummies import with_states_from_dummies
from jaxval.data.layouts.wide import from_numbered
from jaxval.data.phrases import count, rows_named
from jaxval.data.states.codes import is_unconscious
from jaxval.data.states.columns import StateReader
from jaxval.data.table import Table
from jaxval.errors import InputError

AnswerColumns = dict[str, str]  # role -> the table's column
TidyColumns = dict[str, np.ndarray]


class Tasks(NamedTuple):
    table: Table  # the cells, with one row for each entry of the tidy columns
    columns: TidyColumns
    left_out: Table  # the rows that had no answer
    answered: bool


class Reader:
    """By default, a row has a `state` and a number for each of `answer_roles`. Numbered wide columns are read too.

    Answers are `required` for a fit. Otherwise, as for a plan or a prediction, a table may lack some or all.
    """

    answer_roles: tuple[str, ...]  # the tidy names of the columns that can hold an answer, the usual one first
    # Names that say how to read the tidy table, so that no other column may keep one. By default, `answer_roles`.
    reserved: tuple[str, ...] = ()

    def __init__(self, *answer_roles: str) -> None:
        if answer_roles:
            self.answer_roles = answer_roles

    def tasks(self, table: Table, states: StateReader, required: bool) -> Tasks:
        """The steps below, in order."""
        table = self.reshape(table, states)
        answers = self.answer_columns(table)
        self.require_columns(table, answers, required)
        table = self.usable_rows(table, states, answers)
        table, answers, left_out = without_unanswered(table, answers, self.unanswered(table, answers), required)
        return Tasks(table, self.read(table, states, answers, required), left_out, bool(answers))

    def reshape(self, table: Table, states: StateReader) -> Table:
        """The table with one row an answer, whichever layout it came in."""
        return from_numbered(with_states_from_dummies(table, states, False), states, self.answer_roles)

    def answer_columns(self, table: Table) -> AnswerColumns:
        return {role: name for role in self.answer_roles if (name := table.find(role))}

    def require_columns(self, table: Table, answers: AnswerColumns, required: bool) -> None:
        if required and not answers:
            raise table.absent(self.answer_roles[0])
        if required or table.find("respondent"):
            table.require("respondent")

    def usable_rows(self, table: Table, states: StateReader, answers: AnswerColumns) -> Table:
        """Without the answers for "unconscious"."""
        name = table.find("state")
        if name is None or table.columns[name].numeric:
            return table
        rows = table.columns[name].where(is_unconscious)
        if not rows.any() or rows.all():
            return table
        table.warn(
            f'left out {count(int(rows.sum()), "answer")} for "unconscious", which the instrument cannot describe '
            f"({rows_named(table.rows[rows])})."
        )
        return table.take(~rows)

    def unanswered(self, table: Table, answers: AnswerColumns) -> np.ndarray:
        """Rows without an answer. Cells with a code for missing are emptied on the way."""
        if not answers:
            return np.ones(len(table), dtype=bool)
        masks = [table.unanswered(name) for name in answers.values()]
        for name, mask in zip(answers.values(), masks, strict=True):
            if (mask != table.columns[name].empty()).any():
                table.columns[name] = table.columns[name].with_texts(mask)
        return np.all(masks, axis=0)

    def read(self, table: Table, states: StateReader, answers: AnswerColumns, required: bool) -> TidyColumns:
        """The kind's own tidy columns. `table.refuse` names the row and column of a bad cell."""
        columns = {"state": states.read(table)}
        for role, name in answers.items():
            columns[role] = table.numbers(table.claim(name, role), blank=not required)
            table.refuse(np.isinf(columns[role]), name, "{cell} is not an answer. Correct the row.")
        return columns


def without_unanswered(
    table: Table, answers: AnswerColumns, empty: np.ndarray, required: bool
) -> tuple[Table, AnswerColumns, Table]:
    """The rows to read, their columns of answers, and the rows left out. A column that is all empty is no answer."""
    left_out = table.take(empty & required)
    if required and empty.any():
        name = table.called(next(iter(answers.values())))
        if empty.all():
            raise InputError(f"{table.name}, column {name}: there are no answers. Fill them in, or check --columns.")
        table.warn(f"left out {count(int(empty.sum()), 'missing answer')} in {name} ({rows_named(table.rows[empty])}).")
        return table.take(~empty), answers, left_out
    if empty.all():
        table.used.update(answers.values())
        return table, {}, left_out
    return table, answers, left_out
