"""The panel mixed logit of a study's choices."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxval.cautions import Caution
from jaxval.engine.estimators.estimate import Estimate, Failure, TermFunction
from jaxval.engine.estimators.marginal import MixtureLikelihood
from jaxval.engine.estimators.monte_carlo import SimulatedLikelihood, spread_start
from jaxval.engine.estimators.variances import VarianceLikelihood
from jaxval.engine.inference.intervals import delta_errors
from jaxval.engine.optimise.newton import Bounds
from jaxval.errors import InputError
from jaxval.fitted.averaged import People
from jaxval.fitted.outcome import WEAK_DIVISOR_Z, check_anchor, outcome_of
from jaxval.models.joint import EncodedTable
from jaxval.models.parameters import Parameter
from jaxval.options.declaring import suggestion
from jaxval.options.forms import BUILT_IN_FORMS
from jaxval.people.mixed.likelihood import contrast_moments, mixed_terms, paired_terms, sampled_loglik
from jaxval.people.mixed.model import MixedLogit, Spreads, spread_places
from jaxval.people.mixed.pairs import PairedLogit
from jaxval.people.population import OF_LIKELIHOODS, Population
from jaxval.people.views import INTERVAL_COLUMNS, Mixture, ParameterRows, correlation_terms, linearised
from jaxval.problem.problem import Problem, require
from jaxval.problem.uncertainty import Uncertainty
from jaxval.results.fit import FitRecord

ENOUGH = 0.25  # standard errors; simulation noise of this size widens the true error by 3%
AT_ZERO = 0.25  # standard errors; so small a spread adds less than 0.04 to the log-likelihood
_LADDER = (256, 1024, 4096)
_CHECK_DRAWS = 1024  # a respondent, in each set of importance draws
_LEAST_SETS = 2
_MOST_SETS = 16
_MAX_DRAWN_BYTES = 2**30
_MAX_SPREADS = 600
_LOGISTIC_VARIANCE = np.pi**2 / 3


def _free(problem: Problem) -> list[Parameter]:
    main = problem.model.main
    return [main.joint.parameters[index] for index in main.restriction.free_index]


def random_terms(problem: Problem) -> np.ndarray:
    """Places among the free parameters of those that differ between people."""
    model = problem.model
    spec = model.spec
    if spec.link != "logit":
        raise InputError("--mixed is a logit. Leave out --link probit.")
    if "dce" in spec.random_intercept:
        raise InputError("--mixed does not combine with --random-intercept dce. Use --side-constant.")
    free = _free(problem)
    shifts = tuple(f":{covariate.name}" for covariate in model.layout.covariates)
    losses = {p.name.lower(): i for i, p in enumerate(free) if p.power == 1 and not p.name.endswith(shifts)}
    for name in spec.mixed_terms:
        if name.lower() not in losses:
            known = [free[index].name for index in losses.values()]
            raise InputError(
                f'--mixed-terms: "{name}" is not a free loss of this model.{suggestion(name, known)} '
                f"Choose from {', '.join(known[:40])}."
            )
    if not losses:
        raise InputError("--mixed: every loss is fixed, so none can differ between people. Free at least one.")
    return np.array(sorted({losses[name.lower()] for name in spec.mixed_terms} or losses.values()))


def _draw_counts(problem: Problem, random: int) -> list[int]:
    asked = problem.model.spec.mixed_draws
    most = _MAX_DRAWN_BYTES // (4 * random * len(problem.people))
    if (asked or 16) > most:
        raise InputError(
            f"--mixed-draws: at most {most:,} draws fit in 1 GB with {len(problem.people):,} respondents and {random} "
            "random terms. Ask for fewer, or name fewer --mixed-terms."
        )
    return [asked] if asked else sorted({min(count, most) for count in _LADDER})


def _zero_warnings(names: list[str], none: np.ndarray, tied: np.ndarray) -> list[str]:
    messages = {
        "The variance is at zero for {}: people do not seem to differ there, and the intervals of those SDs are rough "
        "(a bootstrap's are too narrow). Name the other terms in --mixed-terms.": none,
        "The covariance matrix is singular: the variance of {} is at zero once the earlier terms are known. Errors of "
        "SDs and correlations do not hold. Name fewer --mixed-terms, or use --mixed independent.": tied,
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


@dataclass(frozen=True, eq=False)
class MixedEstimate(Mixture):
    """The mixed logit's parameters are the free means, then the spreads."""

    view: Spreads
    random: np.ndarray  # places among the means
    method: str  # of integration, in words

    @property
    def names(self) -> list[str]:
        return [self.problem.model.main.free_names[index] for index in self.random]

    def people(self, params: np.ndarray) -> People:
        means = self.view.means
        row, column = spread_places(self.view.size, self.view.correlated)
        moves = np.zeros((self.view.size, means))
        moves[column, self.random[row]] = params[means : means + len(row)]
        return People(params[None, :means], np.ones(1), moves)

    def errors(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of the means and the anchored SDs: their Jacobian, their errors, and their errors by the Hessian."""
        estimates = self.outcome.estimates
        own = self.stages[0]
        by_means, by_spreads = linearised(self.view, estimates.point)[1]
        jacobian = np.vstack([by_means[: self.view.means], by_spreads[: self.view.size]])
        # At a variance of zero the scores vanish, and the sandwich with them; the Hessian's error does not.
        by_hessian = delta_errors(jacobian[:, : len(own.params)], _mean_weight(self.problem) * own.covariance)
        errors = np.maximum(delta_errors(jacobian, estimates.covariance), by_hessian)
        return jacobian[:, : len(own.params)], np.maximum(errors, 1e-12), by_hessian

    def at_zero(self) -> tuple[np.ndarray, np.ndarray]:
        """Which random terms have no variance, and which others have none left once the earlier ones are known."""
        row, column = spread_places(self.view.size, self.view.correlated)
        own = self.stages[0]
        errors = np.sqrt(_mean_weight(self.problem) * np.diag(own.covariance)[-len(row) :])
        small = np.abs(own.params[-len(row) :]) < AT_ZERO * errors
        none = np.bincount(row, ~small) == 0
        return none, small[row == column] & ~none

    def logistic_share(self) -> tuple[float, float]:
        """The logistic's share of the variance between two alternatives' utilities, and its standard error."""
        params = self.stages[0].params
        means = self.view.means
        places = spread_places(self.view.size, self.view.correlated)
        factor = np.zeros((self.view.size, self.view.size))
        factor[places] = params[means:]
        half_gradient = contrast_moments(self.problem, self.random, params[:means]) @ factor
        total = _LOGISTIC_VARIANCE + np.vdot(factor, half_gradient)
        covariance = self.outcome.estimates.covariance[means : len(params), means : len(params)]
        error = delta_errors(2 * half_gradient[places][None], covariance)[0]
        return float(_LOGISTIC_VARIANCE / total), float(_LOGISTIC_VARIANCE * error / total**2)

    @functools.cached_property
    def rows(self) -> list[ParameterRows]:
        least_se = self.at_zero()[0] * self.errors()[2][self.view.means :]
        return [self.viewed.further(slice(self.view.size), [f"sd:{name}" for name in self.names], 0, np.inf, least_se)]

    def _correlations(self) -> pd.DataFrame | None:
        if not self.view.correlated or self.view.size < 2:
            return None
        later, earlier = (np.array(self.names)[index] for index in np.tril_indices(self.view.size, -1))
        table = self.viewed.further(slice(self.view.size, None), list(earlier), -1, 1).table
        table.insert(1, "other", later)
        return table

    def differences(self) -> pd.DataFrame:
        sds = super().differences()
        if (table := self._correlations()) is None:
            return sds
        return pd.concat([sds, table.set_index(correlation_terms(table))[INTERVAL_COLUMNS]])

    def terms_keeping(self, tables: Mapping[str, EncodedTable], kept: Mapping[str, np.ndarray]) -> TermFunction:
        converged = self.estimator.terms
        if isinstance(converged, MixedLogit):
            return replace(converged, panels=mixed_terms(self.problem, self.random, kept["dce"] > 0).panels)
        paired = paired_terms(self.problem, self.random, kept["dce"] > 0)
        assert paired is not None
        return paired

    @property
    def fold_notes(self) -> list[str]:
        return [f"every fold is integrated by {self.method}, which was checked on all the answers only."]

    def _described(self, mean: FitRecord) -> tuple[str, dict[str, pd.DataFrame]]:
        words = (
            f"People: panel mixed logit with {self.view.size} {mean.spec.mixed} normal terms, by {self.method}. "
            "Losses are their means, and any anchor is applied to those."
        )
        correlations = self._correlations()
        return words, {} if correlations is None else {"correlations": correlations}


@dataclass(frozen=True)
class _Fitting:
    problem: Problem
    random: np.ndarray
    view: Spreads
    pooled: Estimate
    second: list[Estimate]

    @property
    def start(self) -> tuple[np.ndarray, Bounds, np.ndarray]:
        problem = self.problem
        restriction = self.problem.model.main.restriction
        bounds = Bounds(restriction.bound_matrix, restriction.bound_floor)
        answers = float(problem.weights[problem.tables["dce"].rows.respondent].sum())
        return spread_start(self.pooled, bounds, self.random, self.view.correlated, answers)

    def found(self, estimator: MixtureLikelihood, result: Estimate | Failure, method: str) -> MixedEstimate:
        means = self.problem.model.main.free_names
        row = spread_places(self.view.size, self.view.correlated)[0]
        stages = [require(result, [*means, *(f"sd:{means[index]}" for index in self.random[row])]), *self.second]
        return MixedEstimate(
            problem=self.problem,
            outcome=outcome_of(self.problem, stages),
            pooled=[self.pooled, *self.second],
            estimator=estimator,
            stages=stages,
            view=self.view,
            random=self.random,
            method=method,
        )

    def propagated(self, terms: PairedLogit) -> MixedEstimate | None:
        """The fit without draws, unless it does not converge or importance sampling finds fault with it."""
        problem = self.problem
        spec = self.problem.model.spec
        estimator = VarianceLikelihood.of(terms, len(problem.people), *self.start)
        estimator.scaled = tuple(place for place, p in enumerate(_free(problem)) if p.power == 1 or p.name == "side_a")
        result = estimator.fit(problem.weights)
        if isinstance(result, Failure) and result.cause == "unconverged":
            return None
        found = self.found(estimator, result, "expectation propagation over each respondent's pairs")
        estimate = found.stages[0]
        jacobian, errors, _ = found.errors()
        own = estimator.gradient(estimate.params, problem.weights)
        draws = max(_CHECK_DRAWS, -(-(spec.mixed_draws or 0) // _LEAST_SETS))
        moves = []
        for sets in range(1, _MOST_SETS + 1):
            gradient = sampled_loglik(terms, estimate.params, problem.weights, draws, (spec.seed, sets))[1]
            moves.append(jacobian @ estimate.covariance @ (gradient - own) / errors)
            if sets < _LEAST_SETS:
                continue
            moved = np.abs(np.mean(moves, 0))
            if moved.max() < ENOUGH:
                found.outcome.notes.append(
                    f"Importance sampling with {sets * draws:,} draws a respondent would move a mean or SD by up to "
                    f"{moved.max():.2f} standard errors, so the integrals are accurate. Only this check uses draws."
                )
                return found
            if sets > _LEAST_SETS + 1 and (moved - 4 * np.std(moves, 0, ddof=1) / np.sqrt(sets)).max() > ENOUGH:
                break
        return None

    def simulated(self) -> MixedEstimate:
        problem = self.problem
        seed = self.problem.model.spec.seed
        terms = mixed_terms(problem, self.random)
        start, bounds, information = self.start
        estimator = SimulatedLikelihood.of(terms, len(problem.people), start, bounds, information)
        for draws in _draw_counts(problem, len(self.random)):
            estimator = replace(estimator, terms=terms.drawn(draws, (seed, 0)), start=start)
            method = f"{draws:,} scrambled Sobol draws a respondent"
            found = self.found(estimator, estimator.fit(problem.weights), method)
            estimate = found.stages[0]
            jacobian, errors, _ = found.errors()
            others = (terms.drawn(draws, (seed, more)) for more in (1, 2, 3))
            moved = float((np.abs(jacobian @ estimator.move_with(others, estimate, problem.weights)) / errors).max())
            if moved < ENOUGH:
                break
            start = estimate.params
        check = f"Four times the {draws:,} draws a respondent would move a mean or SD by up to {moved:.2f}"
        if moved < ENOUGH:
            found.outcome.notes.append(f"{check} standard errors, so there were enough.")
        else:
            text = f"Too few draws. {check} standard errors. Raise --mixed-draws, or name fewer --mixed-terms."
            found.outcome.warnings.append(Caution("integration", text))
        return found


def _mean_weight(problem: Problem) -> float:
    return float(problem.weights[problem.weights > 0].mean())


def estimate_mixed(problem: Problem) -> MixedEstimate:
    model = problem.model
    spec = problem.model.spec
    random = random_terms(problem)
    correlated = spec.mixed == "correlated"
    means = model.main.free_names
    row = spread_places(len(random), correlated)[0]
    if len(row) > _MAX_SPREADS:
        raise InputError(f"--mixed: {len(row):,} spreads are too many; the limit is {_MAX_SPREADS}. Use --mixed-terms.")
    paired = paired_terms(problem, random)
    if paired is None:
        _draw_counts(problem, len(random))  # refuses too many before any work is done
    pooled, *second = problem.estimate()
    check_anchor(Uncertainty(model, outcome_of(problem, [pooled, *second]).estimates, "delta"), final=False)
    fitting = _Fitting(problem, random, Spreads(model.valuation, len(means), len(random), correlated), pooled, second)
    found = (paired and fitting.propagated(paired)) or fitting.simulated()
    found.outcome.warnings.extend(_zero_warnings(found.names, *found.at_zero()))
    found.outcome.warnings.extend(_scale_warnings(*found.logistic_share()))
    if spec.coding != "level":
        found.outcome.notes.append("SDs are of each level's whole loss, whatever the --coding.")
    return found


POPULATION = Population(
    flag="--mixed",
    estimator=lambda problem, _: estimate_mixed(problem),
    options=OF_LIKELIHOODS | {"mixed", "mixed_terms", "mixed_draws"},
    kinds=frozenset({"dce"}),
    forms=frozenset(BUILT_IN_FORMS),
    reasons={
        "tables": "It is a model of choices alone, which TTO answers can anchor with --anchor worst-observed, "
        "worst-predicted or mapping. For several tables, use --bayes or --classes",
        "form": "It needs one that is linear in its losses: main, multiplicative or states",
    },
)
