"""`--worst-se`: a given worst value that is another study's estimate, and so independent of these respondents."""

from __future__ import annotations

from typing import NoReturn, Self

import jax.numpy as jnp
import numpy as np

from jaxval.engine.estimators.estimate import ClosedForm, Estimate
from jaxval.engine.estimators.replicators import AnyRespondents
from jaxval.models.rows import Answers
from jaxval.numerics.trees import Array, pytree
from jaxval.options.spec import Spec
from jaxval.problem.stages.stage import ClosedFormStage

_STREAM = 1  # tells these draws from others with the same seed


@pytree
class GivenValue(ClosedForm, AnyRespondents):
    """An estimator, and its own replicator. Its replicates are the value itself until `with_given_draws`."""

    value: Array  # (1,)
    se: Array

    @property
    def cost(self) -> int:
        return 1

    def fit(self, weights: np.ndarray) -> Estimate:
        return Estimate(np.asarray(self.value), np.diag(self.se**2), np.zeros((len(weights), 1)), external=True)

    def solve(self, weights: Array, counts: Array) -> NoReturn:
        raise NotImplementedError("No study of these respondents can estimate another study's value.")

    def replicator(self, estimate: Estimate, weights: np.ndarray) -> Self:
        return self

    def __call__(self, weights: Array) -> tuple[Array, Array]:
        return jnp.tile(self.value, (weights.shape[1], 1)), jnp.ones(weights.shape[1], bool)


@pytree
class GivenStage(ClosedFormStage):
    given: GivenValue

    @property
    def cost(self) -> int:
        return 1

    def with_answers(self, answers: Answers) -> Self:
        return self

    def estimator(self) -> GivenValue:
        return self.given

    def refit(self, kept: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.asarray(self.given.value)


def with_given_draws(spec: Spec, replicates: np.ndarray) -> np.ndarray:
    """All the replicates, each with its own normal draw of the worst value, which the seed and its number fix."""
    if not spec.worst_se:
        return replicates
    drawn = replicates.copy()
    drawn[:, -1] += spec.worst_se * np.random.default_rng((spec.seed, _STREAM)).standard_normal(len(drawn))
    return drawn
