"""Cells that name a dimension: the picks of a task, and the order on its screen."""

from __future__ import annotations

import re
from collections.abc import Iterable

import numpy as np

from jaxval.data import names
from jaxval.data.cells import Column, is_missing, whole
from jaxval.data.phrases import listed, typed_as
from jaxval.data.states.terms import dimension_keys, level_keys
from jaxval.data.table import Table
from jaxval.instruments import BUILT_IN, Instrument

PICKS = ("best", "worst", "best2", "worst2")  # in the order that they are made
PLACES = dict(zip(PICKS, (1, -1, 2, -2), strict=True))  # from the best, or if negative from the worst
NUMBER_OF_PICKS = "picks"
SCREEN_ORDER = "screen_order"
NO_PICK = -1
_UNKNOWN = -2


def pick_keys(instrument: Instrument) -> dict[str, int]:
    """Each dimension's index, by the key of its name, description or number."""
    return {str(index + 1): index for index in range(len(instrument.dimensions))} | dimension_keys(instrument)


def names_dimensions(column: Column, instrument: Instrument) -> bool:
    """Whether most of the different cells are words that name a dimension, or one of its levels."""
    keys = [names.key(text) for text in column.texts if not is_missing(text)]
    return 2 * sum(key in dimension_keys(instrument) or key in level_keys(instrument) for key in keys) > len(keys)


def key_of(text: str) -> str:
    """A number keeps its sign and point, so that −1 and 1.2 name no dimension."""
    return names.key(text) if any(map(str.isalpha, text)) else whole(text.replace("−", "-"))


def fitting_advice(texts: Iterable[str]) -> str:
    """A sentence that names the built-in instruments with all these dimensions, if there are any."""
    given = {key_of(text) for text in texts if not is_missing(text)}
    fitting = [name for name, each in BUILT_IN.items() if given <= pick_keys(each).keys()]
    if not fitting or all(map(str.isdecimal, given)):
        return ""
    return f" These names fit {listed(fitting)}: pass {typed_as('--instrument', fitting[0])} if that is yours."


def read_dimensions(table: Table, name: str, instrument: Instrument, levels: np.ndarray | None = None) -> np.ndarray:
    """The dimension that each cell names, or NO_PICK. Given the rows' `levels`, a cell may name one, as MO3 does."""
    column = table.answers(name)
    known = {key: (index, 0) for key, index in pick_keys(instrument).items()}
    if levels is not None:
        known = level_keys(instrument) | known
    found = [known.get(key_of(text), (NO_PICK if is_missing(text) else _UNKNOWN, 0)) for text in column.texts]
    dimension, level = column.spread(found, int).T
    if (unknown := dimension == _UNKNOWN).any():
        cause = (
            f"{{cell}} is not a dimension of {instrument.name}. Write one of {listed(instrument.dimensions, 12)}, or "
            f"its number from 1 to {len(instrument.levels)}; or pass --instrument if this is another instrument."
        )
        table.refuse(unknown, name, cause + fitting_advice(column.texts) + table.missing_remedy(name, unknown))
    if levels is not None:
        shown = levels[np.arange(len(levels)), dimension]
        if (absent := (level > 0) & (level != shown)).any():
            at = absent.argmax()
            cause = f"{instrument.code(levels[at])} has {instrument.term(dimension[at], shown[at])}"
            table.refuse(absent, name, f"{{cell}} was picked, but the state {cause}. Correct the pick or the state.")
    return dimension


def read_screen_order(table: Table, name: str, instrument: Instrument) -> np.ndarray:
    """The dimension at each position of each row's screen, from the top; shape (rows, dimensions)."""
    column = table.answers(name)
    known = pick_keys(instrument)
    size = len(instrument.dimensions)

    def order_in(text: str) -> list[int] | None:
        for parts in (re.split(r"[,;|>]", text), re.split(r"[\s-]+", text), list(whole(text))):
            order = [known.get(key_of(part.strip()), _UNKNOWN) for part in parts]
            if sorted(order) == list(range(size)):
                return order
        return None

    orders = [order_in(text) for text in column.texts]
    table.refuse(
        column.spread([order is None for order in orders], bool),
        name,
        f'{{cell}} does not list each dimension once. Write them from the top, as "{" ".join(instrument.dimensions)}".',
    )
    return column.spread(orders, int)


def dimension_names(index: np.ndarray, dimensions: tuple[str, ...]) -> np.ndarray:
    """The names of these dimensions, and "" for NO_PICK."""
    return np.array([*dimensions, ""], dtype=object)[index]


def written_orders(orders: np.ndarray, dimensions: tuple[str, ...]) -> np.ndarray:
    return np.array([" ".join(row) for row in dimension_names(orders, dimensions)], dtype=object)
