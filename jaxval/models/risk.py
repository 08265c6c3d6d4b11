"""Choices between risky treatments, with an indifference band (Robinson, Spencer and Moffatt 2014, appendix).

Each side is a risk of a state, else full health. Its loss is (1 − w(1 − risk)) × the state's loss, where w weights the
chance of full health. With d = loss of A − loss of B, the answer is A if d + σ·error < −κ, B if it is above κ, and
"equal" between.
"""

from __future__ import annotations

from dataclasses import dataclass

import jax.numpy as jnp

from jaxval.models.parameters import Groups, Parameter, Params
from jaxval.models.response import IMPOSSIBLE, Discrete
from jaxval.models.rows import Columns
from jaxval.numerics.distributions import NORMAL
from jaxval.numerics.sparse import take
from jaxval.numerics.special import safe_power
from jaxval.numerics.trees import Array


def weighted_risk(risk: Array, weighting: str, gamma: Array) -> Array:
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


def band_log_probs(difference: Array, kappa: Array, sigma: Array) -> Array:
    """Log-probabilities of A, equal and B, shape (3, tasks). A positive `difference` favours B."""
    lower, upper = (-kappa - difference) / sigma, (kappa - difference) / sigma
    return jnp.stack([NORMAL.log_cdf(lower), NORMAL.log_between(lower, upper), NORMAL.log_cdf(-upper)])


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

    def log_probs(self, p: Params, at: Columns, tasks: Columns, shift: Array = 0.0) -> Array:
        gamma = jnp.exp(p["risk.gamma"][0]) if self.weighting != "none" else 1.0
        loss = weighted_risk(tasks["risk"], self.weighting, gamma) * at["loss"]
        difference, sigma = loss[:, 0] - loss[:, 1] - shift, take(jnp.exp(p["risk.noise"]), tasks["noise_group"])
        if self.band:
            return band_log_probs(difference, jnp.exp(p["risk.kappa"][0]), sigma)
        z = difference / sigma
        return jnp.stack([NORMAL.log_cdf(-z), jnp.full(z.shape, IMPOSSIBLE), NORMAL.log_cdf(z)])
