"""Small solves in plain array operations: batched LAPACK calls can deadlock on CPU."""

from __future__ import annotations

import jax
import jax.numpy as jnp

from jaxval.numerics.trees import Array


def generalised_inverse(matrix: Array, scale: Array) -> tuple[Array, Array]:
    """A generalised inverse of a positive semi-definite matrix, and its rank, by the sweep operator.

    A column counts as dependent on the earlier ones if its pivot is negligible beside its entry of `scale`.
    """
    index, scale = jnp.arange(len(matrix)), jnp.asarray(scale)

    def sweep(current: Array, k: Array) -> tuple[Array, Array]:
        column, here = current[k], index == k
        usable = column[k] > 1e-10 * scale[k]
        pivot = jnp.where(usable, column[k], 1.0)
        edge = jnp.where(here, -1.0, column) / pivot
        swept = current - jnp.outer(column, column) / pivot
        swept = jnp.where(here[:, None], edge, jnp.where(here, edge[:, None], swept))
        return jnp.where(usable, swept, current), usable

    swept, used = jax.lax.scan(sweep, matrix, index)
    return jnp.where(used[:, None] & used, -swept, 0.0), used.sum()
