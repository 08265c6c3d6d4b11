"""Columns of 1 and 0 that say what an alternative is: not offered, dead, or an opt-out."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np

from jaxval.data import names
from jaxval.data.cells import Column, is_missing, parse_yes_no
from jaxval.data.guesses import varies_within
from jaxval.data.layouts.marks import families
from jaxval.data.phrases import typed_as
from jaxval.data.states.columns import StateReader
from jaxval.data.states.wording import grade_of
from jaxval.data.table import DOUBTFUL, Table
from jaxval.instruments import DEAD

_OPT_OUT_LABELS = ("optout", "none", "neither", "nochoice", "statusquo", "sq", "noneofthese")


@dataclass(frozen=True)
class Flags:
    """One entry a row."""

    absent: np.ndarray
    dead: np.ndarray
    opt_out: np.ndarray
    columns: dict[str, str]  # "absent", "dead" or "opt_out" -> the column that says so

    @property
    def stateless(self) -> np.ndarray:
        return np.asarray(self.absent | self.dead | self.opt_out)


def is_binary(column: Column) -> bool:
    return any(
        all(is_missing(text) or parse_yes_no(text) is not None for text in version.texts)
        for version in (column, column.stored or column)
    )


def flag_column(table: Table, role: str, side: str = "") -> str | None:
    """The column of a flag, if the user named it or if it has a usual name and holds only yes and no."""
    stems = [stem for tier in table.spellings(role) for stem in tier]
    if not any(stem in key for key in table.keys for stem in stems):
        return None
    name = table.find(role, side)
    if side and name is None:
        # A flag may exist for one alternative only, as dead_3 does.
        marked = families(own for found in table.keys.values() for own in found)
        own = [
            column for stem in stems for mark, column in marked.get(stem, {}).items() if names.side_marked(mark) == side
        ]
        name = own[0] if own else None
    return name if name and (table.is_named(name) or is_binary(table.columns[name])) else None


def read_flags(table: Table, states: StateReader, side: str = "", tasks: np.ndarray | None = None) -> Flags:
    """The flags of one side, or of rows that are alternatives, where `tasks` numbers the task of each."""
    masks = {kind: np.zeros(len(table), dtype=bool) for kind in ("absent", "dead", "opt_out")}
    columns = {}
    for role in names.FLAGS:
        if (name := flag_column(table, role, side)) is None:
            continue
        marks = table.yes_no(name, blank=True)
        marked = marks == 1
        if role == "available":
            marked = (marks == 0) | (np.isnan(marks) & states.blank(table, side))
        if marked.any() and not table.is_named(name) and not _plausible(table, states, side, role, name, marked, tasks):
            continue
        table.claim(name, f"{role}_{side}" if side else role)
        kind = role if role in masks else "absent"
        masks[kind] |= marked
        columns[kind] = name
    if tasks is not None and (name := table.find("alternative")):
        for kind, words in (("dead", names.DEAD), ("opt_out", _OPT_OUT_LABELS)):
            labelled = table.columns[name].spread(
                [names.key(text) in words for text in table.columns[name].texts], bool
            )
            if labelled.any() and _without_problems(table, states, side)[labelled].all():
                masks[kind] |= labelled
                columns.setdefault(kind, name)
    offered = ~masks["absent"]
    dead = masks["dead"] & offered
    return Flags(masks["absent"], dead, masks["opt_out"] & offered & ~dead, columns)


def _plausible(
    table: Table, states: StateReader, side: str, role: str, name: str, marked: np.ndarray, tasks: np.ndarray | None
) -> bool:
    if tasks is not None and not varies_within(tasks, marked).any():
        return False
    if role in ("available", "unavailable") or _without_problems(table, states, side)[marked].all():
        return True
    if role == "opt_out":
        return False  # a status quo with a state of its own is an alternative like any other
    if all(len(np.unique(table.columns[own].codes[marked])) == 1 for own in states.columns(table, side)):
        return True
    if table.find("rank") or (tasks is not None and np.bincount(tasks, marked).max() > 1):
        return False  # perhaps the states that were judged worse than dead
    table.warn(
        f"alternatives with 1 in {table.called(name)} are read as dead, though they have states of their own. "
        f"If it means something else, pass {typed_as('--ignore-columns', *table.own_names(name))}.",
        DOUBTFUL,
    )
    return True


def _without_problems(table: Table, states: StateReader, side: str) -> np.ndarray:
    """Rows whose state is empty, or is only the ones or zeros that stand in for an alternative with no attributes."""
    plain = np.ones(len(table), dtype=bool)
    for name in states.columns(table, side):
        plain &= table.columns[name].where(
            lambda text: not re.search("[2-8]", text) and grade_of(text) in (None, "none")
        )
    return plain


def flagged_states(table: Table, states: StateReader, flags: Flags, side: str = "", blank: bool = False) -> np.ndarray:
    """The states, with dead where it is flagged, and "" for an opt-out and for what was not offered."""
    if side and flags.stateless.all() and not states.columns(table, side):
        codes = np.full(len(table), "", dtype=object)
    else:
        codes = states.read(table, side, blank=blank, skip=flags.stateless)
    return np.where(flags.dead, DEAD, codes) if flags.dead.any() else codes


def warn_of_opt_out(table: Table, name: str, side: str, consequence: str) -> None:
    role = f"dead_{side}" if side else "dead"
    remedy = "write dead as its state"
    if is_binary(table.columns[name]) and len(table.own_names(name)) == 1:
        remedy = f"pass {typed_as('--columns', f'{role}={table.own_names(name)[0]}')}"
    table.warn(
        f"column {table.called(name)} marks an opt-out, which has no state and which jaxval does not model. "
        f"{consequence} If it stands for dead, {remedy}.",
        DOUBTFUL,
    )
