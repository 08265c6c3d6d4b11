"""Whether the respondents of `--shift-by` and `--scale-by` differ, by a test that holds for small groups."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxval.engine.estimators.estimate import mean_weight
from jaxval.engine.estimators.likelihood import MaximumLikelihood
from jaxval.engine.inference.permutation import ScoreTest, permutation_p
from jaxval.engine.optimise.newton import Bounds, Point, feasible, maximise
from jaxval.fitted.membership import Membership
from jaxval.fitted.significance.hypotheses import Test, chi_squared_tail
from jaxval.models.joint import JointTerms
from jaxval.problem.encode import encode_tables
from jaxval.problem.group_sizes import effective_count
from jaxval.problem.model import Restricted
from jaxval.problem.problem import Problem
from jaxval.problem.stages.likelihood import LikelihoodStage

_NO_NEED_TO_PERMUTE = 2000  # effective respondents in the smallest group, from which χ² serves


@dataclass
class _Stage:
    """A likelihood, and which of its free parameters belong to the covariates under test."""

    estimator: MaximumLikelihood
    tested: np.ndarray

    def null_estimate(self, weights: np.ndarray) -> np.ndarray | None:
        """The maximum with those parameters at 0, by the program that the fit compiled."""
        kept = ~self.tested
        evaluate = self.estimator.evaluator(self.estimator.tally.times(weights))

        def whole(params: np.ndarray) -> np.ndarray:
            return np.eye(len(kept))[:, kept] @ params

        def within(params: np.ndarray) -> Point:
            point = evaluate(whole(params))
            return Point(params, point.value, point.gradient[kept], point.information[np.ix_(kept, kept)])

        # The groups' bounds are now one and the same.
        rows = np.unique(np.column_stack([self.estimator.bounds.matrix[:, kept], self.estimator.bounds.floor]), axis=0)
        rows = rows[rows[:, :-1].any(1)]
        bounds = Bounds(rows[:, :-1], rows[:, -1])
        unit = mean_weight(weights)
        starts = (self.estimator.start, *self.estimator.other_starts)
        optima = [maximise(within, within(feasible(start[kept], bounds)), bounds, unit) for start in starts]
        reached = [optimum.point for optimum in optima if optimum.converged]
        return whole(max(reached, key=lambda point: point.value).params) if reached else None

    def scores(self, weights: np.ndarray, as_members: Callable[[JointTerms], JointTerms]) -> np.ndarray | None:
        """What each respondent's score for those parameters would be under the null, were they in the group."""
        params = self.null_estimate(weights)
        if params is None:
            return None
        assert isinstance(self.estimator.terms, JointTerms)
        members = replace(self.estimator, terms=as_members(self.estimator.terms))
        scores = np.asarray(members.evaluator(members.tally.times(weights))(params, with_scores=True).scores)
        return weights[:, None] * scores[:, self.tested]


def _likelihoods(problem: Problem, nodes: Sequence[int]) -> list[tuple[Restricted, MaximumLikelihood]]:
    """Of the main model, and of the anchor's if it has one. GLS lends its model's likelihood."""
    model = problem.model
    found = []
    for restricted, estimator, own in zip((model.main, model.anchoring), problem.estimators, nodes, strict=False):
        if restricted is None:
            continue
        if not isinstance(estimator, MaximumLikelihood):
            tables = encode_tables(restricted.joint, model.layout, problem.study, problem.people)
            estimator = LikelihoodStage.build(restricted, tables, len(problem.people)).estimator()
        found.append((restricted, estimator.with_nodes(own)))
    return found


def _of_covariates(names: Sequence[str], endings: tuple[str, ...]) -> np.ndarray:
    return np.array([name.endswith(endings) for name in names], bool)


def null_scores(problem: Problem, column: str, nodes: Sequence[int]) -> np.ndarray | None:
    """Shape (respondents, tested parameters). None if the model without the column is ruled out, or has no fit."""
    covariates = problem.model.layout.covariates
    own = np.array([covariate.column == column for covariate in covariates])
    endings = tuple(f":{covariate.name}" for covariate in covariates if covariate.column == column)

    def as_members(terms: JointTerms) -> JointTerms:
        changed = []
        for states in terms.states:
            features = np.array(states.features)
            features[:, np.flatnonzero(own) - len(own)] = 1
            changed.append(replace(states, features=features))
        return replace(terms, states=tuple(changed))

    found = []
    for restricted, estimator in _likelihoods(problem, nodes):
        tested = _of_covariates(restricted.free_names, endings)
        stored = _of_covariates(restricted.joint.names, endings)
        restriction = restricted.restriction
        if restriction.offset[stored].any() or restriction.basis[np.ix_(stored, ~tested)].any():
            return None
        scores = _Stage(estimator, tested).scores(problem.weights, as_members)
        if scores is None:
            return None
        found.append(scores)
    if problem.model.layout.anchors_groups and problem.model.mean_states:
        found.append(_scores_of_means(problem))
    return np.hstack(found)


def _scores_of_means(problem: Problem) -> np.ndarray:
    """Where groups have anchors of their own: whether a respondent's TTO answers lie higher, or fall more steeply."""
    table = problem.study.tables["tto"]
    table = table[table["state"].isin(problem.model.mean_states) & table["value"].notna()]
    precision = table["exposure"] ** 2 * table["respondent"].map(pd.Series(problem.weights, problem.people))
    by_state = table["state"]
    mean = (precision * table["value"]).groupby(by_state).transform("sum") / precision.groupby(by_state).transform(
        "sum"
    )
    residual = precision * (table["value"] - mean)
    sums = pd.DataFrame({"level": residual, "slope": residual * mean}).groupby(table["respondent"]).sum()
    return sums.reindex(problem.people, fill_value=0.0).to_numpy()


def score_test(scores: np.ndarray, covariates: np.ndarray, own: np.ndarray, amounts: np.ndarray) -> Test | None:
    """The test of the `own` columns of `covariates`, given the others."""
    counted = amounts > 0
    covariate = covariates[counted][:, own]
    test = ScoreTest(scores[counted], covariates[counted][:, ~own], amounts[counted])
    df = test.df(covariate)
    if not df:
        return None
    statistic = float(test.statistics(covariate[None])[0])
    rarest = min(effective_count(amounts[counted] * (x - x.mean()) ** 2) for x in (*covariate.T, covariate.sum(1)))
    if rarest >= _NO_NEED_TO_PERMUTE:
        return Test(statistic, df, chi_squared_tail(statistic, df))
    return Test(statistic, df, permutation_p(statistic, test.permuted(covariate, statistic)))


def no_difference(members: Membership, column: str, nodes: Sequence[int]) -> Test | None:
    """`nodes` are those that each stage's quadrature needed."""
    problem = members.problem
    scores = null_scores(problem, column, nodes)
    if scores is None:
        return None
    own = np.array([covariate.column == column for covariate in problem.model.layout.covariates])
    answers = np.maximum(members.answers, scores.any(1))
    return score_test(scores, members.covariates, own, problem.weights * answers)
