"""Real respondents as a population, and quick fits of samples drawn from it with replacement.

The population holds everyone twice, once in each of two groups, so the groups do not differ and the fit of everyone is
the truth. A sample keeps the population's likelihood terms and swaps only the tally of who gave which. Its arrays then
have one shape for each sample size, and nothing is compiled twice.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

import jaxval
from jaxval.engine.estimators.closed_form import GroupMeans
from jaxval.engine.estimators.estimate import Estimate, Estimator
from jaxval.engine.estimators.likelihood import MaximumLikelihood
from jaxval.engine.estimators.replicators import Chord
from jaxval.engine.run.batches import run_batches
from jaxval.fitted.finish import Inferred, finish, infer
from jaxval.fitted.outcome import Outcome, outcome_of
from jaxval.fitted.replicates import bootstrap_work, with_replicates
from jaxval.numerics.sparse import Sparse
from jaxval.options.reading import Reading
from jaxval.options.run import Running
from jaxval.options.spec import Spec
from jaxval.problem.problem import Problem
from jaxval.problem.uncertainty import over_draws
from jaxval.workflows.fit.entry import read_study

GROUPS = ("a", "b")
_RUNNING = Running(quiet=True, workers=1, batch_size=32)


def doubled(tables: Mapping[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    def copy(table: pd.DataFrame, group: str) -> pd.DataFrame:
        return table.assign(respondent=group + table["respondent"].astype(str), group=group)

    return {kind: pd.concat([copy(table, group) for group in GROUPS]) for kind, table in tables.items()}


def draw_sample(people: np.ndarray, size: int, in_second: int, rng: np.random.Generator) -> pd.Index:
    """Labels of `size` respondents, of whom `in_second` are in the second group."""
    groups = np.where(np.arange(size) < in_second, GROUPS[1], GROUPS[0])
    return pd.Index(np.char.add(groups, rng.choice(people, size).astype(str)))


class _Entries:
    """Each respondent's entries in some parallel arrays, padded to one number."""

    def __init__(self, owner: np.ndarray, people: int) -> None:
        order = np.argsort(owner, kind="stable")
        counts = np.bincount(owner, minlength=people)
        self.real = np.arange(counts.max()) < counts[:, None]
        self.index = np.zeros(self.real.shape, int)
        self.index[self.real] = order

    def of(self, drawn: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each entry of a sample: its place in the arrays, its owner in the sample, and whether it is real."""
        owner = np.arange(len(drawn), dtype=np.int32).repeat(self.real.shape[1])
        return self.index[drawn].ravel(), owner, self.real[drawn].ravel()


def _owners(estimator: Estimator) -> np.ndarray:
    return estimator.tally.column if isinstance(estimator, MaximumLikelihood) else estimator.respondent


def _resampled(estimator: Estimator, truth: Estimate, entries: _Entries, drawn: np.ndarray) -> Estimator:
    index, owner, real = entries.of(drawn)
    if isinstance(estimator, GroupMeans):
        answers = (estimator.group[index], estimator.answer[index], estimator.precision[index] * real)
        return GroupMeans(owner, *answers, estimator.groups)
    tally = estimator.tally
    return replace(
        estimator.settled(truth),
        start=truth.params,
        tally=Sparse(tally.row[index], owner, tally.value[index] * real, (tally.shape[0], len(drawn))),
    )


@dataclass(frozen=True)
class Sample:
    """One model's estimates from one sample. Each method runs jaxval's own inference on them."""

    population: Population
    problem: Problem
    stages: list[Estimate]

    def _with(self, **options: Any) -> Problem:
        model = self.problem.model
        changed = replace(model, spec=replace(model.spec, **options))
        vars(changed).update({name: value for name, value in vars(model).items() if name != "spec"})
        problem = replace(self.problem, model=changed)
        vars(problem).update(estimators=self.problem.estimators)
        return problem

    def inferred(self, outcome: Outcome | None = None, **options: Any) -> Inferred:
        """`options` may change the errors or the kind of interval."""
        problem = self._with(**options)
        return infer(problem, outcome or outcome_of(problem, self.stages))

    def bootstrapped(self, replicates: int, seed: int) -> Outcome:
        problem = self._with(bootstrap=replicates, seed=seed)
        work, _ = bootstrap_work(problem, self.stages, _RUNNING)
        for place, replicator in enumerate(work.replicators):
            if isinstance(replicator, Chord):
                work.replicators[place] = replace(replicator, tally=problem.estimators[place].tally)
        results = run_batches(work, replicates, replicates, _RUNNING)
        anchored = np.isfinite(over_draws(problem.model, results["params"], "scoring", [-1]))[:, 0]
        return with_replicates(problem, outcome_of(problem, self.stages), results, anchored, [])

    def fit(self, inferred: Inferred | None = None) -> jaxval.Fit:
        """A fit with all that `wald` and `likelihood_ratio` read. Its other tables are still the population's.

        Without `inferred`, it serves only as the smaller model of a likelihood ratio.
        """
        outcome = outcome_of(self.problem, self.stages)
        fit = replace(
            self.population.truth,
            loglik=outcome.loglik,
            respondents=len(self.problem.people),
            _estimates=inferred.uncertainty.estimates if inferred else outcome.estimates,
            _clustering=outcome.clustering,
        )
        if inferred:
            fit = replace(fit, parameters=inferred.parameters, covariance=inferred.covariance)
        vars(fit).update(_model=self.problem.model)
        return fit


class Population:
    """One model of the doubled tables."""

    def __init__(self, tables: Mapping[str, pd.DataFrame], **options: Any) -> None:
        spec = Spec(**options)
        self.problem = Problem.build(read_study(tables, spec, Reading()), spec)
        self.stages = self.problem.estimate()
        self.truth = finish(self.problem, outcome_of(self.problem, self.stages))
        # Every sample looks up who is in which group, which categories make quick.
        labels = {"respondent": pd.CategoricalDtype(self.problem.people)}
        study = self.problem.study
        self.study = replace(study, tables={kind: table.astype(labels) for kind, table in study.tables.items()})
        self.entries = [_Entries(_owners(each), len(self.problem.people)) for each in self.problem.estimators]

    def sample(self, labels: pd.Index) -> Sample:
        """Raises FitError as `fit` would."""
        drawn = self.problem.people.get_indexer(labels)
        ones = np.ones(len(labels))
        problem = replace(self.problem, study=self.study, people=labels, weights=ones, strata=np.zeros(len(ones), int))
        stages = zip(self.problem.estimators, self.stages, self.entries, strict=True)
        vars(problem).update(estimators=[_resampled(*stage, drawn) for stage in stages])
        return Sample(self, problem, problem.estimate())
