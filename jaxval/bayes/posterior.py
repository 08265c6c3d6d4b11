"""The posterior of the hierarchical hybrid, and of its TTO and choice parts alone.

    TTO      answer = 1 − loss − features·u + σ_i × normal error    u ~ N(0, sd_tto² I), σ_i ~ gamma, or one σ
    choices  utility = −θ × loss − features·v                       v ~ N(0, sd_dce² I)

A position holds the joint model's free parameters, the spreads, then each table's unknowns (see `personal`).
"""

from __future__ import annotations

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from jaxval.answers.dce.model import Choice
from jaxval.bayes.personal import CommonSigmaTTO, PersonalChoices, PersonalTTO
from jaxval.models.cardinal import Cardinal
from jaxval.models.free_parameters import Converter, Restriction
from jaxval.models.joint import EncodedTable, JointModel
from jaxval.models.parameters import Params
from jaxval.models.rows import Columns, States
from jaxval.numerics.special import log_sigmoid
from jaxval.numerics.trees import Array, pytree, static

# spread = unit × sinh(softplus(position)): like a logarithm far from zero and very near it, and linear in between,
# where a logarithm would be too steep for a spread that may be zero. _SOFTNESS sets how near "very near" is.
_UNITS = {"sd_tto": 0.2, "sigma_cv": 0.3, "sd_dce": 0.4}
_SOFTNESS = 0.1
_STARTS = {"sd_tto": 0.08, "sigma_cv": 0.4, "sd_dce": 0.3}


def _spreads_of(kind: str, common_sigma: bool) -> tuple[str, ...]:
    return (f"sd_{kind}", "sigma_cv") if kind == "tto" and not common_sigma else (f"sd_{kind}",)


def spread_names(joint: JointModel, common_sigma: bool) -> tuple[str, ...]:
    return tuple(name for response in joint.responses for name in _spreads_of(response.kind, common_sigma))


@pytree
class Hierarchy:
    converter: Converter
    prior_scales: Array  # of the free parameters, then the spreads
    logged: Array  # which free parameters are stored as logarithms
    stretched: Array  # which of them set the scale of utility
    flattening: Array  # how fast `sd_dce` flattens the population's choice shares
    states: tuple[States, ...]
    parts: tuple[PersonalTTO | PersonalChoices, ...]
    model: JointModel = static()
    common_sigma: bool = static()

    @staticmethod
    def build(
        joint: JointModel,
        restriction: Restriction,
        tables: Mapping[str, EncodedTable],
        prior_scales: np.ndarray,
        *,
        common_sigma: bool = False,
    ) -> Hierarchy:
        parts: list[PersonalTTO | PersonalChoices] = []
        for response in joint.responses:
            if isinstance(response, Cardinal):
                parts.append((CommonSigmaTTO if common_sigma else PersonalTTO).build(response, tables[response.kind]))
            else:
                assert isinstance(response, Choice)
                parts.append(PersonalChoices.build(response, tables[response.kind]))
        free = [joint.parameters[index] for index in restriction.free_index]
        logged = np.array([parameter.stored == "log" for parameter in free], bool)
        choices = parts[-1] if isinstance(parts[-1], PersonalChoices) else None
        stretched = np.array([parameter.power == (-1 if len(parts) > 1 else 1) for parameter in free], bool)
        scaling = (stretched & (choices is not None), np.array(choices.flattening if choices else 0.0))
        states = tuple(tables[response.kind].states for response in joint.responses)
        return Hierarchy(restriction.converter, prior_scales, logged, *scaling, states, (*parts,), joint, common_sigma)

    @property
    def shared(self) -> int:
        """How many leading entries of a position belong to the population."""
        return len(self.prior_scales)

    @property
    def spread_names(self) -> tuple[str, ...]:
        return spread_names(self.model, self.common_sigma)

    @property
    def _units(self) -> np.ndarray:
        return np.array([_UNITS[name] for name in self.spread_names])

    def spreads(self, positions: Array) -> Array:
        raw = positions[..., self.converter.size : self.shared]
        xp = raw.__array_namespace__()
        return self._units * xp.sinh(_SOFTNESS * xp.logaddexp(raw, 0.0))

    def _factors(self, positions: Array) -> Array:
        # Choice shares fix utilities only relative to the noise that sd_dce adds, so that ratio is what is sampled.
        return 1 + self.stretched * ((1 + self.flattening * self.spreads(positions)[..., -1:] ** 2) ** 0.5 - 1)

    def free(self, positions: Array) -> Array:
        return positions[..., : self.converter.size] * self._factors(positions)

    def under_prior(self, positions: Array) -> Array:
        """The free parameters as their priors see them.

        Latent losses are taken relative to the noise. A fixed prior on each would favour a large sd_dce by its power
        in the number of losses, since the choices allow a wider range of every loss there.
        """
        return self.free(positions) if len(self.parts) > 1 else positions[..., : self.converter.size]

    def start(self, free: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A position scattered far more widely about `free` than a posterior usually is."""
        spreads = np.arcsinh([_STARTS[name] for name in self.spread_names] / self._units) / _SOFTNESS
        shared = np.concatenate([free, spreads]) * rng.uniform(0.5, 1.5, self.shared)
        return np.concatenate([shared, rng.normal(size=sum(part.size for part in self.parts))])

    def _unpack(self, position: Array) -> tuple[Params, list[tuple[PersonalTTO | PersonalChoices, Columns, Array]]]:
        responses = self.model.responses
        p = dict(self.model.unpack(self.converter.expand(self.free(position))))
        counts = [len(_spreads_of(response.kind, self.common_sigma)) for response in responses]
        spreads = jnp.split(self.spreads(position), np.cumsum(counts)[:-1])
        p |= {f"{response.kind}.spread": spread for response, spread in zip(responses, spreads, strict=True)}
        unknowns = jnp.split(position[self.shared :], np.cumsum([part.size for part in self.parts])[:-1])
        described = [self.model.describe(r, p, states) for r, states in zip(responses, self.states, strict=True)]
        return p, list(zip(self.parts, described, unknowns, strict=True))

    def __call__(self, position: Array) -> Array:
        """The log-posterior, up to a constant."""
        free = self.under_prior(position)
        raw = position[self.converter.size : self.shared]
        logarithms = jnp.where(self.logged, free, 0.0)
        natural = jnp.concatenate([jnp.where(self.logged, jnp.exp(logarithms), free), self.spreads(position)])
        steepness = log_sigmoid(raw) + 0.5 * jnp.log1p((self.spreads(position) / self._units) ** 2)
        log_jacobian = logarithms.sum() + steepness.sum()
        if len(self.parts) > 1:
            log_jacobian += jnp.log(self._factors(position)).sum()
        log_prior = log_jacobian - 0.5 * ((natural / self.prior_scales) ** 2).sum()
        p, parts = self._unpack(position)
        return log_prior + sum(part.log_density(p, described, unknown) for part, described, unknown in parts)

    def refresh(self, key: Array, position: Array) -> Array:
        """A move that leaves the posterior as it is, to go between NUTS transitions."""
        p, parts = self._unpack(position)
        unknowns = [part.refresh(key, p, at, own) if isinstance(part, PersonalTTO) else own for part, at, own in parts]
        return jnp.concatenate([position[: self.shared], *unknowns])

    def examine(
        self, seed: jax.Array, position: Array, state: Array, noise: list[tuple[Array, Array]]
    ) -> list[Columns]:
        """For each table, given one draw: `own` of its respondents, and the `answers` of as many new ones."""
        p, parts = self._unpack(position)
        keys = jax.random.split(jax.random.wrap_key_data(seed, impl="threefry2x32"), len(parts))
        return [
            {**part.own(p, described, unknown, state), "answers": part.replicate(own_key, p, described, *drawn)}
            for (part, described, unknown), own_key, drawn in zip(parts, keys, noise, strict=True)
        ]
