"""Answers of respondents who each have their own normal coefficients (Rowen et al. 2014, appendix 2).

A respondent's answers are moved by `design @ deviation`, with deviation ~ N(0, sd² I). So they depend on the deviation
only along the design's singular vectors, which do not depend on any parameter and are found once. Along those,
TTO answers are independent normals and the deviations integrate out; choices keep at most one unknown an answer.

Arrays have respondents on their last axis, and each respondent's answers are padded to a common depth.
"""

from __future__ import annotations

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from jaxval.models.choice import Choice
from jaxval.models.joint import Table
from jaxval.models.parameters import Params
from jaxval.models.rows import Columns, Rows
from jaxval.models.tto import Cardinal
from jaxval.numerics.sparse import take
from jaxval.numerics.special import log_normal_pdf, log_sigmoid
from jaxval.numerics.trees import Array, pytree, static

# Without it, a respondent who repeats an answer exactly would have an unbounded likelihood at σ = 0.
SIGMA_FLOOR = 0.01
# These two affect only how fast chains mix.
_TAIL = 0.15  # the felt value lies _TAIL × softplus(unknown) beyond a censoring point
_CHOICE_INFORMATION = 0.18  # a typical p(1 − p)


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
    return jax.tree.map(lambda column: np.ascontiguousarray(np.moveaxis(column[source], 1, -1)), rows)


def _flat(columns: Columns) -> Columns:
    """The inverse layout: (rows, slots)."""
    return {name: jnp.moveaxis(c, -1, 1).reshape(-1, c.shape[1]) for name, c in columns.items()}


def _combine(matrices: Array, vectors: Array) -> Array:
    """Σ_k matrices[k] × vectors[k] for each respondent: (inner, outer, people) and (inner, people)."""
    return sum(matrices[k] * vectors[k] for k in range(len(vectors)))


@jax.custom_vjp
def _apply(matrices: Array, transposed: Array, vectors: Array) -> Array:
    """`_combine` for fixed, finite matrices, whose transposes give the gradient.

    The condition always holds. It stops XLA from fusing this loop into its neighbours, where it is not vectorised.
    """
    return jax.lax.cond(jnp.isfinite(matrices[0, 0, 0]), _combine, lambda m, _: jnp.zeros(m.shape[1:]), matrices, vectors)


_apply.defvjp(
    lambda matrices, transposed, vectors: (_apply(matrices, transposed, vectors), (transposed, matrices)),
    lambda swapped, cotangent: (None, None, _apply(*swapped, cotangent)),
)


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

    @staticmethod
    def build(response: Cardinal, table: Table) -> PersonalTTO:
        people, source = _by_respondent(table.rows)
        rows, real = _padded(table.rows, source), source >= 0
        design = (table.states.features[rows.slots[:, 0]] * real[..., None]).swapaxes(0, 1)
        # The −1 keeps padding from mixing with real answers that no coefficient moves.
        stretch, axes = np.linalg.eigh(design @ design.mT - np.eye(len(source)) * ~real.T[:, None])
        stretch = np.where(stretch < -0.5, -1.0, np.maximum(stretch, 0.0))
        lower, upper = rows.answers["lower"], rows.answers["upper"]
        arrays = (axes.transpose(1, 2, 0), axes.T, (axes.mT @ design).transpose(1, 2, 0), stretch.T)
        rotation, unrotation, loadings, stretch = (np.ascontiguousarray(array) for array in arrays)
        inexact = np.flatnonzero((lower < upper) & real)
        return PersonalTTO(people, source, rows, rotation, unrotation, loadings, stretch, inexact, response)

    @property
    def size(self) -> int:
        return len(self.people) + len(self.inexact)

    def _sigmas(self, p: Params, rotated: Array, shared: Array, unknown: Array) -> tuple[Array, Array]:
        """Each σ, and the log-density of the unknowns under σ ~ gamma. `shared` is the variance apart from σ².

        log σ is standardised by one damped scoring step from the mean σ towards its conditional posterior. Any step
        would be exact, given its Jacobian; a good one frees the population's parameters to move.
        """
        mean, shape = jnp.exp(p["tto.noise"][0]), p["tto.spread"][1] ** -2
        inverse = jnp.where(self.stretch >= 0, 1 / (shared + mean**2), 0.0)
        share = mean**2 * inverse
        seen, expected = shape / 2 + (share * inverse * rotated**2).sum(0), shape / 2 + share.sum(0)
        width = jax.lax.rsqrt(shape + 2 * (share**2).sum(0))
        log_ratio = width * (width * expected * jnp.log(seen / expected) + unknown)
        excess = jnp.expm1(log_ratio)
        constant = shape * (jnp.log(shape) - 1) - jax.lax.lgamma(shape)
        return mean * (1 + excess), (constant + shape * (log_ratio - excess) + jnp.log(width)).sum()

    def _felt(self, unknown: Array) -> tuple[Array, Array]:
        """Every answer, the inexact ones placed within their bounds, and the log-Jacobian up to a constant."""
        answers = jnp.asarray(self.rows.answers["upper"])
        answers = jnp.where(jnp.isfinite(answers), answers, 0.0)
        if not len(self.inexact):
            return answers, jnp.zeros(())
        lower, upper = (take(self.rows.answers[bound].ravel(), self.inexact) for bound in ("lower", "upper"))
        has_upper, closed = jnp.isfinite(upper), jnp.isfinite(upper - lower)
        rising = log_sigmoid(unknown)
        depth = jnp.where(closed, upper - lower, _TAIL) * jnp.where(closed, jnp.exp(rising), unknown - rising)
        felt = jnp.where(has_upper, upper, lower) + jnp.where(has_upper, -depth, depth)
        log_jacobian = rising + jnp.where(closed, rising - unknown, 0.0)
        placed = answers.ravel().at[self.inexact].set(felt, unique_indices=True)
        return placed.reshape(answers.shape), log_jacobian.sum()

    def _rotated(self, p: Params, described: Columns, unknown: Array) -> tuple[Array, Array, Array, Array]:
        """Residuals along the axes, their variances, each σ, and the log-density of the unknowns' own part."""
        felt, log_jacobian = self._felt(unknown[len(self.people) :])
        residual = felt - self.rows.at(described)["value"][:, 0]
        rotated = _apply(self.rotation, self.unrotation, jnp.where(self.source >= 0, residual, 0.0))
        shared = p["tto.spread"][0] ** 2 * jnp.maximum(self.stretch, 0.0) + SIGMA_FLOOR**2
        sigma, log_density = self._sigmas(p, rotated, shared, unknown[: len(self.people)])
        return rotated, shared + sigma**2, sigma, log_density + log_jacobian

    def log_density(self, p: Params, described: Columns, unknown: Array) -> Array:
        rotated, variance, _, log_density = self._rotated(p, described, unknown)
        variance = variance[:, None]
        at = {"value": 0 * variance, "log_sigma": 0.5 * jnp.log(variance), "inverse_sigma": jax.lax.rsqrt(variance)}
        answers = {"lower": rotated, "upper": rotated, "exposure": 1.0}
        log_prob = replace(self.response, shapes=("exact",)).log_prob(p, at, {}, answers)
        return log_density + jnp.where(self.stretch >= 0, log_prob, 0.0).sum()

    def own(self, p: Params, described: Columns, unknown: Array, state: Array) -> Columns:
        """Given one draw: the mean of each respondent's deviations in loss, and the variance of that of `state`."""
        (rotated, variance, sigma, _), prior = self._rotated(p, described, unknown), p["tto.spread"][0] ** 2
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
    def build(response: Choice, table: Table) -> PersonalChoices:
        people, source = _by_respondent(table.rows)
        rows = _padded(table.rows, source)
        sides = table.states.features[rows.slots] * (rows.tasks["years"][..., None] if response.duration else 1.0)
        design = (sides[:, 1] - sides[:, 0]) * (source >= 0)[..., None]
        left, singular, axes = np.linalg.svd(design.swapaxes(0, 1), full_matrices=False)
        effect = left * singular[:, None]
        arrays = (effect.T, effect.transpose(1, 2, 0), axes.transpose(1, 2, 0))
        effect, transposed, axes = (np.ascontiguousarray(array) for array in arrays)
        stretch, reach = np.ascontiguousarray(singular.T) ** 2, (design**2).sum(-1)
        return PersonalChoices(people, source, rows, effect, transposed, axes, stretch, reach, response)

    @property
    def size(self) -> int:
        return len(self.effect) * len(self.people)

    def _shift(self, p: Params, deviation: Array) -> Array:
        return p["dce.spread"][0] * _apply(self.effect, self.transposed, deviation)

    def _deviation(self, p: Params, at: Columns, unknown: Array) -> tuple[Array, Array]:
        """Deviations in units of their SD, and the log-Jacobian.

        The unknowns measure them from a linear prediction given the choices, in units of its error. As with σ, this
        changes no posterior, and it frees θ and the SD to move.
        """
        to_logit = 1.7 if self.response.link == "probit" else 1.0
        sd, utility = to_logit * p["dce.spread"][0], to_logit * self.response.utility(p, at, self.rows.tasks)
        flattening = jax.lax.rsqrt(1 + np.pi / 8 * sd**2 * self.reach)
        chance = jax.nn.sigmoid((utility[:, 0] - utility[:, 1]) * flattening)
        surprise = self.recorded(self.rows.answers) - chance
        information = _CHOICE_INFORMATION * jax.lax.rsqrt(1 + np.pi / 8 * sd**2 * self.reach.mean())
        width = jax.lax.rsqrt(1 + information * sd**2 * self.stretch)
        pull = sd * _apply(self.transposed, self.effect, surprise)
        return width * (width * pull + unknown.reshape(width.shape)), jnp.log(width).sum()

    def log_density(self, p: Params, described: Columns, unknown: Array) -> Array:
        rows, at = self.rows, self.rows.at(described)
        deviation, log_jacobian = self._deviation(p, at, unknown)
        log_prob = self.response.log_prob(p, at, rows.tasks, rows.answers, self._shift(p, deviation))
        return jnp.where(self.source >= 0, log_prob, 0.0).sum() + log_normal_pdf(deviation).sum() + log_jacobian

    def own(self, p: Params, described: Columns, unknown: Array, state: Array) -> Columns:
        """Given one draw: the mean of each respondent's deviations in loss, and the variance of that of `state`."""
        sd, explained = p["dce.spread"][0] / p["dce.theta"][0], ((self.axes * state[:, None]).sum(1) ** 2).sum(0)
        deviation = sd * _combine(self.axes, self._deviation(p, self.rows.at(described), unknown)[0])
        return {"deviation": deviation, "variance": sd**2 * (state @ state - explained)}

    def replicate(self, key: Array, p: Params, described: Columns, normal: Array, gamma: Array) -> Array:
        """Whether new respondents choose A in the same tasks."""
        shift = self._shift(p, normal[: len(self.effect)])
        at, tasks = _flat(self.rows.at(described)), _flat(self.rows.tasks)
        return self.recorded(self.response.simulate(key, p, at, tasks, shift.ravel())).reshape(shift.shape)

    @staticmethod
    def recorded(answers: Columns) -> Array:
        return (answers["choice"] == 0) * 1.0
