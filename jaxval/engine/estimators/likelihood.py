"""Maximum likelihood for any log-likelihood of the shape `(tally @ respondent weights) @ terms(params)`."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np

from jaxval.engine.estimators.estimate import Estimate, Failure, TermFunction
from jaxval.engine.estimators.replicators import Chord, Deferred, step_tolerance
from jaxval.engine.optimise.expansion import Expansion, worthwhile
from jaxval.engine.optimise.identification import diagnose, fragile_support
from jaxval.engine.optimise.lbfgs import maximise_unscaled
from jaxval.engine.optimise.newton import Bounds, Optimum, Point, feasible, free_directions, inverse_root, maximise
from jaxval.numerics.compiling import program, quick_program
from jaxval.numerics.padding import padded, tally_for
from jaxval.numerics.quadrature import GRID_NODES
from jaxval.numerics.sparse import Sparse
from jaxval.numerics.threads import ahead
from jaxval.numerics.trees import Array
from jaxval.numerics.tuned.tricks import Trick, uses

MAX_NODES = 600
_MAX_QUADRATURE_COST = 1_500_000
QUADRATURE_TOLERANCE = 2e-6
_COARSE_QUADRATURE = 1e-3  # an error above this doubles the nodes; a smaller one adds half
_LOGLIK_A_PARAMETER = 1000  # the log-likelihood may err by this many times as much as a parameter
_LARGE = 400  # parameters; beyond this, Hessians are too expensive to take at every step
_WORTH_OPTIMISING = 4_000_000  # numbers in a Hessian's intermediates, beyond which running outlasts compiling
_TANGENT_BUDGET = 1_000_000  # numbers held at once for each intermediate of a Hessian
_ACCELERATOR_TANGENT_BUDGET = 8 * _TANGENT_BUDGET

# Where a likelihood can have two peaks, refits of similar data may need every start. See `has_rival_peak`.
_ALWAYS_RIVALLED = 80  # respondents
_TRIALS_UP_TO = 200  # respondents
_TRIALS = 24
_RIVAL_REACH = 4.0  # standard deviations of the gap in log-likelihood, over samples
_SAME_PEAK = 1e-3  # in log-likelihood
ORDINARY_FIT_COST = 200  # of a fit from every start, in refits from the nearby optimum

_NEAR_BOUND = 3  # standard errors within which replicates are expected to meet a bound


def loglik(params: Array, data: tuple[TermFunction, Sparse], weights: Array) -> Array:
    """The log-likelihood under respondent weights: pure, and safe under jit, vmap and grad."""
    terms, tally = data
    return (tally @ weights) @ terms(params)


def derivatives(
    terms: TermFunction, tally: Sparse, params: Array, totals: Array, with_scores: Array
) -> tuple[Array, Array, Array, Array]:
    """Log-likelihood, gradient, negative Hessian, and (else zeros) each respondent's score."""

    def scores(jacobian: Array) -> Array:
        nothing = jnp.zeros((tally.shape[1], jacobian.shape[1]))
        return jax.lax.cond(with_scores, lambda: tally.T @ jacobian, lambda: nothing)

    return second_order(terms, params, totals, scores, _tangent_cost(terms, tally))


def _tangent_cost(terms: TermFunction, tally: Sparse) -> int:
    return terms.cost + len(tally.row) // 8


def second_order(
    terms: TermFunction, params: Array, totals: Array, scores: Callable[[Array], Array], cost: int
) -> tuple[Array, Array, Array, Array]:
    """As `derivatives`, where `scores` sums columns of the terms' Jacobian by respondent. Memory stays bounded."""

    def objective(at: Array) -> tuple[Array, Array]:
        values = terms(at)
        return totals @ values, values

    (value, gradient, _), along = jax.linearize(lambda at: _value_gradient_terms(objective, at), params)
    size = len(params)
    budget = _TANGENT_BUDGET if uses(Trick.PIECES) else _ACCELERATOR_TANGENT_BUDGET
    chunks = min(size, -(-size * cost // budget))
    width = -(-size // chunks)

    def columns(tangents: Array) -> tuple[Array, Array]:
        _, hessian, jacobian = jax.vmap(along)(tangents)
        return hessian, scores(jacobian.T)

    tangents = jnp.eye(chunks * width, size).reshape(chunks, width, size)
    if chunks == 1:
        hessian, summed = columns(tangents[0])
    else:
        hessian, summed = jax.lax.map(columns, tangents)
        hessian = hessian.reshape(-1, size)[:size]
        summed = summed.swapaxes(0, 1).reshape(-1, chunks * width)[:, :size]
    return value, gradient, -(hessian + hessian.T) / 2, summed


def _value_gradient_terms(
    objective: Callable[[Array], tuple[Array, Array]], params: Array
) -> tuple[Array, Array, Array]:
    (value, values), gradient = jax.value_and_grad(objective, has_aux=True)(params)
    return value, gradient, values


_derivatives = quick_program(derivatives)
_large_derivatives = program(derivatives)


@quick_program
def _first_order(terms: TermFunction, params: Array, totals: Array) -> tuple[Array, Array]:
    """The terms' values, and the log-likelihood's gradient."""
    values, pull_back = jax.vjp(terms, params)
    return values, pull_back(totals)[0]


@quick_program
def pinned(terms: TermFunction, params: Array) -> TermFunction:
    return terms.pinned(params)


def _with_twice_the_nodes(terms: TermFunction, params: np.ndarray, totals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`_first_order` under a finer quadrature. Nodes are placed by a program of its own, which all the others share."""
    nodes = 2 * terms.nodes
    if nodes:
        placed_alike = (terms.nodes < GRID_NODES) == (nodes < GRID_NODES)
        terms = pinned(jax.device_put(terms if placed_alike else terms.with_nodes(nodes)), params).with_nodes(nodes)
    return jax.device_get(_first_order(terms, params, totals))


@dataclass
class MaximumLikelihood:
    """`fit` raises the number of quadrature nodes in `terms` until more would not move the estimate."""

    terms: TermFunction
    tally: Sparse
    start: np.ndarray
    bounds: Bounds
    other_starts: tuple[np.ndarray, ...] = field(default=(), kw_only=True)  # where other peaks are known to lie
    rivalled: bool = field(default=False, kw_only=True)  # whether every replicate needs an ordinary fit
    lower_peaks: tuple[np.ndarray, ...] = field(default=(), kw_only=True)  # that the last `fit` came upon

    @property
    def cost(self) -> int:
        return self.terms.cost * (ORDINARY_FIT_COST if self.rivalled else 1)

    @property
    def _can_refine(self) -> bool:
        return 0 < self.terms.nodes < MAX_NODES and self.terms.cost < _MAX_QUADRATURE_COST

    def _evaluator(self, totals: np.ndarray) -> functools.partial[tuple[Point, np.ndarray]]:
        data = (self.terms, self.tally, totals)
        if more := padded(self.terms):
            data = (more.terms, tally_for(more, self.tally), np.bincount(more.place, totals, more.size))
        return functools.partial(_evaluate, self.tally.shape[1], *jax.device_put(data))

    def maximum(self, totals: np.ndarray, start: np.ndarray, unit: float = 1.0) -> Optimum | Failure:
        """The identified optimum for given totals of the terms, or why there is none."""
        evaluate = self._evaluator(totals)
        first = evaluate(feasible(start, self.bounds))[0]
        optimum = maximise(lambda params: evaluate(params)[0], first, self.bounds, unit)
        return diagnose(first, optimum, free_directions(self.bounds, optimum.active)) or optimum

    def _by_lbfgs(self, totals: np.ndarray) -> np.ndarray:
        return np.asarray(maximise_unscaled(self.terms, totals, self.start))

    def _on_finer_grids(self, optimum: Optimum | Failure, totals: np.ndarray, unit: float) -> Optimum | Failure:
        """A search that stalls may be following the error of too few nodes."""
        while _stalled(optimum) and self._can_refine:
            self.terms = self.terms.with_nodes(min(MAX_NODES, max(2 * GRID_NODES, 3 * self.terms.nodes)))
            optimum = self.maximum(totals, self.start, unit)
        return optimum

    def _highest(self, totals: np.ndarray, unit: float) -> Optimum | Failure:
        first = self.maximum(totals, self._by_lbfgs(totals) if len(self.start) > _LARGE else self.start, unit)
        coarse = self.terms
        optimum = self._on_finer_grids(first, totals, unit)
        if _stalled(optimum):
            self.terms = coarse
            retry = self.maximum(totals, self._by_lbfgs(totals), unit)
            optimum = optimum if isinstance(retry, Failure) else retry
        self.lower_peaks = ()
        for start in self.other_starts:
            if isinstance(optimum, Optimum) and isinstance(rival := self.maximum(totals, start, unit), Optimum):
                gain = (rival.point.value - optimum.point.value) / unit
                if abs(gain) > _SAME_PEAK:
                    optimum, lower = (rival, optimum) if gain > 0 else (optimum, rival)
                    self.lower_peaks += (lower.point.params,)
        return optimum

    def fit(self, weights: np.ndarray) -> Estimate | Failure:
        totals = self.tally.times(weights)
        unit = float(weights[weights > 0].mean())
        if self.terms.nodes:
            ahead(functools.partial(_with_twice_the_nodes, self.terms, self.start, totals))
        optimum = self._highest(totals, unit)
        error = 0.0
        while self.terms.nodes and not isinstance(optimum, Failure):
            error = self._quadrature_error(optimum, totals, unit)
            if error < QUADRATURE_TOLERANCE or not self._can_refine:
                break
            nodes = 2 * self.terms.nodes if error > _COARSE_QUADRATURE else 3 * self.terms.nodes // 2
            self.terms = self.terms.with_nodes(min(MAX_NODES, nodes))
            optimum = self._on_finer_grids(self.maximum(totals, optimum.point.params, unit), totals, unit)
        if isinstance(optimum, Failure):
            return optimum
        point, scores = self._evaluator(totals)(optimum.point.params, True)
        covariance = self._covariance(optimum)
        root = inverse_root(point.information)
        influence = (weights[:, None] * scores) @ covariance
        if error < QUADRATURE_TOLERANCE:
            error = 0.0
        return Estimate(
            params=point.params,
            covariance=covariance,
            influence=influence,
            loglik=point.value,
            active=optimum.active,
            preconditioner=root @ root.T,
            quadrature_error=error,
        )

    def _covariance(self, optimum: Optimum) -> np.ndarray:
        basis = free_directions(self.bounds, optimum.active)
        root = basis @ inverse_root(basis.T @ optimum.point.information @ basis)
        return root @ root.T

    def _quadrature_error(self, optimum: Optimum, totals: np.ndarray, unit: float) -> float:
        """How far twice the nodes would move a parameter, or a thousandth of how far they move the log-likelihood."""
        point = optimum.point
        values, gradient = _with_twice_the_nodes(self.terms, point.params, totals)
        moved = np.abs(self._covariance(optimum) @ (gradient - point.gradient)) / (1 + np.abs(point.params))
        return float(max(moved.max(initial=0), abs(totals @ values - point.value) / unit / _LOGLIK_A_PARAMETER))

    def refit(self, weights: np.ndarray, estimate: Estimate) -> np.ndarray | None:
        if not weights.any():
            return None
        peaks = self._peaks(weights, estimate)
        return max(peaks, key=lambda point: point.value).params if peaks else None

    def _peaks(self, weights: np.ndarray, estimate: Estimate) -> list[Point]:
        """The peak that is reached from `estimate`, then any other that the starts of `fit` lead to."""
        totals = self.tally.times(weights)
        unit = float(weights[weights > 0].mean())
        peaks: list[Point] = []
        starts = [estimate.params]
        if self.other_starts:
            starts += [self.start, *self.other_starts]
        for start in starts:
            found = self.maximum(totals, start, unit)
            if isinstance(found, Optimum) and all(abs(found.point.value - p.value) > _SAME_PEAK * unit for p in peaks):
                peaks.append(found.point)
        return peaks

    def has_rival_peak(self, estimate: Estimate, weights: np.ndarray) -> bool:
        """Whether data like these may be highest on a peak that steps from `estimate` would not reach.

        A replicate of a small sample can have two peaks where the sample has one. Middling samples are tried on
        resamples of half their size, which stray further. Of a large one, only a second peak of its own counts.
        """
        people = int((weights > 0).sum())
        if not self.other_starts or people <= _ALWAYS_RIVALLED:
            return bool(self.other_starts)
        totals = self.tally.times(weights)
        for rival in self.lower_peaks:
            own, other = (_with_twice_the_nodes(self.terms, params, totals)[0] for params in (estimate.params, rival))
            lead = weights * self.tally.T.times(own - other)
            if lead.sum() < _RIVAL_REACH * lead[weights > 0].std() * np.sqrt(people):
                return True
        if people > _TRIALS_UP_TO:
            return False
        generator = np.random.default_rng(0)
        for _ in range(_TRIALS):
            peaks = self._peaks(weights * generator.poisson(0.5, len(weights)), estimate)
            if any(peak.value > peaks[0].value for peak in peaks[1:]):
                return True
        return False

    def support(self, estimate: Estimate) -> np.ndarray | None:
        return fragile_support(estimate.influence @ free_directions(self.bounds, estimate.active))

    def _pinned_at(self, params: np.ndarray) -> TermFunction:
        return jax.device_get(pinned(jax.device_put(self.terms), params)) if self.terms.nodes else self.terms

    def likely_replicator(self) -> Chord | None:
        """Zeros in the shape that `replicator` will most likely have, so that it can be compiled during the fit."""
        size = len(self.start)
        people = self.tally.shape[1]
        if self.other_starts and people <= _TRIALS_UP_TO:
            return None
        expansion = None
        if worthwhile(self.cost, people, size):
            expansion = Expansion(np.zeros((size**2, people)), np.zeros((size, size**2)))
        return Chord(
            terms=self._pinned_at(self.start),
            tally=self.tally.in_runs(),
            scores=np.zeros((size, people)),
            start=self.start,
            inverse=np.zeros((size, size)),
            tolerance=np.zeros(size),
            bounds=self.bounds,
            near_bounds=False,
            expansion=expansion,
        )

    def replicator(self, estimate: Estimate, weights: np.ndarray) -> Chord | Deferred:
        assert estimate.preconditioner is not None
        self.rivalled = self.has_rival_peak(estimate, weights)
        if self.rivalled:
            return Deferred(estimate.params)
        evaluate = functools.partial(self._evaluator(self.tally.times(weights)), with_scores=True)
        scores = evaluate(estimate.params)[1]
        spread = np.linalg.norm((weights[:, None] * scores) @ estimate.preconditioner @ self.bounds.matrix.T, axis=0)
        near = bool((self.bounds.slack(estimate.params) < _NEAR_BOUND * spread).any())
        terms = self._pinned_at(estimate.params)
        tolerance = step_tolerance(estimate.influence)
        expand = not near and worthwhile(self.cost, *scores.shape)
        expansion = Expansion.at(estimate.params, evaluate) if expand else None
        return Chord(
            terms=terms,
            tally=self.tally.in_runs(),
            scores=scores.T.copy(),
            start=estimate.params,
            inverse=estimate.preconditioner,
            tolerance=tolerance,
            bounds=self.bounds,
            near_bounds=near,
            expansion=expansion,
        )


def _stalled(optimum: Optimum | Failure) -> bool:
    return isinstance(optimum, Failure) and optimum.cause == "unconverged"


def _evaluate(
    people: int, terms: TermFunction, tally: Sparse, totals: Array, params: np.ndarray, with_scores: bool = False
) -> tuple[Point, np.ndarray]:
    large = _tangent_cost(terms, tally) * len(params) > _WORTH_OPTIMISING
    compiled = _large_derivatives if large else _derivatives
    if terms.nodes:
        terms = pinned(terms, params)
    value, gradient, information, scores = compiled(terms, tally, params, totals, with_scores)
    return Point(params, float(value), np.asarray(gradient), np.asarray(information)), np.asarray(scores)[:people]
