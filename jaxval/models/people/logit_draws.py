"""The panel mixed logit of one table of choices, by plain simulated likelihood (Train 2009, chapter 6).

    respondent's likelihood = mean over draws z of Π over tasks of logit(utility at mean + L z)

A fast path: utilities are linear in z, and a respondent's denominators share their logarithms.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxval.models.free_parameters import Converter
from jaxval.models.joint import EncodedTable, JointModel
from jaxval.models.people.normal import ROOM, Spread, each_integral
from jaxval.models.people.population import Evidence
from jaxval.numerics.sobol import scrambled_normals
from jaxval.numerics.sparse import gathered, take
from jaxval.numerics.terms import NoQuadrature
from jaxval.numerics.trees import Array, pytree, static, sum_of
from jaxval.numerics.tuned.tricks import Trick, uses

# Up to twelve denominators share one logarithm, and the cap on a rival's advantage keeps their product finite.
_FACTORS = 12
_CAP = 55.0
_ABSENT = -200.0


def _simulate(loadings: Array, draws: Array) -> tuple[Array, Array]:
    """One respondent's log-likelihood, and its gradient in `loadings`.

    `loadings` (rivals, tasks, 1 + coefficients) gives each rival's utility less the chosen one's: its mean, then its
    slope in each row of `draws` (coefficients, draws).
    """
    z = jnp.concatenate([jnp.ones((1, draws.shape[1])), draws.astype(loadings.dtype)])
    odds = jnp.exp(jnp.minimum(loadings @ z, _CAP))
    total = 1 + sum_of(odds[rival] for rival in range(len(odds)))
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


@pytree
class Seats:
    """The rows of respondents with similar numbers of tasks, padded to shape (respondents, 1, tasks)."""

    respondent: Array
    row: Array
    answered: Array

    def panel(self, task: Array, choice: Array, shown: Array, kept: Array | None = None) -> Panel:
        """From each row's task and choice. `shown` is (distinct tasks, alternatives). Rows not `kept` only pad."""
        width = shown.shape[1]
        first = gathered(task, self.row) * width
        chosen = gathered(choice, self.row)
        rivals = first + (chosen + np.arange(1, width)[:, None]) % width
        present = self.answered & gathered(shown.ravel(), rivals)
        if kept is not None:
            present &= gathered(kept, self.row) > 0
        return Panel(self.respondent, first + chosen, rivals, present)


def seats_of(respondent: np.ndarray) -> tuple[Seats, ...]:
    """Arrange rows so that padding at most doubles them."""
    order = np.argsort(respondent, kind="stable")
    people, first, counts = np.unique(respondent[order], return_index=True, return_counts=True)
    left = np.ones(len(people), bool)
    seats = []
    while left.any():
        most = int(counts[left].max())
        group = left.copy() if 2 * counts[left].mean() >= most else left & (2 * counts >= most)
        place = np.arange(np.prod(_task_shape(most)))
        answered = place < counts[group, None]
        seats.append(Seats(people[group], order[first[group, None] + place * answered][:, None], answered[:, None]))
        left &= ~group
    return tuple(seats)


def draws_for(seats: tuple[Seats, ...], terms: int, draws: int, seed: tuple[int, ...]) -> tuple[Array, ...]:
    return tuple(
        jax.device_put(scrambled_normals((*seed, index), len(each.respondent), terms, draws))
        for index, each in enumerate(seats)
    )


@pytree
class MixedLogit(NoQuadrature):
    """One term a respondent. `utility` maps means to (distinct tasks, alternatives), linearly in the random ones."""

    utility: Callable[[Array], Array]
    panels: tuple[Panel, ...]
    draws: tuple[Array, ...]
    spread: Spread = static()
    respondents: int = static()
    room: int = static(default=ROOM)

    def __call__(self, params: Array) -> Array:
        utility, along = jax.linearize(self.utility, params[: self.spread.means])
        slopes = jax.vmap(along)(self.spread.moves(params))
        by_alternative = jnp.concatenate([utility[None], slopes]).reshape(1 + len(slopes), -1).T
        result = jnp.zeros(self.respondents)
        for panel, draws in zip(self.panels, self.draws, strict=True):
            most = 1 if uses(Trick.PIECES) else self.room // panel.numbers(draws)  # a CPU keeps one in its cache
            result = result.at[panel.respondent].set(simulated_loglik(most, panel.loadings(by_alternative), draws))
        return result

    @property
    def cost(self) -> int:
        return sum(panel.rivals.size for panel in self.panels) * (1 + len(self.spread.random))

    @property
    def numbers(self) -> list[tuple[int, int]]:
        """For each panel: its integrals, and the numbers that each holds."""
        return [(len(draws), panel.numbers(draws)) for panel, draws in zip(self.panels, self.draws, strict=True)]

    @property
    def columns(self) -> int:
        """More than one make the products over draws twice as slow."""
        return 1

    def within(self, room: int) -> MixedLogit:
        return replace(self, room=room)


@pytree
class LogitUtility:
    """The utilities of the distinct tasks of a joint model's one table, as a function of its free parameters."""

    converter: Converter
    table: EncodedTable
    joint: JointModel = static()

    @staticmethod
    def of(converter: Converter, joint: JointModel, table: EncodedTable) -> tuple[LogitUtility, np.ndarray]:
        """With each row's place among the distinct tasks."""
        tasks, place = table.rows.distinct(answers=False)
        return LogitUtility(converter, replace(table, rows=tasks), joint), place

    @property
    def shown(self) -> Array:
        return self.table.rows.tasks["shown"]

    def __call__(self, free: Array) -> Array:
        p = self.joint.unpack(self.converter.expand(free))
        (response,) = self.joint.responses
        rows = self.table.rows
        return response.logit_utility(p, rows.at(self.joint.describe(response, p, self.table.states)), rows.tasks)


@pytree
class LogitIntegral:
    """What the mixed logit's fast paths share. They are as accurate at any parameters, and each row is a task."""

    utility: LogitUtility
    task: Array  # of each row

    def choices(self, evidence: Evidence) -> tuple[Array, Array | None]:
        """Each row's choice, and whether it is kept."""
        ((kind, table),) = evidence.tables.items()
        return table.rows.answers["choice"], evidence.kept.get(kind)

    def on(self, tables: Mapping[str, EncodedTable], respondents: int) -> Self:
        return self

    def around(self, params: Array) -> Self:
        return self


@pytree
class LogitDraws(LogitIntegral):
    seats: tuple[Seats, ...]
    draws: tuple[Array, ...]

    def terms(self, spread: Spread, evidence: Evidence) -> MixedLogit:
        choice, kept = self.choices(evidence)
        panels = tuple(each.panel(self.task, choice, self.utility.shown, kept) for each in self.seats)
        return MixedLogit(self.utility, panels, self.draws, spread, evidence.respondents)
