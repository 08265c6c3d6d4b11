"""The log-posterior of any likelihood that `fit` maximises, in coordinates that have no bounds.

A bound `row @ free ≥ floor` gets a coordinate z, with `row @ free = floor + error × softplus(z)`, where `error` is the
standard error of that distance. Far from the bound this is linear, so the posterior stays as normal as it was.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxval.engine.estimators.estimate import Estimate
from jaxval.numerics.special import log_sigmoid
from jaxval.numerics.terms import TermFunction
from jaxval.numerics.trees import Array, pytree

_LEAST_START = 0.7  # standard errors from a bound: about the median distance if the maximum is on it
_DEPENDENT = 1e-8


@pytree
class Coordinates:
    """free = inverse @ (floor + scale × (softplus(position) where bounded, else position))."""

    inverse: Array
    floor: Array
    scale: Array
    bounded: Array
    # Bounds that depend on those with a coordinate can have none of their own. The density is zero beyond them.
    wall_matrix: Array
    wall_floor: Array

    def free(self, positions: Array) -> Array:
        xp = positions.__array_namespace__()
        distance = xp.where(self.bounded, xp.logaddexp(positions, 0.0), positions)
        return (self.floor + self.scale * distance) @ self.inverse.T

    def inside(self, free: Array) -> Array | np.bool_:
        return (self.wall_matrix @ free >= self.wall_floor).all()

    def log_jacobian(self, position: Array) -> Array:
        return jnp.where(self.bounded, log_sigmoid(position), 0.0).sum()


class Approximation(NamedTuple):
    """A normal distribution of positions: `centre + root @ normal`."""

    coordinates: Coordinates
    centre: np.ndarray
    root: np.ndarray


def _independent(rows: np.ndarray) -> np.ndarray:
    """The places of the rows that are no combination of earlier ones."""
    basis = np.zeros((0, rows.shape[1]))
    places = []
    for place, row in enumerate(rows):
        rest = row - basis.T @ (basis @ row)
        if np.linalg.norm(rest) > _DEPENDENT * np.linalg.norm(row):
            basis = np.vstack([basis, rest / np.linalg.norm(rest)])
            places.append(place)
    return np.array(places, int)


def approximation(
    estimate: Estimate, bound_matrix: np.ndarray, bound_floor: np.ndarray, prior_scales: np.ndarray
) -> Approximation:
    """About the maximum, with its inverse Hessian. The nearest bounds get the coordinates."""
    assert estimate.preconditioner is not None
    size = len(estimate.params)
    # The priors' curvature matters where they are narrow, or the likelihood is nearly flat.
    covariance = np.linalg.inv(np.linalg.inv(estimate.preconditioner) + np.diag(prior_scales**-2.0))

    def errors(rows: np.ndarray) -> np.ndarray:
        return np.sqrt(((rows @ covariance) * rows).sum(1))

    nearest = np.argsort((bound_matrix @ estimate.params - bound_floor) / errors(bound_matrix), kind="stable")
    rows = np.vstack([bound_matrix[nearest], np.eye(size)])
    floors = np.concatenate([bound_floor[nearest], estimate.params])
    chosen = _independent(rows)
    walls = np.setdiff1d(np.arange(len(nearest)), chosen)
    bounded = chosen < len(nearest)
    scale = errors(rows[chosen])
    coordinates = Coordinates(
        inverse=np.linalg.inv(rows[chosen]),
        floor=floors[chosen],
        scale=scale,
        bounded=bounded,
        wall_matrix=rows[walls],
        wall_floor=floors[walls],
    )
    distance = np.maximum((rows[chosen] @ estimate.params - floors[chosen]) / scale, _LEAST_START)
    centre = np.where(bounded, distance + np.log(-np.expm1(-distance)), 0.0)
    standardised = rows[chosen] / scale[:, None]
    values, vectors = np.linalg.eigh(standardised @ covariance @ standardised.T)
    return Approximation(coordinates, centre, vectors * np.sqrt(np.abs(values)))


@pytree
class PlainDensity:
    """One likelihood for each stage, whose free parameters follow each other."""

    terms: tuple[TermFunction, ...]
    totals: tuple[Array, ...]
    coordinates: tuple[Coordinates, ...]
    prior_scales: Array
    logged: Array  # which free parameters are stored as logarithms
    squared: Array  # and which as squares

    def _by_stage(self, vectors: Array) -> list[Array]:
        ends = np.cumsum([0, *(len(each.scale) for each in self.coordinates)])
        return [vectors[..., begin:end] for begin, end in itertools.pairwise(ends)]

    def free(self, positions: Array) -> Array:
        parts = [each.free(own) for each, own in zip(self.coordinates, self._by_stage(positions), strict=True)]
        return positions.__array_namespace__().concat(parts, axis=-1)

    def under_prior(self, free: Array) -> Array:
        """The quantities that the priors are of: σ and not its logarithm, an SD and not its square."""
        xp = free.__array_namespace__()
        exponential = xp.exp(xp.where(self.logged, free, 0.0))
        root = xp.sqrt(xp.where(self.squared, free, 1.0))
        return xp.where(self.logged, exponential, xp.where(self.squared, root, free))

    def __call__(self, position: Array) -> Array:
        """The log-posterior, up to a constant."""
        free = self.free(position)
        natural = self.under_prior(free)
        log_slope = jnp.where(self.logged, free, 0.0) - jnp.log(jnp.where(self.squared, natural, 1.0))
        total = (log_slope - 0.5 * (natural / self.prior_scales) ** 2).sum()
        stages = (self.terms, self.totals, self.coordinates, self._by_stage(position), self._by_stage(free))
        for terms, totals, coordinates, own_position, own_free in zip(*stages, strict=True):
            total += totals @ terms(own_free) + coordinates.log_jacobian(own_position)
            total = jnp.where(coordinates.inside(own_free), total, -jnp.inf)
        return total

    def refresh(self, key: Array, position: Array) -> Array:
        return position
