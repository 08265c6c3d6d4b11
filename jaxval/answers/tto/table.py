"""Time trade-off answers: values or losses, years, or intervals."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jaxval.data.cells import NOISE, Column, looks_like_missing_code, parse_yes_no
from jaxval.data.choices.durations import read_years
from jaxval.data.direction import DECISIVE, level_sums, rank_correlation, severity_trend
from jaxval.data.layouts.rivals import check_numbers
from jaxval.data.layouts.unread import distinct_numbers
from jaxval.data.layouts.wide import from_state_headers
from jaxval.data.phrases import count, rows_named, typed_as
from jaxval.data.reader import AnswerColumns, Reader, TidyColumns
from jaxval.data.states.columns import StateReader
from jaxval.data.table import DOUBTFUL, REVERSED, Table
from jaxval.errors import InputError

_NEARLY_ALL = 0.9
_LARGEST = 40.0  # the loss of the worst answer under any usual rule


class TradeOffReader(Reader):
    answer_roles = ("value", "loss", "years", "lower")
    reserved = ("value", "years", "lower", "upper")

    def reshape(self, table: Table, states: StateReader) -> Table:
        return from_state_headers(super().reshape(table, states), states, "value")

    def answer_columns(self, table: Table) -> AnswerColumns:
        return tto_answer_columns(table)

    def require_columns(self, table: Table, answers: AnswerColumns, required: bool) -> None:
        if required and not answers:
            raise table.absent("value", ', nor "years", nor "lower" and "upper", to give one row an answer')
        super().require_columns(table, answers, required)

    def usable_rows(self, table: Table, states: StateReader, answers: AnswerColumns) -> Table:
        """An answer without bounds is exact, if the table gives it in a column of its own."""
        table = super().usable_rows(table, states, answers)
        if "lower" in answers and (point := _point_within_bounds(table)):
            exact = table.columns[point[1]]
            unbounded = np.all([table.unanswered(name) for name in answers.values()], axis=0) & ~exact.empty()
            for name in answers.values() if unbounded.any() else ():
                column = table.columns[name]
                filled = Column.of(name, np.where(unbounded, exact.spread(exact.texts), column.spread(column.texts)))
                table.columns[name] = replace(column, codes=filled.codes, distinct=filled.distinct, stored=None)
                table.consult(point[1], point[0])
        return table

    def read(self, table: Table, states: StateReader, answers: AnswerColumns, required: bool) -> TidyColumns:
        return _read(table, states, answers, infer=table.is_stacked)


def tto_answer_columns(table: Table) -> dict[str, str]:
    """Role -> column, for the one way in which this table gives its answers."""
    for roles in (("value",), ("loss",), ("years",), ("lower", "upper")):
        if any(role in table.mapped or (role in table.account.stems and table.find(role)) for role in roles):
            return {role: table.find(role) or table.require(role) for role in roles}
    if table.keys.keys() >= {"lower", "upper"}:
        return {role: table.find(role) or "" for role in ("lower", "upper")}
    if _point_within_bounds(table):
        return {role: table.find(role) or "" for role in ("lower", "upper")}
    ways = []
    for roles in (("value",), ("loss",), ("lower", "upper"), ("years",)):
        found = {role: name for role in roles if (name := table.find(role))}
        if len(found) == len(roles):
            if not any(table.doubt(name, role) for role, name in found.items()):
                return found
            ways.append(found)
    return ways[0] if ways else {}


def _point_within_bounds(table: Table) -> tuple[str, str] | None:
    """The role and the column of a value or loss that lies between two bounds, as beside xreg's value.lb and value.ub.

    The bounds then say more: which answers are censored.
    """
    bounds = [table.find(role) for role in ("lower", "upper")]
    for role in ("value", "loss") if all(bounds) else ():
        name = table.find(role)
        columns = [table.columns[each] for each in (bounds[0], name, bounds[1]) if each]
        numbers = [own[column.codes] for column in columns if (own := distinct_numbers(column)) is not None]
        if name and len(numbers) == len(columns):
            lower, point, upper = numbers
            outside = (point < lower - NOISE) | (point > upper + NOISE)
            bounded = ~np.isnan(point) & ~(np.isnan(lower) & np.isnan(upper))
            if bounded.any() and outside[bounded].mean() < 1 - _NEARLY_ALL:
                return role, name
    return None


def _read(table: Table, states: StateReader, answers: AnswerColumns, infer: bool) -> TidyColumns:
    """Tidy columns. With `infer`, whether answers are values or losses is worked out unless an option says."""
    tidy = {"state": states.read(table)}
    for role, name in answers.items():
        table.claim(name, role)
    if not answers:
        return tidy
    point = _point_within_bounds(table) if "lower" in answers else None
    _report_other_ways(table, answers, point is not None)
    codes = states.from_best(tidy["state"])
    if "years" in answers:
        return tidy | _years(table, answers["years"], codes)
    table.account.applied.update(("tto_scale", "value_range"))
    numbers = {role: table.numbers(name, blank=True) for role, name in answers.items()}
    given = np.array(list(numbers.values()))
    finite = np.isfinite(given)
    typical = np.where(finite.any(axis=0), np.where(finite, given, 0).sum(axis=0) / finite.sum(axis=0).clip(1), np.nan)
    role, name = next(iter(answers.items()))
    loss = _holds_losses(table, name, (point[0] if point else role) == "loss", codes, typical, infer)
    values = {role: _on_scale(table, answers[role], numbers[role], loss, len(answers) > 1) for role in answers}
    if len(answers) == 1:
        _check_signs(table, name, values[role])
        check_numbers(table, name, role, numbers[role], codes, top=min(1 - table.reading.value_range[0], _LARGEST))
        return tidy | {"value": values[role]}
    lower, upper = (values["upper"], values["lower"]) if loss else (values["lower"], values["upper"])
    lower = np.where(np.isnan(lower), -np.inf, lower)
    upper = np.where(np.isnan(upper), np.inf, upper)
    bad = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
    table.refuse(bad, answers["lower"], "the lower end, {cell}, is not below the upper end. Swap or correct them.")
    return tidy | {"lower": lower, "upper": upper}


def _report_other_ways(table: Table, answers: AnswerColumns, consistent: bool) -> None:
    """Say which answers are not read. Only bounds can say more than the others, or disagree without a reason."""
    unused = {role: name for role in ("value", "years", "lower", "upper") if (name := table.find(role))}
    unused = {role: name for role, name in unused.items() if name not in table.used}
    if not unused:
        return
    bounds = [name for role, name in unused.items() if role in ("lower", "upper")]
    doubtful = not consistent if "lower" in answers else bool(bounds)
    say = table.warn if doubtful and not any(map(table.is_named, answers.values())) else table.note
    others = " and ".join(map(table.called, bounds or list(unused.values())[:1]))
    say(f"answers are read from {' and '.join(answers.values())}, not from {others} (see --columns).")
    table.account.explained.update(own for name in bounds for own in table.own_names(name))


def _check_signs(table: Table, name: str, values: np.ndarray) -> None:
    """Some programs store the size of an answer in one column, and its side of dead in another."""
    flag = table.find("worse_than_dead")
    if flag is None or (values < 0).any():
        return
    clash = table.columns[flag].where(lambda text: parse_yes_no(text) == 1) & (values > 0)
    if clash.any():
        table.warn(
            f"{table.called(flag)} is not read, but marks {count(int(clash.sum()), 'answer')} as worse than dead whose "
            f"value in {table.called(name)} is above 0 ({rows_named(table.rows[clash])}). Make those values negative, "
            f"or pass {typed_as('--ignore-columns', *table.own_names(flag))}.",
            DOUBTFUL,
        )


def _years(table: Table, name: str, codes: np.ndarray) -> dict[str, np.ndarray]:
    years = read_years(table, name, blank=True)
    if table.find("worse_than_dead") is None:
        raise table.absent("worse_than_dead", ", which years need (0 in every row if no answer was worse than dead)")
    flag = table.require("worse_than_dead")
    worse = table.yes_no(flag, blank=True)
    table.refuse(np.isnan(worse) & ~np.isnan(years), flag, "it is missing. Write 1 if worse than dead, else 0.")
    severity = level_sums(codes)
    if rank_correlation(severity, worse)[1] <= -DECISIVE:
        cause = "milder states are more often worse than dead. Write 1 if worse than dead, else 0."
        table.warn(f"as {table.called(flag)} is read, {cause}", REVERSED)
    elif rank_correlation(severity, np.where(worse == 0, years, np.nan))[1] >= DECISIVE:
        cause = "worse states get more years. Give the years in full health, and not those that were given up."
        table.warn(f"in {table.called(name)}, {cause}", REVERSED)
    return {"years": years, "worse_than_dead": worse == 1}


def _holds_losses(
    table: Table, name: str, called_loss: bool, codes: np.ndarray, numbers: np.ndarray, infer: bool
) -> bool:
    correlation, z = severity_trend(codes, numbers)
    trend = f"they {'rise' if z > 0 else 'fall'} as states get worse (rank correlation {correlation:.2f})"
    scale = table.reading.tto_scale or ("loss" if called_loss else None if infer else "value")
    reason = "as --tto-scale says" if table.reading.tto_scale else "by the name of the column"
    if scale is None:
        above = bool((numbers > 1 + NOISE).any())
        below = bool((numbers < -NOISE).any())
        if abs(z) >= DECISIVE:
            scale = "loss" if z > 0 else "value"
            reason = f"since {trend}"
        elif above != below:
            scale, reason = ("loss", "since some are above 1") if above else ("value", "since some are negative")
        else:
            raise InputError(
                f'{table.name}, column "{name}": the TTO answers could be values (1 is full health) or losses '
                "(0 is full health), as they hardly change with the state. Pass --tto-scale value or --tto-scale loss."
            )
    if infer or scale == "loss":
        meaning = "losses (value = 1 - loss)" if scale == "loss" else "values (1 is full health)"
        table.note(f'TTO answers in "{name}" are read as {meaning}, {reason}. --tto-scale overrides this.')
    if (z if scale == "value" else -z) >= DECISIVE:
        other = "loss" if scale == "value" else "value"
        table.warn(
            f'with "{name}" read as a {scale}, worse states are valued higher: {trend}. '
            f"If the column holds the {other}, pass --tto-scale {other}.",
            REVERSED,
        )
    return scale == "loss"


def _on_scale(table: Table, name: str, numbers: np.ndarray, loss: bool, open_ends: bool) -> np.ndarray:
    low, high = table.reading.value_range
    exact = 1 - numbers if loss else numbers
    finite = np.isfinite(exact)
    # Answers lie on a coarse grid. Continuous numbers do not, and are left alone except at the ends of the scale.
    rounded = np.round(exact.clip(-1e9, 1e9), 4)
    values = np.where(finite, rounded, exact) if np.all(np.abs(exact[finite] - rounded[finite]) <= NOISE) else exact
    for end in (-1.0, 1.0, low, high):
        if np.isfinite(end):
            values = np.where(np.abs(values - end) <= NOISE, end, values)
    if moved := int((np.abs(values[finite] - exact[finite]) > 1e-12).sum()):
        table.note(f'rounding noise below {NOISE:g} is removed from {moved:,} of the answers in "{name}".')
    if not open_ends:
        table.refuse(np.isinf(values), name, "{cell} is not a finite number. Correct the row.")
    scale = f"losses, {1 - high:g} to {1 - low:g}" if loss else f"values, {low:g} to {high:g}"
    if (off := finite & ((values < low) | (values > high))).any():
        remedy = _scale_remedy(table, name, numbers, off, loss, values[off.argmax()])
        table.refuse(off, name, f"{{cell}} is off the scale of {scale}. {remedy}")
    return values + 0.0


def _scale_remedy(table: Table, name: str, numbers: np.ndarray, off: np.ndarray, loss: bool, value: float) -> str:
    """Only options under which the answers would make sense: widening the scale to hold a code of 99 does not."""
    low, high = table.reading.value_range
    if looks_like_missing_code(table.columns[name].text(int(off.argmax()))):
        return "Correct the row." + table.missing_remedy(name, off)
    other = numbers[np.isfinite(numbers)] if loss else 1 - numbers[np.isfinite(numbers)]
    if np.mean((other >= low - NOISE) & (other <= high + NOISE)) > max(1 - off.mean(), _NEARLY_ALL):
        meaning = "value" if loss else "loss"
        return f"Correct the row, or pass --tto-scale {meaning} if that is what the column holds."
    if value < low:
        return "Correct the row, or pass --value-range=LOW,1 if the task allows values that low."
    if high < 1 and value <= 1:
        return "Correct the row, or --value-range."
    if off.mean() > 1 - _NEARLY_ALL and not loss and numbers[off].min() >= 0 and len(table.own_names(name)) == 1:
        years = typed_as("--columns", f"years={table.own_names(name)[0]}")
        return f"Full health is 1, so divide percentages by 100. If the column holds years, pass {years}."
    return "No state is better than full health. Correct the row, or pass --value-range if the task allows that."
