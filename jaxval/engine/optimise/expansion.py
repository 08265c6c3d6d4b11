"""A cubic model of the log-likelihood under any respondent weights, which tells a refit where to start.

Its optimum misses the replicate's by a term of third order, so two true gradients then do the work of five or six.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxval.engine.optimise.newton import Point
from jaxval.numerics.trees import Array, pytree, sum_of

_MAX_NUMBERS = 20_000_000
_MAX_ROUNDS = 6
_DIFFERENCE = 0.01  # in standard errors
# Of Schulz's iteration, squared, before the last round:
_SETTLED_RESIDUAL = 1e-3
_MAX_RESIDUAL = 0.05


def worthwhile(cost: int, respondents: int, parameters: int) -> bool:
    """Whether three gradients of this cost cost more than the model. The factors are measured, on a CPU."""
    numbers = respondents * parameters**2
    return numbers < _MAX_NUMBERS and 15 * cost > numbers / 10 + 6 * parameters**3


def _product(left: Array, right: Array) -> Array:
    # Under vmap, XLA runs many tiny matrix products far slower than this sum.
    return sum_of(left[:, k, None] * right[k] for k in range(len(right)))


class _Round(NamedTuple):
    step: Array
    inverse: Array
    residual: Array
    count: Array  # type: ignore[assignment]  # hides tuple.count


@pytree
class Expansion:
    own: Array  # (parameters², respondents): each respondent's negative Hessian
    third: Array  # (parameters, parameters²): how the whole sample's changes with each parameter

    @staticmethod
    def at(point: Point, evaluate: Callable[[np.ndarray], Point]) -> Expansion:
        """By differences of the scores and Hessians that `evaluate` gives, which need no further compiling."""
        scores = np.asarray(point.scores)
        steps = _DIFFERENCE / np.sqrt(np.diag(point.information))
        moved = [evaluate(point.params + step) for step in np.diag(steps)]
        own = np.stack([scores - np.asarray(each.scores) for each in moved], axis=-1) / steps
        third = np.stack([(each.information - point.information).ravel() for each in moved]) / steps[:, None]
        return Expansion(own.reshape(len(scores), -1).T.copy(), third)

    def guess(self, gradient: Array, information: Array, inverse: Array) -> tuple[Array, Array, Array]:
        """The step to the model's optimum, the gradient that would call for it, and the inverse Hessian there.

        `information` is the weighted sum of `own`. Each round is a Newton step, with the inverse refined by Schulz's
        iteration. If they do not converge, this is the plain step of the fixed `inverse`.
        """
        unit = jnp.eye(len(gradient))
        information = information.reshape(inverse.shape)

        def hessian_change(step: Array) -> Array:
            return (step @ self.third).reshape(inverse.shape)

        def advance(state: _Round) -> _Round:
            change = hessian_change(state.step)
            residual = unit - _product(information + change, state.inverse)
            refined = state.inverse + _product(state.inverse, residual)
            slope = gradient - ((information + change / 2) * state.step).sum(1)
            return _Round(
                state.step + (refined * slope).sum(1), refined, (residual * residual.T).sum(), state.count + 1
            )

        first = _Round(inverse @ gradient, inverse, jnp.array(1.0), jnp.array(0))
        last = jax.lax.while_loop(
            lambda state: (jnp.abs(state.residual) > _SETTLED_RESIDUAL) & (state.count < _MAX_ROUNDS), advance, first
        )
        converged = jnp.abs(last.residual) < _MAX_RESIDUAL
        good = (last.step, ((information + hessian_change(last.step)) * last.step).sum(1), last.inverse)
        plain = (first.step, gradient, inverse)
        step, gradient, inverse = (jnp.where(converged, *pair) for pair in zip(good, plain, strict=True))
        return step, gradient, inverse
