"""Maximum likelihood for mixtures, which have one term a respondent and may have several peaks."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Self

import jax
import numpy as np

from jaxval.engine.estimators.estimate import Failure
from jaxval.engine.estimators.likelihood import MaximumLikelihood
from jaxval.engine.optimise.derivatives import second_order
from jaxval.engine.optimise.identification import diagnose
from jaxval.engine.optimise.newton import (
    Bounds,
    Optimum,
    Point,
    bounded_step,
    feasible,
    free_directions,
    inverse_root,
    maximise,
)
from jaxval.numerics.compiling import program
from jaxval.numerics.terms import Likelihood, TermFunction
from jaxval.numerics.trees import Array, pytree

_REACHED_DECREMENT = 1e-6  # the squared length of Newton's step, in standard errors
_REACHED_STEP = 1e-3  # relative to 1 + |parameter|


def derivatives(terms: TermFunction, params: Array, totals: Array, cost: int) -> tuple[Array, Array, Array, Array]:
    """Log-likelihood, gradient, negative Hessian and scores. Fully optimised, as it runs longer than it compiles."""
    return second_order(terms, params, totals, lambda jacobian: jacobian, cost)


_derivatives = program(derivatives, 3)


def evaluate_mixture(
    terms: TermFunction, totals: np.ndarray, cost: int, params: np.ndarray, with_scores: bool = True
) -> Point:
    """The scores cost nothing more, so they always come too."""
    value, *others = jax.device_get(_derivatives(terms, params, totals, cost))
    return Point(params, float(value), *others)


@pytree
class MixtureLikelihood(MaximumLikelihood):
    """Newton's method here only finishes a search, so a peak's curvature is judged against `reference`.

    That is a point with the information that the parameters would have if people did not differ.
    """

    reference: Point

    @classmethod
    def of(cls, likelihood: Likelihood, start: np.ndarray, bounds: Bounds, information: np.ndarray) -> Self:
        return cls(*likelihood, start, bounds, Point(start, 0.0, np.zeros(len(start)), information))

    def evaluator(self, totals: np.ndarray) -> Callable[..., Point]:
        return functools.partial(evaluate_mixture, jax.device_put(self.terms), totals, self.terms.cost)

    def maximum(self, totals: np.ndarray, start: np.ndarray, unit: float = 1.0) -> Optimum | Failure:
        evaluate = self.evaluator(totals)
        first = evaluate(feasible(start, self.bounds))
        optimum = self._reached(first, unit) or maximise(evaluate, first, self.bounds, unit)
        return diagnose(self.reference, optimum, free_directions(self.bounds, optimum.active)) or optimum

    def _reached(self, point: Point, unit: float) -> Optimum | None:
        """The point as an optimum, if Newton's step from it is below a thousandth of a standard error, and short."""
        if not point.finite:
            return None
        step, active = bounded_step(inverse_root(point.information), point.gradient, point.params, self.bounds)
        close = point.gradient @ step < _REACHED_DECREMENT * unit
        short = (np.abs(step) < _REACHED_STEP * (1 + np.abs(point.params))).all()
        return Optimum(point, True, step, active) if close and short else None
