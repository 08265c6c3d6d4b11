"""CSV text whose labels stay text when a spreadsheet opens it."""

from __future__ import annotations

import re

import pandas as pd

_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r\n]")
# Leading zeros, long numbers, and what would become a date, a time or a number in another spelling.
_REWRITTEN = re.compile(r"0\d+|\d{12,}|\d+[eE][+-]?\d+|\d+[.,]\d*0|\d{1,4}(?:[-/:]\d{1,4}){1,2}")


def as_text(label: object) -> object:
    """A label behind an apostrophe if a spreadsheet would run it as a formula, or rewrite it.

    >>> [as_text(label) for label in ("=1+1", "007", "7", -0.5)]
    ["'=1+1", "'007", '7', -0.5]
    """
    guarded = isinstance(label, str) and (_FORMULA.match(label) or _REWRITTEN.fullmatch(label))
    return f"'{label}" if guarded else label


def csv_text(frame: pd.DataFrame) -> str:
    """The frame without its index. Text that is not ASCII gets the byte-order mark that Excel needs to see UTF-8."""
    safe = frame.copy()
    for name in frame:
        if not pd.api.types.is_numeric_dtype(frame[name]):
            safe[name] = frame[name].astype(object).map(as_text)
    text = safe.rename(columns=as_text).to_csv(index=False, lineterminator="\n", float_format="%.10g")
    return str(text if text.isascii() else "\ufeff" + text)
