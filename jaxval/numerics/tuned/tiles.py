"""Products with a sparse matrix whose pattern is fixed while its values change.

Respondents who share a block of tasks have their entries in the same rows. Gathered into small dense tiles, they
multiply at the speed of matrix products.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxval.numerics.compiling import barrier, stored
from jaxval.numerics.sparse import add_up, take
from jaxval.numerics.trees import Array, pytree, static

_WIDTHS = (8, 16, 24, 32, 48, 64, 96, 128)
_TILE_OVERHEAD = 16  # in columns
_MAX_PADDING = 3


@pytree
class Tiles:
    entry: Array  # (tiles, depth, width): places among the entries; one past the end where there is none
    row: Array  # (tiles, depth)
    column: Array  # (tiles, width)
    place: Array  # each column's place among the tiles' columns; an empty one for those with no entries
    rows: int = static()

    def filled(self, code: Array, expand: Callable[[Array], list[Array]], stride: int) -> Filled:
        """The matrix in which each entry gives the values `expand(code)` to its row and those `stride` apart."""
        # Without the barriers XLA computes each code again for every layer, inside a gather that cannot vectorise.
        codes = take(stored(jnp.append(stored(code), jnp.nan)), self.entry)
        layers = expand(barrier(codes)[:, None])
        values = layers[0]
        index = np.arange(len(layers))[:, None, None]
        for layer in range(1, len(layers)):
            values = jnp.where(index == layer, layers[layer], values)
        row = (self.row[:, None] + stride * index[..., 0]).reshape(len(self.row), -1)
        return Filled(values.reshape(*row.shape, -1), row, self)

    def filled_times(self, code: Array, expand: Callable[[Array], list[Array]], stride: int, vector: Array) -> Array:
        """`filled(...) @ vector` for a program without barriers. One reduction of all layers never stores them."""
        codes = take(jnp.append(code, jnp.nan), self.entry)
        factors = take(vector, self.column)[:, None]
        layers = tuple(layer * factors for layer in expand(codes))
        sums = jax.lax.reduce(layers, (0.0,) * len(layers), lambda a, b: tuple(map(jnp.add, a, b)), (2,))
        row = self.row + stride * np.arange(len(layers))[:, None, None]
        return add_up(jnp.stack(sums).ravel(), row.ravel(), self.rows)


class Filled(NamedTuple):
    values: Array
    row: Array
    tiles: Tiles

    @property
    def shape(self) -> tuple[int, int]:
        return self.tiles.rows, len(self.tiles.place)

    def __matmul__(self, vector: Array) -> Array:
        sums = jnp.einsum("tdw,tw->td", self.values, take(vector, self.tiles.column))
        return add_up(sums.ravel(), self.row.ravel(), self.tiles.rows)

    def transposed_times(self, matrix: Array) -> Array:
        # The product is three times faster with the wide axis last, which the barrier makes XLA keep.
        product = barrier(take(matrix, self.row).swapaxes(1, 2) @ self.values)
        return take(product.swapaxes(1, 2).reshape(self.tiles.column.size, -1), self.tiles.place)


def _covers(patterns: dict[int, frozenset[int]]) -> dict[frozenset[int], list[int]]:
    """Columns grouped under the widest patterns that contain theirs."""
    groups: dict[frozenset[int], list[int]] = {}
    containing: dict[int, list[frozenset[int]]] = defaultdict(list)
    for column, pattern in sorted(patterns.items(), key=lambda item: -len(item[1])):
        known = [pattern] if pattern in groups else containing[min(pattern)][:64]
        cover = next((each for each in known if pattern <= each), pattern)
        if cover not in groups:
            for key in cover:
                containing[key].append(cover)
        groups.setdefault(cover, []).append(column)
    return groups


def arrange(row: np.ndarray, column: np.ndarray, shape: tuple[int, int]) -> Tiles | None:
    """None if the columns have too little in common."""
    order = np.lexsort((row, column))
    new = np.r_[True, (np.diff(row[order]) != 0) | (np.diff(column[order]) != 0)]
    repeat = np.arange(len(order)) - np.maximum.accumulate(np.where(new, np.arange(len(order)), 0))
    key = row[order] + repeat * shape[0]  # an entry that repeats a position gets a row of its own in the tile
    owners, starts = np.unique(column[order], return_index=True)
    own = dict(zip(owners.tolist(), np.split(np.arange(len(order)), starts[1:]), strict=True))
    groups = _covers({owner: frozenset(key[span].tolist()) for owner, span in own.items()})
    sizes = np.array([len(members) for members in groups.values()])
    depth = max(map(len, groups))
    sizes[-1] += 1  # room for the empty column
    width = min(_WIDTHS, key=lambda width: (-(-sizes // width)).sum() * (width + _TILE_OVERHEAD))
    counts = -(-sizes // width)
    if counts.sum() * width * depth > _MAX_PADDING * len(row):
        return None
    entry = np.full((counts.sum() * width, depth), len(row), np.int32)
    rows = np.zeros((len(groups), depth), np.int32)
    columns = np.zeros(len(entry), np.int32)
    place = np.full(shape[1], len(entry) - 1, np.int32)
    for index, (first, (cover, members)) in enumerate(
        zip((np.cumsum(counts) - counts) * width, groups.items(), strict=True)
    ):
        keys = np.array(sorted(cover))
        rows[index, : len(keys)] = keys % shape[0]
        for position, member in enumerate(members, first):
            entry[position, np.searchsorted(keys, key[own[member]])] = order[own[member]]
            columns[position] = member
            place[member] = position
    entry = np.ascontiguousarray(entry.reshape(-1, width, depth).swapaxes(1, 2))
    return Tiles(entry, rows.repeat(counts, 0), columns.reshape(-1, width), place, shape[0])
