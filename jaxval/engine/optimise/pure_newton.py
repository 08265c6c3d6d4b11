"""Newton's method under linear bounds as one pure function, for use inside a caller's own `jit` and `vmap`."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxval.engine.optimise.chord import converge
from jaxval.engine.optimise.newton import Bounds
from jaxval.numerics.linalg import generalised_inverse
from jaxval.numerics.trees import Array

MAX_ITERATIONS = 50
# Relative to 1 + |parameter|. The step is still taken, which leaves an error of about its square.
STEP_TOLERANCE = 2e-5
_CHORD_TOLERANCE = STEP_TOLERANCE / 4
_CHORD_REACH = 1.0  # after a longer first step, they might converge on another peak
_MAX_BACKTRACKS = 30
_MAX_ACTIVE_SET_ROUNDS = 20
_MAX_HESSIAN_PIECES = 32
_BOUND_TOLERANCE = 1e-9
# Near the top, gains drown in rounding and quadrature error, while the gradient is still reliable.
_TRUSTED_STEP = 1e-3

Objective = Callable[[Array], Array]


class _NewtonState(NamedTuple):
    params: Array
    largest_curvature: Array  # of each parameter so far. Under separation the curvature dies away from this.
    iteration: Array
    converged: Array
    failed: Array


def maximise(objective: Objective, start: Array, bounds: Bounds, done: Array | bool = False) -> tuple[Array, Array]:
    """The maximum near `start`, and whether it was reached and identifies every parameter.

    If a quicker search is `done`, its result passes through, and under `vmap` costs nothing unless another is not.
    """

    def iterate(state: _NewtonState) -> _NewtonState:
        value, gradient, information = derivatives(objective, state.params)
        curvature = jnp.abs(jnp.diag(information))
        largest_curvature = jnp.maximum(state.largest_curvature, curvature)
        inverse, rank = generalised_inverse(information, largest_curvature)
        # A parameter in which the objective is not concave here takes a scaled gradient step.
        left_out = jnp.diag(inverse) == 0
        inverse += jnp.diag(jnp.where(left_out & (curvature > 0), 1 / curvature, 0.0))
        step, solved = _bounded_step(inverse, gradient, state.params, bounds)
        size = jnp.max(jnp.abs(step) / (1 + jnp.abs(state.params)))
        infeasible = (bounds.slack(state.params) < -_BOUND_TOLERANCE).any()
        # Hessians cost the most, so this one serves for as many steps as it can.
        tolerance = _CHORD_TOLERANCE * (1 + jnp.abs(state.params))
        further, chord_converged = converge(jax.grad(objective), state.params, gradient, inverse, tolerance)
        shortcut = (
            chord_converged & (size < _CHORD_REACH) & (bounds.slack(further) >= 0).all() & (objective(further) > value)
        )
        step = jnp.where(shortcut, further - state.params, step)
        trusted = shortcut | infeasible | (size < _TRUSTED_STEP)
        length = _step_length(objective, state.params, value, step, size, trusted)
        stopped = size < STEP_TOLERANCE
        converged = stopped & solved & (rank == len(step)) & jnp.isfinite(value)
        failed = (stopped & ~converged) | ~jnp.isfinite(size) | (length == 0) | (state.iteration >= MAX_ITERATIONS)
        params = jnp.where(jnp.isfinite(size), state.params + length * step, state.params)
        return _NewtonState(params, largest_curvature, state.iteration + 1, converged, failed)

    first = _NewtonState(start, jnp.zeros_like(start), jnp.array(1), jnp.asarray(done), jnp.array(False))
    last = jax.lax.while_loop(lambda state: ~state.converged & ~state.failed, iterate, first)
    return last.params, last.converged


def derivatives(objective: Objective, params: Array) -> tuple[Array, Array, Array]:
    """Value, gradient and negative Hessian. Columns come a few at a time, as a caller's `vmap` multiplies memory."""
    (value, gradient), along = jax.linearize(jax.value_and_grad(objective), params)
    columns = math.ceil(len(params) / _MAX_HESSIAN_PIECES)
    hessian = jax.lax.map(lambda tangent: along(tangent)[1], jnp.eye(len(params)), batch_size=columns)
    return value, gradient, -(hessian + hessian.T) / 2


def _step_length(objective: Objective, params: Array, value: Array, step: Array, size: Array, trusted: Array) -> Array:
    """The share of the step to take, halved until the objective rises; 0 if it never does."""

    def halve(search: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        length, _, count = search
        rises = objective(params + length * step) >= value
        return jnp.where(rises, length, length / 2), rises, count + 1

    longest = jnp.where(trusted, 1.0, jnp.minimum(1.0, 1 / size))
    first: tuple[Array, Array, Array] = (longest, trusted, jnp.array(0))
    length, rises, _ = jax.lax.while_loop(lambda search: ~search[1] & (search[2] < _MAX_BACKTRACKS), halve, first)
    return jnp.where(rises, length, 0.0)


def _bounded_step(inverse: Array, gradient: Array, params: Array, bounds: Bounds) -> tuple[Array, Array]:
    """The quadratic model's best step within the bounds, by a primal-dual active set, and whether it was found."""
    step = inverse @ gradient
    if not len(bounds.floor):
        return step, jnp.array(True)
    pushes = jnp.matmul(bounds.matrix, inverse)  # how each bound's multiplier moves the step
    coupling = pushes @ bounds.matrix.T
    slack = jnp.asarray(bounds.slack(params + step))

    def solve(
        search: tuple[jax.Array, jax.Array, jax.Array, jax.Array],
    ) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
        active, _, _, count = search
        held = coupling * jnp.outer(active, active)
        multipliers = jnp.asarray(-generalised_inverse(held, jnp.diag(held))[0] @ slack)
        broken = slack + coupling @ multipliers < -_BOUND_TOLERANCE
        solved = ~broken.any() & (multipliers >= 0).all()
        return (multipliers > 0) | broken, multipliers, solved, count + 1

    first = (slack < 0, jnp.zeros_like(slack), (slack >= 0).all(), jnp.array(0))
    _, multipliers, solved, _ = jax.lax.while_loop(
        lambda search: ~search[2] & (search[3] < _MAX_ACTIVE_SET_ROUNDS), solve, first
    )
    return step + multipliers @ pushes, solved
