"""Layouts with one row a respondent, reshaped to one row an answer."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from jaxval.data import names
from jaxval.data.cells import Column, parse_number, stack_columns
from jaxval.data.formats import check_size
from jaxval.data.phrases import count, listed, typed_as
from jaxval.data.states.codes import holds_codes, is_code, plain_code
from jaxval.data.states.columns import StateReader
from jaxval.data.table import DOUBTFUL, Table
from jaxval.errors import InputError
from jaxval.instruments import DEAD, FULL_HEALTH, NamedStates

_STATE_HEADER = re.compile(r"(?:[^\W\d]+[\s.:-]*)??(\d[\d.\s_-]*\d|dead|death)", re.IGNORECASE)
_PREFIXED = re.compile(r"([^\W_]+)[\s._:-]+(.+)")
_MOST_NAMES = 60  # columns that are searched for ranks
_SAMPLE = 200  # rows that are looked at
_NUMBERED = re.compile(r"(.*?)[\s._-]*(\d+)([\s._-]*[a-z])?|(?:q|t|task)(\d+)[\s._-]+(.+)", re.IGNORECASE)


def from_numbered(
    table: Table, states: StateReader, roles: Sequence[str], has_answers: Callable[[Table], object] | None = None
) -> Table:
    """The table with one row an answer, if it has numbered columns of these roles in place of a single one."""
    named = any(names.key(role) in table.account.stems for role in roles)
    if not named and (any(table.find(role) for role in roles) or (has_answers and has_answers(table))):
        return table
    return _melt_numbered(table, states, roles)


def melt(
    table: Table,
    groups: Sequence[Mapping[str, str]],
    constants: Mapping[str, Sequence[object]],
    deciding: Sequence[str] = (),
) -> Table:
    """Stack groups of columns (new name -> column), each with its constants. Rows stay in the order of the source.

    A place is left out where the `deciding` columns, or else all of its group, are empty.
    """
    size = len(table)
    sources = {name for group in groups for name in group.values()}
    kept = replace(table, columns={name: column for name, column in table.columns.items() if name not in sources})
    check_size(table.name, size * len(groups), len(kept.columns))
    long = kept.take(np.tile(np.arange(size), len(groups)))
    stacked = {name: stack_columns(name, [table.columns[group[name]] for group in groups]) for name in groups[0]}
    origins = next(iter(stacked.values())).origins
    for name, cells in constants.items():
        stacked[name] = replace(
            Column.of(name, np.repeat(np.array(cells, dtype=object), size)), origins=origins, sources=()
        )
    given = ~np.all([stacked[name].empty() for name in (deciding or groups[0])], axis=0)
    if not given.all():
        table.note(f"{count(int((~given).sum()), 'empty place')} in those columns read as tasks that were not shown.")
    order = np.arange(len(given)).reshape(len(groups), size).T.ravel()
    mapped = {role: name for role, name in table.mapped.items() if name not in sources}
    return replace(long, columns=long.columns | stacked, mapped=mapped).take(order[given[order]])


def _state_in(header: str, states: StateReader) -> str | None:
    """The state that a header such as 21121, X21121 or rank_dead names."""
    match = _STATE_HEADER.fullmatch(header)
    short = states.instrument and len(states.instrument.levels) == 2 and re.fullmatch(r"\d-?\d", header)
    return match[1] if match and (short or is_code(match[1])) else None


def from_state_headers(table: Table, states: StateReader, role: str) -> Table:
    """The table with one row an answer, if it has a column for each state, whose cells play this role."""
    if states.columns(table):
        return table
    codes = {name: code for name in table.columns if (code := _state_in(name, states))}
    if len(codes) < 2:
        return _from_name_headers(table, states, role)
    measures: dict[str, dict[str, str]] = {}
    for name, code in codes.items():
        measures.setdefault(names.key(name[: name.index(code)]), {})[plain_code(code)] = name
    others: dict[str, dict[str, str]] = {}
    if sum(map(len, measures.values())) > len(set(map(plain_code, codes.values()))) + 1 and len(measures) > 1:
        answer = _answer_prefix(table, role, measures)
        codes = {name: codes[name] for name in measures[answer].values()}
        others = {
            stem: own for stem, own in measures.items() if stem != answer and own.keys() >= measures[answer].keys()
        }
    groups = [
        {role: name} | {stem or "other": own[plain_code(code)] for stem, own in others.items() if stem != role}
        for name, code in codes.items()
    ]
    table.note(f"read as wide, with one column a state ({listed(codes, 3)}) and its {role} in the cells.")
    table = with_ranking(table) if role == "rank" else table
    return melt(table, groups, {"state": [*codes.values()]}, [role])


def _from_name_headers(table: Table, states: StateReader, role: str) -> Table:
    """Vignettes' columns have names like any others, so only their cells can show which they are."""
    owner = table.find("respondent")
    coded = states.instrument is not None and not isinstance(states.instrument, NamedStates)
    if coded or owner is None or len(table.columns[owner].distinct) < len(table) or states.columns(table, "a"):
        return table
    free = [name for name in table.columns if not names.is_known(name) and not table.is_named(name)]
    stems = [stem for tier in table.spellings(role) for stem in tier]
    prefixed = {name: parts[2] for name in free if (parts := _PREFIXED.fullmatch(name)) and parts[1].lower() in stems}
    numbers = {name: _numbers(table, name) for name in free}
    found = list(prefixed) if len(prefixed) > 1 else (_ranked if role == "rank" else _valued)(table, numbers)
    if len(found) < 2 or table.find(role):
        return table
    called = [prefixed.get(name, name) for name in found]
    say = table.note if len(prefixed) > 1 or len(found) == len(free) else table.warn
    say(
        f"read as wide, with one column for each of the states {listed(called, 12)}, and its {role} in the cells. "
        "Pass any that is no state to --ignore-columns."
    )
    table = with_ranking(table) if role == "rank" else table
    return melt(table, [{role: name} for name in found], {"state": called}, [role])


def _numbers(table: Table, name: str) -> np.ndarray:
    """NaN where a cell is no number, or a code for missing."""
    column = table.columns[name]
    numbers = column.spread([parse_number(text) for text in column.texts], float)
    return np.where(table.coded_missing(column), np.nan, numbers)


def _valued(table: Table, numbers: Mapping[str, np.ndarray]) -> list[str]:
    """The columns of values. A slip in one must not hide it, as it is refused later, with its row."""
    low, high = table.reading.value_range
    high += table.reading.tto_scale == "loss"
    found = []
    for name, cells in numbers.items():
        given = cells[np.isfinite(cells)]
        anchor = plain_code(name) in (DEAD, FULL_HEALTH)
        if len(given) and np.mean((given >= low) & (given <= high)) > 0.5 and (anchor or (given % 1).any()):
            found.append(name)
    return found


def _ranked(table: Table, numbers: Mapping[str, np.ndarray]) -> list[str]:
    """The longest run of columns in which most rows are a ranking from 1, with no ties; none if two are as long."""
    order = list(numbers)[:_MOST_NAMES]
    for size in range(len(order), 1, -1):
        runs = [order[start : start + size] for start in range(len(order) - size + 1)]
        if found := [run for run in runs if _are_rankings(np.column_stack([numbers[name][:_SAMPLE] for name in run]))]:
            return found[0] if len(found) == 1 else []
    return []


def _are_rankings(cells: np.ndarray) -> bool:
    ordered = np.sort(cells, axis=1)
    ranked = ((ordered == np.arange(1, cells.shape[1] + 1)) | np.isnan(ordered)).all(axis=1) & (ordered[:, 1] == 2)
    return bool(ranked.mean() > 0.5 and not np.isnan(cells).all(axis=0).any())


def _answer_prefix(table: Table, role: str, measures: Mapping[str, Mapping[str, str]]) -> str:
    """Which of several sets of columns, such as tto_21121 and time_21121, holds the answers."""
    for stem in (stem for tier in table.spellings(role) for stem in tier if stem in measures):
        return stem
    if "" in measures:
        return ""
    options = " or ".join(typed_as("--columns", f"{role}={stem}") for stem in measures)
    raise InputError(f"{table.name} has several columns for each state. Say which hold the {role}: {options}.")


def with_ranking(table: Table) -> Table:
    """In a wide table each row is a ranking of its own."""
    if table.find("ranking"):
        return table
    numbers = Column.of("ranking", np.arange(len(table)))
    return replace(table, columns=table.columns | {"ranking": replace(numbers, sources=())})


def _warn_of_lone_states(table: Table, groups: Sequence[Mapping[str, str]], answer: str) -> None:
    """A task is known by its column of answers, so one whose column is misspelt would be lost."""
    lone = [name for group in groups for stem, name in group.items() if names.key(stem).startswith("state")]
    if lone := [name for name in lone if holds_codes(table.columns[name])]:
        table.warn(
            f'the states in {listed(lone)} are not read, as no column "{answer}" has their number. Name their '
            f"answers like the others, or pass {typed_as('--ignore-columns', *lone)}.",
            DOUBTFUL,
        )


def _melt_numbered(table: Table, states: StateReader, roles: Sequence[str]) -> Table:
    """Columns such as state1, value1, state2, value2; or rank1, rank2 holding states."""
    numbered: dict[int, dict[str, str]] = {}
    for name in table.columns:
        if (match := _NUMBERED.fullmatch(table.account.given_roles.get(name, name))) and not _state_in(name, states):
            stem = (match[5] or match[1] + (match[3] or "")).lower()
            group = numbered.setdefault(int(match[2] or match[4]), {})
            if stem not in group or not table.is_named(group[stem]):
                group[stem] = name
    answer_keys = {key for role in roles for tier in table.spellings(role) for key in tier}
    stems = [stem for group in numbered.values() for stem in group if names.key(stem) in answer_keys]
    stems.sort(key=lambda stem: names.key(stem) not in table.account.stems.values())
    if len(stems) < 2:
        return table
    _warn_of_lone_states(table, [group for group in numbered.values() if stems[0] not in group], stems[0])
    numbered = {number: numbered[number] for number in sorted(numbered) if stems[0] in numbered[number]}
    shared = [stem for stem in next(iter(numbered.values())) if all(stem in group for group in numbered.values())]
    for stem in {stem for group in numbered.values() for stem in group} - set(shared):
        if names.is_known(stem):
            raise table.absent(next(f"{stem}{number}" for number, group in numbered.items() if stem not in group))
    # A column that only some tasks have, such as a flag, is empty in the others.
    partial = sorted({stem for group in numbered.values() for stem in group} - set(shared) - set(table.columns))
    partial = [stem for stem in partial if 2 * sum(stem in group for group in numbered.values()) >= len(numbered)]
    if partial:
        nothing = Column("", np.zeros(len(table), dtype=int), np.array([""], dtype=object), sources=())
        table = replace(table, columns=table.columns | {"": nothing})
    groups = [{stem: group.get(stem, "") for stem in (*shared, *partial)} for group in numbered.values()]
    examples = listed([group[stems[0]] for group in groups], 3)
    table = with_ranking(table) if "rank" in roles else table
    if "rank" in roles and holds_codes(table.columns[groups[0][stems[0]]]):
        table.note(f"read as wide, with one column a rank ({examples}) and its state in the cells.")
        ranked = [{"state": group.pop(stems[0])} | group for group in groups]
        return melt(table, ranked, {"rank": list(numbered)}, ["state"])
    table.note(f"read as wide, with numbered columns for each task ({examples}).")
    return melt(table, groups, {}, shared)
