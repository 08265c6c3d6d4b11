"""States from a column of codes or from one column a dimension, and the instrument that they imply."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from jaxval.data import names
from jaxval.data.cells import Column, is_missing, whole
from jaxval.data.reading import MAX_STATES, Reading
from jaxval.data.sources import open_table
from jaxval.data.table import Table, count, listed, shown
from jaxval.errors import InputError
from jaxval.instruments import BUILT_IN, DEAD, MAX_DIMENSIONS, Instrument

_FULL_HEALTH = "full health"
_CANDIDATES = tuple(BUILT_IN[name] for name in ("EQ-5D-5L", "AQL-5D", "SF-6D"))
_NO_PROBLEMS = re.compile(r"(?:i have |i am )?(?:no|not|none)\b(?! able)", re.IGNORECASE)
_REMEDY = " Correct the row, or pass --instrument if this is another instrument."


def plain_code(text: str) -> str:
    """A state as digits, with hyphens only where a level has two digits. Other text comes back as it is."""
    if text.isascii() and text.isdigit():
        return text
    if names.key(text) in names.DEAD:
        return DEAD
    if names.key(text) in ("fullhealth", "perfecthealth"):
        return _FULL_HEALTH
    code = whole(unicodedata.normalize("NFKC", text).removeprefix("=").strip("'\""))
    if not re.fullmatch(r"\d+(?:\s*[-–_ .,/|]\s*\d+)*", code, re.ASCII):
        return text
    parts = re.findall(r"\d+", code)
    thousands = all(len(part) == 3 for part in parts[1:])
    return ("" if thousands or max(map(len, parts)) == 1 else "-").join(parts)


def levels_of(code: str) -> list[int]:
    """The levels in a plain code; none for dead, or for text that is no state."""
    if not re.fullmatch(r"\d{1,2}(?:-\d{1,2})+|\d+", code, re.ASCII):
        return []
    return [int(level) for level in (code.split("-") if "-" in code else code)]


@dataclass
class States:
    """Reads the states of every table of a study, and then settles its instrument."""

    instrument: Instrument | None
    _pending: list[tuple[Table, list[str], Column]] = field(default_factory=list)
    family: Instrument | None = None  # the instrument whose dimensions named some columns
    incomplete: bool = False  # whether a state that lacks a level is missing, and not an error

    def candidates(self) -> Sequence[Instrument]:
        return (self.instrument,) if self.instrument else _CANDIDATES

    def columns(self, table: Table, side: str = "", role: str = "state") -> list[str]:
        """The column of codes, or the columns of all dimensions, or none."""
        code = table.find(role, side)
        if code and holds_codes(table.columns[code]):
            return [code]
        for instrument in self.candidates() if role == "state" else ():
            found = _dimension_columns(table, instrument, side)
            if all(found):
                self.family = instrument
                return [name for name in found if name]
        return [code] if code else []

    def blank(self, table: Table, side: str = "") -> np.ndarray:
        empty = [table.columns[name].empty() for name in self.columns(table, side)]
        return np.all(empty, axis=0) if empty else np.ones(len(table), dtype=bool)

    def read(self, table: Table, side: str = "", *, blank: bool = False, role: str = "state") -> np.ndarray:
        """One code a row. A missing state is "" if `blank`, and otherwise an error."""
        found, tidy = self.columns(table, side, role), f"{role}_{side}" if side else role
        if not found:
            raise self._absent(table, side, tidy)
        if found == [table.find(role, side)]:
            column = _code_column(table.columns[table.claim(found[0], tidy)])
            absent = table.reading.missing
            plain = ["" if is_missing(text) or whole(text) in absent else plain_code(text) for text in column.texts]
            if self.incomplete:
                plain = ["" if set(map(str, levels_of(code))) & set(absent) else code for code in plain]
        else:
            table.used.update(found)
            table.note(f"{tidy} is read from the columns {', '.join(found)}.")
            column = _joined(table, found, self.incomplete)
            plain = [plain_code(text) if text else "" for text in column.texts]
        if not blank:
            empty = column.spread([not code for code in plain], bool)
            table.refuse(empty, found[0], "the state is missing. Fill it in, or remove the row.")
        if len(plain) > MAX_STATES:
            raise InputError(f"{table.name} has {len(plain):,} different states; the limit is {MAX_STATES:,}.")
        if _FULL_HEALTH in plain:
            size = max((len(levels_of(code)) for code in plain), default=0) or 5
            best = self.instrument.full_health if self.instrument else "1" * size
            plain = [best if code == _FULL_HEALTH else code for code in plain]
        codes = Column(column.name, column.codes, np.array(plain, dtype=object))
        if self.instrument:
            return codes.spread(_checked(table, found, codes, self.instrument))
        self._pending.append((table, found, codes))
        return codes.spread(plain)

    def _absent(self, table: Table, side: str, tidy: str) -> InputError:
        for instrument in self.candidates():
            found = _dimension_columns(table, instrument, side)
            if sum(map(bool, found)) >= len(found) / 2:
                lacking = instrument.dimensions[found.index(None)]
                return table.absent(f"{lacking}_{side}" if side else lacking, " for that dimension")
        return table.absent(tidy, ", nor one column for each dimension (--instrument names your own dimensions)")

    def settle(self, notes: list[str], warnings: list[str]) -> Instrument:
        """The instrument, inferred if none was given, once every state read so far is checked against it."""
        if self.instrument is None:
            seen: Counter[str] = Counter()
            for _, _, codes in self._pending:
                seen.update(dict(Counter(codes.spread(codes.distinct).tolist())))
            self.instrument = _infer(seen, self.family, notes, warnings)
            for table, found, codes in self._pending:
                _checked(table, found, codes, self.instrument)
        return self.instrument


def read_states(
    table: pd.DataFrame,
    instrument: Instrument | None,
    reading: Reading = Reading(),  # noqa: B008
    *,
    column: str = "state",
    blank: bool = False,
) -> tuple[pd.Series, Instrument]:
    """The canonical state of each row of a table from `read_table`, and the instrument, inferred if None.

    States come from `column`, or from one column a dimension. A missing state is "" if `blank`, else an error.
    The result's `attrs` hold `notes`, `warnings` and the `columns` that were read.

    >>> read_states(pd.DataFrame({"Profile": ["2-1-1-2-1", 33333.0, "Death"]}), None)[0].tolist()
    ['21121', '33333', 'dead']
    """
    # A position in every row keeps wholly blank rows, so that the result lines up with the table.
    opened, states = open_table(table.assign(**{"row position": 0}), reading), States(instrument)
    del opened.columns["row position"]
    side = re.fullmatch(r"state_([a-z])", column)
    codes = states.read(opened, side[1] if side else "", blank=blank, role="state" if side else column)
    instrument = states.settle(opened.notes, opened.warnings)
    result = pd.Series(codes, index=table.index, name=column)
    result.attrs = {"notes": tuple(opened.notes), "warnings": tuple(opened.warnings), "columns": sorted(opened.used)}
    return result, instrument


def is_code(text: str) -> bool:
    code = plain_code(text)
    return code in (DEAD, _FULL_HEALTH) or len(levels_of(code)) > 2


def _code_column(column: Column) -> Column:
    """Value labels hold the codes after Stata's encode; otherwise they describe states whose codes are stored."""
    if column.stored and not all(is_code(text) for text in column.texts if text):
        dead = column.where(lambda text: plain_code(text) == DEAD)
        return Column.of(column.name, np.where(dead, DEAD, column.stored.spread(column.stored.texts)))
    return column


def holds_codes(column: Column) -> bool:
    return any(map(is_code, _code_column(column).texts))


def has_codes(table: Table, *sides: str) -> bool:
    """Whether any of these sides ("" for a single state) has a column of codes."""
    return any(holds_codes(table.columns[name]) for side in sides if (name := table.find("state", side)))


def _dimension_columns(table: Table, instrument: Instrument, side: str) -> list[str | None]:
    found = []
    for name, description in zip(instrument.dimensions, instrument.descriptions, strict=True):
        stems = names.dimension_spellings(name, description)
        tiers = names.sided(stems, side, table.keys) if side else [[stem] for stem in stems]
        found.append(table.match(tiers, f"{name}_{side}" if side else name))
    return found


def _joined(table: Table, found: list[str], incomplete: bool) -> Column:
    levels = np.column_stack([_levels(table, name) for name in found])
    if incomplete:
        levels[np.isnan(levels).any(axis=1)] = np.nan
    empty, dead = np.isnan(levels), (levels == 0).all(axis=1)
    for name, level, lacking in zip(found, levels.T, empty.T, strict=True):
        table.refuse(lacking & ~empty.all(axis=1), name, "the level is missing. Fill it in, or remove the row.")
        odd = ~lacking & ~dead & ((level != np.round(level)) | (level < 1) | (level > 99))
        table.refuse(odd, name, "{cell} is not a level. Levels are whole numbers from 1 (no problems) upwards.")
    if dead.any():
        table.warn(f"{count(int(dead.sum()), 'row')} with level 0 on every dimension are read as dead.")
    distinct, codes = np.unique(np.nan_to_num(levels, nan=-1).astype(np.int8), axis=0, return_inverse=True)
    texts = ["" if row[0] < 0 else DEAD if row[0] == 0 else "-".join(map(str, row)) for row in distinct.tolist()]
    return Column(found[0], codes.ravel(), np.array(texts, dtype=object))


def _levels(table: Table, name: str) -> np.ndarray:
    levels = np.full(len(table), np.nan)
    dead = table.columns[name].where(lambda text: plain_code(text) == DEAD)
    given = ~table.unanswered(name) & ~dead
    part = Table(table.name, {name: table.columns[name]}, table.rows, table.reading).take(given)
    levels[given], levels[dead] = part.numbers(name), 0
    table.refuse(
        table.columns[name].where(_NO_PROBLEMS.match) & (levels != 1),
        name,
        "the label {cell} is not stored as 1, so the codes are not levels. Recode them from 1 (no problems) upwards.",
    )
    return levels


def _checked(table: Table, found: list[str], codes: Column, instrument: Instrument) -> list[str]:
    """The canonical form of each distinct code."""
    canonical, errors = [], {}
    for index, code in enumerate(codes.distinct):
        try:
            if len(code) > 3 * MAX_DIMENSIONS:
                raise InputError(f"{shown(code)} is not a state.")
            canonical.append(instrument.code(instrument.parse(code)) if code else "")
        except InputError as error:
            errors[index] = str(error)
    if errors:
        bad = np.isin(codes.codes, list(errors))
        first = codes.codes[bad.argmax()]
        above = zip(found, levels_of(codes.distinct[first]), instrument.levels, strict=False)
        name = next((name for name, level, top in above if level > top), found[0])
        raise table.error(int(bad.argmax()), name, errors[first] + _REMEDY)
    return canonical


def _infer(seen: Counter[str], family: Instrument | None, notes: list[str], warnings: list[str]) -> Instrument:
    parsed = {code: levels for code in seen if (levels := levels_of(code))}
    sizes: Counter[int] = Counter()
    for code, levels in parsed.items():
        sizes[len(levels)] += seen[code]
    size = sizes.most_common(1)[0][0] if sizes else 5
    parsed = {code: levels for code, levels in parsed.items() if len(levels) == size}
    tops = np.max([[1] * size, *parsed.values()], axis=0)
    if tops.max() > 9 or not 2 <= size <= MAX_DIMENSIONS:
        raise InputError(
            f"The instrument cannot be inferred from states such as {listed(map(shown, parsed), 3)}. "
            "Give states as one level a dimension, such as 21121, and pass --instrument."
        )
    if family and family.name != "EQ-5D-5L":
        instrument = family
    elif size == 5:
        instrument = BUILT_IN["EQ-5D-3L" if parsed and tops.max() <= 3 else "EQ-5D-5L"]
        high = [code for code, levels in parsed.items() if max(levels) > 3]
        if high and sum(seen[code] for code in high) < 0.02 * sizes[size]:
            warnings.append(
                f"Levels above 3 occur only in {listed(high)}. If that is a slip in EQ-5D-3L data, "
                "pass --instrument EQ-5D-3L to find the rows."
            )
    elif size == 6:
        instrument = BUILT_IN["SF-6D"]
    else:
        counts = np.maximum(tops, 2).tolist()
        instrument = Instrument(",".join(map(str, counts)), tuple(f"dim{n + 1}" for n in range(size)), tuple(counts))
    notes.append(
        f"The instrument is taken to be {instrument.name}: states have {size} dimensions and levels up to "
        f"{tops.max()}. Pass --instrument if it is another."
    )
    return instrument
