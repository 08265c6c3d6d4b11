"""The instrument that a study's states imply, when none is given."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from difflib import get_close_matches

import numpy as np

from jaxval.data.phrases import listed, shown
from jaxval.data.states.codes import is_name, levels_of
from jaxval.errors import InputError
from jaxval.instruments import BUILT_IN, DEAD, FULL_HEALTH, MAX_DIMENSIONS, Instrument, NamedStates, name_key

_RARE = 0.2  # of another name's rows; a design shows its states about equally often
_ALIKE = 0.8  # the share of two names' letters that match


def are_names(codes: Iterable[str]) -> bool:
    """Whether these plain codes are the names of vignettes, with no state code among them."""
    own = set(codes) - {"", DEAD, FULL_HEALTH}
    return 2 * sum(map(is_name, own)) > len(own) and all(any(map(str.isalpha, code)) for code in own)


def fitting_instruments(codes: Iterable[str]) -> list[Instrument]:
    """The built-in instruments that have all these states."""
    states = [levels_of(code) for code in set(codes) - {"", DEAD}]
    sizes = set(map(len, states))
    if len(sizes) != 1 or sizes == {0} or np.min(states) < 1:
        return []
    tops = np.max(states, axis=0)
    return [each for each in BUILT_IN.values() if len(each.levels) == len(tops) and (tops <= each.levels).all()]


def named_states(codes: Iterable[str], notes: list[str]) -> NamedStates:
    instrument = NamedStates.of(set(codes) - {"", DEAD})
    notes.append(f"States are taken to be vignettes, with names and no dimensions: {listed(instrument.names, 8)}.")
    return instrument


def likely_slips(seen: Counter[str]) -> Iterator[tuple[str, str]]:
    """Each rare name that is spelled nearly as a common one, with that one. Their numbers must agree."""
    numbers = {name: re.findall(r"\d+", name) for name in seen}
    for name, rows in seen.items():
        common = {
            name_key(each): each for each in seen if rows <= _RARE * seen[each] and numbers[each] == numbers[name]
        }
        for match in get_close_matches(name_key(name), common, 1, _ALIKE):
            yield name, common[match]


def infer_instrument(
    seen: Counter[str], family: Instrument | None, top: int | None, notes: list[str], warnings: list[str]
) -> Instrument:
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
            "Give states as one level a dimension, such as 21121, and pass --instrument. "
            "If they number vignettes, give them names, such as S1."
        )
    if family and family.name != "EQ-5D-5L":
        instrument = family
    elif size == 5:
        instrument = BUILT_IN["EQ-5D-3L" if parsed and tops.max() <= 3 and top != 5 else "EQ-5D-5L"]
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
    # Level 4 without level 5 is unusual in EQ-5D-5L, and all that an ICECAP has, whose levels run the other way.
    others = [
        each.name
        for each in fitting_instruments(parsed)
        if not family and (instrument.name not in BUILT_IN or (each.top_is_best and tops.max() == max(each.levels)))
    ]
    also = f" They also fit {listed(others)}." if others else ""
    notes.append(
        f"The instrument is taken to be {instrument.name}: states have {size} dimensions and levels up to "
        f"{tops.max()}.{also} Pass --instrument if it is another."
    )
    return instrument
