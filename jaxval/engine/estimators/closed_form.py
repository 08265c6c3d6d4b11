"""Estimators that are explicit functions of the respondent weights: group means and random-effects GLS."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxval.engine.estimators.estimate import Estimate, Failure
from jaxval.engine.estimators.nearby import NearbyFit
from jaxval.engine.estimators.replicators import AnyRespondents
from jaxval.engine.optimise.identification import flat_directions
from jaxval.numerics.compiling import quick_program
from jaxval.numerics.linalg import generalised_inverse
from jaxval.numerics.sparse import Runs, Sparse, add_up, take
from jaxval.numerics.trees import Array, pytree


class _Explicit:
    """The replicator is exact, so what it leaves unconverged has no estimate."""

    def refit(self, weights: np.ndarray, estimate: Estimate) -> None:
        return None

    def support(self, estimate: Estimate) -> None:
        return None


@dataclass
class GroupMeans(_Explicit):
    """The weighted mean answer in each group. A group that a replicate does not draw has mean NaN."""

    respondent: np.ndarray
    group: np.ndarray
    answer: np.ndarray
    precision: np.ndarray  # each answer's own weight

    @property
    def cost(self) -> int:
        return 2 * (int(self.group.max()) + 1)

    def means(self, weights: np.ndarray) -> np.ndarray:
        weight = weights[self.respondent] * self.precision
        total = np.bincount(self.group, weight)
        return np.bincount(self.group, weight * self.answer) / np.where(total > 0, total, np.nan)

    def with_errors(self, weights: Array, groups: int) -> NearbyFit:
        """In NumPy, which needs no compiling, unless the answers are on a device."""
        xp: Any = self.answer.__array_namespace__()
        pick: Any = np.take if xp is np else take
        sum_by: Any = _sum_by if xp is np else add_up
        weight = pick(weights, self.respondent) * self.precision
        total = sum_by(weight, self.group, groups)
        means = sum_by(weight * self.answer, self.group, groups) / total
        residual = self.answer - pick(means, self.group)
        cell = self.respondent * groups + self.group
        influence = sum_by(weight * residual, cell, len(weights) * groups).reshape(len(weights), groups) / total
        variance = sum_by(weight * self.precision * residual**2, self.group, groups) / total**2
        return NearbyFit(means, xp.diag(variance), xp.eye(groups), influence, (total > 0).all())

    def fit(self, weights: np.ndarray) -> Estimate | Failure:
        unanswered = np.bincount(self.group, weights[self.respondent] * self.precision) == 0
        if unanswered.any():
            return Failure("uninformed", unanswered)
        fit = self.with_errors(weights, len(unanswered))
        return Estimate(fit.params, fit.covariance, fit.scores)

    def replicator(self, estimate: Estimate, weights: np.ndarray) -> _Means:
        groups = len(estimate.params)
        row = np.r_[self.group, groups + self.group]
        amount = np.r_[self.precision, self.precision * self.answer]
        return _Means(Sparse(row, np.tile(self.respondent, 2), amount, (2 * groups, len(weights))).in_runs())


def _sum_by(values: np.ndarray, index: np.ndarray, size: int) -> np.ndarray:
    return np.bincount(index, values, size)


@pytree
class _Means(AnyRespondents):
    tally: Runs

    def __call__(self, weights: Array) -> tuple[Array, Array]:
        total, summed = jnp.split(self.tally @ weights, 2)
        return (summed / total).T, jnp.ones(weights.shape[1], bool)


@pytree
class CrossProducts:
    """Regressors of the distinct tasks, and what each respondent adds to the cross-products."""

    design: Array  # (tasks, coefficients)
    counts: Any  # (tasks, respondents)
    sums: Any  # the same, of the answers
    squares: Array  # (respondents,)
    means: Array  # (respondents, coefficients + 1): of the regressors, then the answer
    sizes: Array  # (respondents,)

    def solve(self, weights: Array) -> tuple[Array, Array, Array]:
        """Coefficients, log σ and intercept variance; the coefficients' covariance; and whether they exist.

        The variance components are Swamy and Arora's (1972), for unbalanced panels as in Baltagi and Chang (1994).
        """
        size = self.design.shape[1]
        rows = weights @ self.sizes
        people = weights @ jnp.sign(self.sizes)
        cross = (self.sums @ weights) @ self.design
        gram = (self.design.T * (self.counts @ weights)) @ self.design
        total = jnp.block([[gram, cross[:, None]], [cross[None], (weights @ self.squares)[None, None]]])

        def of_means(factor: Array) -> Array:
            return (self.means.T * (weights * factor)) @ self.means

        def regress(moments: Array) -> tuple[Array, Array, Array, Array]:
            inverse, rank = generalised_inverse(moments[:size, :size], jnp.diag(gram))
            coefficients = inverse @ moments[:size, size]
            return coefficients, moments[size, size] - coefficients @ moments[:size, size], inverse, rank

        between = of_means(self.sizes)
        _, within_residual, _, within_rank = regress(total - between)
        _, between_residual, between_inverse, between_rank = regress(between)
        within_freedom = rows - people - within_rank
        noise = within_residual / within_freedom
        absorbed = jnp.sum(between_inverse * of_means(self.sizes**2)[:size, :size])
        intercept = jnp.maximum((between_residual - (people - between_rank) * noise) / (rows - absorbed), 0.0)
        # To first order the components do not move the coefficients; the usual sandwich leaves them out.
        shrinkage = jax.lax.stop_gradient(self.sizes**2 * intercept / (noise + self.sizes * intercept))
        coefficients, residual, inverse, rank = regress(total - of_means(shrinkage))
        params = jnp.concatenate([coefficients, jnp.stack([0.5 * jnp.log(noise), intercept])])
        exists = (rank == size) & (within_freedom > 0) & (people > between_rank) & jnp.isfinite(params).all()
        return params, inverse * residual / (rows - size), exists

    def mean_weight(self, weights: Array) -> Array:
        """Over those who count. `solve` reads weights as numbers of people, so a survey's are divided by this first."""
        counted = (self.sizes > 0) & (weights > 0)
        return (weights * counted).sum() / counted.sum().clip(1)


@pytree
class _PanelReplicator:
    panel: CrossProducts
    unit: Array  # the mean weight in the sample itself

    def __call__(self, weights: Array) -> tuple[Array, Array]:
        params, _, exists = jax.vmap(self.panel.solve, in_axes=1)(weights / self.unit)
        return params, exists


def fit_panel(panel: CrossProducts, weights: Array, score_weights: Array) -> NearbyFit:
    """A respondent's influence is their score weight times the derivative of the estimates in their weight."""

    def solve(at: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        solved = panel.solve(at)
        return solved[0], solved

    jacobian, (params, covariance, exists) = jax.jacrev(solve, has_aux=True)(weights)
    influence = score_weights[:, None] * jacobian.T
    of_variances = influence[:, -2:]  # these have no model-based covariance
    covariance = jax.scipy.linalg.block_diag(covariance, of_variances.T @ of_variances)
    return NearbyFit(params, covariance, jnp.eye(len(params)), influence, exists)


_fit_panel = quick_program(fit_panel)


class RandomEffectsGLS(_Explicit):
    """answer = design[task] @ coefficients + intercept + σ × error. Parameters end with log σ and Var(intercept)."""

    def __init__(self, design: np.ndarray, task: np.ndarray, respondent: np.ndarray, answer: np.ndarray, people: int):
        def by_task(amount: np.ndarray) -> Sparse:
            return Sparse(task, respondent, amount, (len(design), people))

        sizes = np.bincount(respondent, minlength=people).astype(float)
        totals = [np.bincount(respondent, column, people) for column in (*design[task].T, answer)]
        means = np.stack(totals, axis=1) / np.maximum(sizes, 1)[:, None]
        self._counts = by_task(np.ones(len(task)))
        squares = np.bincount(respondent, answer**2, people)
        self.panel = CrossProducts(design, self._counts.compact(), by_task(answer).compact(), squares, means, sizes)

    @property
    def cost(self) -> int:
        return self.panel.means.size // 8

    def fit(self, weights: np.ndarray) -> Estimate | Failure:
        design = self.panel.design
        failure = flat_directions((design.T * self._counts.times(weights)) @ design)
        if failure:
            return Failure(failure.cause, np.r_[failure.involved, False, False])
        weights = weights / self.panel.mean_weight(weights)
        fit = jax.device_get(_fit_panel(self.panel, weights, weights))
        if not fit.converged:
            return Failure("collinear", np.arange(len(fit.params)) >= design.shape[1])
        return Estimate(fit.params, fit.covariance, fit.scores, active=(0,) if fit.params[-1] == 0 else ())

    def replicator(self, estimate: Estimate, weights: np.ndarray) -> _PanelReplicator:
        return _PanelReplicator(self.panel, self.panel.mean_weight(weights))
