"""A column held as its distinct cells, so that each is parsed once, and the parsing of one cell."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

# Several times the spacing of float32 numbers near 2, the largest usual loss.
NOISE = 1e-6
MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "<na>", "null", "#null!", "none", "missing", ".", "-", "–", "—"})
_NUMBER = re.compile(r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|inf|infinity)", re.IGNORECASE | re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([,. '’])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")
_SCIENTIFIC = re.compile(r"\d(?:[.,](\d+))?[eE]\+(\d\d)")
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
# Characters that cannot be seen, or that look like a space or a digit, would split one label into two.
_LOOKALIKES = {
    **dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\u00ad"), ""),
    **dict.fromkeys(map(ord, "\u00a0\u2009\u202f\u3000"), " "),
    **{ord("０") + digit: str(digit) for digit in range(10)},
}
_NO_ANSWER = re.compile(
    r"(?:(?:system|item)?missing(?:values?|data|answers?)?|refus(?:al|e[ds]?)(?:toanswer|tosay)?|i?don?o?tknow|noanswer"
    r"|not(?:answered|applicable|asked)|skipped|prefernotto(?:answer|say)|or)+(?<!^or)"
)
_YES_NO = {
    **dict.fromkeys(("true", "t", "yes", "y", "ja", "oui", "si", "sí", "wahr", "vrai", "wtd", "chosen"), 1.0),
    **{f"{side} than {dead}": float(side == "worse") for side in ("worse", "better") for dead in ("dead", "death")},
    **dict.fromkeys(("false", "f", "no", "n", "nein", "nei", "nee", "non", "falsch", "faux", "btd", "not chosen"), 0.0),
}


def cell_text(cell: Any) -> str:
    """A cell as trimmed text: "" if empty, and a whole number without a decimal part."""
    if isinstance(cell, bytes):
        cell = cell.decode(errors="replace")
    if isinstance(cell, str):
        return cell.strip() if cell.isascii() else unicodedata.normalize("NFC", cell.translate(_LOOKALIKES)).strip()
    if cell is None or cell is pd.NA or cell is pd.NaT:
        return ""
    if isinstance(cell, float | np.floating):
        if math.isnan(cell):
            return ""
        return str(int(cell)) if float(cell).is_integer() and abs(float(cell)) < 2**53 else str(cell)
    return str(cell)


def is_missing(text: str) -> bool:
    """Whether text is a usual mark of a missing cell, Stata's .a to .z included."""
    return text.lower() in MISSING or (len(text) == 2 and text[0] == "." and text[1].islower())


def looks_like_missing_code(text: str) -> bool:
    """Whether a cell is one of the codes that surveys use for no answer: 9, 99, -9, 998, "Refused"."""
    return bool(re.fullmatch(r"-?9+|9+[78]|-[78]+|88+|77+", whole(text))) or says_no_answer(text)


def says_no_answer(text: str) -> bool:
    """Whether words say that there is no answer, and say nothing else."""
    return bool(_NO_ANSWER.fullmatch(re.sub(r"[\W_]+", "", text.casefold())))


def parse_number(text: str, decimal: str | None = None) -> float | None:
    """The number in a cell, or None. `decimal` settles cells such as 1,234; without it their mark is a decimal one."""
    if text.isascii() and (text.isdigit() or (text.startswith(("0.", "-0.")) and text.partition(".")[2].isdigit())):
        return float(text)
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("−", "-").replace("–", "-")
    if _EITHER.fullmatch(text):
        text = text.replace({"point": ",", "comma": ".", None: " "}[decimal], "")
    elif grouped := _GROUPED.fullmatch(text):
        text = text.replace(grouped[1], "")
    text = text.replace(",", ".")
    return float(text) if _NUMBER.fullmatch(text) else None


def is_either(text: str) -> bool:
    """Whether a cell's mark could be a decimal mark or could group thousands."""
    return text[-4:-3] in ".," and bool(_EITHER.fullmatch(text))


def decimal_marks(texts: Sequence[str]) -> set[str]:
    """The decimal marks that these cells prove."""
    found = (re.fullmatch(r"[+−-]?(?:\d[\d.,]*)?([.,])\d+%?", text) for text in texts if not is_either(text))
    return {"point" if each[1] == "." else "comma" for each in found if each and each[0].count(each[1]) == 1}


def parse_yes_no(text: str) -> float | None:
    number = _YES_NO.get(text.lower(), parse_number(text))
    return number if number in (0, 1) else None


def whole(text: str) -> str:
    """Text without the decimal part that exports add to whole numbers."""
    if not text.endswith("0"):
        return text
    match = re.fullmatch(r"([+-]?\d+)[.,]0+", text)
    return match[1] if match else text


@dataclass(frozen=True)
class Column:
    """Row i holds `distinct[codes[i]]`."""

    name: str
    codes: np.ndarray
    distinct: np.ndarray
    stored: Column | None = None  # the numbers behind value labels
    origins: np.ndarray | None = None  # each row's column in the source, where several were stacked into this one
    sources: tuple[str, ...] | None = None  # the source's columns that it was made from, if it is not one itself
    declined: frozenset[str] = frozenset()  # value labels such as "Refused": no answer, but a group like any other

    @classmethod
    def of(cls, name: str, cells: Any, stored: Column | None = None) -> Column:
        try:
            codes, distinct = pd.factorize(cells, use_na_sentinel=False)
        except (TypeError, NotImplementedError):
            codes, distinct = pd.factorize(np.array([str(cell) for cell in cells], dtype=object))
        plain = isinstance(distinct.dtype, np.dtype) and distinct.dtype.kind in "iufb"
        return cls(name, codes, np.asarray(distinct if plain else distinct.astype(object)), stored)

    @property
    def numeric(self) -> bool:
        return self.distinct.dtype.kind in "iufb"

    @cached_property
    def texts(self) -> list[str]:
        """The text of each distinct cell."""
        return [cell_text(cell) for cell in self.distinct]

    def text(self, position: int) -> str:
        return cell_text(self.distinct[self.codes[position]])

    def spread(self, parsed: Any, dtype: Any = object) -> np.ndarray:
        """One result for each distinct cell, as one for each row."""
        return np.asarray(parsed, dtype=dtype)[self.codes]

    def where(self, test: Callable[[str], Any]) -> np.ndarray:
        return self.spread([bool(test(text)) for text in self.texts], bool)

    def empty(self, test: Callable[[str], bool] = is_missing) -> np.ndarray:
        return np.isnan(self.distinct)[self.codes] if self.numeric else self.where(test)

    def take(self, rows: np.ndarray) -> Column:
        codes, used = pd.factorize(self.codes[rows])
        stored = self.stored and self.stored.take(rows)
        origins = None if self.origins is None else self.origins[rows]
        return replace(self, codes=codes, distinct=self.distinct[used], stored=stored, origins=origins)

    def with_texts(self, rows: np.ndarray, text: str = "") -> Column:
        """The column with this text where `rows` is true."""
        if not rows.any():
            return self
        changed = Column.of(self.name, np.where(rows, text, self.spread(self.texts)))
        stored = self.stored and self.stored.with_texts(rows, text)
        return replace(self, codes=changed.codes, distinct=changed.distinct, stored=stored)

    @property
    def own_names(self) -> tuple[str, ...]:
        """The columns of the source that it stands for."""
        return (self.name,) if self.sources is None else self.sources


def stack_columns(name: str, columns: Sequence[Column]) -> Column:
    """Columns one below another."""
    stacked = Column.of(name, np.concatenate([column.spread(column.texts) for column in columns]))
    origins = np.repeat(np.array([column.name for column in columns], dtype=object), len(columns[0].codes))
    labelled = any(column.stored for column in columns)
    stored = stack_columns(name, [column.stored or column for column in columns]) if labelled else None
    sources = tuple(own for column in columns for own in column.own_names)
    declined = frozenset().union(*(column.declined for column in columns))
    return replace(stacked, origins=origins, stored=stored, sources=sources, declined=declined)


def are_digits(column: Column) -> bool:
    """Whether labels are digits alone, as most are. No check could then find anything."""
    return column.distinct.dtype != np.float32 and all(map(str.isdecimal, column.texts))


def lost_digits(text: str) -> bool:
    # Spreadsheets write long numbers as 1.23457E+11; R writes round ones as 1e+05, and loses nothing.
    if "+" not in text or not (match := _SCIENTIFIC.fullmatch(text)):
        return False
    decimals = len(match[1] or "")
    power = int(match[2])
    return power > 15 or (power > decimals and "E" in text and power >= 11)


def plain_label(text: str) -> str:
    if "+" in text and _SCIENTIFIC.fullmatch(text) and (number := float(text.replace(",", "."))).is_integer():
        return str(int(number))
    return whole(text)
