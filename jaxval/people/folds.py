"""The folds of a cross-validation, for any population that has a likelihood."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import jax
import numpy as np
import pandas as pd

from jaxval.answers.registry import kind_named
from jaxval.calls import run_long
from jaxval.engine.estimators.estimate import Estimate, Failure, TermFunction
from jaxval.engine.run.batches import Arrays
from jaxval.fitted.averaged import People, Predictor
from jaxval.numerics.compiling import program
from jaxval.numerics.trees import Array
from jaxval.options.run import Running
from jaxval.people.registry import people_differ, population_of
from jaxval.people.views import Mixture
from jaxval.problem.estimators.likelihood_folds import with_partial_tasks
from jaxval.problem.folds import FoldWork, Removed, compile_folds_ahead
from jaxval.problem.problem import Problem

Whole = Mixture | Sequence[Estimate]  # a model's fit to all the answers


def fit_whole(problem: Problem, running: Running) -> Whole:
    if not people_differ(problem.model.spec):
        if running.scheduler is None:
            compile_folds_ahead(problem)
        return problem.estimate()
    mixture = population_of(problem.model.spec).estimate(problem, running)
    assert isinstance(mixture, Mixture)
    return mixture


@dataclass(frozen=True, eq=False)
class FittedFolds:
    estimates: np.ndarray  # a row a fold: the mean model's, then the anchor's; NaN if it failed
    loglik: np.ndarray  # of the answers left out, given those kept
    parameters: int
    people: Sequence[People] = ()  # of each fold, if they differ in the model of the valued answers

    def average(self, fold: int, predict: Predictor) -> pd.DataFrame:
        return self.people[fold].average(predict) if self.people else predict(self.estimates[fold])


@program
def _loglik(terms: TermFunction, params: Array, weights: Array) -> Array:
    return weights @ terms(params)


class _MixtureFolds:
    """Gives each fold's `params` and `loglik`, by an ordinary refit from the estimate of all the answers.

    The answers that a respondent keeps say what sort of person they are, so the log-likelihood of those left out is
    that of all their answers, less that of the kept ones.
    """

    def __init__(self, mixture: Mixture, removed: Removed) -> None:
        problem = mixture.problem
        self.mixture = mixture
        self.tables = dict(problem.tables)
        self.changes = {kind: removed[kind] for kind in self.tables}
        self.present = {}
        for kind, whole in problem.tables.items():
            if places := kind_named(kind).places(problem.study.tables[kind]):
                response = problem.model.main.joint.response(kind)
                self.tables[kind], self.changes[kind] = with_partial_tasks(whole, places, response, removed[kind])
            self.present[kind] = (np.arange(len(self.tables[kind].rows)) < len(whole.rows)) * 1.0

    def bind(self, device: jax.Device) -> Callable[[int, int], Arrays]:
        mixture = self.mixture
        weights = mixture.problem.weights
        unit = float(weights[weights > 0].mean())
        start = mixture.stages[0].params
        everything = mixture.terms_keeping(self.tables, self.present)

        def one(fold: int) -> np.ndarray:
            kept = {kind: self.present[kind] - own[:, [fold]].toarray()[:, 0] for kind, own in self.changes.items()}
            terms = mixture.terms_keeping(self.tables, kept)
            optimum = replace(mixture.estimator, terms=terms).maximum(weights, start, unit)
            if isinstance(optimum, Failure):
                return np.full(len(start) + 1, np.nan)
            params = optimum.point.params
            return np.append(params, float(_loglik(everything, params, weights)) - optimum.point.value)

        def run(first: int, stop: int) -> Arrays:
            with jax.default_device(device):
                results = np.array([one(fold) for fold in range(first, stop)])
            return {"params": results[:, :-1], "loglik": results[:, -1]}

        return run


def fit_folds(label: str, problem: Problem, whole: Whole, removed: Removed, running: Running) -> FittedFolds:
    count = next(iter(removed.values())).shape[1]

    def plain(stages: Sequence[Estimate]) -> Arrays:
        work = FoldWork(problem, stages, removed, running)
        return run_long(label=label, work=work, total=count, chunk=work.size, running=running, checkpoint=None)[0]

    if not isinstance(whole, Mixture):
        results = plain(whole)
        return FittedFolds(results["params"], results["loglik"], len(whole[0].params))
    results = run_long(
        label=label, work=_MixtureFolds(whole, removed), total=count, chunk=1, running=running, checkpoint=None
    )[0]
    own = results["params"]
    if len(whole.stages) == 1:
        people = [whole.people(params) for params in own]
        return FittedFolds(whole.mean_estimates(own), results["loglik"], own.shape[1], people)
    anchors = plain(whole.pooled)["params"][:, len(whole.pooled[0].params) :]
    return FittedFolds(whole.mean_estimates(np.hstack([own, anchors])), results["loglik"], own.shape[1])
