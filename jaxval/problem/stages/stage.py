"""What a stage offers to `fit`, `simulate` and `validate`.

A model has one stage, or two if its anchor has estimates of its own. `problem.problem.stages_of` chooses them.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol, Self

import jax.numpy as jnp
import numpy as np

from jaxval.engine.estimators.estimate import Estimate, Estimator, NearbyFit
from jaxval.layout import ANCHOR_KIND
from jaxval.models.rows import Answers
from jaxval.numerics.trees import Array

Removed = Mapping[str, Any]  # by kind, a sparse 0/1 matrix (rows of the table, folds)
Refit = Callable[[int, int], tuple[np.ndarray, np.ndarray]]  # folds start to stop: estimates, and held-out loglik


class Stage(Protocol):
    """A pytree of tasks and answers."""

    @property
    def cost(self) -> int:
        """Roughly how many numbers one simulated study holds while it is fitted."""

    def estimator(self) -> Estimator:
        """For its answers, on the host."""

    def for_any_answers(self) -> Self:
        """The same stage, with no shape that depends on the answers."""

    def with_answers(self, answers: Answers) -> Self: ...

    def piloted(self, estimator: Any, estimate: Estimate) -> Self:
        """Ready to `solve` answers like its own, which `estimator` has fitted."""

    def solve(self, weights: Array) -> NearbyFit:
        """The fit of its answers, inside a compiled program."""

    def folds(self, estimator: Any, estimate: Estimate, removed: Changes, weights: np.ndarray) -> Folds:
        """For refits that each leave out some rows."""


@dataclass(frozen=True)
class Changes:
    """What each fold removes. Where several rows of a table make one task, `places` says which, by kind."""

    rows: Removed
    places: Mapping[str, Any]


class Folds(Protocol):
    def bind(self, size: int) -> Refit:
        """Refits of up to `size` folds at a time on the default device. A fold that fails has NaN estimates."""


class ClosedFormStage:
    """Part of a `Stage` of TTO answers, whose estimator is cheap to set up again and needs no start."""

    def estimator(self) -> Any:
        raise NotImplementedError

    def refit(self, kept: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The estimates from the rows of the table that are `kept`; NaN where there are none."""
        raise NotImplementedError

    def for_any_answers(self) -> Self:
        return self

    def piloted(self, estimator: Any, estimate: Estimate) -> Self:
        return self

    def solve(self, weights: Array) -> NearbyFit:
        fit: NearbyFit = self.estimator().solve(weights, np.ones(len(weights)))
        return fit._replace(converged=fit.converged & jnp.isfinite(fit.params).all())

    def folds(self, estimator: Any, estimate: Estimate, removed: Changes, weights: np.ndarray) -> FoldByFold:
        return FoldByFold(self, removed.rows.get(ANCHOR_KIND, next(iter(removed.rows.values()))), weights)


@dataclass(frozen=True)
class FoldByFold:
    stage: ClosedFormStage
    removed: Any  # (rows of its table, folds)
    weights: np.ndarray

    def bind(self, size: int) -> Refit:
        def batch(start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
            kept = (self.removed[:, [fold]].toarray()[:, 0] == 0 for fold in range(start, stop))
            return np.array([self.stage.refit(rows, self.weights) for rows in kept]), np.full(stop - start, np.nan)

        return batch
