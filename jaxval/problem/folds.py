"""Refits that each leave out some rows, in batches: the folds of a cross-validation, or exclusion rules."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from scipy import sparse

from jaxval.answers.registry import kind_named
from jaxval.engine.estimators.estimate import Estimate, Estimator
from jaxval.engine.estimators.likelihood import MaximumLikelihood
from jaxval.engine.estimators.single import point_at, refitted_singly
from jaxval.engine.run.batches import Arrays
from jaxval.engine.run.devices import planned_batch
from jaxval.numerics.threads import ahead
from jaxval.options.run import Running
from jaxval.problem.problem import Problem
from jaxval.problem.stages.stage import Changes, Removed, Stage

_FOLD_COST = 4  # in bootstrap replicates, since a fold takes a Hessian


def removed_rows(places: tuple[np.ndarray, ...], shape: tuple[int, ...]) -> Any:
    return sparse.csc_array((np.ones(len(places[0])), places), shape).sign()


def compile_folds_ahead(problem: Problem) -> None:
    """Start to compile what folds under quadrature need, on another core, while all the answers are being fitted."""
    estimator = problem.estimators[0]
    if isinstance(estimator, MaximumLikelihood) and refitted_singly(terms := estimator.terms):
        ahead(lambda: point_at(jax.device_put(terms), np.zeros(estimator.tally.shape[0]), estimator.start))


class FoldWork:
    """Gives each fold's `params` (stages side by side; NaN if it failed), and the `loglik` of what it left out."""

    def __init__(
        self,
        problem: Problem,
        estimates: Sequence[Estimate],
        removed: Removed,
        running: Running,
        stages: Sequence[Stage] = (),
        estimators: Sequence[Estimator] = (),
    ) -> None:
        """The `stages` and their `estimators` are by default the problem's own, in which nobody differs."""
        places = {kind: kind_named(kind).places(table) for kind, table in problem.study.tables.items()}
        changes = Changes(removed, places)
        fitted = list(zip(stages or problem.stages, estimators or problem.estimators, estimates, strict=True))
        self.stages = [stage.folds(estimator, found, changes, problem.weights) for stage, estimator, found in fitted]
        cost = sum(estimator.settled(found).cost for _, estimator, found in fitted) * _FOLD_COST
        self.size = planned_batch(cost, running, next(iter(removed.values())).shape[1])

    def bind(self, device: jax.Device) -> Callable[[int, int], Arrays]:
        size = self.size
        with jax.default_device(device):
            bound = [stage.bind(size) for stage in self.stages]

        def run(start: int, stop: int) -> Arrays:
            parts = [[stage(first, min(first + size, stop)) for stage in bound] for first in range(start, stop, size)]
            params = np.vstack([np.hstack([estimates for estimates, _ in part]) for part in parts])
            return {"params": params, "loglik": np.concatenate([part[0][1] for part in parts])}

        return run
