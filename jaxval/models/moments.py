"""Exact normal answers y with exposure x, reduced to sums: by state, and for random effects by respondent."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxval.models.parameters import Params
from jaxval.models.response import RowBlock, Tabulated, Tallied
from jaxval.models.rows import Columns
from jaxval.numerics.padding import Padded, in_stretches, rounded_up, with_repeats
from jaxval.numerics.special import LOG_SQRT_2PI
from jaxval.numerics.trees import Array, pytree, static


@pytree
class MomentBlock:
    """The coefficients of each state's n, Σxy and Σy², then of Σx² if x is not always 1, then the `tails`' terms."""

    tails: tuple[RowBlock, ...]
    states: int = static()
    exposed: bool = static()

    @property
    def size(self) -> int:
        return (3 + self.exposed + len(self.tails)) * self.states

    def __call__(self, p: Params, described: Columns) -> Array:
        value = described["value"][: self.states]
        precision = described["inverse_sigma"][: self.states] ** 2
        constant = -described["log_sigma"][: self.states] - LOG_SQRT_2PI
        square = -0.5 * precision * value**2
        moments = [constant if self.exposed else constant + square, precision * value, -0.5 * precision]
        if self.exposed:
            moments.append(square)
        return jnp.concatenate([*moments, *(tail(p, described) for tail in self.tails)])

    def padded(self) -> Padded:
        block = MomentBlock(with_repeats(self.tails), rounded_up(self.states), self.exposed)
        return in_stretches(block, self.states, self.size // self.states)


def tally_moments(states: int, state: Array, answers: Columns, keep: np.ndarray) -> Tallied:
    y, x = answers["upper"], answers["exposure"]
    block = MomentBlock((), states, bool((x != 1).any()))
    amounts = [keep, keep * x * y, keep * y * y]
    if block.exposed:
        amounts.append(keep * x * x)
    term = np.concatenate([state + moment * states for moment in range(len(amounts))])
    return Tallied(block, np.tile(np.arange(len(state)), len(amounts)), term, np.concatenate(amounts))


@pytree
class MomentRedraw(Tabulated):
    ends: tuple[float, ...] = static()  # the infinity that stands for an answer in each tail

    def code(self, answers: Columns) -> Array:
        xp = answers["upper"].__array_namespace__()
        return xp.where(answers["lower"] == -np.inf, -np.inf, answers["upper"])

    def amounts(self, code: Array) -> list[Array]:
        xp = code.__array_namespace__()
        y = xp.where(xp.isfinite(code), code, 0.0)
        return [xp.isfinite(code) * 1.0, y, y * y, *((code == end) * 1.0 for end in self.ends)]


@pytree
class GaussianSums:
    """Each respondent's a = Σ x²/σ² and b = Σ x·residual/σ² over their exact answers."""

    squares: Any  # (respondents, states): Σ x²
    products: Any  # Σ xy, likewise; already summed over states if σ is constant
    all_squares: Array | None  # `squares` summed over states if σ is constant

    def __call__(self, described: Columns) -> tuple[Array, Array]:
        value = described["value"]
        precision = described["inverse_sigma"] ** 2
        if self.all_squares is not None:
            return precision[0] * self.all_squares, precision[0] * (self.products - self.squares @ value)
        return self.squares @ precision, self.products @ precision - self.squares @ (precision * value)


@pytree
class ScaleSums:
    """As `GaussianSums`, for an effect that multiplies the loss: a = Σ (x·loss)²/σ² and b = −Σ x·loss·residual/σ²."""

    squares: Any  # (respondents, states): Σ x²
    shortfalls: Any  # Σ x·(x − y), likewise

    def __call__(self, described: Columns) -> tuple[Array, Array]:
        loss = 1 - described["value"]
        scaled = described["inverse_sigma"] ** 2 * loss
        a = self.squares @ (scaled * loss)
        return a, self.shortfalls @ scaled - a
