"""Refits of a likelihood under many vectors of respondent weights at once, inside a compiled program."""

from __future__ import annotations

from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxval.engine.optimise.chord import converge
from jaxval.engine.optimise.expansion import Expansion
from jaxval.engine.optimise.newton import Bounds
from jaxval.numerics.padding import padded, tally_for, with_zeros
from jaxval.numerics.sparse import Runs
from jaxval.numerics.terms import TermFunction
from jaxval.numerics.trees import Array, pytree, static
from jaxval.numerics.tuned.lanes import across_lanes

ORDINARY_FIT_COST = 200  # of a fit from every start, in refits from the nearby optimum
_BOUND_TOLERANCE = 1e-6
_STEP_IN_ERRORS = 1e-3  # a refit's tolerance, in standard errors, kept within the range below
_STEP_RANGE = (1e-9, 2e-6)


def step_tolerance(influence: np.ndarray) -> np.ndarray:
    """The step below which a refit has converged. It is still taken, which leaves about a fifth of it as error."""
    return np.clip(_STEP_IN_ERRORS * np.linalg.norm(influence, axis=0), *_STEP_RANGE)


class AnyRespondents:
    """A replicator with no array by respondent, which passes over the weights of any that it does not know."""

    def for_respondents(self, count: int) -> Self:
        return self


@pytree
class Deferred(AnyRespondents):
    """Converges nowhere, and so leaves every replicate to an ordinary fit."""

    start: Array

    def __call__(self, weights: Array) -> tuple[Array, Array]:
        count = weights.shape[1]
        return jnp.broadcast_to(self.start, (count, len(self.start))), jnp.zeros(count, bool)


@pytree
class Chord:
    """Refits from the full-sample optimum. The first gradient is a product with the respondents' scores."""

    terms: TermFunction
    tally: Runs
    scores: Array  # (parameters, respondents)
    start: Array
    inverse: Array
    tolerance: Array
    bounds: Bounds
    near_bounds: bool = static()
    expansion: Expansion | None = None

    def __call__(self, weights: Array) -> tuple[Array, Array]:
        def one(total: Array, gradient: Array, information: Array | None) -> tuple[Array, Array]:
            step = None
            inverse = self.inverse
            bounds = self.bounds if self.near_bounds else None
            if self.expansion:
                assert information is not None
                step, gradient, inverse = self.expansion.guess(gradient, information, inverse)
            gradient_at = jax.grad(lambda params: total @ self.terms(params))
            params, converged = converge(gradient_at, self.start, gradient, inverse, self.tolerance, bounds, step)
            return params, converged & (self.bounds.slack(params) > -_BOUND_TOLERANCE * self.near_bounds).all()

        information = self.expansion.own @ weights if self.expansion else None
        params, converged = across_lanes(one)(self.tally @ weights, self.scores @ weights, information)
        return params.T, converged

    def for_respondents(self, count: int) -> Chord | None:
        """The same refits from weights that are filled with zeros to `count`, if the terms too can be padded."""
        more = padded(self.terms)
        if more is None:
            return None
        return replace(
            self,
            terms=more.terms,
            tally=tally_for(more, self.tally),
            scores=with_zeros(self.scores, count),
            expansion=self.expansion and replace(self.expansion, own=with_zeros(self.expansion.own, count)),
        )
