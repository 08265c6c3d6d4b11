"""Counts, lists and cells as messages give them."""

from __future__ import annotations

import shlex
from collections.abc import Iterable

import numpy as np


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def listed(items: Iterable[object], most: int = 5) -> str:
    shown = [str(item) for item in items]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most:,} more" if len(shown) > most else "")


def rows_named(rows: np.ndarray) -> str:
    distinct = np.unique(rows)
    return f"row{'s' if len(distinct) > 1 else ''} {listed(distinct.tolist())}"


def shown(text: str) -> str:
    text = " ".join(text.splitlines())
    return f'"{text[:40]}{"..." if len(text) > 40 else ""}"' if text else "an empty cell"


def skipping(kind: str, *rows: object) -> str:
    """The option that skips these rows of one kind of table. Bare numbers would skip them in every table.

    >>> skipping("value set", 2, 3)
    '--skip-rows value_set=2,3'
    """
    scope = f"{kind.replace(' ', '_')}=" if kind else ""
    return typed_as("--skip-rows", scope + ",".join(map(str, rows)))


def typed_as(flag: str, *entries: str) -> str:
    """An option as it can be pasted into a shell.

    >>> typed_as("--columns", "state=Health state", "value=v"), typed_as("--missing", "-9")
    ("--columns 'state=Health state,value=v'", '--missing=-9')
    """
    value = ",".join(entries)
    return f"{flag}{'=' if value.startswith('-') else ' '}{shlex.quote(value)}"
