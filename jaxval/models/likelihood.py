"""The one way from answers to a likelihood: for a fit, a replicate, a fold, a simulated study and `jaxval.arrays`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxval.models.cardinal import Cardinal
from jaxval.models.free_parameters import Converter
from jaxval.models.joint import DEFAULT_NODES, EncodedTable, JointModel, JointTerms
from jaxval.models.panel import collapse_panel
from jaxval.models.panel_drawn import PanelRedraw, split_redraws
from jaxval.models.people.population import Evidence, Population
from jaxval.models.response import Redraw, Response, Tabulated, Tallied
from jaxval.models.rows import Answers, Columns, Rows
from jaxval.numerics.compiling import quick_program
from jaxval.numerics.sparse import Parts, Sparse, take
from jaxval.numerics.terms import Likelihood
from jaxval.numerics.trees import Array, pytree, static
from jaxval.numerics.tuned.tiles import Tiles, arrange
from jaxval.numerics.tuned.tricks import Trick, uses

Kept = Mapping[str, np.ndarray]  # by kind: what multiplies each row's log-likelihood
Redraws = tuple[tuple[Redraw, ...], ...]  # for each response model


@pytree
class Builder:
    """A study's tables under a model.

    As it is made, it works on the host, and equal answers share a term. `for_any_answers` gives one in which no shape
    depends on the answers, and so works inside a compiled program too.
    """

    tables: Mapping[str, EncodedTable]
    converter: Converter
    population: Population
    joint: JointModel = static()
    respondents: int = static()
    nodes: int = static(default=0)  # of any quadrature; 0 for the fewest that usually serve
    redraws: Redraws | None = None
    tiles: tuple[Tiles | None, ...] = ()  # of each redraw's part of the tally, where respondents share their tasks

    @property
    def answers(self) -> dict[str, Columns]:
        return {kind: table.rows.answers for kind, table in self.tables.items()}

    def with_answers(self, answers: Answers) -> Builder:
        tables = {k: replace(table, rows=replace(table.rows, answers=answers[k])) for k, table in self.tables.items()}
        return replace(self, tables=tables)

    def with_tables(self, tables: Mapping[str, EncodedTable]) -> Builder:
        """For other rows of the same respondents."""
        return replace(self, tables=tables, population=self.population.on(tables, self.respondents))

    def around(self, params: Array) -> Builder:
        """With any integral made most accurate near these parameters."""
        return replace(self, population=self.population.around(params))

    def likelihood(self, kept: Kept | None = None, *, tiled: bool = False, settled: bool = False) -> Likelihood:
        """Of the tables' answers. `kept` changes no shape. A `tiled` tally is quicker, but can only be multiplied.

        If the answers are `settled`, an integral's shapes may follow them even in a builder for any answers.
        """
        if self.redraws is None:
            alike = self._assembled(self._collapsed(kept or {}))
        elif tiled:
            alike = self._tiled()
        elif all(isinstance(redraw, Tabulated) for own in self.redraws for redraw in own):
            alike = self._redrawn()  # on the host this is NumPy, which needs no compiling
        else:
            alike = _compiled_redrawn.anywhere(self)
        return self.population.likelihood(Evidence(alike, self.tables, kept or {}, settled or self.redraws is None))

    def by_row(self, kept: Kept) -> Likelihood:
        """With a column of the tally for each row, table after table. A term of several rows is the first one's."""
        owners = np.concatenate([table.rows.respondent for table in self.tables.values()])
        if self.population.is_mixture:
            respondent, first = np.unique(owners, return_index=True)
            tally = Sparse(respondent, first, np.ones(len(first)), (self.respondents, len(owners)))
            return Likelihood(self.likelihood(kept).terms, tally)
        ends = np.cumsum([0, *(len(table.rows) for table in self.tables.values())])
        numbers = {kind: np.arange(start, end) for kind, start, end in zip(self.tables, ends, ends[1:], strict=False)}
        return self._assembled(self._collapsed(kept), numbers, len(owners))

    def totals(self, weights: Array) -> Array:
        """`tally @ weights` inside a user's program, where tiles cannot be stored."""
        if self.population.is_mixture:
            return weights
        parts = []
        for (response, redraw), tiles in zip(self._each_redraw(), self.tiles, strict=True):
            rows = self.tables[response.kind].rows
            if tiles and isinstance(redraw, Tabulated):
                parts.append(tiles.filled_times(redraw.code(rows.answers), redraw.amounts, redraw.stride, weights))
            else:
                parts.append(self._tally([(response, part) for part in redraw(rows.answers)]) @ weights)
        return jnp.concatenate(parts)

    def for_any_answers(self) -> Builder:
        responses = tuple(_for_any_answers(each, self.tables[each.kind].rows) for each in self.joint.responses)
        redraws = tuple((_redraw(each, self.tables[each.kind].rows, self.nodes),) for each in responses)
        return replace(self, joint=JointModel(self.joint.form, responses), redraws=redraws, tiles=())

    def suited(self) -> Builder:
        """Quicker for answers like these: only censored ones go through quadrature. Unlike ones give NaN amounts."""
        assert self.redraws is not None
        redraws = []
        for response, general in zip(self.joint.responses, self.redraws, strict=True):
            table = self.tables[response.kind]
            split = None
            if isinstance(general[0], PanelRedraw):
                split = split_redraws(response, table, table.rows.answers, general[0].block.nodes)
            redraws.append(split or general)
        return replace(self, redraws=tuple(redraws), tiles=())

    def with_tiles(self) -> Builder:
        tiles = tuple(
            arrange(
                np.asarray(redraw.term),
                np.asarray(self.tables[response.kind].rows.respondent),
                (redraw.block.size, self.respondents),
            )
            if isinstance(redraw, Tabulated)
            else None
            for response, redraw in self._each_redraw()
        )
        return replace(self, tiles=tiles)

    def _each_redraw(self) -> list[tuple[Response, Redraw]]:
        assert self.redraws is not None
        return [
            (response, each) for response, own in zip(self.joint.responses, self.redraws, strict=True) for each in own
        ]

    def _collapsed(self, kept: Kept) -> list[tuple[Response, Tallied]]:
        found = []
        for response in self.joint.responses:
            table = self.tables[response.kind]
            keep = kept.get(response.kind, np.ones(len(table.rows))).astype(float)
            if response.random_effect:
                parts = collapse_panel(response, table.rows, keep, len(table.states.dead), self.nodes or DEFAULT_NODES)
            else:
                parts = response.collapse(table.rows, keep)
            found += [(response, part) for part in parts]
        return found

    def _redrawn(self) -> Likelihood:
        answers = self.answers
        return self._assembled([(r, part) for r, redraw in self._each_redraw() for part in redraw(answers[r.kind])])

    def _tiled(self) -> Likelihood:
        answers = self.answers
        tallied = []
        parts: list[Any] = []
        for (response, redraw), tiles in zip(self._each_redraw(), self.tiles, strict=True):
            own = [(response, part) for part in redraw(answers[response.kind])]
            tallied += own
            if tiles and uses(Trick.TILES) and isinstance(redraw, Tabulated):
                parts.append(tiles.filled(redraw.code(answers[response.kind]), redraw.amounts, redraw.stride))
            else:
                parts.append(self._tally(own))
        return Likelihood(self._terms(tallied), Parts(tuple(parts)))

    def _assembled(
        self, tallied: Sequence[tuple[Response, Tallied]], owners: Mapping[str, Array] | None = None, columns: int = 0
    ) -> Likelihood:
        return Likelihood(self._terms(tallied), self._tally(tallied, owners, columns))

    def _terms(self, tallied: Sequence[tuple[Response, Tallied]]) -> JointTerms:
        responses = self.joint.responses
        states = tuple(self.tables[response.kind].states for response in responses)
        blocks = tuple(tuple(part.block for own, part in tallied if own is response) for response in responses)
        return JointTerms(self.converter, states, blocks, self.joint)

    def _tally(
        self, tallied: Sequence[tuple[Response, Tallied]], owners: Mapping[str, Array] | None = None, columns: int = 0
    ) -> Sparse:
        """`owners` give each row's column, by kind. By default they are the respondents."""
        term = []
        column = []
        size = 0
        for response, part in tallied:
            own = owners[response.kind] if owners else self.tables[response.kind].rows.respondent
            term.append(size + part.term)
            column.append(take(own, part.row) if isinstance(part.row, jax.Array) else own[part.row])
            size += part.block.size
        amount = [part.amount for _, part in tallied]
        xp = np if all(isinstance(array, np.ndarray) for array in (*term, *column, *amount)) else jnp
        shape = (size, columns or self.respondents)
        return Sparse(xp.concat(term).astype(np.int32), xp.concat(column), xp.concat(amount), shape)


_compiled_redrawn = quick_program(Builder._redrawn)


def _for_any_answers(response: Response, rows: Rows) -> Response:
    """The response model, with the formulas for simulated answers as well as for those observed."""
    if not isinstance(response, Cardinal):
        return response
    drawn = ["closed" if response.interval_width else "exact"]
    if response.censor is not None or response.censor_above is not None:
        drawn.append("open")
    shapes = tuple(dict.fromkeys((*response.shapes, *drawn)))
    return replace(response, shapes=shapes, step=response.step_of(rows) if rows.answers else response.step)


def _redraw(response: Response, rows: Rows, nodes: int) -> Redraw:
    tasks = replace(rows, answers={})
    if response.random_effect:
        return PanelRedraw.build(response, tasks, nodes or None)
    if isinstance(response, Cardinal) and rows.answers and not _like_drawn(response, rows.answers):
        return Response.collapse_drawn(response, tasks)
    return response.collapse_drawn(tasks)


def _like_drawn(response: Cardinal, answers: Columns) -> bool:
    """Whether each answer is exact or at a point of censoring, so that sums by state can stand for them."""
    lower, upper = answers["lower"], answers["upper"]
    below = (lower == -np.inf) & (upper == response.censor)
    above = (upper == np.inf) & (lower == response.censor_above)
    return bool(((lower == upper) | below | above).all())
