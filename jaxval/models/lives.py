"""What years of life are worth, for choices, rankings and TTO answers alike.

    utility of a life = θ × f(years) × (loss of dead − loss)       (Bansback et al. 2010, equation 4)
    utility of immediate death = θ × the dead constant, or 0

All tables of a model share the discounting in f, and the dead constant.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import jax
import jax.numpy as jnp

from jaxval.models.parameters import Groups, Parameter, Params
from jaxval.models.shortcuts import built_in
from jaxval.numerics.special import expm1_ratio, log1p_ratio, safe_power
from jaxval.numerics.trees import Array

_DISCOUNT = "dce.discount"
_DEAD_CONSTANT = "dead.constant"
# Under exponential discounting no life is worth more than 1/r. Past this share of it, years grow linearly.
_MOST_OF_LIMIT = 0.9999
_NEAR_DEAD = 0.01  # in value; the bridge there moves an answer by a small part of this


@built_in
@dataclass(frozen=True)
class Time:
    discounting: str = "none"
    dead_constant: bool = False

    @property
    def groups(self) -> Groups:
        groups: dict[str, tuple[Parameter, ...]] = {}
        if self.discounting == "power":
            groups[_DISCOUNT] = (Parameter("discount_power", 0.0, "log"),)
        elif self.discounting != "none":
            groups[_DISCOUNT] = (Parameter("discount_rate"),)
        if self.dead_constant:
            # In years of full health, so that tables and groups with their own θ can share it.
            groups[_DEAD_CONSTANT] = (Parameter("dead_constant", power=1),)
        return groups

    @property
    def hypotheses(self) -> dict[str, dict[str, float]]:
        nulls = {}
        if self.discounting != "none":
            nulls["no discounting"] = {self.groups[_DISCOUNT][0].name: float(self.discounting == "power")}
        if self.dead_constant:
            nulls["immediate death is worth no years"] = {"dead_constant": 0.0}
        return nulls

    def worth(self, p: Params, years: Array) -> Array:
        """f(years)."""
        if self.discounting == "none":
            return years
        rate = p[_DISCOUNT][0]
        if self.discounting == "exponential":
            return years * expm1_ratio(-rate * years)
        if self.discounting == "hyperbolic":
            return years * log1p_ratio(rate * years)
        return safe_power(years, jnp.exp(rate))

    def years(self, p: Params, worth: Array) -> Array:
        """The inverse of f, continued below 0 for the answers that a task censors."""
        if self.discounting == "none":
            return worth
        rate = p[_DISCOUNT][0]
        if self.discounting == "exponential":
            return worth * log1p_ratio(jnp.maximum(-rate * worth, -_MOST_OF_LIMIT))
        if self.discounting == "hyperbolic":
            return worth * expm1_ratio(rate * worth)
        return jnp.sign(worth) * safe_power(jnp.abs(worth), jnp.exp(-rate))

    def at_death(self, p: Params, theta: Array, loss: Array) -> dict[str, Array]:
        """For `describe`: the utility of each state lived for no time, if that is not 0."""
        if not self.dead_constant:
            return {}
        return {"at_death": jnp.broadcast_to(theta * p[_DEAD_CONSTANT][0], loss.shape)}

    def utility(self, p: Params, at: Mapping[str, Array], years: Array, immediate_death: Array) -> Array:
        """Of lives, from a year's `utility` in each state and from `at_death`."""
        utility = at["utility"] * self.worth(p, years)
        return jnp.where(immediate_death, at["at_death"], utility) if self.dead_constant else utility


@built_in
@dataclass(frozen=True)
class DiscountedTrade:
    """The TTO answer of someone who discounts, as the undiscounted rule records it.

    With t years in full health at indifference, horizon T and lead time L,

        f(t) = value × f(T)                             and the answer is t/T, if better than dead
        f(t) = f(L) + value × (f(L + T) − f(L))         and the answer is (t − L)/T, with lead time

    The two meet at dead with different slopes. A likelihood often peaks on such a corner, where no optimiser can
    converge, so a narrow bridge rounds it.
    """

    time: Time
    horizon: float
    lead_time: float
    always_lead_time: bool

    def _after(self, p: Params, lead: Array, value: Array) -> Array:
        before = self.time.worth(p, lead)
        worth = before + value * (self.time.worth(p, lead + self.horizon) - before)
        return (self.time.years(p, worth) - lead) / self.horizon

    def _composite(self, p: Params, value: Array) -> Array:
        return self._after(p, jnp.where(value < 0, self.lead_time, 0.0), value)

    def _bridge(self, p: Params, value: Array) -> Array:
        """The cubic that has the answer's height and slope at both ends of the band about dead."""
        ends = jnp.array([-_NEAR_DEAD, _NEAR_DEAD])
        (low, high), (first, last) = jax.jvp(lambda at: self._composite(p, at), (ends,), (jnp.full(2, 2 * _NEAR_DEAD),))
        share = (value + _NEAR_DEAD) / (2 * _NEAR_DEAD)
        rise = high - low
        return low + share * rise + share * (1 - share) * ((1 - share) * (first - rise) - share * (last - rise))

    def answer(self, p: Params, value: Array) -> Array:
        # Exponential discounting weighs the same years alike after any lead time, so one formula serves both tasks.
        if self.time.discounting == "exponential":
            return self._after(p, jnp.zeros(()), value)
        if self.always_lead_time:
            return self._after(p, jnp.asarray(self.lead_time, float), value)
        near = jnp.abs(value) < _NEAR_DEAD
        return jnp.where(near, self._bridge(p, value), self._composite(p, jnp.where(near, _NEAR_DEAD, value)))
