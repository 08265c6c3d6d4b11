"""Answers as bounds: equal if exact, and infinite on a censored side. For NumPy and JAX arrays alike."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from jaxval.numerics.trees import Array

_ROUNDING = 1e-6  # an answer this near a point of censoring is at it
# A compiled program may work out the two bounds of one drawn answer apart, and round them differently.
SAME_ANSWER = 1e-12


def is_exact(lower: Array, upper: Array) -> Array:
    return upper - lower < SAME_ANSWER


def censored(lower: Array, upper: Array, below: float | None = None, above: float | None = None) -> tuple[Array, Array]:
    """Bounds once answers at or beyond the censoring points say only that they are there."""
    xp = lower.__array_namespace__()
    if below is not None:
        lower = xp.where(lower <= below + _ROUNDING, -np.inf, lower)
        upper = xp.maximum(upper, below)
    if above is not None:
        lower = xp.minimum(lower, above)
        upper = xp.where(upper >= above - _ROUNDING, np.inf, upper)
    return lower, upper


def as_recorded(lower: Array, upper: Array) -> tuple[Array, Array]:
    """Bounds in which a censored answer is the number that was written down: the point of censoring."""
    xp = upper.__array_namespace__()
    return xp.where(xp.isfinite(lower), lower, upper), xp.where(xp.isfinite(upper), upper, lower)


def answer_shapes(lower: Array, upper: Array) -> tuple[str, ...]:
    """Which of exact, open (one bound) and closed (two bounds) answers occur."""
    bounded = np.isfinite(lower) & np.isfinite(upper)
    present = {"exact": lower == upper, "open": ~bounded, "closed": bounded & (lower < upper)}
    return tuple(shape for shape, rows in present.items() if rows.any())
