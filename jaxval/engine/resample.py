"""Drawing respondents with replacement. Replicate r depends on the seed and r alone."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np

from jaxval.numerics.compiling import stored
from jaxval.numerics.random import stream_bits
from jaxval.numerics.sparse import add_up
from jaxval.numerics.trees import Array, pytree


@pytree
class Resampler:
    """Each respondent's place is refilled from their own stratum. Respondents are sorted by stratum."""

    key: Array
    stratum_start: Array
    stratum_size: Array
    weights: Array

    @staticmethod
    def build(seed: int | tuple[int, ...], weights: np.ndarray, strata: np.ndarray | None = None) -> Resampler:
        strata = np.zeros(len(weights), int) if strata is None else strata
        start, end = np.searchsorted(strata, strata, "left"), np.searchsorted(strata, strata, "right")
        key = np.random.SeedSequence(seed).generate_state(1, np.uint64)
        return Resampler(key, start.astype(np.int32), (end - start).astype(np.uint64), weights)

    def counts(self, replicate: Array) -> Array:
        """How often each respondent is drawn."""
        people = len(self.weights)
        position = jnp.asarray(replicate, jnp.uint64) * np.uint64(people) + jnp.arange(people, dtype=jnp.uint64)
        bits = stream_bits(self.key, position) >> 24
        drawn = self.stratum_start + ((bits * self.stratum_size) >> 40).astype(jnp.int32)
        return add_up(jnp.ones(people), drawn, people)

    def __call__(self, replicates: Array) -> Array:
        """Weights, shape (respondents, replicates)."""
        return stored((jax.vmap(self.counts)(replicates) * self.weights).T)
