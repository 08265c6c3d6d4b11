"""Options that say how to read tables, and the limits on what is read."""

from __future__ import annotations

import codecs
import itertools
import math
import re
from dataclasses import dataclass
from typing import Any

from jaxval.instruments import MAX_LEVELS
from jaxval.options.declaring import Options, assignments, integer, one_of, option, several, text

MAX_BYTES = 500_000_000
MAX_ROWS = 5_000_000
MAX_COLUMNS = 5_000
MAX_CELLS = 100_000_000
MAX_STATES = 200_000
MAX_RANKED = 500

# Options that only tables of answers need.
ABOUT_ANSWERS = ("tto_scale", "choice_codes", "risk_scale", "value_range")
CHOSEN = "chosen"
REJECTED = "rejected"
SEPARATORS = {"comma": ",", "semicolon": ";", "tab": "\t", "pipe": "|", "space": " "}


def _encoding(value: Any) -> str:
    try:
        "".encode(text(value))
        return codecs.lookup(text(value)).name
    except LookupError:
        raise ValueError("no such encoding. Try utf-8, utf-16 or cp1252.") from None


def _separator(value: Any) -> str:
    mark = {**SEPARATORS, "\\t": "\t"}.get(str(value).lower(), str(value))
    if len(mark) != 1 or not mark.isascii() or mark.isalnum() or mark in '"\r\n\0':
        raise ValueError(f"give one punctuation mark, or one of {', '.join(SEPARATORS)}.")
    return mark


def _decimal(value: Any) -> str:
    return one_of("point", "comma")({".": "point", ",": "comma"}.get(value, value))


def _side(value: Any) -> str:
    side = text(value)
    if side.lower() not in ("equal", CHOSEN, REJECTED) and not (len(side) == 1 and side.isascii() and side.isalpha()):
        raise ValueError("each code stands for A, B, C... or equal, as in 1=A,0=B, or for chosen or rejected.")
    return side.upper() if len(side) == 1 else side.lower()


def _rows(value: Any) -> str:
    entry = text(value).replace(" ", "")
    parts = re.fullmatch(r"(?:\w+=)?([1-9]\d*)(?:-([1-9]\d*))?", entry)
    if not parts or int(parts[1]) > int(parts[2] or parts[1]):
        raise ValueError("give rows by their numbers, such as 2,3 or 2-5, or tto=2-3 for one table.")
    return entry


def _folder(value: Any) -> str:
    if isinstance(value, bool) or not text(value):
        raise ValueError("give the path of a folder.")
    return text(value)


def _range(value: Any) -> tuple[float, ...]:
    try:
        low, high = several(float)(value)
    except ValueError:
        low = high = math.nan
    if not low < high:
        raise ValueError("give LOW,HIGH with LOW below HIGH, such as -39,1 or -inf,inf.")
    return low, high


@dataclass(frozen=True)
class Reading(Options):
    """How to read tables. What is left unset is worked out from the data, and reported.

    >>> Reading(columns="respondent=pid", choice_codes="1=b").choice_codes
    (('1', 'B'),)
    """

    columns: tuple[tuple[str, str], ...] = option(
        (),
        assignments(),
        "Your names for columns that are not recognised, such as respondent=pid,state=profile. "
        "Write tto.state=profile or value_set.state=code to map one table only.",
        "NAME=YOURS,...",
    )
    ignore_columns: tuple[str, ...] = option(
        (), several(), "Columns that are not to be read, whatever their names suggest.", "YOURS,..."
    )
    tto_scale: str | None = option(
        None,
        one_of("value", "loss"),
        "What TTO answers hold: values (1 is full health) or losses (0 is full health). "
        "In a stacked file it is otherwise worked out from the data.",
    )
    choice_codes: tuple[tuple[str, str], ...] = option(
        (),
        assignments(_side),
        "What the codes of choices mean, such as 1=A,0=B or 1=A,2=equal,3=B; with one row an alternative, "
        "1=rejected,0=chosen. The meaning of 0 and 1 is otherwise worked out from the data.",
        "CODE=SIDE,...",
    )
    level_codes: tuple[tuple[str, int], ...] = option(
        (),
        assignments(integer(1, MAX_LEVELS)),
        "The levels that words or codes stand for, such as keine=1,einige=2,extreme=3 or 0=1,1=2,2=3. "
        "Write PD.keine=1 for one dimension only.",
        "WORDS=LEVEL,...",
    )
    risk_scale: str | None = option(
        None, one_of("share", "percent"), "Whether risks run to 1 or to 100. Otherwise worked out from the data."
    )
    value_range: tuple[float, float] = option(
        (-1.0, 1.0), _range, "The scale of TTO values; answers outside it are refused. May be -inf,inf.", "LOW,HIGH"
    )
    missing: tuple[str, ...] = option(
        (), several(), "Further codes for a missing answer, such as 99,-9. Blank, NA and . always are."
    )
    sheet: tuple[str, ...] = option(
        (),
        several(),
        "The sheet of a workbook or the table of an .RData file, by name or number; "
        "tto=Sheet1,dce=Sheet2 gives one for each table. "
        "Otherwise the only sheet with data, or the one named after the table.",
        "NAME",
    )
    header_row: int | None = option(None, integer(1), "The row that holds the column names. Otherwise detected.")
    skip_rows: tuple[str, ...] = option(
        (),
        several(_rows),
        "Rows that hold no data, numbered as in messages: 2,3 or 2-5, or tto=2-3 or value_set=2 for one table.",
        "ROWS",
    )
    encoding: str | None = option(
        None, _encoding, "The encoding of text, such as utf-8 or cp1252. Otherwise detected.", "NAME"
    )
    separator: str | None = option(
        None, _separator, "What separates cells: comma, semicolon, tab, pipe or space. Otherwise detected.", "MARK"
    )
    decimal: str | None = option(None, _decimal, "The decimal mark. Otherwise detected.", "[point|comma]")
    tidy: str | None = option(
        None, _folder, "Folder for the tables exactly as they were understood, and for each column's role.", "DIR"
    )

    @property
    def rows_of_every_table(self) -> tuple[str, ...]:
        """The entries of `skip_rows` that come before any table is named."""
        return tuple(itertools.takewhile(lambda entry: "=" not in entry, self.skip_rows))


@dataclass(frozen=True)
class Borrowed(Reading):
    """Options that were given for a command's other tables. A value set takes only those that can be meant for it."""
