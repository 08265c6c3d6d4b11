"""Refits of one set of data at a time, near a known optimum: Newton's steps on the host, around one small program."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import jax
import numpy as np

from jaxval.engine.optimise.derivatives import pinned, second_order
from jaxval.engine.optimise.newton import Bounds, Point, bounded_step
from jaxval.numerics.compiling import brief_program
from jaxval.numerics.terms import TermFunction
from jaxval.numerics.trees import Array
from jaxval.numerics.tuned.tricks import Trick, uses

_MOST_STEPS = 5
_LAST_DECREMENT = 1e-4  # the last step is a hundredth of a standard error, and leaves about its square
_LEAST_INFORMATION = 1e-3  # of the known optimum's, in any direction; with less, the data all but fails to identify it


def refitted_singly(terms: TermFunction) -> bool:
    """Whether these terms need quadrature, on a CPU."""
    return bool(terms.nodes) and uses(Trick.PIECES)


@brief_program
def _second_order(terms: TermFunction, params: Array, totals: Array) -> tuple[Array, Array, Array]:
    return second_order(terms, params, totals, lambda jacobian: jacobian[:1], terms.cost)[:3]


def point_at(terms: TermFunction, totals: np.ndarray, params: np.ndarray) -> Point:
    value, gradient, information = jax.device_get(_second_order(pinned(terms, params), params, totals))
    return Point(params, float(value), gradient, information)


@dataclass(frozen=True)
class SingleRefit:
    start: np.ndarray  # the known optimum
    bounds: Bounds
    inverse: np.ndarray  # of the information there
    unit: float  # of the log-likelihood: the mean respondent weight

    def __call__(self, evaluate: Callable[[np.ndarray], Point]) -> tuple[np.ndarray, float] | None:
        """The optimum and its log-likelihood. None if plain steps do not reach it, so that it needs an ordinary fit."""
        variances, directions = np.linalg.eigh(self.inverse)
        known_root = directions * np.sqrt(np.abs(variances))
        params = self.start
        for _ in range(_MOST_STEPS):
            point = evaluate(params)
            if not point.finite:
                return None
            shares, directions = np.linalg.eigh(known_root.T @ point.information @ known_root)
            if shares[0] < _LEAST_INFORMATION:
                return None
            step, _ = bounded_step(known_root @ directions / np.sqrt(shares), point.gradient, params, self.bounds)
            params = params + step
            decrement = step @ point.information @ step
            if decrement < _LAST_DECREMENT * self.unit:
                return params, float(point.value + point.gradient @ step - decrement / 2)
        return None
