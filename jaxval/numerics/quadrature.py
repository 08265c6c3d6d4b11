"""Adaptive quadrature of many one-dimensional integrals at once.

A few nodes are Gauss-Hermite's. Many are an even grid, because an integrand that needs many is a box or a step, whose
edges lie wherever they like, however flat its mode.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from jaxval.numerics.special import LOG_SQRT_2PI, exp, log
from jaxval.numerics.trees import Array

GRID_NODES = 60  # from this many on, the grid
_DROP = 32.0  # the grid spans where the log of the integrand is within this of its top
_EDGE_ROUNDS = 11  # of bisection for each end of the grid, on the log of its distance from the mode
_FIRST_LOG_SHRINK = 6.0
_MODE_TOLERANCE = 1e-3  # of Newton's step, in posterior SDs
_MAX_MODE_STEPS = 60
# Newton's method can bounce between the two flat tails of a logistic factor, so every so often a step bisects.
_BISECT_EVERY = 4

# From each integral's centre and spread, and the nodes that all share: the log of a factor of the integrand at
# z = centre + spread × node, with shape (integrals, nodes).
LogFactor = Callable[[Array, Array, Array], Array]


@functools.cache
def normal_nodes(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for a mean over the standard normal."""
    nodes, weights = hermegauss(count)
    return nodes, weights / weights.sum()


@functools.cache
def normal_grid(count: int) -> tuple[np.ndarray, np.ndarray]:
    """As `normal_nodes`, evenly spaced over seven SDs each way: for integrands that are steep somewhere."""
    nodes = np.linspace(-7.0, 7.0, count)
    weights = np.exp(-0.5 * nodes**2)
    return nodes, weights / weights.sum()


def _at(log_factor: LogFactor, z: Array) -> Array:
    """At one point of each integral."""
    return log_factor(z, jnp.zeros_like(z), np.zeros(1))[:, 0]


def posterior_shape(log_factor: LogFactor, size: int) -> tuple[Array, Array]:
    """Mode and spread of each φ(z)·exp(log_factor(z)), for concave `log_factor`.

    Newton steps are kept in a bracket: the curvature is at least 1, so the mode lies between z and z + slope.
    """

    def slope_at(z: Array) -> Array:
        return jax.jvp(functools.partial(_at, log_factor), (z,), (jnp.ones_like(z),))[1] - z

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        z, low, high, _, _, count = state
        slope, second_derivative = jax.jvp(slope_at, (z,), (jnp.ones_like(z),))
        curvature = jnp.maximum(-second_derivative, 1.0)
        low = jnp.maximum(low, z + jnp.minimum(slope, 0))
        high = jnp.minimum(high, z + jnp.maximum(slope, 0))
        newton = z + slope / curvature
        converged = jnp.abs(slope) < _MODE_TOLERANCE * jnp.sqrt(curvature)
        going = ~converged
        outside = (newton < low) | (newton > high)
        due = (count % _BISECT_EVERY == _BISECT_EVERY - 1) & (count > _BISECT_EVERY)
        bisect = going & (outside | due)
        return jnp.where(bisect, (low + high) / 2, newton), low, high, curvature, jnp.all(converged), count + 1

    edge = jnp.full(size, jnp.inf)
    start: tuple[Array, ...] = (jnp.zeros(size), -edge, edge, jnp.ones(size), jnp.array(False), jnp.array(0))
    mode, _, _, curvature, _, _ = jax.lax.while_loop(
        lambda state: ~state[4] & (state[5] < _MAX_MODE_STEPS), step, start
    )
    return mode, jax.lax.rsqrt(curvature)


def node_placement(log_factor: LogFactor, size: int, count: int) -> tuple[Array, Array]:
    """The centre and spread of each integral's `count` nodes."""
    mode, spread = posterior_shape(log_factor, size)
    if count < GRID_NODES:
        return mode, spread
    floor = _at(log_factor, mode) - mode**2 / 2 - _DROP
    sides = np.array([[-1.0], [1.0]])

    def halve(round: Array, reach: Array) -> Array:
        shorter = reach * jnp.exp(-_FIRST_LOG_SHRINK / 2**round)
        z = mode + sides * shorter
        return jnp.where(jax.vmap(functools.partial(_at, log_factor))(z) - z**2 / 2 > floor, reach, shorter)

    left, right = jax.lax.fori_loop(0, _EDGE_ROUNDS, halve, jnp.full((2, size), np.sqrt(2 * _DROP)))
    return mode + (right - left) / 2, (right + left) / 2


def log_normal_mean(log_factor: LogFactor, mode: Array, spread: Array, count: int) -> Array:
    """log ∫ φ(z)·exp(log_factor(z)) dz for each element, with `count` nodes around `mode`."""
    if count < GRID_NODES:
        nodes, weights = normal_nodes(count)
        log_rule = np.log(weights) + 0.5 * nodes**2
    else:
        nodes = np.linspace(-1, 1, count)
        log_rule = np.full(count, np.log(2 / (count - 1)) - LOG_SQRT_2PI)
    z = mode[:, None] + spread[:, None] * nodes
    logs = log_factor(mode, spread, nodes) + log_rule - 0.5 * z * z
    top = jax.lax.stop_gradient(logs.max(1))
    return top + log(spread * exp(logs - top[:, None]).sum(1))
