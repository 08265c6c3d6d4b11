"""Tables of coefficients as journals print them, reshaped to one row a term."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

import numpy as np

from jaxval.data import names
from jaxval.data.cells import Column, parse_number
from jaxval.data.layouts.wide import melt
from jaxval.data.states.levels import level_in
from jaxval.data.states.terms import dimension_keys, level_keys
from jaxval.data.table import Table
from jaxval.instruments import BUILT_IN, Instrument, NamedStates

_TERM = "jaxval term"
_LEVEL_NAMES = [["level"], ["levels", "lvl", "lev", "severity"]]


@dataclass(frozen=True)
class Terms:
    table: Table
    column: str  # that names the terms
    instrument: Instrument


def as_terms(table: Table, instrument: Instrument | None) -> Terms | None:
    """The table with one row a term; None if it is no table of coefficients."""
    if isinstance(instrument, NamedStates):
        return None
    candidates = [instrument] if instrument else list(BUILT_IN.values())
    found = [terms for each in candidates if (terms := _of_instrument(table, each))]
    if not found:
        return None
    best = max(found, key=lambda terms: (_levels_named(terms), -len(terms.instrument.level_terms)))
    best.table.claim(best.column, "term")
    for name in best.table.own_names(best.column):
        table.account.record([name], "term")
    best.table.used.update(best.table.own_names(best.column))
    return best


def _levels_named(terms: Terms) -> int:
    known = level_keys(terms.instrument)
    pairs = {known.get(names.key(text)) for text in terms.table.columns[terms.column].texts}
    return len(pairs.intersection(terms.instrument.level_pairs))


def _of_instrument(table: Table, instrument: Instrument) -> Terms | None:
    worded = [name for name, column in table.columns.items() if not column.numeric]
    for name in worded:
        if _levels_named(terms := Terms(table, name, instrument)):
            return terms
    if len(table) == 1 and any(names.key(name) in level_keys(instrument) for name in table.columns):
        numbers = [name for name, column in table.columns.items() if parse_number(column.text(0)) is not None]
        across = Terms(_melted(table, numbers, _TERM), _TERM, instrument) if numbers else None
        return across if across and _levels_named(across) else None
    known = dimension_keys(instrument)
    size = len(instrument.levels)
    level = table.match(_LEVEL_NAMES, "level")
    for name in worded:
        if 2 * len({known.get(names.key(text)) for text in table.columns[name].texts} - {None}) > size:
            by_level = [own for own in table.columns if level_in(own, instrument)]
            if level is None and len(by_level) > 1:
                return _joined(_melted(table, by_level, "level"), name, "level", instrument)
            return _joined(table, name, level or name, instrument)
    by_dimension = [name for name in table.columns if names.key(name) in known]
    if level and len(by_dimension) == size and any(_has_fractions(table.columns[name]) for name in by_dimension):
        return _joined(_melted(table, by_dimension, "dimension"), "dimension", level, instrument)
    return None


def _has_fractions(column: Column) -> bool:
    return any((parse_number(text) or 0) % 1 for text in column.texts)


def _melted(table: Table, columns: list[str], role: str) -> Table:
    """One row for each cell of these columns, with its column's name in a column `role`."""
    return melt(replace(table, notes=[]), [{"coefficient": name} for name in columns], {role: columns})


def _joined(table: Table, dimension: str, level: str, instrument: Instrument) -> Terms | None:
    """A dimension that is named once, as a heading or in a merged cell, holds for the levels below it."""
    known = dimension_keys(instrument)
    cells = [table.columns[name].spread(table.columns[name].texts) for name in (dimension, level)]
    labels = []
    current = ""
    for heading, text in zip(*cells, strict=True):
        number = level_in(text, instrument)
        if names.key(heading) in known:
            current = instrument.dimensions[known[names.key(heading)]]
        elif heading and not (dimension == level and number):
            current = ""
        labels.append(f"{current}{number}" if current and number else _other_label(heading, text, known))
    sources = tuple(dict.fromkeys((*table.own_names(dimension), *table.own_names(level))))
    column = replace(Column.of(_TERM, np.array(labels, dtype=object)), sources=sources)
    table = replace(table, columns=table.columns | {_TERM: column}, used=table.used | {dimension, level})
    return terms if _levels_named(terms := Terms(table, _TERM, instrument)) else None


def _other_label(heading: str, text: str, known: dict[str, int]) -> str:
    """A term such as the constant is named in either column, or by its dimension and its levels, as in "2-3"."""
    if heading == text or not re.search(r"\w", text):
        return heading
    return f"{heading} {text}".strip() if not heading or names.key(heading) in known else heading
