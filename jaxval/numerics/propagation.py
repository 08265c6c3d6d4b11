"""The chance that a person makes all of their choices: log E Π logistic(u), for correlated normal utilities u.

Expectation propagation (Minka 2001) puts a normal-shaped site in the place of each logistic factor. The skewness and
kurtosis that the sites leave out are then added for every two factors (Opper, Paquet and Winther 2013). The result is
smooth in the covariance, even a singular one, and exact for independent utilities. `sampled` measures its error.

Means are (factors, integrals), covariances (factors, factors, integrals), and slopes (normals, factors, integrals).
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxval.numerics.compiling import barrier
from jaxval.numerics.sobol import scrambled_normals
from jaxval.numerics.special import log, log_normal_pdf, tail_ratio
from jaxval.numerics.threads import on_every_core
from jaxval.numerics.trees import Array, ArrayOrFloat, sum_of
from jaxval.numerics.tuned.tricks import target

# The logistic distribution as a mixture of centred normals, by least squares on the relative error down to −24.
_SHARES = (
    0.1433467259630936,
    0.4348830300193444,
    0.3198691254933094,
    0.0922469484726013,
    0.009458849489669088,
    0.00019532056198217905,
)
_VARIANCES = (
    1.044002865676792,
    2.1751560810897503,
    4.2384868997315035,
    7.694944688583593,
    13.15051522625572,
    21.986785913164834,
)
_SWEEPS = 2  # the error is of second order in the sites', and a third sweep changes nothing that matters
_CACHED_NUMBERS = 56_000  # in the covariances of a piece
_LEAST_PIECE = 64  # integrals
_REGISTER = 8  # integrals that fill a vector register
_WIDENING = 0.5  # of the sites' precisions in a proposal, so that its tails cover the skewed posterior's
_CERTAIN = 700.0  # a utility whose exponential is still finite
_MOST_DRAWS = 1 << 17  # for one integral


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _chance(order: int, mean: Array, variance: Array) -> tuple[Array, ...]:
    """E logistic(u) for one normal u, and its first `order` derivatives in the mean."""
    shape = (-1, *[1] * mean.ndim)
    scale = barrier(jax.lax.rsqrt(variance + np.reshape(_VARIANCES, shape)))
    z = mean * scale
    density = barrier(jnp.exp(log_normal_pdf(z)))
    tail = density * tail_ratio(jnp.abs(z))
    parts = [jnp.where(z < 0, tail, 1 - tail), density * scale]
    for degree in range(order - 1):  # Hermite's recurrence
        parts.append(-scale * (z * parts[-1] + (degree * scale * parts[-2] if degree else 0)))
    return tuple(barrier(sum_of(share * part[k] for k, share in enumerate(_SHARES))) for part in parts)


@_chance.defjvp
def _chance_jvp(
    order: int, at: tuple[Array, Array], moves: tuple[Array, Array]
) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    """By the heat equation."""
    more = _chance(order + 2, *at)
    return more[: order + 1], tuple(more[k + 1] * moves[0] + more[k + 2] * moves[1] / 2 for k in range(order + 1))


def _cumulants(chance: tuple[Array, ...]) -> list[Array]:
    """The derivatives of a function's logarithm, from the function and its own."""
    inverse = 1 / chance[0]
    moments = [each * inverse for each in chance]
    found = list[Array]()
    for n in range(1, len(chance)):
        found.append(moments[n] - sum(math.comb(n - 1, k) * found[k] * moments[n - 1 - k] for k in range(n - 1)))
    return found


class Approximation(NamedTuple):
    """The utilities' normal distribution times the sites exp(shift u − precision u² / 2)."""

    mean: Array
    covariance: Array
    precision: Array
    shift: Array
    log_mass: Array


def _log_mass(mean: Array, variance: Array, precision: Array, shift: Array) -> Array:
    """The logarithm of a site's mean under one normal."""
    widened = 1 + variance * precision
    return ((shift * (2 * mean + variance * shift) - precision * mean**2) / widened - log(widened)) / 2


def _without(mean: Array, variance: Array, precision: Array, shift: Array) -> tuple[Array, Array]:
    """A utility's mean and variance once its own site is taken out."""
    widening = 1 / (1 - variance * precision)
    return (mean - variance * shift) * widening, variance * widening


def _cavity_cotangents(cumulants: Sequence[Array] | Array, cotangents: Sequence[ArrayOrFloat]) -> tuple[Array, Array]:
    """From cotangents of a normal's log-chance and its derivatives in the mean, those of its mean and variance.

    `cumulants` are those derivatives, from the first to two beyond the last cotangent's. This is the heat equation.
    """
    by_mean = sum_of(each * cumulants[n] for n, each in enumerate(cotangents))
    by_variance = sum_of(
        each * (cumulants[n + 1] + sum(math.comb(n, k) * cumulants[k] * cumulants[n - k] for k in range(n + 1)))
        for n, each in enumerate(cotangents)
    )
    return by_mean, by_variance / 2


def _matched(
    own: Sequence[Array] | Array, cavity: Sequence[Array], slope: Array, curvature: Array
) -> tuple[Array, ...]:
    """A new site, its factors on the utility's row in the mean and the covariance, and what it adds to the log mass.

    `own` are the utility's mean and variance, and its old site.
    """
    mean, variance, old_precision, old_shift = own
    widening = 1 / (1 + cavity[1] * curvature)
    precision = -curvature * widening
    shift = (slope - cavity[0] * curvature) * widening
    added_precision = precision - old_precision
    added_shift = shift - old_shift
    gain = 1 / (1 + variance * added_precision)
    mass = _log_mass(mean, variance, added_precision, added_shift)
    return precision, shift, gain * (added_shift - added_precision * mean), gain * added_precision, mass


def _order(factors: int) -> np.ndarray:
    return np.tile(np.arange(factors, dtype=np.uint32), _SWEEPS)


def _swept(mean: Array, covariance: Array) -> tuple[Approximation, tuple[Array, Array]]:
    """The approximation, and what `_swept_back` needs of each update."""

    def update(state: Approximation, factor: Array) -> tuple[Approximation, tuple[Array, Array]]:
        row = barrier(state.covariance[factor])
        own = (state.mean[factor], row[factor], state.precision[factor], state.shift[factor])
        cavity = _without(*own)
        kept = barrier(jnp.stack([*own, *_cumulants(_chance(4, *cavity))]))
        precision, shift, pull, shrink, mass = barrier(_matched(kept[:4], _without(*kept[:4]), *kept[4:6]))
        return Approximation(
            state.mean + row * pull,
            state.covariance - barrier(row * shrink)[:, None] * row,
            jnp.asarray(state.precision).at[factor].set(precision),
            jnp.asarray(state.shift).at[factor].set(shift),
            state.log_mass + mass,
        ), (row, kept)

    nothing = jnp.zeros_like(mean)
    return jax.lax.scan(update, Approximation(mean, covariance, nothing, nothing, nothing[0]), _order(len(mean)))


def propagated(mean: Array, covariance: Array) -> Approximation:
    return _swept(mean, covariance)[0]


def dot(left: Array, right: Array) -> Array:
    """The sum over the first axis of products that broadcast. Written out, it is one loop on a CPU."""
    if isinstance(left, np.ndarray) and isinstance(right, np.ndarray):
        return np.einsum("i...,i...->...", left, right)
    if target().tricks:
        return barrier(sum_of(a * b for a, b in zip(left, right, strict=True)))
    return jax.vmap(jnp.multiply)(left, right).sum(0)


def _swept_back(last: Approximation, updates: tuple[Array, Array]) -> tuple[Array, Array]:
    """From cotangents of the approximation, those of the prior's mean and covariance. The latter are symmetric."""

    def undo(state: Approximation, update: tuple[Array, Array, Array]) -> tuple[Approximation, None]:
        factor, row, kept = update
        along = dot(state.covariance, row)
        cavity, cavity_back = jax.vjp(_without, *kept[:4])
        (_, _, pull, shrink, _), back = jax.vjp(_matched, tuple(kept[:4]), cavity, *kept[4:6])
        of_site = (state.precision[factor], state.shift[factor])
        by_own, by_cavity, *by_cumulants = back((*of_site, dot(state.mean, row), -dot(along, row), state.log_mass))
        by_cavity, by_cumulants = barrier((by_cavity, by_cumulants))
        through_chance = _cavity_cotangents(kept[4:], [0, *by_cumulants])
        through_cavity = cavity_back(tuple(map(jnp.add, by_cavity, through_chance)))
        by_mean, by_variance, by_precision, by_shift = barrier(tuple(map(jnp.add, by_own, through_cavity)))
        own = np.arange(len(row))[:, None] == factor
        half = barrier((state.mean * pull + own * by_variance) / 2 - along * shrink)
        covariance = jnp.asarray(state.covariance).at[factor].add(half)
        return Approximation(
            jnp.asarray(state.mean).at[factor].add(by_mean),
            covariance.at[:, factor].add(half),
            jnp.asarray(state.precision).at[factor].set(by_precision),
            jnp.asarray(state.shift).at[factor].set(by_shift),
            state.log_mass,
        ), None

    return jax.lax.scan(undo, last, (_order(len(last.mean)), *updates), reverse=True)[0][:2]


def _with_cotangents(posterior: Approximation) -> tuple[Array, Approximation]:
    """Each integral's logarithm, and its gradient in the approximation."""
    own = np.eye(len(posterior.mean), dtype=bool)[..., None]
    sites = (posterior.precision, posterior.shift)
    variances = barrier(jnp.stack([row[factor] for factor, row in enumerate(posterior.covariance)]))
    (mean, variance), cavity_back = jax.vjp(_without, posterior.mean, variances, *sites)
    chance = _chance(6, mean, variance)
    cumulants = barrier(_cumulants(chance))
    widening = 1 / (1 + variance * cumulants[1])
    skew, kurtosis = barrier((cumulants[2] * widening**3, cumulants[3] * widening**4))
    between = barrier(jnp.where(own, 0.0, posterior.covariance))
    by_skew = dot(between**3, skew) / 6
    by_kurtosis = dot(between**4, kurtosis) / 24
    mass, mass_back = jax.vjp(_log_mass, mean, variance, *sites)
    each = barrier(log(chance[0]) - mass + (skew * by_skew + kurtosis * by_kurtosis) / 2)

    by_denominator = barrier(-(3 * skew * by_skew + 4 * kurtosis * by_kurtosis) * widening)
    by_chance: list[ArrayOrFloat] = [1, 0, by_denominator * variance, by_skew * widening**3, by_kurtosis * widening**4]
    through_chance = _cavity_cotangents(cumulants, by_chance)
    through_mass = mass_back(-jnp.ones_like(mass))
    by_cavity = (
        through_chance[0] + through_mass[0],
        through_chance[1] + through_mass[1] + by_denominator * cumulants[1],
    )
    by_mean, by_variance, by_precision, by_shift = barrier(cavity_back(barrier(by_cavity)))
    by_between = between**2 * (skew[:, None] * skew / 4 + between * kurtosis[:, None] * kurtosis / 12)
    return barrier(posterior.log_mass + each.sum(0)), Approximation(
        by_mean,
        jnp.where(own, by_variance, by_between),
        by_precision + through_mass[2],
        by_shift + through_mass[3],
        jnp.ones_like(posterior.log_mass),
    )


def log_chance(posterior: Approximation) -> Array:
    return _with_cotangents(posterior)[0]


def covariance_of(slopes: Array, variances: Array) -> Array:
    """Of utilities with these slopes in independent normals."""
    scaled = slopes * variances[:, None, None]
    return dot((scaled if isinstance(scaled, np.ndarray) else barrier(scaled))[:, :, None], slopes)


class Derivatives(NamedTuple):
    """Of each integral's logarithm."""

    by_mean: Array
    along_slopes: Array  # the derivative in the covariance times each normal's slopes; shaped like them
    by_variance: Array  # (normals, integrals)

    @staticmethod
    def of(by_mean: Array, by_covariance: Array, slopes: Array) -> Derivatives:
        by_factor = slopes.swapaxes(0, 1)
        along = dot(by_covariance, by_factor[:, :, None])
        return Derivatives(by_mean, along, dot(along.swapaxes(0, 1), by_factor))


def in_pieces(function: Callable[..., Any], *arrays: Array) -> Any:
    """`function` of arrays that end in (factors, integrals). A tuned CPU takes a piece that fits a core's cache."""
    factors, count = arrays[0].shape[-2:]
    pieces = -(-count // max(_CACHED_NUMBERS // factors**2, _LEAST_PIECE))
    if pieces == 1 or not target().tricks:
        return function(*arrays)
    width = -(-count // (pieces * _REGISTER)) * _REGISTER

    def cut(array: Array) -> Array:
        padded = jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, pieces * width - count)])
        return jnp.moveaxis(padded.reshape(*array.shape[:-1], pieces, width), -2, 0)

    results = jax.lax.map(lambda piece: function(*barrier(piece)), tuple(map(cut, arrays)))
    return jax.tree.map(lambda array: jnp.moveaxis(array, 0, -2).reshape(*array.shape[1:-1], -1)[..., :count], results)


def with_derivatives(mean: Array, slopes: Array, variances: Array) -> tuple[Array, Derivatives]:
    """Of one piece. The way back through the sweeps is written out, as JAX's own is slower to compile."""
    posterior, updates = _swept(mean, covariance_of(slopes, variances))
    values, cotangents = _with_cotangents(posterior)
    return values, Derivatives.of(*_swept_back(cotangents, updates), slopes)


@jax.custom_jvp
def integrated(mean: Array, slopes: Array, variances: Array) -> Array:
    """Each integral's logarithm."""
    return in_pieces(lambda mean, slopes: log_chance(propagated(mean, covariance_of(slopes, variances))), mean, slopes)


@integrated.defjvp
def _integrated_jvp(at: tuple[Array, Array, Array], moves: tuple[Array, Array, Array]) -> tuple[Array, Array]:
    values, found = in_pieces(lambda mean, slopes: with_derivatives(mean, slopes, at[2]), *at[:2])
    by_slopes = 2 * at[2][:, None, None] * found.along_slopes
    change = (found.by_mean * moves[0]).sum(0) + (by_slopes * moves[1]).sum((0, 1)) + moves[2] @ found.by_variance
    return values, change


def rough_hessian(mean: Array, slopes: Array, variances: Array, moves: Array, totals: Array) -> Array:
    """Of `totals @ integrated`, in the `moves` of the mean, which begin with the slopes, and then in the variances.

    By the heat equation it needs only the first four derivatives in the mean. Those are taken from the same expansion
    as the integral itself, to leading order. That leaves a few per cent, and more along the scale of the utilities.
    """

    def piece(mean: Array, slopes: Array) -> tuple[Array, ...]:
        posterior = propagated(mean, covariance_of(slopes, variances))
        own_variances = jnp.stack([row[factor] for factor, row in enumerate(posterior.covariance)])
        cavity = barrier(_without(posterior.mean, own_variances, posterior.precision, posterior.shift))
        slope, _, third, fourth = _cumulants(_chance(4, *cavity))
        widening = 1 + cavity[1] * posterior.precision
        return posterior.covariance, posterior.precision, slope, third * widening**3, fourth * widening**4

    # From here on the integrals come first, and each vector of the factors is a column.
    covariance, *columns = (jnp.moveaxis(each, -1, 0) for each in in_pieces(piece, mean, slopes))
    precision, slope, skew, kurtosis = (each[..., None] for each in columns)
    moves = moves.T
    count = len(slopes)
    between = covariance * (1 - np.eye(len(mean)))
    skews = skew * skew.mT
    kurtoses = kurtosis * kurtosis.mT
    shifts = moves - covariance @ (precision * moves)  # of the posterior's mean
    squares = shifts[..., :count] ** 2
    first = (slope * moves[..., :count]).sum(1)[:, None]
    second = (between**2 * (skews / 2 + between * kurtoses / 6) @ shifts - precision * moves).mT @ shifts
    third = (skew * shifts).mT @ squares
    fourth = (kurtosis * squares + between * (skews + between * kurtoses / 2) @ squares).mT @ squares
    within = second[:, :count, :count]
    half = fourth / 8 + (third[:, :count] + within * first) * first.mT / 2 + within**2 / 4
    means, across, half = (
        jnp.tensordot(totals, each, 1) for each in (second, third / 2 + second[..., :count] * first, half)
    )
    return jnp.block([[means, across], [across.T, half + half.T]])


class Sampled(NamedTuple):
    log_chance: np.ndarray
    by_mean: np.ndarray  # its derivatives
    by_covariance: np.ndarray


def _parts(draws: np.ndarray) -> Iterator[np.ndarray]:
    """The places of a few integrals at a time, which have as many draws as each other."""
    for count in np.unique(draws).tolist():
        places = np.flatnonzero(draws == count)
        yield from np.array_split(places, -(-len(places) * count // _MOST_DRAWS))


def sampled(
    mean: np.ndarray, covariance: np.ndarray, posterior: Approximation, draws: np.ndarray, seed: tuple[int, ...]
) -> Sampled:
    """The same integrals by importance sampling around `posterior`, with so many `draws` for each, on the host.

    It converges to the truth whatever the posterior's error. Derivatives in the covariance are by Price's theorem.
    """
    size = len(mean)
    draws = np.minimum(draws, _MOST_DRAWS)
    result = Sampled(np.zeros(len(draws)), np.zeros(mean.shape), np.zeros(covariance.shape))

    def sample(part: np.ndarray) -> None:
        centres = posterior.mean[:, part].T
        precisions = _WIDENING * np.maximum(posterior.precision[:, part].T, 0)
        tilts = posterior.shift[:, part].T - posterior.precision[:, part].T * centres
        priors = np.moveaxis(covariance[..., part], -1, 0)
        widened = np.eye(size) + priors * precisions[:, None]
        values, vectors = np.linalg.eigh(np.linalg.solve(widened, priors))
        roots = (vectors * np.sqrt(values.clip(0))[:, None])[..., ::-1].copy()  # Sobol's first dimensions are its best
        constants = (tilts * (mean[:, part].T - centres)).sum(1) / 2 - np.linalg.slogdet(widened)[1] / 2
        points = scrambled_normals((*seed, part[0]), len(part), size, int(draws[part[0]]), coarse=True)
        for own, index in enumerate(part):
            apart = roots[own] @ points[own]
            utility = centres[own][:, None] + apart
            chance = 1 / (1 + np.exp(np.minimum(-utility, _CERTAIN)))
            logs = np.log(chance).sum(0) + precisions[own] @ apart**2 / 2 - tilts[own] @ apart
            weight = np.exp(logs - logs.max())
            result.log_chance[index] = logs.max() + np.log(weight.mean()) + constants[own]
            slope = 1 - chance
            weighted = slope * (weight / weight.sum())
            first, second = weighted.sum(1), weighted @ slope.T
            result.by_mean[:, index] = first
            result.by_covariance[..., index] = (second + np.diag(np.diag(second) - first)) / 2

    on_every_core(sample, list(_parts(draws)))
    return result
