"""Descriptive systems: dimensions, levels and state codes."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from jaxval.errors import InputError
from jaxval.files import user_path

_Level = TypeVar("_Level", int, np.ndarray)

DEAD = "dead"
FULL_HEALTH = "full health"
TOP_IS_BEST = "top-is-best"  # how `--instrument` says it, after the user's own dimensions
MAX_DIMENSIONS = 40
MAX_LEVELS = 30
MAX_NAMED_STATES = 500
MAX_LISTED_STATES = 200_000
_NAMES_SHOWN = 8


@dataclass(frozen=True)
class Instrument:
    """Named dimensions, each with levels from 1 (no problems) upwards.

    A state's code is its levels in order, joined by hyphens if any dimension has more than nine.
    If `top_is_best`, codes and terms number the levels the other way, so that 1 is the worst. Levels as numbers, which
    `parse` gives and `code` takes, always count from the best.

    >>> sleep = Instrument("Sleep-2D", ("onset", "waking"), (3, 4))
    >>> sleep.size, sleep.worst
    (12, '34')
    """

    name: str
    dimensions: tuple[str, ...]
    levels: tuple[int, ...]
    descriptions: tuple[str, ...] = ()
    top_is_best: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "dimensions", tuple(self.dimensions))
        object.__setattr__(self, "levels", tuple(self.levels))
        object.__setattr__(self, "descriptions", tuple(self.descriptions or self.dimensions))
        if not len(self.dimensions) == len(self.levels) == len(self.descriptions):
            raise InputError("An instrument needs one number of levels for each dimension.")
        if not 1 <= len(self.dimensions) <= MAX_DIMENSIONS:
            raise InputError(f"An instrument has 1 to {MAX_DIMENSIONS} dimensions, not {len(self.dimensions)}.")
        for dimension, count in zip(self.dimensions, self.levels, strict=True):
            if not re.fullmatch(r"[^\W\d]\w*", str(dimension)):
                raise InputError(f'Dimension "{dimension}": start the name with a letter, and use no spaces or signs.')
            if not isinstance(count, int | np.integer) or not 2 <= count <= MAX_LEVELS:
                raise InputError(f'Dimension "{dimension}" needs 2 to {MAX_LEVELS} levels, not {count}.')
        if not isinstance(self.top_is_best, bool):
            raise InputError(f"An instrument's top_is_best is true or false, not {self.top_is_best!r}.")
        object.__setattr__(self, "levels", tuple(int(count) for count in self.levels))
        if len({term.lower() for term in self.level_terms}) < len(self.level_terms):
            raise InputError(f"The dimensions {', '.join(self.dimensions)} give two terms one name. Rename one.")

    @property
    def size(self) -> int:
        """The number of states."""
        return math.prod(self.levels)

    @property
    def listable(self) -> bool:
        """Whether there are few enough states to write them all out."""
        return self.size <= MAX_LISTED_STATES

    @property
    def option_text(self) -> str:
        """How `--instrument` names it."""
        if BUILT_IN.get(self.name) == self:
            return self.name
        spelled = _spelled(dict(zip(self.dimensions, self.levels, strict=True)))
        return f"{spelled},{TOP_IS_BEST}" if self.top_is_best else spelled

    @property
    def title(self) -> str:
        """What tells it from another instrument in a message."""
        return self.name

    @property
    def best_level(self) -> str:
        """In words."""
        return "the top level" if self.top_is_best else "level 1"

    def has_states_of(self, other: Instrument) -> bool:
        """Whether both have the same codes, for the same levels."""
        return type(self) is type(other) and (self.levels, self.top_is_best) == (other.levels, other.top_is_best)

    def numbered(self, dimension: int, level: _Level) -> _Level:
        """The instrument's own number for a level counted from the best, and the other way round."""
        return self.levels[dimension] + 1 - level if self.top_is_best else level

    def from_best(self, codes: np.ndarray) -> np.ndarray:
        """These codes as they would be if level 1 were the best. Dead and "" stay."""
        if not self.top_is_best:
            return codes
        plain = replace(self, top_is_best=False)
        turned = {code: plain.code(self.parse(code)) if code else "" for code in set(codes.flat)}
        return np.array([turned[code] for code in codes.flat], dtype=object).reshape(codes.shape)

    @property
    def full_health(self) -> str:
        return self.code([1] * len(self.levels))

    @property
    def worst(self) -> str:
        return self.code(self.levels)

    @property
    def level_pairs(self) -> tuple[tuple[int, int], ...]:
        """(dimension index, level) for every level above 1, in the order of `level_terms`."""
        return tuple((index, level) for index, count in enumerate(self.levels) for level in range(2, count + 1))

    @property
    def level_terms(self) -> tuple[str, ...]:
        """Names of the levels above 1, such as MO2."""
        return tuple(self.term(index, level) for index, level in self.level_pairs)

    def term(self, dimension: int, level: int) -> str:
        name = self.dimensions[dimension]
        level = self.numbered(dimension, level)
        return f"{name}_{level}" if name[-1].isdigit() else f"{name}{level}"

    def code(self, levels: Iterable[int]) -> str:
        """The code of one state. All levels 0 stands for dead."""
        levels = list(levels)
        if str(levels[0]) == "0":
            return DEAD
        if self.top_is_best:
            levels = [self.numbered(dimension, level) for dimension, level in enumerate(levels)]
        return ("-" if max(self.levels) > 9 else "").join(map(str, levels))

    def codes(self, levels: np.ndarray) -> list[str]:
        """The code of each row of `levels`."""
        return [self.code(row) for row in np.asarray(levels).tolist()]

    def parse(self, code: str) -> tuple[int, ...]:
        """The levels of one state, all 0 for dead. Raises InputError with the cause, and no place."""
        text = str(code).strip().lower()
        if text == DEAD:
            return (0,) * len(self.levels)
        hyphened = "-" in text or (len(self.levels) == 1 and max(self.levels) > 9)
        parts = text.split("-") if hyphened else list(text)
        if not parts or not text.isascii() or not all(map(str.isdigit, parts)):
            raise InputError(f'"{code}" is not a state: expected a code such as {self.worst}, or "dead".')
        if len(parts) != len(self.levels):
            raise InputError(f"{code} has {len(parts)} dimensions, but {self.name} has {len(self.levels)}.")
        levels = tuple(map(int, parts))
        for level, count, description in zip(levels, self.levels, self.descriptions, strict=True):
            if not 1 <= level <= count:
                raise InputError(f"{code} has level {level} on {description}, but {self.name} has {count} levels.")
        return tuple(map(self.numbered, range(len(levels)), levels)) if self.top_is_best else levels

    def parse_all(self, codes: Iterable[str]) -> np.ndarray:
        """Levels of many states, shape (states, dimensions)."""
        codes = list(codes)
        parsed = {code: self.parse(code) for code in set(codes)}
        return np.array([parsed[code] for code in codes], dtype=np.int32).reshape(len(codes), len(self.levels))

    def sampled_levels(self, number: int) -> np.ndarray:
        """Levels of states drawn at random, the same each time, to stand for an instrument too large to list."""
        return np.random.default_rng(0).integers(1, self.levels, (number, len(self.levels)), np.int32, endpoint=True)

    def all_levels(self) -> np.ndarray:
        """Levels of every state in code order, shape (size, dimensions)."""
        if not self.listable:
            raise InputError(f"{self.name} has {self.size:,} states, too many to list. Name the states that you need.")
        return (np.indices(self.levels, dtype=np.int32).reshape(len(self.levels), -1).T + 1).astype(np.int32)

    def to_dict(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "dimensions": list(self.dimensions),
            "levels": list(self.levels),
            "descriptions": list(self.descriptions),
            # Left out where false, since checkpoints are identified by what earlier versions wrote here.
            **({"top_is_best": True} if self.top_is_best else {}),
        }


@dataclass(frozen=True)
class NamedStates(Instrument):
    """The states of a vignette study, whose codes are their names. Nothing is known of their order.

    Models work on levels, so each name stands for a pair of them: one rises along the names as the other falls.
    No state then dominates another, and the pair of top levels, which would be the worst state, is no state.

    >>> states = NamedStates.of(["Stable", "Progressed"])
    >>> states.code(states.parse("stable")), states.size
    ('Stable', 2)
    """

    names: tuple[str, ...] = ()

    @staticmethod
    def of(names: Iterable[str]) -> NamedStates:
        names = sorted(set(names), key=_natural_order)
        if len(names) > MAX_NAMED_STATES:
            raise InputError(f"The states have {len(names):,} different names; the limit is {MAX_NAMED_STATES:,}.")
        top = len(set(names) - {FULL_HEALTH}) + 2
        return NamedStates("Vignette", ("rising", "falling"), (top, top), names=tuple(names))

    def __post_init__(self) -> None:
        object.__setattr__(self, "descriptions", self.dimensions)

    @property
    def _impaired(self) -> list[str]:
        return [name for name in self.names if name != FULL_HEALTH]

    @cached_property
    def _levels_by_key(self) -> dict[str, tuple[int, ...]]:
        names = self._impaired
        own = {name_key(name): (place + 2, len(names) + 1 - place) for place, name in enumerate(names)}
        return own | {DEAD: (0, 0), FULL_HEALTH: (1, 1)}

    @cached_property
    def _codes_by_levels(self) -> dict[tuple[int, ...], str]:
        return {self.parse(name): name for name in (*self.names, DEAD, FULL_HEALTH)}

    @property
    def size(self) -> int:
        return len(self.names)

    @property
    def title(self) -> str:
        shown = ", ".join(f'"{name}"' for name in self.names[:_NAMES_SHOWN])
        return f"the states {shown}{'...' if len(self.names) > _NAMES_SHOWN else ''}"

    def has_states_of(self, other: Instrument) -> bool:
        return isinstance(other, NamedStates) and self._impaired == other._impaired

    def code(self, levels: Iterable[int]) -> str:
        """The name of one state; "" for levels that stand for none."""
        return self._codes_by_levels.get(tuple(map(int, levels)), "")

    def parse(self, code: str) -> tuple[int, ...]:
        if (levels := self._levels_by_key.get(name_key(str(code)))) is None:
            raise InputError(f'"{code}" is not one of {self.title}.')
        return levels

    def all_levels(self) -> np.ndarray:
        return self.parse_all(self.names)

    def sampled_levels(self, number: int) -> np.ndarray:
        return np.random.default_rng(0).choice(self.all_levels(), number)

    def to_dict(self) -> dict[str, Any]:
        return {"name": self.name, "names": list(self.names)}


def name_key(name: str) -> str:
    """A state's name without what does not tell states apart: letter case and spacing."""
    return " ".join(name.casefold().split())


def _natural_order(name: str) -> tuple[list[str], str]:
    """S2 comes before S10."""
    return [part.zfill(20) if part.isdecimal() else part for part in re.split(r"(\d+)", name_key(name))], name


_EQ5D = ("MO", "SC", "UA", "PD", "AD")
_ADULT = ("mobility", "self-care", "usual activities", "pain/discomfort", "anxiety/depression")
_YOUTH = ("mobility", "looking after myself", "usual activities", "pain/discomfort", "worried/sad/unhappy")
_SF6D = ("physical functioning", "role limitation", "social functioning", "pain", "mental health", "vitality")
_SF6D_NAMES = ("PF", "RL", "SF", "PA", "MH", "VT")
_QLU_C10D = ("physical", "role", "social", "emotional", "pain", "fatigue", "sleep", "appetite", "nausea", "bowel")
_FACT_8D = ("pain", "fatigue", "nausea", "sleep", "work", "support", "sadness", "worry")
_CHU9D = ("worried", "sad", "pain", "tired", "annoyed", "schoolwork", "sleep", "routine", "activities")
_HUI3 = ("vision", "hearing", "speech", "ambulation", "dexterity", "emotion", "cognition", "pain")
_HWB = ("mobility", "activities", "exhaustion", "loneliness", "cognition", "anxiety", "sadness", "control", "pain")
_ASCOT = ("control", "cleanliness", "food", "safety", "social", "occupation", "accommodation", "dignity")
_ICECAP_A = ("stability", "attachment", "autonomy", "achievement", "enjoyment")
_ICECAP_O = ("attachment", "security", "role", "enjoyment", "control")

# Where a table of coefficients fits several, the earliest is taken.
BUILT_IN = {
    instrument.name: instrument
    for instrument in (
        Instrument("EQ-5D-3L", _EQ5D, (3,) * 5, _ADULT),
        Instrument("EQ-5D-5L", _EQ5D, (5,) * 5, _ADULT),
        Instrument("EQ-5D-Y-3L", _EQ5D, (3,) * 5, _YOUTH),
        Instrument("AQL-5D", ("concern", "breath", "pollution", "sleep", "activity"), (5,) * 5),
        Instrument("SF-6D", _SF6D_NAMES, (6, 4, 5, 6, 5, 5), _SF6D),
        Instrument("EQ-5D-Y-5L", _EQ5D, (5,) * 5, _YOUTH),
        Instrument("SF-6Dv2", _SF6D_NAMES, (5, 5, 5, 6, 5, 5), _SF6D),
        Instrument("QLU-C10D", _QLU_C10D, (4,) * 10),
        Instrument("FACT-8D", _FACT_8D, (5,) * 8),
        Instrument("CHU9D", _CHU9D, (5,) * 9),
        Instrument("HUI3", _HUI3, (6, 6, 5, 6, 6, 5, 6, 5)),
        Instrument("ICECAP-A", _ICECAP_A, (4,) * 5, top_is_best=True),
        Instrument("ICECAP-O", _ICECAP_O, (4,) * 5, top_is_best=True),
        Instrument("EQ-HWB-S", _HWB, (5,) * 9),
        Instrument("ASCOT", _ASCOT, (4,) * 8),
    )
}


def resolve(instrument: Instrument | str | Path | Mapping[str, Any] | Sequence[int]) -> Instrument:
    """An instrument from a built-in name, `pain=4,mood=3`, `4,3`, a mapping, or a JSON file of that mapping.

    >>> resolve("pain=4,mood=3").level_terms
    ('pain2', 'pain3', 'pain4', 'mood2', 'mood3')
    """
    if isinstance(instrument, Instrument):
        return instrument
    if isinstance(instrument, Mapping):
        if isinstance(instrument.get("names"), list | tuple):
            return NamedStates.of(map(str, instrument["names"]))
        if isinstance(instrument.get("dimensions"), list | tuple):
            name = instrument.get("name", "the instrument")
            levels = instrument.get("levels", ())
            descriptions = instrument.get("descriptions", ())
            top_is_best = instrument.get("top_is_best", False)
            return Instrument(name, instrument["dimensions"], levels, descriptions, top_is_best)
        return Instrument(_spelled(instrument), tuple(instrument), tuple(instrument.values()))
    if not isinstance(instrument, str | Path):
        return resolve({f"dim{index}": count for index, count in enumerate(instrument, 1)})
    text = str(instrument).strip()
    for name, known in BUILT_IN.items():
        if re.sub(r"[\W_]", "", text).lower() == name.replace("-", "").lower():
            return known
    if text.lower().endswith(".json"):
        return resolve(_read_mapping(user_path(text)))
    dimensions, _, last = text.rpartition(",")
    if dimensions and last.strip().lower().replace("_", "-") == TOP_IS_BEST:
        return replace(resolve(dimensions), name=text, top_is_best=True)
    parts = [re.fullmatch(r"\s*(?:(.+?)\s*[=:]\s*)?(\d+)\s*", part) for part in text.split(",")]
    named = [(part[1] or f"dim{index}", int(part[2])) for index, part in enumerate(parts, 1) if part]
    if len(named) < len(parts):
        raise InputError(
            f'--instrument "{text}" is not known. Use one of {", ".join(BUILT_IN)}, '
            'or give your own dimensions and levels, such as "pain=4,mood=3".'
        )
    return Instrument(text, tuple(name for name, _ in named), tuple(count for _, count in named))


def _spelled(levels: Mapping[str, int]) -> str:
    return ",".join(f"{name}={count}" for name, count in levels.items())


def _read_mapping(path: Path) -> Mapping[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        raise InputError(f"--instrument: cannot read {path}: {error}") from None
    if not isinstance(content, dict):
        raise InputError(f'--instrument: {path} should hold an object such as {{"pain": 4, "mood": 3}}.')
    return content
