"""Fitting a simulated study inside a compiled program, errors included, from the fit of a study like it."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxval.engine.chord import settle
from jaxval.engine.estimate import Estimate
from jaxval.engine.likelihood import TermFunction, second_order
from jaxval.engine.newton import Bounds
from jaxval.numerics.linalg import generalised_inverse
from jaxval.numerics.sparse import Runs, Sparse, take
from jaxval.numerics.trees import Array, pytree, static


class DrawnFit(NamedTuple):
    """As `Estimate`. Where `settled` is false, the study needs an ordinary fit."""

    params: Array
    covariance: Array
    influence: Array
    settled: Array


@pytree
class Pilot:
    """Where the fits of one kind of study start, and how the entries of their tallies belong to respondents."""

    start: Array
    inverse: Array
    bounds: Bounds
    owners: Runs  # its columns are places in a tally's entries
    near_bounds: bool = static()

    @staticmethod
    def build(estimate: Estimate, bounds: Bounds, tally: Sparse) -> Pilot:
        inverse, entries = np.asarray(estimate.preconditioner), len(tally.column)
        owners = Sparse(tally.column, np.arange(entries), np.ones(entries), (tally.shape[1], entries)).in_runs()
        spread = np.sqrt(np.diag(bounds.matrix @ inverse @ bounds.matrix.T))
        return Pilot(estimate.params, inverse, bounds, owners, bool((bounds.slack(estimate.params) < 5 * spread).any()))

    def fit(self, terms: TermFunction, tally: Sparse, weights: Array) -> DrawnFit:
        """Chord steps to the optimum, then one Newton step, whose smallness proves that it was reached."""
        totals, scale = tally @ weights, jnp.sqrt(jnp.diag(self.inverse))
        gradient_at = jax.grad(lambda params: totals @ terms(params))
        bounds = self.bounds if self.near_bounds else None
        params, settled = settle(gradient_at, self.start, gradient_at(self.start), self.inverse, 3e-4 * scale, bounds)
        runs = self.owners
        by_owner = Runs(runs.row, take(tally.row, runs.column), take(tally.value, runs.column) * runs.value, runs.rows)
        _, gradient, information, scores = second_order(terms, params, totals, by_owner.__matmul__, terms.cost)
        # A pivot a thousandth of the pilot's means that this study all but fails to identify some parameter.
        covariance, rank = generalised_inverse(information, 1e7 / scale**2)
        if self.near_bounds:
            held = self.bounds.matrix * (self.bounds.slack(params) < 1e-7)[:, None]
            pushes = held @ covariance
            coupling = generalised_inverse(pushes @ held.T, jnp.diag(pushes @ held.T))[0]
            settled &= (coupling @ (pushes @ gradient) < 1e-6).all()  # no bound is held that the data would leave
            covariance -= pushes.T @ coupling @ pushes
        step = covariance @ gradient
        params += step
        settled &= (
            (rank == len(step)) & (jnp.abs(step) < 3e-3 * scale).all() & (self.bounds.slack(params) > -1e-6).all()
        )
        return DrawnFit(params, covariance, (weights[:, None] * scores) @ covariance, settled)
