"""Small solves and quadratic forms, in plain array operations: batched LAPACK calls can deadlock on CPU."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np

from jaxval.numerics.sparse import take
from jaxval.numerics.trees import Array, pytree

_NEGLIGIBLE_PIVOT = 1e-10


def generalised_inverse(matrix: Array, scale: Array) -> tuple[Array, Array]:
    """A generalised inverse of a positive semi-definite matrix, and its rank, by the sweep operator.

    A column counts as dependent on the earlier ones if its pivot is negligible beside its entry of `scale`.
    """
    diagonal = jnp.diag(matrix)
    unit = jnp.eye(len(matrix))
    # With a unit diagonal no pivot exceeds 1, and a sweep can be one rank-one update without losing digits.
    shrink = jax.lax.stop_gradient(jax.lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1.0)))
    floor = _NEGLIGIBLE_PIVOT * scale * shrink**2

    def sweep(current: jax.Array, k: jax.Array) -> tuple[jax.Array, jax.Array]:
        column = current[k] - unit[k]
        usable = current[k, k] > floor[k]
        factor = jnp.where(usable, 1 / jnp.where(usable, current[k, k], 1.0), 0.0)
        return current - jnp.outer(factor * column, column), usable

    swept, used = jax.lax.scan(sweep, jnp.asarray(matrix * jnp.outer(shrink, shrink)), jnp.arange(len(matrix)))
    return (2 * unit - swept) * jnp.outer(shrink * used, shrink * used), used.sum()


def inverse_root(matrix: Array, least_pivot: float) -> Array:
    """The upper triangle R with R Rᵀ = matrix⁻¹, by symmetric elimination.

    A column whose pivot is below `least_pivot` is given that pivot, and is taken to be independent of the later ones.
    """
    place = jnp.arange(len(matrix))

    def eliminate(state: tuple[jax.Array, jax.Array], k: jax.Array) -> tuple[tuple[jax.Array, jax.Array], jax.Array]:
        rest, root = state
        pivot = jnp.maximum(rest[k, k], least_pivot)
        row = jnp.where((place > k) & (rest[k, k] >= least_pivot), rest[k], 0.0)
        return (rest - jnp.outer(row, row / pivot), root - jnp.outer(row / pivot, root[k])), pivot

    (_, root), pivots = jax.lax.scan(eliminate, (jnp.asarray(matrix), jnp.eye(len(matrix))), place)
    return root.T * jax.lax.rsqrt(pivots)


@pytree
class QuadraticForms:
    """xᵀ C x for many fixed rows x, such as the variances of every state's value.

    Rows that cross a few left parts with a few right parts need only one small product of the two.
    """

    left: Array  # the distinct rows of the first columns
    right: Array  # and of the others
    place: Array  # of each row in the table of all left and right parts

    @staticmethod
    def build(rows: np.ndarray) -> QuadraticForms:
        width = rows.shape[1]
        lefts = _prefixes(rows)
        rights = _prefixes(rows[:, ::-1])[::-1]
        first = lefts.max(1, initial=0) + 1
        second = rights.max(1, initial=0) + 1
        cuts = np.arange(width + 1)
        cut = np.argmin(first * second * (width - cuts + 1) + first * cuts * width + second * (width - cuts) ** 2)
        left, right = (rows[np.unique(parts[cut], return_index=True)[1]].astype(float) for parts in (lefts, rights))
        return QuadraticForms(left[:, :cut], right[:, cut:], (lefts[cut] * len(right) + rights[cut]).astype(np.int32))

    def __call__(self, symmetric: Array) -> Array:
        cut = self.left.shape[1]
        product = self.left @ symmetric[:cut]
        first = (product[:, :cut] * self.left).sum(1)
        second = (self.right @ symmetric[cut:, cut:] * self.right).sum(1)
        return take((first[:, None] + second + 2 * product[:, cut:] @ self.right.T).ravel(), self.place)


def _prefixes(rows: np.ndarray) -> np.ndarray:
    """For each number of leading columns, from none to all: which of the distinct such parts each row has."""
    labels = [np.zeros(len(rows), np.int64)]
    for column in rows.T:
        values, own = np.unique(column, return_inverse=True)
        labels.append(np.unique(labels[-1] * len(values) + own, return_inverse=True)[1])
    return np.array(labels)
