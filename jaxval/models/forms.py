"""Forms: maps from parameters to the loss (1 − value) of each state."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from jaxval.instruments import Instrument
from jaxval.models.parameters import Parameter
from jaxval.models.regressors import Regressor, level_dummies
from jaxval.numerics.sparse import take
from jaxval.numerics.traced import TracedFunction
from jaxval.numerics.trees import Array


@dataclass(frozen=True)
class Form:
    """`encode` turns levels (..., dimensions) into features (..., columns) once; `loss` is then the hot path."""

    instrument: Instrument

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        raise NotImplementedError

    def encode(self, levels: Array) -> Array:
        raise NotImplementedError

    def loss(self, params: Array, features: Array) -> Array:
        raise NotImplementedError

    def recoding(self, coding: str) -> np.ndarray:
        """The matrix that takes the parameters to those reported under a coding."""
        return np.eye(len(self.parameters))

    def level_features(self) -> Array:
        """Features of each level above 1 on its own; no rows if the form has no such thing."""
        dimension, level = np.array(self.instrument.level_pairs).T
        levels = np.where(dimension[:, None] == np.arange(len(self.instrument.levels)), level[:, None], 1)
        return self.encode(levels)

    def orderings(self) -> tuple[tuple[str, str], ...]:
        """Pairs (better, worse) of parameter names or numbers that keep worse levels from scoring better."""
        return ()


@dataclass(frozen=True)
class MainEffects(Form):
    """loss = Σ loss of each dimension's level + Σ extra terms."""

    terms: tuple[Regressor, ...] = ()

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        counts = self.instrument.levels
        starts = [(level - 1) / (counts[index] - 1) / len(counts) for index, level in self.instrument.level_pairs]
        return self._with_terms(zip(self.instrument.level_terms, starts, strict=True))

    def _with_terms(self, leading: Iterable[tuple[str, float]]) -> tuple[Parameter, ...]:
        named = [*leading, *((term.name, 0.0) for term in self.terms)]
        return tuple(Parameter(name, start, power=1) for name, start in named)

    def encode(self, levels: Array) -> Array:
        columns = [level_dummies(self.instrument, levels), *(term(levels)[..., None] for term in self.terms)]
        return levels.__array_namespace__().concat(columns, axis=-1)

    def loss(self, params: Array, features: Array) -> Array:
        return features @ params

    def level_features(self) -> Array:
        return np.eye(len(self.instrument.level_pairs), len(self.instrument.level_pairs) + len(self.terms))

    def recoding(self, coding: str) -> np.ndarray:
        matrix = np.eye(len(self.parameters))
        dimension, level = np.array(self.instrument.level_pairs).T
        same = dimension[:, None] == dimension
        if coding == "incremental":
            matrix[: len(level), : len(level)] -= same & (level[:, None] == level + 1)
        elif coding == "effects":
            matrix[: len(level), : len(level)] -= same / np.array(self.instrument.levels)[dimension]
        return matrix

    def orderings(self) -> tuple[tuple[str, str], ...]:
        term = self.instrument.term
        return tuple(("0" if k == 2 else term(d, k - 1), term(d, k)) for d, k in self.instrument.level_pairs)


@dataclass(frozen=True)
class Multiplicative(MainEffects):
    """loss = Σ dimension weight × level fraction + Σ extra terms.

    A fraction is 0 at level 1 and 1 at the top, and is shared by the dimensions with the same number of levels.
    """

    @property
    def _fractions(self) -> dict[tuple[int, int], str]:
        counts = sorted(set(self.instrument.levels))
        suffix = "_of_{}" if len(counts) > 1 else ""
        return {(count, k): f"L{k}{suffix.format(count)}" for count in counts for k in range(2, count)}

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        dimensions = self.instrument.dimensions
        losses = self._with_terms(zip(dimensions, [1 / len(dimensions)] * len(dimensions), strict=True))
        fractions = tuple(Parameter(name, (k - 1) / (count - 1)) for (count, k), name in self._fractions.items())
        return losses[: len(dimensions)] + fractions + losses[len(dimensions) :]

    def loss(self, params: Array, features: Array) -> Array:
        counts = self.instrument.levels
        shared = list(self._fractions)
        weight, fraction, extra = jnp.split(params, [len(counts), len(counts) + len(shared)])
        pairs = self.instrument.level_pairs
        dimension = np.array([d for d, _ in pairs])
        place = np.array([shared.index((counts[d], k)) if k < counts[d] else len(shared) for d, k in pairs])
        levels = take(weight, dimension) * take(jnp.append(fraction, 1.0), place)
        return features @ jnp.concatenate([levels, extra])

    def recoding(self, coding: str) -> np.ndarray:
        return np.eye(len(self.parameters))

    def orderings(self) -> tuple[tuple[str, str], ...]:
        pairs = [("0", name) for name in self.instrument.dimensions]
        for count in sorted(set(self.instrument.levels) - {2}):
            chain = ["0", *(self._fractions[count, k] for k in range(2, count)), "1"]
            pairs += itertools.pairwise(chain)
        return tuple(pairs)


def state_positions(instrument: Instrument, states: tuple[str, ...], levels: Array) -> np.ndarray:
    """Each state's position in `states`, or len(states) if it is not there; shape (..., 1)."""
    position = {code: index for index, code in enumerate(states)}
    codes = instrument.codes(np.asarray(levels).reshape(-1, levels.shape[-1]))
    return np.array([position.get(code, len(states)) for code in codes], np.int32).reshape(*levels.shape[:-1], 1)


@dataclass(frozen=True)
class StateValues(Form):
    """One loss for each of `states`. Full health has loss 0."""

    states: tuple[str, ...] = ()

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        severity = ((self.instrument.parse_all(self.states) - 1) / (np.array(self.instrument.levels) - 1)).mean(-1)
        return tuple(Parameter(code, float(start), power=1) for code, start in zip(self.states, severity, strict=True))

    def encode(self, levels: Array) -> Array:
        return state_positions(self.instrument, self.states, levels)

    def loss(self, params: Array, features: Array) -> Array:
        return take(jnp.append(params, 0.0), features[..., 0].astype(jnp.int32))

    def level_features(self) -> Array:
        return np.zeros((0, 1), np.int32)


@dataclass(frozen=True)
class FunctionForm(Form):
    """A user's JAX function `(parameters by name, one state's levels) -> loss`."""

    function: Callable[[Mapping[str, Array], Array], Array] | None = None
    start: tuple[tuple[str, float], ...] = ()

    @staticmethod
    def traced(
        instrument: Instrument, function: Callable[..., Array], start: tuple[tuple[str, float], ...]
    ) -> FunctionForm:
        """The form of what the function computes now. It shares its programs with the forms that compute the same."""
        names = [name for name, _ in start]

        def in_order(named: Mapping[str, Array], levels: Array) -> Array:
            return function({name: named[name] for name in names}, levels)  # JAX sorts a dictionary's keys

        examples = ({name: np.zeros(()) for name in names}, np.array(instrument.levels, np.int32))
        return FunctionForm(instrument, TracedFunction(in_order, *examples), start)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return tuple(Parameter(name, start) for name, start in self.start)

    def encode(self, levels: Array) -> Array:
        return levels + (levels == 0)

    def loss(self, params: Array, features: Array) -> Array:
        function = self.function
        assert function is not None
        named = {name: params[index] for index, (name, _) in enumerate(self.start)}
        flat = features.reshape(-1, features.shape[-1]).astype(jnp.int32)
        full_health = (flat == 1).all(-1)
        # Powers and logarithms of "no problems" have no finite gradient, so full health never reaches the function.
        safe = jnp.where(full_health[:, None], np.array(self.instrument.levels, np.int32), flat)
        loss = jax.vmap(lambda levels: function(named, levels))(safe)
        return jnp.where(full_health, 0.0, loss).reshape(features.shape[:-1])


@dataclass(frozen=True)
class WithCovariates(Form):
    """A base form whose losses differ with the respondent. Features end with the `shifts`, then the `scales`.

    loss = base loss at (parameters + Σ shift covariate × its own parameters) × exp(Σ scale covariate × coefficient)
    """

    base: Form | None = None
    shifts: tuple[str, ...] = ()
    scales: tuple[str, ...] = ()

    @property
    def base_form(self) -> Form:
        assert self.base is not None
        return self.base

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        own = self.base_form.parameters
        shifted = (
            Parameter(f"{parameter.name}:{name}", power=parameter.power) for name in self.shifts for parameter in own
        )
        return (*own, *shifted, *(Parameter(f"log_scale:{name}") for name in self.scales))

    def encode(self, levels: Array) -> Array:
        """Features for the reference respondent, whose covariates are all 0."""
        xp = levels.__array_namespace__()
        features = self.base_form.encode(levels)
        return xp.concat([features, xp.zeros((*features.shape[:-1], len(self.shifts) + len(self.scales)))], axis=-1)

    def loss(self, params: Array, features: Array) -> Array:
        size = len(self.base_form.parameters)
        shifts = len(self.shifts)
        scales = len(self.scales)
        own, shift, scale = jnp.split(params, [size, size * (1 + shifts)])
        flat = features.reshape(-1, features.shape[-1])
        state, by_shift, by_scale = jnp.split(flat, [flat.shape[1] - shifts - scales, flat.shape[1] - scales], axis=1)
        if shifts:
            loss = jax.vmap(self.base_form.loss)(own + by_shift @ shift.reshape(shifts, size), state)
        else:
            loss = self.base_form.loss(own, state)
        return (loss * jnp.exp(by_scale @ scale)).reshape(features.shape[:-1])

    def on_shift(self, row: np.ndarray, shift: int) -> np.ndarray:
        """What a linear condition says of the base form's parameters, said of one covariate's shifts instead."""
        size = len(self.base_form.parameters)
        moved = np.zeros_like(row)
        moved[size * (1 + shift) : size * (2 + shift)] = row[:size]
        return moved

    def rescaled(self, params: Array, factors: Array) -> Array:
        """The parameters with the losses of each group but the reference times its factor. For one column of groups."""
        size = len(self.base_form.parameters)
        own = params[:size]
        rest = params[size:]
        if self.scales:
            return jnp.concatenate([own, rest + jnp.log(factors)])
        is_loss = np.array([parameter.power == 1 for parameter in self.base_form.parameters])
        of_groups = (own + rest.reshape(-1, size)) * jnp.where(is_loss, factors[:, None], 1.0)
        return jnp.concatenate([own, (of_groups - own).ravel()])

    def recoding(self, coding: str) -> np.ndarray:
        matrix = np.eye(len(self.parameters))
        size = len(self.parameters) - len(self.scales)
        matrix[:size, :size] = np.kron(np.eye(1 + len(self.shifts)), self.base_form.recoding(coding))
        return matrix

    def level_features(self) -> Array:
        return np.pad(self.base_form.level_features(), ((0, 0), (0, len(self.shifts) + len(self.scales))))

    def orderings(self) -> tuple[tuple[str, str], ...]:
        return self.base_form.orderings()
