"""What the English words of an answer say about its level, and whether they contradict the number beside them."""

from __future__ import annotations

import itertools
import re
from collections.abc import Mapping
from typing import NamedTuple

from jaxval.data.phrases import shown
from jaxval.instruments import BUILT_IN, Instrument

# A scale gives the pattern of each grade, from the best to the worst.
_PROBLEMS = {
    "none": r"\bno (?:problem|pain|discomfort|difficult|trouble|anxiety)|\bnot (?:at all )?(?:anxious|worried)"
    r"|^(?:none|not at all)$",
    "slight": r"\b(?:slight|mild)(?:ly)?\b",
    "some": r"\bsome\b|\ba bit\b",
    "moderate": r"\bmoderate(?:ly)?\b",
    "a lot": r"\ba lot\b|\bvery worried\b|\bconfined to bed\b",
    "severe": r"(?<!very )\bsevere(?:ly)?\b",
    "extreme": r"\bextreme(?:ly)?\b|\bunable\b|\bnot able\b|\bvery severe",
}
# Outside the EQ-5D, "some", "a lot" and a bare "none" may be of something good, such as energy or control.
_SYMPTOMS = {grade: _PROBLEMS[grade] for grade in ("none", "slight", "moderate", "severe", "extreme")} | {
    "none": r"\bno (?:problem|pain|discomfort|difficult|trouble|anxiety)(?!.*\bbut\b)"
}
_NEEDS = {
    "ideal": r"^ideal\b|^i (?:have|feel) as [\w ]+ as i want\b",
    "no needs": r"^no needs?\b",
    "some needs": r"^some needs?\b",
    "high needs": r"^high(?:[ -]level)? needs?\b",
}
_CAPABILITIES = {
    "full": r"\ball (?:of|areas|aspects)\b(?! the time)|\bcompletely\b|\bfull capab|\bwithout any concern",
    "much": r"\bmany\b|\bquite a lot\b|\ba lot of (?!concern)",
    "little": r"\ba few\b|\blittle\b(?! concern)",
    "no": r"\bcan(?:not|['’]t)\b|\bunable\b|\bno capab|\ba lot of concern",
}
# One ICECAP calls its best level "a lot", and the other its second best.
_ICECAP_LEVELS = {"much": (3, 4), "little": (2,), "no": (1,)}
# The level of each grade where the EQ-5D has three levels, and five.
EQ5D_LEVELS = {
    3: {"none": 1, "some": 2, "moderate": 2, "a lot": 3, "severe": 3, "extreme": 3},
    5: {"none": 1, "slight": 2, "moderate": 3, "severe": 4, "extreme": 5},
}
_DENIAL = re.compile(r"(?:i have |i am )?(?:no|not|none)\b(?! able)", re.IGNORECASE)


class Contradiction(NamedTuple):
    words: str
    cause: str  # "{cell}" stands for the words


def is_eq5d(instrument: Instrument) -> bool:
    return instrument.dimensions == BUILT_IN["EQ-5D-5L"].dimensions


def grade_of(text: str, scale: Mapping[str, str] = _PROBLEMS) -> str | None:
    """The grade that English words give, if they give just one.

    >>> grade_of("I am moderately anxious or depressed"), grade_of("Not applicable"), grade_of("slight to moderate")
    ('moderate', None, None)
    """
    found = [grade for grade, pattern in scale.items() if re.search(pattern, " ".join(text.lower().split()))]
    return found[0] if len(found) == 1 else None


def contradiction(numbers: Mapping[str, float], instrument: Instrument, dimension: int) -> Contradiction | None:
    """The first words that cannot be of the level whose number they have, if there are any."""
    best = instrument.numbered(dimension, 1)
    not_best = f"the label {{cell}} is not stored as {best}, the best level, so the codes are not levels."
    for words, number in numbers.items() if is_eq5d(instrument) else ():
        if _DENIAL.match(words) and number != best:
            return Contradiction(words, not_best)
    for scale in _scales(instrument):
        grades = list(scale)
        graded = sorted(
            (grades.index(found), abs(number - best), words)
            for words, number in numbers.items()
            if (found := grade_of(words, scale))
        )
        for grade, distance, words in graded:
            if grade == 0 and distance > 0:
                return Contradiction(words, not_best)
            if grade > 0 and distance == 0 and grades[grade] != "much":
                return Contradiction(words, f"{{cell}} would be level {best}, the best of {instrument.name}.")
            usual = _ICECAP_LEVELS.get(grades[grade]) if instrument.name.startswith("ICECAP") else None
            if usual and numbers[words] not in usual:
                cause = f"{{cell}} would be level {numbers[words]:g} of {instrument.name}, in which 1 is the worst."
                return Contradiction(words, cause)
        for (milder, near, words), (worse, far, other) in itertools.pairwise(graded):
            alike = milder == worse or (grades[milder], grades[worse]) == ("some", "moderate")
            if far < near or (far == near and not alike):
                cause = f"{{cell}} would be level {numbers[other]:g}, and {shown(words)} level {numbers[words]:g}."
                return Contradiction(other, cause)
    return None


def _scales(instrument: Instrument) -> tuple[Mapping[str, str], ...]:
    if instrument.top_is_best:
        return (_CAPABILITIES,)
    return (_PROBLEMS,) if is_eq5d(instrument) else (_SYMPTOMS, _NEEDS)


def of_other_version(numbers: Mapping[str, float], instrument: Instrument) -> str | None:
    """Words that have their number in the EQ-5D-3L but not in the 5L, or the reverse, where this is the other."""
    if instrument.name not in ("EQ-5D-3L", "EQ-5D-5L"):
        return None
    own = EQ5D_LEVELS[instrument.levels[0]]
    other = EQ5D_LEVELS[5 if instrument.levels[0] == 3 else 3]
    for words, number in numbers.items():
        if (grade := grade_of(words)) and own.get(grade) != number == other.get(grade):
            return words
    return None
