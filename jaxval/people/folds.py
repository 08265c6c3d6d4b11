"""The folds of a cross-validation, for any population."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jaxval.calls import run_long
from jaxval.models.people.population import People
from jaxval.options.run import Running
from jaxval.people.estimated import Estimated
from jaxval.people.search import estimate
from jaxval.problem.folds import FoldWork, compile_folds_ahead
from jaxval.problem.problem import Problem
from jaxval.problem.stages.stage import Removed


@dataclass(frozen=True, eq=False)
class FittedFolds:
    whole: Estimated  # the fit of all the answers
    own: np.ndarray  # a row a fold: the population's estimates, then the anchor's; NaN if it failed
    loglik: np.ndarray  # of the answers left out, given those kept

    @property
    def estimates(self) -> np.ndarray:
        """Of each fold's mean model."""
        return self.whole.mean_estimates(self.own)

    @property
    def parameters(self) -> int:
        return self.whole.population.size

    def valuing(self, fold: int) -> People:
        """The people of one fold, in the stage that has the model of the TTO answers."""
        if self.whole.problem.model.anchoring:
            return People.alike(self.own[fold, self.parameters :])
        return self.whole.people(self.own[fold])


def fit_whole(problem: Problem, running: Running) -> Estimated:
    if running.scheduler is None and not problem.model.spec.is_mixture:
        compile_folds_ahead(problem)
    return estimate(problem)


def fit_folds(label: str, whole: Estimated, removed: Removed, running: Running) -> FittedFolds:
    work = FoldWork(whole.problem, whole.estimates, removed, running, whole.stages, whole.estimators)
    count = next(iter(removed.values())).shape[1]
    results, _ = run_long(label=label, work=work, total=count, chunk=work.size, running=running, checkpoint=None)
    return FittedFolds(whole, results["params"], results["loglik"])
