"""Symmetric error distributions, in standard form."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from jaxval.numerics import random
from jaxval.numerics.special import band_hazards, log, log_normal_cdf, log_normal_pdf, log_sigmoid
from jaxval.numerics.trees import Array


@dataclass(frozen=True)
class Distribution:
    log_pdf: Callable[[Array], Array]
    log_cdf: Callable[[Array], Array]
    sample: Callable[[Array, tuple[int, ...]], Array]

    def log_between(self, lower: Array, upper: Array) -> Array:
        """log P(lower < error < upper) for finite bounds. Mirrored into the left tail, where log_cdf is precise."""
        mirror = lower + upper > 0
        near = self.log_cdf(jnp.where(mirror, -lower, upper))
        far = self.log_cdf(jnp.where(mirror, -upper, lower))
        return near + log(-jnp.expm1(far - near))


@functools.cache
def _tie_table() -> tuple[np.ndarray, np.ndarray, float]:
    """Grid, distribution function and total mass of √(Φ(z)Φ(−z))."""
    grid = np.linspace(-13, 13, 5201)
    tail = np.array([0.5 * math.erfc(abs(z) / math.sqrt(2)) for z in grid])
    height = np.sqrt(tail * (1 - tail))
    mass = np.concatenate([[0], np.cumsum(height[1:] + height[:-1])]) * (grid[1] - grid[0]) / 2
    return grid, mass / mass[-1], float(mass[-1])


def _log_tie_pdf(z: Array) -> Array:
    """Craig and Busschbach (2009), equation 6, divided by its integral so that its scale can be estimated."""
    return 0.5 * (log_normal_cdf(z) + log_normal_cdf(-z)) - math.log(_tie_table()[2])


def _sample_tie(key: Array, shape: tuple[int, ...]) -> Array:
    grid, cdf, _ = _tie_table()
    return jnp.interp(random.uniform(key, shape), cdf, grid)


def _log_tie_cdf(z: Array) -> Array:
    raise ValueError("The tie density is for exact answers only.")


def _log_logistic_pdf(z: Array) -> Array:
    return 2 * log_sigmoid(z) - z


NORMAL = Distribution(log_normal_pdf, log_normal_cdf, random.normal)
LOGISTIC = Distribution(_log_logistic_pdf, log_sigmoid, random.logistic)
DISTRIBUTIONS = {
    "normal": NORMAL,
    "probit": NORMAL,
    "logistic": LOGISTIC,
    "logit": LOGISTIC,
    "tie": Distribution(_log_tie_pdf, _log_tie_cdf, _sample_tie),
}


@jax.custom_jvp
def log_normal_parts(lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """The log-probabilities of a standard normal below `lower`, between the two, and above `upper`."""
    return NORMAL.log_cdf(lower), NORMAL.log_between(lower, upper), NORMAL.log_cdf(-upper)


@log_normal_parts.defjvp
def _log_normal_parts_jvp(
    cuts: tuple[Array, Array], moves: tuple[Array, Array]
) -> tuple[tuple[Array, Array, Array], tuple[Array, Array, Array]]:
    below, low, high, above = band_hazards(*cuts)
    dl, du = moves
    return log_normal_parts(*cuts), (below * dl, high * du - low * dl, -above * du)
