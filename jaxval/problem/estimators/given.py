"""`--worst-se`: a given worst value that is another study's estimate, and so independent of these respondents."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NoReturn, Self

import jax.numpy as jnp
import numpy as np

from jaxval.engine.estimators.estimate import Estimate
from jaxval.engine.estimators.replicators import AnyRespondents
from jaxval.errors import InputError
from jaxval.numerics.trees import Array, pytree
from jaxval.options.spec import Spec
from jaxval.problem.estimators.method import FoldByFold, Pool, Removed

_STREAM = 1  # tells these draws from others with the same seed
_NOT_SIMULATED = (
    "simulate takes the given worst value for the true one, so --worst-se would only widen the intervals. Leave it "
    "out, or plan the TTO study too, with --tto and --anchor worst-observed."
)


@dataclass(frozen=True)
class GivenWorst:
    """A method, and its own estimator. Its replicates are the value itself until `with_given_draws`."""

    value: float
    se: float
    cost: int = 1

    def estimator(self) -> Self:
        return self

    def drawn(self) -> NoReturn:
        raise InputError(_NOT_SIMULATED)

    def resampled(self, estimator: GivenWorst, estimate: Estimate, pool: Pool) -> NoReturn:
        raise InputError(_NOT_SIMULATED)

    def folds(self, estimator: GivenWorst, estimate: Estimate, removed: Removed, weights: np.ndarray) -> FoldByFold:
        return FoldByFold(self._unchanged, next(iter(removed.values())))

    def _unchanged(self, kept: np.ndarray) -> np.ndarray:
        return np.array([self.value])

    def fit(self, weights: np.ndarray) -> Estimate:
        return Estimate(np.array([self.value]), np.array([[self.se**2]]), np.zeros((len(weights), 1)), external=True)

    def replicator(self, estimate: Estimate, weights: np.ndarray) -> _Constant:
        return _Constant(estimate.params)

    def refit(self, weights: np.ndarray, estimate: Estimate) -> np.ndarray:
        return estimate.params

    def support(self, estimate: Estimate) -> None:
        return None


@pytree
class _Constant(AnyRespondents):
    params: Array

    def __call__(self, weights: Array) -> tuple[Array, Array]:
        return jnp.tile(self.params, (weights.shape[1], 1)), jnp.ones(weights.shape[1], bool)


def with_given_draws(spec: Spec, replicates: np.ndarray) -> np.ndarray:
    """All the replicates, each with its own normal draw of the worst value, which the seed and its number fix."""
    if not spec.worst_se:
        return replicates
    drawn = replicates.copy()
    drawn[:, -1] += spec.worst_se * np.random.default_rng((spec.seed, _STREAM)).standard_normal(len(drawn))
    return drawn
