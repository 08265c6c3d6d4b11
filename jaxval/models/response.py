"""What a response model is, and how its rows collapse into terms.

A respondent's log-likelihood is a fixed linear combination of *terms* that depend on the parameters alone. A block
computes terms; its entries say how much of which term each row contributes. Weighting respondents is then one sparse
product, and the cost of a fit follows the number of terms, not of rows.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxval.models.parameters import Groups, Parameter, Params
from jaxval.models.rows import Columns, Rows, States
from jaxval.models.shortcuts import built_in, is_built_in, overridden, written
from jaxval.numerics import random
from jaxval.numerics.padding import Padded, in_stretches, with_repeats
from jaxval.numerics.trees import Array, ArrayOrFloat, pytree, static, sum_of

IMPOSSIBLE = -1e4  # the log-probability of an outcome that a task does not offer
SHORTCUTS = ("collapse", "collapse_drawn", "gaussian_part", "outcome_block", "symmetric", "is_logit", "is_normal")


class Block(Protocol):
    """If it also has `padded`, as `RowBlock` does, similar tables share its compiled programs."""

    @property
    def size(self) -> int: ...

    def __call__(self, p: Params, described: Columns) -> Array:
        """The block's terms, shape (size,)."""


class Tallied(NamedTuple):
    """A block, and entries: row `row` holds `amount` of term `term`."""

    block: Block
    row: Array
    term: Array
    amount: Array


def one_each(block: Block, term: Array, amount: Array) -> Tallied:
    return Tallied(block, np.arange(len(term)), term, amount)


@built_in
@dataclass(frozen=True)
class Response:
    """How one kind of answer arises from the states' losses.

    A new model needs `own_groups`, `log_prob`, `simulate` and `predict`; the rest has defaults. In those, `p` holds
    parameter groups by name, `at` holds what `describe` returned, shaped (rows, slots), and `shift` is each row's
    random effect: its respondent's intercept, or their scale less 1.
    """

    kind: str
    random_intercept: bool = False

    def __init_subclass__(cls) -> None:
        """A user's shortcut does not pass to a subclass with another likelihood. Built-in ones see to this in use."""
        for name, code in written(cls).items():
            if name in SHORTCUTS and _is_for_another_likelihood(cls, name):
                setattr(cls, name, code)

    @property
    def own_groups(self) -> Groups:
        raise NotImplementedError

    @property
    def random_effect(self) -> Parameter | None:
        """The SD of the one normal effect that a respondent's answers share, if there is one."""
        return Parameter(f"intercept_sd_{self.kind}", 0.05, "square") if self.random_intercept else None

    @property
    def groups(self) -> Groups:
        if self.random_effect is None:
            return self.own_groups
        return {**self.own_groups, f"{self.kind}.effect": (self.random_effect,)}

    @property
    def composite(self) -> bool:
        """Whether `log_prob` is a composite likelihood, for which Hessian errors and AIC do not hold."""
        return False

    @property
    def hypotheses(self) -> dict[str, dict[str, float]]:
        """Those that every fit tests, by name: the value that each gives to some reported parameters."""
        return {}

    @property
    def summing_to_zero(self) -> tuple[Parameter, ...]:
        """Parameters that are identified only up to a constant, which their sum settles."""
        return ()

    @property
    def is_normal(self) -> bool:
        """Whether an answer is its state's value plus a normal error, drawn and recorded as `Cardinal` does it."""
        return False

    @property
    def is_logit(self) -> bool:
        """Whether the answer `choice` is a conditional logit on `logit_utility`, among the alternatives `shown`."""
        return False

    def logit_utility(self, p: Params, at: Columns, tasks: Columns) -> Array:
        """If `is_logit`: shape (rows, alternatives), with any side constant and without any random effect."""
        raise NotImplementedError

    def effect_variance(self, p: Params) -> Array:
        # The floor keeps the square root differentiable when the estimate is on its bound.
        return p[f"{self.kind}.effect"][0] + 1e-8

    def start(self, rows: Rows) -> dict[str, float]:
        """Stored start values by parameter name, where the data suggests better ones than the defaults."""
        return {}

    def other_start(self, start: dict[str, float]) -> dict[str, float]:
        """Changes to the start values that lead to another peak, if the model can have one."""
        return {}

    def traits(self, levels: Array) -> Array:
        """Whatever `describe` needs to know about each state."""
        return levels[..., :0]

    def describe(self, p: Params, loss: Array, traits: Array) -> Columns:
        """Quantities that depend on the state alone."""
        return {"loss": loss}

    def log_prob(self, p: Params, at: Columns, tasks: Columns, answers: Columns, shift: ArrayOrFloat = 0.0) -> Array:
        raise NotImplementedError

    def simulate(self, key: Array, p: Params, at: Columns, tasks: Columns, shift: ArrayOrFloat = 0.0) -> Columns:
        raise NotImplementedError

    def guess(self, key: Array, p: Params, at: Columns, tasks: Columns) -> Columns:
        """The answers of someone who answers at random: by default, to whom all states are alike."""
        return self.simulate(key, p, {name: jnp.ones_like(column) for name, column in at.items()}, tasks)

    def predict(self, p: Params, at: Columns, tasks: Columns, shift: ArrayOrFloat = 0.0) -> Columns:
        """Expected answers, each shaped (rows,) or (rows, slots)."""
        raise NotImplementedError

    def log_prob_at_random(self, rows: Rows) -> Array | None:
        """Each row's log-likelihood if every possible answer is as likely as any other; None if that is not defined."""
        return None

    @property
    def knows_random_answers(self) -> bool:
        return type(self).log_prob_at_random is not Response.log_prob_at_random

    def predict_at_random(self) -> float | None:
        """If `predict` gives chances that are all equal for someone who answers at random: that chance."""
        return None

    def beyond_chance(self, predicted: Columns, rows: Rows) -> tuple[np.ndarray, np.ndarray] | None:
        """How far each row's answer follows `predicted`, with mean 0 for a random answer, and its variance for one.

        This tests a class of random responders. `Discrete` and cardinal models, and rankings, need not define it.
        """
        return None

    def without_slots(self, rows: Rows, states: States, row: np.ndarray, slot: np.ndarray) -> Rows:
        """Tasks of several states, as if these slots of these rows had not been shown."""
        shown = rows.tasks["shown"].copy()
        shown[row, slot] = False
        return replace(rows, tasks={**rows.tasks, "shown": shown})

    def narrowed(self, rows: Rows) -> Response:
        """The same model, free to skip the formulas that these rows do not need."""
        return self

    def collapse(self, rows: Rows, keep: np.ndarray) -> list[Tallied]:
        """Terms for independent answers. `keep` multiplies each row's log-likelihood, and changes no shape."""
        distinct, place = rows.distinct(answers=True)
        return [one_each(RowBlock(distinct, self), place, keep)]

    def collapse_drawn(self, rows: Rows) -> Redraw:
        """Like `collapse`, for answers that are yet to be simulated on the device: only amounts vary with them."""
        return _RowRedraw(rows, self)

    def gaussian_part(self, rows: Rows, keep: np.ndarray, states: int) -> tuple[np.ndarray, Any]:
        """Which rows are Gaussian in the random effect, and `(each row's owner, owners) -> their sums`."""
        return np.zeros(len(rows), bool), None


def _is_for_another_likelihood(cls: type, shortcut: str) -> bool:
    """Whether a class inherits a user's shortcut from further up than its likelihood."""
    below = list(itertools.takewhile(lambda parent: shortcut not in vars(parent), cls.__mro__))
    author = cls.__mro__[len(below)]
    return not is_built_in(author) and any({"log_prob", "log_probs"} & set(vars(parent)) for parent in below)


class Redraw(Protocol):
    def __call__(self, answers: Columns) -> list[Tallied]: ...


@pytree
class Tabulated:
    """A redraw in which each row holds some amount of the terms `term`, `term + stride`, and so on."""

    block: Block
    term: Array
    stride: int = static()

    def code(self, answers: Columns) -> Array:
        """Each row's answer as one number."""
        raise NotImplementedError

    def amounts(self, code: Array) -> list[Array]:
        """Of each of those terms, element by element. All are 0 where the code is NaN."""
        raise NotImplementedError

    def __call__(self, answers: Columns) -> list[Tallied]:
        amounts = self.amounts(self.code(answers))
        term = (self.term + self.stride * np.arange(len(amounts))[:, None]).ravel()
        amount = amounts[0].__array_namespace__().concat(amounts)
        return [Tallied(self.block, np.tile(np.arange(len(self.term)), len(amounts)), term, amount)]


@pytree
class RowBlock:
    """One term a row: its log-probability."""

    rows: Rows
    response: Response = static()

    @property
    def size(self) -> int:
        return len(self.rows)

    def __call__(self, p: Params, described: Columns) -> Array:
        return self.response.log_prob(p, self.rows.at(described), self.rows.tasks, self.rows.answers)

    def padded(self) -> Padded:
        return in_stretches(with_repeats(self), len(self.rows))


@pytree
class _RowRedraw:
    rows: Rows
    response: Response = static()

    def __call__(self, answers: Columns) -> list[Tallied]:
        rows = Rows(self.rows.respondent, self.rows.slots, self.rows.tasks, answers)
        return [one_each(RowBlock(rows, self.response), np.arange(len(rows)), np.ones(len(rows)))]


@built_in
@dataclass(frozen=True)
class Discrete(Response):
    """A response whose answer `choice` is the index of one of a few outcomes. It needs only `log_probs`."""

    @property
    def outcomes(self) -> tuple[str, ...]:
        raise NotImplementedError

    @property
    def symmetric(self) -> bool:
        """Whether tasks have two sides, and swapping them only reverses the order of the outcomes."""
        return False

    def outcome_block(self, tasks: Rows) -> Block:
        """The flattened `log_probs` of distinct tasks."""
        return OutcomeBlock(tasks, self)

    def log_probs(self, p: Params, at: Columns, tasks: Columns, shift: ArrayOrFloat = 0.0) -> Array:
        """Shape (outcomes, rows). An outcome that is not on offer gets IMPOSSIBLE."""
        raise NotImplementedError

    def log_prob(self, p: Params, at: Columns, tasks: Columns, answers: Columns, shift: ArrayOrFloat = 0.0) -> Array:
        chosen = answers["choice"] == np.arange(len(self.outcomes))[:, None]
        return jnp.where(chosen, self.log_probs(p, at, tasks, shift), 0.0).sum(0)

    def _chances(self, p: Params, at: Columns, tasks: Columns, shift: ArrayOrFloat) -> Array:
        """Shape (outcomes, rows). They follow `log_prob` if a user has replaced that alone."""
        log_probs = self.log_probs(p, at, tasks, shift)
        if overridden(self) & {"log_prob", "log_probs"} != {"log_prob"}:
            return jnp.exp(log_probs)
        choices = (jnp.full(log_probs.shape[1], outcome) for outcome in range(len(self.outcomes)))
        own = jnp.stack([self.log_prob(p, at, tasks, {"choice": choice}, shift) for choice in choices])
        return jax.nn.softmax(jnp.where(log_probs == IMPOSSIBLE, IMPOSSIBLE, own), axis=0)

    def simulate(self, key: Array, p: Params, at: Columns, tasks: Columns, shift: ArrayOrFloat = 0.0) -> Columns:
        return _pick(key, self._chances(p, at, tasks, shift))

    def guess(self, key: Array, p: Params, at: Columns, tasks: Columns) -> Columns:
        return _pick(key, (self.log_probs(p, at, tasks) != IMPOSSIBLE) * 1.0)

    def predict(self, p: Params, at: Columns, tasks: Columns, shift: ArrayOrFloat = 0.0) -> Columns:
        chances = self._chances(p, at, tasks, shift)
        return {f"p_{outcome.lower()}": chance for outcome, chance in zip(self.outcomes, chances, strict=True)}

    def collapse(self, rows: Rows, keep: np.ndarray) -> list[Tallied]:
        if "log_prob" in overridden(self):
            return super().collapse(rows, keep)
        redraw = self._by_outcome(rows)
        return [one_each(redraw.block, redraw.term + redraw.stride * redraw.code(rows.answers).astype(int), keep)]

    def collapse_drawn(self, rows: Rows) -> Redraw:
        return super().collapse_drawn(rows) if "log_prob" in overridden(self) else self._by_outcome(rows)

    def _by_outcome(self, rows: Rows) -> _OutcomeRedraw:
        swapped = np.zeros(len(rows), bool)
        if self.symmetric:
            side = rows.sides()[1]
            swapped = side[:, 0] > side[:, 1]
            rows = jax.tree.map(lambda c: np.where(swapped[:, None], c[:, ::-1], c) if c.ndim == 2 else c, rows)
        tasks, place = rows.distinct(answers=False)
        return _OutcomeRedraw(self.outcome_block(tasks), place, len(tasks), swapped, len(self.outcomes))


def _pick(key: Array, chances: Array) -> Columns:
    below = list(itertools.accumulate(chances))
    point = random.uniform(key, chances.shape[1:]) * below[-1]
    return {"choice": sum_of((point >= edge).astype(jnp.int32) for edge in below[:-1])}


@pytree
class OutcomeBlock:
    """One term for each outcome of each distinct task."""

    rows: Rows
    response: Discrete = static()

    @property
    def size(self) -> int:
        return len(self.rows) * len(self.response.outcomes)

    def __call__(self, p: Params, described: Columns) -> Array:
        return self.response.log_probs(p, self.rows.at(described), self.rows.tasks).ravel()

    def padded(self) -> Padded:
        return in_stretches(with_repeats(self), len(self.rows), len(self.response.outcomes))


@pytree
class _OutcomeRedraw(Tabulated):
    swapped: Array
    outcomes: int = static()

    def code(self, answers: Columns) -> Array:
        choice = answers["choice"]
        return choice.__array_namespace__().where(self.swapped, self.outcomes - 1.0 - choice, choice * 1.0)

    def amounts(self, code: Array) -> list[Array]:
        return [(code == outcome) * 1.0 for outcome in range(self.outcomes)]
