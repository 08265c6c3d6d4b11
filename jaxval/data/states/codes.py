"""State codes in cells, before anything is known about the instrument."""

from __future__ import annotations

import re
import unicodedata

import numpy as np

from jaxval.data import names
from jaxval.data.cells import Column, whole
from jaxval.instruments import DEAD, FULL_HEALTH, Instrument

_LEVELS_ALONE = re.compile(r"[-_.:]?(?:[1-9]{4,}|[1-9]([-_.,/|])[1-9](?:\1[1-9]){2,})\W?")


def plain_code(text: str) -> str:
    """A state as digits, with hyphens only where a level has two digits. Other text comes back as it is."""
    if text.isascii() and text.isdigit():
        return text
    if names.key(text) in names.DEAD:
        return DEAD
    if names.key(text) in ("fullhealth", "perfecthealth"):
        return FULL_HEALTH
    code = whole(unicodedata.normalize("NFKC", text).removeprefix("=").strip("'\""))
    # A spreadsheet's 3.3323E+04 is exact if it shows every digit.
    if (number := re.fullmatch(r"(\d)[.,](\d+)[eE]\+(\d\d)", code, re.ASCII)) and len(number[2]) == int(number[3]):
        return number[1] + number[2]
    if not re.fullmatch(r"\d+(?:\s*[-–_ .,/|]\s*\d+)*", code, re.ASCII):
        return text
    parts = re.findall(r"\d+", code)
    if len(parts) == 2 and parts[0] == "0":
        return text  # a value, such as 0.725
    thousands = all(len(part) == 3 for part in parts[1:])
    return ("" if thousands or max(map(len, parts)) == 1 else "-").join(parts)


def levels_of(code: str) -> list[int]:
    """The levels in a plain code; none for dead, or for text that is no state."""
    if code.isascii() and code.isdigit():
        return list(map(int, code))
    if not re.fullmatch(r"\d{1,2}(?:-\d{1,2})+", code, re.ASCII):
        return []
    return [int(level) for level in code.split("-")]


def is_code(text: str) -> bool:
    code = plain_code(text)
    return code in (DEAD, FULL_HEALTH) or len(levels_of(code)) > 2


def is_state_of(text: str, instrument: Instrument) -> bool:
    code = plain_code(text)
    levels = levels_of(code)
    if len(levels) != len(instrument.levels):
        return code in (DEAD, FULL_HEALTH)
    return all(1 <= level <= top for level, top in zip(levels, instrument.levels, strict=True))


def is_name(code: str) -> bool:
    """Whether a plain code could be the name of a vignette: it has letters, and is not a state code with a slip in it.

    >>> [is_name(code) for code in ("End of life", "EDSS1.0-2.5", "2112l", "s21121", "dead")]
    [True, True, False, False, False]
    """
    letters = sum(map(str.isalpha, code))
    garbled = letters <= 5 and bool(_LEVELS_ALONE.fullmatch("".join(mark for mark in code if not mark.isalpha())))
    return letters > 0 and not garbled and code not in (DEAD, FULL_HEALTH)


def code_column(column: Column) -> Column:
    """Value labels hold the codes after Stata's encode; otherwise they describe states whose codes are stored."""
    if column.stored and not all(is_code(text) for text in column.texts if text):
        dead = column.where(lambda text: plain_code(text) == DEAD)
        return Column.of(column.name, np.where(dead, DEAD, column.stored.spread(column.stored.texts)))
    return column


def is_unconscious(text: str) -> bool:
    """Studies such as the MVH valued this state beside those of the instrument."""
    return names.key(text) in ("unconscious", "unconsciousness")


def holds_codes(column: Column) -> bool:
    return any(map(is_code, code_column(column).texts))
