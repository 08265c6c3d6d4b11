"""A table of patients' own states, to be scored."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxval.data import names
from jaxval.data.account import Account
from jaxval.data.cells import is_missing, whole
from jaxval.data.direction import DECISIVE
from jaxval.data.layouts.flags import flag_column
from jaxval.data.opening import check_named, conclude, with_user_columns
from jaxval.data.phrases import count, listed, rows_named, typed_as
from jaxval.data.sources import Source, open_table
from jaxval.data.states import dimensions
from jaxval.data.states.codes import code_column, is_state_of, plain_code
from jaxval.data.states.columns import StateReader
from jaxval.data.states.levels import level_in
from jaxval.data.states.wording import is_eq5d
from jaxval.data.study import ROW
from jaxval.data.table import DOUBTFUL, REVERSED, Table
from jaxval.errors import InputError
from jaxval.instruments import DEAD, Instrument, NamedStates
from jaxval.options.declaring import suggestion
from jaxval.options.reading import Reading

MAX_GROUPS = 1_000
_POSITION = "jaxval row position"
# With no level above 3, this many scored rows or this many problems suggest the 3L. Of the problems that are reported
# on the 5L, a tenth or more are usually severe or extreme.
_ROWS_TO_SUSPECT = 30
_PROBLEMS_TO_SUSPECT = 20
_MOST_ANSWERS = 2 / 3
_ENOUGH_STATES = 3  # that a column must hold for its contents alone to show that they are states


@dataclass(frozen=True)
class Patients:
    name: str
    frame: pd.DataFrame  # as the user has it
    rows: np.ndarray  # as the user sees them
    states: np.ndarray  # "" where a state is missing or incomplete
    people: np.ndarray  # one integer a patient
    groups: dict[str, np.ndarray]  # positions by label, in order of first appearance
    paths: tuple[str, ...]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


def read_patients(
    source: Source, instrument: Instrument, by: Sequence[str], reading: Reading, beside: Sequence[Account] = ()
) -> Patients:
    """`beside` are the accounts of the call's other sources."""
    if isinstance(source, pd.DataFrame):
        # A position in every row keeps the blank ones, so that the scores line up with the user's frame.
        table = open_table(source.assign(**{_POSITION: np.arange(len(source))}), reading, "patients")
        positions = table.columns[_POSITION]
        table.drop(_POSITION)
        table.account.columns.remove(_POSITION)
        frame = source.iloc[positions.spread(positions.distinct, int)] if len(table) < len(source) else source
    else:
        table = open_table(source, reading, "patients")
        frame = table.frame()
        # Whole numbers with gaps would be written back as 3.0.
        frame = frame.astype({n: "Int64" for n, c in frame.items() if c.dtype == float and _whole(c.dropna())})
    account = with_user_columns(table, source, "patients").account
    check_named(reading, [*beside, account])
    reader = StateReader(instrument, incomplete=True)
    states = _states(table, reader)
    missing = states == ""
    if missing.all():
        raise InputError(f"{table.name}: no row has a complete state. Fill them in, or check --columns and --missing.")
    if missing.any():
        table.warn(
            f"left {count(int(missing.sum()), 'row')} with a missing or incomplete state unscored, and out of every "
            f"mean ({rows_named(table.rows[missing])})."
        )
    people = _people(table)
    groups = _groups(table, by)
    if not isinstance(instrument, NamedStates):
        index, distinct = pd.factorize(states[~missing & (states != DEAD)])
        levels = instrument.parse_all(distinct)[index]
        _check_version(table, reader, instrument, levels)
        _check_direction(table, reader, instrument, levels)
        _check_other_states(table, reader, instrument, states)
    if reading.tidy is not None:
        account.tables["patients"] = _understood(table, states, by)
    warnings = (*table.warnings, *conclude(reading, [*beside, account]))
    return Patients(
        name=table.name,
        frame=frame,
        rows=table.rows,
        states=states,
        people=people,
        groups=groups,
        paths=(account.path,) if account.path else (),
        notes=(account.text(), *table.notes),
        warnings=warnings,
    )


def _states(table: Table, states: StateReader) -> np.ndarray:
    """A column of deaths is read only if it is named: it may tell of a death long after the visit."""
    name = flag_column(table, "dead")
    if name is None:
        return states.read(table, blank=True)
    dead = table.yes_no(name, blank=True) == 1
    if table.is_named(name):
        table.claim(name, "dead")
        return np.where(dead, DEAD, states.read(table, blank=True, skip=dead))
    codes = states.read(table, blank=True)
    if (unscored := dead & (codes == "")).any():
        table.warn(
            f'column "{name}" is not read, and is 1 in {count(int(unscored.sum()), "row")} with no state. To score '
            f"every row where it is 1 as dead, pass {typed_as('--columns', f'dead={name}')}.",
            DOUBTFUL,
        )
    return codes


def _check_version(table: Table, reader: StateReader, instrument: Instrument, levels: np.ndarray) -> None:
    """Every state of the 3L is a state of the 5L too, so only the lack of high levels can show it."""
    if not is_eq5d(instrument) or instrument.levels[0] != 5 or not 1 < levels.max(initial=0) <= 3:
        return
    if dimensions.version_in(reader.columns(table)[0]):
        return
    likely = len(levels) >= _ROWS_TO_SUSPECT or (levels > 1).sum() >= _PROBLEMS_TO_SUSPECT
    say = table.warn if likely else table.note
    say("no level is above 3. If these are EQ-5D-3L states, they need an EQ-5D-3L value set, and not one of the 5L.")


def _check_direction(table: Table, reader: StateReader, instrument: Instrument, levels: np.ndarray) -> None:
    """Even among the ill, most answers lie in the better half of their scales."""
    found = reader.columns(table)
    if "level_codes" in table.account.applied or not len(levels):
        return
    tops = np.array(instrument.levels)
    halves = np.sign(2 * levels - 1 - tops)
    if not instrument.top_is_best:
        # Levels seldom run the wrong way here, so the evidence must be of whole patients at the very worst.
        if 2 * (levels == tops).sum() <= levels.size:
            return
        halves = np.sign(halves.sum(axis=1))
    worse, told = int((halves > 0).sum()), int((halves != 0).sum())
    if worse <= _MOST_ANSWERS * told or 2 * worse - told < DECISIVE * told**0.5:
        return
    remedy = "recode them"
    if len(found) > 1 and np.ptp(tops) == 0:
        turned = (f"{level}={tops[0] + 1 - level}" for level in range(1, tops[0] + 1))
        remedy = f"pass {typed_as('--level-codes', *turned)}"
    table.warn(
        f"most answers are at the worse levels of {instrument.name}, in which {instrument.best_level} is the best. "
        f"If yours are numbered the other way, {remedy}.",
        REVERSED,
    )


def _check_other_states(table: Table, reader: StateReader, instrument: Instrument, states: np.ndarray) -> None:
    """Warn of states that were not scored, such as those of another visit, unless the user chose the columns."""
    read = reader.columns(table)
    if reader.named(table):
        return
    free = [name for name in table.account.unused if name in table.columns]
    # Beside a column of codes, the dimensions under their usual names have been compared with it already.
    compared = len(read) == 1 and dimensions.has_first_dimension(table, instrument, "")
    others = [
        (own, dimensions.naming(instrument, own))
        for own in dimensions.column_sets(table, instrument).values()
        if set(own) <= set(free)
        and not (compared and own == dimensions.dimension_columns(table, instrument, ""))
        and _hold_other_levels(table, own, instrument, states)
    ]
    others += [
        ([name], typed_as("--columns", f"state={name}"))
        for name in free
        if _holds_other_states(table, name, instrument, states)
    ]
    version = instrument.levels[0] if is_eq5d(instrument) else None
    for own, option in others:
        marked = dimensions.version_in(own[0])
        if version and marked != version and (marked or dimensions.version_in(read[0]) == version):
            continue
        table.warn(
            f"states are read from {listed(read, 6)}, and those in {listed(own, 6)} are not scored. For those, pass "
            f"{option}; to set them aside, {typed_as('--ignore-columns', *own)}.",
            DOUBTFUL,
        )


def _hold_other_levels(table: Table, columns: list[str], instrument: Instrument, states: np.ndarray) -> bool:
    """Columns that are called after the dimensions may instead hold decrements, or 0 and 1 for any problem."""
    cells = [table.columns[name].stored or table.columns[name] for name in columns]
    levels = np.column_stack(
        [own.spread([level_in(text, instrument) or 0 for text in own.texts], int) for own in cells]
    )
    valid = ((levels >= 1) & (levels <= instrument.levels)).all(axis=1)
    filled = ~np.any([own.empty() for own in cells], axis=0)
    codes = np.array([plain_code("-".join(map(str, row))) for row in levels[valid].tolist()], dtype=object)
    return bool(2 * valid.sum() > filled.sum() and (codes != states[valid]).any())


def _holds_other_states(table: Table, name: str, instrument: Instrument, states: np.ndarray) -> bool:
    column = code_column(table.columns[name])
    filled = (text for text in column.texts if not is_missing(text))
    if names.is_label(name) or not all(is_state_of(text, instrument) for text in filled):
        return False
    codes = column.spread(["" if is_missing(text) else plain_code(text) for text in column.texts])
    called_so = any(stem in names.key(name) for stem in ("state", "profile", "eq5d"))
    enough = len(set(codes) - {"", DEAD}) >= (1 if called_so else _ENOUGH_STATES)
    return enough and bool(((codes != states) & (codes != "")).any())


def _understood(table: Table, states: np.ndarray, by: Sequence[str]) -> pd.DataFrame:
    name = table.find("respondent")
    columns = {"respondent": table.labels(name)} if name else {}
    columns |= {asked: table.typed(table.named(asked) or asked) for asked in by}
    return pd.DataFrame(columns | {"state": states, ROW: table.rows})


def _whole(numbers: pd.Series) -> bool:
    return bool(((numbers.abs() < 2**53) & (numbers == numbers.round())).all())


def _people(table: Table) -> np.ndarray:
    name = table.find("respondent")
    if name is None:
        table.note("each row is taken as another patient. If some have several, pass --columns respondent=YOURS.")
        return np.arange(len(table))
    people, labels = pd.factorize(table.respondents(table.claim(name, "respondent")))
    if len(labels) < len(table):
        table.note(f'rows with the same "{name}" are taken as one patient ({len(labels):,} in all) in the errors.')
    return np.asarray(people)


def _groups(table: Table, by: Sequence[str]) -> dict[str, np.ndarray]:
    if not by:
        return {"all": np.arange(len(table))}
    parts = []
    known = np.ones(len(table), bool)
    for asked in by:
        if (name := table.named(asked)) is None:
            raise InputError(
                f'--by: {table.name} has no column "{asked}".{suggestion(asked, table.columns)} '
                f"Its columns are {listed(table.account.columns, 25)}."
            )
        column = table.columns[table.consult(name, "group")]
        parts.append(column.spread([whole(text) for text in column.texts]))
        # "None" is a usual name for a group, such as those with no treatment.
        known &= ~column.empty(lambda text: is_missing(text) and text.lower() != "none")
    if not known.all():
        lacking = f"{count(int((~known).sum()), 'row')} with no {' or no '.join(by)}"
        table.warn(f"left {lacking} out of every group ({rows_named(table.rows[~known])}).")
    found: dict[tuple[str, ...], list[int]] = {}
    for position in np.flatnonzero(known).tolist():
        found.setdefault(tuple(part[position] for part in parts), []).append(position)
    if len(found) > MAX_GROUPS:
        raise InputError(f"--by makes {len(found):,} groups; the limit is {MAX_GROUPS:,}. Group by fewer values.")
    groups = {_label(key): np.array(rows) for key, rows in found.items()}
    spelled: dict[str, str] = {}
    for label in groups:
        if (other := spelled.setdefault(label.casefold(), label)) != label:
            table.warn(f'"{other}" and "{label}" are read as two groups. If they are one, spell them alike.')
    return groups


def _label(key: tuple[str, ...]) -> str:
    return ", ".join(repr(part) if "," in part and len(key) > 1 else part for part in key)
