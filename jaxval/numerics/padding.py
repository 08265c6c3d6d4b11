"""Sizes rounded up by a few percent, so that similar tables have the same shapes and share compiled programs.

Padding is added on the way to a program and dropped on the way back. Estimators and checkpoints never hold it.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxval.numerics.sparse import Runs, Sparse
from jaxval.numerics.trees import Array

T = TypeVar("T")

_KEPT_BITS = 5  # so sizes step by 3% to 6%
_BITS_OF_ENTRIES = 3  # steps of 12% to 25%: a fit passes over its entries only for the scores at its end
_LEAST_STEP = 8


class Padded(NamedTuple):
    """A function of terms that computes some more of them, which are finite wherever its own are."""

    terms: Any
    place: np.ndarray  # of each of its own terms among them all
    size: int


def padded(terms: Any) -> Padded | None:
    """Through its method `padded`, if it has one. Without, its shapes stay exact."""
    return terms.padded() if hasattr(terms, "padded") else None


def rounded_up(size: int, bits: int = _KEPT_BITS) -> int:
    """
    >>> [rounded_up(size) for size in (0, 86, 88, 1219, 42_000)]
    [0, 88, 88, 1280, 43008]
    """
    return size + -size % max(1 << max(size.bit_length() - bits, 0), _LEAST_STEP)


def in_stretches(terms: Any, length: int, stretches: int = 1) -> Padded:
    """For terms that lie in some stretches of one length, each of which has been rounded up."""
    room = rounded_up(length)
    return Padded(terms, (room * np.arange(stretches)[:, None] + np.arange(length)).ravel(), room * stretches)


def with_repeats(tree: T) -> T:
    """Each array's first axis rounded up with copies of its last row, which is as safe to compute on as that row."""

    def grown(array: Array) -> np.ndarray:
        return np.asarray(array).take(np.arange(rounded_up(len(array))), axis=0, mode="clip")

    return jax.tree.map(grown, tree)


def with_zeros(array: Array, size: int) -> np.ndarray:
    """The last axis filled to `size`."""
    result = np.zeros((*array.shape[:-1], size), array.dtype)
    result[..., : array.shape[-1]] = array
    return result


def more_entries(matrix: Sparse, shape: tuple[int, int], bits: int = _KEPT_BITS) -> Sparse:
    """The same matrix inside a larger one of zeros, with its number of entries rounded up."""
    entries = rounded_up(len(matrix.row), bits)
    row, column, value = (with_zeros(each, entries) for each in (matrix.row, matrix.column, matrix.value))
    return Sparse(row, column, value, shape)


def larger_matrix(matrix: Array | Sparse) -> Array | Sparse:
    """Both axes rounded up. A new column is empty, and a new row picks the first column, so that its sum is not 0."""
    rows, columns = matrix.shape
    shape = (rounded_up(rows), rounded_up(columns))
    new = np.arange(rows, shape[0], dtype=np.int32)
    if isinstance(matrix, Sparse):
        row = np.r_[matrix.row, new]
        value = np.r_[matrix.value, np.ones(len(new))]
        return more_entries(Sparse(row, with_zeros(matrix.column, len(row)), value, shape), shape)
    result = np.zeros(shape)
    result[:rows, :columns] = matrix
    result[new, 0] = 1
    return result


def tally_for(more: Padded, tally: Any) -> Any:
    """A `Sparse` or `Runs` whose rows were a function's own terms, with rows for its padded ones."""
    row = more.place[np.asarray(tally.row)].astype(np.int32)
    if isinstance(tally, Runs):
        return replace(tally, row=row, rows=more.size)
    return more_entries(replace(tally, row=row), (more.size, rounded_up(tally.shape[1])), _BITS_OF_ENTRIES)
