"""Derivatives of `totals @ terms(params)`, by autodiff."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxval.numerics.compiling import quick_program
from jaxval.numerics.terms import TermFunction
from jaxval.numerics.trees import Array
from jaxval.numerics.tuned.tricks import Trick, uses

_TANGENT_BUDGET = 1_000_000  # numbers held at once for each intermediate of a Hessian
_ACCELERATOR_TANGENT_BUDGET = 8 * _TANGENT_BUDGET


def second_order(
    terms: TermFunction, params: Array, totals: Array, scores: Callable[[Array], Array], cost: int
) -> tuple[Array, Array, Array, Array]:
    """Log-likelihood, gradient, negative Hessian and scores, where `scores` sums the terms' Jacobian by respondent.

    One column of the Hessian holds about `cost` numbers, and so many are taken at once that memory stays bounded.
    """

    def objective(at: Array) -> tuple[Array, Array]:
        values = terms(at)
        return totals @ values, values

    (value, gradient, _), along = jax.linearize(lambda at: _value_gradient_terms(objective, at), params)
    size = len(params)
    budget = _TANGENT_BUDGET if uses(Trick.PIECES) else _ACCELERATOR_TANGENT_BUDGET
    chunks = min(size, -(-size * cost // budget))
    width = -(-size // chunks)

    def columns(tangents: Array) -> tuple[Array, Array]:
        _, hessian, jacobian = jax.vmap(along)(tangents)
        return hessian, scores(jacobian.T)

    tangents = jnp.eye(chunks * width, size).reshape(chunks, width, size)
    if chunks == 1:
        hessian, summed = columns(tangents[0])
    else:
        hessian, summed = jax.lax.map(columns, tangents)
        hessian = hessian.reshape(-1, size)[:size]
        summed = summed.swapaxes(0, 1).reshape(-1, chunks * width)[:, :size]
    return value, gradient, -(hessian + hessian.T) / 2, summed


def _value_gradient_terms(
    objective: Callable[[Array], tuple[Array, Array]], params: Array
) -> tuple[Array, Array, Array]:
    (value, values), gradient = jax.value_and_grad(objective, has_aux=True)(params)
    return value, gradient, values


@quick_program
def first_order(terms: TermFunction, params: Array, totals: Array) -> tuple[Array, Array]:
    """The terms' values, and the log-likelihood's gradient."""
    values, pull_back = jax.vjp(terms, params)
    return values, pull_back(totals)[0]


@quick_program
def pinned(terms: TermFunction, params: Array) -> TermFunction:
    return terms.pinned(params)
