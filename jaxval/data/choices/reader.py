"""Reading choices, with one row a task or one row an alternative."""

from __future__ import annotations

import numpy as np

from jaxval.data.choices.codes import choice_answer_columns
from jaxval.data.choices.sides import read_choices
from jaxval.data.layouts.dummies import with_states_from_dummies
from jaxval.data.layouts.long import is_long, read_long
from jaxval.data.layouts.wide import from_numbered
from jaxval.data.names import SIDES
from jaxval.data.reader import AnswerColumns, Reader, Tasks, without_unanswered
from jaxval.data.states.columns import StateReader
from jaxval.data.table import Table


class ChoiceReader(Reader):
    """If `risky`, each side has a risk and "equal" is an answer. Otherwise a side may have years."""

    answer_roles = ("choice",)

    def __init__(self, *, risky: bool) -> None:
        self.risky = risky
        if not risky:
            self.reserved = ("choice", *(f"{role}_{side}" for role in ("state", "years") for side in SIDES))

    def reshape(self, table: Table, states: StateReader) -> Table:
        table = with_states_from_dummies(table, states, True)
        return from_numbered(table, states, self.answer_roles, self.answer_columns)

    def answer_columns(self, table: Table) -> AnswerColumns:
        return choice_answer_columns(table)

    def require_columns(self, table: Table, answers: AnswerColumns, required: bool) -> None:
        if required and not answers and table.named("best") and table.named("worst"):
            raise table.absent("choice", remedy="The best and the worst alternative of each task are read by --rank.")
        super().require_columns(table, answers, required)

    def tasks(self, table: Table, states: StateReader, required: bool) -> Tasks:
        table = self.reshape(table, states)
        if is_long(table, states):
            return self._long_tasks(table, states, required)
        answers = self.answer_columns(table)
        self.require_columns(table, answers, required)
        table, answers, left_out = without_unanswered(table, answers, self.unanswered(table, answers), required)
        choices = read_choices(table, states, answers, self.risky)
        return Tasks(choices.table, choices.columns, left_out, bool(answers))

    def _long_tasks(self, table: Table, states: StateReader, required: bool) -> Tasks:
        name = table.find("choice")
        answers = {"choice": name} if name else self.answer_columns(table)
        self.require_columns(table, answers if "choice" in answers else {}, required)
        choices = read_long(table, states, self.risky, table.is_stacked)
        columns = choices.columns
        empty = columns["choice"] == "" if "choice" in columns else np.ones(len(choices.table), dtype=bool)
        table, answers, left_out = without_unanswered(choices.table, answers, empty, required)
        kept = ~(empty & required)
        columns = {name: cells[kept] for name, cells in columns.items() if answers or name != "choice"}
        return Tasks(table, columns, left_out, bool(answers))
