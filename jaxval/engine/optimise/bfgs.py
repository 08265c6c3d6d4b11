"""BFGS under linear bounds. Every step costs one gradient, and no point is infeasible.

An objective gives a log-likelihood, under weights that average 1, and its gradient.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxval.engine.optimise.newton import SUFFICIENT_GAIN, Bounds
from jaxval.engine.optimise.watching import iterated
from jaxval.numerics.compiling import quick_program
from jaxval.numerics.linalg import generalised_inverse
from jaxval.numerics.trees import Array

_MAX_STEPS = 400
_SHORTEST = 1e-8
_GAIN = 1e-11  # in log-likelihood, which leaves three millionths of a standard error
_FREE_ROUNDS = 4
_MAX_ROUNDS = 200
_DAMPING = 0.2
_BACKTRACK_FACTOR = 0.3
_ROUNDING = 1e-13  # of the log-likelihood, relative
_BOUND_TOLERANCE = 1e-12
_STEP_TOLERANCE = 1e-4  # relative to 1 + |parameter|

Objective = Callable[[Array], tuple[Array, Array]]


class BfgsState(NamedTuple):
    params: Array
    value: Array
    gradient: Array
    inverse: Array
    held: Array  # the bounds that `step` ends on
    step: Array
    hessian_step: Array  # the Hessian times `step`
    length: Array
    steps: Array
    converged: Array
    lost: Array

    @staticmethod
    def begun(start: Array, inverse: Array, bounds: Bounds) -> BfgsState:
        """At a feasible `start`, where `inverse` guesses the inverse Hessian. The first step has no length."""
        nothing = 0 * start
        return BfgsState(
            params=start,
            value=np.array(-np.inf),
            gradient=nothing,
            inverse=inverse,
            held=bounds.slack(start) < _BOUND_TOLERANCE,
            step=nothing,
            hessian_step=nothing,
            length=np.array(0.0),
            steps=np.array(0, np.int64),
            converged=np.array(False),
            lost=np.array(False),
        )

    @property
    def trial(self) -> Array:
        return self.params + self.length * self.step

    @property
    def going(self) -> Array:
        return ~self.converged & ~self.lost & (self.steps < _MAX_STEPS)

    @property
    def end(self) -> Array:
        return self.params + self.converged * self.step


def _multipliers(coupling: Array, slack: Array, held: Array) -> tuple[Array, Array, Array]:
    """Lagrange's multipliers, the bounds that hold, and whether they were found, from a guess at those bounds.

    Changing all the wrong guesses at once is quick but can cycle. Changing only the first always ends (Murty's rule).
    """
    if not len(held):
        return slack, held, jnp.array(True)

    def improve(
        state: tuple[jax.Array, jax.Array, jax.Array, jax.Array],
    ) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
        _, held, _, rounds = state
        multipliers = -generalised_inverse(coupling * jnp.outer(held, held), jnp.diag(coupling))[0] @ slack
        wrong = jnp.where(held, multipliers < 0, slack + coupling @ multipliers < -_BOUND_TOLERANCE)
        change = wrong & ((rounds < _FREE_ROUNDS) | (jnp.arange(len(held)) == wrong.argmax()))
        return jnp.asarray(multipliers), held ^ change, ~wrong.any(), rounds + 1

    first = (jnp.zeros_like(slack), jnp.asarray(held), jnp.array(False), jnp.array(0))
    return jax.lax.while_loop(lambda state: ~state[2] & (state[3] < _MAX_ROUNDS), improve, first)[:3]


def _updated(state: BfgsState, gradient: Array) -> Array:
    """The inverse Hessian after the step. Powell's damping keeps it positive where the function is not concave."""
    step = state.length * state.step
    expected = state.length * state.hessian_step
    change = state.gradient - gradient
    assumed = step @ expected
    seen = step @ change
    trust = jnp.where(seen < _DAMPING * assumed, (1 - _DAMPING) * assumed / (assumed - seen), 1.0)
    change = trust * change + (1 - trust) * expected
    scaled = state.inverse @ change
    curvature = step @ change
    half = jnp.outer(step, (1 + change @ scaled / curvature) / 2 * step - scaled) / curvature
    return jnp.where(curvature > 0, state.inverse + half + half.T, state.inverse)


def advanced(state: BfgsState, bounds: Bounds, value: Array, gradient: Array) -> BfgsState:
    """The state once the objective is known at its trial point."""
    params = state.trial
    wanted = state.value + SUFFICIENT_GAIN * state.length * (state.gradient @ state.step) - _ROUNDING * jnp.abs(value)
    accepted = (value >= wanted) & jnp.isfinite(value + gradient.sum())
    inverse = jnp.where(accepted, _updated(state, gradient), state.inverse)
    free = inverse @ gradient
    pushes = bounds.matrix @ inverse
    slack = jnp.where(accepted, bounds.slack(params + free), 0.0)
    multipliers, held, found = _multipliers(pushes @ bounds.matrix.T, slack, state.held)
    step = free + multipliers @ pushes
    hessian_step = gradient + multipliers @ bounds.matrix
    # On the way to infinity the gains vanish while the steps do not.
    size = (jnp.abs(step) / (1 + jnp.abs(params))).max()
    converged = (step @ hessian_step < _GAIN) & (size < _STEP_TOLERANCE) & found
    steps = state.steps + 1
    moved = BfgsState(
        params, value, gradient, inverse, held, step, hessian_step, jnp.minimum(1, 1 / size), steps, converged, ~found
    )
    shorter = state._replace(length=_BACKTRACK_FACTOR * state.length, steps=steps, lost=state.length < _SHORTEST)
    return BfgsState(*(jnp.where(accepted, new, old) for new, old in zip(moved, shorter, strict=True)))


_advance = quick_program(advanced)


def maximised(objective: Objective, state: BfgsState, bounds: Bounds) -> BfgsState:
    """The last state, inside a compiled program."""
    return jax.lax.while_loop(lambda at: at.going, lambda at: advanced(at, bounds, *objective(at.trial)), state)


def maximised_on_host(objective: Objective, state: BfgsState, bounds: Bounds, most: int = _MAX_STEPS) -> BfgsState:
    """The same steps, but at `most` so many, around an objective that is compiled already."""

    def step(at: BfgsState) -> BfgsState:
        moved: BfgsState = jax.device_get(_advance(at, bounds, *objective(at.trial)))
        return moved

    # The objective may still be compiling on another core, so the steps are compiled meanwhile.
    _advance(state, bounds, np.float64(0), np.zeros(len(state.params)))
    return iterated(step, state, lambda at: at.going and at.steps < most, lambda at: at.value)
