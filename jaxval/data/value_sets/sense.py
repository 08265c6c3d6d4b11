"""Whether the values of a value set, as it was read, can be those of health states."""

from __future__ import annotations

import numpy as np

from jaxval.data.direction import DECISIVE, severity_trend
from jaxval.data.phrases import listed, typed_as
from jaxval.data.table import DOUBTFUL, REVERSED, Table
from jaxval.data.value_sets.formula import Formula, single_problems
from jaxval.errors import InputError
from jaxval.instruments import DEAD, Instrument, NamedStates

ROUNDING = 0.02  # of a sum of printed coefficients
# A fitted value can stray a little above 1. More than this is another scale, such as 0 to 100, or a loss.
HIGHEST_VALUE = 1.5
_LAST_DIGIT = 0.005
_FAR_ABOVE = 0.1  # more than sampling error puts a state with problems above full health
_LOWEST_VALUE = -2.0  # published value sets end above -1.5
_LOWEST_MILD_STATE = 0.4
_LOWEST_FULL_HEALTH = 0.8  # the means of patients' own ratings put it near 0.9


def check_formula(table: Table, column: str, formula: Formula) -> None:
    """Refuse coefficients that give impossible values, and warn of unlikely ones."""
    instrument = formula.instrument
    where = f"{table.name}, column {table.called(column)}"
    levels = np.vstack([single_problems(instrument), instrument.sampled_levels(1000), instrument.levels])
    values = formula(levels)
    best, worst = values[0], values[-1]
    if best > HIGHEST_VALUE:
        raise InputError(
            f"{where}: {instrument.full_health} comes to {best:.3f}, where it should be 1. "
            "Coefficients are added to the row StartValue, which is 1 if absent. Add or correct that row."
        )
    gains = [addend.term for addend in formula.addends if addend.coefficient > 0]
    if worst >= best and (2 * len(gains) > len(formula.addends) or not gains):
        raise InputError(
            f"{where}: {instrument.worst} comes to {worst:.3f}, no less than full health. Coefficients are added, "
            f"so write losses as negative numbers, or pass {_as_losses(table, column)}."
        )
    if worst >= best or values.max() > max(best, 1) + _FAR_ABOVE:
        raise InputError(
            f"{where}: {instrument.code(levels[values.argmax()])} comes to {values.max():.3f}, above full health. "
            f"Coefficients are added to the row StartValue, so check the signs of {listed(gains)}."
        )
    _check_range(table, column, instrument, np.array(instrument.codes(levels), dtype=object), values)
    one_problem = values[1 : 1 + len(instrument.level_pairs)]
    if one_problem.max() < _LOWEST_MILD_STATE:
        table.warn(
            f"by column {table.called(column)}, even the mildest problem gives a value of {one_problem.max():.3f}. "
            "Check the constant, and that the scale has 1 for full health and 0 for dead.",
            DOUBTFUL,
        )
    _check_steps(table, column, instrument, one_problem)


def check_listing(table: Table, column: str, instrument: Instrument, codes: np.ndarray, values: np.ndarray) -> None:
    """Warn of a list of values that runs the wrong way, or lies on another scale."""
    living = codes != DEAD
    if not living.any():
        return
    codes, values = codes[living], values[living]
    correlation, z = (0.0, 0.0)
    if not isinstance(instrument, NamedStates):
        correlation, z = severity_trend(instrument.from_best(codes), values)
    full = values[codes == instrument.full_health]
    if z >= DECISIVE or (len(full) and full[0] == values.min() < values.max() - _FAR_ABOVE):
        trend = f" (rank correlation {correlation:.2f})" if z >= DECISIVE else ""
        table.warn(
            f"in column {table.called(column)}, worse states of {instrument.name} have higher values{trend}. If it "
            f"holds losses, pass {_as_losses(table, column)}; if the top level is the best, pass --instrument.",
            REVERSED,
        )
    else:
        _check_range(table, column, instrument, codes, values)


def _as_losses(table: Table, column: str) -> str:
    return typed_as("--columns", f"value_set.loss={table.own_names(column)[0]}")


def _check_range(table: Table, column: str, instrument: Instrument, codes: np.ndarray, values: np.ndarray) -> None:
    full = codes == instrument.full_health
    ceiling = 1 + (ROUNDING if instrument.top_is_best else _LAST_DIGIT)
    for odd, cause in (
        (values > ceiling, "above the 1 of full health"),
        (values < _LOWEST_VALUE, "far below any published value"),
        (full & (values < _LOWEST_FULL_HEALTH), "though it is full health"),
    ):
        if odd.any():
            at = np.flatnonzero(odd)[np.abs(values[odd]).argmax()]
            table.warn(
                f"by column {table.called(column)}, {codes[at]} has the value {values[at]:.3f}, {cause}. Check the "
                "signs, and that the scale has 1 for full health and 0 for dead.",
                DOUBTFUL,
            )
            return


def _check_steps(table: Table, column: str, instrument: Instrument, values: np.ndarray) -> None:
    """`values` are of the states with one problem. A few levels out of order are usual, but not most dimensions."""
    dimension = np.array(instrument.level_pairs)[:, 0]
    disordered = [
        name
        for at, name in enumerate(instrument.dimensions)
        if values[dimension == at][-1] > values[dimension == at].min() + _LAST_DIGIT
    ]
    if 2 * len(disordered) > len(instrument.dimensions):
        table.warn(
            f"by column {table.called(column)}, the worst level of {listed(disordered)} costs less than a milder one. "
            "If each coefficient is the step from the level before, add them up within each dimension.",
            DOUBTFUL,
        )
