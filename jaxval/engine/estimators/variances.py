"""Maximum likelihood for independent normal terms, maximised in their variances.

An SD near zero lies on a flat ridge, which it is slow to reach and cannot leave. Its variance just meets a bound.
Parameters that come in or go out are the means and then the SDs.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Protocol, Self

import jax
import numpy as np

from jaxval.engine.estimators.estimate import Estimate, Failure, TermFunction
from jaxval.engine.estimators.marginal import MixtureLikelihood
from jaxval.engine.optimise.bfgs import BfgsState, Objective, maximised, maximised_on_host
from jaxval.engine.optimise.identification import diagnose, flat_directions, fragile_support
from jaxval.engine.optimise.newton import Bounds, Optimum, Point, feasible, free_directions, inverse_root
from jaxval.numerics.compiling import batch_program
from jaxval.numerics.trees import Array, pytree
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

    def of(self, params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With their Jacobian."""
        share = 1 / (1 + self.effects @ params)
        own = params * share**self.powers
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

    def fit(self, weights: Array) -> tuple[Array, Array]:
        plain = jax.value_and_grad(lambda params: weights @ self.terms(params) / self.unit)
        last = maximised(functools.partial(self.units.objective, plain), self.first, self.bounds)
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
    spread = np.arange(len(params)) >= means
    return params * ~spread + abs(params * (params > _ZERO) * spread) ** 0.5


@dataclass
class VarianceLikelihood(MixtureLikelihood):
    terms: Smooth
    scaled: tuple[int, ...] = ()  # the means that grow in proportion to the utilities

    def _squared(self, params: np.ndarray) -> np.ndarray:
        return np.r_[params[: self.terms.means], params[self.terms.means :] ** 2]

    def _jacobian(self, params: np.ndarray) -> np.ndarray:
        """The diagonal of that of `_squared`."""
        return np.r_[np.ones(self.terms.means), 2 * params[self.terms.means :]]

    @property
    def _reference(self) -> np.ndarray:
        """Its information, in variances."""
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
        point = self._evaluate(self.terms, totals, end)[0]
        flat = self._flat(totals, end) if point.finite else None
        if flat and self._flat(totals, self.start):
            return flat
        optimum = (None if flat else self._reached(point, unit)) or Optimum(point, False, end - start, ())
        return diagnose(self.reference, optimum, free_directions(self.bounds, optimum.active)) or optimum

    def _flat(self, totals: np.ndarray, params: np.ndarray) -> Failure | None:
        """Differences are too rough to show a flat direction in the Hessian, but the scores' errors come squared."""
        scores = self._in_variances(totals, params)[1]
        return flat_directions((scores.T * totals) @ scores)

    def _highest(self, totals: np.ndarray, unit: float) -> Optimum | Failure:
        return self.maximum(totals, self.start, unit)

    def _in_variances(self, totals: np.ndarray, params: np.ndarray) -> tuple[Point, np.ndarray]:
        """With the scores, by central differences: second derivatives would take longer to compile than all the fit."""
        key = (totals.tobytes(), params.tobytes())
        last = self.__dict__.get("_last")
        if last is None or last[0] != key:
            terms, weights = jax.device_put((self.terms.in_variances(), totals))
            at = self._squared(params)
            steps = _DIFFERENCE * np.sqrt(totals.sum() / np.diag(self._reference))
            information = np.zeros((len(at), len(at)))
            scores = np.zeros((len(totals), len(at)))
            for index, step in enumerate(np.diag(steps)):
                down, up = jax.device_get([_evaluated(terms, at + way, weights) for way in (-step, step)])
                information[index] = (down[1] - up[1]) / (2 * steps[index])
                scores[:, index] = (up[2] - down[2]) / (2 * steps[index])
            value, gradient, _ = jax.device_get(_evaluated(terms, at, weights))
            point = Point(at, float(value), gradient, (information + information.T) / 2)
            last = self.__dict__["_last"] = (key, (point, scores))
        return last[1]

    def _evaluate(
        self, terms: TermFunction, totals: np.ndarray, params: np.ndarray, with_scores: bool = True
    ) -> tuple[Point, np.ndarray]:
        """In SDs, by the chain rule."""
        point, scores = self._in_variances(totals, params)
        jacobian = self._jacobian(params)
        second_order = 2 * point.gradient * (np.arange(len(params)) >= self.terms.means)
        information = point.information * np.outer(jacobian, jacobian) - np.diag(second_order)
        return Point(params, point.value, point.gradient * jacobian, information), scores * jacobian

    def gradient(self, params: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return self._evaluate(self.terms, weights, params)[0].gradient

    def replicator(self, estimate: Estimate, weights: np.ndarray) -> VarianceSearch:  # type: ignore[override]
        information = self._in_variances(weights, estimate.params)[0].information
        return self._search(estimate.params, information, float(weights[weights > 0].mean()))

    def support(self, estimate: Estimate) -> np.ndarray | None:
        """An SD of zero has no influence, and needs no respondent."""
        free = np.r_[np.ones(self.terms.means, bool), estimate.params[self.terms.means :] != 0]
        held = Bounds(self.bounds.matrix[:, free], self.bounds.floor)
        return fragile_support(estimate.influence[:, free] @ free_directions(held, estimate.active))
