"""Maximum likelihood for independent normal terms, maximised in their variances.

An SD near zero lies on a flat ridge, which it is slow to reach and cannot leave. Its variance just meets a bound.
Parameters that come in or go out are the means and then the SDs.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxval.engine.estimators.estimate import Estimate, Failure, mean_weight
from jaxval.engine.estimators.mixture import MixtureLikelihood
from jaxval.engine.optimise.bfgs import BfgsState, Objective, maximised, maximised_on_host
from jaxval.engine.optimise.identification import diagnose, flat_directions, fragile_support
from jaxval.engine.optimise.newton import Bounds, Optimum, Point, feasible, free_directions, inverse_root
from jaxval.numerics.compiling import batch_program
from jaxval.numerics.terms import TermFunction
from jaxval.numerics.trees import Array, pytree, static
from jaxval.numerics.tuned.tricks import target

_ZERO = 1e-11  # a variance on its bound, but for rounding
_LEAST_SHARE = 1e-3  # of the logistic in an answer's noise, below which the variances count as infinite
_START_NOISE = 0.4  # about what the starting variances add to an answer's, over the logistic's
_DIFFERENCE = 1e-5  # of a standard error from one respondent


class Smooth(TermFunction, Protocol):
    """One term a respondent, smooth in the variances."""

    @property
    def means(self) -> int: ...

    def in_variances(self) -> Self: ...


@batch_program
def _evaluated(terms: Smooth, params: Array, weights: Array) -> tuple[Array, Array, Array]:
    """The log-likelihood, its gradient, and the terms."""
    values, back = jax.vjp(terms, params)
    return weights @ values, back(weights)[0], values


@pytree
class Standardised:
    """Means and variances in units of an answer's whole noise, the logistic's and that of people's differences.

    The data fix these well, and the logistic's share poorly. In them the log-likelihood is near a quadratic, and a
    search towards infinite variances ends at a bound.
    """

    powers: Array  # of the share, in each parameter's unit
    effects: Array  # of each parameter on an answer's variance, over the logistic's

    def standard(self, params: Array) -> Array:
        return params * (1 + self.effects @ params) ** -self.powers

    def of(self, params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The standardised parameters, and their Jacobian."""
        share = 1 / (1 + self.effects @ params)
        own = self.standard(params)
        return own, np.diag(share**self.powers) - share * np.outer(self.powers * own, self.effects)

    def share(self, own: Array) -> Array:
        return 1 - self.effects @ own

    def params(self, own: Array) -> Array:
        return own * self.share(own) ** -self.powers

    def objective(self, plain: Objective, own: Array) -> tuple[Array, Array]:
        share = self.share(own)
        params = self.params(own)
        value, gradient = plain(params)
        return value, gradient * share**-self.powers + self.effects * ((self.powers * params) @ gradient / share)


@pytree
class VarianceSearch:
    """Fits under any weights from one start. The terms are in variances, and the search is standardised."""

    terms: Smooth
    units: Standardised
    first: BfgsState
    bounds: Bounds  # the last keeps the variances finite
    unit: Array  # the mean weight

    def _ended(self, last: BfgsState) -> tuple[Array, Array]:
        return _in_sds(self.units.params(last.end), self.terms.means), last.held[-1]

    def fit(self, weights: Array, terms: Smooth | None = None, start: Array | None = None) -> tuple[Array, Array]:
        """By default of its own terms, from its own start. Any other `start` has the means and SDs."""
        own = self.terms if terms is None else terms.in_variances()
        first = self.first
        if start is not None:
            standardised = self.units.standard(jnp.concatenate([start[: own.means], start[own.means :] ** 2]))
            first = BfgsState.begun(standardised, first.inverse, self.bounds)
        plain = jax.value_and_grad(lambda params: weights @ own(params) / self.unit)
        last = maximised(functools.partial(self.units.objective, plain), first, self.bounds)
        params, unbounded = self._ended(last)
        return params, last.converged & ~unbounded

    def fit_on_host(self, weights: np.ndarray) -> tuple[np.ndarray, bool]:
        """Where the search ends, and whether that is on the way to infinite variances."""
        terms, weights = jax.device_put((self.terms, weights / self.unit))

        def plain(params: np.ndarray) -> tuple[Array, Array]:
            return jax.device_get(_evaluated(terms, params, weights)[:2])

        return self._ended(maximised_on_host(functools.partial(self.units.objective, plain), self.first, self.bounds))

    def __call__(self, weights: Array) -> tuple[Array, Array]:
        # On a CPU the integrals fill the vector registers, and no replicate need wait for a slower one.
        results: tuple[Array, Array] = (
            jax.lax.map(self.fit, weights.T) if target().tricks else jax.vmap(self.fit)(weights.T)
        )
        return results


def _in_sds(params: Array, means: int) -> Array:
    xp = params.__array_namespace__()
    variances = params[means:]
    return xp.concat([params[:means], xp.sqrt(xp.where(variances > _ZERO, variances, 0.0))])


@pytree
class VarianceLikelihood(MixtureLikelihood):
    terms: Smooth
    scaled: tuple[int, ...] = static(default=())  # the means that grow in proportion to the utilities

    def _squared(self, params: np.ndarray) -> np.ndarray:
        return np.r_[params[: self.terms.means], params[self.terms.means :] ** 2]

    def _jacobian(self, params: np.ndarray) -> np.ndarray:
        """The diagonal of the Jacobian of `_squared`."""
        return np.r_[np.ones(self.terms.means), 2 * params[self.terms.means :]]

    @property
    def _reference(self) -> np.ndarray:
        """The information of the reference point, in variances."""
        jacobian = self._jacobian(self.reference.params)
        return np.asarray(self.reference.information / np.outer(jacobian, jacobian))

    def _units(self) -> Standardised:
        """No change of units, if that would bend a bound."""
        variances = self._squared(self.reference.params)[self.terms.means :]
        scaled = np.isin(np.arange(len(self.start)), self.scaled)
        involved = self.bounds.matrix != 0
        bent = (involved & scaled).any(1) & ((involved & ~scaled).any(1) | (self.bounds.floor != 0))
        effects = np.r_[np.zeros(self.terms.means), _START_NOISE / len(variances) / variances]
        return Standardised(np.r_[scaled[: self.terms.means] / 2, np.ones(len(variances))], effects * ~bent.any())

    def _search(self, start: np.ndarray, information: np.ndarray, unit: float) -> VarianceSearch:
        spreads = np.eye(len(start))[self.terms.means :]
        units = self._units()
        bounds = Bounds(
            np.vstack([self.bounds.matrix, spreads, -units.effects]),
            np.r_[self.bounds.floor, np.zeros(len(spreads)), _LEAST_SHARE - 1],
        )
        own, jacobian = units.of(self._squared(feasible(start, self.bounds)))
        root = jacobian @ inverse_root(information / unit)
        first = BfgsState.begun(own, root @ root.T, bounds)
        return VarianceSearch(self.terms.in_variances(), units, first, bounds, np.float64(unit))

    def maximum(self, totals: np.ndarray, start: np.ndarray, unit: float = 1.0) -> Optimum | Failure:
        end, unbounded = self._search(start, self._reference, unit).fit_on_host(totals)
        if unbounded:
            # Approximate terms are at their worst where variances are vast, so this is no proof that there is no peak.
            return Failure("unconverged", (np.arange(len(end)) >= self.terms.means) & (end > 0))
        point = self._evaluate(totals, end)
        flat = _flat(point, totals) if point.finite else None
        if flat and _flat(self._evaluate(totals, self.start), totals):
            return flat
        optimum = (None if flat else self._reached(point, unit)) or Optimum(point, False, end - start, ())
        return diagnose(self.reference, optimum, free_directions(self.bounds, optimum.active)) or optimum

    def _first_peak(self, totals: np.ndarray, unit: float) -> tuple[Self, Optimum | Failure]:
        return self, self.maximum(totals, self.start, unit)

    def _in_variances(self, totals: np.ndarray, at: np.ndarray) -> Point:
        """By central differences: second derivatives would take longer to compile than all the rest of the fit."""
        terms, weights = jax.device_put((self.terms.in_variances(), totals))
        steps = _DIFFERENCE * np.sqrt(totals.sum() / np.diag(self._reference))
        information = np.zeros((len(at), len(at)))
        scores = np.zeros((len(totals), len(at)))
        for index, step in enumerate(np.diag(steps)):
            down, up = jax.device_get([_evaluated(terms, at + way, weights) for way in (-step, step)])
            information[index] = (down[1] - up[1]) / (2 * steps[index])
            scores[:, index] = (up[2] - down[2]) / (2 * steps[index])
        value, gradient, _ = jax.device_get(_evaluated(terms, at, weights))
        return Point(at, float(value), gradient, (information + information.T) / 2, scores)

    def _evaluate(self, totals: np.ndarray, params: np.ndarray, with_scores: bool = True) -> Point:
        """In SDs, by the chain rule."""
        point = self._in_variances(totals, self._squared(params))
        jacobian = self._jacobian(params)
        second_order = 2 * point.gradient * (np.arange(len(params)) >= self.terms.means)
        information = point.information * np.outer(jacobian, jacobian) - np.diag(second_order)
        return Point(params, point.value, point.gradient * jacobian, information, point.scores * jacobian, point)

    def evaluator(self, totals: np.ndarray) -> Callable[..., Point]:
        return functools.partial(self._evaluate, totals)

    def replicator(self, estimate: Estimate, weights: np.ndarray) -> VarianceSearch:
        assert estimate.point is not None and estimate.point.searched is not None
        return self._search(estimate.params, estimate.point.searched.information, mean_weight(weights))

    def own_search(self, estimate: Estimate, weights: np.ndarray) -> VarianceSearch:
        return self.replicator(estimate, weights)

    def support(self, estimate: Estimate) -> np.ndarray | None:
        """An SD of zero has no influence, and needs no respondent."""
        free = np.r_[np.ones(self.terms.means, bool), estimate.params[self.terms.means :] != 0]
        held = Bounds(self.bounds.matrix[:, free], self.bounds.floor)
        return fragile_support(estimate.influence[:, free] @ free_directions(held, estimate.active))


def _flat(point: Point, totals: np.ndarray) -> Failure | None:
    """Differences are too rough to show a flat direction in the Hessian, but the scores' errors come squared."""
    assert point.searched is not None
    scores = np.asarray(point.searched.scores)
    return flat_directions((scores.T * totals) @ scores)
