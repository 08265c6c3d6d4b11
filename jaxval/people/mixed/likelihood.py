"""The two likelihoods of a study's mixed logit: by draws, and for short panels of pairs without them."""

from __future__ import annotations

from dataclasses import replace

import jax
import numpy as np

from jaxval.numerics.compiling import quick_program
from jaxval.numerics.propagation import Approximation, propagated, sampled
from jaxval.numerics.trees import Array
from jaxval.people.mixed.model import ChoiceUtility, MixedLogit, panels_of
from jaxval.people.mixed.pairs import PairedLogit, Patterns
from jaxval.people.population import Drawn
from jaxval.problem.problem import Problem

# With more pairs than this, draws of the terms are cheaper, and the utilities too correlated to approximate well.
_MOST_PAIRS = 20
_PAIRS_A_TERM = 1.6


def _utility(problem: Problem) -> tuple[ChoiceUtility, np.ndarray]:
    """The utilities of the distinct tasks, and each answer's task."""
    main = problem.model.main
    table = problem.tables["dce"]
    tasks, place = table.rows.distinct(answers=False)
    return ChoiceUtility(main.restriction.converter, replace(table, rows=tasks), main.joint), place


def mixed_terms(problem: Problem, random: np.ndarray, kept: np.ndarray | None = None) -> MixedLogit:
    """The simulated likelihood, still without draws."""
    utility, task = _utility(problem)
    rows = problem.tables["dce"].rows
    panels = panels_of(rows.respondent, task, rows.answers["choice"], utility.table.rows.tasks["shown"], kept)
    return MixedLogit(
        utility=utility,
        random=random,
        panels=panels,
        draws=(),
        means=len(problem.model.main.free_names),
        people=len(problem.people),
    )


def paired_terms(problem: Problem, random: np.ndarray, kept: np.ndarray | None = None) -> PairedLogit | None:
    """The likelihood without draws, if it suits this study."""
    rows = problem.tables["dce"].rows
    main = problem.model.main
    short = np.bincount(rows.respondent).max() <= min(_MOST_PAIRS, _PAIRS_A_TERM * len(random))
    if problem.model.spec.mixed != "independent" or rows.tasks["shown"].shape[1] != 2 or not short:
        return None
    utility, task = _utility(problem)
    if kept is None and not isinstance(problem, Drawn):
        alike = _alike(utility, main.start({}))
        patterns = Patterns.of(rows.respondent, task, rows.answers["choice"], alike, len(problem.people))
    else:
        patterns = _unmerged(problem, task, np.ones(len(rows), bool) if kept is None else kept)
    return PairedLogit(utility, random, patterns, len(main.free_names))


def _unmerged(problem: Problem, task: np.ndarray, kept: np.ndarray) -> Patterns:
    """One pattern a respondent, so that no shape depends on the answers. Those not `kept` become padding."""
    rows = problem.tables["dce"].rows
    people = len(problem.people)
    alternatives = np.arange(2 * (task.max() + 1))
    answer = np.where(kept, 2 * task + rows.answers["choice"], len(alternatives))
    order = np.lexsort((task, rows.respondent))
    counts = np.bincount(rows.respondent, minlength=people)
    place = np.arange(len(order)) - np.repeat(np.cumsum(counts) - counts, counts)
    answers = np.full((counts.max(), people), len(alternatives))
    answers[place, rows.respondent[order]] = answer[order]
    rivals = alternatives.reshape(-1, 2)[:, ::-1].ravel()
    return Patterns(chosen=alternatives, rejected=rivals, answers=answers, of_respondent=np.arange(people))


_utility_at = quick_program(ChoiceUtility.__call__)


def _alike(utility: ChoiceUtility, start: np.ndarray) -> np.ndarray:
    """A number for each alternative of each task, equal where utilities are equal at arbitrary parameters."""
    probes = start + np.random.default_rng(0).uniform(0.01, 0.1, (2, len(start)))
    found = np.stack([np.asarray(_utility_at(utility, probe)).ravel() for probe in probes], 1)
    found = np.where(np.isfinite(found), found.round(11) + 0.0, np.arange(len(found))[:, None])
    return np.unique(found, axis=0, return_inverse=True)[1].reshape(-1, 2)


def contrast_moments(problem: Problem, random: np.ndarray, means: np.ndarray) -> np.ndarray:
    """The mean of d dᵀ over answers, where d is how two alternatives of a task differ in their random terms' slopes."""
    utility, task = _utility(problem)
    shown = utility.table.rows.tasks["shown"]
    moved = np.vstack([means, means + np.eye(len(means))[random]])
    utilities = np.where(shown, np.stack([_utility_at(utility, at) for at in moved]), 0.0)
    slopes = utilities[1:] - utilities[0]  # exact, as utilities are linear in the random terms
    offered = shown.sum(1, keepdims=True)
    centred = (slopes - slopes.sum(2, keepdims=True) / offered) * shown
    answers = np.bincount(task, problem.weights[problem.tables["dce"].rows.respondent])
    weighted = centred * 2 / (offered - 1) * (answers / answers.sum())[:, None]
    return np.asarray(np.tensordot(weighted, centred, ((1, 2), (1, 2))))


@quick_program
def _normals(terms: PairedLogit, params: Array) -> tuple[Array, Array, Approximation]:
    mean, covariance = terms.utilities(params)
    return mean, covariance, propagated(mean, covariance)


@quick_program
def _in_parameters(terms: PairedLogit, params: Array, jacobian: tuple[Array, Array]) -> Array:
    return jax.vjp(terms.utilities, params)[1](jacobian)[0]


def sampled_loglik(
    terms: PairedLogit, params: np.ndarray, weights: np.ndarray, draws: int, seed: tuple[int, ...]
) -> tuple[float, np.ndarray]:
    """The log-likelihood and its gradient by importance sampling, with so many draws a respondent."""
    pattern = terms.patterns.of_respondent
    mean, covariance, posterior = jax.device_get(_normals(terms, params))
    found = sampled(mean, covariance, posterior, draws * np.bincount(pattern), seed)
    totals = np.bincount(pattern, weights)
    gradient = _in_parameters(terms, params, (totals * found.by_mean, totals * found.by_covariance))
    return float(totals @ found.log_chance), np.asarray(gradient)
