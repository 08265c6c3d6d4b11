"""Maximum simulated likelihood: normal coefficients, integrated out with draws."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from typing import Protocol, Self

import jax
import numpy as np

from jaxval.engine.estimators.estimate import Estimate, Failure
from jaxval.engine.estimators.mixture import MixtureLikelihood, evaluate_mixture
from jaxval.engine.optimise.lbfgs import ascend
from jaxval.engine.optimise.newton import Bounds, Optimum, Point, inverse_root
from jaxval.engine.run.devices import accelerator_memory, default_device
from jaxval.numerics.compiling import program
from jaxval.numerics.terms import Likelihood, TermFunction
from jaxval.numerics.trees import Array, pytree
from jaxval.numerics.tuned.tricks import target

_MAX_STEPS = 1500
_LEAST_GAIN = 1e-8
_BYTES_A_NUMBER = 8 * 4  # of those over draws, with the intermediates of a gradient
_NUMBERS_A_COST = 16  # the same, in the units in which `devices` sizes a batch
_COLUMNS_COST = 1_000_000  # `second_order` takes at least as many columns at once as cost this together
_LEAST_MEMORY = 2 << 30  # assumed of an accelerator that is not in this process


class Simulated(TermFunction, Protocol):
    """One term a respondent, each an integral."""

    @property
    def numbers(self) -> list[tuple[int, int]]:
        """For each group of integrals: how many there are, and the numbers that each holds."""

    @property
    def columns(self) -> int:
        """How many columns of a Hessian a CPU is quickest to work out together."""

    def within(self, room: int) -> Self:
        """The same terms, holding about this many numbers at once on an accelerator."""


def _room() -> int:
    return (accelerator_memory(default_device()) or _LEAST_MEMORY) // 2 // _BYTES_A_NUMBER


@pytree
class SimulatedLikelihood(MixtureLikelihood):
    """L-BFGS does the maximising, as a Hessian costs about as much as a gradient for each parameter."""

    terms: Simulated

    @classmethod
    def of(cls, likelihood: Likelihood, start: np.ndarray, bounds: Bounds, information: np.ndarray) -> Self:
        return super().of(likelihood._replace(terms=likelihood.terms.within(_room())), start, bounds, information)

    @property
    def cost(self) -> int:
        return max(self.terms.cost, sum(count * each for count, each in self.terms.numbers) // _NUMBERS_A_COST)

    @property
    def _columns(self) -> int:
        """How many columns of the Hessian are worked out together."""
        if target().tricks:
            return min(self.terms.columns, len(self.start))
        largest = max(self.terms.cost, *(each for _, each in self.terms.numbers))
        return int(np.clip(_room() // largest, 1, len(self.start)))

    def evaluator(self, totals: np.ndarray) -> Callable[..., Point]:
        terms = jax.device_put(self.terms.within(_room() // self._columns))
        return functools.partial(evaluate_mixture, terms, totals, _COLUMNS_COST // self._columns)

    def maximum(self, totals: np.ndarray, start: np.ndarray, unit: float = 1.0) -> Optimum | Failure:
        end, _ = self.ascended(totals / unit, start, self.reference.information / unit, _LEAST_GAIN, _MAX_STEPS)
        return super().maximum(totals, end, unit)

    def ascended(
        self, totals: np.ndarray, start: np.ndarray, information: np.ndarray, gain: float, steps: int
    ) -> tuple[np.ndarray, float]:
        """Where L-BFGS is after so many steps, or once it expects less than this `gain`; and the log-likelihood."""
        ends, heights = ascend(self.terms, totals, start[None], inverse_root(information), gain, steps)
        return ends[0], float(heights[0])

    def with_scores(self, params: np.ndarray, terms: Simulated | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Each respondent's log-likelihood and score, under these terms or its own."""
        return jax.device_get(_with_scores((terms or self.terms).within(_room() // len(params)), params))

    def _by_lbfgs(self, totals: np.ndarray) -> np.ndarray:
        return self.start

    def with_more_draws(
        self, others: Iterable[Simulated], estimate: Estimate, weights: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """How far the estimate, to first order, and its log-likelihood would move if `others` added their draws."""
        value, scores = self.with_scores(estimate.params)
        before = weights @ scores
        sets = 1
        for other in others:
            sets += 1
            new_value, new_scores = self.with_scores(estimate.params, other)
            pooled = np.logaddexp(value, new_value)
            scores = new_scores + np.exp(value - pooled)[:, None] * (scores - new_scores)
            value = pooled
        gain = float(weights @ (value - np.log(sets))) - float(estimate.loglik or 0.0)
        return estimate.covariance @ (weights @ scores - before), gain


@program
def _with_scores(terms: TermFunction, params: Array) -> tuple[Array, Array]:
    return jax.jacfwd(lambda at: (terms(at),) * 2, has_aux=True)(params)[::-1]
