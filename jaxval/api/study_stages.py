"""A model's estimators, for answers that are yet to be drawn.

Each stage fits drawn answers on the device, and also gives the ordinary estimator of one study, for those that do not
settle there and for bootstraps.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxval.api.model import Restricted
from jaxval.engine.closed_form import GroupMeans, Panel, RandomEffectsGLS, solve_with_slopes
from jaxval.engine.estimate import Estimate, Estimator
from jaxval.engine.likelihood import MaximumLikelihood
from jaxval.engine.nearby import NearbyFit, Pilot
from jaxval.engine.newton import Bounds, feasible
from jaxval.models.joint import DEFAULT_NODES, JointModel, Table, Terms, assemble
from jaxval.models.panel import PanelRedraw
from jaxval.models.response import Redraw, Response, Tabulated
from jaxval.models.rows import Columns, Rows
from jaxval.models.tto import Cardinal
from jaxval.numerics.sparse import Sparse, add_up, take
from jaxval.numerics.tiles import Filled, Tiles, arrange
from jaxval.numerics.trees import Array, pytree, static

Answers = Mapping[str, Columns]


class DrawnStage(Protocol):
    @property
    def cost(self) -> int: ...

    def estimator(self, answers: Answers) -> Estimator: ...

    def piloted(self, answers: Answers, estimator: Any, estimate: Estimate) -> DrawnStage:
        """The stage, ready for the device once one study has had an ordinary fit."""

    def fit(self, answers: Answers, weights: Array) -> NearbyFit: ...


def _redraw(response: Response, rows: Rows, nodes: int | None = None) -> Redraw:
    if not response.random_intercept:
        return response.collapse_drawn(rows)
    # Three adaptive nodes integrate normal answers exactly, and their first two derivatives.
    exact = isinstance(response, Cardinal) and response.errors == "normal" and response.shapes == ("exact",)
    return PanelRedraw.build(response, rows, nodes or (3 if exact else DEFAULT_NODES))


@pytree
class LikelihoodStage:
    tables: Mapping[str, Table]
    redraws: tuple[Redraw, ...]
    offset: Array
    basis: Array
    start: Array
    bounds: Bounds
    pilot: Pilot | None
    tiles: tuple[Tiles | None, ...]  # of each table's part of the tally
    joint: JointModel = static()
    respondents: int = static()
    cost: int = static()

    @staticmethod
    def build(restricted: Restricted, tables: Mapping[str, Table], respondents: int) -> LikelihoodStage:
        joint, restriction = restricted.joint, restricted.restriction
        redraws = tuple(_redraw(response, tables[response.kind].rows) for response in joint.responses)
        bounds = Bounds(restriction.bound_matrix, restriction.bound_floor)
        start = feasible(restricted.start({}), bounds)
        return LikelihoodStage(
            tables, redraws, restriction.offset, restriction.basis, start, bounds, None, (), joint, respondents, 1
        )

    def _likelihood(self, answers: Answers) -> tuple[Terms, Sparse, list[Sparse]]:
        """The terms, their tally, and each table's part of it."""
        tallied = [redraw(answers[r.kind]) for r, redraw in zip(self.joint.responses, self.redraws, strict=True)]
        terms, tally = assemble(self.joint, self.tables, tallied, self.respondents, self.offset, self.basis)
        ends = np.cumsum([0, *(len(part.term) for (part,) in tallied)])
        spans = [slice(start, end) for start, end in itertools.pairwise(ends)]
        return terms, tally, [Sparse(tally.row[s], tally.column[s], tally.value[s], tally.shape) for s in spans]

    def estimator(self, answers: Answers) -> MaximumLikelihood:
        terms, tally, _ = jax.device_get(self._likelihood(answers))
        return MaximumLikelihood(terms, tally, self.start, self.bounds)

    def piloted(self, answers: Answers, estimator: MaximumLikelihood, estimate: Estimate) -> LikelihoodStage:
        terms, (_, tally, parts) = estimator.terms, self._likelihood(answers)
        redraws = tuple(_redraw(r, self.tables[r.kind].rows, terms.nodes) for r in self.joint.responses)
        tiles = tuple(
            arrange(part.row[: len(r.term)], part.column[: len(r.term)], part.shape)
            if isinstance(r, Tabulated)
            else None
            for r, part in zip(redraws, parts, strict=True)
        )
        cost = len(tally.row) + (terms.cost + self.respondents) * len(self.start)
        pilot = Pilot.build(estimate, self.bounds)
        return replace(self, redraws=redraws, start=estimate.params, pilot=pilot, tiles=tiles, cost=cost)

    def fit(self, answers: Answers, weights: Array) -> NearbyFit:
        assert self.pilot is not None
        terms, _, sparse = self._likelihood(answers)
        parts: list[Sparse | Filled] = list(sparse)
        for index, (response, redraw, tiles) in enumerate(
            zip(self.joint.responses, self.redraws, self.tiles, strict=True)
        ):
            if tiles and isinstance(redraw, Tabulated):
                parts[index] = tiles.filled(redraw.code(answers[response.kind]), redraw.amounts, redraw.stride)

        def scores(slopes: Array) -> Array:
            return weights[:, None] * sum(part.transposed_times(slopes) for part in parts)

        return self.pilot.fit(terms, sum(part @ weights for part in parts), scores)


@pytree
class GLSStage:
    design: Array
    known: Array  # the part of each row's loss that is fixed
    rows: Rows
    panel: Panel

    @staticmethod
    def build(design: np.ndarray, known: np.ndarray, rows: Rows, respondents: int) -> GLSStage:
        state = rows.slots[:, 0]
        panel = RandomEffectsGLS(design, state, rows.respondent, np.zeros(len(rows)), respondents).panel
        return GLSStage(design, known[state], rows, panel)

    @property
    def cost(self) -> int:
        return self.panel.means.size * self.design.shape[1]

    def estimator(self, answers: Answers) -> RandomEffectsGLS:
        loss = 1 - answers["tto"]["upper"] - self.known
        return RandomEffectsGLS(self.design, self.rows.slots[:, 0], self.rows.respondent, loss, len(self.panel.sizes))

    def piloted(self, answers: Answers, estimator: Any, estimate: Estimate) -> GLSStage:
        return self

    def fit(self, answers: Answers, weights: Array) -> NearbyFit:
        loss, person, people = 1 - answers["tto"]["upper"] - self.known, self.rows.respondent, len(weights)
        panel = replace(
            self.panel,
            sums=Sparse(self.rows.slots[:, 0], person, loss, (len(self.design), people)),
            squares=add_up(loss**2, person, people),
            means=jnp.asarray(self.panel.means)
            .at[:, -1]
            .set(add_up(loss, person, people) / jnp.maximum(self.panel.sizes, 1)),
        )
        slopes, (params, covariance, exists) = solve_with_slopes(panel, weights)
        influence = weights[:, None] * slopes.T
        full = jax.scipy.linalg.block_diag(covariance, influence[:, -2:].T @ influence[:, -2:])
        return NearbyFit(params, full, jnp.eye(len(params)), influence, exists)


@pytree
class MeansStage:
    used: Array  # rows of the TTO table
    respondent: Array
    group: Array
    groups: int = static()
    cost: int = static()

    def _values(self, answers: Answers) -> tuple[Array, Array]:
        """Each answer's value, at the middle of an interval or the point of censoring, and its precision."""
        lower, upper, exposure = (answers["tto"][name][self.used] for name in ("lower", "upper", "exposure"))
        xp = upper.__array_namespace__()
        middle = (xp.where(xp.isfinite(lower), lower, upper) + xp.where(xp.isfinite(upper), upper, lower)) / 2
        return middle / xp.where(exposure > 0, exposure, 1.0), exposure**2

    def estimator(self, answers: Answers) -> GroupMeans:
        return GroupMeans(self.respondent, self.group, *self._values(answers))

    def piloted(self, answers: Answers, estimator: Any, estimate: Estimate) -> MeansStage:
        return self

    def fit(self, answers: Answers, weights: Array) -> NearbyFit:
        value, precision = self._values(answers)
        weight = take(weights, self.respondent) * precision
        total = add_up(weight, self.group, self.groups)
        means = add_up(weight * value, self.group, self.groups) / total
        residual = value - take(means, self.group)
        place = self.respondent * self.groups + self.group
        influence = add_up(weight * residual, place, len(weights) * self.groups).reshape(len(weights), -1) / total
        variance = add_up(weight * precision * residual**2, self.group, self.groups) / total**2
        return NearbyFit(means, jnp.diag(variance), jnp.eye(self.groups), influence, (total > 0).all())
