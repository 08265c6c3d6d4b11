"""Answers of respondents who each have their own normal coefficients (Rowen et al. 2014, appendix 2).

A respondent's answers are moved by `design @ deviation`, with deviation ~ N(0, sd² I). So they depend on the deviation
only along the design's singular vectors, which do not depend on any parameter and are found once. Along those,
TTO answers are independent normals and the deviations integrate out; choices keep at most one unknown an answer.

Arrays have respondents on their last axis, and each respondent's answers are padded to a common depth.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxval.answers.dce.model import Choice
from jaxval.models.cardinal import Cardinal
from jaxval.models.joint import EncodedTable
from jaxval.models.parameters import Params
from jaxval.models.rows import Columns, Rows
from jaxval.numerics.distributions import LOGISTIC
from jaxval.numerics.sparse import add_up, take
from jaxval.numerics.special import log_normal_pdf, log_sigmoid
from jaxval.numerics.trees import Array, ArrayOrFloat, pytree, static, sum_of

# Without it, a respondent who repeats an answer exactly would have an unbounded likelihood at σ = 0.
SIGMA_FLOOR = 0.01
_JUMPS = 7
_CHOICE_INFORMATION = 0.18  # a typical p(1 − p); it affects only how fast chains mix


def _by_respondent(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """The respondents, and their row numbers (depth, respondents), −1 where padded, in an order set by content."""
    keys = [key for array in jax.tree.leaves(rows) for key in array.reshape(len(rows), -1).T]
    order = np.lexsort([*keys, rows.respondent])
    people, first, counts = np.unique(rows.respondent[order], return_index=True, return_counts=True)
    source = np.full((counts.max(), len(people)), -1)
    source[np.arange(len(rows)) - np.repeat(first, counts), np.repeat(np.arange(len(people)), counts)] = order
    return people, source


def _padded(rows: Rows, source: np.ndarray) -> Rows:
    """Columns shaped (depth, people) or (depth, slots, people), which a response's `log_prob` takes as they are."""
    filled = np.where(source >= 0, source, source[0])
    return jax.tree.map(lambda column: np.ascontiguousarray(np.moveaxis(column[filled], 1, -1)), rows)


def _flat(columns: Columns) -> Columns:
    """The inverse layout: (rows, slots)."""
    return {name: jnp.moveaxis(c, -1, 1).reshape(-1, c.shape[1]) for name, c in columns.items()}


def _combine(matrices: Array, vectors: Array) -> Array:
    """Σ_k matrices[k] × vectors[k] for each respondent: (inner, outer, people) and (inner, people)."""
    return sum_of(matrices[k] * vectors[k] for k in range(len(vectors)))


@jax.custom_vjp
def _apply(matrices: Array, transposed: Array, vectors: Array) -> Array:
    """`_combine` for fixed, finite matrices, whose transposes give the gradient.

    The condition always holds. It stops XLA from fusing this loop into its neighbours, where it is not vectorised.
    """
    return jax.lax.cond(
        jnp.isfinite(matrices[0, 0, 0]), _combine, lambda m, _: jnp.zeros(m.shape[1:]), matrices, vectors
    )


_apply.defvjp(
    lambda matrices, transposed, vectors: (_apply(matrices, transposed, vectors), (transposed, matrices)),
    lambda swapped, cotangent: (None, None, _apply(*swapped, cotangent)),
)


class _Given(NamedTuple):
    """What follows from the population's parameters alone."""

    rotated: Array  # residuals along the axes, with inexact answers at a bound
    shared: Array  # their variances, apart from σ²
    centre: ArrayOrFloat  # log(σ / mean σ) = centre + width × unknown
    width: ArrayOrFloat


@pytree
class PersonalTTO:
    """Unknowns: a standardised log σ for each respondent, then the felt value of each censored or interval answer."""

    people: Array
    source: Array
    rows: Rows
    rotation: Array  # (answers, axes, people)
    unrotation: Array
    loadings: Array  # (axes, terms, people): the rotated design
    stretch: Array  # (axes, people): squared singular values, −1 where padded
    inexact: Array  # places in `rows`
    response: Cardinal = static()

    @classmethod
    def build(cls, response: Cardinal, table: EncodedTable) -> PersonalTTO:
        people, source = _by_respondent(table.rows)
        rows = _padded(table.rows, source)
        real = source >= 0
        design = (table.states.features[rows.slots[:, 0]] * real[..., None]).swapaxes(0, 1)
        # The −1 keeps padding from mixing with real answers that no coefficient moves.
        stretch, axes = np.linalg.eigh(design @ design.mT - np.eye(len(source)) * ~real.T[:, None])
        stretch = np.where(stretch < -0.5, -1.0, np.maximum(stretch, 0.0))
        lower, upper = rows.answers["lower"], rows.answers["upper"]
        arrays = (axes.transpose(1, 2, 0), axes.T, (axes.mT @ design).transpose(1, 2, 0), stretch.T)
        rotation, unrotation, loadings, stretch = (np.ascontiguousarray(array) for array in arrays)
        inexact = np.flatnonzero((lower < upper) & real)
        return cls(people, source, rows, rotation, unrotation, loadings, stretch, inexact, response)

    @property
    def size(self) -> int:
        return len(self.people) + len(self.inexact)

    def _residuals(self, p: Params, described: Columns) -> tuple[Array, Array]:
        """The first two fields of `_Given`."""
        lower = self.rows.answers["lower"]
        upper = self.rows.answers["upper"]
        residual = jnp.where(jnp.isfinite(upper), upper, lower) - self.rows.at(described)["value"][:, 0]
        rotated = _apply(self.rotation, self.unrotation, jnp.where(self.source >= 0, residual, 0.0))
        return rotated, p["tto.spread"][0] ** 2 * jnp.maximum(self.stretch, 0.0) + SIGMA_FLOOR**2

    def _given(self, p: Params, described: Columns) -> _Given:
        """log σ is standardised by one damped scoring step from the mean σ towards its conditional posterior.

        Any step would be exact, given its Jacobian; a good one frees the population's parameters to move.
        """
        rotated, shared = self._residuals(p, described)
        cv = p["tto.spread"][1]
        noise = jnp.exp(2 * p["tto.noise"][0])
        shape = cv**-2
        inverse = jnp.where(self.stretch >= 0, 1 / (shared + noise), 0.0)
        share = noise * inverse
        seen = shape / 2 + (share * inverse * rotated**2).sum(0)
        expected = shape / 2 + share.sum(0)
        width = jax.lax.rsqrt(shape + 2 * (share**2).sum(0))
        return _Given(rotated, shared, width**2 * expected * jnp.log(seen / expected), width)

    def _beyond(self, spread: Array, unknown: Array) -> tuple[Array, Array]:
        """How far each felt value lies from its answer's bound, and each respondent's log-Jacobian."""
        lower, upper = (take(self.rows.answers[bound].ravel(), self.inexact) for bound in ("lower", "upper"))
        closed = jnp.isfinite(upper - lower)
        rising = log_sigmoid(unknown)
        scale = jnp.where(closed, upper - lower, take(spread, self.inexact % len(self.people)))
        depth = scale * jnp.where(closed, jnp.exp(rising), unknown - rising)
        log_jacobian = jnp.log(scale) + rising + jnp.where(closed, rising - unknown, 0.0)
        placed = add_up(jnp.where(jnp.isfinite(upper), -depth, depth), self.inexact, self.source.size)
        return placed.reshape(self.source.shape), add_up(log_jacobian, self.inexact % len(spread), len(spread))

    def _sigmas(self, p: Params, given: _Given, unknown: Array) -> tuple[Array, Array]:
        """Each σ, and the log-density of its unknown."""
        log_ratio = given.centre + given.width * unknown[: len(self.people)]
        shape = p["tto.spread"][1] ** -2
        excess = jnp.expm1(log_ratio)
        log_gamma = shape * (jnp.log(shape) - 1) - jax.lax.lgamma(shape) + shape * (log_ratio - excess)
        return jnp.exp(p["tto.noise"][0]) * (1 + excess), log_gamma + jnp.log(given.width)

    def _rotated(self, p: Params, given: _Given, unknown: Array) -> tuple[Array, Array, Array, Array]:
        """Residuals along the axes, their variances, each σ, and the log-density of each respondent's unknowns."""
        sd = p["tto.spread"][0]
        count = self.size - len(self.inexact)
        rotated = given.rotated
        sigma, log_density = self._sigmas(p, given, unknown)
        if len(self.inexact):
            beyond, log_jacobian = self._beyond(jnp.sqrt(sigma**2 + 4 * sd**2 + SIGMA_FLOOR**2), unknown[count:])
            rotated = rotated + _apply(self.rotation, self.unrotation, beyond)
            log_density = log_density + log_jacobian
        return rotated, given.shared + sigma**2, sigma, log_density

    def _each(self, p: Params, given: _Given, unknown: Array) -> Array:
        rotated, variance, _, log_density = self._rotated(p, given, unknown)
        variance = variance[:, None]
        at = {"value": 0 * variance, "log_sigma": 0.5 * jnp.log(variance), "inverse_sigma": jax.lax.rsqrt(variance)}
        answers = {"lower": rotated, "upper": rotated, "exposure": jnp.asarray(1.0)}
        log_prob = replace(self.response, shapes=("exact",)).log_prob(p, at, {}, answers)
        return log_density + jnp.where(self.stretch >= 0, log_prob, 0.0).sum(0)

    def log_density(self, p: Params, described: Columns, unknown: Array) -> Array:
        return self._each(p, self._given(p, described), unknown).sum()

    def refresh(self, key: Array, p: Params, described: Columns, unknown: Array) -> Array:
        """Metropolis-Hastings jumps of each σ, proposed from a logistic that resembles the population's log σ.

        Where σ varies widely, a respondent's can have a mode near zero and another far off, and NUTS rarely crosses.
        """
        given = self._given(p, described)
        cv = p["tto.spread"][1]
        count = len(self.people)
        middle = -0.4 * cv**2
        scale = 0.5 * cv * jnp.sqrt(1 + cv**2)
        uniform = jax.random.uniform(key, (2, _JUMPS, count), minval=1e-300)
        proposed = (middle + scale * jnp.log(uniform[0] / (1 - uniform[0])) - given.centre) / given.width

        def jump(held: tuple[Array, Array], offer: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
            new, chance = offer
            standard = (given.centre + given.width * new - middle) / scale
            weight = self._each(p, given, jnp.asarray(unknown).at[:count].set(new)) - LOGISTIC.log_pdf(standard)
            accepted = chance <= jnp.exp(weight - held[1])
            return (jnp.where(accepted, new, held[0]), jnp.where(accepted, weight, held[1])), None

        # The first offer is the present value, always accepted, so that the density is compiled once.
        offers = (proposed.at[0].set(unknown[:count]), uniform[1])
        first: tuple[Array, Array] = (unknown[:count], jnp.full(count, -jnp.inf))
        (held, _), _ = jax.lax.scan(jump, first, offers)
        return jnp.asarray(unknown).at[:count].set(held)

    def own(self, p: Params, described: Columns, unknown: Array, state: Array) -> Columns:
        """Given one draw: the mean of each respondent's deviations in loss, and the variance of that of `state`."""
        rotated, variance, sigma, _ = self._rotated(p, self._given(p, described), unknown)
        prior = p["tto.spread"][0] ** 2
        explained = ((self.loadings * state[:, None]).sum(1) ** 2 / variance).sum(0)
        return {
            "deviation": -prior * _combine(self.loadings, rotated / variance),
            "variance": prior * (state @ state - prior * explained),
            "sigma": sigma,
        }

    def replicate(self, key: Array, p: Params, described: Columns, normal: Array, gamma: Array) -> Array:
        """New respondents' answers to the same tasks, a censored one at its bound. `gamma` has mean 1."""
        shift = _combine(self.unrotation, p["tto.spread"][0] * jnp.sqrt(jnp.maximum(self.stretch, 0.0)) * normal)
        noise = (jnp.exp(p["tto.noise"][0]) * gamma) ** 2 + SIGMA_FLOOR**2
        at = {**self.rows.at(described), "inverse_sigma": jax.lax.rsqrt(noise)[None, None]}
        return self.recorded(self.response.simulate(key, p, at, self.rows.tasks, shift))

    @staticmethod
    def recorded(answers: Columns) -> Array:
        """One number for each answer: itself, the middle of its interval, or its only bound."""
        lower, upper = answers["lower"], answers["upper"]
        xp = lower.__array_namespace__()
        return (xp.where(xp.isfinite(lower), lower, upper) + xp.where(xp.isfinite(upper), upper, lower)) / 2


@pytree
class CommonSigmaTTO(PersonalTTO):
    """Everyone has the same σ, so the only unknowns are the felt values."""

    @property
    def size(self) -> int:
        return len(self.inexact)

    def _given(self, p: Params, described: Columns) -> _Given:
        return _Given(*self._residuals(p, described), centre=0.0, width=0.0)

    def _sigmas(self, p: Params, given: _Given, unknown: Array) -> tuple[Array, Array]:
        return jnp.full(len(self.people), jnp.exp(p["tto.noise"][0])), jnp.zeros(len(self.people))

    def refresh(self, key: Array, p: Params, described: Columns, unknown: Array) -> Array:
        return unknown

    def replicate(self, key: Array, p: Params, described: Columns, normal: Array, gamma: Array) -> Array:
        return super().replicate(key, p, described, normal, jnp.ones(()))


@pytree
class PersonalChoices:
    """Unknowns: each respondent's standardised deviation along each axis that their pairs can reveal."""

    people: Array
    source: Array
    rows: Rows
    effect: Array  # (axes, answers, people): what an unknown adds to the advantage of A
    transposed: Array
    axes: Array  # (axes, terms, people)
    stretch: Array  # (axes, people): squared singular values
    reach: Array  # (answers, people): the squared length of each pair's design
    response: Choice = static()

    @staticmethod
    def build(response: Choice, table: EncodedTable) -> PersonalChoices:
        people, source = _by_respondent(table.rows)
        rows = _padded(table.rows, source)
        sides = table.states.features[rows.slots] * (rows.tasks["years"][..., None] if response.duration else 1.0)
        design = (sides[:, 1] - sides[:, 0]) * (source >= 0)[..., None]
        left, singular, axes = np.linalg.svd(design.swapaxes(0, 1), full_matrices=False)
        effect = left * singular[:, None]
        arrays = (effect.T, effect.transpose(1, 2, 0), axes.transpose(1, 2, 0))
        effect, transposed, axes = (np.ascontiguousarray(array) for array in arrays)
        stretch = np.ascontiguousarray(singular.T) ** 2
        reach = (design**2).sum(-1)
        return PersonalChoices(people, source, rows, effect, transposed, axes, stretch, reach, response)

    @property
    def size(self) -> int:
        return len(self.effect) * len(self.people)

    @property
    def _to_logit(self) -> float:
        return 1.7 if self.response.link == "probit" else 1.0

    @property
    def flattening(self) -> Array:
        """The population's choices follow utility / √(1 + flattening × sd²), roughly."""
        return np.pi / 8 * self._to_logit**2 * self.reach.sum() / (self.source >= 0).sum()

    def _shift(self, p: Params, deviation: Array) -> Array:
        return p["dce.spread"][0] * _apply(self.effect, self.transposed, deviation)

    def _deviation(self, p: Params, at: Columns, unknown: Array) -> tuple[Array, Array]:
        """Deviations in units of their SD, and the log-Jacobian.

        The unknowns measure them from a linear prediction given the choices, in units of its error. As with σ, this
        changes no posterior, and it frees θ and the SD to move.
        """
        sd, utility = (self._to_logit * u for u in (p["dce.spread"][0], self.response.utility(p, at, self.rows.tasks)))
        chance = jax.nn.sigmoid((utility[:, 0] - utility[:, 1]) * jax.lax.rsqrt(1 + np.pi / 8 * sd**2 * self.reach))
        surprise = self.recorded(self.rows.answers) - chance
        information = _CHOICE_INFORMATION * jax.lax.rsqrt(1 + self.flattening * p["dce.spread"][0] ** 2)
        width = jax.lax.rsqrt(1 + information * sd**2 * self.stretch)
        pull = sd * _apply(self.transposed, self.effect, surprise)
        return width * (width * pull + unknown.reshape(width.shape)), jnp.log(width).sum()

    def log_density(self, p: Params, described: Columns, unknown: Array) -> Array:
        rows = self.rows
        at = self.rows.at(described)
        deviation, log_jacobian = self._deviation(p, at, unknown)
        log_prob = self.response.log_prob(p, at, rows.tasks, rows.answers, self._shift(p, deviation))
        return jnp.where(self.source >= 0, log_prob, 0.0).sum() + log_normal_pdf(deviation).sum() + log_jacobian

    def own(self, p: Params, described: Columns, unknown: Array, state: Array) -> Columns:
        """Given one draw: the mean of each respondent's deviations in loss, and the variance of that of `state`."""
        sd = p["dce.spread"][0] / p["dce.theta"][0]
        explained = ((self.axes * state[:, None]).sum(1) ** 2).sum(0)
        deviation = sd * _combine(self.axes, self._deviation(p, self.rows.at(described), unknown)[0])
        return {"deviation": deviation, "variance": sd**2 * (state @ state - explained)}

    def replicate(self, key: Array, p: Params, described: Columns, normal: Array, gamma: Array) -> Array:
        """Whether new respondents choose A in the same tasks."""
        shift = self._shift(p, normal[: len(self.effect)])
        at = _flat(self.rows.at(described))
        tasks = _flat(self.rows.tasks)
        return self.recorded(self.response.simulate(key, p, at, tasks, shift.ravel())).reshape(shift.shape)

    @staticmethod
    def recorded(answers: Columns) -> Array:
        return (answers["choice"] == 0) * 1.0
