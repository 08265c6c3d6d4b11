"""Choices, one row a task: between states, perhaps with years, or between risks."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jaxval.data import names
from jaxval.data.choices.codes import LETTERS, Alternatives, read_chosen
from jaxval.data.choices.durations import check_durations, duration_columns, read_durations
from jaxval.data.choices.risks import read_risks
from jaxval.data.layouts.flags import Flags, flag_column, flagged_states, read_flags, warn_of_opt_out
from jaxval.data.layouts.rivals import check_choices
from jaxval.data.layouts.unread import check_differences, check_sides
from jaxval.data.phrases import count, rows_named, typed_as
from jaxval.data.states.columns import StateReader
from jaxval.data.table import Table
from jaxval.errors import InputError


@dataclass(frozen=True)
class Choices:
    table: Table  # one row a task
    columns: dict[str, np.ndarray]  # tidy


def read_alternatives(
    table: Table, states: StateReader, sides: list[str], risky: bool
) -> tuple[Alternatives, list[Flags], list[str]]:
    """What each row offers, with each side's flags and column of years."""
    flags = [read_flags(table, states, side) for side in sides]
    columns = [
        flagged_states(table, states, own, side, blank=len(sides) > 2) for side, own in zip(sides, flags, strict=True)
    ]
    codes = np.column_stack(columns)
    _check_gaps(table, states, codes, flags)
    years = risks = None
    timed = [] if risky else duration_columns(table, sides, np.tile(np.arange(len(table)), len(sides)), codes.T.ravel())
    if risky:
        real = np.flatnonzero((codes != "").any(axis=0))
        if len(real) > 2:
            raise InputError(f"{table.name} has a third alternative, but a risky choice has two. Remove it.")
        risks = np.full(codes.shape, np.nan)
        risks[:, real] = read_risks(table, [table.require("risk", sides[at]) for at in real])
    elif timed:
        years = np.column_stack([read_durations(table, name, own) for name, own in zip(timed, columns, strict=True)])
    shown = Alternatives(codes, years, risks, np.column_stack([own.opt_out for own in flags]), states.from_best)
    for side, own in zip(sides, flags, strict=True):
        if own.opt_out.any():
            consequence = "It is left out, as are the tasks in which it was chosen."
            warn_of_opt_out(table, own.columns["opt_out"], side, consequence)
    return shown, flags, timed


def read_choices(table: Table, states: StateReader, answers: dict[str, str], risky: bool) -> Choices:
    sides = offered_sides(table, states)
    shown, flags, timed = read_alternatives(table, states, sides, risky)
    codes = shown.codes
    chosen = None
    for role, name in answers.items():
        chosen = read_chosen(table, table.claim(name, "choice"), role, shown)
        for side, own, offered in zip(sides, flags, ((codes != "") | shown.opt_out).T, strict=True):
            _check_offered(table, name, side, own, (chosen == side.upper()) & ~offered)
        check_durations(table, timed, codes, shown.years, chosen)
        check_choices(table, name, chosen, len(sides))
    if table.account.differences:
        check_differences(table)
    check_sides(table, "risk" if risky else "dce", codes)
    return finished(table, shown, chosen)


def offered_sides(table: Table, states: StateReader) -> list[str]:
    sides = ["a", "b"]
    filled = 2
    for side in names.SIDES[2:]:
        flagged = any(flag_column(table, role, side) for role in ("dead", "opt_out"))
        if not flagged and not states.columns(table, side):
            break
        sides.append(side)
        if flagged or not states.blank(table, side).all():
            filled = len(sides)
    for side in sides[filled:]:
        table.used.update(states.columns(table, side))
    return sides[:filled]


def _check_gaps(table: Table, states: StateReader, codes: np.ndarray, flags: list[Flags]) -> None:
    """A smaller set lacks its last alternatives. Where it lacks one of the first two, that may be a slip."""
    enough = (codes != "").sum(axis=1) >= 2
    for at, side in enumerate("ab"):
        empty = (codes[:, at] == "") & ~flags[at].stateless
        if empty.any():
            name = states.columns(table, side)[0]
            table.refuse(empty & ~enough, name, "the state is missing. Fill it in, or remove the row.")
            table.warn(
                f"{table.called(name)} is empty in {count(int(empty.sum()), 'task')} "
                f"({rows_named(table.rows[empty])}): read as not offered. Fill it in if it was."
            )


def _check_offered(table: Table, name: str, side: str, flags: Flags, wrong: np.ndarray) -> None:
    if (unavailable := wrong & flags.absent).any():
        ignoring = typed_as("--ignore-columns", *table.own_names(flags.columns["absent"]))
        cause = f"{side.upper()} was chosen, but not offered. Correct the row, or pass {ignoring}."
        table.refuse(unavailable, flags.columns["absent"], cause)
    table.refuse(wrong, name, f"{side.upper()} was chosen, but this task has no state_{side}. Correct the row.")


def finished(table: Table, shown: Alternatives, chosen: np.ndarray | None) -> Choices:
    """The tidy columns, without sides that never have a state and tasks that are no choice between states."""
    offered = shown.codes != ""
    opted = np.zeros(len(table), dtype=bool)
    if chosen is not None and shown.opt_out.any():
        opted = (shown.opt_out & (chosen[:, None] == LETTERS[: offered.shape[1]])).any(axis=1)
    forced = (offered.sum(axis=1) < 2) & ~opted
    for rows, what in ((opted, "in which the opt-out was chosen"), (forced, "with fewer than two states on offer")):
        if rows.any():
            table.warn(f"left out {count(int(rows.sum()), 'task')} {what} ({rows_named(table.rows[rows])}).")
    kept = ~opted & ~forced
    if not kept.any():
        raise InputError(f"{table.name}: no task is a choice between two or more states. Check its flags of 1 and 0.")
    places = np.flatnonzero(offered[kept].any(axis=0))
    if shown.risks is not None and len(places) > 2:
        raise InputError(f"{table.name} has a third alternative, but a risky choice has two. Remove it.")
    parts = {"state": shown.codes, "years": shown.years, "risk": shown.risks}
    columns = {
        f"{role}_{side}": part[kept, at]
        for side, at in zip(names.SIDES, places, strict=False)
        for role, part in parts.items()
        if part is not None
    }
    if chosen is not None:
        columns["choice"] = chosen[kept]
    if places[-1] >= len(places):
        table.note(f"the alternatives with states, {', '.join(LETTERS[places])}, are lettered again from A.")
        for letter, at in zip(LETTERS, places, strict=False) if chosen is not None else ():
            columns["choice"][columns["choice"] == LETTERS[at]] = letter
    return Choices(table if kept.all() else table.take(kept), columns)
