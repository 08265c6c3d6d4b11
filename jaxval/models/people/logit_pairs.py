"""The panel mixed logit of pairs with independent terms, integrated over the utilities of a person's tasks.

With slopes D and variances v, those utilities are normal with covariance D diag(v) Dᵀ. Seven pairs thus need seven
dimensions however many terms vary, and everyone who gave the same answers shares one integral.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from jaxval.models.people.logit_draws import LogitIntegral, LogitUtility
from jaxval.models.people.normal import Spread
from jaxval.models.people.population import Evidence
from jaxval.numerics.compiling import quick_program
from jaxval.numerics.propagation import Approximation, integrated, propagated, sampled
from jaxval.numerics.sparse import gathered, take
from jaxval.numerics.terms import NoQuadrature
from jaxval.numerics.trees import Array, pytree, static

_CERTAIN = 60.0  # the advantage of the choice in a task that only pads


@pytree
class Patterns:
    """The distinct sets of answers. An answer is a chosen and a rejected alternative, of the flattened utilities."""

    chosen: Array
    rejected: Array
    answers: Array  # (tasks, patterns): which each holds; one past the last answer pads
    of_respondent: Array

    @staticmethod
    def of(respondent: np.ndarray, task: np.ndarray, choice: np.ndarray, alike: np.ndarray, people: int) -> Patterns:
        """From answers, one a row. `alike` (distinct tasks, 2) is equal for alternatives whose utilities are."""
        _, example, kind = np.unique(alike.ravel(), return_index=True, return_inverse=True)
        pairs = np.column_stack([kind[2 * task + choice], kind[2 * task + 1 - choice]])
        distinct, answer = np.unique(pairs, axis=0, return_inverse=True)
        order = np.lexsort((answer.ravel(), respondent))
        counts = np.bincount(respondent, minlength=people)
        place = np.arange(len(order)) - np.repeat(np.cumsum(counts) - counts, counts)
        answers = np.full((people, counts.max()), len(distinct))
        answers[respondent[order], place] = answer.ravel()[order]
        patterns, pattern = np.unique(answers, axis=0, return_inverse=True)
        return Patterns(example[distinct[:, 0]], example[distinct[:, 1]], patterns.T.copy(), pattern.ravel())


@pytree
class PairedLogit(NoQuadrature):
    """As `MixedLogit`, without draws. The parameters are the means, then the SDs or, if `squared`, the variances."""

    utility: Callable[[Array], Array]
    patterns: Patterns
    spread: Spread = static()
    squared: bool = static(default=False)

    @property
    def means(self) -> int:
        return self.spread.means

    def __call__(self, params: Array) -> Array:
        return take(integrated(*self.utilities(params)), self.patterns.of_respondent)

    def utilities(self, params: Array) -> tuple[Array, Array]:
        """The mean (tasks, patterns) and covariance (tasks, tasks, patterns) of the chosen alternatives' advantages."""
        patterns = self.patterns
        spreads = params[self.means :]

        def advantage(mean: Array) -> Array:
            utility = self.utility(mean).ravel()
            return jnp.append(take(utility, patterns.chosen) - take(utility, patterns.rejected), _CERTAIN)

        mean, along = jax.linearize(advantage, params[: self.means])
        slopes = take(jax.vmap(along, out_axes=1)(np.eye(self.means)[list(self.spread.random)]), patterns.answers.T)
        covariance = (slopes * (spreads if self.squared else spreads**2)) @ slopes.swapaxes(1, 2)
        return take(mean, patterns.answers), jnp.moveaxis(covariance, 0, -1)

    def in_variances(self) -> PairedLogit:
        return replace(self, squared=True)

    @property
    def cost(self) -> int:
        tasks, patterns = self.patterns.answers.shape
        return int(patterns * tasks * (tasks + len(self.spread.random)) // 4)

    def sampled(
        self, params: np.ndarray, weights: np.ndarray, draws: int, seed: tuple[int, ...]
    ) -> tuple[float, np.ndarray]:
        """The log-likelihood and its gradient by importance sampling, with so many draws a respondent. On the host."""
        pattern = self.patterns.of_respondent
        mean, covariance, posterior = jax.device_get(_normals(self, params))
        found = sampled(mean, covariance, posterior, draws * np.bincount(pattern), seed)
        totals = np.bincount(pattern, weights)
        gradient = _in_parameters(self, params, (totals * found.by_mean, totals * found.by_covariance))
        return float(totals @ found.log_chance), np.asarray(gradient)


@quick_program
def _normals(terms: PairedLogit, params: Array) -> tuple[Array, Array, Approximation]:
    mean, covariance = terms.utilities(params)
    return mean, covariance, propagated(mean, covariance)


@quick_program
def _in_parameters(terms: PairedLogit, params: Array, jacobian: tuple[Array, Array]) -> Array:
    return jax.vjp(terms.utilities, params)[1](jacobian)[0]


utility_at = quick_program(LogitUtility.__call__)


@pytree
class Propagation(LogitIntegral):
    """The `Integral`. Where shapes may follow the answers, those who gave the same ones share an integral."""

    respondent: Array  # of each row
    row: Array  # (tasks, respondents): their rows; one past the last pads
    alike: Array  # (distinct tasks, 2): equal for alternatives whose utilities are

    @staticmethod
    def of(
        utility: LogitUtility, task: np.ndarray, respondent: np.ndarray, respondents: int, start: np.ndarray
    ) -> Propagation:
        """`start` are any means near which to compare utilities."""
        order = np.lexsort((task, respondent))
        counts = np.bincount(respondent, minlength=respondents)
        row = np.full((counts.max(), respondents), len(task))
        row[np.arange(len(order)) - np.repeat(np.cumsum(counts) - counts, counts), respondent[order]] = order
        return Propagation(utility, task, respondent, row, _alike(utility, start))

    def terms(self, spread: Spread, evidence: Evidence) -> PairedLogit:
        choice, kept = self.choices(evidence)
        if kept is None and evidence.settled:
            patterns = Patterns.of(self.respondent, self.task, choice, self.alike, evidence.respondents)
            return PairedLogit(self.utility, patterns, spread)
        alternatives = np.arange(self.utility.shown.size)
        answer = 2 * self.task + choice
        xp = answer.__array_namespace__()
        answer = answer if kept is None else xp.where(kept > 0, answer, len(alternatives))
        patterns = Patterns(
            chosen=alternatives,
            rejected=alternatives.reshape(-1, 2)[:, ::-1].ravel(),
            answers=gathered(xp.append(answer, len(alternatives)), self.row),
            of_respondent=np.arange(evidence.respondents),
        )
        return PairedLogit(self.utility, patterns, spread)


def _alike(utility: LogitUtility, start: np.ndarray) -> np.ndarray:
    """A number for each alternative of each task, equal where utilities are equal at arbitrary parameters."""
    probes = start + np.random.default_rng(0).uniform(0.01, 0.1, (2, len(start)))
    found = np.stack([np.asarray(utility_at(utility, probe)).ravel() for probe in probes], 1)
    found = np.where(np.isfinite(found), found.round(11) + 0.0, np.arange(len(found))[:, None])
    return np.unique(found, axis=0, return_inverse=True)[1].reshape(-1, 2)
