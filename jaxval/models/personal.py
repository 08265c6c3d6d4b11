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
from jaxval.numerics.special import log_normal_pdf, log_sigmoid
from jaxval.numerics.trees import Array, pytree, static

# Without it, a respondent who repeats an answer exactly would have an unbounded likelihood at σ = 0.
SIGMA_FLOOR = 0.01


def _by_respondent(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """The respondents, and their row numbers (depth, respondents), −1 where padded, in an order set by content."""
    keys = [key for array in jax.tree.leaves(rows) for key in array.reshape(len(rows), -1).T]
    order = np.lexsort([*keys, rows.respondent])
    people, first, counts = np.unique(rows.respondent[order], return_index=True, return_counts=True)
    source = np.full((counts.max(), len(people)), -1)
    source[np.arange(len(rows)) - np.repeat(first, counts), np.repeat(np.arange(len(people)), counts)] = order
    return people, source


def _combine(matrices: Array, vectors: Array) -> Array:
    """Σ_k matrices[k] × vectors[k] for each respondent: (inner, outer, people) and (inner, people)."""
    return sum(matrices[k] * vectors[k] for k in range(len(vectors)))


@jax.custom_vjp
def _apply(matrices: Array, transposed: Array, vectors: Array) -> Array:
    """`_combine` for fixed matrices. With the transpose at hand, the gradient is one fused loop, not a reduction."""
    return _combine(matrices, vectors)


_apply.defvjp(
    lambda matrices, transposed, vectors: (_combine(matrices, vectors), transposed),
    lambda transposed, cotangent: (None, None, _combine(transposed, cotangent)),
)


@pytree
class PersonalTTO:
    """Unknowns: a standardised log σ for each respondent, then the felt value of each censored or interval answer."""

    people: Array
    source: Array
    rows: Rows  # padded, and flattened
    rotation: Array  # (answers, axes, people)
    unrotation: Array
    loadings: Array  # (axes, terms, people): the rotated design
    stretch: Array  # (axes, people): squared singular values, −1 where padded
    inexact: Array  # places in `rows`
    rough_log_sigma: Array
    response: Cardinal = static()

    @staticmethod
    def build(response: Cardinal, table: Table) -> PersonalTTO:
        people, source = _by_respondent(table.rows)
        rows, real = table.rows.select(source.ravel()), source >= 0
        design = (table.states.features[rows.slots[:, 0]].reshape(*source.shape, -1) * real[..., None]).swapaxes(0, 1)
        # The −1 keeps padding from mixing with real answers that no coefficient moves.
        stretch, axes = np.linalg.eigh(design @ design.mT - np.eye(len(source)) * ~real.T[:, None])
        stretch = np.where(stretch < -0.5, -1.0, np.maximum(stretch, 0.0))
        lower, upper = rows.answers["lower"], rows.answers["upper"]
        seen, state, weight = np.where(np.isfinite(upper), upper, lower), rows.slots[:, 0], real.ravel() * 1.0
        means = np.bincount(state, seen * weight) / np.maximum(np.bincount(state, weight), 1)
        squares = ((seen - means[state]) ** 2 * weight).reshape(source.shape).sum(0)
        rough = 0.5 * np.log((squares + squares.mean() / len(source)) / (real.sum(0) + 1) + SIGMA_FLOOR**2)
        arrays = (axes.transpose(1, 2, 0), axes.T, (axes.mT @ design).transpose(1, 2, 0), stretch.T)
        rotation, unrotation, loadings, stretch = (np.ascontiguousarray(array) for array in arrays)
        inexact = np.flatnonzero((lower < upper) & real.ravel())
        return PersonalTTO(people, source, rows, rotation, unrotation, loadings, stretch, inexact, rough, response)

    @property
    def size(self) -> int:
        return len(self.people) + len(self.inexact)

    def _sigmas(self, log_mean: Array, cv: Array, unknown: Array) -> tuple[Array, Array]:
        """Each σ, and the log-density of the unknowns under σ ~ gamma with that mean and coefficient of variation.

        log σ is standardised by a rough guess at its conditional posterior, so there is no funnel at any `cv`.
        """
        shape, information = cv**-2, 0.75 * (self.source >= 0).sum(0)
        precision = shape + information
        log_ratio = information / precision * (self.rough_log_sigma - log_mean) + unknown * jax.lax.rsqrt(precision)
        excess = jnp.expm1(log_ratio)
        constant = shape * (jnp.log(shape) - 1) - jax.lax.lgamma(shape)
        log_density = constant + shape * (log_ratio - excess) - 0.5 * jnp.log(precision)
        return jnp.exp(log_mean) * (1 + excess), log_density.sum()

    def _felt(self, spread: Array, unknown: Array) -> tuple[Array, Array]:
        """Every answer, the inexact ones placed within their bounds, and the log-Jacobian of that placing."""
        answers = jnp.asarray(self.rows.answers["upper"])
        answers = jnp.where(jnp.isfinite(answers), answers, 0.0)
        if not len(self.inexact):
            return answers, jnp.zeros(())
        lower, upper = (jnp.asarray(self.rows.answers[bound])[self.inexact] for bound in ("lower", "upper"))
        has_upper, closed = jnp.isfinite(upper), jnp.isfinite(upper - lower)
        scale = jnp.where(closed, upper - lower, spread[self.inexact % len(self.people)])
        rising = log_sigmoid(unknown)
        depth = scale * jnp.where(closed, jnp.exp(rising), unknown - rising)
        felt = jnp.where(has_upper, upper, lower) + jnp.where(has_upper, -depth, depth)
        log_jacobian = jnp.log(scale) + rising + jnp.where(closed, rising - unknown, 0.0)
        return answers.at[self.inexact].set(felt, unique_indices=True), log_jacobian.sum()

    def _rotated(self, p: Params, described: Columns, unknown: Array) -> tuple[Array, Array, Array, Array]:
        """Residuals along the axes, their variances, each σ, and the log-density of the unknowns' own part."""
        (sd, cv), count = p["tto.spread"], len(self.people)
        sigma, log_density = self._sigmas(p["tto.noise"][0], cv, unknown[:count])
        noise = sigma**2 + SIGMA_FLOOR**2
        felt, log_jacobian = self._felt(jnp.sqrt(noise + sd**2), unknown[count:])
        residual = (felt - self.rows.at(described)["value"][:, 0]).reshape(self.source.shape)
        rotated = _apply(self.rotation, self.unrotation, jnp.where(self.source >= 0, residual, 0.0))
        return rotated, noise + sd**2 * jnp.maximum(self.stretch, 0.0), sigma, log_density + log_jacobian

    def log_density(self, p: Params, described: Columns, unknown: Array) -> Array:
        rotated, variance, _, log_density = self._rotated(p, described, unknown)
        residual, variance = rotated.ravel(), variance.reshape(-1, 1)
        at = {"value": 0 * variance, "log_sigma": 0.5 * jnp.log(variance), "inverse_sigma": jax.lax.rsqrt(variance)}
        answers = {"lower": residual, "upper": residual, "exposure": 1.0}
        log_prob = replace(self.response, shapes=("exact",)).log_prob(p, at, {}, answers)
        return log_density + jnp.where(self.stretch.ravel() >= 0, log_prob, 0.0).sum()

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
        noise = jnp.tile((jnp.exp(p["tto.noise"][0]) * gamma) ** 2 + SIGMA_FLOOR**2, len(self.source))
        at = {**self.rows.at(described), "inverse_sigma": jax.lax.rsqrt(noise)[:, None]}
        return self.recorded(self.response.simulate(key, p, at, self.rows.tasks, shift.ravel()))

    @staticmethod
    def recorded(answers: Columns) -> Array:
        """One number for each answer: itself, the middle of its interval, or its only bound."""
        lower, upper = answers["lower"], answers["upper"]
        xp = lower.__array_namespace__()
        return (xp.where(xp.isfinite(lower), lower, upper) + xp.where(xp.isfinite(upper), upper, lower)) / 2


@pytree
class PersonalChoices:
    """Unknowns: each respondent's standard normal deviation along each axis that their pairs can reveal."""

    people: Array
    source: Array
    rows: Rows  # padded, and flattened
    effect: Array  # (axes, answers, people): what an unknown adds to the advantage of A
    transposed: Array
    axes: Array  # (axes, terms, people)
    response: Choice = static()

    @staticmethod
    def build(response: Choice, table: Table) -> PersonalChoices:
        people, source = _by_respondent(table.rows)
        rows = table.rows.select(source.ravel())
        sides = table.states.features[rows.slots] * (rows.tasks["years"][..., None] if response.duration else 1.0)
        design = (sides[:, 1] - sides[:, 0]).reshape(*source.shape, -1) * (source >= 0)[..., None]
        left, singular, axes = np.linalg.svd(design.swapaxes(0, 1), full_matrices=False)
        effect = left * singular[:, None]
        arrays = (effect.T, effect.transpose(1, 2, 0), axes.transpose(1, 2, 0))
        effect, transposed, axes = (np.ascontiguousarray(array) for array in arrays)
        return PersonalChoices(people, source, rows, effect, transposed, axes, response)

    @property
    def size(self) -> int:
        return len(self.effect) * len(self.people)

    def _shift(self, p: Params, unknown: Array) -> Array:
        return p["dce.spread"][0] * _apply(self.effect, self.transposed, unknown.reshape(len(self.effect), -1)).ravel()

    def log_density(self, p: Params, described: Columns, unknown: Array) -> Array:
        rows = self.rows
        log_prob = self.response.log_prob(p, rows.at(described), rows.tasks, rows.answers, self._shift(p, unknown))
        return jnp.where(self.source.ravel() >= 0, log_prob, 0.0).sum() + log_normal_pdf(unknown).sum()

    def own(self, p: Params, described: Columns, unknown: Array, state: Array) -> Columns:
        """Given one draw: the mean of each respondent's deviations in loss, and the variance of that of `state`."""
        sd, explained = p["dce.spread"][0] / p["dce.theta"][0], ((self.axes * state[:, None]).sum(1) ** 2).sum(0)
        deviation = sd * _combine(self.axes, unknown.reshape(len(self.effect), -1))
        return {"deviation": deviation, "variance": sd**2 * (state @ state - explained)}

    def replicate(self, key: Array, p: Params, described: Columns, normal: Array, gamma: Array) -> Array:
        """Whether new respondents choose A in the same tasks."""
        shift = self._shift(p, normal[: len(self.effect)])
        return self.recorded(self.response.simulate(key, p, self.rows.at(described), self.rows.tasks, shift))

    @staticmethod
    def recorded(answers: Columns) -> Array:
        return (answers["choice"] == 0) * 1.0
