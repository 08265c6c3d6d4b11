"""`fit --bayes`: the hierarchical models, from their options to their posterior."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxval.bayes import checks as bayes_checks
from jaxval.bayes import respondents as bayes_people
from jaxval.bayes import sampling
from jaxval.bayes.departure import against_maximum_likelihood
from jaxval.bayes.personal import SIGMA_FLOOR
from jaxval.bayes.posterior import Hierarchy, spread_names
from jaxval.engine.estimators.estimate import Estimate
from jaxval.engine.inference import nuts
from jaxval.engine.inference.intervals import percentile_interval
from jaxval.fitted.outcome import Outcome
from jaxval.options.run import Running
from jaxval.people.estimated import Additions
from jaxval.problem.problem import Problem
from jaxval.results.fit import FitRecord
from jaxval.results.storage import replicates_frame


@dataclass(frozen=True, eq=False)
class Posterior:
    problem: Problem
    outcome: Outcome
    pooled: Sequence[Estimate]
    hierarchy: Hierarchy
    priors: pd.DataFrame
    chains: nuts.Chains

    def mean_model(self) -> Outcome:
        return self.outcome

    def additions(self, mean: FitRecord) -> Additions:
        problem = self.problem
        chains = self.chains
        shared = chains.shared.reshape(-1, self.hierarchy.shared)
        spreads = np.asarray(self.hierarchy.spreads(shared))
        own = sampling.summarised(*_with_spreads(mean, self.hierarchy.spread_names, spreads), self.priors, chains)
        under_priors = np.hstack([self.hierarchy.under_prior(shared), spreads])
        warnings = [*own.warnings, *bayes_checks.posterior_warnings(own.parameters, self.priors, under_priors)]
        tables = bayes_people.tables(problem, self.hierarchy, chains.positions, mean)
        warnings += bayes_checks.misfit_warnings(tables["posterior_predictive"])
        notes, departure = against_maximum_likelihood(problem, self.outcome.estimates)
        return replace(
            own,
            tables={**tables, **own.tables},
            words={"model": _model_in_words(problem, self.priors), **own.words},
            notes=notes,
            warnings=(*departure, *warnings),
        )


def sample_posterior(problem: Problem, running: Running) -> Posterior:
    model = problem.model
    priors = priors_of(problem)
    hierarchy = Hierarchy.build(
        model.main.joint,
        model.main.restriction,
        problem.tables,
        priors["sd"].to_numpy(),
        common_sigma=_has_common_sigma(problem),
    )
    chains = draw_chains(problem, hierarchy, running)
    free = np.asarray(hierarchy.free(chains.shared.reshape(-1, hierarchy.shared)))
    outcome = Outcome(sampling.posterior_estimates(model, free, free), loglik=None, free_parameters=hierarchy.shared)
    return Posterior(problem, outcome, pooled=(), hierarchy=hierarchy, priors=priors, chains=chains)


def _has_common_sigma(problem: Problem) -> bool:
    return problem.model.spec.bayes_model == "common-sigma"


def priors_of(problem: Problem) -> pd.DataFrame:
    """One row for each free parameter, then each spread."""
    main = problem.model.main
    priors = [sampling.prior_of(main.joint.parameters[index], main.latent) for index in main.restriction.free_index]
    spreads = spread_names(main.joint, _has_common_sigma(problem))
    priors += [sampling.Prior(name, name, positive=True) for name in spreads]
    return sampling.priors_table(priors, problem.model.spec)


def draw_chains(problem: Problem, hierarchy: Hierarchy, running: Running) -> nuts.Chains:
    spec = problem.model.spec
    main = problem.model.main
    suggested = {k: v for r in main.joint.responses for k, v in r.start(problem.tables[r.kind].rows).items()}
    rng = np.random.default_rng(spec.seed)
    centre = main.start(suggested)
    starts = np.array([hierarchy.start(centre, rng) for _ in range(spec.chains)])

    def watched(shared: np.ndarray) -> np.ndarray:
        return np.concatenate([hierarchy.free(shared), shared], axis=-1)

    return sampling.run_chains(hierarchy, starts, spec, running, shared=hierarchy.shared, watched=watched)


def _with_spreads(fit: FitRecord, names: tuple[str, ...], spreads: np.ndarray) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The parameters and their draws, with the spreads among them, and without the columns of a significance test."""
    assert fit.replicates is not None
    lower, upper = percentile_interval(spreads.T).T
    rows = {"term": names, "estimate": spreads.mean(0), "se": spreads.std(0, ddof=1), "lower": lower, "upper": upper}
    parameters = pd.concat([fit.parameters.drop(columns=["z", "p"]), pd.DataFrame(rows)], ignore_index=True)
    return parameters, replicates_frame(np.hstack([fit.replicates.to_numpy(), spreads]), list(parameters["term"]))


def _model_in_words(problem: Problem, priors: pd.DataFrame) -> str:
    sigma = "and σ, gamma with mean sigma and coefficient of variation sigma_cv"
    if _has_common_sigma(problem):
        sigma = "with one σ for everyone"
    own = {
        "tto": f"TTO losses, normal about the mean with SD sd_tto, {sigma} (and {SIGMA_FLOOR:g}² added to σ²)",
        "dce": "choice coefficients, normal about θ × the mean losses with SD sd_dce",
    }
    text = f"Hierarchical: each respondent has their own {'; and '.join(own[kind] for kind in problem.tables)}. "
    text += sampling.priors_in_words(priors)
    if problem.model.main.latent:
        text += " The latent losses' prior widens with the noise that sd_dce adds."
    return text
