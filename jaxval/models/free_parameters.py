"""Fixed, merged and ordered parameters, as a map from free parameters and bounds on them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxval.errors import InputError
from jaxval.numerics.trees import Array, pytree

_ROUNDING = 1e-12


class Condition(NamedTuple):
    """row @ params = value, or ≥ value."""

    label: str
    row: np.ndarray
    value: float


@pytree
class Converter:
    """From free parameters to the model's stored ones, on the host or inside a program."""

    offset: Array  # (stored,)
    basis: Array  # (stored, free)

    @property
    def size(self) -> int:
        """The number of free parameters."""
        return int(self.basis.shape[1])

    def expand(self, free: Array) -> Array:
        """The stored parameters, for one vector of free ones or for each row of a matrix."""
        return self.offset + (self.basis @ free.T).T


@dataclass(frozen=True)
class Restriction:
    """A converter, with free = stored[free_index], and the bounds bound_matrix @ free ≥ bound_floor."""

    offset: np.ndarray
    basis: np.ndarray
    free_index: np.ndarray
    bound_matrix: np.ndarray
    bound_floor: np.ndarray
    bound_labels: tuple[str, ...]

    @property
    def converter(self) -> Converter:
        return Converter(self.offset, self.basis)

    def expand(self, free: np.ndarray) -> np.ndarray:
        return np.asarray(self.converter.expand(np.asarray(free)))


def restrict(size: int, equalities: Sequence[Condition], inequalities: Sequence[Condition]) -> Restriction:
    """Each equality removes the last free parameter that it involves."""
    offset = np.zeros(size)
    basis = np.eye(size)
    free_index = np.arange(size)
    for label, row, value in equalities:
        within = row @ basis
        remainder = value - row @ offset
        involved = np.flatnonzero(np.abs(within) > _ROUNDING)
        if not len(involved):
            if abs(remainder) > _ROUNDING:
                raise InputError(f"{label} contradicts another --fix or --merge, or the model's scale. Remove one.")
            continue
        pivot = involved[-1]
        direction = basis[:, pivot] / within[pivot]
        offset = offset + direction * remainder
        basis = np.delete(basis - np.outer(direction, within), pivot, axis=1)
        free_index = np.delete(free_index, pivot)
    bounds = []
    for label, row, value in inequalities:
        within = row @ basis
        remainder = value - row @ offset
        if np.abs(within).max(initial=0) > _ROUNDING:
            bounds.append(Condition(label, within, remainder))
        elif remainder > _ROUNDING:
            raise InputError(f"--fix contradicts the bound {label}. Change the value, or leave out --monotone.")
    matrix = np.array([bound.row for bound in bounds]).reshape(len(bounds), len(free_index))
    floor = np.array([bound.value for bound in bounds])
    return Restriction(
        offset=offset,
        basis=basis,
        free_index=free_index,
        bound_matrix=matrix,
        bound_floor=floor,
        bound_labels=tuple(bound.label for bound in bounds),
    )
