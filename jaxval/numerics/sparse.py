"""Fixed matrices that are mostly zero, in the layouts that XLA multiplies fastest."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxval.numerics.trees import Array, pytree, static, sum_of
from jaxval.numerics.tuned.tricks import Trick, uses

# A dense product costs about a fortieth as much for each element as a scatter does.
_DENSE_RATIO = 30
_RUN_LENGTHS = (1, 2, 4, 8)
_RUN_OVERHEAD = 3  # adding a run's sum to its row costs about as much as this many entries
_BAND = 2048  # columns whose rows of the other matrix stay in a core's cache
_MAX_RUNS = 8192  # at once, for the same reason


def take(array: Array, index: Array) -> Array:
    """array[index] along the first axis, for indices known to be in range."""
    return jnp.asarray(array).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def gathered(array: Array, index: Array) -> Array:
    """`take`, but in NumPy if both are on the host, where that needs no compiling."""
    return array[index] if isinstance(array, np.ndarray) and not isinstance(index, jax.Array) else take(array, index)


def add_up(values: Array, index: Array, size: int) -> Array:
    """Sums of the rows of `values` by `index`."""
    zeros = jnp.zeros((size, *values.shape[1:]), values.dtype)
    return zeros.at[index].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


@pytree
class Sparse:
    """A matrix as (row, column, value) entries; repeated positions add."""

    row: Array
    column: Array
    value: Array
    shape: tuple[int, int] = static()

    def __matmul__(self, other: Array) -> Array:
        value = self.value if other.ndim == 1 else self.value[:, None]
        return add_up(value * take(other, self.column), self.row, self.shape[0])

    @property
    def T(self) -> Sparse:
        return Sparse(self.column, self.row, self.value, (self.shape[1], self.shape[0]))

    def transposed_times(self, matrix: Array) -> Array:
        return self.T @ matrix

    def times(self, vector: np.ndarray) -> np.ndarray:
        """The product on the host, which needs no compiling."""
        return np.bincount(self.row, self.value * vector[self.column], self.shape[0])

    def compact(self) -> Array | Sparse:
        """This matrix, dense if that multiplies faster. Either way memory stays linear in the entries."""
        if self.shape[0] * self.shape[1] > _DENSE_RATIO * len(self.row):
            return self
        position = self.row.astype(np.int64) * self.shape[1] + self.column
        if isinstance(position, jax.Array):
            return add_up(self.value, position, self.shape[0] * self.shape[1]).reshape(self.shape)
        return np.bincount(position, self.value, self.shape[0] * self.shape[1]).reshape(self.shape)

    def in_runs(self) -> Runs:
        used = np.flatnonzero(self.value)
        cell = self.column[used].astype(np.int64) // _BAND * self.shape[0] + self.row[used]
        order = used[np.argsort(cell, kind="stable")]
        counts = np.unique(cell, return_counts=True)[1]
        length = min(_RUN_LENGTHS, key=lambda length: (-(-counts // length)).sum() * (length + _RUN_OVERHEAD))
        runs = -(-counts // length)
        total = max(int(runs.sum()), 1)
        pieces = -(-total // _MAX_RUNS)
        width = -(-total // pieces)
        width += -width % (1 << max(width.bit_length() - 5, 3))  # so that similar matrices share a compiled program
        within = np.arange(len(order)) - np.repeat(np.cumsum(counts) - counts, counts)
        piece, run = np.divmod(np.repeat(np.cumsum(runs) - runs, counts) + within // length, width)
        row = np.zeros((pieces, width), np.int32)
        place = (piece, within % length, run)
        column = np.zeros((pieces, length, width), np.int32)
        value = np.zeros((pieces, length, width))
        row[piece, run] = self.row[order]
        column[place] = self.column[order]
        value[place] = self.value[order]
        return Runs(row, column, value, self.shape[0])


@pytree
class Parts:
    """Matrices one above another, each with `shape`, `@` and `transposed_times`. If `flipped`, its transpose."""

    parts: tuple[Any, ...]
    flipped: bool = static(default=False)

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = sum(part.shape[0] for part in self.parts), self.parts[0].shape[1]
        return (columns, rows) if self.flipped else (rows, columns)

    @property
    def T(self) -> Parts:
        return Parts(self.parts, not self.flipped)

    def compact(self) -> Parts:
        return self

    def __matmul__(self, other: Array) -> Array:
        if not self.flipped:
            return jnp.concatenate([part @ other for part in self.parts])
        pieces = jnp.split(other, np.cumsum([part.shape[0] for part in self.parts])[:-1])
        return sum_of(part.transposed_times(piece) for part, piece in zip(self.parts, pieces, strict=True))


@pytree
class Runs:
    """A sparse matrix cut into short runs of entries of one row, for products with many columns at once.

    Runs are ordered by band of columns. A CPU takes a piece at a time, so its time stays linear in the entries.
    """

    row: Array  # (pieces, runs)
    column: Array  # (pieces, length, runs)
    value: Array
    rows: int = static()

    def __matmul__(self, matrix: Array) -> Array:
        def add(totals: jax.Array, piece: tuple[Array, Array, Array]) -> tuple[jax.Array, None]:
            row, column, value = piece
            sums = sum(take(matrix, column[k]) * value[k][:, None] for k in range(len(column)))
            return totals.at[row].add(sums, mode="promise_in_bounds", wrap_negative_indices=False), None

        zeros = jnp.zeros((self.rows, matrix.shape[1]))
        if not uses(Trick.PIECES):
            column, value = (each.swapaxes(0, 1).reshape(each.shape[1], -1) for each in (self.column, self.value))
            return add(zeros, (self.row.ravel(), column, value))[0]
        return jax.lax.scan(add, zeros, (self.row, self.column, self.value))[0]


class Jagged(NamedTuple):
    """Rows arranged so that their owners follow from a few numbers.

    Owners are sorted by falling number of rows. A band (depth, width) holds `depth` rows of each of the first
    `width` owners.
    """

    bands: tuple[tuple[int, int], ...]

    @staticmethod
    def arrange(owner: np.ndarray) -> tuple[Jagged, np.ndarray, np.ndarray]:
        """The layout, the order to put the rows in, and the owners in their order."""
        owners, index, counts = np.unique(owner, return_inverse=True, return_counts=True)
        by_count = np.argsort(-counts, kind="stable")
        grouped = np.argsort(index, kind="stable")
        depth = np.empty(len(owner), int)
        depth[grouped] = np.arange(len(owner)) - np.repeat(np.cumsum(counts) - counts, counts)
        widths, depths = np.unique(np.bincount(depth), return_counts=True)
        bands = tuple(zip(depths[::-1].tolist(), widths[::-1].tolist(), strict=True))
        return Jagged(bands), np.lexsort((np.argsort(by_count)[index], depth)), owners[by_count]

    def owners(self) -> Array:
        """The place of each row's owner."""
        return jnp.concatenate([jnp.tile(jnp.arange(width, dtype=jnp.int32), depth) for depth, width in self.bands])
