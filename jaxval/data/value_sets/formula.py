"""A value set as a sum of terms in the levels: enough to compute it here, or to write it in another language."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from jaxval.instruments import Instrument


@dataclass(frozen=True)
class Count:
    """How many dimensions are at one of `levels`, or whether any or none is, or how many beyond the first."""

    levels: tuple[int, ...]
    kind: Literal["count", "any", "none", "beyond_first"] = "count"
    dimension: int | None = None  # None counts over all

    def __call__(self, levels: np.ndarray) -> np.ndarray:
        counted = levels if self.dimension is None else levels[:, [self.dimension]]
        found = np.isin(counted, self.levels).sum(axis=1)
        return {"count": found, "any": found > 0, "none": found == 0, "beyond_first": (found - 1).clip(0)}[self.kind]


@dataclass(frozen=True)
class Steps:
    """How many levels a dimension is from its best."""

    dimension: int

    def __call__(self, levels: np.ndarray) -> np.ndarray:
        return levels[:, self.dimension] - 1


@dataclass(frozen=True)
class AnyWorst:
    """Whether any dimension is at its own worst level, of `worst`."""

    worst: tuple[int, ...]

    def __call__(self, levels: np.ndarray) -> np.ndarray:
        return (levels == self.worst).any(axis=1)


Factor: TypeAlias = Count | Steps | AnyWorst


def at_level(dimension: int, *levels: int) -> Count:
    return Count(levels, dimension=dimension)


@dataclass(frozen=True)
class Addend:
    """coefficient × the product of its factors."""

    term: str
    coefficient: float
    factors: tuple[Factor, ...]


@dataclass(frozen=True)
class Formula:
    """value = start + Σ addends. A `polynomial` (constant first) then maps it, except that full health is 1.

    A `power` instead raises its loss to that power.
    """

    instrument: Instrument
    start: float
    addends: tuple[Addend, ...]
    polynomial: tuple[float, ...] = ()
    power: float | None = None

    def __call__(self, levels: np.ndarray) -> np.ndarray:
        """Values of living states, given as levels of shape (states, dimensions)."""
        total = np.full(len(levels), self.start)
        for addend in self.addends:
            total += addend.coefficient * np.prod([factor(levels) for factor in addend.factors], axis=0)
        if self.power is not None:
            return 1 - np.maximum(1 - total, 0.0) ** self.power
        if not self.polynomial:
            return total
        return np.where((levels == 1).all(axis=1), 1.0, np.polyval(self.polynomial[::-1], total))


def single_problems(instrument: Instrument) -> np.ndarray:
    """Levels of full health, and then of each state with a problem on one dimension only."""
    dimension, level = np.array([(0, 1), *instrument.level_pairs]).T
    return np.where(dimension[:, None] == np.arange(len(instrument.levels)), level[:, None], 1)
