"""Choices between risky treatments, with an indifference band (Robinson, Spencer and Moffatt 2014, appendix).

Each side is a risk of a state, else full health. Its loss is (1 − w(1 − risk)) × the state's loss, where w weights the
chance of full health. With d = loss of A − loss of B, the answer is A if d + σ·error < −κ, B if it is above κ, and
"equal" between.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxval.models.parameters import Groups, Parameter, Params
from jaxval.models.response import IMPOSSIBLE, Block, Discrete
from jaxval.models.rows import Columns, Rows
from jaxval.models.shortcuts import built_in, shortcuts_hold
from jaxval.numerics.distributions import NORMAL, log_normal_parts
from jaxval.numerics.padding import Padded, in_stretches, larger_matrix, with_repeats
from jaxval.numerics.sparse import Sparse, take
from jaxval.numerics.special import safe_power
from jaxval.numerics.trees import Array, ArrayOrFloat, pytree, static


def weighted_risk(risk: Array, weighting: str, gamma: ArrayOrFloat) -> Array:
    """The decision weight on the bad outcome: 1 − w(1 − risk)."""
    chance = 1 - risk
    if weighting == "power":
        return 1 - safe_power(chance, gamma)
    if weighting == "tversky-kahneman":
        good = safe_power(chance, gamma)
        return 1 - good / (good + safe_power(risk, gamma)) ** (1 / gamma)
    if weighting == "prelec":
        surprise = -jnp.log(jnp.where(chance > 0, chance, 1.0))
        return jnp.where(chance > 0, -jnp.expm1(-safe_power(surprise, gamma)), 1.0)
    return risk


def ordered_probit(difference: Array, choice: Array, sigma: Array, kappa: Array) -> Array:
    """Log-likelihood of each answer A, equal or B, coded 0, 1 or 2 (Robinson, Spencer and Moffatt 2014).

    The answer is A if difference + sigma × error < −kappa, and B if it is above kappa. `difference` is the loss of A
    less that of B, and kappa is positive. Arguments have shape (tasks,), or broadcast to it.
    """
    low = (-kappa - difference) / sigma
    high = (kappa - difference) / sigma
    return jnp.select(
        [choice == 0, choice == 1], [NORMAL.log_cdf(low), NORMAL.log_between(low, high)], NORMAL.log_cdf(-high)
    )


@built_in
@dataclass(frozen=True)
class RiskyChoice(Discrete):
    """Tasks have `risk` (rows, 2) and `noise_group` (rows,)."""

    weighting: str = "none"
    noise_groups: tuple[str, ...] = ()
    band: bool = True  # False when nobody answered "equal", so that κ is 0

    @property
    def outcomes(self) -> tuple[str, ...]:
        return ("A", "equal", "B")

    @property
    def own_groups(self) -> Groups:
        names = [f"sigma_risk_{group}" for group in self.noise_groups] or ["sigma_risk"]
        groups = {"risk.noise": tuple(Parameter(name, -1.5, "log") for name in names)}
        if self.band:
            groups["risk.kappa"] = (Parameter("kappa", -3.2, "log"),)
        if self.weighting != "none":
            groups["risk.gamma"] = (Parameter("gamma", 0.0, "log"),)
        return groups

    @property
    def symmetric(self) -> bool:
        return shortcuts_hold(self)

    @property
    def hypotheses(self) -> dict[str, dict[str, float]]:
        return {"no probability weighting": {"gamma": 1.0}} if self.weighting != "none" else {}

    def log_prob_at_random(self, rows: Rows) -> np.ndarray:
        return np.full(len(rows), -np.log(3 if self.band else 2))

    def weighted(self, p: Params, risk: Array) -> Array:
        return weighted_risk(risk, self.weighting, jnp.exp(p["risk.gamma"][0]) if self.weighting != "none" else 1.0)

    def outcome_log_probs(self, p: Params, difference: Array, group: Array) -> tuple[Array, Array, Array]:
        """`ordered_probit` of A, equal and B at once, whose derivatives share their work."""
        inverse = jnp.exp(-p["risk.noise"])
        inverse = (group[:, None] == np.arange(len(inverse))) @ inverse if len(inverse) > 1 else inverse[0]
        if self.band:
            kappa = jnp.exp(p["risk.kappa"][0])
            return log_normal_parts((-kappa - difference) * inverse, (kappa - difference) * inverse)
        z = difference * inverse
        return NORMAL.log_cdf(-z), jnp.full(z.shape, IMPOSSIBLE), NORMAL.log_cdf(z)

    def log_probs(self, p: Params, at: Columns, tasks: Columns, shift: ArrayOrFloat = 0.0) -> Array:
        loss = self.weighted(p, tasks["risk"]) * at["loss"]
        return jnp.stack(self.outcome_log_probs(p, loss[:, 0] - loss[:, 1] - shift, tasks["noise_group"]))

    def outcome_block(self, tasks: Rows) -> Block:
        if not shortcuts_hold(self):
            return super().outcome_block(tasks)
        first, side = tasks.sides()
        count = len(tasks)
        contrasts = Sparse(
            np.repeat(np.arange(count), 2), side.ravel(), np.tile([1.0, -1.0], count), (count, len(first))
        )
        gambles = (tasks.slots.ravel()[first], tasks.tasks["risk"].ravel()[first])
        return _GambleBlock(*gambles, contrasts.compact(), tasks.tasks["noise_group"], self)


@pytree
class _GambleBlock:
    """Hundreds of pairs are made of a few dozen gambles, so each gamble is weighted once."""

    state: Array
    risk: Array
    contrasts: Any  # (pairs, gambles): side A less side B
    group: Array
    response: RiskyChoice = static()

    @property
    def size(self) -> int:
        return 3 * len(self.group)

    def __call__(self, p: Params, described: Columns) -> Array:
        loss = self.response.weighted(p, self.risk) * take(described["loss"], self.state)
        return jnp.concatenate(self.response.outcome_log_probs(p, self.contrasts @ loss, self.group))

    def padded(self) -> Padded:
        state, risk, group = with_repeats((self.state, self.risk, self.group))
        block = _GambleBlock(state, risk, larger_matrix(self.contrasts), group, self.response)
        return in_stretches(block, len(self.group), 3)
