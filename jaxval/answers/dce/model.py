"""Choices among health states, with or without durations.

    utility = −θ × loss                                  without durations
    utility = θ × f(years) × (loss of dead − loss)       with durations; see `models.lives`

Side A also gets the side constant and the random intercept. Pairs follow the link; larger sets are multinomial logit.
"""

from __future__ import annotations

import string
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from jaxval.instruments import Instrument
from jaxval.models.lives import Time
from jaxval.models.parameters import Groups, Parameter, Params, by_group, one_a_group
from jaxval.models.regressors import level_dummies
from jaxval.models.response import IMPOSSIBLE, Discrete
from jaxval.models.rows import Columns, Rows
from jaxval.models.shortcuts import built_in, shortcuts_hold
from jaxval.numerics.special import log_normal_cdf, log_sigmoid
from jaxval.numerics.trees import Array, ArrayOrFloat


def multinomial_log_probs(utility: Array, shown: Array) -> Array:
    """Log-probability of choosing each alternative. Both arguments have shape (tasks, alternatives)."""
    return jnp.where(shown, jax.nn.log_softmax(jnp.where(shown, utility, -jnp.inf), axis=-1), IMPOSSIBLE)


def conditional_logit(utility: Array, choice: Array, shown: Array) -> Array:
    """Log-likelihood of each choice, where P(j) = exp(utility j) / Σ exp(utility) over those shown (McFadden 1974).

    `utility` and `shown` have shape (tasks, alternatives), and higher utility is better. `choice` has shape (tasks,):
    the index of the alternative chosen, or −1 for no answer, which adds nothing.
    """
    chosen = choice[:, None] == np.arange(utility.shape[1])
    return jnp.where(chosen, multinomial_log_probs(utility, shown), 0.0).sum(1)


def binary_logit(advantage: Array, choice: Array) -> Array:
    """The conditional logit of pairs, where P(A) = sigmoid(advantage), and advantage = utility of A − utility of B.

    Both arguments have shape (tasks,). `choice` is 0 for A and 1 for B.
    """
    return log_sigmoid((1 - 2 * choice) * advantage)


def binary_probit(advantage: Array, choice: Array) -> Array:
    """As `binary_logit`, where P(A) = Φ(advantage) (Rowen, Brazier and van Hout 2014)."""
    return log_normal_cdf((1 - 2 * choice) * advantage)


@built_in
@dataclass(frozen=True)
class Choice(Discrete):
    """Tasks have `shown` and, with durations, `years`, each shaped (rows, alternatives)."""

    instrument: Instrument | None = None
    alternatives: int = 2
    link: str = "logit"
    duration: bool = False
    discounting: str = "none"
    free_durations: tuple[float, ...] = ()  # durations whose worth is estimated, not proportional
    side_constant: bool = False
    level_effects: bool = False
    noise_groups: tuple[str, ...] = ()
    dead_constant: bool = False

    @property
    def time(self) -> Time:
        return Time(self.discounting, self.dead_constant)

    @property
    def outcomes(self) -> tuple[str, ...]:
        return tuple(string.ascii_uppercase[: self.alternatives])

    @property
    def symmetric(self) -> bool:
        return self.alternatives == 2 and not self.side_constant and shortcuts_hold(self)

    @property
    def is_logit(self) -> bool:
        return self.link == "logit" and shortcuts_hold(self)

    @property
    def own_groups(self) -> Groups:
        theta = Parameter("theta", 0.3 if self.duration else 2.0, power=-1)
        groups = {"dce.theta": one_a_group(theta, self.noise_groups), **self.time.groups}
        if self.side_constant:
            groups["dce.side"] = (Parameter("side_a"),)
        several: dict[str, tuple[Parameter, ...]] = {}
        if self.free_durations:
            several["dce.years"] = tuple(Parameter(f"years_{years:g}", years) for years in self.free_durations)
        if self.level_effects and self.instrument:
            several["dce.levels"] = tuple(Parameter(f"level_{term}") for term in self.instrument.level_terms)
        return {**groups, **several}

    @property
    def hypotheses(self) -> dict[str, dict[str, float]]:
        groups = self.own_groups
        years = (parameter.name for parameter in groups.get("dce.years", ()))
        return {
            "constant proportionality": dict(zip(years, self.free_durations, strict=True)),
            "no level effects apart from time": {parameter.name: 0.0 for parameter in groups.get("dce.levels", ())},
            **self.time.hypotheses,
        }

    def log_prob_at_random(self, rows: Rows) -> Array:
        offered = rows.tasks["shown"].sum(1)
        return -offered.__array_namespace__().log(offered)

    def traits(self, levels: Array) -> Array:
        if self.level_effects and self.instrument:
            return level_dummies(self.instrument, levels)
        return super().traits(levels)

    def describe(self, p: Params, loss: Array, traits: Array) -> Columns:
        theta, traits = by_group(p["dce.theta"], traits, self.noise_groups)
        described = {"utility": theta * (p["dead"][0] - loss if self.duration else -loss)}
        if self.level_effects:
            described["level_effect"] = traits @ p["dce.levels"]
        return described | self.time.at_death(p, theta, loss)

    def utility(self, p: Params, at: Columns, tasks: Columns) -> Array:
        """Shape (rows, alternatives)."""
        utility = at["utility"]
        if self.duration:
            years = tasks["years"]
            if self.free_durations:
                free = np.array(self.free_durations)
                years = years + (years[..., None] == free) @ (p["dce.years"] - free)
            utility = self.time.utility(p, at, years, tasks["years"] == 0)
        return utility - at["level_effect"] if self.level_effects else utility

    def logit_utility(self, p: Params, at: Columns, tasks: Columns) -> Array:
        utility = self.utility(p, at, tasks)
        return jnp.asarray(utility).at[:, 0].add(p["dce.side"][0]) if self.side_constant else utility

    def _leaning(self, p: Params, shift: ArrayOrFloat) -> ArrayOrFloat:
        return shift + p["dce.side"][0] if self.side_constant else shift

    def _advantage(self, p: Params, at: Columns, tasks: Columns, shift: ArrayOrFloat) -> Array:
        utility = self.utility(p, at, tasks)
        return utility[:, 0] - utility[:, 1] + self._leaning(p, shift)

    def log_probs(self, p: Params, at: Columns, tasks: Columns, shift: ArrayOrFloat = 0.0) -> Array:
        if self.alternatives == 2:
            advantage = self._advantage(p, at, tasks, shift)
            if self.link == "probit":
                return jnp.stack([log_normal_cdf(advantage), log_normal_cdf(-advantage)])
            first = log_sigmoid(advantage)
            return jnp.stack([first, first - advantage])
        utility = jnp.asarray(self.utility(p, at, tasks)).at[:, 0].add(self._leaning(p, shift))
        return multinomial_log_probs(utility, tasks["shown"]).T

    def log_prob(self, p: Params, at: Columns, tasks: Columns, answers: Columns, shift: ArrayOrFloat = 0.0) -> Array:
        if self.alternatives > 2 or not shortcuts_hold(self):
            return super().log_prob(p, at, tasks, answers, shift)
        binary = binary_probit if self.link == "probit" else binary_logit
        return binary(self._advantage(p, at, tasks, shift), answers["choice"])
