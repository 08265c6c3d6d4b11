"""A mixed logit or latent classes, fitted to each simulated study as `fit` would fit it."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, fields, replace

import numpy as np
import pandas as pd

from jaxval.data.study import Study
from jaxval.errors import FitError, InputError
from jaxval.models.truth import Truth
from jaxval.options.run import Running
from jaxval.options.spec import Spec
from jaxval.people.population import Drawn
from jaxval.people.registry import population_of
from jaxval.people.views import Mixture
from jaxval.problem.estimators.method import Answers
from jaxval.problem.prepare import prepare, used_tables
from jaxval.problem.problem import Problem, with_tto_subset
from jaxval.problem.uncertainty import Uncertainty
from jaxval.workflows.simulate.candidates import Candidate
from jaxval.workflows.simulate.plan import planned_people
from jaxval.workflows.simulate.scores import Judged, Targets, true_terms
from jaxval.workflows.simulate.truth import PlannedTruth

_ON_BOUND = 1e-8  # an interval that ends this near the truth holds it


@dataclass(frozen=True, eq=False)
class MixtureCandidate(Candidate):
    """Its `fitter` is of the model in which nobody differs. Its `targets` have more terms than `mean_targets`."""

    problem: Problem  # of the planned tasks, without answers
    mean_targets: Targets
    differences: pd.Series  # the true values of the further terms
    by_class: pd.DataFrame  # those that belong to classes: a row a term, a column a class

    @staticmethod
    def build(name: str, spec: Spec, plan: Study, truth: PlannedTruth, process: Truth) -> MixtureCandidate:
        population = population_of(spec)
        if spec.bootstrap:
            raise InputError(
                f"`jaxval simulate` runs no --bootstrap of a model with {population.flag}, which would take too long. "
                "Leave it out, to judge the delta method's intervals."
            )
        pooled = Candidate.build(name, spec, plan, truth, process)
        problem = Problem(
            study=with_tto_subset(prepare(*used_tables(plan, spec)), spec, truth.losses),
            model=pooled.model,
            people=planned_people(process.respondents),
            weights=np.asarray(pooled.fitter.weights),
            strata=pooled.strata,
            answers_fingerprint="",
            fingerprint="",
        )
        population.refuse_unserved(problem)
        by_class = _true_classes(pooled, truth)
        true = {f"{term}:{label}": value for label, own in by_class.items() for term, value in own.items()}
        true |= _true_spreads(problem, truth) if spec.mixed else _true_shares(spec, truth)
        differences = pd.Series(true, dtype=float)
        shared = {field.name: getattr(pooled, field.name) for field in fields(pooled)}
        shared |= {"targets": _with_terms(pooled.targets, differences), "piloted": False, "rivalled": False}
        return MixtureCandidate(
            **shared, problem=problem, mean_targets=pooled.targets, differences=differences, by_class=by_class
        )

    def _drawn(self, drawn: Answers) -> Drawn:
        answers = self.fitter.answers(drawn)
        tables = {
            kind: replace(table, rows=replace(table.rows, answers=answers[kind]))
            for kind, table in self.problem.tables.items()
        }
        return Drawn(
            **{field.name: getattr(self.problem, field.name) for field in fields(self.problem)},
            drawn_tables=tables,
            drawn_estimators=[stage.estimator(answers) for stage in self.fitter.stages],
        )

    def judged(self, drawn: Answers) -> tuple[Judged, np.ndarray] | None:
        """One study against the truth, and its levels' losses. None if it has no estimate."""
        spec = self.model.spec
        try:
            mixture = population_of(spec).estimate(self._drawn(drawn), Running())
        except FitError:
            return None
        assert isinstance(mixture, Mixture)
        mean = Uncertainty(self.model, mixture.viewed.mean.estimates, spec.interval or "delta")
        if not np.isfinite(mean.at["scoring"]).all():
            return None
        own = self.mean_targets.judge(mean)
        if len(self.differences):
            more = _against(matched(mixture.differences(), self.by_class), self.differences)
            terms = len(self.mean_targets.terms)
            own = Judged(*(np.hstack([a[:, :terms], b, a[:, terms:]]) for a, b in zip(own, more, strict=True)))
        return own, mean.at["level_losses"]


def matched(found: pd.DataFrame, true: pd.DataFrame) -> pd.DataFrame:
    """A fit's terms, with each class named after a true one, so that their distance in standard errors is least."""
    if true.empty:
        return found
    from scipy.optimize import linear_sum_assignment

    labels = list(true.columns)
    estimate, se = (
        np.array([found.loc[true.index + f":{label}", column] for label in labels], float)
        for column in ("estimate", "se")
    )
    unit = se.mean(0)
    distance = (((estimate[:, None] - true.to_numpy().T) / np.where(unit > 0, unit, np.inf)) ** 2).sum(-1)
    names = dict(zip(labels, np.array(labels)[linear_sum_assignment(distance)[1]], strict=True))
    parts = (term.rpartition(":") for term in found.index)
    return found.set_axis([f"{term}:{names.get(label, label)}" for term, _, label in parts])


def _against(found: pd.DataFrame, true: pd.Series) -> Judged:
    estimate, se, lower, upper = found.loc[true.index].to_numpy(float).T[:, None]
    upper = np.where(np.isnan(upper), estimate, upper)  # an empty class has no interval
    covered = (lower - _ON_BOUND <= true.to_numpy()) & (true.to_numpy() <= upper + _ON_BOUND)
    return Judged(estimate - true.to_numpy(), np.nan_to_num(se), covered, (lower > _ON_BOUND) | (upper < -_ON_BOUND))


def _same_count(spec: Spec, truth: PlannedTruth) -> bool:
    return set(spec.classes or [1]) == {len(truth.classes)}


def _true_classes(pooled: Candidate, truth: PlannedTruth) -> pd.DataFrame:
    """Empty unless the model has as many classes as the truth."""
    if len(truth.classes) == 1 or not _same_count(pooled.model.spec, truth):
        return pd.DataFrame()
    true = {f"class{k + 1}": true_terms(pooled.model, own) for k, own in enumerate(truth.classes)}
    return pd.DataFrame(true).loc[list(pooled.targets.terms)]


def _true_shares(spec: Spec, truth: PlannedTruth) -> dict[str, float]:
    true = {}
    if _same_count(spec, truth) and (len(truth.classes) > 1 or spec.random_responders):
        careful = 1 - truth.random_share if spec.random_responders else 1.0
        true = {f"share:class{k + 1}": careful * share for k, share in enumerate(truth.people.shares)}
    if spec.random_responders:
        true["share:random"] = truth.random_share
    return true


def _true_spreads(problem: Problem, truth: PlannedTruth) -> dict[str, float]:
    """SDs and correlations, if the truth's people are normal in the same terms or do not differ."""
    from jaxval.people.mixed.population import random_terms

    model = problem.model
    names = [model.main.free_names[index] for index in random_terms(problem)]
    not_normal = len(truth.classes) > 1 or truth.people.spreads or truth.source.departures.true_heterogeneity
    if not_normal or (model.spec.form, model.spec.link) != (truth.model.spec.form, truth.model.spec.link):
        return {}
    moves = truth.differences.moves if truth.differences else np.zeros((0, len(truth.params)))
    covariance = pd.DataFrame(moves.T @ moves, truth.joint.names, truth.joint.names)
    covariance = covariance.reindex(index=names, columns=names, fill_value=0.0)
    sd = dict(zip(names, np.sqrt(np.diag(covariance)), strict=True))
    scale = 1.0
    if model.layout.anchor in ("none", "mapping"):
        scale = truth.reported.get(next(p.name for p in model.main.joint.parameters if p.power == -1), np.nan)
    true = {f"sd:{name}": scale * sd[name] for name in names if np.isfinite(scale)}
    for first, second in itertools.combinations(names, 2) if model.spec.mixed == "correlated" else ():
        if sd[first] * sd[second] > 0:
            true[f"cor:{first}:{second}"] = covariance.at[first, second] / (sd[first] * sd[second])
    return true


def _with_terms(mean: Targets, more: pd.Series) -> Targets:
    """A class's term is free, or has a sign, if the mean's does. A share cannot be zero."""
    bases = [term.rpartition(":")[0] for term in more.index]
    free = dict(zip(mean.terms, mean.free, strict=True))
    signed = dict(zip(mean.terms, mean.signed, strict=True)) | {"share": False}
    true = np.insert(mean.scorer.truth, len(mean.terms), more.to_numpy())
    return replace(
        mean,
        terms=(*mean.terms, *more.index),
        free=np.array([*mean.free, *(free.get(base, True) for base in bases)], bool),
        signed=np.array([*mean.signed, *(signed.get(base, True) for base in bases)], bool),
        scorer=replace(mean.scorer, truth=true),
    )
