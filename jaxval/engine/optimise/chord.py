"""Refits near a known optimum: gradient steps scaled by one fixed inverse Hessian, with no solves.

A BFGS update from the last step corrects for how a replicate's curvature differs from the fixed one. Each replicate
stops on its own, so its result does not depend on its batch. Whatever does not converge is left to Newton's method.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxval.engine.optimise.newton import Bounds
from jaxval.numerics.trees import Array

MAX_STEPS = 60

# Steps are measured in tolerances, and one below 1 ends the refit. So does a longer one where convergence is fast. With
# rate = step / previous step, a step leaves about step × rate undone, and that must be below 1 / _MARGIN:
#
#     _MARGIN × step² < previous step
#
# The rate is a rough guess, so this is trusted only for steps below _LONGEST_LAST_STEP.
_MARGIN = 5
_LONGEST_LAST_STEP = 12
# Below this share of the expected curvature, the maximum may be at infinity, where small gradients prove nothing.
_LEAST_CURVATURE = 0.02
_MAX_SWEEPS = 4


class _ChordState(NamedTuple):
    params: Array
    step: Array  # led to `params`
    gradient: Array  # before that step
    scaled: Array  # inverse @ gradient
    multipliers: Array
    count: Array  # type: ignore[assignment]  # hides tuple.count
    converged: Array
    lost: Array


def converge(
    gradient_at: Callable[[Array], Array],
    start: Array,
    gradient: Array | None,
    inverse: Array,
    tolerance: Array,
    bounds: Bounds | None = None,
    step: Array | None = None,
) -> tuple[Array, Array]:
    """The stationary point near `start`, where the gradient is `gradient`, and whether it was reached.

    The first step is `step` if one is given, and else the one that the gradient calls for. With no `gradient`, the
    loop computes that one too, so that the program holds a single copy of `gradient_at`.
    """
    unknown = gradient is None

    def advance(state: _ChordState) -> _ChordState:
        gradient = gradient_at(state.params)
        scaled = inverse @ gradient
        change = state.gradient - gradient
        scaled_change = state.scaled - scaled
        curvature = state.step @ change
        if bounds is None:
            along = state.step @ gradient / curvature
            step = scaled - along * scaled_change
            step = step + (along - change @ step / curvature) * state.step
            multipliers = state.multipliers
            flat = ~(change @ scaled_change > _LEAST_CURVATURE * curvature) | ~(curvature > 0)
            if unknown:
                step = jnp.where(state.count < 0, scaled, step)
                flat &= state.count >= 0
        else:
            step, multipliers = _within(bounds, inverse, state.params, scaled, state.multipliers)
            flat = jnp.array(False)
        size = jnp.max(jnp.abs(step) / tolerance)
        within_tolerance = size < 1
        short = size < _LONGEST_LAST_STEP
        fast = _MARGIN * size * size < jnp.max(jnp.abs(state.step) / tolerance)
        converged = within_tolerance | (short & fast)
        lost = flat | ~jnp.isfinite(size) | (state.count >= MAX_STEPS)
        return _ChordState(state.params + step, step, gradient, scaled, multipliers, state.count + 1, converged, lost)

    if gradient is None:
        gradient = step = jnp.zeros_like(start)
    scaled = step = inverse @ gradient if step is None else step
    multipliers: Array = jnp.zeros(0 if bounds is None else len(bounds.floor))
    if bounds is not None and not unknown:
        step, multipliers = _within(bounds, inverse, start, scaled, multipliers)
    first = _ChordState(
        params=start + step,
        step=step,
        gradient=gradient,
        scaled=scaled,
        multipliers=multipliers,
        count=jnp.array(-1 if unknown else 0),
        converged=jnp.array(False),
        lost=jnp.array(False),
    )
    last = jax.lax.while_loop(lambda state: ~state.converged & ~state.lost, advance, first)
    return last.params, last.converged & ~last.lost


def _within(bounds: Bounds, inverse: Array, params: Array, step: Array, multipliers: Array) -> tuple[Array, Array]:
    """The step corrected for the bounds, by Gauss-Seidel sweeps over their Lagrange multipliers."""
    pushes = jnp.matmul(bounds.matrix, inverse)
    coupling = pushes @ bounds.matrix.T
    slack = bounds.slack(params + step)

    def update(count: Array, current: jax.Array) -> jax.Array:
        k = count % len(slack)
        return current.at[k].set(jnp.maximum(current[k] - (slack[k] + coupling[k] @ current) / coupling[k, k], 0.0))

    multipliers = jax.lax.fori_loop(0, len(slack) * min(len(slack), _MAX_SWEEPS), update, multipliers)
    return step + multipliers @ pushes, multipliers
