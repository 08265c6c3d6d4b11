"""What the cells of a column of choices mean."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from jaxval.data import names
from jaxval.data.cells import Column, is_missing, parse_yes_no, whole
from jaxval.data.direction import DECISIVE, Evidence, choice_evidence
from jaxval.data.phrases import listed, typed_as
from jaxval.data.states.codes import plain_code
from jaxval.data.table import REVERSED, Table
from jaxval.errors import InputError
from jaxval.instruments import DEAD
from jaxval.options.reading import CHOSEN, REJECTED

EQUAL = "equal"
LETTERS = np.array(list(names.SIDES.upper()), dtype=object)
_EQUAL_WORDS = ("equal", "equally", "equallygood", "same", "indifferent", "indifference", "tie", "=")
_ORDINALS = {"first": "A", "second": "B", "third": "C", "fourth": "D", "fifth": "E"}
# Words for sides, by the number of alternatives. Among more, L and R are the twelfth and the eighteenth.
_POSITIONS = {
    2: {"left": "A", "l": "A", "right": "B", "r": "B"},
    3: {"left": "A", "middle": "B", "centre": "B", "center": "B", "right": "C"},
}
_PREFIX = re.compile(r"^(?:chose|prefers?|preferred)?(?:option|alternative|alt|state|life|choice|treatment|profile)?")
_CHOSE = ("chose{}", "{}chosen", "chosen{}", "choice{}", "prefer{}", "prefers{}", "{}preferred")


@dataclass(frozen=True)
class Alternatives:
    """Arrays of shape (tasks, alternatives)."""

    codes: np.ndarray  # "" for an opt-out, and where nothing was offered
    years: np.ndarray | None
    risks: np.ndarray | None
    opt_out: np.ndarray
    from_best: Callable[[np.ndarray], np.ndarray]  # turns codes so that level 1 is the best

    def evidence(self, chosen: np.ndarray) -> Evidence:
        """Whether these letters favour the better of the first two sides."""
        years, risks = (None if each is None else each[:, :2] for each in (self.years, self.risks))
        both = (self.codes[:, :2] != "").all(axis=1)
        codes = self.from_best(self.codes[:, :2])
        return choice_evidence((chosen == "A") & both, (chosen == "B") & both, codes, years, risks)


def identity(text: str) -> str:
    """An alternative's label without what does not tell it from others.

    >>> [identity(text) for text in ("Option A", "2.0", "L", "Treatment")]
    ['a', '2', 'l', 'treatment']
    """
    if re.fullmatch(r"-?[\d.,]+", text):
        return whole(text)
    return _PREFIX.sub("", names.key(text)) or names.key(text) or text


def sides_of(labels: Iterable[str], size: int) -> dict[str, str]:
    """The letter, or equal, that each of these identities stands for among `size` alternatives. Numbers have none.

    >>> sides_of(["l", "r"], 2), sides_of(["l", "r"], 20), sides_of(["k", "l"], 2)["l"]
    ({'l': 'A', 'r': 'B'}, {'l': 'L', 'r': 'R'}, 'L')
    """
    labels = list(labels)
    words = _ORDINALS | _POSITIONS.get(size, {}) | dict.fromkeys(_EQUAL_WORDS, EQUAL)
    letters = {label: label.upper() for label in labels if len(label) == 1 and label in names.SIDES}
    # E and I stand for equal beside L and R.
    lettered = not letters.keys() <= {"l", "r", "e", "i"}
    found = {label: words[label] for label in labels if label in words}
    return found | letters if lettered else letters | found


def side_named(text: str) -> str | None:
    """The side of a pair that a word stands for: "A" for a, left or "Option A". Digits come back as they are."""
    label = identity(text)
    return label if re.fullmatch(r"-?\d{1,2}", label) else sides_of([label], 2).get(label)


def choice_answer_columns(table: Table) -> dict[str, str]:
    """The column of choices, under the role "choice", or "chose_a" or "chose_b" if its name says what 1 means."""
    if "choice" not in table.keys:
        for side, word in (("a", "a"), ("a", "left"), ("b", "b"), ("b", "right")):
            if name := table.match([[form.format(word) for form in _CHOSE]], "choice"):
                return {f"chose_{side}": name}
    name = table.find("choice")
    return {"choice": name} if name else {}


def warn_if_reversed(table: Table, name: str, evidence: Evidence, remedy: str) -> None:
    if evidence.z <= -DECISIVE:
        remedy = remedy or "Check that the column holds the chosen alternative, and not the rejected one."
        table.warn(f"as {table.called(name)} is read, the worse side is mostly chosen: {evidence}. {remedy}", REVERSED)


def read_chosen(table: Table, name: str, role: str, shown: Alternatives, best: bool = True) -> np.ndarray:
    """The letter chosen in each row, or equal; "" if there is no answer. Only the `best` is noted and tested."""
    size = shown.codes.shape[1]
    risky = shown.risks is not None
    column = table.answers(name)
    stated = {whole(code).lower(): side for code, side in table.reading.choice_codes if side not in (CHOSEN, REJECTED)}
    if column.stored and not all(text.lower() in stated for text in column.texts if text):
        understood = all(side_named(text) or _is_state(text) for text in column.texts if text)
        if not understood or stated.keys() & set(column.stored.texts):
            column = column.stored
    tokens = [whole(text).lower() for text in column.texts]
    given = [token for token in dict.fromkeys(tokens) if not is_missing(token)]
    if given and not stated.keys() & set(given) and _are_states(given, shown.codes):
        chosen = _by_state(table, name, column, shown.codes)
        if best:
            warn_if_reversed(table, name, shown.evidence(chosen), "")
        return chosen
    reason: str | None = "as --choice-codes says"
    if meaning := _stated_meaning(given, stated, size, risky):
        table.account.applied.add("choice_codes")
    else:
        meaning, reason = _usual_meaning(table, column, role, given, size, risky)
    chosen = column.spread([meaning.get(token, "") for token in tokens])
    offered = [*LETTERS[:size], *([EQUAL] if risky else [])]
    if (unknown := ~np.isin(chosen, offered) & ~column.empty()).any():
        table.refuse(
            unknown,
            name,
            f"{{cell}} is not one of the choices {', '.join(offered)}. Correct the row, or say what every code means "
            f"with --choice-codes CODE=A,CODE=B,...{table.missing_remedy(name, unknown)}",
        )
    found = shown.evidence(chosen)
    if reason is None:
        if abs(found.z) < DECISIVE:
            raise InputError(
                f"{table.name}, column {table.called(name)}: the data do not show whether 1 means that A or that B was "
                f"chosen (if A, {found}). Pass --choice-codes 1=A,0=B or --choice-codes 1=B,0=A."
            )
        if found.z < 0:
            meaning = _swapped(meaning)
            found = found.reversed()
            chosen = column.spread([meaning.get(token, "") for token in tokens])
        reason = f"since then {found}"
    if best and any(token != side.lower() for token, side in meaning.items()):
        read = ",".join(_entries(meaning))
        table.note(f"choices in {table.called(name)} are read as {read}, {reason}. --choice-codes overrides this.")
    remedy = f"If the sides are the other way round, pass {typed_as('--choice-codes', *_entries(_swapped(meaning)))}."
    if best:
        warn_if_reversed(table, name, found, remedy if size == 2 else "")
    return chosen


def _stated_meaning(given: list[str], stated: dict[str, str], size: int, risky: bool) -> dict[str, str]:
    """The side of each code under --choice-codes, where 1 also stands for yes; nothing if it names none of them."""
    aliases = {token: token if token in stated else _bit(token) or token for token in given}
    if not stated.keys() & set(aliases.values()):
        return {}
    usual = _words([token for token, alias in aliases.items() if alias not in stated], size, risky)
    meaning = {token: stated.get(alias) or usual[token] for token, alias in aliases.items()}
    open_codes = [token for token in given if not meaning[token]]
    open_sides = {"A", "B"} - set(stated.values())
    if len(open_codes) == 1 == len(open_sides) and len(given) <= 2 == size:
        meaning[open_codes[0]] = open_sides.pop()
    return meaning


def _bit(token: str) -> str | None:
    """The digit for a code of yes or no. Single letters are sides."""
    bit = None if len(token) == 1 and token.isalpha() else parse_yes_no(token)
    return None if bit is None else str(int(bit))


def _usual_meaning(
    table: Table, column: Column, role: str, given: list[str], size: int, risky: bool
) -> tuple[dict[str, str], str | None]:
    """The side of each code, and the reason; no reason where the data must decide between this and its mirror."""
    cells = column.spread([_bit(text) or whole(text) for text in column.texts])
    ones, zeros, twos, negative = (int((cells == code).sum()) for code in ("1", "0", "2", "-1"))
    # The commoner coding decides, so that a stray code is an error in its own row.
    binary = ones + zeros > (~column.empty()).sum() / 2 and (zeros > twos or role != "choice")
    if size == 2 and binary and not (risky and (twos or negative)):
        sides = {"1": "B", "0": "A"} if role == "chose_b" else {"1": "A", "0": "B"}
        meaning = {token: sides[bit] for token in given if (bit := _bit(token))}
        return meaning, None if role == "choice" else "by the name of the column"
    numbers = [side for token in given if (side := side_named(token)) and side.lstrip("-").isdigit()]
    if risky and len(numbers) > 2:
        raise InputError(
            f'{table.name}, column "{column.name}": it is not clear which of the codes {listed(sorted(numbers))} '
            "means equal. Pass --choice-codes, such as 1=A,2=equal,3=B."
        )
    return _words(given, size, risky, numbered=True), "as is usual"


def _words(tokens: list[str], size: int, risky: bool, numbered: bool = False) -> dict[str, str]:
    """The side that each token names, or "". Numbers count from 1, if they are `numbered` sides."""
    labels = {token: identity(token) for token in tokens}
    sides = sides_of(labels.values(), size)
    if numbered:
        sides |= {str(at + 1): LETTERS[at] for at in range(size)}
    if risky:
        sides |= {"e": EQUAL, "i": EQUAL}
    return {token: sides.get(label, "") for token, label in labels.items()}


def _swapped(meaning: dict[str, str]) -> dict[str, str]:
    return {token: {"A": "B", "B": "A"}.get(side, side) for token, side in meaning.items()}


def _entries(meaning: dict[str, str]) -> list[str]:
    return [f"{token}={side}" for token, side in sorted(meaning.items(), key=lambda pair: pair[::-1])]


def _is_state(text: str) -> bool:
    code = plain_code(text)
    return code == DEAD or (len(code) > 2 and code.replace("-", "").isdigit())


def _are_states(tokens: list[str], codes: np.ndarray) -> bool:
    """Whether cells are codes of states, or the names of vignettes that cannot be taken for sides."""
    if all(map(_is_state, tokens)):
        return True
    worded = not any(side_named(token) or parse_yes_no(token) is not None for token in tokens)
    return worded and bool({code.lower() for code in set(codes.flat)}.intersection(tokens))


def _by_state(table: Table, name: str, column: Column, codes: np.ndarray) -> np.ndarray:
    named = column.spread([plain_code(text).replace("-", "") for text in column.texts])
    matches = (np.char.replace(codes.astype(str), "-", "") == named[:, None]) & (codes != "")
    table.refuse(
        (matches.sum(axis=1) != 1) & ~column.empty(),
        name,
        "the chosen state {cell} is not exactly one of the alternatives. Correct the row, or write choices as A or B.",
    )
    table.note(f"choices in {table.called(name)} are read as the code of the chosen state.")
    return np.where(matches.any(axis=1), LETTERS[matches.argmax(axis=1)], "")
