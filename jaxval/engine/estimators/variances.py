"""Maximum likelihood for independent normal terms, maximised in their variances.

An SD near zero lies on a flat ridge, which it is slow to reach and cannot leave. Its variance just meets a bound.
Parameters that come in or go out are the means and then the SDs.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxval.engine.estimators.estimate import Estimate, Failure, NearbyFit, mean_weight
from jaxval.engine.estimators.mixture import MixtureLikelihood
from jaxval.engine.estimators.nearby import with_bounds_held
from jaxval.engine.optimise.bfgs import BfgsState, Objective, advanced, maximised, maximised_on_host
from jaxval.engine.optimise.differences import Scored, by_differences, scored
from jaxval.engine.optimise.identification import diagnose, flat_directions, fragile_support
from jaxval.engine.optimise.newton import Bounds, Optimum, Point, feasible, free_directions, inverse_root
from jaxval.numerics.compiling import quick_program
from jaxval.numerics.linalg import generalised_inverse
from jaxval.numerics.terms import TermFunction
from jaxval.numerics.trees import Array, pytree, static
from jaxval.numerics.tuned.tricks import target

_ZERO = 1e-11  # a variance on its bound, but for rounding
_LEAST_SHARE = 1e-3  # of the logistic in an answer's noise, below which the variances count as infinite
_START_NOISE = 0.4  # about what the starting variances add to an answer's, over the logistic's
# A search of similar data ends with a step that is this short in standard errors: its squared length, and its most in
# any mean or SD. The step is still taken, which leaves about a tenth of it.
_NEAR_GAIN = 0.1
_NEAR_STEP = 0.08
_EXACT_DIRECTIONS = 2  # those in which the pilot's rough information is worst
_PROBE = 1e-4  # standard errors
_PIVOT_SCALE = 1e3  # times the sweep's own tolerance

_Probing = tuple[BfgsState, Array, jax.Array, Array]  # the search, the next probe, the gradients, the scores


class Smooth(TermFunction, Scored, Protocol):
    """One term a respondent, smooth in the variances."""

    @property
    def means(self) -> int: ...

    @property
    def curved(self) -> tuple[int, ...]:
        """The means for which `rough_information` does not hold."""

    def in_variances(self) -> Self: ...

    def rough_information(self, params: Array, weights: Array) -> Array: ...


_rough_information = quick_program(lambda terms, params, weights: terms.rough_information(params, weights))


def _summed(weights: Array, values: Array, scores: Array) -> tuple[Array, Array]:
    return weights @ values, weights @ scores


@dataclass(frozen=True)
class VarianceEstimate(Estimate):
    totals: np.ndarray = field(kw_only=True)  # under which it was fitted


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
        own = np.asarray(self.standard(params))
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

        def plain(params: Array) -> tuple[Array, Array]:
            return _summed(weights / self.unit, *own.scored(params))

        last = maximised(functools.partial(self.units.objective, plain), first, self.bounds)
        params, unbounded = self._ended(last)
        return params, last.converged & ~unbounded

    def fit_on_host(self, weights: np.ndarray) -> tuple[np.ndarray, bool]:
        """Where the search ends, and whether that is on the way to infinite variances."""
        terms = jax.device_put(self.terms)

        def plain(params: Array) -> tuple[Array, Array]:
            return _summed(weights / self.unit, *jax.device_get(scored(terms, params)))

        last = maximised_on_host(functools.partial(self.units.objective, plain), self.first, self.bounds)
        end, unbounded = self._ended(last)
        return np.asarray(end), bool(unbounded)


@pytree
class NearbySearch:
    """The same search from an estimate, for similar data. It ends once its steps are small beside their errors."""

    units: Standardised
    first: BfgsState
    bounds: Bounds
    unit: Array
    errors: Array  # of the means and SDs
    means: int = static()

    def _reported(self, own: Array) -> Array:
        return _in_sds(self.units.params(own), self.means)

    def advanced(self, state: BfgsState, value: Array, gradient: Array) -> BfgsState:
        """From the weighted log-likelihood at the trial point, and its gradient in the variances."""
        found = self.units.objective(lambda _: (value / self.unit, gradient / self.unit), state.trial)
        state = advanced(state, self.bounds, *found)
        # Near zero, a small step in a variance is a long one in its SD.
        moved = jnp.abs(self._reported(state.params + state.step) - self._reported(state.params)) / self.errors
        near = (state.step @ state.hessian_step < _NEAR_GAIN) & (moved.max() < _NEAR_STEP) & jnp.isfinite(state.value)
        return state._replace(converged=state.converged | (near & ~state.lost))

    def ended(self, last: BfgsState) -> tuple[Array, Array]:
        return self._reported(last.end), last.converged & ~last.held[-1]

    def maximum(self, terms: Smooth, totals: Array, at_first: tuple[Array, Array] | None = None) -> tuple[Array, Array]:
        """`at_first` is the log-likelihood and its gradient at the start, if they are known."""
        terms = terms.in_variances()

        def step(state: BfgsState) -> BfgsState:
            def evaluated() -> tuple[Array, Array]:
                return _summed(totals, *terms.scored(self.units.params(state.trial)))

            found = evaluated() if at_first is None else jax.lax.cond(state.steps == 0, lambda: at_first, evaluated)
            return self.advanced(state, *found)

        return self.ended(jax.lax.while_loop(lambda state: state.going, step, self.first))


@pytree
class VarianceReplicator:
    """Refits under other weights. The first gradient is a product with the respondents' scores."""

    terms: Smooth
    search: NearbySearch
    values: Array
    scores: Array  # in variances

    def _refit(self, weights: Array) -> tuple[Array, Array]:
        return self.search.maximum(self.terms, weights, _summed(weights, self.values, self.scores))

    def __call__(self, weights: Array) -> tuple[Array, Array]:
        # On a CPU the integrals fill the vector registers, and no replicate need wait for a slower one.
        results: tuple[Array, Array] = (
            jax.lax.map(self._refit, weights.T) if target().tricks else jax.vmap(self._refit)(weights.T)
        )
        return results


@pytree
class VariancePilot:
    """As `Pilot`. The information is the terms' rough one, but for a few directions in which differences are taken."""

    search: NearbySearch
    bounds: Bounds  # of the means and SDs
    offset: Array  # what the rough information lacked at the pilot
    directions: Array  # (few, parameters): short steps in the means and variances
    duals: Array  # like them, with `duals @ directions.T` the identity

    def maximum(self, terms: Smooth, totals: Array) -> tuple[Array, Array]:
        return self.search.maximum(terms, totals)

    def _probed(self, terms: Smooth, totals: Array) -> tuple[BfgsState, Array, Array]:
        """The search's last state; the gradients a step from its end in each direction, and last at it; the scores.

        One loop does it all, so that the integrals are compiled once.
        """
        search = self.search
        steps = jnp.vstack([self.directions, jnp.zeros(self.directions.shape[1])])

        def step(carried: _Probing) -> _Probing:
            state, probe, gradients, _ = carried
            at_end = search.units.params(state.end) + steps[probe]
            values, scores = terms.scored(jnp.where(state.going, search.units.params(state.trial), at_end))
            value, gradient = _summed(totals, values, scores)
            moved = jax.tree.map(
                functools.partial(jnp.where, state.going), search.advanced(state, value, gradient), state
            )
            return moved, probe + ~state.going, gradients.at[probe].set(gradient), scores

        first: _Probing = (search.first, jnp.int64(0), steps, jnp.zeros((len(totals), steps.shape[1])))
        last, _, gradients, scores = jax.lax.while_loop(lambda carried: carried[1] < len(steps), step, first)
        return last, gradients, scores

    def _information(self, rough: Array, changes: Array) -> Array:
        """The nearest to `rough` that gives these changes of the gradient along the directions."""
        missed = -changes - self.directions @ rough
        half = self.duals.T @ (missed - missed @ self.directions.T @ self.duals / 2)
        return rough + half + half.T

    def fit(self, terms: Smooth, totals: Array, scores: Callable[[Array], Array]) -> NearbyFit:
        """`scores` sums the terms' Jacobian by respondent, weights included."""
        terms = terms.in_variances()
        last, gradients, jacobian = self._probed(terms, totals)
        params, converged = self.search.ended(last)
        rough = terms.rough_information(self.search.units.params(last.end), totals) + self.offset
        information = self._information(rough, gradients[:-1] - gradients[-1])
        is_sd = np.arange(len(params)) >= terms.means
        chain = jnp.where(is_sd, 2 * params, 1.0)
        # Away from zero the gradient is only what the search left, and an exact maximum has none.
        at_zero = jnp.where(is_sd & (params == 0), -2 * gradients[-1], 0.0)
        information = information * jnp.outer(chain, chain) + jnp.diag(at_zero)
        covariance, rank = generalised_inverse(information, _PIVOT_SCALE * jnp.abs(jnp.diag(information)))
        covariance = with_bounds_held(covariance, self.bounds, params)[0]
        return NearbyFit(params, covariance, covariance, scores(jacobian * chain), converged & (rank == len(params)))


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
        return VarianceSearch(self.terms.in_variances(), units, first, bounds, np.array(unit, float))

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

    def compile(self) -> None:
        scored(jax.device_put(self.terms.in_variances()), self._squared(self.start))

    def fit(self, weights: np.ndarray) -> Estimate | Failure:
        found = super().fit(weights)
        return found if isinstance(found, Failure) else VarianceEstimate(**vars(found), totals=weights)

    def _evaluate(self, totals: np.ndarray, params: np.ndarray, with_scores: bool = True) -> Point:
        """In SDs, by the chain rule."""
        point = by_differences(
            self.terms.in_variances(), totals, self._squared(params), self._reference, np.arange(len(params))
        )
        jacobian = self._jacobian(params)
        second_order = 2 * point.gradient * (np.arange(len(params)) >= self.terms.means)
        information = point.information * np.outer(jacobian, jacobian) - np.diag(second_order)
        return Point(params, point.value, point.gradient * jacobian, information, point.scores * jacobian, point)

    def evaluator(self, totals: np.ndarray) -> Callable[..., Point]:
        return functools.partial(self._evaluate, totals)

    def own_search(self, estimate: Estimate, weights: np.ndarray) -> VarianceSearch:
        return self._search(estimate.params, _searched(estimate).information, mean_weight(weights))

    def _nearby(self, estimate: Estimate, share: float) -> NearbySearch:
        point = _searched(estimate)
        unit = mean_weight(_searched_weights(estimate))
        search = self._search(estimate.params, share * point.information, unit)
        variances = np.square(inverse_root(share * point.information / unit)).sum(1)
        errors = _in_sds(point.params + np.sqrt(variances), self.terms.means) - estimate.params
        errors = np.minimum(errors, np.sqrt(unit * np.diag(estimate.covariance) / share).clip(errors / 2))
        return NearbySearch(search.units, search.first, search.bounds, search.unit, errors, self.terms.means)

    def replicator(self, estimate: Estimate, weights: np.ndarray) -> VarianceReplicator:
        at_estimate = jax.device_get(scored(jax.device_put(self.terms.in_variances()), _searched(estimate).params))
        return VarianceReplicator(self.terms, self._nearby(estimate, 1.0), *at_estimate)

    def pilot(self, estimate: Estimate, share: float = 1.0) -> VariancePilot:  # type: ignore[override]
        point = _searched(estimate)
        weights = _searched_weights(estimate)
        offset = point.information - np.asarray(_rough_information(self.terms.in_variances(), point.params, weights))
        each = np.eye(len(offset))
        linear = np.delete(each, self.terms.curved, axis=1)
        root = linear @ inverse_root(linear.T @ point.information @ linear)
        errors, vectors = np.linalg.eigh(root.T @ offset @ root)
        worst = root @ vectors[:, np.argsort(-np.abs(errors))[:_EXACT_DIRECTIONS]]
        # Every direction that the duals do not see then leaves the curved means alone.
        root = inverse_root(point.information)
        seen = np.vstack([each[list(self.terms.curved)], worst.T @ point.information])
        whitened = np.linalg.qr((seen @ root).T)[0]
        step = _PROBE * np.sqrt(mean_weight(weights))
        directions = step * (root @ whitened).T
        duals = np.linalg.solve(root.T, whitened).T / step
        return VariancePilot(self._nearby(estimate, share), self.bounds, share * offset, directions, duals)

    def support(self, estimate: Estimate) -> np.ndarray | None:
        """An SD of zero has no influence, and needs no respondent."""
        free = np.r_[np.ones(self.terms.means, bool), estimate.params[self.terms.means :] != 0]
        held = Bounds(self.bounds.matrix[:, free], self.bounds.floor)
        return fragile_support(estimate.influence[:, free] @ free_directions(held, estimate.active))


def _searched(estimate: Estimate) -> Point:
    """The derivatives at an estimate, in variances."""
    assert estimate.point is not None and estimate.point.searched is not None
    return estimate.point.searched


def _searched_weights(estimate: Estimate) -> np.ndarray:
    assert isinstance(estimate, VarianceEstimate)
    return estimate.totals


def _flat(point: Point, totals: np.ndarray) -> Failure | None:
    """Differences are too rough to show a flat direction in the Hessian, but the scores' errors come squared."""
    assert point.searched is not None
    scores = np.asarray(point.searched.scores)
    return flat_directions((scores.T * totals) @ scores)
