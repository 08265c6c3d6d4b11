"""Best-worst scaling, profile case: the dimensions of one state are picked as best, worst, second best, second worst.

    u = the dimension's constant + its position's constant − θ × the loss of its level

A best and a worst make a round, which is among the dimensions that earlier rounds left. The three models of a round
are those of Aizaki's R package support.BWS2. In their functions, `utility` and `left` have shape (tasks, dimensions),
and higher utility is better. `best` and `worst` have shape (tasks,): a dimension's index, or −1 if it was not asked.

`BestWorst` takes one logarithm a task, by writing each as the chance of the best, and then of the worst given the best:

    sequential   best ∝ exp(u)                               worst ∝ exp(−u) among the others
    paired       best ∝ exp(u) × Σ exp(−u) over the others   worst ∝ exp(−u) among the others
    marginal     best ∝ exp(u)                               worst ∝ exp(−u), the best included

The paired model's two factors multiply to softmax(u_best − u_worst) over ordered pairs, and the first alone is the
likelihood of a best whose worst was not asked.
"""

from __future__ import annotations

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from jaxval.answers.dce.model import conditional_logit
from jaxval.models.parameters import Groups, Parameter, Params, by_group, one_a_group
from jaxval.models.response import Response
from jaxval.models.rows import Columns, Rows
from jaxval.models.shortcuts import built_in
from jaxval.numerics import random
from jaxval.numerics.sparse import take
from jaxval.numerics.trees import Array, ArrayOrFloat, sum_of


def sequential_best_worst(utility: Array, best: Array, worst: Array, left: Array) -> Array:
    """Log-likelihood of each round: a logit for the best, then a logit on −utility for the worst among the others."""
    others = left & (best[:, None] != np.arange(utility.shape[1]))
    return conditional_logit(utility, best, left) + conditional_logit(-utility, worst, others)


def marginal_best_worst(utility: Array, best: Array, worst: Array, left: Array) -> Array:
    """Composite log-likelihood of each round: the best and the worst as independent logits, both among all."""
    return conditional_logit(utility, best, left) + conditional_logit(-utility, worst, left)


def paired_best_worst(utility: Array, best: Array, worst: Array, left: Array) -> Array:
    """Log-likelihood of each round: one logit over ordered pairs, on utility of the best − utility of the worst.

    This is the maxdiff model (Marley and Louviere 2005). A best with no worst is summed over the worsts.
    """
    dimension = np.arange(utility.shape[1])
    gap = utility[:, :, None] - utility[:, None, :]
    offered = left[:, :, None] & left[:, None, :] & (dimension[:, None] != dimension)
    may_be_best = best[:, None] == dimension
    may_be_worst = (worst[:, None] == dimension) | (worst[:, None] < 0)
    answered = offered & may_be_best[:, :, None] & may_be_worst[:, None, :]
    log_prob = jax.nn.logsumexp(gap, (1, 2), where=answered) - jax.nn.logsumexp(gap, (1, 2), where=offered)
    return jnp.where(answered.any((1, 2)), log_prob, 0.0)


@built_in
@dataclass(frozen=True)
class BestWorst(Response):
    """A slot is one dimension's level. Tasks have `picks`, the number asked, and perhaps `position` (rows, dimensions).

    Answers have a column for each of `picks`: the dimension's index, or −1 where it was not asked.
    """

    dimensions: tuple[str, ...] = ()
    picks: tuple[str, ...] = ("best", "worst")
    model: str = "sequential"
    position_constants: bool = False
    noise_groups: tuple[str, ...] = ()

    @property
    def own_groups(self) -> Groups:
        groups = {
            "bws.theta": one_a_group(Parameter("theta_bws", 2.0, power=-1), self.noise_groups),
            "bws.dimensions": tuple(Parameter(f"dimension_{name}") for name in self.dimensions[1:]),
        }
        if self.position_constants:
            groups["bws.positions"] = tuple(Parameter(f"position_{at}") for at in range(2, len(self.dimensions) + 1))
        return groups

    @property
    def composite(self) -> bool:
        """The marginal model takes a task's best and worst as independent, though each rules out the other."""
        return self.model == "marginal" and len(self.picks) > 1

    @property
    def hypotheses(self) -> dict[str, dict[str, float]]:
        return {"no position effects": {each.name: 0.0 for each in self.own_groups.get("bws.positions", ())}}

    def describe(self, p: Params, loss: Array, traits: Array) -> Columns:
        theta, _ = by_group(p["bws.theta"], traits, self.noise_groups)
        return {"utility": -theta * loss}

    def _odds(self, p: Params, at: Columns, tasks: Columns) -> Array:
        """exp(u), up to a factor for each row; shape (rows, dimensions)."""
        utility = at["utility"] + jnp.concatenate([jnp.zeros(1), p["bws.dimensions"]])
        if self.position_constants:
            utility += take(jnp.concatenate([jnp.zeros(1), p["bws.positions"]]), tasks["position"])
        return jnp.exp(utility - jax.lax.stop_gradient(utility.mean(1, keepdims=True)))

    def _is(self, pick: Array) -> Array:
        return pick[:, None] == np.arange(len(self.dimensions))

    def _over_others(self, amounts: Array) -> Array:
        """For each dimension, the sum over the rest. Subtracting from the total would lose the small ones."""
        return amounts @ (1 - np.eye(len(self.dimensions)))

    def _ruling_out(self, step: int) -> tuple[str, ...]:
        """The earlier picks that the pick at this step cannot repeat."""
        return self.picks[: step - step % 2 if self.model == "marginal" else step]

    def _weights(self, odds: Array, step: int, answers: Columns) -> Array:
        """Proportional to each dimension's chance of being the pick at this step, given the earlier `answers`."""
        left = jnp.ones(odds.shape, bool)
        for name in self._ruling_out(step):
            left &= ~self._is(answers[name])
        as_worst = jnp.where(left, 1 / odds, 0.0)
        if step % 2:
            return as_worst
        as_best = jnp.where(left, odds, 0.0)
        if self.model == "paired" and len(self.dimensions) - step > 1:
            return as_best * self._over_others(as_worst)
        return as_best

    def log_prob(self, p: Params, at: Columns, tasks: Columns, answers: Columns, shift: ArrayOrFloat = 0.0) -> Array:
        odds = self._odds(p, at, tasks)
        chance = jnp.ones(len(odds))
        for step, name in enumerate(self.picks):
            weights = self._weights(odds, step, answers)
            picked = jnp.where(self._is(answers[name]), weights, 0.0).sum(1)
            chance *= jnp.where(tasks["picks"] > step, picked / weights.sum(1), 1.0)
        return jnp.log(chance)

    def _draw(self, key: Array, odds: Array, tasks: Columns) -> Columns:
        points = random.uniform(key, (len(self.picks), len(odds)))
        answers: dict[str, Array] = {}
        for step, name in enumerate(self.picks):
            below = jnp.cumsum(self._weights(odds, step, answers), axis=1)
            pick = (points[step][:, None] * below[:, -1:] >= below[:, :-1]).sum(1)
            answers[name] = jnp.where(tasks["picks"] > step, pick, -1).astype(jnp.int32)
        return answers

    def simulate(self, key: Array, p: Params, at: Columns, tasks: Columns, shift: ArrayOrFloat = 0.0) -> Columns:
        return self._draw(key, self._odds(p, at, tasks), tasks)

    def guess(self, key: Array, p: Params, at: Columns, tasks: Columns) -> Columns:
        return self._draw(key, jnp.ones_like(at["utility"]), tasks)

    def predict(self, p: Params, at: Columns, tasks: Columns, shift: ArrayOrFloat = 0.0) -> Columns:
        """Each dimension's chance of being the best, and of being the worst whichever is the best."""
        odds = self._odds(p, at, tasks)
        best = self._weights(odds, 0, {})
        best /= best.sum(1, keepdims=True)
        if self.model == "marginal":
            worst = 1 / odds / (1 / odds).sum(1, keepdims=True)
        else:
            worst = self._over_others(best / self._over_others(1 / odds)) / odds
        return {
            f"p_{pick}_{name}": chances[:, index]
            for pick, chances in zip(self.picks, (best, worst), strict=False)
            for index, name in enumerate(self.dimensions)
        }

    def log_prob_at_random(self, rows: Rows) -> Array:
        options = [len(self.dimensions) - len(self._ruling_out(step)) for step in range(len(self.picks))]
        return -sum_of((rows.tasks["picks"] > step) * float(np.log(count)) for step, count in enumerate(options))

    def predict_at_random(self) -> float:
        return 1 / len(self.dimensions)

    def beyond_chance(self, predicted: Columns, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """How much likelier a best the row's best is than the average dimension, or than the row's worst."""
        size = len(self.dimensions)
        excess = np.column_stack([predicted[f"p_best_{name}"] for name in self.dimensions]) - 1 / size
        signs = self._is(rows.answers["best"]) * 1.0
        if "worst" in self.picks:
            signs -= self._is(rows.answers["worst"])
        of_difference = 2.0 if self.model == "marginal" else 2 * size / (size - 1)
        return (signs * excess).sum(1), (excess**2).mean(1) * np.where(rows.tasks["picks"] > 1, of_difference, 1.0)
