"""Panel mixed logit by simulated likelihood.

    respondent's likelihood = mean over draws z of Π over tasks of logit(utility at mean + L z)

The parameters are the means, then the diagonal of L or, if correlated, its lower triangle by rows.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxval.answers.dce.model import Choice
from jaxval.models.anchors import Valuation
from jaxval.models.free_parameters import Converter
from jaxval.models.joint import EncodedTable, JointModel
from jaxval.numerics.sobol import scrambled_normals
from jaxval.numerics.sparse import take
from jaxval.numerics.trees import Array, pytree, static
from jaxval.numerics.tuned.tricks import target

# Up to twelve denominators share one logarithm, and the cap on a rival's advantage keeps their product finite.
_FACTORS = 12
_CAP = 55.0
_ABSENT = -200.0
_NEXT_TO_NOTHING = 1e-50
ROOM = 1 << 24  # numbers in the arrays over draws that an accelerator holds at once, unless its memory is known


def _simulate(loadings: Array, draws: Array) -> tuple[Array, Array]:
    """One respondent's log-likelihood, and its gradient in `loadings`.

    `loadings` (rivals, tasks, 1 + coefficients) gives each rival's utility less the chosen one's: its mean, then its
    slope in each row of `draws` (coefficients, draws).
    """
    z = jnp.concatenate([jnp.ones((1, draws.shape[1])), draws.astype(loadings.dtype)])
    odds = jnp.exp(jnp.minimum(loadings @ z, _CAP))
    total: Array = 1 + sum(odds[rival] for rival in range(len(odds)))
    factors = total.reshape(_task_shape(len(total))[1], -1, z.shape[1])
    product = factors[0]
    for index in range(1, len(factors)):
        product = product * factors[index]
    log_likelihood = -jnp.log(product).sum(0)
    top = jax.lax.stop_gradient(log_likelihood.max())
    weight = jnp.exp(log_likelihood - top)
    return top + jnp.log(weight.mean()), (odds * (weight / total)) @ z.T / -weight.sum()


def _task_shape(tasks: int) -> tuple[int, int]:
    """Products and factors in each, with room for this many tasks."""
    products = -(-tasks // _FACTORS)
    return products, -(-tasks // products)


def each_integral(function: Callable[..., Any], arrays: tuple[Array, ...], most: int) -> Any:
    """`function` along the first axis of `arrays`: at `most` so many at once, or on a tuned CPU one, to stay in cache.

    Derivatives compute it again, so that nothing as large as all the draws is kept.
    """
    count = len(arrays[0])
    if target().tricks:
        return jax.lax.map(jax.checkpoint(lambda own: function(*own), prevent_cse=False), arrays)
    chunks = -(-count // max(most, 1))
    if chunks == 1:
        return jax.vmap(function)(*arrays)
    width = -(-count // chunks)
    places = np.minimum(np.arange(chunks * width), count - 1).reshape(chunks, width)

    def chunk(place: Array) -> Any:
        return jax.vmap(function)(*(take(array, place) for array in arrays))

    results = jax.lax.map(jax.checkpoint(chunk, prevent_cse=False), places)
    return jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:])[:count], results)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def simulated_loglik(most: int, loadings: Array, draws: Array) -> Array:
    """Each respondent's log-likelihood; both arrays have respondents on their first axis."""
    return each_integral(_simulate, (loadings, draws), most)[0]


@simulated_loglik.defjvp
def _simulated_loglik_jvp(
    most: int, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    value, gradient = each_integral(_simulate, primals, most)
    return value, (gradient * tangents[0]).sum((1, 2, 3))


@pytree
class Panel:
    """Respondents with similar numbers of tasks, padded to one. Indices are into the flattened utilities."""

    respondent: Array
    chosen: Array  # (respondents, 1, tasks)
    rivals: Array  # (respondents, alternatives − 1, tasks)
    present: Array  # like `rivals`

    def loadings(self, by_alternative: Array) -> Array:
        absent = jnp.zeros(by_alternative.shape[1]).at[0].set(_ABSENT)
        difference = take(by_alternative, self.rivals) - take(by_alternative, self.chosen)
        return jnp.where(self.present[..., None], difference, absent)

    def numbers(self, draws: Array) -> int:
        """How many one integral holds."""
        return int((np.prod(self.rivals.shape[1:]) + draws.shape[1]) * draws.shape[2])


def panels_of(
    respondent: np.ndarray, task: np.ndarray, choice: np.ndarray, shown: np.ndarray, kept: np.ndarray | None = None
) -> tuple[Panel, ...]:
    """Arrange answers, one a row, so that padding at most doubles them. `shown` is (distinct tasks, alternatives).

    An answer that is not `kept` becomes padding.
    """
    order = np.lexsort((choice, task, respondent))
    width = shown.shape[1]
    people, first, counts = np.unique(respondent[order], return_index=True, return_counts=True)
    left = np.ones(len(people), bool)
    panels = []
    while left.any():
        most = int(counts[left].max())
        group = left.copy() if 2 * counts[left].mean() >= most else left & (2 * counts >= most)
        place = np.arange(np.prod(_task_shape(most)))
        answered = place < counts[group, None]
        row = order[first[group, None] + place * answered][:, None]
        rival = (choice[row] + np.arange(1, width)[:, None]) % width
        present = answered[:, None] & shown[task[row], rival]
        if kept is not None:
            present &= kept[row]
        panels.append(Panel(people[group], task[row] * width + choice[row], task[row] * width + rival, present))
        left &= ~group
    return tuple(panels)


def spread_places(size: int, correlated: bool) -> tuple[np.ndarray, np.ndarray]:
    """The row and column in L of each of its parameters."""
    row, column = np.tril_indices(size) if correlated else np.diag_indices(size)
    return row, column


def cholesky_factor(spread: Array, size: int) -> Array:
    """L from its diagonal, or from its lower triangle."""
    return jnp.diag(spread) if len(spread) == size else jnp.zeros((size, size)).at[np.tril_indices(size)].set(spread)


@pytree
class MixedLogit:
    """One term a respondent. `utility` maps means to (distinct tasks, alternatives), linearly in the `random` ones."""

    utility: Callable[[Array], Array]
    random: Array
    panels: tuple[Panel, ...]
    draws: tuple[Array, ...]
    means: int = static()
    people: int = static()
    room: int = field(default=ROOM, metadata={"static": True})

    def __call__(self, free: Array) -> Array:
        mean = free[: self.means]
        size = len(self.random)
        utility, along = jax.linearize(self.utility, mean)
        moves = jnp.zeros((size, self.means)).at[:, self.random].set(cholesky_factor(free[self.means :], size).T)
        by_alternative = jnp.concatenate([utility[None], jax.vmap(along)(moves)]).reshape(1 + size, -1).T
        result = jnp.zeros(self.people)
        for panel, draws in zip(self.panels, self.draws, strict=True):
            most = self.room // panel.numbers(draws)
            result = result.at[panel.respondent].set(simulated_loglik(most, panel.loadings(by_alternative), draws))
        return result

    def drawn(self, draws: int, seed: tuple[int, ...]) -> MixedLogit:
        """The same model with new draws for everyone."""
        sets = (
            jax.device_put(scrambled_normals((*seed, index), len(panel.respondent), len(self.random), draws))
            for index, panel in enumerate(self.panels)
        )
        return replace(self, draws=tuple(sets))

    @property
    def cost(self) -> int:
        return sum(panel.rivals.size for panel in self.panels) * (1 + len(self.random))

    @property
    def numbers(self) -> list[tuple[int, int]]:
        """For each panel: its integrals, and the numbers that each holds."""
        return [(len(draws), panel.numbers(draws)) for panel, draws in zip(self.panels, self.draws, strict=True)]

    def within(self, room: int) -> MixedLogit:
        return replace(self, room=room)

    @property
    def nodes(self) -> int:
        return 0

    def with_nodes(self, nodes: int) -> MixedLogit:
        return self

    def pinned(self, free: Array) -> MixedLogit:
        return self


@pytree
class ChoiceUtility:
    """The utilities of a table's tasks under a joint model, as a function of its free parameters."""

    converter: Converter
    table: EncodedTable
    model: JointModel = static()

    def __call__(self, free: Array) -> Array:
        p = self.model.unpack(self.converter.expand(free))
        response = self.model.response("dce")
        rows = self.table.rows
        assert isinstance(response, Choice)
        utility = response.utility(p, rows.at(self.model.describe(response, p, self.table.states)), rows.tasks)
        return utility.at[:, 0].add(p["dce.side"][0]) if response.side_constant else utility


@pytree
class Spreads:
    """From the parameters and the anchor's: the estimates at the means; then the anchored SDs, and any correlations."""

    valuation: Valuation
    means: int = static()
    size: int = static()
    correlated: bool = static()

    def __call__(self, params: Array) -> tuple[Array, Array]:
        end = self.means + len(spread_places(self.size, self.correlated)[0])
        estimates = jnp.concatenate([params[: self.means], params[end:]])
        factor = cholesky_factor(params[self.means : end], self.size)
        factor += _NEXT_TO_NOTHING * jnp.eye(self.size)  # gives an SD of exactly zero a slope, and so an error
        sd = jnp.sqrt((factor**2).sum(1))
        unit = factor / sd[:, None]
        correlations = (unit @ unit.T)[np.tril_indices(self.size * self.correlated, -1)]
        sd -= jax.lax.stop_gradient(jnp.where(sd < 2 * _NEXT_TO_NOTHING, sd, 0.0))
        return estimates, jnp.concatenate([sd / self.valuation.divisor(estimates), correlations])
