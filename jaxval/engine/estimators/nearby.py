"""Fitting inside a compiled program, errors included, from the fit of similar data: simulated studies, and folds."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxval.engine.estimators.estimate import NearbyFit
from jaxval.engine.optimise.chord import converge
from jaxval.engine.optimise.derivatives import second_order
from jaxval.engine.optimise.newton import Bounds
from jaxval.numerics.linalg import generalised_inverse
from jaxval.numerics.terms import TermFunction
from jaxval.numerics.trees import Array, pytree, static

# In the pilot's standard errors:
_NEAR_BOUND = 5  # within this, similar data may meet a bound
_CHORD_TOLERANCE = 2e-3
_NEWTON_TOLERANCE = 5e-3  # of the last step
_FINAL_TOLERANCE = 2e-5  # where no Newton step follows
_SAME_NODES = 0.05  # within this of where nodes were placed, they are as good as if placed anew

# Times the sweep's own tolerance, this drops a pivot below a thousandth of the pilot's: such data all but fails to
# identify some parameter.
_PIVOT_SCALE = 1e7
_ON_BOUND = 1e-7  # slack below which a bound is held
_BOUND_TOLERANCE = 1e-6  # of a slack below zero, and of a multiplier with the wrong sign


def with_bounds_held(covariance: Array, bounds: Bounds, params: Array) -> tuple[Array, Array]:
    """The covariance given the bounds that `params` lie on, and the map from a gradient to its pull on each bound."""
    if not len(bounds.floor):
        return covariance, jnp.zeros((0, len(params)))
    held = bounds.matrix * (bounds.slack(params) < _ON_BOUND)[:, None]
    pushes = held @ covariance
    pulls = generalised_inverse(pushes @ held.T, jnp.diag(pushes @ held.T))[0] @ pushes
    return covariance - pushes.T @ pulls, pulls


@pytree
class Pilot:
    """An ordinary fit, from which fits of similar data start."""

    start: Array
    inverse: Array
    bounds: Bounds
    near_bounds: bool = static()

    @staticmethod
    def build(start: np.ndarray, inverse: np.ndarray, bounds: Bounds) -> Pilot:
        spread = np.sqrt(np.diag(bounds.matrix @ inverse @ bounds.matrix.T))
        return Pilot(start, inverse, bounds, bool((bounds.slack(start) < _NEAR_BOUND * spread).any()))

    def fit(self, terms: TermFunction, totals: Array, scores: Callable[[Array], Array]) -> NearbyFit:
        """Chord steps to the optimum, then one Newton step, whose smallness proves that it was reached.

        `scores` sums the terms' Jacobian by respondent, weights included.
        """
        scale = jnp.sqrt(jnp.diag(self.inverse))
        bounds = self.bounds if self.near_bounds else None
        near = terms.pinned(self.start) if terms.nodes else terms
        gradient_at = jax.grad(lambda params: totals @ near(params))
        params, converged = converge(gradient_at, self.start, None, self.inverse, _CHORD_TOLERANCE * scale, bounds)
        _, gradient, information, summed = second_order(near, params, totals, scores, terms.cost)
        covariance, rank = generalised_inverse(information, _PIVOT_SCALE / scale**2)
        if self.near_bounds:
            covariance, pulls = with_bounds_held(covariance, self.bounds, params)
            # No bound may be held that the data would leave.
            converged &= (pulls @ gradient < _BOUND_TOLERANCE).all()
        step = covariance @ gradient
        params += step
        reached = (rank == len(step)) & (jnp.abs(step) < _NEWTON_TOLERANCE * scale).all()
        converged &= reached & (self.bounds.slack(params) > -_BOUND_TOLERANCE).all()
        return NearbyFit(params, covariance, covariance, summed, converged)

    def maximum_from(self, start: Array, terms: TermFunction, totals: Array) -> tuple[Array, Array]:
        """By chord steps alone, so only for the pilot's own tasks and weights, which identify every parameter.

        The start may be far, so the nodes are placed again where the first steps end.
        """
        scale = jnp.sqrt(jnp.diag(self.inverse))

        def climb(params: Array, _: None) -> tuple[Array, Array]:
            near = terms.pinned(params)
            gradient_at = jax.grad(lambda at: totals @ near(at))
            end, converged = converge(gradient_at, params, None, self.inverse, _FINAL_TOLERANCE * scale)
            return end, converged & (jnp.abs(end - params) < _SAME_NODES * scale).all()

        params, settled = jax.lax.scan(climb, start, length=2)
        return params, settled[-1] & (self.bounds.slack(params) > 0).all()

    def maximum(self, terms: TermFunction, totals: Array) -> tuple[Array, Array]:
        """The estimate alone, and whether it was reached."""
        fit = self.fit(terms, totals, lambda jacobian: jacobian[:1])
        return fit.params, fit.converged


@pytree
class NearbySolver:
    """The `Solver` of a likelihood. All samples share its terms."""

    terms: TermFunction
    by_respondent: Any  # the tally's transpose, dense if that is faster
    pilot: Pilot

    def solve(self, weights: Array, counts: Array) -> NearbyFit:
        score_weights = (weights * jnp.sqrt(counts))[:, None]
        totals = self.by_respondent.T @ (weights * counts)
        return self.pilot.fit(self.terms, totals, lambda jacobian: score_weights * (self.by_respondent @ jacobian))
