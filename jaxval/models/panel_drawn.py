"""Random-effect terms for answers simulated on the device, where no shape may depend on the answers."""

from __future__ import annotations

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from jaxval.models.cardinal import Cardinal
from jaxval.models.censoring import is_exact
from jaxval.models.joint import DEFAULT_NODES, EncodedTable
from jaxval.models.moments import GaussianSums, ScaleSums
from jaxval.models.panel import PanelBlock
from jaxval.models.response import Redraw, Response, Tabulated, Tallied
from jaxval.models.rows import Columns, Rows
from jaxval.numerics.sparse import Jagged, Sparse, take
from jaxval.numerics.trees import Array, pytree, static

_MAX_SHARE = 0.7  # of the rows that may need room before setting them apart stops paying
# Two draws' counts n differ by about √(2n), so room of n + 6√n covers four standard deviations.
_SPARE_ROOTS = 6
_SPARE_SLOTS = 10
_EXACT_NODES = 3  # adaptive nodes that integrate normal answers exactly, and their first two derivatives


@pytree
class PanelRedraw:
    """Quadrature over every answer, which suits any draw."""

    block: PanelBlock
    order: Array
    first_row: Array
    layout: Jagged = static()  # and no array of owners, which would change what identifies a checkpoint

    @staticmethod
    def build(response: Response, rows: Rows, nodes: int | None = None) -> PanelRedraw:
        exact = isinstance(response, Cardinal) and response.is_normal and response.shapes == ("exact",)
        nodes = nodes or (_EXACT_NODES if exact else DEFAULT_NODES)
        layout, order, owners = Jagged.arrange(np.asarray(rows.respondent))
        block = PanelBlock(
            gaussian=None,
            rows=rows.select(order),
            keep=np.ones(len(rows)),
            centre=None,
            owner=None,
            response=response,
            integrals=len(owners),
            nodes=nodes,
            size=len(owners),
        )
        return PanelRedraw(block, order, order[: len(owners)], layout)

    def __call__(self, answers: Columns) -> list[Tallied]:
        rows = replace(self.block.rows, answers={name: take(column, self.order) for name, column in answers.items()})
        size = self.block.size
        block = replace(self.block, rows=rows, owner=self.layout.owners())
        return [Tallied(block, self.first_row, np.arange(size), np.ones(size))]


@pytree
class CensoredRedraw:
    """Quadrature over the censored answers alone, in room of a fixed shape. The amounts are NaN if they overflow it.

    Respondents take their places by falling number of censored answers.
    """

    rows: Rows
    owner: Array  # of each row
    by_owner: Array  # each owner's rows, one owner after another
    starts: Array  # of each owner in `by_owner`
    place: Array  # of each slot of the room: whose it is,
    depth: Array  # and which of their censored answers it holds
    response: Cardinal = static()
    integrals: int = static()
    nodes: int = static()
    states: int = static()

    def __call__(self, answers: Columns) -> list[Tallied]:
        exact = is_exact(answers["lower"], answers["upper"])
        owners = len(self.starts)
        passed = jnp.append(0, jnp.cumsum(take(~exact, self.by_owner)))  # censored answers before each position
        before = take(passed, self.starts)
        counts = jnp.diff(before, append=passed[-1:])
        ranked = jnp.argsort(-counts, stable=True)
        holder = take(ranked, self.place)
        keep = self.depth < take(counts, holder)
        position = jnp.searchsorted(passed, take(before, holder) + self.depth + 1) - 1
        chosen = take(self.by_owner, jnp.where(keep, position, 0))
        rows = jax.tree.map(lambda column: take(column, chosen), replace(self.rows, answers=answers))
        rank = take(jnp.zeros_like(ranked).at[ranked].set(jnp.arange(owners)), self.owner)
        scaled = self.response.random_scale
        squares, sums = (
            Sparse(rank, self.rows.slots[:, 0], jnp.where(exact, amount, 0.0), (owners, self.states)).compact()
            for amount in (1.0, 1 - answers["upper"] if scaled else answers["upper"])
        )
        gaussian = ScaleSums(squares, sums) if scaled else GaussianSums(squares, sums, None)
        block = PanelBlock(
            gaussian=gaussian,
            rows=rows,
            keep=keep * 1.0,
            centre=None,
            owner=self.place,
            response=self.response,
            integrals=self.integrals,
            nodes=self.nodes,
            size=owners,
        )
        amount = jnp.full(owners, jnp.where(keep.sum() == passed[-1], 1.0, jnp.nan))
        return [Tallied(block, take(self.by_owner, take(self.starts, ranked)), np.arange(owners), amount)]


def split_redraws(response: Response, table: EncodedTable, seen: Columns, nodes: int) -> tuple[Redraw, ...] | None:
    """Exact normal answers by their moments, and the rest with room for draws like `seen`. None if that cannot pay."""
    if not (isinstance(response, Cardinal) and response.is_normal):
        return None
    rows = table.rows
    moments = replace(response, censor=None, censor_above=None).collapse_drawn(rows)
    if not isinstance(moments, Tabulated):
        return None
    _, owner, sizes = np.unique(rows.respondent, return_inverse=True, return_counts=True)
    counts = np.bincount(owner, ~is_exact(seen["lower"], seen["upper"]))
    depths = np.arange(sizes.max())[:, None]
    deeper = (counts > depths).sum(1)
    room = np.minimum(deeper + _SPARE_ROOTS * np.sqrt(deeper) + _SPARE_SLOTS, (sizes > depths).sum(1)).astype(int)
    if "open" not in response.shapes:
        room[:] = 0
    if room.sum() > _MAX_SHARE * len(rows):
        return None
    depth, place = np.nonzero(np.arange(room[0]) < room[:, None])
    return moments, CensoredRedraw(
        rows=rows,
        owner=owner,
        by_owner=np.argsort(owner, kind="stable"),
        starts=np.cumsum(sizes) - sizes,
        place=place,
        depth=depth,
        response=replace(response, shapes=("open",)),
        integrals=int(room[0]),
        nodes=nodes,
        states=len(table.states.dead),
    )
