"""Options as the words of a command line. Commands and `--models` are both read here."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import Field
from typing import Any, NamedTuple

from jaxval.cautions import Caution
from jaxval.errors import InputError, JaxvalWarning
from jaxval.options.declaring import RESET, is_repeatable, switch


class OverriddenFlag(JaxvalWarning):
    """A flag that a later one cancels. It is raised before there is a result to hold it."""


class Flag(NamedTuple):
    name: str  # as in Python
    is_switch: bool = False
    repeatable: bool = False
    names_file: bool = False

    @staticmethod
    def of(field: Field[Any]) -> Flag:
        return Flag(field.name, field.metadata["parse"] is switch, is_repeatable(field))


def read_flags(words: Iterable[str], flags: Mapping[str, Flag]) -> tuple[dict[str, Any], list[str]]:
    """The options as Python would take them, and the words that belong to none of these flags.

    Values stay text, for the option groups to parse. An empty value cancels what came before it.

    >>> flags = {"--terms": Flag("terms", repeatable=True), "--monotone": Flag("monotone", is_switch=True)}
    >>> read_flags("--terms N3 --monotone fit --terms=D1".split(), flags)
    ({'terms': ('N3', 'D1'), 'monotone': True}, ['fit'])
    """
    options: dict[str, Any] = {}
    others: list[str] = []
    remaining = iter(words)
    for word in remaining:
        spelling, has_value, attached = word.partition("=")
        if word == "--":
            others += [word, *remaining]
        elif spelling not in flags:
            others.append(word)
        else:
            flag = flags[spelling]
            value = attached if has_value else flag.is_switch or next(remaining, None)
            if value is None:
                raise InputError(f"{spelling} needs a value. Give one, or leave the option out.")
            options[flag.name] = _after(options.get(flag.name), value, flag, spelling)
    return options, others


def _after(earlier: Any, value: str | bool, flag: Flag, spelling: str) -> Any:
    """What a flag holds once it has been given this value too."""
    if flag.repeatable and value != RESET:
        return (*(earlier or ()), value)
    if earlier not in (None, RESET, (RESET,), value):
        if flag.names_file:
            raise InputError(
                f"{spelling} is given twice, as {earlier} and {value}. It takes one file: join them first."
            )
        text = f"{spelling}={value_text(earlier)} has no effect: {spelling}={value} comes later, and replaces it."
        warnings.warn(Caution("no-effect", text), OverriddenFlag, stacklevel=2)
    return (RESET,) if flag.repeatable else value


def value_parts(value: Any) -> list[str]:
    """Each entry of a list or mapping as it is typed, or else the one value."""
    if isinstance(value, Mapping):
        value = list(value.items())
    if isinstance(value, str) or not isinstance(value, Iterable):
        return [str(value).removesuffix(".0") if isinstance(value, float) else str(value)]
    return ["=".join(map(value_text, each)) if _is_pair(each) else value_text(each) for each in value]


def value_text(value: Any) -> str:
    """A value as it is typed after its flag.

    >>> value_text({"N3": 0.0, "D1": 0.5}), value_text([2, 3]), value_text(None)
    ('N3=0,D1=0.5', '2,3', '')
    """
    return RESET if value is None else ",".join(value_parts(value))


def _is_pair(value: Any) -> bool:
    return isinstance(value, list | tuple) and len(value) == 2
