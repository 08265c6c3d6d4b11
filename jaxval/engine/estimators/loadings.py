"""Maximum likelihood for many correlated normal terms, maximised in a square root of their covariance.

Parameters that come in or go out are the means, then the lower triangle of the Cholesky factor L by rows. A small
variance early in L leaves the rest of it ill determined, so the search is free to use every entry of a square L. It is
rotated to a triangle at the end.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import ClassVar, Protocol, Self

import jax
import numpy as np

from jaxval.engine.estimators.estimate import Estimate, Failure, mean_weight
from jaxval.engine.estimators.mixture import MixtureLikelihood
from jaxval.engine.optimise.bfgs import BfgsState, maximised_on_host
from jaxval.engine.optimise.differences import Scored, by_differences, scored
from jaxval.engine.optimise.identification import diagnose
from jaxval.engine.optimise.newton import Bounds, Optimum, Point, feasible, free_directions, inverse_root
from jaxval.numerics.terms import TermFunction
from jaxval.numerics.trees import Array, pytree

# BFGS begins afresh from the respondents' scores after so many steps, as the curvature changes with L.
_ROUNDS = (10, 20, 40, *[150] * 8)
_ROUGH_ROUNDS = 2  # at full rank, to choose the start of a lower rank
_RIDGE = 0.03  # of the reference information: scores say nothing of a rotation of L, nor of a column at zero
_VAST = 30.0  # times the SDs at the start, beyond which the variances count as infinite


class Correlated(TermFunction, Scored, Protocol):
    @property
    def means(self) -> int: ...

    @property
    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and column in L of each of its parameters."""

    def in_square(self) -> Self:
        """With every entry of L as a parameter, by rows."""


@pytree
class LoadingLikelihood(MixtureLikelihood):
    terms: Correlated

    has_pilot: ClassVar[bool] = False  # a triangular L is too ill determined for chord steps

    @property
    def _count(self) -> int:
        """Of the random terms."""
        return int(self.terms.places[0].max()) + 1

    @property
    def _rank(self) -> int:
        return int(self.terms.places[1].max()) + 1

    def _among_all(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The places of the means and of these entries, among the means and the square L."""
        return np.r_[: self.terms.means, self.terms.means + rows * self._count + columns]

    def _square(self, params: np.ndarray) -> np.ndarray:
        square = np.zeros(self.terms.means + self._count**2)
        square[self._among_all(*self.terms.places)] = params
        return square

    def _factor(self, square: np.ndarray) -> np.ndarray:
        return square[self.terms.means :].reshape(self._count, self._count)

    def _triangle(self, square: np.ndarray) -> np.ndarray:
        factor = np.linalg.qr(self._factor(square).T).R.T
        factor *= np.where(np.diag(factor) < 0, -1, 1)
        return np.r_[square[: self.terms.means], factor[self.terms.places]]

    @property
    def _row_information(self) -> np.ndarray:
        """The reference information of any entry in each row of L."""
        return np.diag(self.reference.information)[self.terms.means :][self.terms.places[1] == 0]

    @property
    def _first_sds(self) -> np.ndarray:
        """The SDs with which a search starts. Each adds as much as any other to the variance of an answer."""
        return np.asarray(self.start[self.terms.means] * np.sqrt(self._row_information[0] / self._row_information))

    def _climbed(self, weights: np.ndarray, square: np.ndarray, rank: int, rounds: int) -> tuple[np.ndarray, bool]:
        """Where the means and the first `rank` columns of L end, and whether they converged."""
        means = self.terms.means
        rows, columns = np.indices((self._count, rank)).reshape(2, -1)
        free = self._among_all(rows, columns)
        ridge = _RIDGE * np.diag(np.r_[np.diag(self.reference.information)[:means], self._row_information[rows]])
        ridge *= weights.sum() / len(weights) / mean_weight(weights)
        ridge[:means, :means] = 0
        bounds = Bounds(np.pad(self.bounds.matrix[:, :means], ((0, 0), (0, len(rows)))), self.bounds.floor)
        terms = jax.device_put(self.terms.in_square())

        def whole(own: Array) -> np.ndarray:
            return np.bincount(free, own, len(square))

        def objective(own: Array) -> tuple[np.ndarray, np.ndarray]:
            values, scores = jax.device_get(scored(terms, whole(own)))
            return weights @ values, (weights @ scores)[free]

        own = square[free]
        for steps in _ROUNDS[:rounds]:
            scores = np.asarray(scored(terms, whole(own))[1])[:, free]
            root = inverse_root((scores.T * weights) @ scores + ridge)
            last = maximised_on_host(objective, BfgsState.begun(own, root @ root.T, bounds), bounds, steps)
            own = np.asarray(last.end)
            sds = np.linalg.norm(self._factor(whole(own)), axis=1)
            if last.converged or last.lost or not np.median(sds / self._first_sds) < _VAST:
                break
        return whole(own), bool(last.converged)

    def _begun(self, weights: np.ndarray) -> np.ndarray:
        """Independent terms; or for a lower rank, the main components of a rough fit of full rank."""
        square = np.r_[feasible(self.start, self.bounds)[: self.terms.means], np.diag(self._first_sds).ravel()]
        if self._rank == self._count:
            return square
        square, _ = self._climbed(weights, square, self._count, _ROUGH_ROUNDS)
        directions = np.linalg.svd(self._factor(square) / self._first_sds[:, None])[2]
        return np.r_[square[: self.terms.means], (self._factor(square) @ directions.T).ravel()]

    def _peak(self, totals: np.ndarray, square: np.ndarray, unit: float) -> Optimum | Failure:
        square, converged = self._climbed(totals / unit, square, self._rank, len(_ROUNDS))
        end = self._triangle(square)
        if not converged:
            return Failure("unconverged", np.arange(len(end)) >= self.terms.means)
        point = self._evaluate(totals, end)
        optimum = self._reached(point, unit) or Optimum(point, False, end - self.start, ())
        return diagnose(self.reference, optimum, free_directions(self.bounds, optimum.active)) or optimum

    def maximum(self, totals: np.ndarray, start: np.ndarray, unit: float = 1.0) -> Optimum | Failure:
        return self._peak(totals, self._revived(start), unit)

    def _revived(self, params: np.ndarray) -> np.ndarray:
        """The square L with no column at zero, where it would have no gradient and so would stay."""
        return self._square(params) + np.r_[np.zeros(self.terms.means), np.diag(self._first_sds).ravel() / 10]

    def _first_peak(self, totals: np.ndarray, unit: float) -> tuple[Self, Optimum | Failure]:
        return self, self._peak(totals, self._begun(totals / unit), unit)

    def refit(self, weights: np.ndarray, estimate: Estimate) -> np.ndarray | None:
        """It needs no Hessian."""
        if not weights.any():
            return None
        square = self._revived(estimate.params)
        square, converged = self._climbed(weights / mean_weight(weights), square, self._rank, len(_ROUNDS))
        return self._triangle(square) if converged else None

    def _evaluate(self, totals: np.ndarray, params: np.ndarray, with_scores: bool = True) -> Point:
        free = self._among_all(*self.terms.places)
        return by_differences(self.terms.in_square(), totals, self._square(params), self.reference.information, free)

    def evaluator(self, totals: np.ndarray) -> Callable[..., Point]:
        return functools.partial(self._evaluate, totals)

    def compile(self) -> None:
        scored(jax.device_put(self.terms.in_square()), self._square(self.start))

    def support(self, estimate: Estimate) -> None:
        """A column of L at zero has no influence, and would pass for a direction that few respondents inform."""
        return
