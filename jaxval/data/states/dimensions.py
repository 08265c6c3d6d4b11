"""Finding the columns of a state that is given as one column a dimension."""

from __future__ import annotations

import re

from jaxval.data import names
from jaxval.data.phrases import typed_as
from jaxval.data.states.wording import is_eq5d
from jaxval.data.table import Table
from jaxval.instruments import Instrument

_INSTRUMENT_MARK = re.compile(r"eq5d|euroqol|^eq|^[35]l$")
_VERSION = re.compile(r"(?<!\d)([35])l(?![a-z])|5dy?([35])l")
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+|[^\W\d_]+")
_MOST_OFFERED = 3


def dimension_columns(table: Table, instrument: Instrument, side: str) -> list[str | None]:
    """Each dimension's column, or None."""
    found = [_by_name(table, instrument, dimension, side) for dimension in range(len(instrument.levels))]
    if side or (all(found) and not any(map(version_in, table.columns))):
        return found
    sets = column_sets(table, instrument)
    marked = [own for own in sets.values() if is_eq5d(instrument) and version_in(own[0]) == instrument.levels[0]]
    if not marked and not all(found):
        marked = [own for affixes, own in sets.items() if _marks_instrument(affixes)]
    if found in marked:
        return found
    if len(marked) != 1:
        return found
    return [name if name and table.is_named(name) else other for name, other in zip(found, marked[0], strict=True)]


def version_in(name: str) -> int | None:
    """The number of levels, if a column's name says whether it is of the 3L or the 5L."""
    mark = _VERSION.search(name.lower())
    return int(mark[1] or mark[2]) if mark else None


def has_first_dimension(table: Table, instrument: Instrument, side: str) -> bool:
    """A quick look, for tables that have a column of codes."""
    words = names.dimension_words(instrument.dimensions[0], instrument.descriptions[0])
    return any(word in key for key in table.keys for word in words) and bool(_by_name(table, instrument, 0, side))


def _by_name(table: Table, instrument: Instrument, dimension: int, side: str) -> str | None:
    name = instrument.dimensions[dimension]
    description = instrument.descriptions[dimension]
    own = table.account.stems.get(names.key(name))
    if not own and not any(word in key for word in names.dimension_words(name, description) for key in table.keys):
        return None
    stems = [own] if own else names.dimension_spellings(name, description)
    tiers = names.sided(stems, side, table.keys) if side else [[stem] for stem in stems]
    # REDCap's and Qualtrics' labels go on: "USUAL ACTIVITIES (e.g. work, study...)".
    explained = [names.key(each) for each in table.columns if "(" in each and names.key(each.split("(")[0]) in stems]
    return table.match([*tiers, [] if side else explained], f"{name}_{side}" if side else name)


def _marks_instrument(affixes: tuple[str, str]) -> bool:
    return any(_INSTRUMENT_MARK.search(affix) for affix in affixes)


def column_sets(table: Table, instrument: Instrument) -> dict[tuple[str, str], list[str]]:
    """Columns for all dimensions whose names share what comes before and after: eq5d_mb_5l_uk, eq5d_sc_5l_uk..."""
    dimension_of = {
        word: dimension
        for dimension, spelled in enumerate(zip(instrument.dimensions, instrument.descriptions, strict=True))
        for word in names.dimension_words(*spelled)
    }
    found: dict[tuple[str, str], dict[int, str]] = {}
    for name in table.columns:
        if not any(word in names.key(name) for word in dimension_of):
            continue
        words = [word.casefold() for word in _WORD.findall(name)]
        for start in range(len(words)):
            for end in range(start + 1, min(start + 3, len(words)) + 1):
                if (dimension := dimension_of.get("".join(words[start:end]))) is not None:
                    found.setdefault(("".join(words[:start]), "".join(words[end:])), {})[dimension] = name
    size = len(instrument.levels)
    return {affixes: [own[at] for at in range(size)] for affixes, own in found.items() if len(own) == size}


def naming(instrument: Instrument, columns: list[str], side: str = "") -> str:
    """The option that names these as the dimensions' columns."""
    end = f"_{side}" if side else ""
    return typed_as("--columns", *(f"{d}{end}={name}" for d, name in zip(instrument.dimensions, columns, strict=True)))


def offered_sets(table: Table, instrument: Instrument) -> str:
    """A remedy that names each set of columns that could be the dimensions; "" if there is none."""
    sets = [own for own in column_sets(table, instrument).values() if table.columns[own[0]].sources is None]
    options = [naming(instrument, columns) for columns in sets[:_MOST_OFFERED]]
    return f"Say which columns to read: {' or '.join(options)}." if options else ""
