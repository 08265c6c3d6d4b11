"""A model as one pytree of tasks and answers, for `jaxval.arrays`. It holds the builders that `fit` uses."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxval.cautions import Caution, with_codes
from jaxval.engine.estimators.likelihood import MaximumLikelihood
from jaxval.engine.optimise.newton import Bounds
from jaxval.errors import FitError, InputError
from jaxval.models.likelihood import Builder
from jaxval.models.parameters import Parameter
from jaxval.models.people.population import Viewer
from jaxval.numerics.compiling import quick_program
from jaxval.numerics.terms import TermFunction
from jaxval.numerics.trees import Array, pytree, static, sum_of
from jaxval.people.search import estimate, unfitted
from jaxval.problem.problem import Problem, require
from jaxval.problem.stages.likelihood import LikelihoodStage
from jaxval.problem.stages.means import MeansStage, means_likelihood
from jaxval.problem.unused import unused_options
from jaxval.workflows.pure_draws import drawn


@pytree
class Part:
    """One stage's likelihood of its present answers."""

    builder: Builder
    terms: TermFunction
    totals: Array  # of the terms, under the model's own weights

    @staticmethod
    def of(builder: Builder, weights: Array) -> Part:
        return Part(builder, builder.likelihood().terms, builder.totals(weights))


_drawn_on_host = quick_program(drawn)


@pytree
class Data:
    """A study's tasks, answers and model. Only `answers` and `with_answers` are public."""

    _parts: tuple[Part, ...]  # the main model's, then the anchor's if that is free
    _weights: Array
    _bounds: Bounds
    _viewer: Viewer
    _held: Array  # the anchor's estimates, if it has some and they are not free
    _search: Any  # the estimator's own way to a maximum, if it takes no Hessians
    _piloted: LikelihoodStage | None  # as `simulate` fits it, where quadrature makes that much quicker
    _is_sd: tuple[bool, ...] = static()  # the models hold each of these parameters as its square
    _anchoring: int = static()  # how many of a free anchor's parameters the valuation takes
    _reported: tuple[int, ...] = static()  # which of the valuation's parameters a fit reports

    @property
    def answers(self) -> dict[str, dict[str, Array]]:
        """Arrays by kind of table and by name, with one row for each answer."""
        return {kind: dict(columns) for part in self._parts for kind, columns in part.builder.answers.items()}

    def with_answers(self, answers: Mapping[str, Mapping[str, Array]]) -> Data:
        """The same tasks with other answers, laid out as `answers` is."""
        require_float64()
        given = {kind: dict(columns) for kind, columns in answers.items()}
        wanted = jax.tree.map(jnp.shape, self.answers)
        if jax.tree.map(jnp.shape, given) != wanted:
            raise InputError(f"The answers must have the names and shapes of data.answers: {wanted}.")
        given = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), given, self.answers)
        return replace(
            self, _parts=tuple(Part.of(part.builder.with_answers(given), self._weights) for part in self._parts)
        )

    def _free(self, params: Array) -> Array:
        return jnp.where(np.array(self._is_sd), params**2, params)

    def _by_part(self, free: Array) -> list[tuple[Part, Array]]:
        ends = np.cumsum([part.builder.population.size for part in self._parts])
        return list(zip(self._parts, jnp.split(free, ends[:-1]), strict=True))

    def _totals(self, weights: Array | None) -> list[Array]:
        return [part.totals if weights is None else part.builder.totals(weights) for part in self._parts]

    def _loglik(self, free: Array, totals: Sequence[Array]) -> Array:
        return sum_of(own @ part.terms(at) for own, (part, at) in zip(totals, self._by_part(free), strict=True))

    def _quick_maximum(self, free: Array, weights: Array | None) -> tuple[Array, Array | bool]:
        """The maximum and True, if the steps of simulated studies reach it; or else the start and False."""
        if self._piloted is None or weights is not None:
            return free, False
        terms, tally = self._piloted.builder.with_answers(self.answers).likelihood()
        found, reached = self._piloted.pilot.maximum_from(free, terms, tally @ self._weights)
        return jnp.where(reached, found, free), reached

    def _respondent_logliks(self, free: Array) -> Array:
        return sum_of(part.builder.likelihood().tally.T @ part.terms(at) for part, at in self._by_part(free))

    def _viewed(self, params: Array) -> dict[str, Array]:
        size = self._viewer.population.size + self._anchoring
        return self._viewer(jnp.concatenate([self._free(params)[:size], self._held]))

    def _simulated(self, key: Array, params: Array) -> Data:
        answers: dict[str, Any] = {}
        parts = []
        for number, (part, at) in enumerate(self._by_part(self._free(params))):
            own = jax.random.fold_in(key, number) if number else key
            answers |= drawn(part.builder, jax.random.bits(own, (2,), jnp.uint32), at)
            parts.append(replace(part, builder=part.builder.around(at)))
        return replace(self, _parts=tuple(parts)).with_answers(answers)

    def __repr__(self) -> str:
        rows = {kind: len(next(iter(columns.values()))) for kind, columns in self.answers.items()}
        return f"Data({', '.join(f'{kind}: {count:,} rows' for kind, count in rows.items())})"


@dataclass(frozen=True, eq=False)
class Model:
    """What `build` returns."""

    names: tuple[str, ...]  # of the entries of a parameter vector
    start: np.ndarray  # the estimate that `fit` finds
    respondents: tuple[str, ...]  # their labels, in the order of `weights` and `respondent_logliks`
    weights: np.ndarray
    terms: tuple[str, ...]  # of the entries of `parameters`
    nodes: int  # of the quadrature over a random effect; 0 if there is none
    data: Data
    warnings: tuple[str, ...]

    def __repr__(self) -> str:
        return f"Model({len(self.names)} parameters, {len(self.respondents):,} respondents, {self.data})"


def require_float64() -> None:
    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise InputError(
            "jaxval.arrays computes in float64, which is off in JAX. Call it, and any jit around it, inside "
            '`with jax.enable_x64(True):`, or first run jax.config.update("jax_enable_x64", True).'
        )


def _at_estimate(stage: LikelihoodStage, params: np.ndarray, nodes: int) -> LikelihoodStage:
    return replace(stage, builder=replace(stage.builder, nodes=nodes), starts=(params,))


def _fitted(problem: Problem) -> tuple[LikelihoodStage, Any, LikelihoodStage | None, list[str]]:
    """The main stage starting from its estimate, the quicker searches that `Data` may hold, and warnings."""
    try:
        found = estimate(problem)
    except FitError as error:
        if problem.model.spec.is_mixture:
            raise
        # A prior or a penalty can still make a model of this, so it is no reason to refuse.
        text = f"The model has no estimate, so its start is a rough guess. {error}"
        return problem.likelihood_stage, None, None, [Caution("no-estimate", text)]
    stage, estimator, own = found.stages[0], found.estimators[0], found.estimates[0]
    assert isinstance(stage, LikelihoodStage) and isinstance(estimator, MaximumLikelihood)
    warnings = found.outcome.warnings if found.population.is_mixture else []
    piloted = None
    if own.nodes and not (found.population.is_mixture or estimator.has_rival_peak(own, problem.weights)):
        piloted = stage.for_any_answers().piloted(estimator, own)
    return _at_estimate(stage, own.params, own.nodes), estimator.own_search(own, problem.weights), piloted, warnings


def _anchor_stage(problem: Problem, answered: bool) -> LikelihoodStage:
    """As a likelihood whose first parameters are the anchor's estimates."""
    stage = problem.stages[1]
    if isinstance(stage, MeansStage):
        stage = means_likelihood(stage, problem.model)
    if not isinstance(stage, LikelihoodStage):
        raise InputError("free_anchor needs a likelihood of the TTO answers. Use --estimator ml, and no --worst-se.")
    if not answered:
        return stage
    names = [parameter.name for parameter in stage.builder.population.parameters]
    found = require(stage.estimator().fit(problem.weights), names)
    return _at_estimate(stage, found.params, found.nodes)


def model_of(problem: Problem, *, free_anchor: bool, answered: bool) -> Model:
    """Without answers, it starts from a rough guess, at which they are drawn."""
    model = problem.model
    spec = model.spec
    if not isinstance(problem.stages[0], LikelihoodStage):
        raise InputError("--estimator gls has no likelihood. Use --estimator ml with --random-intercept tto.")
    two_stages = len(problem.stages) > 1
    if two_stages and not (answered or free_anchor):
        raise InputError(f"Without answers, --anchor {spec.anchor} has no estimate to hold. Pass free_anchor=True.")
    main, search, piloted, warnings = _fitted(problem) if answered else (unfitted(problem), None, None, [])
    warnings = [*with_codes(problem.study.warnings, "reading"), *warnings]
    warnings += unused_options(problem.study, spec, model.layout)
    stages = [main]
    held = np.zeros(0)
    if two_stages and free_anchor:
        stages.append(_anchor_stage(problem, answered))
    elif two_stages:
        held = require(problem.estimators[1].fit(problem.weights), model.stage_names[1]).params
        text = (
            f"Under --anchor {spec.anchor} the anchor's own answers are held at their estimate: they are not in loglik "
            "and are not simulated, so errors of values leave out their uncertainty. Pass free_anchor=True to carry it."
        )
        warnings.append(Caution("fixed-anchor", text))
    elif free_anchor:
        warnings.append(Caution("no-effect", "free_anchor had no effect: this anchor has no estimates of its own."))
    if not answered:
        warnings.append(Caution("simulated", "The answers are SIMULATED at the model's start, which is a rough guess."))

    parts = []
    parameters: list[Parameter] = []
    for number, stage in enumerate(stages):
        builder = stage.builder
        if not answered:
            key = np.random.SeedSequence((spec.seed, number)).generate_state(2)
            builder = builder.with_answers(jax.device_get(_drawn_on_host(builder, key, stage.starts[0])))
        builder = builder.for_any_answers().with_tiles()
        terms, tally = builder.likelihood(settled=True)
        parts.append(Part(builder, terms, jax.device_get(tally).times(problem.weights)))
        suffix = " (anchor)" if number and model.anchoring else ""
        parameters += [replace(each, name=each.name + suffix) for each in builder.population.parameters]

    # SciPy is slow to load, and `fit` does not need this.
    from scipy.linalg import block_diag

    population = main.builder.population
    start = np.concatenate([stage.starts[0] for stage in stages])
    is_sd = tuple(parameter.stored == "square" for parameter in parameters)
    reported = tuple(index for index, name in enumerate(model.reported_names) if name not in model.hidden_names)
    floors = np.concatenate([stage.bounds.floor for stage in stages])
    data = Data(
        _parts=tuple(parts),
        _weights=problem.weights,
        _bounds=Bounds(block_diag(*(stage.bounds.matrix for stage in stages)), floors),
        _viewer=Viewer(population, model.valuation),
        _held=held,
        _search=search,
        _piloted=piloted if len(stages) == 1 else None,
        _is_sd=is_sd,
        _anchoring=len(model.stage_names[1]) if len(stages) > 1 else 0,
        _reported=reported,
    )
    further = (each.name for each, tabled in zip(population.quantities, population.tabled, strict=True) if tabled)
    return Model(
        names=tuple(f"log_{each.name}" if each.stored == "log" else each.name for each in parameters),
        start=np.where(is_sd, np.sqrt(np.abs(start)), start),
        respondents=tuple(problem.people),
        weights=problem.weights.copy(),
        terms=(*(model.reported_names[index] for index in reported), *further),
        nodes=max(part.terms.nodes for part in parts),
        data=jax.device_get(data),
        warnings=tuple(warnings),
    )
