"""A respondent's random effect u, an intercept or a scale, integrated out of any response model.

Exact normal answers contribute exp(b·u − a·u²/2) beyond their own terms at u = 0, which integrates in closed form.
Only the other answers need quadrature, over the normal that those exact answers leave.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxval.models.parameters import Params
from jaxval.models.response import Response, Tallied
from jaxval.models.rows import Columns, Rows
from jaxval.numerics.quadrature import LogFactor, log_normal_mean, node_placement
from jaxval.numerics.sparse import add_up, take
from jaxval.numerics.special import log
from jaxval.numerics.trees import Array, pytree, static


@pytree
class PanelBlock:
    """One term a respondent. The first `integrals` of them have rows that need quadrature."""

    gaussian: Any  # described -> (a, b) for every respondent, or None
    rows: Rows
    keep: Array
    centre: tuple[Array, Array] | None  # mode and spread of each posterior, once pinned
    owner: Array | None  # the term of each row
    response: Response = static()
    integrals: int = static()
    nodes: int = static()
    size: int = static()

    def __call__(self, p: Params, described: Columns) -> Array:
        closed, log_factor = self._split(p, described)
        if not self.integrals:
            return closed
        mode, spread = self.centre or self._find_centre(p, described)
        return closed + jnp.pad(log_normal_mean(log_factor, mode, spread, self.nodes), (0, self.size - len(mode)))

    def pinned(self, p: Params, described: Columns) -> PanelBlock:
        """The block with its nodes held where they are at `p`: cheaper, and as accurate for nearby parameters."""
        return replace(self, centre=self._find_centre(p, described)) if self.integrals else self

    def _find_centre(self, p: Params, described: Columns) -> tuple[Array, Array]:
        # An exact integral does not depend on where the nodes are, so neither should its derivatives.
        log_factor = self._split(*jax.lax.stop_gradient((p, described)))[1]
        return node_placement(log_factor, self.integrals, self.nodes)

    def _split(self, p: Params, described: Columns) -> tuple[Array, LogFactor]:
        """The closed-form part, and the other rows' log-likelihood as a function of the standardised effect."""
        prior = self.response.effect_variance(p)
        a, b = self.gaussian(described) if self.gaussian is not None else (jnp.zeros(self.size),) * 2
        variance = prior / (1 + a * prior)
        at = self.rows.at(described)

        def log_factor(centre: Array, spread: Array, nodes: Array) -> Array:
            assert self.owner is not None
            sd = jnp.sqrt(variance[: self.integrals])
            middle = take((b * variance)[: self.integrals] + sd * centre, self.owner)
            width = take(sd * spread, self.owner)
            log_prob = self._at_shifts(p, at, middle[:, None] + width[:, None] * nodes)
            return add_up(self.keep[:, None] * log_prob, self.owner, self.integrals)

        return 0.5 * (b * b * variance - log(1 + a * prior)), log_factor

    def _at_shifts(self, p: Params, at: Columns, shifts: Array) -> Array:
        """Each row's log-probability at its own shifts, shape (rows, nodes): a sum by owner then moves whole rows."""

        def one_row(row: tuple[Columns, Columns, Columns], own: Array) -> Array:
            states, tasks, answers = jax.tree.map(lambda column: column[None], row)
            return jax.vmap(lambda shift: self.response.log_prob(p, states, tasks, answers, shift[None])[0])(own)

        return jax.vmap(one_row)((at, self.rows.tasks, self.rows.answers), shifts)


def collapse_panel(response: Response, rows: Rows, keep: np.ndarray, states: int, nodes: int) -> list[Tallied]:
    closed, build_sums = response.gaussian_part(rows, keep, states)
    other = np.flatnonzero(~closed)
    everyone, first_row, person = np.unique(rows.respondent, return_index=True, return_inverse=True)
    integrated = np.isin(everyone, rows.respondent[other])
    term = np.argsort(np.argsort(~integrated, kind="stable")).astype(np.int32)
    gaussian = build_sums(term[person], len(term)) if closed.any() else None
    remaining = rows.select(other)
    block = PanelBlock(
        gaussian=gaussian,
        rows=remaining,
        keep=keep[other],
        centre=None,
        owner=term[person[other]],
        response=response.narrowed(remaining) if len(other) else response,
        integrals=int(integrated.sum()),
        nodes=nodes,
        size=len(term),
    )
    exact = np.flatnonzero(closed)
    plain = response.collapse(rows.select(exact), keep[exact]) if len(exact) else []
    return [*(t._replace(row=exact[t.row]) for t in plain), Tallied(block, first_row, term, np.ones(len(term)))]
