"""The Hessian by differences of the scores, for terms whose second derivatives would be slow to compile."""

from __future__ import annotations

from typing import Protocol

import jax
import numpy as np

from jaxval.engine.optimise.newton import Point
from jaxval.engine.optimise.watching import iterated, watcher
from jaxval.numerics.compiling import brief_program
from jaxval.numerics.threads import on_every_core
from jaxval.numerics.trees import Array

_STEP = 2e-8  # of a standard error from one respondent, which leaves about a millionth of each error
_ROWS_A_STEP = 8  # of the Hessian, between which Ctrl-C is heard


class Scored(Protocol):
    def scored(self, params: Array) -> tuple[Array, Array]:
        """The terms, and their Jacobian."""


scored = brief_program(lambda terms, params: terms.scored(params))


def by_differences(terms: Scored, totals: np.ndarray, at: np.ndarray, reference: np.ndarray, free: np.ndarray) -> Point:
    """The derivatives in the parameters at the places `free`, whose information is roughly `reference`."""
    terms = jax.device_put(terms)
    values, scores = jax.device_get(scored(terms, at))
    gradient = totals @ scores
    steps = _STEP * np.sqrt(totals.sum() / np.diag(reference))

    def more_rows(state: tuple[np.ndarray, np.ndarray, np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        done, information, _ = state

        def fill(row: int) -> None:
            moved = at + steps[row] * (np.arange(len(at)) == free[row])
            information[row] = (gradient - totals @ np.asarray(scored(terms, moved)[1]))[free] / steps[row]

        information = information.copy()
        on_every_core(fill, range(done, min(done + _ROWS_A_STEP, len(free))))
        return done + _ROWS_A_STEP, information, at

    watcher().stage("working out the errors")
    first = (np.array(0), np.zeros((len(free), len(free))), at)  # with `at`, by which a checkpoint knows its point
    _, information, _ = iterated(more_rows, first, lambda state: state[0] < len(free), lambda _: None)
    return Point(at[free], float(totals @ values), gradient[free], (information + information.T) / 2, scores[:, free])
