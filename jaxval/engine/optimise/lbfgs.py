"""L-BFGS, from many starts at once or from one. Optax is imported late, as most fits need neither.

`ascend` is preconditioned. Every step costs each start exactly one gradient, whether it is searching along a line or
choosing a new one, so a batch never waits for one start's line search. That bisects for the weak Wolfe conditions:

    cost(step) ≤ cost + SUFFICIENT_GAIN × length × slope      slope(step) ≥ _CURVATURE × slope

`maximise_unscaled` needs no Hessian at all. It is for problems too large for many, or where Newton's method stalled.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxval.engine.optimise.newton import SUFFICIENT_GAIN
from jaxval.engine.optimise.watching import iterated
from jaxval.numerics.compiling import program
from jaxval.numerics.trees import Array

_MEMORY = 30  # pairs of steps and gradients that `ascend` keeps
_CURVATURE = 0.9
_ROUNDING = 1e-14  # of the cost, relative
_GROWTH = 3  # of a step that was too short, until one is too long
_MAX_TRIES = 25
_STEPS_A_CALL = 10  # between trips to the host, where Ctrl-C is heard
_UNSCALED_MEMORY = 20
_MAX_UNSCALED_STEPS = 500

Terms = Callable[[Array], Array]


class _LineSearch(NamedTuple):
    """Parameters are start + root @ position, and the cost is minus the log-likelihood."""

    position: Array
    cost: Array
    slope: Array  # of the cost along `direction`
    direction: Array
    memory: Any
    length: Array
    bracket: jax.Array
    tries: Array
    done: Array


def _directions() -> Any:
    import optax

    return optax.scale_by_lbfgs(memory_size=_MEMORY)


def _begun(position: Array, memory: Any, cost: Array, gradient: Array, tolerance: Array) -> _LineSearch:
    scaled, memory = _directions().update(gradient, memory, position)
    slope = -gradient @ scaled
    bracket = jnp.array([0.0, jnp.inf])
    return _LineSearch(
        position=position,
        cost=cost,
        slope=slope,
        direction=-scaled,
        memory=memory,
        length=jnp.ones(()),
        bracket=bracket,
        tries=jnp.zeros(()),
        done=~(-slope > tolerance),
    )


def _step(terms: Terms, totals: Array, root: Array, tolerance: Array, start: Array, search: _LineSearch) -> _LineSearch:
    position = search.position + search.length * search.direction
    cost, gradient = jax.value_and_grad(lambda at: -totals @ terms(start + root @ at))(position)
    slope = gradient @ search.direction
    too_far = ~(cost <= search.cost + SUFFICIENT_GAIN * search.length * search.slope + _ROUNDING * jnp.abs(cost))
    too_far |= ~jnp.isfinite(slope + cost)
    bracket = search.bracket.at[too_far.astype(int)].set(search.length)
    length = jnp.where(jnp.isinf(bracket[1]), _GROWTH * search.length, bracket.mean())
    retry = search._replace(length=length, bracket=bracket, tries=search.tries + 1, done=search.tries >= _MAX_TRIES)
    moved = _begun(position, search.memory, cost, gradient, tolerance)
    accepted = ~too_far & (slope >= _CURVATURE * search.slope)
    return jax.tree.map(lambda *each: jnp.select([search.done, accepted], each[:2], each[2]), search, moved, retry)


@program
def advance(
    terms: Terms, totals: Array, root: Array, tolerance: Array, starts: Array, searches: _LineSearch
) -> _LineSearch:
    """Take `_STEPS_A_CALL` steps, or fewer if every search is done."""
    step = jax.vmap(lambda *own: _step(terms, totals, root, tolerance, *own))

    def going(state: tuple[Array | int, _LineSearch]) -> Array | np.bool_:
        return (state[0] < _STEPS_A_CALL) & ~state[1].done.all()

    return jax.lax.while_loop(going, lambda state: (state[0] + 1, step(starts, state[1])), (0, searches))[1]


@program
def unstarted(starts: Array) -> _LineSearch:
    """Searches whose first step has no length, and is accepted wherever the log-likelihood is finite."""

    def one(start: Array) -> _LineSearch:
        origin = jnp.zeros_like(start)
        zero = jnp.zeros(())
        bracket = jnp.array([0.0, jnp.inf])
        memory = _directions().init(origin)
        return _LineSearch(
            position=origin,
            cost=zero + jnp.inf,
            slope=zero,
            direction=origin,
            memory=memory,
            length=zero,
            bracket=bracket,
            tries=zero,
            done=jnp.zeros((), bool),
        )

    return jax.vmap(one)(starts)


def ascend(
    terms: Terms, totals: np.ndarray, starts: np.ndarray, root: np.ndarray, tolerance: float, steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """Maximise `totals @ terms(params)` from each row of `starts`; gives the ends and their log-likelihoods.

    `root @ root.T` should be near the inverse Hessian. A start stops when it expects to gain less than `tolerance`.
    """
    fixed = jax.device_put((terms, totals, root, np.float64(tolerance), starts))

    def step(state: tuple[Array, _LineSearch, Array]) -> tuple[Array, _LineSearch, Array]:
        return state[0] + _STEPS_A_CALL, jax.block_until_ready(advance(*fixed, state[1])), starts

    def going(state: tuple[Array, _LineSearch, Array]) -> bool:
        return bool(state[0] < steps and not np.asarray(state[1].done).all())

    # With `starts`, by which a checkpoint knows its search.
    first: tuple[Array, _LineSearch, Array] = (np.array(0), unstarted(starts), starts)
    _, searches, _ = iterated(step, first, going, lambda state: -np.asarray(state[1].cost).min())
    return starts + np.asarray(searches.position) @ root.T, -np.asarray(searches.cost)


@program
def maximise_unscaled(terms: Terms, totals: Array, start: Array, tolerance: float = 1e-7) -> Array:
    """Maximise `totals @ terms(params)` until the gradient is `tolerance` times the starting log-likelihood."""
    import optax

    scale = jnp.abs(totals @ terms(start))

    def cost(params: Array) -> Array:
        value = -(totals @ terms(params)) / scale
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    solver = optax.lbfgs(memory_size=_UNSCALED_MEMORY)
    value_and_grad = optax.value_and_grad_from_state(cost)

    def step(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        params, state = carry
        value, gradient = value_and_grad(params, state=state)
        updates, state = solver.update(gradient, state, params, value=value, grad=gradient, value_fn=cost)
        return optax.apply_updates(params, updates), state

    def going(carry: tuple[Array, Any]) -> Array:
        count = optax.tree.get(carry[1], "count")
        gradient = optax.tree.get(carry[1], "grad")
        return (count == 0) | ((count < _MAX_UNSCALED_STEPS) & (jnp.abs(gradient).max() > tolerance))

    return jax.lax.while_loop(going, step, (start, solver.init(start)))[0]
