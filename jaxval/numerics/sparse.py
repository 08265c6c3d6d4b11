"""Fixed matrices that are mostly zero, in the layouts that XLA multiplies fastest."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxval.numerics.trees import Array, pytree, static

# A dense product costs about a fortieth as much for each element as a scatter does.
_DENSE_RATIO = 30
_RUN = 8


def take(array: Array, index: Array) -> Array:
    """array[index] along the first axis, for indices known to be in range."""
    return jnp.asarray(array).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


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
        return np.bincount(position, self.value, self.shape[0] * self.shape[1]).reshape(self.shape)

    def in_runs(self) -> Runs:
        order = np.argsort(self.row, kind="stable")
        order = order[self.value[order] != 0]
        row = self.row[order]
        counts = np.bincount(row, minlength=self.shape[0])
        runs = -(-counts // _RUN)
        within = np.arange(len(row)) - (np.cumsum(counts) - counts)[row]
        place = (within % _RUN, (np.cumsum(runs) - runs)[row] + within // _RUN)
        # Rounding the number of runs up lets similar matrices share one compiled program.
        runs[-1] += -runs.sum() % (1 << max(int(runs.sum()).bit_length() - 5, 3))
        column, value = np.zeros((_RUN, runs.sum()), np.int32), np.zeros((_RUN, runs.sum()))
        column[place], value[place] = self.column[order], self.value[order]
        return Runs(np.repeat(np.arange(self.shape[0], dtype=np.int32), runs), column, value, self.shape[0])


@pytree
class Runs:
    """A sparse matrix cut into runs of eight entries of one row, for products with many columns at once."""

    row: Array
    column: Array
    value: Array
    rows: int = static()

    def __matmul__(self, matrix: Array) -> Array:
        sums = sum(take(matrix, self.column[k]) * self.value[k][:, None] for k in range(_RUN))
        return add_up(sums, self.row, self.rows)


class Jagged(NamedTuple):
    """Rows arranged so that sums by owner need no scatter.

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

    def spread(self, by_owner: Array) -> Array:
        return jnp.concatenate([jnp.tile(by_owner[:width], depth) for depth, width in self.bands])

    def gather(self, by_row: Array) -> Array:
        pieces = jnp.split(by_row, np.cumsum([depth * width for depth, width in self.bands])[:-1])
        return sum(
            jnp.pad(piece.reshape(depth, width).sum(0), (0, self.bands[0][1] - width))
            for piece, (depth, width) in zip(pieces, self.bands, strict=True)
        )
