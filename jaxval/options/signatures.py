"""Showing a function's options in `help()` and `inspect.signature`, from their one declaration."""

from __future__ import annotations

import inspect
import re
import textwrap
from collections.abc import Callable, Collection, Iterator
from dataclasses import Field
from typing import Any, TypeVar

from jaxval.options.declaring import fields

Function = TypeVar("Function", bound=Callable[..., Any])

_WIDTH = 112  # leaves room for the indentation of a stub, and of help()
_QUOTE_OR_FLAG = re.compile(r'("[^"]*")|(?<![\w-])--([a-z][a-z-]*[a-z])')
_NUMBERED = re.compile("state|missing|sheet|rows")  # lists of codes, which may be given as numbers
_PLAIN = {"None", "bool", "int", "float", "str", "CustomForm"}


def takes(*groups: type, skip: Collection[str] = ()) -> Callable[[Function], Function]:
    """Show the fields of these option groups beside a function's `**options`. Calls are not affected.

    Of two fields with one name, the earlier group's is shown.
    """

    def describe(function: Function) -> Function:
        signature = inspect.signature(function)
        named = [each for each in signature.parameters.values() if each.kind is not each.VAR_KEYWORD]
        hidden = {*skip, *signature.parameters}
        options: dict[str, Field[Any]] = {}
        for field in (field for group in groups for field in fields(group) if field.name not in hidden):
            options.setdefault(field.name, field)
        keywords = [
            inspect.Parameter(f.name, inspect.Parameter.KEYWORD_ONLY, default=f.default, annotation=accepted_type(f))
            for f in options.values()
        ]
        # This stays, as a kind of answer that is registered later is one more keyword.
        others = [each for each in signature.parameters.values() if each.kind is each.VAR_KEYWORD]
        function.__signature__ = signature.replace(parameters=[*named, *keywords, *others])  # type: ignore[attr-defined]
        function._options = options  # type: ignore[attr-defined]
        listed = "\n".join([*_named_lines(named), *(line for field in options.values() for line in _lines(field))])
        function.__doc__ = f"{inspect.cleandoc(function.__doc__ or '')}\n\nParameters\n----------\n{listed}\n"
        return function

    return describe


def _named_lines(named: list[inspect.Parameter]) -> Iterator[str]:
    """Entries for the arguments that most functions share. A function's own text describes its others."""
    if tables := [each.name for each in named if each.annotation in ("Source", "Source | None")]:
        yield f"{', '.join(tables)} : DataFrame | str | Path"
        yield "    A table, or the path of its file."
    if any(each.name == "out" for each in named):
        yield "out : str | Path | None, default None"
        yield "    Folder for the files. Without it, nothing is written."


def described(field: Field[Any]) -> str:
    """The option's help, with other options spelt as in Python. A quoted example is to be typed as it stands."""
    return _QUOTE_OR_FLAG.sub(lambda found: found[1] or f"`{found[2].replace('-', '_')}`", field.metadata["help"])


def _lines(field: Field[Any]) -> Iterator[str]:
    """An entry in NumPy's style, which editors show beside the argument being typed."""
    yield f"{field.name} : {accepted_type(field)}, default {field.default!r}"
    yield from textwrap.wrap(described(field), _WIDTH, initial_indent="    ", subsequent_indent="    ")


def accepted_type(field: Field[Any]) -> str:
    """What a caller may pass, which is more than the group keeps: `terms` takes a text or a list, and holds a tuple."""
    metavar = field.metadata["metavar"]
    kinds = []
    for kept in str(field.type).split(" | "):
        if kept == "str" and (choices := re.fullmatch(r"\[([\w|-]+)\]", metavar)):
            kinds.append(f"Literal[{', '.join(map(repr, choices[1].split('|')))}]")
        elif kept == "str" and metavar in ("FILE", "DIR"):
            kinds += ["str", "Path"]
        elif kept in _PLAIN:
            kinds.append(kept)
        elif kept == "Instrument":
            kinds += ["str", "Path", "Instrument", "Mapping[str, int]"]
        elif kept == "Variants":
            kinds += ["str", "Iterable[str]", "Mapping[str, str | Mapping[str, Any]]"]
        elif pairs := re.fullmatch(r"tuple\[tuple\[str, (\w+)\], \.\.\.\]", kept):
            kinds += ["str", "Iterable[str]", f"Mapping[Any, {pairs[1]}]"]
        elif items := re.fullmatch(r"tuple\[(int|float|str), (?:\.\.\.|\1)\]", kept):
            item = "str | int" if items[1] == "str" and _NUMBERED.search(field.name) else items[1]
            kinds += [*item.split(" | "), "str", f"Iterable[{item}]"]
        else:
            return "Any"
    return " | ".join(dict.fromkeys(kinds))
