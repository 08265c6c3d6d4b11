"""Choices, one row a task: between states, perhaps with years, or between risks."""

from __future__ import annotations

import re

import numpy as np

from jaxval.data import names
from jaxval.data.cells import Column, is_missing, parse_yes_no, whole
from jaxval.data.direction import DECISIVE, Evidence, choice_evidence
from jaxval.data.risks import read_risks
from jaxval.data.states import States, plain_code
from jaxval.data.table import Table, listed
from jaxval.data.tto import read_years
from jaxval.errors import InputError
from jaxval.instruments import DEAD

EQUAL = "equal"
_WORDS = {
    **dict.fromkeys(("left", "l", "first"), "A"),
    **dict.fromkeys(("right", "r", "second"), "B"),
    **dict.fromkeys(("equal", "equally", "equallygood", "same", "indifferent", "indifference", "tie"), EQUAL),
}
_PREFIX = re.compile(r"^(?:chose|prefers?|preferred)?(?:option|alternative|alt|state|life|choice|treatment|profile)?")
_CHOSE = ("chose{}", "{}chosen", "chosen{}", "choice{}", "prefer{}", "prefers{}", "{}preferred")


def side_named(text: str) -> str | None:
    """The side that a word stands for: "A" for a, left or "Option A". Digits come back as they are."""
    word = whole(text) if re.fullmatch(r"-?[\d.,]+", text) else _PREFIX.sub("", names.key(text))
    if len(word) == 1 and word in names.SIDES and word not in _WORDS:
        return word.upper()
    return word if re.fullmatch(r"-?\d{1,2}", word) else _WORDS.get(word, EQUAL if text == "=" else None)


def choice_answer_columns(table: Table) -> dict[str, str]:
    """The column of choices, under the role "choice", or "chose_a" or "chose_b" if its name says what 1 means."""
    if "choice" not in table.keys:
        for side, word in (("a", "a"), ("a", "left"), ("b", "b"), ("b", "right")):
            if name := table.match([[form.format(word) for form in _CHOSE]], "choice"):
                return {f"chose_{side}": name}
    name = table.find("choice")
    return {"choice": name} if name else {}


def read_choices(table: Table, states: States, answers: dict[str, str], risky: bool) -> dict[str, np.ndarray]:
    sides = ["a", "b"]
    for side in names.SIDES[2:]:
        if states.blank(table, side).all():
            break
        sides.append(side)
    if risky and len(sides) > 2:
        raise InputError(f"{table.name} has a third alternative, but a risky choice has two. Remove it.")
    codes = np.column_stack([states.read(table, side, blank=side > "b") for side in sides])
    years = risks = None
    if risky:
        risks = read_risks(table, [table.require("risk", side) for side in sides])
    elif any(table.find("years", side) for side in sides):
        columns = [table.require("years", side) for side in sides]
        years = np.column_stack([durations(table, name, codes[:, at]) for at, name in enumerate(columns)])
    tidy = alternatives(codes, years, risks)
    for role, name in answers.items():
        tidy["choice"] = _chosen(table, table.claim(name, "choice"), role, codes, years, risks)
    return tidy


def alternatives(codes: np.ndarray, years: np.ndarray | None, risks: np.ndarray | None) -> dict[str, np.ndarray]:
    """Tidy columns from arrays of shape (tasks, alternatives)."""
    parts = {"state": codes, "years": years, "risk": risks}
    sides = enumerate(names.SIDES[: codes.shape[1]])
    return {f"{role}_{side}": part[:, at] for at, side in sides for role, part in parts.items() if part is not None}


def durations(table: Table, name: str, codes: np.ndarray) -> np.ndarray:
    years = read_years(table, name, blank=True)
    needed = (codes != DEAD) & (codes != "")
    table.refuse(np.isnan(years) & needed, name, "the years are missing. Fill them in; only dead may have none.")
    return np.nan_to_num(years)


def warn_if_reversed(table: Table, name: str, evidence: Evidence, remedy: str) -> None:
    if evidence.z <= -DECISIVE:
        table.warn(f'as "{name}" is read, the worse side is mostly chosen: {evidence}. {remedy}')


def _chosen(
    table: Table, name: str, role: str, codes: np.ndarray, years: np.ndarray | None, risks: np.ndarray | None
) -> np.ndarray:
    def evidence(chosen: np.ndarray) -> Evidence:
        pair = [None if each is None else each[:, :2] for each in (years, risks)]
        return choice_evidence(chosen == "A", chosen == "B", codes[:, :2], *pair)

    column = table.columns[name]
    stated = {whole(code).lower(): side for code, side in table.reading.choice_codes}
    if column.stored and not all(text.lower() in stated for text in column.texts):
        understood = all(side_named(text) or _is_state(text) for text in column.texts if text)
        if not understood or stated.keys() & set(column.stored.texts):
            column = column.stored
    tokens = [whole(text).lower() for text in column.texts]
    given = [token for token in dict.fromkeys(tokens) if not is_missing(token)]
    if given and not stated.keys() & set(given) and all(map(_is_state, given)):
        return _by_state(table, column, codes)
    reason: str | None = "as --choice-codes says"
    meaning = _stated_meaning(given, stated, codes.shape[1], risks is not None)
    if not meaning:
        meaning, reason = _usual_meaning(table, column, role, given, codes.shape[1], risks is not None)
    chosen = column.spread([meaning.get(token, "") for token in tokens])
    offered = [side.upper() for side in names.SIDES[: codes.shape[1]]] + [EQUAL] * (risks is not None)
    table.refuse(
        ~np.isin(chosen, offered) & ~column.empty(),
        name,
        f"{{cell}} is not one of the choices {', '.join(offered)}. Correct the row, or say what it means with "
        "--choice-codes CODE=A, or pass it to --missing.",
    )
    found = evidence(chosen)
    if reason is None:
        if abs(found.z) < DECISIVE:
            raise InputError(
                f'{table.name}, column "{name}": the data do not show whether 1 means that A or that B was chosen '
                f"(if A, {found}). Pass --choice-codes 1=A,0=B or --choice-codes 1=B,0=A."
            )
        if found.z < 0:
            meaning, found = _swapped(meaning), found.reversed()
            chosen = column.spread([meaning.get(token, "") for token in tokens])
        reason = f"since then {found}"
    if any(token != side.lower() for token, side in meaning.items()):
        table.note(f'choices in "{name}" are read as {_spelled(meaning)}, {reason}. --choice-codes overrides this.')
    remedy = f"If the sides are the other way round, pass --choice-codes {_spelled(_swapped(meaning))}."
    warn_if_reversed(table, name, found, remedy)
    for at, side in enumerate(offered[: codes.shape[1]]):
        absent = (chosen == side) & (codes[:, at] == "")
        table.refuse(absent, name, f"{side} was chosen, but this task has no state_{side.lower()}. Correct the row.")
    return chosen


def _stated_meaning(given: list[str], stated: dict[str, str], size: int, risky: bool) -> dict[str, str]:
    """The side of each code under --choice-codes, where 1 also stands for yes; nothing if it names none of them."""
    aliases = {token: token if token in stated else _bit(token) or token for token in given}
    if not stated.keys() & set(aliases.values()):
        return {}
    meaning = {token: stated.get(alias) or _word(token, size, risky) for token, alias in aliases.items()}
    open_codes, open_sides = [token for token in given if not meaning[token]], {"A", "B"} - set(stated.values())
    if len(open_codes) == 1 == len(open_sides) and len(given) <= 2:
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
    return {token: _word(token, size, risky, numbered=True) for token in given}, "as is usual"


def _word(token: str, size: int, risky: bool, numbered: bool = False) -> str:
    side = side_named(token) or ""
    if side.lstrip("-").isdigit():
        return names.SIDES[int(side) - 1].upper() if numbered and 1 <= int(side) <= size else ""
    if size > 2 and token in ("right", "r"):
        return ""
    return EQUAL if risky and side in ("E", "I") else side


def _swapped(meaning: dict[str, str]) -> dict[str, str]:
    return {token: {"A": "B", "B": "A"}.get(side, side) for token, side in meaning.items()}


def _spelled(meaning: dict[str, str]) -> str:
    return ",".join(f"{token}={side}" for token, side in sorted(meaning.items(), key=lambda pair: pair[::-1]))


def _is_state(text: str) -> bool:
    code = plain_code(text)
    return code == DEAD or (len(code) > 2 and code.replace("-", "").isdigit())


def _by_state(table: Table, column: Column, codes: np.ndarray) -> np.ndarray:
    named = column.spread([plain_code(text).replace("-", "") for text in column.texts])
    matches = (np.char.replace(codes.astype(str), "-", "") == named[:, None]) & (codes != "")
    table.refuse(
        (matches.sum(axis=1) != 1) & ~column.empty(),
        column.name,
        "the chosen state {cell} is not exactly one of the alternatives. Correct the row, or write choices as A or B.",
    )
    table.note(f'choices in "{column.name}" are read as the code of the chosen state.')
    return np.where(matches.any(axis=1), np.array(list(names.SIDES.upper()), dtype=object)[matches.argmax(axis=1)], "")
