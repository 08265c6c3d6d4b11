"""Warnings about columns that were not read, though they hold answers like those that were."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from jaxval.data import names
from jaxval.data.cells import NOISE, are_digits, is_missing, parse_yes_no
from jaxval.data.choices.codes import side_named
from jaxval.data.direction import DECISIVE, rank_correlation
from jaxval.data.guesses import describes_respondents, varies_within
from jaxval.data.layouts.unread import distinct_numbers, subject, unread_columns
from jaxval.data.phrases import typed_as
from jaxval.data.table import DOUBTFUL, Table

_ANSWER_WORDS = re.compile("choice|chose|prefer|answer|best|worst|second|least|most|rank|reject")
_ALIKE = 0.5  # the rank correlation of two answers to one task
_SPARE_ROWS = 5  # that repeat a task, before it is more than chance that a column follows from the task


def warn_of_answers(table: Table, columns: Sequence[str], remedy: str) -> None:
    own = [each for name in columns for each in table.own_names(name)]
    table.account.explained.update(own)
    table.warn(
        f"{subject(own)} not read, but may hold answers. {remedy} Otherwise pass {typed_as('--ignore-columns', *own)}.",
        DOUBTFUL,
    )


def check_numbers(table: Table, name: str, role: str, answers: np.ndarray, tasks: np.ndarray, top: float) -> None:
    """For answers that are numbers of at most `top`. A column is harmless if it follows from them, or from the task."""
    if table.is_named(name):
        return
    stems = [stem for tier in names.spellings(role) for stem in tier if len(stem) > 2]
    for other in unread_columns(table):
        column = table.columns[other]
        called_so = names.key(other).startswith(tuple(stems))
        if len(column.distinct) < 2 or are_digits(column) or (distinct := distinct_numbers(column)) is None:
            continue
        finite = distinct[np.isfinite(distinct)]
        if not (finite % 1).any() or np.abs(finite).max() > top + NOISE:
            continue
        numbers = distinct[column.codes]
        both = ~np.isnan(numbers) & ~np.isnan(answers)
        if _is_monotone(answers[both], numbers[both]) or describes_respondents(table, column, least=1):
            continue
        task = np.unique(tasks.astype(str), return_inverse=True)[1]
        if len(task) - task.max() > _SPARE_ROWS and not varies_within(task, column.codes).any():
            continue
        correlation, z = rank_correlation(answers, numbers)
        if called_so or (abs(correlation) >= _ALIKE and abs(z) >= DECISIVE):
            option = typed_as("--columns", f"{role}={table.as_option(other)}")
            warn_of_answers(table, [other], f"To read it in place of {table.called(name)}, pass {option}.")


def _is_monotone(answers: np.ndarray, numbers: np.ndarray) -> bool:
    """Whether numbers are the answers on another scale, or cut off at a limit."""
    order = np.argsort(answers)
    steps = np.diff(numbers[order].clip(-1e9, 1e9))
    ties = np.diff(answers[order].clip(-1e9, 1e9)) <= NOISE
    return bool((np.abs(steps[ties]) <= NOISE).all() and ((steps >= -NOISE).all() or (steps <= NOISE).all()))


def check_choices(table: Table, name: str, chosen: np.ndarray, size: int) -> None:
    """For one row a task, in which a further column may name another of the `size` alternatives."""
    letters = set(names.SIDES[:size].upper())
    numbers = {str(number) for number in range(size + 1)}
    for other in unread_columns(table):
        column = table.columns[other]
        if not 1 < len(column.distinct) <= size + 2:
            continue
        sides = [None if is_missing(text) else side_named(text) or _digit(text) for text in column.texts]
        named = set(sides) - {None}
        if _ANSWER_WORDS.search(names.key(other)) and not names.is_label(other):
            likely = named <= letters | {"equal"} or named <= numbers
            likely &= names.key(other) not in {key for tier in names.spellings("task") for key in tier}
        else:
            likely = named <= letters and len(table) > 2 * _SPARE_ROWS and (column.spread(sides) != chosen).all()
        if not likely or len(named) < 2 or describes_respondents(table, column):
            continue
        if varies_within(np.unique(chosen.astype(str), return_inverse=True)[1], column.codes).any():
            if table.account.kind == "rank":
                option = typed_as("--columns", f"worst={table.as_option(other)}")
                warn_of_answers(table, [other], f"If it is a further pick, name it, as in {option}.")
            elif size > 2:
                warn_of_answers(table, [other], "The best and the worst alternative of each task are read by --rank.")
            elif not table.is_named(name):
                option = typed_as("--columns", f"choice={table.as_option(other)}")
                warn_of_answers(table, [other], f"To read it in place of {table.called(name)}, pass {option}.")


def _digit(text: str) -> str:
    bit = parse_yes_no(text)
    return text if bit is None else f"{bit:g}"
