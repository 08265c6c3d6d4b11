"""Frozen groups of options, declared once for the Python functions, the command line and saved results."""

from __future__ import annotations

import dataclasses
import difflib
import math
import numbers
import os
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from typing import Any

from jaxval.errors import InputError

Parser = Callable[[Any], Any]

RESET = ""  # restores an option's default, as None does. Neither a command line nor TOML has a None.
BY_TABLE = ("sheet", "skip_rows")  # lists whose entries may be TABLE=VALUE
_ON = ("true", "yes", "on", "1")
_OFF = ("false", "no", "off", "0")
_LONGEST_SHOWN = 200
_WHOLE_NUMBER = re.compile(r"[+-]?\d+(\.0*)?")


def flag_name(name: str) -> str:
    return "--" + name.replace("_", "-")


def option(default: Any, parse: Parser, help: str, metavar: str | None = None) -> Any:
    """A field of an `Options` dataclass. `parse` takes text or a Python value, and raises ValueError with the cause."""
    metavar = metavar or getattr(parse, "metavar", "TEXT")
    return dataclasses.field(default=default, metadata={"parse": parse, "help": help, "metavar": metavar})


class Options:
    """Base of option groups: parses and checks every field on construction. None or "" means the default."""

    def __post_init__(self) -> None:
        for field in fields(self):
            object.__setattr__(self, field.name, parsed(field, getattr(self, field.name)))

    def changed(self) -> dict[str, Any]:
        """The options that differ from their defaults."""
        return {f.name: getattr(self, f.name) for f in fields(self) if getattr(self, f.name) != f.default}


def fields(group: Any) -> tuple[dataclasses.Field[Any], ...]:
    return dataclasses.fields(group)


def is_reset(given: Any) -> bool:
    return given is None or (isinstance(given, str) and given == RESET)


def is_repeatable(field: dataclasses.Field[Any]) -> bool:
    """Whether the option holds any number of entries, so that each repeat of its flag adds to them."""
    return getattr(field.metadata["parse"], "repeatable", False) or ", ...]" in str(field.type)


def is_mapping(field: dataclasses.Field[Any]) -> bool:
    """Whether the option's entries are NAME=VALUE."""
    return str(field.type).startswith("tuple[tuple[str, ")


def parsed(field: dataclasses.Field[Any], given: Any) -> Any:
    """An option's value, whether it was given as a flag's text, in a TOML file or in Python."""
    if is_reset(given):
        return field.default
    try:
        if field.name in BY_TABLE and isinstance(given, Mapping):
            given = [f"{table}={entry}" for table, value in given.items() for entry in several()(value)]
        return field.metadata["parse"](given)
    except InputError:
        raise
    except ValueError as error:
        cause = str(error)
    except (TypeError, OverflowError):
        cause = f"the option cannot take this. Give {field.metadata['metavar']}, as the help describes."
    raise InputError(f"{flag_name(field.name)} {_shown(given)}: {cause}")


def described_type(value: Any) -> str:
    """Such as "a list", for a message about a value of the wrong type."""
    name = {dict: "mapping", bool: "true or false value", type(None): "missing value"}.get(type(value))
    name = name or ("number" if isinstance(value, numbers.Number) else type(value).__name__)
    return f"{'an' if name[0] in 'aeiouAEIOU' else 'a'} {name}"


def _shown(given: Any) -> str:
    """A table or a fit would fill the screen."""
    shown = repr(given[0] if isinstance(given, tuple) and len(given) == 1 else given)
    return shown if len(shown) <= _LONGEST_SHOWN and "\n" not in shown else f"({described_type(given)})"


def split_options(given: Mapping[str, Any], *groups: Any) -> tuple[Any, ...]:
    """Build one instance of each group from keyword arguments, refusing names that none of them has."""
    known = [field.name for group in groups for field in fields(group)]
    for name in given:
        if name not in known:
            raise InputError(f'There is no option "{name}".{suggestion(name, known)}')
    return tuple(group(**{f.name: given[f.name] for f in fields(group) if f.name in given}) for group in groups)


def suggestion(name: str, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(str(name), list(known), n=1)
    return f' Did you mean "{close[0]}"?' if close else ""


def _shown_as(metavar: str, parse: Any) -> Parser:
    parse.metavar = metavar
    return parse


def one_of(*choices: str) -> Parser:
    def parse(value: Any) -> str:
        for choice in choices:
            if str(value).strip().lower().replace("_", "-") == choice.lower():
                return choice
        raise ValueError(f"choose from {', '.join(choices)}.")

    return _shown_as("[" + "|".join(choices) + "]", parse)


def number(low: float = -math.inf, high: float = math.inf, *, above: float = -math.inf) -> Parser:
    """A finite number from `low` to `high`, and strictly greater than `above`."""

    def parse(value: Any) -> float:
        try:
            result = math.nan if isinstance(value, bool) else float(value)
        except (TypeError, ValueError, OverflowError):
            result = math.nan
        if not math.isfinite(result):
            raise ValueError("give a number.")
        if result <= above:
            raise ValueError(f"give a number above {above:g}.")
        if result < low:
            raise ValueError(f"give a number of at least {low:g}.")
        if result > high:
            raise ValueError(f"give a number of at most {high:g}.")
        return result

    return _shown_as("NUMBER", parse)


def integer(low: int = 0, high: int = 2**63 - 1) -> Parser:
    def parse(value: Any) -> int:
        whole = isinstance(value, numbers.Real) and not isinstance(value, bool) and float(value).is_integer()
        if not (whole or _WHOLE_NUMBER.fullmatch(str(value).strip())) or not low <= int(_without_zeros(value)) <= high:
            raise ValueError(f"give a whole number from {low:,}" + (f" to {high:,}." if high < 2**63 - 1 else " up."))
        return int(_without_zeros(value))

    return _shown_as("N", parse)


def _without_zeros(value: Any) -> Any:
    """The text "100.0" is as whole as the number is."""
    return value.partition(".")[0] if isinstance(value, str) else value


def switch(value: Any) -> bool:
    """An option that is on or off. On the command line, the bare flag turns it on."""
    word = str(int(value) if isinstance(value, float) and value in (0, 1) else value).strip().lower()
    if word not in (*_ON, *_OFF):
        raise ValueError("give true or false (or yes or no, on or off).")
    return word in _ON


def text(value: Any) -> str:
    """One name, code or path. A code may be given as a number."""
    if isinstance(value, bool) or not isinstance(value, str | os.PathLike | numbers.Number):
        raise ValueError(f"give one name or text, not {described_type(value)}.")
    return str(value).strip()


def several(item: Parser = text) -> Parser:
    """A comma-separated list, or any iterable, as a tuple."""

    def parse(value: Any) -> tuple[Any, ...]:
        if isinstance(value, Mapping | bytes):
            raise ValueError(f"give a list, not {described_type(value)}.")
        given = [value] if isinstance(value, str) or not isinstance(value, Iterable) else value
        parts = [part for each in given for part in (each.split(",") if isinstance(each, str) else [each])]
        return tuple(item(part) for part in parts if not (isinstance(part, str) and not part.strip()))

    parse.repeatable = True  # type: ignore[attr-defined]
    return _shown_as("LIST", parse)


def assignments(item: Parser = text) -> Parser:
    """`a=1,b=2`, a mapping or pairs, as a tuple of pairs."""

    def pair(part: Any) -> tuple[str, Any]:
        sides = part.split("=", 1) if isinstance(part, str) else part
        if not isinstance(sides, Collection) or isinstance(sides, Mapping) or len(sides) != 2:
            raise ValueError("write each as NAME=VALUE.")
        name, value = sides
        # A column of choices may hold True and False, so a name is not held to be `text`.
        return str(name).strip(), item(value)

    def parse(value: Any) -> tuple[tuple[str, Any], ...]:
        pairs = several(pair)(list(_flattened(value)) if isinstance(value, Mapping) else value)
        if len(dict(pairs)) < len(pairs):
            raise ValueError("a name is given twice.")
        return pairs

    parse.repeatable = True  # type: ignore[attr-defined]
    return _shown_as("NAME=VALUE,...", parse)


def _flattened(mapping: Mapping[Any, Any]) -> Iterator[tuple[Any, Any]]:
    """TOML reads `tto.state = "profile"` as one mapping inside another."""
    for name, value in mapping.items():
        if isinstance(value, Mapping):
            yield from ((f"{name}.{inner}", each) for inner, each in _flattened(value))
        else:
            yield name, value
