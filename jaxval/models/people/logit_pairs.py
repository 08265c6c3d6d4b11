"""The panel mixed logit of pairs with independent terms, integrated over the utilities of a person's tasks.

With slopes D and variances v, those utilities are normal with covariance D diag(v) Dᵀ. Seven pairs thus need seven
dimensions however many terms vary, and everyone who gave the same answers shares one integral.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxval.models.people.logit_draws import LogitIntegral, LogitUtility
from jaxval.models.people.normal import Spread
from jaxval.models.people.population import Evidence
from jaxval.numerics.compiling import quick_program, stored
from jaxval.numerics.propagation import (
    Approximation,
    Derivatives,
    covariance_of,
    dot,
    in_pieces,
    integrated,
    propagated,
    rough_hessian,
    sampled,
    with_derivatives,
)
from jaxval.numerics.sparse import add_up, gathered, take
from jaxval.numerics.terms import NoQuadrature
from jaxval.numerics.trees import Array, pytree, static

_CERTAIN = 60.0  # the advantage of the choice in a task that only pads
_LINEAR = 1e-11  # a second difference of the utilities that is only rounding


@pytree
class Patterns:
    """The distinct sets of answers. An answer is a chosen and a rejected alternative, of the flattened utilities."""

    chosen: Array
    rejected: Array
    answers: Array  # (tasks, patterns): which each holds; one past the last answer pads
    of_respondent: Array

    @staticmethod
    def of(respondent: Array, task: Array, choice: Array, alike: Array, people: int) -> Patterns:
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


def _at(answers: Array, by_answer: Array) -> Array:
    """With the shape of `answers` in the place of the last axis."""
    return stored(jnp.asarray(stored(by_answer)).at[..., answers].get(mode="promise_in_bounds"))


class Linearised(NamedTuple):
    """The chosen alternatives' advantages near some parameters. Arrays end in answers, or in (tasks, patterns)."""

    mean: Array
    slopes: Array  # in independent normals
    by_means: Array  # the derivative of `mean` in each of the means
    by_random: Array  # and in the random ones
    bends: Array  # the derivative of `slopes` in each of the curved means
    variances: Array  # (normals,)

    def at(self, answers: Array) -> Linearised:
        return Linearised._make([*(_at(answers, table) for table in self[:-1]), self.variances])


@pytree
class PairedLogit(NoQuadrature):
    """As `MixedLogit`, without draws.

    If `searched`, the parameters have variances in the place of independent SDs, or all of a square L by rows.
    """

    utility: Callable[[Array], Array]
    patterns: Patterns
    spread: Spread = static()
    curved: tuple[int, ...] = static(default=())  # the means in which utilities are not linear; none of them is random
    searched: bool = static(default=False)

    @property
    def means(self) -> int:
        return self.spread.means

    @property
    def places(self) -> tuple[np.ndarray, np.ndarray]:
        return self.spread.places

    def __call__(self, params: Array) -> Array:
        return take(integrated(*self.utilities(params)), self.patterns.of_respondent)

    def _advantages(self, means: Array, places: Sequence[int]) -> tuple[Array, Array]:
        """Of each answer's chosen alternative; and their slopes in the means at these places, one a row."""

        def advantage(mean: Array) -> Array:
            utility = self.utility(mean).ravel()
            return jnp.append(take(utility, self.patterns.chosen) - take(utility, self.patterns.rejected), _CERTAIN)

        return jax.vmap(lambda move: jax.jvp(advantage, (means,), (move,)), out_axes=(None, 0))(
            np.eye(self.means)[list(places)]
        )

    def _loadings(self, params: Array, slopes: Array) -> Array:
        """Slopes in independent normals, from those in the random terms."""
        if not self.spread.correlated:
            return slopes
        factor = params[self.means :].reshape(slopes.shape[-2], -1) if self.searched else self.spread.factor(params)
        return factor.T @ slopes

    def _variances(self, params: Array) -> Array:
        """Of those normals."""
        if self.spread.correlated:
            return jnp.ones(len(self.spread.random))
        return params[self.means :] if self.searched else params[self.means :] ** 2

    def utilities(self, params: Array) -> tuple[Array, Array, Array]:
        """The chosen alternatives' advantages: their mean, their slopes in independent normals, and the variances."""
        mean, slopes = self._advantages(params[: self.means], self.spread.random)
        answers = self.patterns.answers
        return _at(answers, mean), _at(answers, self._loadings(params, slopes)), self._variances(params)

    def linearised(self, params: Array) -> Linearised:
        means = params[: self.means]
        random = np.array(self.spread.random)
        mean, by_means = self._advantages(means, range(self.means))

        def bend(move: Array) -> Array:
            return jax.jvp(lambda at: self._advantages(at, self.spread.random)[1], (means,), (move,))[1]

        bends: Array = jnp.zeros((0, len(random), len(mean)))
        if self.curved:
            bends = jax.vmap(bend)(np.eye(self.means)[list(self.curved)])
        tables = (
            mean,
            self._loadings(params, by_means[random]),
            by_means,
            by_means[random],
            self._loadings(params, bends),
        )
        return Linearised._make([*map(stored, tables), self._variances(params)])

    def scores(self, params: Array, at: Linearised, found: Derivatives) -> Array:
        """Each pattern's, a column, from its integral's derivatives. From NumPy's arrays, it needs no compiling."""
        xp = found.by_mean.__array_namespace__()
        along = found.along_slopes.swapaxes(0, 1)
        by_means = dot(at.by_means.swapaxes(0, 1), found.by_mean)
        for place, bends in zip(self.curved, at.bends, strict=True):
            by_bending = 2 * at.variances @ dot(bends.swapaxes(0, 1), along)
            by_means = by_means + np.eye(self.means)[place][:, None] * by_bending
        if self.spread.correlated:
            by_spreads = 2 * dot(at.by_random.swapaxes(0, 1)[:, :, None], along)
            by_spreads = by_spreads.reshape(-1, by_means.shape[1]) if self.searched else by_spreads[self.places]
        else:
            by_spreads = found.by_variance * (1.0 if self.searched else 2 * params[self.means :, None])
        return xp.concat([by_means, by_spreads])

    def scored(self, params: Array) -> tuple[Array, Array]:
        """Each respondent's log-likelihood and score, from one pass."""
        by_answer = self.linearised(params)

        def piece(answers: Array) -> tuple[Array, Array]:
            at = by_answer.at(answers)
            values, found = with_derivatives(at.mean, at.slopes, at.variances)
            return values, self.scores(params, at, found)

        values, scores = in_pieces(piece, self.patterns.answers)
        return take(values, self.patterns.of_respondent), take(scores.T, self.patterns.of_respondent)

    def rough_information(self, params: Array, weights: Array) -> Array:
        """In independent variances, for about the cost of a gradient. It does not hold for the `curved` means."""
        random = self.spread.random
        order = [*random, *(place for place in range(self.means) if place not in random)]
        mean, moves = (_at(self.patterns.answers, each) for each in self._advantages(params[: self.means], order))
        totals = add_up(weights, self.patterns.of_respondent, mean.shape[1])
        hessian = rough_hessian(mean, moves[: len(random)], self._variances(params), moves, totals)
        back = np.r_[np.argsort(order), self.means : len(params)]
        return -hessian[back][:, back]

    def in_variances(self) -> PairedLogit:
        return replace(self, searched=True)

    in_square = in_variances

    @property
    def cost(self) -> int:
        tasks, patterns = self.patterns.answers.shape
        return int(patterns * tasks * (tasks + len(self.spread.random)) // 4)

    def sampled_gradients(
        self, params: np.ndarray, weights: np.ndarray, draws: int, seeds: Iterable[tuple[int, ...]]
    ) -> Iterator[np.ndarray]:
        """By importance sampling on the host, for each seed, with so many draws a respondent."""
        at, posterior = jax.device_get(_approximated(self, params))
        covariance = np.asarray(covariance_of(at.slopes, at.variances))
        for seed in seeds:
            found = sampled(at.mean, covariance, posterior, draws * np.bincount(self.patterns.of_respondent), seed)
            scores = self.scores(params, at, Derivatives.of(found.by_mean, found.by_covariance, at.slopes))
            yield np.asarray(scores @ np.bincount(self.patterns.of_respondent, weights))

    def compile_sampling(self, params: np.ndarray) -> None:
        _approximated(self, params)


@quick_program
def _approximated(terms: PairedLogit, params: Array) -> tuple[Linearised, Approximation]:
    at = terms.linearised(params).at(terms.patterns.answers)
    covariance = jnp.einsum("k,ksn,ktn->stn", at.variances, at.slopes, at.slopes)  # quicker to compile than `dot`
    return at, propagated(at.mean, covariance)


utility_at = quick_program(LogitUtility.__call__)


@pytree
class Propagation(LogitIntegral):
    """The `Integral`. Where shapes may follow the answers, those who gave the same ones share an integral."""

    respondent: Array  # of each row
    row: Array  # (tasks, respondents): their rows; one past the last pads
    alike: Array  # (distinct tasks, 2): equal for alternatives whose utilities are
    curved: tuple[int, ...] = static()  # the means in which utilities are not linear

    @staticmethod
    def of(
        utility: LogitUtility, task: np.ndarray, respondent: np.ndarray, respondents: int, start: np.ndarray
    ) -> Propagation:
        """`start` are any means near which to compare utilities."""
        order = np.lexsort((task, respondent))
        counts = np.bincount(respondent, minlength=respondents)
        row = np.full((counts.max(), respondents), len(task))
        row[np.arange(len(order)) - np.repeat(np.cumsum(counts) - counts, counts), respondent[order]] = order
        return Propagation(utility, task, respondent, row, _alike(utility, start), _curved(utility, start))

    def terms(self, spread: Spread, evidence: Evidence) -> PairedLogit:
        choice, kept = self.choices(evidence)
        curved = tuple(place for place in self.curved if place not in spread.random)
        if kept is None and evidence.settled:
            patterns = Patterns.of(self.respondent, self.task, choice, self.alike, evidence.respondents)
            return PairedLogit(self.utility, patterns, spread, curved)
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
        return PairedLogit(self.utility, patterns, spread, curved)


def _curved(utility: LogitUtility, start: np.ndarray) -> tuple[int, ...]:
    """The means in which the utilities' slopes differ between two arbitrary points."""
    probes = start + np.random.default_rng(0).uniform(0.01, 0.1, (2, len(start)))
    shown = np.asarray(utility.shown)
    at_probes = [np.asarray(utility_at(utility, probe))[shown] for probe in probes]

    def is_linear(move: np.ndarray) -> bool:
        moved = [np.asarray(utility_at(utility, probe + move))[shown] for probe in probes]
        return np.allclose(moved[0] - at_probes[0], moved[1] - at_probes[1], rtol=0, atol=_LINEAR)

    return tuple(place for place, move in enumerate(0.1 * np.eye(len(start))) if not is_linear(move))


def _alike(utility: LogitUtility, start: np.ndarray) -> np.ndarray:
    """A number for each alternative of each task, equal where utilities are equal at arbitrary parameters."""
    probes = start + np.random.default_rng(0).uniform(0.01, 0.1, (2, len(start)))
    found = np.stack([np.asarray(utility_at(utility, probe)).ravel() for probe in probes], 1)
    found = np.where(np.isfinite(found), found.round(11) + 0.0, np.arange(len(found))[:, None])
    return np.unique(found, axis=0, return_inverse=True)[1].reshape(-1, 2)
