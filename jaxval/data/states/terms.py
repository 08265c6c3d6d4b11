"""Cells that name a dimension, as "mobility" does, or one of its levels, as MO3 and "Mobility level 3" do."""

from __future__ import annotations

from functools import lru_cache

from jaxval.data import names
from jaxval.instruments import Instrument

_LEVEL_WORDS = ("", "level", "lvl", "lev", "l")


@lru_cache(maxsize=100)
def dimension_keys(instrument: Instrument) -> dict[str, int]:
    """Each dimension's index, by the key of its name, its description or a usual name."""
    spelled = enumerate(zip(instrument.dimensions, instrument.descriptions, strict=True))
    usual = {word: index for index, (name, words) in spelled for word in names.dimension_words(name, words)}
    return usual | {names.key(name): index for index, name in enumerate(instrument.dimensions)}


@lru_cache(maxsize=100)
def level_keys(instrument: Instrument) -> dict[str, tuple[int, int]]:
    """The dimension's index and the level, counted from the best, by the key of each name of a level."""
    pairs = [(index, level) for index, top in enumerate(instrument.levels) for level in range(1, top + 1)]
    usual = {
        f"{word}{between}{instrument.numbered(index, level)}": (index, level)
        for word, index in dimension_keys(instrument).items()
        for level in range(1, instrument.levels[index] + 1)
        for between in _LEVEL_WORDS
    }
    return usual | {names.key(instrument.term(*pair)): pair for pair in pairs}
