"""States from a column of codes or from one column a dimension, and the instrument that they imply."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from jaxval.cautions import Caution
from jaxval.data.cells import Column, is_missing, looks_like_missing_code, whole
from jaxval.data.opening import open_source
from jaxval.data.phrases import count, listed, rows_named, shown, typed_as
from jaxval.data.states import dimensions
from jaxval.data.states.codes import code_column, holds_codes, is_code, is_state_of, levels_of, plain_code
from jaxval.data.states.inferring import are_names, fitting_instruments, infer_instrument, likely_slips, named_states
from jaxval.data.states.levels import read_levels
from jaxval.data.table import DOUBTFUL, SHEET_ERROR, Table
from jaxval.errors import InputError
from jaxval.instruments import BUILT_IN, DEAD, FULL_HEALTH, MAX_DIMENSIONS, Instrument, NamedStates, name_key
from jaxval.options.reading import MAX_STATES, Reading

__all__ = ["StateReader", "has_codes", "holds_codes", "is_code", "levels_of", "plain_code", "read_states"]

_CANDIDATES = tuple(BUILT_IN[name] for name in ("EQ-5D-5L", "AQL-5D", "SF-6D"))
_SAMPLE = 20  # distinct cells that are looked at


@dataclass
class StateReader:
    """Reads the states of every table of a study, and then settles its instrument."""

    instrument: Instrument | None
    _pending: list[tuple[Table, list[str], Column]] = field(default_factory=list)
    family: Instrument | None = None  # the instrument whose dimensions named some columns
    incomplete: bool = False  # whether a state that lacks a level is missing, and not an error
    top: int | None = None  # the number of levels, where words showed it

    def candidates(self) -> Sequence[Instrument]:
        return (self.instrument,) if self.instrument and not self._is_named else _CANDIDATES

    @property
    def _is_named(self) -> bool:
        return isinstance(self.instrument, NamedStates)

    def from_best(self, codes: np.ndarray) -> np.ndarray:
        """Codes in which level 1 is the best, as evidence on the direction of answers needs them."""
        return self.instrument.from_best(codes) if self.instrument else codes

    def _read_so_far(self) -> list[str]:
        return [code for _, _, codes in self._pending for code in codes.distinct]

    def columns(self, table: Table, side: str = "", role: str = "state") -> list[str]:
        """The column of codes, or the columns of all dimensions, or none. What the user named comes first."""
        code = table.find(role, side)
        if code and table.is_named(code):
            return [code]
        coded = bool(code) and holds_codes(table.columns[code or ""])
        if code and coded and table.is_guess(code, f"{role}_{side}"):
            coded = self._mostly_states(table.columns[code])
        if coded and not table.account.named:
            return [code or ""]
        for instrument in self.candidates() if role == "state" else ():
            found = dimensions.dimension_columns(table, instrument, side)
            named = any(name and table.is_named(name) for name in found)
            if all(found) and (named or not coded):
                self.family = instrument
                return [name for name in found if name]
            if named and code and sum(map(bool, found)) >= len(found) / 2:
                raise self.absent(table, side, role)
        return [code] if code else []

    def _mostly_states(self, column: Column) -> bool:
        """A column called eq5d or code may hold index values, ratings or patients' numbers instead."""
        texts = [text for text in code_column(column).texts[:_SAMPLE] if not is_missing(text)]
        states = sum(any(is_state_of(text, each) for each in self.candidates()) for text in texts)
        return 2 * states >= len(texts)

    def named(self, table: Table, side: str = "") -> bool:
        """Whether the user said where these states are."""
        return bool(table.account.named) and any(map(table.is_named, self.columns(table, side)))

    def blank(self, table: Table, side: str = "") -> np.ndarray:
        empty = [table.answers(name).empty() for name in self.columns(table, side)]
        return np.all(empty, axis=0) if empty else np.ones(len(table), dtype=bool)

    def read(
        self, table: Table, side: str = "", *, blank: bool = False, role: str = "state", skip: np.ndarray | None = None
    ) -> np.ndarray:
        """One code a row. A missing state is "" if `blank`, and otherwise an error. Rows to `skip` are "" too."""
        found = self.columns(table, side, role)
        tidy = f"{role}_{side}" if side else role
        if not found:
            raise self.absent(table, side, tidy)
        if skip is not None and skip.any():
            emptied = {name: table.columns[name].with_texts(skip) for name in found}
            table = replace(table, columns=table.columns | emptied)
        if found == [table.find(role, side)]:
            column, plain = self._codes(table, table.claim(found[0], tidy))
            self._compare_version(table, found[0])
            if role == "state" and not table.is_named(found[0]):
                self._compare_with_dimensions(table, side, found[0], column.spread(plain))
        else:
            column = self._joined(table, found, side)
            plain = [plain_code(text) if text else "" for text in column.texts]
        if not blank:
            empty = column.spread([not code for code in plain], bool)
            table.refuse(
                empty if skip is None else empty & ~skip,
                found[0],
                "the state is missing. Fill it in, or remove the row.",
            )
        if len(plain) > MAX_STATES:
            raise InputError(f"{table.name} has {len(plain):,} different states; the limit is {MAX_STATES:,}.")
        if FULL_HEALTH in plain and (self.instrument or not are_names([*plain, *self._read_so_far()])):
            size = max((len(levels_of(code)) for code in plain), default=0) or 5
            best = self.instrument.full_health if self.instrument else "1" * size
            plain = [best if code == FULL_HEALTH else code for code in plain]
        codes = Column(column.name, column.codes, np.array(plain, dtype=object))
        if self.instrument:
            return codes.spread(self._checked(table, found, codes, self.instrument))
        self._pending.append((table, found, codes))
        return codes.spread(plain)

    def _codes(self, table: Table, name: str) -> tuple[Column, list[str]]:
        """A column of codes, and the plain code of each of its distinct cells."""
        column = table.answers(name)
        column = column.with_texts(table.coded_missing(column))
        if not self._labels_name_vignettes(column):
            column = code_column(column)
        plain = ["" if is_missing(text) else plain_code(text) for text in column.texts]
        if self.incomplete and table.reading.missing:
            absent = set(table.reading.missing)
            whole_states = ["" if set(map(str, levels_of(code))) & absent else code for code in plain]
            if whole_states != plain:
                table.account.applied.add("missing")
            return column, whole_states
        return column, plain

    def _labels_name_vignettes(self, column: Column) -> bool:
        """Whether value labels are names, over stored numbers too short to be the codes of states."""
        if not column.stored or (self.instrument and not self._is_named):
            return False
        numbers = [plain_code(text) for text in column.stored.texts]
        return are_names(map(plain_code, column.texts)) and "1" in numbers and not any(map(is_code, numbers))

    def _compare_with_dimensions(self, table: Table, side: str, name: str, codes: np.ndarray) -> None:
        """Warn if the table gives its states twice, and differently: before and after treatment, say."""
        for instrument in self.candidates():
            try:
                if not dimensions.has_first_dimension(table, instrument, side):
                    continue
                found = [each for each in dimensions.dimension_columns(table, instrument, side) if each]
            except InputError:
                continue
            if len(found) < len(instrument.levels):
                continue
            levels = Column.of("", codes)
            differs = np.zeros(len(table), dtype=bool)
            for at, each in enumerate(found):
                own = levels.spread(["".join(map(str, levels_of(code)[at : at + 1])) for code in levels.texts])
                column = table.columns[each].stored or table.columns[each]
                other = column.spread([whole(text) if whole(text).isdecimal() else "" for text in column.texts])
                differs |= (own != other) & (own != "") & (other != "")
            if differs.any():
                role = f"state_{side}" if side else "state"
                table.warn(
                    f'states are read from "{name}", but {listed(found, 6)} give other states in '
                    f"{rows_named(table.rows[differs])}. Say which you mean: {typed_as('--columns', f'{role}={name}')} "
                    f"or {dimensions.naming(instrument, found, side)}.",
                    DOUBTFUL,
                )
            return

    def _joined(self, table: Table, found: list[str], side: str) -> Column:
        family = self.family if self._is_named else self.instrument or self.family
        assert family is not None
        for name, dimension in zip(found, family.dimensions, strict=True):
            table.claim(name, f"{dimension}_{side}" if side else dimension)
        read = read_levels(table, found, family, known=self.instrument is not None)
        levels = read.numbers
        self.top = read.top or self.top
        self._compare_version(table, found[0])
        if self.incomplete:
            levels[np.isnan(levels).any(axis=1)] = np.nan
        empty = np.isnan(levels)
        dead = (levels == 0).all(axis=1)
        first = "the worst" if family.top_is_best else "no problems"
        for name, level, lacking in zip(found, levels.T, empty.T, strict=True):
            table.refuse(lacking & ~empty.all(axis=1), name, "the level is missing. Fill it in, or remove the row.")
            odd = ~lacking & ~dead & ((level != np.round(level)) | (level < 1) | (level > 99))
            if odd.any():
                cause = f"{{cell}} is not a level. Levels are whole numbers from 1 ({first}) upwards."
                table.refuse(odd, name, cause + self._level_remedy(levels, level[odd.argmax()]))
        if dead.any():
            table.warn(f"{count(int(dead.sum()), 'row')} with level 0 on every dimension are read as dead.")
        distinct, codes = np.unique(np.nan_to_num(levels, nan=-1).astype(np.int8), axis=0, return_inverse=True)
        texts = ["" if row[0] < 0 else DEAD if row[0] == 0 else "-".join(map(str, row)) for row in distinct.tolist()]
        return Column(found[0], codes.ravel(), np.array(texts, dtype=object))

    def _level_remedy(self, levels: np.ndarray, level: float) -> str:
        if level == 0 and (levels == 0).any(axis=0).all():
            top = int(np.nanmax(levels[levels < 9]))
            if not self.instrument or top < max(self.instrument.levels):
                shifted = (f"{code}={code + 1}" for code in range(top + 1))
                return f" If yours count from 0, pass {typed_as('--level-codes', *shifted)}."
        if self.incomplete and level.is_integer():
            return f" If it marks a missing level, pass {typed_as('--missing', str(int(level)))}."
        return ""

    def _compare_version(self, table: Table, name: str) -> None:
        """REDCap's field names say whether they are of the 3L or the 5L."""
        if top := dimensions.version_in(name):
            self.top = top
            if self.instrument and self.instrument.name.startswith("EQ-5D") and self.instrument.levels[0] != top:
                table.warn(
                    f'the name of column "{name}" says {top}L, but states are read as {self.instrument.name}, where '
                    "the same code is another state. Check the instrument or value set.",
                    DOUBTFUL,
                )

    def absent(self, table: Table, side: str = "", tidy: str = "state", remedy: str = "") -> InputError:
        """The error for a table without states. `remedy` is given if no columns look like them."""
        for instrument in self.candidates():
            found = dimensions.dimension_columns(table, instrument, side)
            if sum(map(bool, found)) >= len(found) / 2:
                lacking = instrument.dimensions[found.index(None)]
                return table.absent(f"{lacking}_{side}" if side else lacking, " for that dimension")
        remedy = "" if side else dimensions.offered_sets(table, self.candidates()[0]) or remedy
        own = "" if self.instrument or remedy else " (--instrument names your own dimensions)"
        return table.absent(tidy, f", nor one column for each dimension{own}", remedy)

    def _checked(self, table: Table, found: list[str], codes: Column, instrument: Instrument) -> list[str]:
        """The canonical form of each distinct code."""
        canonical = []
        errors = {}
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
            code = codes.distinct[first]
            above = zip(found, levels_of(code), instrument.levels, strict=False)
            name = next((name for name, level, top in above if level > top), found[0])
            raise table.error(int(bad.argmax()), name, f"{errors[first]} {self._state_remedy(code, instrument)}")
        return canonical

    def _state_remedy(self, code: str, instrument: Instrument) -> str:
        if isinstance(instrument, NamedStates):
            return "Correct the row."
        if fitting := [each.name for each in fitting_instruments(self._read_so_far())]:
            option = typed_as("--instrument", fitting[0])
            return f"All the states fit {' and '.join(fitting)}: pass {option} if that is yours, or correct the row."
        levels = levels_of(code)
        whole_state = len(levels) == len(instrument.levels)
        odd = [level for level, top in zip(levels, instrument.levels, strict=False) if not 1 <= level <= top]
        mark = str(odd[0]) if whole_state and odd else code
        if not looks_like_missing_code(mark) and mark not in ("7", "8"):
            other = "give a value set for it" if self.incomplete else "pass --instrument"
            return f"Correct the row, or {other} if this is another instrument."
        if self.incomplete:
            return f"If {mark} marks a missing answer, pass {typed_as('--missing', mark)}. Otherwise correct the row."
        return "Correct or remove the row, or pass --instrument if this is another instrument."

    def settle(self, notes: list[str], warnings: list[str]) -> Instrument:
        """The instrument, inferred if none was given, once every state read so far is checked against it."""
        if self.instrument is None and are_names(self._read_so_far()):
            self._check_names()
            self.instrument = named_states(self._read_so_far(), notes)
            for rare, usual in likely_slips(self._rows_by_code()):
                text = (
                    f"The state {shown(rare)} is in few rows, and gets a value of its own. If it is a slip for "
                    f"{shown(usual)}, spell them alike."
                )
                warnings.append(Caution(DOUBTFUL, text))
        if self.instrument is None:
            self.instrument = infer_instrument(self._rows_by_code(), self.family, self.top, notes, warnings)
            for table, found, codes in self._pending:
                self._checked(table, found, codes, self.instrument)
        return self.instrument

    def _rows_by_code(self) -> Counter[str]:
        seen: Counter[str] = Counter()
        for _, _, codes in self._pending:
            for code, rows in zip(codes.distinct, np.bincount(codes.codes).tolist(), strict=False):
                seen[code] += rows
        return +seen

    def _check_names(self) -> None:
        spellings: dict[str, str] = {}
        for table, found, codes in self._pending:
            cause = "{cell} is a spreadsheet's error, and no state. Correct the formula."
            table.refuse(codes.where(SHEET_ERROR), found[0], cause)
            for at, name in enumerate(codes.distinct):
                if (first := spellings.setdefault(name_key(name), name)) != name:
                    cause = f"{shown(name)} and {shown(first)} differ only in capitals or spaces. Spell them alike."
                    raise table.error(int((codes.codes == at).argmax()), found[0], cause)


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
    opened = open_source(table.assign(**{"row position": 0}), reading, "")
    states = StateReader(instrument)
    opened.drop("row position")
    opened.account.columns.remove("row position")
    side = re.fullmatch(r"state_([a-z])", column)
    codes = states.read(opened, side[1] if side else "", blank=blank, role="state" if side else column)
    instrument = states.settle(opened.notes, opened.warnings)
    result = pd.Series(codes, index=table.index, name=column)
    result.attrs = {"notes": tuple(opened.notes), "warnings": tuple(opened.warnings), "columns": sorted(opened.used)}
    return result, instrument


def has_codes(table: Table, *sides: str) -> bool:
    """Whether any of these sides ("" for a single state) has a column of codes."""
    return any(holds_codes(table.columns[name]) for side in sides if (name := table.find("state", side)))
