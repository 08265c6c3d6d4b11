"""The levels in one column a dimension: numbers, words, or both as in "3 - moderate problems"."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from jaxval.data import names
from jaxval.data.cells import Column, is_missing, looks_like_missing_code, parse_number, whole
from jaxval.data.phrases import shown, typed_as
from jaxval.data.states.codes import plain_code
from jaxval.data.states.wording import EQ5D_LEVELS, contradiction, grade_of, is_eq5d, of_other_version
from jaxval.data.table import DOUBTFUL, Table
from jaxval.instruments import DEAD, Instrument

_NUMBER_FIRST = re.compile(r"(?:(?:level|l)\s*)?[(\[]?(-?\d+)[)\]]?(?:[\s.,:=)–—-]+([^\W\d].*))?", re.IGNORECASE)
_NUMBER_LAST = re.compile(r"([^\W\d].*?)\s*[(\[](-?\d+)[)\]]")


@dataclass(frozen=True)
class Levels:
    numbers: np.ndarray  # (rows, dimensions): NaN where missing, and 0 for dead
    top: int | None  # how many levels the words show that a dimension has


def level_in(text: str, instrument: Instrument) -> int | None:
    """The level that a cell gives by its number, or by the words of an EQ-5D."""
    if numbered := _numbered(whole(text)):
        return numbered[0]
    return EQ5D_LEVELS.get(instrument.levels[0], {}).get(grade_of(text) or "") if is_eq5d(instrument) else None


def read_levels(table: Table, found: list[str], family: Instrument, known: bool) -> Levels:
    """`family` names the dimensions. Unless it is `known` to be the instrument, words must show how many levels."""
    columns = [_cells(table, name) for name in found]
    grades = {grade_of(text) for column in columns if not column.stored for text in column.texts if _is_words(text)}
    top = None
    if is_eq5d(family):
        top = family.levels[0] if known else _top_shown(grades)
    levels = []
    doubts = []
    for dimension, (name, column) in enumerate(zip(found, columns, strict=True)):
        numbers, worded = _levels(table, name, column, family, dimension, top)
        _check_words(table, name, column, worded, family, dimension)
        levels.append(numbers)
        if known and (words := of_other_version(worded, family)):
            doubts.append(f"in column {table.called(name)}, {shown(words)} is level {worded[words]:g}")
    if doubts:
        table.warn(
            f"{doubts[0]}, as in the other version of the EQ-5D. States are read as {family.name}, where the same "
            "code is another state. Check the instrument or value set.",
            DOUBTFUL,
        )
    return Levels(np.column_stack(levels), top if grades - {None} else None)


def _top_shown(grades: set[str | None]) -> int | None:
    if "slight" in grades or ("severe" in grades and "some" not in grades):
        return 5
    return 3 if grades & {"some", "a lot"} else None


def _is_words(text: str) -> bool:
    return not is_missing(text) and parse_number(text) is None and _numbered(text) is None


def _numbered(text: str) -> tuple[int, str] | None:
    """The number and the words of a cell that has both."""
    if match := _NUMBER_FIRST.fullmatch(text):
        return int(match[1]), match[2] or ""
    match = _NUMBER_LAST.fullmatch(text)
    return (int(match[2]), match[1]) if match else None


def _cells(table: Table, name: str) -> Column:
    """The column with missing levels empty. "None" is a level beside Mild and Severe, and missing anywhere else."""
    column = table.answers(name)
    empty = table.unanswered(name)
    grades = {grade_of(text) for text in column.texts if _is_words(text)} - {None}
    stated = any(code.rpartition(".")[2].lower() == "none" for code, _ in table.reading.level_codes)
    if (grades and "none" not in grades) or stated or column.stored:
        empty &= ~column.where(lambda text: text.lower() == "none") | table.coded_missing(column)
    numbers = {whole(code) for code in table.reading.missing}
    if numbers and (coded := column.where(lambda text: str((_numbered(text) or ("",))[0]) in numbers)).any():
        table.account.applied.add("missing")
        empty |= coded
    return column.with_texts(empty)


def _levels(
    table: Table, name: str, column: Column, family: Instrument, dimension: int, top: int | None
) -> tuple[np.ndarray, dict[str, float]]:
    """Each row's level, and the level of each cell that has words and that --level-codes does not explain."""
    stated = _stated_levels(table, name, column, family.dimensions[dimension])
    first = np.unique(column.codes, return_index=True)[1]
    stored = [column.stored.text(row) for row in first] if column.stored else column.texts
    levels = []
    worded = {}
    for text, code, given in zip(column.texts, stored, stated, strict=True):
        if given or not text or plain_code(text) == DEAD:
            levels.append(float(given) if given else 0.0 if text else math.nan)
            continue
        number, words = _numbered(text) or (parse_number(text), text)
        number = parse_number(code) if number is None else number
        if number is None and not family.top_is_best:
            grade = grade_of(words)
            number = 1 if grade == "none" else EQ5D_LEVELS.get(top or 0, {}).get(grade or "")
        if number is None:
            raise _unknown(table, name, column, text, top)
        if any(map(str.isalpha, words)) and not looks_like_missing_code(f"{number:g}"):
            worded[words] = float(number)
        levels.append(float(number))
    return column.spread(levels, float), worded


def _check_words(
    table: Table, name: str, column: Column, worded: Mapping[str, float], family: Instrument, dimension: int
) -> None:
    """Survey programs number answers from the top of the screen or from 0, and Stata's encode by the alphabet."""
    found = contradiction(worded, family, dimension)
    if found is None:
        return
    remedy = "Check the instrument, or give the level of each label with --level-codes WORDS=LEVEL,..."
    top = family.levels[dimension]
    for how, recoded in (
        ("count from 0", {code: code + 1 for code in range(top)} if 0 in worded.values() else {}),
        ("run the other way", {code: top + 1 - code for code in range(1, top + 1)}),
    ):
        levels = {words: recoded.get(int(number), 0) for words, number in worded.items()}
        if all(levels.values()) and not contradiction(levels, family, dimension):
            entries = (f"{code}={level}" for code, level in recoded.items())
            remedy = f"If the codes {how}, pass {typed_as('--level-codes', *entries)}."
            break
    table.refuse(column.where(lambda text: found.words in text), name, f"{found.cause} {remedy}")


def _unknown(table: Table, name: str, column: Column, text: str, top: int | None) -> Exception:
    rows = column.where(text.__eq__)
    grade = grade_of(text)
    listing = "the level of each answer with --level-codes WORDS=LEVEL,..., as in keine=1,einige=2,extreme=3"
    if grade and top in EQ5D_LEVELS:
        cause = f"is no wording of an EQ-5D with {top} levels. Check the instrument or value set, or give {listing}."
    elif grade:
        cause = f"has a level that depends on the instrument. Pass --instrument if it is an EQ-5D, or give {listing}."
    elif looks_like_missing_code(text):
        cause = "is not a level." + table.missing_remedy(name, rows)
    else:
        cause = f"is not a level that jaxval knows. Correct the cell, or give {listing}."
    return table.error(int(rows.argmax()), name, f"{shown(text)} {cause}")


def _stated_levels(table: Table, name: str, column: Column, dimension: str) -> list[int | None]:
    """What --level-codes says of each distinct cell: by the whole cell, its number, or words within it."""
    stated: dict[str, int] = {}
    scoped = [(code.partition(".")[0], code, level) for code, level in table.reading.level_codes]
    for scope, code, level in sorted(scoped, key=lambda entry: names.key(entry[0]) == names.key(dimension)):
        own = names.key(scope) == names.key(dimension) and "." in code
        stated[_plain(code.partition(".")[2] if own else code)] = level
    if not stated:
        return [None] * len(column.texts)
    first = np.unique(column.codes, return_index=True)[1]
    stored = [(column.stored or column).text(row) for row in first]
    matched = [_entry(text, code, stated) for text, code in zip(column.texts, stored, strict=True)]
    seen: dict[int, tuple[str, bool]] = {}
    for text, entry in zip(column.texts, matched, strict=True):
        number = stated[entry] if entry else parse_number(text)
        exact = entry == _plain(text)
        if number is not None:
            other, also_exact = seen.setdefault(int(number) if math.isfinite(number) else 0, (text, exact))
            if _plain(other) != _plain(text) and not (exact and also_exact):
                table.refuse(
                    column.where(text.__eq__),
                    name,
                    f"under --level-codes, {{cell}} and {shown(other)} would both be level {number:g}. List each in "
                    f"full, as in {typed_as('--level-codes', text.replace(',', '') + '=LEVEL')}.",
                )
    if any(matched):
        table.account.applied.add("level_codes")
    return [stated[entry] if entry else None for entry in matched]


def _plain(text: str) -> str:
    if parse_number(text) is not None:
        return whole(text)
    return " ".join(re.sub(r"[^\w\u0300-\u0e7f]+|_", " ", text.casefold()).split())


def _entry(text: str, code: str, stated: Mapping[str, int]) -> str | None:
    plain = _plain(text)
    for whole_cell in (plain, _plain(code), str((_numbered(text) or ("",))[0])):
        if whole_cell and whole_cell in stated:
            return whole_cell
    # Chinese, Japanese and Thai have no spaces between words.
    unspaced = bool(re.search("[\u0e00-\u0e7f\u3040-\u9fff]", plain))
    inside = [
        entry
        for entry in stated
        if entry and parse_number(entry) is None and (entry in plain if unspaced else f" {entry} " in f" {plain} ")
    ]
    longest = [entry for entry in inside if not any(entry != other and entry in other for other in inside)]
    return longest[0] if len({stated[entry] for entry in longest}) == 1 else None
