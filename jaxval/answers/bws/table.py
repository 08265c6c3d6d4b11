"""Best-worst tasks: one state a row, and the dimensions that were picked."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxval.answers.bws.long import dimension_column, from_long, from_pairs
from jaxval.answers.bws.picks import (
    NO_PICK,
    NUMBER_OF_PICKS,
    PICKS,
    PLACES,
    SCREEN_ORDER,
    dimension_names,
    key_of,
    names_dimensions,
    read_dimensions,
    read_screen_order,
    written_orders,
)
from jaxval.answers.bws.sense import agreement, check_picks
from jaxval.data import names
from jaxval.data.cells import Column
from jaxval.data.direction import DECISIVE, standard_score
from jaxval.data.guesses import describes_respondents
from jaxval.data.layouts.rivals import warn_of_answers
from jaxval.data.layouts.unread import distinct_numbers, unread_columns
from jaxval.data.layouts.wide import from_numbered
from jaxval.data.phrases import count, listed, rows_named, typed_as
from jaxval.data.reader import AnswerColumns, Reader, TidyColumns
from jaxval.data.states.columns import StateReader
from jaxval.data.table import DOUBTFUL, Table
from jaxval.errors import InputError
from jaxval.instruments import DEAD, Instrument

TASK_ORDER = "task_order"
_ON_SCREEN = {pick: f"{pick}_position" for pick in PICKS}  # these count from the top of the screen
_OTHER_NAMES = {
    **{pick: names.pick_spellings(place)[1:] for pick, place in PLACES.items()},
    SCREEN_ORDER: ("dimensionorder", "attributeorder"),
}
_LATER_PICKS = {key for number in (3, 4, 5, 6) for place in (number, -number) for key in names.pick_spellings(place)}
_ENOUGH_TASKS = 30  # for numbers that never repeat a pick to be more than chance


class BestWorstReader(Reader):
    answer_roles = ("best", _ON_SCREEN["best"])  # these alone mark a wide table, where best2 is of the second task
    reserved = (*PICKS, NUMBER_OF_PICKS, SCREEN_ORDER)

    def reshape(self, table: Table, states: StateReader) -> Table:
        table = from_pairs(table)
        # Beside a single state, best1 and best2 are one task's picks, and not those of two tasks.
        if dimension_column(table, states) or states.columns(table):
            _adopt_other_names(table)
        if name := dimension_column(table, states):
            table = from_long(table, states, name)
        else:
            table = super().reshape(table, states)
            if not states.columns(table):
                table = from_numbered(table, states, _OTHER_NAMES["best"])
            _adopt_other_names(table)
        for name in (name for name in table.columns if names.key(name) in _LATER_PICKS and not table.is_named(name)):
            table.account.explained.update(table.own_names(name))
            table.warn(f"column {table.called(name)} is not read: the model takes a task's first four picks.")
        return _with_task_order(table)

    def answer_columns(self, table: Table) -> AnswerColumns:
        found = {pick: table.find(pick) or table.find(_ON_SCREEN[pick]) for pick in PICKS}
        return {pick: name for pick, name in found.items() if name}

    def require_columns(self, table: Table, answers: AnswerColumns, required: bool) -> None:
        super().require_columns(table, answers, required)
        for pick in PICKS[: len(answers)]:
            if pick not in answers:
                raise table.absent(pick, f" (picks are made in the order {', '.join(PICKS)})")

    def read(self, table: Table, states: StateReader, answers: AnswerColumns, required: bool) -> TidyColumns:
        codes = states.read(table)
        cause = "dead has no dimensions to pick from. Remove the row."
        table.refuse(codes == DEAD, states.columns(table)[0], cause)
        # Picks need the dimensions' names now. A copy settles them, so that the study's note is still made once.
        instrument = replace(states).settle([], [])
        if len(instrument.dimensions) < 2:
            raise InputError(f"{table.name}: best-worst tasks need two or more dimensions. Check --instrument.")
        columns = {"state": codes}
        order = None
        if name := table.find(SCREEN_ORDER):
            order = read_screen_order(table, table.claim(name, SCREEN_ORDER), instrument)
            columns[SCREEN_ORDER] = written_orders(order, instrument.dimensions)
        if not answers:
            return columns | _planned_picks(table, instrument, len(self.answer_columns(table)))
        levels = instrument.parse_all(codes)
        severity = (levels - 1) / (np.array(instrument.levels) - 1)
        picks = np.column_stack([_picked(table, *each, instrument, levels, order) for each in answers.items()])
        if order is None:
            picks = _in_order_of_columns(table, states.columns(table), answers, picks, severity)
        made = _count_picks(table, list(answers.values()), picks)
        check_picks(table, answers["best"], picks, severity, instrument)
        _check_unread(table, instrument, picks)
        columns |= dict(zip(answers, dimension_names(picks, instrument.dimensions).T, strict=True))
        return columns | {NUMBER_OF_PICKS: made}


def _adopt_other_names(table: Table) -> None:
    for role, others in _OTHER_NAMES.items():
        if not table.find(role) and (name := table.match([others], role)):
            table.map_column(role, name)


def _with_task_order(table: Table) -> Table:
    """With each task's place among its respondent's, if an option asks for that. Unanswered tasks count too."""
    if names.key(TASK_ORDER) not in map(names.key, table.account.wanted) or table.find(TASK_ORDER):
        return table
    name = table.find("respondent") or table.find("block")
    owner = table.labels(name) if name else np.zeros(len(table))
    table.note(f"{TASK_ORDER} is taken from the order of each respondent's tasks in the table.")
    order = Column.of(TASK_ORDER, pd.Series(owner).groupby(owner).cumcount().to_numpy() + 1)
    return replace(table, columns=table.columns | {TASK_ORDER: replace(order, sources=())})


def _picked(
    table: Table, pick: str, name: str, instrument: Instrument, levels: np.ndarray, order: np.ndarray | None
) -> np.ndarray:
    """Each row's dimension, or NO_PICK."""
    on_screen = name != table.find(pick)
    table.claim(name, _ON_SCREEN[pick] if on_screen else pick)
    index = read_dimensions(table, name, instrument, levels)
    numbered = _numbered(table, name)
    if order is None:
        return index
    if on_screen:
        table.refuse((index != NO_PICK) & ~numbered, name, "{cell} is not a position. Write 1 for the top, then 2...")
        return np.where(index == NO_PICK, NO_PICK, order[np.arange(len(order)), index])
    if numbered.any() and not table.is_named(name):
        own = table.own_names(name)[0]
        table.warn(
            f"the numbers in {table.called(name)} are read as dimensions, with 1 for {instrument.dimensions[0]}. If "
            f"they count from the top of the screen, pass {typed_as('--columns', f'{_ON_SCREEN[pick]}={own}')}; if "
            f"not, {typed_as('--columns', f'{pick}={own}')}.",
            DOUBTFUL,
        )
    return index


def _numbered(table: Table, name: str) -> np.ndarray:
    return table.columns[name].where(lambda text: key_of(text).isdecimal())


def _in_order_of_columns(
    table: Table, dimensions: list[str], answers: AnswerColumns, picks: np.ndarray, severity: np.ndarray
) -> np.ndarray:
    """Numbers count the questionnaire's rows, and a table whose dimensions are in another order may show those."""
    order = np.argsort([list(table.columns).index(name) for name in dimensions])
    numbered = np.column_stack([_numbered(table, name) for name in answers.values()]) & (picks != NO_PICK)
    if (order == np.arange(len(order))).all() or not numbered.any():
        return picks
    counted = np.where(numbered, order[picks], picks)
    if any(name != table.find(pick) for pick, name in answers.items()):
        table.note(f"positions count in the order of the columns {listed(np.array(dimensions)[order], 12)}.")
        return counted
    if any(map(table.is_named, answers.values())):
        return picks
    lead = standard_score(agreement(counted, severity) - agreement(picks, severity))
    own = {pick: table.as_option(name) for pick, name in answers.items()}
    by_columns = typed_as("--columns", *(f"{_ON_SCREEN[pick]}={name}" for pick, name in own.items()))
    by_instrument = typed_as("--columns", *(f"{pick}={name}" for pick, name in own.items()))
    read = f"numbered picks are read in the order {listed(np.array(dimensions)[order] if lead > 0 else dimensions, 12)}"
    options = f"For the order of the table's columns, pass {by_columns}; for the instrument's, {by_instrument}."
    if abs(lead) >= DECISIVE:
        table.note(f"{read}, since they then follow the levels. {options}")
    else:
        table.warn(f"{read}, but the answers do not show that the questionnaire had it. {options}", DOUBTFUL)
    return counted if lead > 0 else picks


def _check_unread(table: Table, instrument: Instrument, picks: np.ndarray) -> None:
    """Warn of further columns of picks: of dimensions' names, or of numbers that never repeat a pick of their row."""
    size = len(instrument.dimensions)
    found = []
    for name in unread_columns(table):
        column = table.columns[name]
        numbers = distinct_numbers(column)
        if numbers is None:
            likely = names_dimensions(column, instrument)
        else:
            given = numbers[column.codes][~column.empty()]
            likely = len(given) >= _ENOUGH_TASKS and bool(np.isin(given, range(1, size + 1)).all())
            likely = likely and len(set(given)) > 1 and not (given[:, None] - 1 == picks[~column.empty()]).any()
        if likely and not describes_respondents(table, column):
            found.append(name)
    if found:
        later = zip(PICKS[picks.shape[1] :], found, strict=False)
        entries = [f"{pick}={table.as_option(name)}" for pick, name in later]
        remedy = f"If they are later picks, name them, as in {typed_as('--columns', *entries)}."
        warn_of_answers(table, found, remedy if entries else "The model takes a task's first four picks.")


def _count_picks(table: Table, columns: list[str], picks: np.ndarray) -> np.ndarray:
    """The number of picks in each task. One with none, in a plan, is to be asked like the fullest."""
    given = picks != NO_PICK
    for step, name in enumerate(columns[:-1]):
        cause = "this pick is missing, but a later one is given. Fill it in, or empty the later ones."
        table.refuse(~given[:, step] & given[:, step + 1], name, cause)
    made = given.sum(1)
    made[made == 0] = made.max()
    if (short := made < made.max()).any():
        table.warn(
            f"kept {count(int(short.sum()), 'task')} with fewer than {made.max()} picks "
            f"({rows_named(table.rows[short])}). The picks that were made are used."
        )
    if own := table.find(NUMBER_OF_PICKS):
        stated = table.numbers(table.claim(own, NUMBER_OF_PICKS))
        ignoring = typed_as("--ignore-columns", *table.own_names(own))
        cause = f"{{cell}} is not the number of picks in this row. Correct it, or pass {ignoring}."
        table.refuse(given.any(1) & (stated != made), own, cause)
    return made


def _planned_picks(table: Table, instrument: Instrument, empty_columns: int) -> TidyColumns:
    """How many picks tasks without answers ask for, if the table says."""
    most = min(len(PICKS), len(instrument.dimensions))
    if name := table.find(NUMBER_OF_PICKS):
        asked = table.numbers(table.claim(name, NUMBER_OF_PICKS))
        table.refuse(~np.isin(asked, range(1, most + 1)), name, f"{{cell}} picks cannot be made. Write 1 to {most}.")
        return {NUMBER_OF_PICKS: asked.astype(int)}
    return {NUMBER_OF_PICKS: np.full(len(table), min(empty_columns, most))} if empty_columns else {}
