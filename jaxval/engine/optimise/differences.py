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
# Rows of the Hessian that are worked out together, before Ctrl-C is heard; fewer if their cost would fill the memory.
_ROWS_A_STEP = (2, 8)
_COST_A_STEP = 10_000_000


class Scored(Protocol):
    @property
    def cost(self) -> int: ...

    def scored(self, params: Array) -> tuple[Array, Array]:
        """The terms, and their Jacobian."""


scored = brief_program(lambda terms, params: terms.scored(params))


def by_differences(terms: Scored, totals: np.ndarray, at: np.ndarray, reference: np.ndarray, free: np.ndarray) -> Point:
    """The derivatives in the parameters at the places `free`, whose information is roughly `reference`."""
    terms = jax.device_put(terms)
    values, scores = jax.device_get(scored(terms, at))
    gradient = totals @ scores
    steps = _STEP * np.sqrt(totals.sum() / np.diag(reference))
    rows = int(np.clip(_COST_A_STEP // max(terms.cost, 1), *_ROWS_A_STEP))

    def more_rows(state: tuple[np.ndarray, np.ndarray, np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        done, information, _ = state

        def fill(row: int) -> None:
            moved = at + steps[row] * (np.arange(len(at)) == free[row])
            information[row] = (gradient - totals @ np.asarray(scored(terms, moved)[1]))[free] / steps[row]

        information = information.copy()
        on_every_core(fill, range(done, min(done + rows, len(free))))
        return done + rows, information, at

    watcher().stage("working out the errors")
    first = (np.array(0), np.zeros((len(free), len(free))), at)  # with `at`, by which a checkpoint knows its point
    _, information, _ = iterated(more_rows, first, lambda state: state[0] < len(free), lambda _: None)
    return Point(at[free], float(totals @ values), gradient[free], (information + information.T) / 2, scores[:, free])
