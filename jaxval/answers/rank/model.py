"""Rankings: the exploded logit (Salomon 2003) and the exploded probit (Craig and Busschbach 2009).

A row is one ranking, with utility −θ × loss for each state. Tasks have `shown` and answers have `rank`, both shaped
(rows, slots). Rank 1 is best, equal ranks are ties, and an infinite rank means shown but left below all the ranked.
Rankings of lives also have `years`, and the utilities of `models.lives`.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxval.instruments import Instrument
from jaxval.models.forms import state_positions
from jaxval.models.lives import Time
from jaxval.models.parameters import Groups, Parameter, Params, by_group, one_a_group
from jaxval.models.response import Response, Tallied
from jaxval.models.rows import Columns, Rows, States, distinct_rows
from jaxval.models.shortcuts import built_in, shortcuts_hold
from jaxval.numerics.compiling import program
from jaxval.numerics.padding import Padded, in_stretches, larger_matrix, with_repeats
from jaxval.numerics.sparse import Sparse, take
from jaxval.numerics.special import log_normal_cdf
from jaxval.numerics.trees import Array, ArrayOrFloat, pytree, static

_THETA = Parameter("theta_rank", 2.0, power=-1)
_THETA_A_YEAR = replace(_THETA, start=0.3)


def _rivals(rank: Array, shown: Array, ties: str) -> Array:
    """How much slot k counts among the alternatives from which slot j was picked; shape (rows, j, k)."""
    own = rank[:, :, None]
    other = rank[:, None, :]
    rivals = ((other >= own) & shown[:, None, :]) * 1.0
    if ties == "breslow":
        return rivals
    tied = (other == own) & shown[:, None, :]
    earlier = (tied & np.tri(rank.shape[1], k=-1, dtype=bool)).sum(-1, keepdims=True)
    return rivals - tied * earlier / tied.sum(-1, keepdims=True).clip(1)


def exploded_logit_loglik(utility: Array, rank: Array, shown: Array, ties: str = "efron") -> Array:
    """Log-likelihood of each ranking, as a series of logit choices of the best that remains (Salomon 2003).

    It is Σ over ranked j of utility j − log Σ exp(utility k), over the k ranked no better than j. Under Breslow's rule
    all tied states count in full; under Efron's (1977), the i-th of m counts them (m − i + 1)/m each. Arrays have shape
    (rankings, slots), and higher utility is better.
    """
    picked = shown & jnp.isfinite(rank)
    utility = jnp.where(shown, utility, 0.0)
    utility = utility - jax.lax.stop_gradient(jnp.where(shown, utility, -jnp.inf).max(-1, keepdims=True))
    total = (_rivals(rank, shown, ties) * jnp.exp(jnp.where(shown, utility, 0.0))[:, None, :]).sum(-1)
    return jnp.where(picked, utility - jnp.log(jnp.where(picked, total, 1.0)), 0.0).sum(-1)


_exploded = program(exploded_logit_loglik, 3)


def _wins(rank: Array, shown: Array) -> Array:
    """1 where slot j is above slot k, and one half where they tie; shape (rows, j, k)."""
    own = rank[:, :, None]
    other = rank[:, None, :]
    both = shown[:, :, None] & shown[:, None, :] & ~np.eye(rank.shape[1], dtype=bool)
    return both * ((own < other) + 0.5 * ((own == other) & (own < np.inf)))


def _margins(utility: Array, variance: Array) -> Array:
    """By how many standard deviations slot j is expected to beat slot k; shape (rows, j, k)."""
    return (utility[:, :, None] - utility[:, None, :]) * jax.lax.rsqrt(variance[:, :, None] + variance[:, None, :])


def exploded_probit_loglik(utility: Array, variance: Array, rank: Array, shown: Array) -> Array:
    """Composite log-likelihood of each ranking, with every pair in it a probit choice (Craig and Busschbach 2009).

    P(j above k) = Φ((utility j − utility k) / √(variance j + variance k)), and a tie counts half each way. Arrays have
    shape (rankings, slots), and higher utility is better.
    """
    return (_wins(rank, shown) * log_normal_cdf(_margins(utility, variance))).sum((1, 2))


def _ranks_of(felt: Array, shown: Array) -> Columns:
    better = (felt[:, None, :] > felt[:, :, None]) & shown[:, None, :]
    return {"rank": jnp.where(shown, 1.0 + better.sum(-1), jnp.inf)}


def _expected_ranks(beaten: Array, shown: Array) -> Columns:
    """From the chance that slot k beats slot j, shape (rows, j, k), which is one half for a slot against itself."""
    return {"expected_rank": 0.5 + (beaten * shown[:, None, :]).sum(-1)}


@built_in
@dataclass(frozen=True)
class ExplodedLogit(Response):
    ties: str = "efron"
    reverse: bool = False  # pick the worst remaining state each time
    noise_groups: tuple[str, ...] = ()

    @property
    def own_groups(self) -> Groups:
        return {"rank.theta": one_a_group(_THETA, self.noise_groups)}

    @property
    def _sign(self) -> float:
        return -1.0 if self.reverse else 1.0

    def describe(self, p: Params, loss: Array, traits: Array) -> Columns:
        theta = by_group(p["rank.theta"], traits, self.noise_groups)[0]
        return {"utility": -self._sign * theta * loss}

    def log_prob(self, p: Params, at: Columns, tasks: Columns, answers: Columns, shift: ArrayOrFloat = 0.0) -> Array:
        return exploded_logit_loglik(at["utility"], self._sign * answers["rank"], tasks["shown"], self.ties)

    def simulate(self, key: Array, p: Params, at: Columns, tasks: Columns, shift: ArrayOrFloat = 0.0) -> Columns:
        return _ranks_of(self._sign * (at["utility"] + jax.random.gumbel(key, at["utility"].shape)), tasks["shown"])

    def predict(self, p: Params, at: Columns, tasks: Columns, shift: ArrayOrFloat = 0.0) -> Columns:
        utility = self._sign * at["utility"]
        return _expected_ranks(jax.nn.sigmoid(utility[:, None, :] - utility[:, :, None]), tasks["shown"])

    def log_prob_at_random(self, rows: Rows) -> Array:
        shown = rows.tasks["shown"]
        return _exploded(np.zeros(shown.shape), self._sign * rows.answers["rank"], shown, self.ties)

    def collapse(self, rows: Rows, keep: np.ndarray) -> list[Tallied]:
        if not shortcuts_hold(self):
            return super().collapse(rows, keep)
        rank = self._sign * rows.answers["rank"]
        shown = rows.tasks["shown"]
        states = int(rows.slots.max()) + 1
        row, slot = np.nonzero(shown & np.isfinite(rank))
        share = _rivals(rank, shown, self.ties)[row, slot]
        member = np.where(share > 0, rows.slots[row], states)
        order = np.argsort(member, axis=1)
        member = np.take_along_axis(member, order, 1)
        share = np.take_along_axis(share, order, 1)
        first, place = distinct_rows([member, share])
        which, within = np.nonzero(share[first])
        sets = Sparse(which, member[first][which, within], share[first][which, within], (len(first), states))
        term = np.concatenate([rows.slots[row, slot], states + place])
        block = _ChoiceSetBlock(sets.compact(), states, states + len(first))
        return [Tallied(block, np.tile(row, 2), term, np.tile(keep[row], 2))]


@pytree
class _ChoiceSetBlock:
    """Each state's utility, then −log Σ exp(utility) for each distinct set of remaining alternatives."""

    sets: Any
    states: int = static()
    size: int = static()

    def __call__(self, p: Params, described: Columns) -> Array:
        utility = described["utility"][: self.states]
        utility = utility - jax.lax.stop_gradient(utility.max())
        return jnp.concatenate([utility, -jnp.log(self.sets @ jnp.exp(utility))])

    def padded(self) -> Padded:
        sets = larger_matrix(self.sets)
        count, states = sets.shape
        place = np.r_[np.arange(self.states), states + np.arange(self.size - self.states)]
        return Padded(_ChoiceSetBlock(sets, states, states + count), place, states + count)


@built_in
@dataclass(frozen=True)
class ExplodedProbit(Response):
    """Every pair in a ranking is a probit choice, and a tie counts half each way.

    P(j above k) = Φ(θ·(loss k − loss j) / √((σj² + σk²)/2)). Tasks also have `valued` (rows,), the number of states
    other than full health and dead.
    """

    instrument: Instrument | None = None
    states: tuple[str, ...] = ()  # those with their own σ; their geometric mean is 1
    balanced: bool = False  # weigh a ranking's pairs so that together they count as `valued` answers
    noise_groups: tuple[str, ...] = ()

    @property
    def composite(self) -> bool:
        return True

    @property
    def own_groups(self) -> Groups:
        noise = tuple(Parameter(f"sigma_rank_{code}", 0.0, "log") for code in self.states)
        return {"rank.theta": one_a_group(_THETA, self.noise_groups), **({"rank.noise": noise} if noise else {})}

    @property
    def summing_to_zero(self) -> tuple[Parameter, ...]:
        return self.own_groups.get("rank.noise", ())

    def without_slots(self, rows: Rows, states: States, row: np.ndarray, slot: np.ndarray) -> Rows:
        rows = super().without_slots(rows, states, row, slot)
        hidden = rows.slots[row, slot]
        was_valued = ~states.dead[hidden] & (states.features[hidden] != 0).any(-1)
        valued = np.maximum(rows.tasks["valued"] - np.bincount(row, was_valued, len(rows)), 0)
        return replace(rows, tasks={**rows.tasks, "valued": valued})

    def traits(self, levels: Array) -> Array:
        if self.states and self.instrument:
            return state_positions(self.instrument, self.states, levels)
        return super().traits(levels)

    def describe(self, p: Params, loss: Array, traits: Array) -> Columns:
        log_sigma = take(jnp.append(p["rank.noise"], jnp.nan), traits[..., 0]) if self.states else jnp.zeros_like(loss)
        theta = by_group(p["rank.theta"], traits, self.noise_groups)[0]
        return {"utility": -theta * loss, "variance": 0.5 * jnp.exp(2 * log_sigma)}

    def _pair_weight(self, tasks: Columns, rank: Array) -> Array:
        """The weight of each of a ranking's pairs, shape (rows,)."""
        if not self.balanced:
            return np.ones(len(rank))
        return tasks["valued"] / _wins(rank, tasks["shown"]).sum((1, 2)).clip(1)

    def log_prob(self, p: Params, at: Columns, tasks: Columns, answers: Columns, shift: ArrayOrFloat = 0.0) -> Array:
        rank = answers["rank"]
        loglik = exploded_probit_loglik(at["utility"], at["variance"], rank, tasks["shown"])
        return self._pair_weight(tasks, rank) * loglik if self.balanced else loglik

    def simulate(self, key: Array, p: Params, at: Columns, tasks: Columns, shift: ArrayOrFloat = 0.0) -> Columns:
        noise = jnp.sqrt(at["variance"]) * jax.random.normal(key, at["utility"].shape)
        return _ranks_of(at["utility"] + noise, tasks["shown"])

    def predict(self, p: Params, at: Columns, tasks: Columns, shift: ArrayOrFloat = 0.0) -> Columns:
        return _expected_ranks(jnp.exp(log_normal_cdf(-_margins(at["utility"], at["variance"]))), tasks["shown"])

    def collapse(self, rows: Rows, keep: np.ndarray) -> list[Tallied]:
        if not shortcuts_hold(self):
            return super().collapse(rows, keep)
        rank = rows.answers["rank"]
        wins = _wins(rank, rows.tasks["shown"]) * self._pair_weight(rows.tasks, rank)[:, None, None]
        row, above, below = np.nonzero(wins)
        pairs = np.stack([rows.slots[row, above], rows.slots[row, below]], axis=1)
        first, place = distinct_rows([pairs])
        return [Tallied(_PairBlock(pairs[first]), row, place, keep[row] * wins[row, above, below])]


@pytree
class _PairBlock:
    """log P(first state above second) for each distinct ordered pair."""

    pairs: Array

    @property
    def size(self) -> int:
        return len(self.pairs)

    def __call__(self, p: Params, described: Columns) -> Array:
        utility = take(described["utility"], self.pairs)
        variance = take(described["variance"], self.pairs)
        return log_normal_cdf((utility[:, 0] - utility[:, 1]) * jax.lax.rsqrt(variance.sum(1)))

    def padded(self) -> Padded:
        return in_stretches(with_repeats(self), len(self.pairs))


@built_in
@dataclass(frozen=True)
class RankedLives(Response):
    """Either model of rankings, on the utilities of lives. A state has many, so terms are by distinct ranking."""

    ranking: ExplodedLogit | ExplodedProbit = field(kw_only=True)
    time: Time = field(kw_only=True)

    @property
    def own_groups(self) -> Groups:
        theta = one_a_group(_THETA_A_YEAR, self.ranking.noise_groups)
        return {**self.ranking.own_groups, "rank.theta": theta, **self.time.groups}

    @property
    def composite(self) -> bool:
        return self.ranking.composite

    @property
    def hypotheses(self) -> dict[str, dict[str, float]]:
        return self.ranking.hypotheses | self.time.hypotheses

    @property
    def summing_to_zero(self) -> tuple[Parameter, ...]:
        return self.ranking.summing_to_zero

    def without_slots(self, rows: Rows, states: States, row: np.ndarray, slot: np.ndarray) -> Rows:
        return self.ranking.without_slots(rows, states, row, slot)

    def start(self, rows: Rows) -> dict[str, float]:
        return self.ranking.start(rows)

    def other_start(self, start: dict[str, float]) -> dict[str, float]:
        return self.ranking.other_start(start)

    def traits(self, levels: Array) -> Array:
        return self.ranking.traits(levels)

    def describe(self, p: Params, loss: Array, traits: Array) -> Columns:
        described = self.ranking.describe(p, loss - p["dead"][0], traits)
        theta = by_group(p["rank.theta"], traits, self.ranking.noise_groups)[0]
        sign = self.ranking._sign if isinstance(self.ranking, ExplodedLogit) else 1.0
        return {**described, **self.time.at_death(p, sign * theta, loss)}

    def _lived(self, p: Params, at: Columns, tasks: Columns) -> Columns:
        return {**at, "utility": self.time.utility(p, at, tasks["years"], tasks["years"] == 0)}

    def log_prob(self, p: Params, at: Columns, tasks: Columns, answers: Columns, shift: ArrayOrFloat = 0.0) -> Array:
        return self.ranking.log_prob(p, self._lived(p, at, tasks), tasks, answers, shift)

    def simulate(self, key: Array, p: Params, at: Columns, tasks: Columns, shift: ArrayOrFloat = 0.0) -> Columns:
        return self.ranking.simulate(key, p, self._lived(p, at, tasks), tasks, shift)

    def guess(self, key: Array, p: Params, at: Columns, tasks: Columns) -> Columns:
        return self.ranking.guess(key, p, at, tasks)

    def predict(self, p: Params, at: Columns, tasks: Columns, shift: ArrayOrFloat = 0.0) -> Columns:
        return self.ranking.predict(p, self._lived(p, at, tasks), tasks, shift)

    def log_prob_at_random(self, rows: Rows) -> Array | None:
        return self.ranking.log_prob_at_random(rows)

    def predict_at_random(self) -> float | None:
        return self.ranking.predict_at_random()

    def beyond_chance(self, predicted: Columns, rows: Rows) -> tuple[np.ndarray, np.ndarray] | None:
        return self.ranking.beyond_chance(predicted, rows)
