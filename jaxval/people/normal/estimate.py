"""What is reported of normal losses: their SDs and correlations, and what is doubtful about them."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxval.cautions import Caution
from jaxval.engine.estimators.estimate import mean_weight
from jaxval.engine.inference.intervals import delta_errors
from jaxval.fitted.outcome import WEAK_DIVISOR_Z
from jaxval.models.people.logit_draws import LogitUtility
from jaxval.models.people.logit_pairs import utility_at
from jaxval.models.people.normal import NormalLosses, Spread
from jaxval.people.mixture import Mixture
from jaxval.problem.problem import Problem
from jaxval.results.fit import FitRecord

AT_ZERO = 0.25  # standard errors; so small a spread adds less than 0.04 to the log-likelihood
_LOGISTIC_VARIANCE = np.pi**2 / 3
_LEAST_ERROR = 1e-12


def _zero_warnings(names: list[str], none: np.ndarray, tied: np.ndarray) -> list[str]:
    messages = {
        "The variance is at zero for {}: people do not seem to differ there, and the intervals of those SDs are rough "
        "(a bootstrap's are too narrow). Name the other terms in --mixed-terms.": none,
        "The covariance matrix is singular: the variance of {} is at zero once the earlier terms are known. Errors of "
        "SDs and correlations do not hold. Give a lower --mixed-rank, name fewer --mixed-terms, or use --mixed "
        "independent.": tied,
    }
    return [
        Caution("zero-variance", text.format(", ".join(np.array(names)[flags])))
        for text, flags in messages.items()
        if flags.any()
    ]


def _scale_warnings(share: float, error: float) -> list[str]:
    """Latent estimates divide by the root of that share, so they have a long upper tail if it may be near zero."""
    if share >= WEAK_DIVISOR_Z * error:
        return []
    text = (
        f"The latent scale is weakly determined: the logit's own noise, which is its unit, is {share:.0%} of an "
        f"answer's variance, only {share / error:.1f} standard errors from zero. Latent estimates could all be much "
        "larger together, so their errors, z and p mislead: the delta method's intervals end too low, and a few "
        "replicates inflate a bootstrap's errors. Read percentile intervals for those, or name fewer --mixed-terms. "
        "Anchored values and ratios of losses do not depend on that scale."
    )
    return [Caution("weak-scale", text)]


def _contrast_moments(problem: Problem, spread: Spread, means: np.ndarray) -> np.ndarray:
    """The mean of d dᵀ over answers, where d is how two alternatives of a task differ in their random terms' slopes."""
    main = problem.model.main
    (table,) = problem.tables.values()
    utility, task = LogitUtility.of(main.restriction.converter, main.joint, table)
    shown = utility.shown
    moved = np.vstack([means, means + np.eye(len(means))[list(spread.random)]])
    utilities = np.where(shown, np.stack([utility_at(utility, at) for at in moved]), 0.0)
    slopes = utilities[1:] - utilities[0]  # exact, as utilities are linear in the random terms
    offered = shown.sum(1, keepdims=True)
    centred = (slopes - slopes.sum(2, keepdims=True) / offered) * shown
    answers = np.bincount(task, problem.weights[table.rows.respondent])
    weighted = centred * 2 / (offered - 1) * (answers / answers.sum())[:, None]
    return np.asarray(np.tensordot(weighted, centred, ((1, 2), (1, 2))))


@dataclass(frozen=True, eq=False)
class NormalEstimate(Mixture):
    method: str  # of integration, in words

    @property
    def losses(self) -> NormalLosses:
        assert isinstance(self.population.differences, NormalLosses)
        return self.population.differences

    @property
    def _spreads(self) -> slice:
        return slice(self.losses.spread.means, self.losses.size)

    @functools.cached_property
    def _errors(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of the means and the anchored SDs: their Jacobian, their errors, and their errors by the Hessian."""
        spread = self.losses.spread
        own = self.estimates[0]
        by_mean, by_further = (self.viewed.jacobian[name] for name in ("mean", "further"))
        jacobian = np.vstack([by_mean[: spread.means], by_further[: len(spread.random)]])
        # At a variance of zero the scores vanish, and the sandwich with them; the Hessian's error does not.
        by_hessian = delta_errors(jacobian[:, : len(own.params)], mean_weight(self.problem.weights) * own.covariance)
        errors = np.maximum(delta_errors(jacobian, self.outcome.estimates.covariance), by_hessian)
        return jacobian[:, : len(own.params)], np.maximum(errors, _LEAST_ERROR), by_hessian

    def in_errors(self, move: np.ndarray) -> np.ndarray:
        """A move of the parameters, as that of each mean and SD in its own standard errors."""
        jacobian, errors, _ = self._errors
        return np.asarray(jacobian @ move / errors)

    def at_zero(self) -> tuple[np.ndarray, np.ndarray]:
        """Which random terms have no variance, and which others have none left once the earlier ones are known."""
        row, column = self.losses.spread.places
        own = self.estimates[0]
        errors = np.sqrt(mean_weight(self.problem.weights) * np.diag(own.covariance)[self._spreads])
        small = np.abs(own.params[self._spreads]) < AT_ZERO * errors
        none = np.bincount(row, ~small) == 0
        return none, (np.bincount(row, small & (row == column)) > 0) & ~none

    def logistic_share(self) -> tuple[float, float]:
        """The logistic's share of the variance between two alternatives' utilities, and its standard error."""
        spread = self.losses.spread
        factor = np.zeros((len(spread.random),) * 2)
        factor[spread.places] = self.params[self._spreads]
        half_gradient = _contrast_moments(self.problem, spread, self.params[: spread.means]) @ factor
        total = _LOGISTIC_VARIANCE + np.vdot(factor, half_gradient)
        covariance = self.outcome.estimates.covariance[self._spreads, self._spreads]
        error = delta_errors(2 * half_gradient[spread.places][None], covariance)[0]
        return float(_LOGISTIC_VARIANCE / total), float(_LOGISTIC_VARIANCE * error / total**2)

    def warnings(self) -> list[str]:
        first, *others = self.problem.model.main.joint.responses
        warnings = _zero_warnings(self.losses.names, *self.at_zero())
        return warnings + (_scale_warnings(*self.logistic_share()) if first.is_logit and not others else [])

    def aligned(self, draws: np.ndarray) -> tuple[np.ndarray, list[str]]:
        """A column of L means the same with either sign."""
        draws, notes = super().aligned(draws)
        row, column = self.losses.spread.places
        signs = np.where(draws[:, self._spreads][:, row == column] < 0, -1.0, 1.0)
        draws = draws.copy()
        draws[:, self._spreads] *= signs[:, column]
        return draws, notes

    def _least_errors(self) -> np.ndarray:
        least = super()._least_errors()
        least[: len(self.losses.names)] = self.at_zero()[0] * self._errors[2][self.losses.spread.means :]
        return least

    @property
    def fold_notes(self) -> list[str]:
        return [f"every fold is integrated by {self.method}, which was checked on all the answers only."]

    def _described(self, mean: FitRecord) -> tuple[str, dict[str, pd.DataFrame]]:
        names = np.array(self.losses.names)
        first, *others = self.problem.model.main.joint.responses
        model = "panel mixed logit" if first.is_logit and not others else "mixed model"
        rank = f" of rank {self.losses.spread.rank}" if self.losses.spread.rank else ""
        words = (
            f"People: {model} with {len(names)} {mean.spec.mixed} normal terms{rank}, by {self.method}. "
            "Losses are their means, and any anchor is applied to those."
        )
        tables = {}
        if len(correlations := self.rows_of("cor").table):
            later, earlier = (names[index] for index in np.tril_indices(len(names), -1))
            tables["correlations"] = correlations.assign(term=earlier)
            tables["correlations"].insert(1, "other", later)
        if self.population.random_responders:
            words += " Some may answer at random, and the losses leave them out."
            tables |= self._class_tables(("class", self.population.labels, self.posterior))
        return words, tables
