"""Published value sets: a table with a row for each term, and a column of signed coefficients for each set.

The terms and their meanings are those of the tables of the R package eq5d.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Container, Iterable
from dataclasses import replace

import numpy as np

from jaxval.data import names
from jaxval.data.cells import is_missing, parse_number
from jaxval.data.phrases import listed, rows_named, shown, skipping
from jaxval.data.states.codes import is_unconscious, plain_code
from jaxval.data.states.terms import dimension_keys, level_keys
from jaxval.data.table import DOUBTFUL, Table
from jaxval.data.value_sets.formula import Addend, AnyWorst, Count, Factor, Formula, Steps, at_level, single_problems
from jaxval.data.value_sets.sense import ROUNDING, check_formula
from jaxval.errors import InputError
from jaxval.instruments import DEAD, Instrument

_START = ("startvalue", "fullhealth", "perfecthealth", "fullhealth11111")
_CONSTANT = ("intercept", "constant", "const", "cons")
_LEAST_START = 0.5  # no loss that every problem brings is as large


def known_terms(instrument: Instrument) -> dict[str, tuple[Factor, ...]]:
    """The factors of each term, by the key of its name."""
    top = max(instrument.levels)
    problems = tuple(range(2, top + 1))
    terms: dict[str, tuple[Factor, ...]] = {"d1": (Count(problems, "beyond_first"),)}
    terms |= dict.fromkeys(_CONSTANT, (Count(problems, "any"),))
    # Terms that name levels by number take 1 to be the best.
    numbered = not instrument.top_is_best
    if numbered:
        # In these tables N4 is "4 or worse", unlike the N4 of `--terms`.
        terms |= {f"n{level}": (Count(tuple(range(level, top + 1)), "any"),) for level in range(3, top + 1)}
    terms["worst"] = (Count((top,), "any") if min(instrument.levels) == top else AnyWorst(instrument.levels),)
    for (at, name), (other_at, other_name) in itertools.permutations(enumerate(instrument.dimensions), 2):
        terms[names.key(name + other_name)] = (Steps(at), Steps(other_at))
    if numbered and top == 3:
        terms |= {"atleastone2or3": terms["constant"], "atleastone3": terms["n3"], "x5": (Count((1,), "none"),)}
        terms |= {"z2": (Count((2,), "any"), Count((3,), "any")), "z3": (Count((2,)), Count((3,), "any"))}
        for level, apart in ((2, 3), (3, 2)):
            beyond = Count((level,), "beyond_first")
            terms |= {f"i{level}": (beyond,), f"i{level}square": (beyond,) * 2}
            terms[f"c{level}square"] = (Count((level,)),) * 2
            terms[f"o{level}"] = (Count((level,), "any"), Count((apart,), "none"))
    if numbered and top == 5:
        terms |= {"n45": terms["n4"], "num45sq": (Count((4, 5), "beyond_first"),) * 2}
    # Levels that share a coefficient, as in MO45 and PF23.
    for word, index in dimension_keys(instrument).items() if numbered and top < 10 else ():
        for low, high in itertools.combinations(range(2, instrument.levels[index] + 1), 2):
            shared = range(low, high + 1)
            terms[word + "".join(map(str, shared))] = (at_level(index, *shared),)
    single = {names.key(instrument.term(*pair)): at_level(*pair) for pair in set(level_keys(instrument).values())}
    for (one, first), (other, second) in itertools.permutations(single.items(), 2):
        if first.dimension != second.dimension:
            terms[one + other] = (first, second)
    return terms | {key: (at_level(*pair),) for key, pair in level_keys(instrument).items()}


def read_formula(table: Table, terms: str, column: str, instrument: Instrument, losses: bool) -> Formula:
    """One column as a formula. An empty cell means that the value set has no such term.

    A column that is said to hold `losses` may give them with either sign.
    """
    known = known_terms(instrument)
    table = _rows_of_terms(table, terms, column, known)
    coefficients = table.numbers(column, blank=True)
    labels = table.columns[terms].spread(table.columns[terms].texts)
    keys = np.array([names.key(label) for label in labels], object)
    used = ~np.isnan(coefficients)
    table.refuse(np.isinf(coefficients), column, "{cell} is not a finite number. Correct the cell.")
    is_start = np.isin(keys, _START) & used
    unknown = used & ~is_start & np.array([key not in known for key in keys])
    if unknown.any():
        raise table.error(
            int(unknown.argmax()),
            column,
            f"jaxval does not know the terms {listed(map(shown, labels[unknown]))} for {instrument.name}, and "
            "leaving them out would give wrong values. Give this value set as a state,value file, or a fit's folder. "
            f"If those rows are no part of the sum, pass {skipping(table.account.kind, *table.rows[unknown])}.",
        )
    if not is_start.any():
        is_start = np.isin(keys, _CONSTANT) & (coefficients > _LEAST_START)
        for label, start in zip(labels[is_start], coefficients[is_start], strict=True):
            _report_start(table, label, start)
    meanings = [
        [] if start else sorted(map(repr, known.get(key, ()))) for key, start in zip(keys, is_start, strict=True)
    ]
    again = np.zeros(len(keys), bool)
    given = list(itertools.compress(meanings, used))
    again[used] = [meaning in given[:place] for place, meaning in enumerate(given)]
    table.refuse(again, terms, "{cell} repeats the term of an earlier row. Keep one of them.")
    if lacking := _levels_without([known.get(key, ()) for key in keys], instrument):
        raise InputError(
            f"{table.name}, column {table.called(column)}: there is no coefficient for {listed(lacking)} of "
            f"{instrument.name}. Write 0 for a level that costs nothing."
        )
    if empty := _levels_without([known.get(key, ()) for key in keys[used]], instrument):
        table.warn(f"column {table.called(column)} has no coefficient for {listed(empty)}, which are taken as 0.")
    added = used & ~is_start
    if losses and coefficients[added].sum() > 0:
        table.note(f"the coefficients in {table.called(column)} are read as losses, and subtracted.")
        coefficients = np.where(added, -coefficients, coefficients)
    rows = zip(labels[added], keys[added], coefficients[added].tolist(), strict=True)
    addends = tuple(Addend(label, coefficient, known[key]) for label, key, coefficient in rows)
    formula = Formula(instrument, float(coefficients[is_start][0]) if is_start.any() else 1.0, addends)
    best = formula(single_problems(instrument)[:1])[0]
    if instrument.top_is_best and abs(best - 2) < ROUNDING and not is_start.any():
        table.note("the top levels add up to 1, so the sum starts from 0.")
        formula = replace(formula, start=0.0)
    check_formula(table, column, formula)
    return formula


def _rows_of_terms(table: Table, terms: str, column: str, known: Container[str]) -> Table:
    """Without the rows that value dead and unconscious, and those that hold a remark in place of a number."""
    labels = table.columns[terms]
    apart = labels.where(lambda text: is_unconscious(text) or plain_code(text) == DEAD)
    remarks = table.columns[column].where(lambda text: not is_missing(text) and parse_number(text) is None)
    remarks &= ~table.columns[column].where(lambda text: re.match(r"\W*\d", text))
    apart |= remarks & labels.where(lambda text: names.key(text) not in known and names.key(text) not in _START)
    if not apart.any():
        return table
    table.note(f"skipped {rows_named(table.rows[apart])}, with no term of the sum.")
    return table.take(~apart)


def _report_start(table: Table, label: str, start: float) -> None:
    if start == 1:
        table.note(f"{shown(label)} is 1, so it is read as the start value.")
        return
    table.warn(
        f"{shown(label)} is {start:g}, so it is read as the start value, of full health too. If full health is 1, "
        f"write {start - 1:.6g} there. If this is meant, call the row StartValue.",
        DOUBTFUL,
    )


def _levels_without(terms: Iterable[tuple[Factor, ...]], instrument: Instrument) -> list[str]:
    """The levels that none of these terms gives a coefficient."""
    alone = [factors[0] for factors in terms if len(factors) == 1]
    covered = {(each.dimension, level) for each in alone if isinstance(each, Count) for level in each.levels}
    return [instrument.term(*pair) for pair in instrument.level_pairs if pair not in covered]


def level_losses(formula: Formula) -> np.ndarray:
    """Each level's coefficient as a loss from level 1, in the order of `level_terms`."""
    own = [addend for addend in formula.addends if _is_of_one_dimension(addend)]
    alone = Formula(formula.instrument, 0.0, tuple(own))
    values = alone(single_problems(formula.instrument))
    return values[0] - values[1:]


def _is_of_one_dimension(addend: Addend) -> bool:
    first, *others = addend.factors
    return not others and isinstance(first, Count) and first.dimension is not None
