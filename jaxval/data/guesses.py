"""Whether a column that is guessed from its name has the contents of its role."""

from __future__ import annotations

import difflib
import re
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxval.data import names
from jaxval.data.cells import Column, is_missing, parse_number, parse_yes_no
from jaxval.data.states.codes import holds_codes
from jaxval.options.reading import SEPARATORS

if TYPE_CHECKING:
    from jaxval.data.table import Table

_ENOUGH_ROWS = 20  # to take a pattern for more than chance
_ENOUGH_PEOPLE = 5
_MOST_CHOICES = 30  # 26 alternatives, equal, and a few codes for no answer
_SAMPLE = 200  # distinct cells that are looked at
_COULD_BE_NAMES = ("na", "nan", "none")
_DASHES = ("-", "–", "—")


def _filled(column: Column) -> list[str]:
    return [text for text in column.texts[:_SAMPLE] if not is_missing(text)]


def _mostly_numbers(column: Column) -> bool:
    texts = _filled(column.stored or column)
    return 2 * sum(parse_number(text.removesuffix("%")) is not None for text in texts) >= len(texts)


def varies_within(groups: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Rows that differ from the first of their group. Groups are numbered from 0."""
    first = np.zeros(int(groups.max(initial=0)) + 1, dtype=int)
    first[groups[::-1]] = np.arange(len(groups))[::-1]
    return np.asarray(cells != cells[first[groups]])


def describes_respondents(table: Table, column: Column, least: int = _ENOUGH_PEOPLE) -> bool:
    """Whether at `least` so many respondents have several rows, and none has two different cells."""
    name = table.find("respondent")
    if name is None:
        return False
    people = table.columns[name].codes
    return bool((np.bincount(people) > 1).sum() >= least and not varies_within(people, column.codes).any())


def _as_respondent(table: Table, name: str) -> str:
    texts = _filled(table.columns[name])
    if len(table) < _ENOUGH_ROWS or names.key(name).endswith("id") or not texts:
        return ""
    if all(len(text) > 1 and text.isalpha() and parse_yes_no(text) is not None for text in texts):
        return "it holds yes and no"
    # "resp" is as often the response.
    fractions = any((parse_number(text) or 0) % 1 for text in texts)
    return "it looks like answers" if names.key(name) == "resp" and (len(texts) <= 3 or fractions) else ""


def _as_state(table: Table, name: str) -> str:
    return "" if holds_codes(table.columns[name]) else "it holds no states"


def _as_answer(table: Table, name: str) -> str:
    column = table.columns[name]
    if not _mostly_numbers(column):
        return "it holds no numbers"
    return "it never changes within a respondent" if describes_respondents(table, column) else ""


def _as_choice(table: Table, name: str) -> str:
    column = table.columns[name]
    if len(column.distinct) > _MOST_CHOICES and not holds_codes(column):
        return "it has too many different cells"
    return "it never changes within a respondent" if describes_respondents(table, column) else ""


def _as_task(table: Table, name: str) -> str:
    return "it never changes within a respondent" if describes_respondents(table, table.columns[name]) else ""


# For each role, why a column is implausible in it; "" if it is plausible.
DOUBTS: dict[str, Callable[[Table, str], str]] = {
    "respondent": _as_respondent,
    "state": _as_state,
    "value": _as_answer,
    "loss": _as_answer,
    "rank": _as_answer,
    "choice": _as_choice,
    "task": _as_task,
}


def repeating_rival(table: Table, name: str) -> str | None:
    """Another column that could name respondents and repeats its labels, where the guess only numbers the rows."""
    if len(table) < _ENOUGH_ROWS or len(table.columns[name].distinct) < len(table):
        return None
    for tier in names.spellings("respondent") if table.is_guess(name, "respondent") else ():
        for rival in (rival for key in tier for rival in table.keys.get(key, ())):
            column = table.columns[rival]
            if _ENOUGH_PEOPLE <= len(column.distinct) < len(table) and not column.empty().any():
                return rival
    return None


def nobody(column: Column) -> np.ndarray:
    """Rows whose respondent is empty or a mark for missing. NA is a label among names, as is one lone dash."""
    if column.numeric:
        return column.empty()
    marks = [is_missing(text) or text in column.declined for text in column.texts]
    if any(marks):
        worded = any(text.isalpha() and not mark for text, mark in zip(column.texts, marks, strict=True))
        times = np.bincount(column.codes, minlength=len(marks))
        for at, text in enumerate(column.texts):
            if (worded and text.lower() in _COULD_BE_NAMES) or (text in _DASHES and times[at] == 1):
                marks[at] = False
    return column.spread(marks, bool)


def likely_column(table: Table, role: str) -> str | None:
    """The column to offer for a role that has none: a near name with fitting contents, or the only one with states."""
    free = [name for name in table.columns if name not in table.used and not names.is_known(name)]
    free = [name for name in free if table.columns[name].sources is None]
    if role.startswith("state"):
        free = [name for name in free if holds_codes(table.columns[name])]
    elif role in DOUBTS:
        free = [name for name in free if not DOUBTS[role](table, name)]
    if role[-2:-1] == "_":
        free = [name for name in free if names.key(name).endswith(role[-1])]
    close = difflib.get_close_matches(role, free, n=1, cutoff=0.7)
    return close[0] if close else None


def misread_header(columns: Sequence[str]) -> str:
    """The remedy, if these names show that the file was split, decoded or entered at the wrong place."""
    joined = " ".join(columns)
    if len(columns) <= 2:
        parts = {mark: joined.split(mark) for mark in set(re.findall(r"[^\w\s\"'()]", joined))}
        best = max(sorted(parts), key=lambda mark: len(parts[mark]), default=None)
        if best and (len(parts[best]) > 2 or any(map(names.is_known, parts[best]))):
            word = next((word for word, mark in SEPARATORS.items() if mark == best), f"'{best}'")
            return f"If its cells are separated by that mark, pass --separator {word}."
    nameless = [name for name in columns if re.fullmatch(r"column_\d+|[-\d.,]+( \(\d+\))?", name)]
    if 2 * len(nameless) > len(columns) and not any(map(names.is_known, columns)):
        return "If those are not its column names, add a header, or pass --header-row with the row that has it."
    return ""
