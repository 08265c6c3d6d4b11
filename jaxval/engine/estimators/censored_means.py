"""The mean of a censored normal in each group, each with its own σ: a tobit model with only an intercept.

Let a group's n exact answers have mean m and variance v, and let b answers be censored at m + l from below and a at
m + h from above. In Olsen's parameters, u = (μ − m) / σ and γ = 1 / σ, the log-likelihood is concave:

    n log γ − n (γ² v + u²) / 2 + b log Φ(γ l − u) + a log Φ(u − γ h)

It has a maximum if any answer is exact. Without censored answers, μ is the plain mean.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxval.engine.estimators.estimate import ClosedForm, Estimate, Failure, NearbyFit
from jaxval.engine.estimators.replicators import AnyRespondents
from jaxval.numerics.compiling import quick_program
from jaxval.numerics.sparse import Runs, Sparse, add_up, take
from jaxval.numerics.special import normal_hazard
from jaxval.numerics.trees import Array, pytree, static

_STATISTICS = 5  # of a group: n, the exact answers' sum and sum of squares, b and a
_LEAST_VARIANCE = 1e-14  # keeps γ finite where all answers agree
_TOLERANCE = 1e-7  # of the last Newton step, which leaves an error near its square
_MOST_STEPS = 60
_NUMBERS_A_GROUP = 20  # held by one replicate

Points = tuple[float, float]  # of censoring, below and above; any number will do for a side without censored answers


class _Sample(NamedTuple):
    """The symbols of the log-likelihood, in its order. Arrays have one entry a group, or a group and a replicate."""

    exact: Array
    mean: Array
    variance: Array
    below: Array
    above: Array
    low: Array
    high: Array

    @staticmethod
    def of(totals: Array, points: Points) -> _Sample:
        exact, summed, squares, below, above = totals
        # A group without an estimate is solved as a harmless one, so that it holds up no other.
        known = exact > 0
        exact = jnp.where(known, exact, 1.0)
        mean = summed / exact
        variance = jnp.maximum(squares / exact - mean**2, _LEAST_VARIANCE)
        return _Sample(exact, mean, variance, below * known, above * known, points[0] - mean, points[1] - mean)

    def hazards(self, shift: Array, precision: Array) -> tuple[Array, Array]:
        return normal_hazard(precision * self.low - shift), normal_hazard(shift - precision * self.high)

    def solve(self, shift: Array, precision: Array, vector: tuple[Array, Array]) -> tuple[Array, Array]:
        """The inverse of the information at (u, γ), times a vector."""
        at_low, at_high = self.hazards(shift, precision)
        of_low = self.below * at_low * (at_low + precision * self.low - shift)
        of_high = self.above * at_high * (at_high + shift - precision * self.high)
        first = self.exact + of_low + of_high
        cross = -of_low * self.low - of_high * self.high
        second = self.exact * (precision**-2 + self.variance) + of_low * self.low**2 + of_high * self.high**2
        determinant = first * second - cross**2
        return (
            (second * vector[0] - cross * vector[1]) / determinant,
            (first * vector[1] - cross * vector[0]) / determinant,
        )

    def gradient(self, shift: Array, precision: Array) -> tuple[Array, Array]:
        at_low, at_high = self.hazards(shift, precision)
        down = self.below * at_low
        up = self.above * at_high
        of_exact = self.exact * (1 / precision - precision * self.variance)
        return up - down - self.exact * shift, of_exact + down * self.low - up * self.high

    def maximise(self) -> tuple[Array, Array, Array]:
        """u, γ, and whether they converged. Each entry stops on its own, so batch size changes nothing."""

        def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
            count, shift, precision, converged = state
            shift_step, precision_step = self.solve(shift, precision, self.gradient(shift, precision))
            relative = precision_step / precision
            length = jnp.where(converged, 0.0, 1 / jnp.maximum(1.0, -2 * relative))  # γ at most halves
            converged |= jnp.maximum(jnp.abs(shift_step), jnp.abs(relative)) < _TOLERANCE
            return count + 1, shift + length * shift_step, precision + length * precision_step, converged

        squares = self.exact * self.variance + self.below * self.low**2 + self.above * self.high**2
        precision: Array = jnp.sqrt((self.exact + self.below + self.above) / squares)
        start: tuple[Array, ...] = (
            jnp.int32(0),
            jnp.zeros_like(precision),
            precision,
            jnp.zeros(precision.shape, bool),
        )
        _, shift, precision, converged = jax.lax.while_loop(
            lambda state: (state[0] < _MOST_STEPS) & ~state[3].all(), advance, start
        )
        return shift, precision, converged


def _all_converged(totals: Array, converged: Array) -> Array:
    """A group with no answers is merely absent. One with only censored answers fails the whole fit."""
    exact, _, _, below, above = totals
    return (converged & ((exact > 0) | (below + above == 0))).all(0)


@pytree
class CensoredMeans(ClosedForm):
    """An estimator. Its arrays have one entry an answer. A group that a replicate does not draw has mean NaN."""

    respondent: Array
    group: Array
    answer: Array
    exact: Array  # 1 or 0, like the next two; an answer that is left out has three zeros
    below: Array
    above: Array
    points: Points = static()
    groups: int = static()

    @property
    def cost(self) -> int:
        return _NUMBERS_A_GROUP * self.groups

    def _statistics(self) -> list[Array]:
        return [self.exact, self.exact * self.answer, self.exact * self.answer**2, self.below, self.above]

    def solve(self, weights: Array, counts: Array) -> NearbyFit:
        by_answer = jnp.stack(self._statistics(), axis=1) * take(weights * counts, self.respondent)[:, None]
        totals = add_up(by_answer, self.group, self.groups).T
        sample = _Sample.of(totals, self.points)
        shift, precision, converged = sample.maximise()
        jacobian = (1 / precision, -shift / precision**2)  # of μ
        by_shift, by_precision = sample.solve(shift, precision, jacobian)
        variance = jnp.where(totals[0] > 0, by_shift * jacobian[0] + by_precision * jacobian[1], 0.0)

        def own(array: Array) -> Array:
            return take(array, self.group)

        at_low, at_high = sample.hazards(shift, precision)
        gap = self.answer - own(sample.mean)
        residual = own(precision) * gap - own(shift)
        effect = (
            self.exact * (own(by_shift) * residual + own(by_precision) * (1 / own(precision) - residual * gap))
            + self.below * own(at_low * (by_precision * sample.low - by_shift))
            + self.above * own(at_high * (by_shift - by_precision * sample.high))
        )
        summed = add_up(effect, self.respondent * self.groups + self.group, len(weights) * self.groups)
        influence = (weights * jnp.sqrt(counts))[:, None] * summed.reshape(len(weights), self.groups)
        means = jnp.where(totals[0] > 0, sample.mean + shift / precision, jnp.nan)
        return NearbyFit(means, jnp.diag(variance), jnp.eye(self.groups), influence, _all_converged(totals, converged))

    def only_censored(self, weights: np.ndarray) -> np.ndarray:
        """Which groups have answers, none of them exact."""
        weight = np.asarray(weights)[self.respondent]
        exact = np.bincount(self.group, weight * self.exact, self.groups)
        return (exact == 0) & (np.bincount(self.group, weight * (self.below + self.above), self.groups) > 0)

    def fit(self, weights: np.ndarray) -> Estimate | Failure:
        if (censored := self.only_censored(weights)).any():
            return Failure("censored", censored)
        fit = jax.device_get(_solve(self, weights, np.ones(len(weights))))
        if not fit.converged:
            return Failure("unconverged", np.ones(self.groups, bool))
        if np.isnan(fit.params).any():
            return Failure("uninformed", np.isnan(fit.params))
        return Estimate(fit.params, fit.covariance, fit.scores)

    def replicator(self, estimate: Estimate, weights: np.ndarray) -> _Replicator:
        row = (self.groups * np.arange(_STATISTICS)[:, None] + np.asarray(self.group)).ravel()
        shape = (_STATISTICS * self.groups, len(weights))
        tally = Sparse(row, np.tile(self.respondent, _STATISTICS), np.concatenate(self._statistics()), shape)
        return _Replicator(tally.in_runs(), self.points)


_solve = quick_program(CensoredMeans.solve)


@pytree
class _Replicator(AnyRespondents):
    tally: Runs
    points: Points = static()

    def __call__(self, weights: Array) -> tuple[Array, Array]:
        totals = (self.tally @ weights).reshape(_STATISTICS, -1, weights.shape[1])
        sample = _Sample.of(totals, self.points)
        shift, precision, converged = sample.maximise()
        return jnp.where(totals[0] > 0, sample.mean + shift / precision, jnp.nan).T, _all_converged(totals, converged)
