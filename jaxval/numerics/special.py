"""Log-probabilities that stay accurate in the tails, with their first and second derivatives.

Each has its own derivative rule, so a gradient-only program never evaluates the logarithm.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import chebyshev

from jaxval.numerics.compiling import barrier
from jaxval.numerics.trees import Array, ArrayOrFloat
from jaxval.numerics.tuned.tricks import Trick, uses

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
_PIVOT = 4.5  # the x that is mapped to the middle of the tail polynomial's range
_FAR_TAIL = 200.0
_SERIES_BELOW = 1e-2  # where a ratio of two small numbers gives way to its Taylor series
_LONGEST_CHAIN = 8  # of a polynomial's coefficients
_LOG_2_PARTS = (0.6931471803691238, 1.9082149292705877e-10)  # a whole number times the first is exact
_EXPONENT_RANGE = (-708.0, 709.0)  # of x, for eˣ to be a normal float
_TOP_EXPONENT = 1023
_BIASED = 2.0**52 + 1023  # a whole number added to this has its power of two's exponent in the lowest bits
_ROOT_HALF_BITS = np.float64(0.5**0.5).view(np.int64)

_Hazards = tuple[Array, Array, Array, Array]


def _exact_tail_ratio(x: float) -> float:
    """Φ(−x)/φ(x) for x ≥ 0: from erfc near zero, and from Laplace's continued fraction beyond."""
    if x < 3:
        return 0.5 * math.erfc(x / math.sqrt(2)) * math.exp(0.5 * x * x + LOG_SQRT_2PI)
    fraction = x
    for depth in range(120, 0, -1):
        fraction = x + depth / fraction
    return 1 / fraction


def _smooth_tail_ratio(nodes: np.ndarray) -> np.ndarray:
    return np.array([(x + _PIVOT) * _exact_tail_ratio(x) for x in _PIVOT * (1 + nodes) / (1 - nodes)])


def interpolated(function: Callable[..., Any], degree: int) -> tuple[float, ...]:
    """Coefficients for `horner` of the polynomial through a function's values at Chebyshev points in −1 to 1."""
    return tuple(chebyshev.cheb2poly(chebyshev.chebinterpolate(function, degree))[::-1].tolist())


_TAIL_POLYNOMIAL = interpolated(_smooth_tail_ratio, 20)


def horner(coefficients: tuple[float, ...], x: Array) -> Array:
    """The polynomial with these coefficients, the highest power's first."""
    if len(coefficients) > _LONGEST_CHAIN:
        # A processor works on the even and the odd powers side by side, where each step of one chain would wait.
        square = x * x
        rising = coefficients[::-1]
        return horner(rising[0::2][::-1], square) + x * horner(rising[1::2][::-1], square)
    total = coefficients[0] * x + coefficients[1]
    for coefficient in coefficients[2:]:
        total = total * x + coefficient
    return total


@jax.custom_jvp
def log(x: Array) -> Array:
    """The logarithm to rounding, from the exponent's bits and artanh's series. XLA's is not vectorised on a CPU."""
    x = jnp.asarray(x)
    if x.dtype != jnp.float64 or not uses(Trick.LOG):
        return jnp.log(x)
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    exponent = jnp.minimum((bits - _ROOT_HALF_BITS) >> 52, _TOP_EXPONENT)
    # Inside a loop JAX can drop the rule below and differentiate these lines, so x is scaled and not cut up as bits.
    twice_mantissa = x * jax.lax.bitcast_convert_type((_TOP_EXPONENT + 1 - exponent) << 52, jnp.float64)
    s = (twice_mantissa - 2) / (twice_mantissa + 2)
    regular = exponent * math.log(2) + s * horner(tuple(2 / k for k in range(19, 0, -2)), s * s)
    return jnp.where(x > 0, jnp.where(x < jnp.inf, regular, x), jnp.where(x == 0, -jnp.inf, jnp.nan))


log.defjvps(lambda dx, _, x: dx / x)


@jax.custom_jvp
def exp(x: Array) -> Array:
    """eˣ to rounding, as a power of two times a short series. XLA's is not vectorised on a CPU."""
    x = jnp.asarray(x)
    if x.dtype != jnp.float64 or not uses(Trick.LOG):
        return jnp.exp(x)
    twos = jnp.floor(x * (1 / math.log(2)) + 0.5)
    rest = x - twos * _LOG_2_PARTS[0] - twos * _LOG_2_PARTS[1]
    power = jax.lax.bitcast_convert_type(jax.lax.bitcast_convert_type(twos + _BIASED, jnp.int64) << 52, jnp.float64)
    regular = power * horner(tuple(1 / math.factorial(k) for k in range(13, -1, -1)), rest)
    return barrier(jnp.where(x < _EXPONENT_RANGE[0], 0.0, jnp.where(x > _EXPONENT_RANGE[1], jnp.inf, regular)))


exp.defjvps(lambda dx, result, _: dx * result)


def tail_ratio(x: Array) -> Array:
    """Φ(−x)/φ(x) for x ≥ 0, as one polynomial over the whole half-line: no branches, so it vectorises."""
    inverse = 1 / (x + _PIVOT)
    return inverse * horner(_TAIL_POLYNOMIAL, 1 - 2 * _PIVOT * inverse)


def log_normal_pdf(x: Array) -> Array:
    return -0.5 * x * x - LOG_SQRT_2PI


@jax.custom_jvp
def normal_hazard(x: Array) -> Array:
    """φ(x)/Φ(x), the derivative of log Φ."""
    ratio = tail_ratio(jnp.abs(x))
    density = exp(log_normal_pdf(x))
    return jnp.where(x < 0, 1.0, density) / jnp.where(x < 0, ratio, 1 - density * ratio)


@normal_hazard.defjvp
def _normal_hazard_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,) = primals
    (dx,) = tangents
    hazard = normal_hazard(x)
    # x + hazard cancels in the far left tail, where the asymptotic series is exact to rounding.
    far = jnp.minimum(x, -_FAR_TAIL) ** -2
    return hazard, dx * jnp.where(x < -_FAR_TAIL, -1 + far - 6 * far * far, -hazard * (x + hazard))


@jax.custom_jvp
def log_normal_cdf(x: Array) -> Array:
    """log Φ(x), to an absolute error near 1e-15 on the right and that relative error on the left."""
    ratio = tail_ratio(jnp.abs(x))
    log_density = log_normal_pdf(x)
    inner = jnp.where(x < 0, ratio, 1 - exp(log_density) * ratio)
    return jnp.where(x < 0, log_density, 0.0) + log(inner)


log_normal_cdf.defjvps(lambda dx, _, x: dx * normal_hazard(x))


@jax.custom_jvp
def band_hazards(lower: Array, upper: Array) -> _Hazards:
    """The normal density at each cut over the chance of each part beside it, from the two tail ratios that they share.

    In order: φ(lower)/P(below), φ(lower)/P(between), φ(upper)/P(between), φ(upper)/P(above).
    """
    mirror = lower + upper > 0
    far = jnp.where(mirror, -upper, lower)
    near = jnp.where(mirror, -lower, upper)
    far_ratio = tail_ratio(-far)
    near_ratio = tail_ratio(jnp.abs(near))
    rest = jnp.exp(-log_normal_pdf(near)) - near_ratio
    densities = jnp.exp(0.5 * (near - far) * (near + far))
    inside = 1 / (jnp.where(near < 0, near_ratio, rest) - densities * far_ratio)
    hazards = (1 / far_ratio, densities * inside, inside, 1 / jnp.where(near < 0, rest, near_ratio))
    below, low, high, above = (jnp.where(mirror, other, own) for own, other in zip(hazards, hazards[::-1], strict=True))
    return below, low, high, above


@band_hazards.defjvp
def _band_hazards_jvp(cuts: tuple[Array, Array], moves: tuple[Array, Array]) -> tuple[_Hazards, _Hazards]:
    lower, upper = cuts
    dl, du = moves
    below, low, high, above = hazards = band_hazards(lower, upper)
    between = high * du - low * dl
    inner = (-low * (lower * dl + between), -high * (upper * du + between))
    return hazards, (-below * (lower + below) * dl, *inner, above * (above - upper) * du)


@jax.custom_jvp
def log_sigmoid(x: Array) -> Array:
    return jnp.minimum(x, 0) - log(1 + jnp.exp(-jnp.abs(x)))


log_sigmoid.defjvps(lambda dx, _, x: dx * jax.nn.sigmoid(-x))


def expm1_ratio(x: Array) -> Array:
    """(eˣ − 1)/x, smooth through zero."""
    small = jnp.abs(x) < _SERIES_BELOW
    safe = jnp.where(small, 1.0, x)
    return jnp.where(small, horner(tuple(1 / math.factorial(k) for k in range(8, 0, -1)), x), jnp.expm1(safe) / safe)


def log1p_ratio(x: Array) -> Array:
    """log(1 + x)/x, smooth through zero."""
    small = jnp.abs(x) < _SERIES_BELOW
    safe = jnp.where(small, 1.0, x)
    return jnp.where(small, horner(tuple(1 / k for k in range(10, 0, -1)), -x), jnp.log1p(safe) / safe)


def safe_power(base: Array, exponent: ArrayOrFloat) -> Array:
    """base ** exponent for base ≥ 0 and exponent > 0, with finite derivatives at base 0."""
    return jnp.where(base > 0, jnp.exp(exponent * log(jnp.where(base > 0, base, 1.0))), 0.0)
