"""The TTO means of states, for the anchors that use them: as observed, or of a censored normal with its own σ."""

from __future__ import annotations

from dataclasses import replace
from typing import Self

import jax
import numpy as np
import pandas as pd

from jaxval.data.study import Study
from jaxval.engine.estimators.censored_means import CensoredMeans
from jaxval.engine.estimators.closed_form import GroupMeans
from jaxval.engine.estimators.estimate import Failure
from jaxval.engine.optimise.newton import Bounds
from jaxval.errors import InputError
from jaxval.layout import ANCHOR_KIND
from jaxval.models.cardinal import Cardinal
from jaxval.models.censoring import as_recorded, censored
from jaxval.models.forms import StateValues
from jaxval.models.free_parameters import Converter
from jaxval.models.joint import EncodedTable, JointModel
from jaxval.models.likelihood import Builder
from jaxval.models.parameters import Parameter
from jaxval.models.people.population import Alike, Population
from jaxval.models.rows import Answers, Columns, Rows, States
from jaxval.numerics.compiling import quick_program
from jaxval.numerics.trees import Array, pytree, static
from jaxval.problem.covariates import tto_groups
from jaxval.problem.model import StudyModel
from jaxval.problem.stages.likelihood import LikelihoodStage
from jaxval.problem.stages.stage import ClosedFormStage

_NUMBERS_AN_ANSWER = 8  # held while one study is fitted
_USUAL_SIGMA = 0.4
_LEAST_SIGMA = 0.01
_solve_censored = quick_program(CensoredMeans.solve)


@pytree
class MeansStage(ClosedFormStage):
    used: Array  # the rows of the TTO table that count in some mean
    respondent: Array  # of each of those rows
    group: Array  # which of `StudyModel.means` it counts in
    answers: Columns  # of all the table's rows; empty if the study is only planned
    groups: int = static()
    respondents: int = static()

    @property
    def cost(self) -> int:
        return self.respondents * self.groups

    def with_answers(self, answers: Answers) -> Self:
        return replace(self, answers=answers[ANCHOR_KIND])

    def column(self, name: str) -> Array:
        return self.answers[name][self.used]

    def estimator(self) -> GroupMeans:
        """An answer's value is the middle of its interval, or the point of censoring."""
        lower, upper = as_recorded(self.column("lower"), self.column("upper"))
        exposure = self.column("exposure")
        value = (lower + upper) / 2 / exposure.__array_namespace__().where(exposure > 0, exposure, 1.0)
        return GroupMeans(self.respondent, self.group, value, exposure**2, self.groups)

    def refit(self, kept: np.ndarray, weights: np.ndarray) -> np.ndarray:
        whole = self.estimator()
        fold = replace(whole, precision=whole.precision * kept[self.used])
        return np.asarray(fold.solve(weights, np.ones(len(weights))).params)

    def checked(self, study: Study) -> Self:
        """Raises InputError for a real answer that has no place in the means."""
        open_ended = (self.column("exposure") > 0) & np.isinf(self.column("upper") - self.column("lower"))
        if open_ended.any():
            message = "an open interval has no value to average. Use --anchor worst-predicted."
            raise study.error(ANCHOR_KIND, int(self.used[open_ended.argmax()]), "lower", message)
        return self


@pytree
class CensoredMeansStage(MeansStage):
    censor: float | None = static()
    censor_above: float | None = static()

    @property
    def cost(self) -> int:
        return super().cost + _NUMBERS_AN_ANSWER * len(self.used)

    @property
    def bounds(self) -> tuple[Array, Array]:
        return censored(self.column("lower"), self.column("upper"), self.censor, self.censor_above)

    def estimator(self) -> CensoredMeans:  # type: ignore[override]
        lower, upper = self.bounds
        below = lower == -np.inf
        above = upper == np.inf
        return CensoredMeans(
            respondent=self.respondent,
            group=self.group,
            answer=as_recorded(lower, upper)[0],
            exact=1.0 - (below | above),
            below=below * 1.0,
            above=above * 1.0,
            points=(self.censor or 0.0, self.censor_above or 0.0),
            groups=self.groups,
        )

    def refit(self, kept: np.ndarray, weights: np.ndarray) -> np.ndarray:
        whole = self.estimator()
        own = kept[self.used]
        fold = replace(whole, exact=whole.exact * own, below=whole.below * own, above=whole.above * own)
        fit = jax.device_get(_solve_censored(fold, weights, np.ones(len(weights))))
        return np.where(fit.converged, fit.params, np.nan)

    def checked(self, study: Study) -> Self:
        lower, upper = self.bounds
        below = (lower == -np.inf) & (upper == self.censor)
        above = (upper == np.inf) & (lower == self.censor_above)
        if (interval := ~((lower == upper) | below | above)).any():
            message = "this answer is an interval, but --state-means censored needs exact ones. Leave out that option."
            raise study.error(ANCHOR_KIND, int(self.used[interval.argmax()]), "lower", message)
        return self


def _answers_of(study: Study) -> Columns:
    table = study.tables[ANCHOR_KIND]
    return {name: table[name].to_numpy(float) for name in ("lower", "upper", "exposure") if name in table}


def means_stage(model: StudyModel, study: Study, people: pd.Index) -> MeansStage:
    table = study.tables[ANCHOR_KIND]
    rows = pd.MultiIndex.from_arrays([tto_groups(study, model.layout), table["state"]])
    group = pd.MultiIndex.from_tuples(model.means).get_indexer(rows).astype(np.int32)
    respondent = people.get_indexer(table["respondent"]).astype(np.int32)
    used = np.flatnonzero(group >= 0)
    shared = (used, respondent[used], group[used], _answers_of(study), len(model.means), len(people))
    spec = model.spec
    stage = MeansStage(*shared)
    if spec.state_means == "censored":
        stage = CensoredMeansStage(*shared, spec.censor, spec.censor_above)
    return stage.checked(study) if stage.answers else stage


def means_likelihood(stage: MeansStage, model: StudyModel) -> LikelihoodStage:
    """The same means as a maximum of normal answers with a σ for each state. Its first parameters are the means.

    A σ is held at the answers' own spread unless some of them are censored, since only then does it move the mean.
    """
    spec = model.spec
    size = stage.groups
    codes = tuple(code for _, code in model.means)
    points = (spec.censor, spec.censor_above) if isinstance(stage, CensoredMeansStage) else (None, None)
    answers: Columns = {}
    means = np.zeros(size)
    sigmas = np.full(size, _USUAL_SIGMA)
    free_sigma = np.full(size, points != (None, None))
    if stage.answers:
        plain = MeansStage.estimator(stage)
        recorded = plain.answer * stage.column("exposure")
        lower, upper = censored(recorded, recorded, *points)
        answers = {"lower": lower, "upper": upper, "exposure": stage.column("exposure")}
        counts = np.bincount(stage.group, minlength=size)
        means = np.bincount(stage.group, recorded, size) / counts
        sigmas = np.sqrt(np.bincount(stage.group, (recorded - means[stage.group]) ** 2, size) / counts)
        free_sigma = np.bincount(stage.group, lower < upper, size) > 0
    log_sigmas = np.log(np.maximum(sigmas, _LEAST_SIGMA))

    shapes = ("exact", "open") if points != (None, None) else ("exact",)
    response = Cardinal(
        ANCHOR_KIND, heteroskedastic="states", states=codes, shapes=shapes, censor=points[0], censor_above=points[1]
    )
    joint = JointModel(StateValues(model.layout.instrument, codes), (response,))
    # The stored parameters are the states' losses, the loss of dead, then each log σ.
    unit = np.eye(2 * size + 1)
    basis = np.hstack([-unit[:, :size], unit[:, size + 1 :][:, free_sigma]])
    converter = Converter(np.r_[np.ones(size + 1), log_sigmas * ~free_sigma], basis)
    whose = [f":{name}" for name in model.layout.anchored_groups] or [""]
    names = np.array([f"{code}{whose[group]}" for group, code in model.means])
    free = (
        *(Parameter(f"mean:{n}") for n in names),
        *(Parameter(f"sigma:{n}", stored="log") for n in names[free_sigma]),
    )
    place = np.arange(size, dtype=np.int32)[:, None]
    rows = Rows(stage.respondent, stage.group[:, None], {}, answers)
    table = EncodedTable(States(place, place, np.zeros(size, bool)), rows)
    builder = Builder({ANCHOR_KIND: table}, converter, Population(Alike(free)), joint, stage.respondents)
    return LikelihoodStage(builder, (np.r_[means, log_sigmas[free_sigma]],), Bounds.none(len(free)))


def censored_state_means(study: Study, censor: float | None, censor_above: float | None) -> pd.DataFrame:
    """`mean` and its model-based `se` by state, for a prepared study. Every answer counts once."""
    group, states = pd.factorize(study.tables[ANCHOR_KIND]["state"], sort=True)
    stage = CensoredMeansStage(
        used=np.arange(len(group)),
        respondent=np.zeros(len(group), np.int32),
        group=group.astype(np.int32),
        answers=_answers_of(study),
        groups=len(states),
        respondents=1,
        censor=censor,
        censor_above=censor_above,
    )
    found = stage.checked(study).estimator().fit(np.ones(1))
    if isinstance(found, Failure):
        cause = "every TTO answer is censored" if found.cause == "censored" else "the fit did not converge"
        raise InputError(
            f"--state-means censored: {cause} for {', '.join(states[found.involved])}, so the mean has no finite "
            "estimate. Remove those answers, or compare with the observed means."
        )
    return pd.DataFrame({"mean": found.params, "se": np.sqrt(np.diag(found.covariance))}, states)
