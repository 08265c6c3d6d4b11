"""The models of `fit` as pure JAX functions of a parameter vector and a data pytree.

See docs/reference/extending.md.

>>> import jax, pandas as pd
>>> tto = pd.DataFrame({"respondent": [1, 1, 2, 2], "state": ["21", "12"] * 2, "value": [0.9, 0.6, 0.7, 0.4]})
>>> model = build(tto, instrument="pain=2,mood=2")
>>> model.names
('pain2', 'mood2', 'log_sigma')
>>> with jax.enable_x64(True):
...     print(values(model.start, model.data, [[2, 1], [2, 2]]))
[0.8 0.3]
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np

from jaxval.answers.registry import take_tables
from jaxval.calls import Source, announce, computing
from jaxval.cautions import Caution, with_codes
from jaxval.engine.estimators.estimate import TermFunction
from jaxval.engine.estimators.likelihood import MaximumLikelihood
from jaxval.engine.optimise import pure_newton
from jaxval.engine.optimise.newton import Bounds
from jaxval.errors import FitError, InputError
from jaxval.models.anchors import Valuation
from jaxval.models.forms import Form, StateValues, WithCovariates
from jaxval.numerics.compiling import program
from jaxval.numerics.trees import Array, pytree, static
from jaxval.numerics.tuned.tricks import NO_TARGET, aimed_at
from jaxval.options.declaring import flag_name, split_options
from jaxval.options.keywords import BuildOptions
from jaxval.options.reading import Reading
from jaxval.options.run import Running
from jaxval.options.signatures import takes
from jaxval.options.spec import Spec
from jaxval.options.thresholds import Thresholds
from jaxval.people.classes.population import ClassEstimate
from jaxval.people.classes.pure import named_classes
from jaxval.people.mixed.population import MixedEstimate
from jaxval.people.mixed.pure import named_mixed
from jaxval.people.registry import people_differ, population_of
from jaxval.people.views import View
from jaxval.problem.problem import Problem, require
from jaxval.problem.pure_model import Answers, NamedModel, PureJointModel, PureModel, free_parameters
from jaxval.problem.unused import unused_options
from jaxval.workflows.fit.entry import read_study
from jaxval.workflows.fit.exclusions import without_excluded

__all__ = ["Data", "Model", "build", "loglik", "maximise", "parameters", "respondent_logliks", "simulate", "values"]

_OF_INFERENCE = (
    "se",
    "bootstrap",
    "strata",
    "worst_se",
    "interval",
    "diagnose",
    "workers",
    "scheduler",
    "batch_size",
    "checkpoint",
)


@pytree
class Data:
    """A study's tasks, answers and model. Only `answers` and `with_answers` are public."""

    _model: PureModel
    _answers: Answers
    _totals: Array  # of the likelihood's terms, for these answers under `_weights`
    _weights: Array
    _bounds: Bounds
    _valuation: Valuation
    _anchoring: Array  # the estimates of the anchor's own stage
    _view: View | None  # if people differ: from all the estimates, the mean model's and further quantities
    _is_sd: tuple[bool, ...] = static()  # the models hold each of these parameters as its square
    _reported: tuple[int, ...] = static()  # which of the valuation's parameters a fit reports
    _further: int = static()  # how many of the view's further quantities it reports

    @property
    def answers(self) -> dict[str, dict[str, Array]]:
        """Arrays by kind of table and by name, with one row for each answer."""
        return {kind: dict(columns) for kind, columns in self._answers.items()}

    def with_answers(self, answers: Mapping[str, Mapping[str, Array]]) -> Data:
        """The same tasks with other answers, laid out as `answers` is."""
        _require_float64()
        given = {kind: dict(columns) for kind, columns in answers.items()}
        wanted = jax.tree.map(jnp.shape, self.answers)
        if jax.tree.map(jnp.shape, given) != wanted:
            raise InputError(f"The answers must have the names and shapes of data.answers: {wanted}.")
        given = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), given, self.answers)
        model = self._model.for_other_answers()
        return replace(self, _model=model, _answers=given, _totals=model.totals(given, self._weights))

    def _likelihood(self, weights: Array | None) -> tuple[TermFunction, Array]:
        totals = self._totals if weights is None else self._model.totals(self._answers, weights)
        return self._model.likelihood(self._answers)[0], totals

    def _free(self, params: Array) -> Array:
        return jnp.where(np.array(self._is_sd), params**2, params)

    def _estimates(self, params: Array) -> tuple[Array, Array]:
        """What the valuation takes, and the reported terms that say how people differ."""
        estimates = jnp.concatenate([self._free(params), self._anchoring])
        if self._view is None:
            return estimates, jnp.zeros(0)
        mean, further = self._view(estimates)
        return mean, further[: self._further]

    def __repr__(self) -> str:
        rows = {kind: len(next(iter(columns.values()))) for kind, columns in self._answers.items()}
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


@takes(Spec, Thresholds, Reading, Running, skip=_OF_INFERENCE)
def build(
    tto: Source = None,
    dce: Source = None,
    rank: Source = None,
    risk: Source = None,
    sg: Source = None,
    stacked: Source = None,
    **options: Unpack[BuildOptions],
) -> Model:
    """The model that `fit` would maximise with these tables and options. It is fitted once, to find `start`."""
    sources = take_tables(options, tto=tto, dce=dce, rank=rank, risk=risk, sg=sg, stacked=stacked)
    spec, thresholds, reading, running = split_options(options, Spec, Thresholds, Reading, Running)
    if spec.bayes:
        raise InputError("--bayes is a posterior, not a likelihood. Leave it out, and add your own prior to loglik.")
    study = read_study(sources, spec, reading)
    unused = [flag_name(name) for name in _OF_INFERENCE if name in spec.changed() or name in running.changed()]
    warnings = [Caution("no-effect", f"{flag} had no effect: arrays.build makes no errors.") for flag in unused]
    with computing(running):
        model = _model_of(Problem.build(without_excluded(study, spec, thresholds), spec), running)
    model = replace(model, warnings=(*model.warnings, *warnings))
    announce(model.warnings)
    return model


def loglik(params: Array, data: Data, weights: Array | None = None) -> jax.Array:
    """The log-likelihood. `weights`, one for each respondent, take the place of the model's own."""
    with _pure():
        return _loglik(_checked_params(params, data), data, _checked_weights(weights, data))


def respondent_logliks(params: Array, data: Data) -> jax.Array:
    """Each respondent's log-likelihood, unweighted, in the order of `Model.respondents`."""
    with _pure():
        return _respondent_logliks(_checked_params(params, data), data)


def parameters(params: Array, data: Data) -> jax.Array:
    """The parameters as a fit reports them, anchored and coded, in the order of `Model.terms`."""
    with _pure():
        return _parameters(_checked_params(params, data), data)


def values(params: Array, data: Data, levels: Array) -> jax.Array:
    """The anchored value of each state. `levels` is (states, dimensions), counted from 1.

    Levels count from the best, even where an instrument's top level is its best: `Instrument.parse_all` gives them.
    The value is NaN if the model has none for the state, or if the anchor fails at these parameters.
    """
    with _pure():
        valuation = _checked_data(data)._valuation
        if valuation.anchor == "none":
            raise InputError("A latent model has no values. Build it with an anchor.")
        levels = jnp.asarray(levels)
        dimensions = len(valuation.main.model.form.instrument.levels)
        if levels.ndim != 2 or levels.shape[1] != dimensions:
            raise InputError(f"levels must have shape (states, {dimensions}), not {levels.shape}.")
        return _values(_checked_params(params, data), data, levels)


def simulate(key: jax.Array, params: Array, data: Data) -> Data:
    """The same tasks and respondents, with new answers drawn at `params`."""
    with _pure():
        return _simulate(key, _checked_params(params, data), data)


def maximise(data: Data, start: Array, weights: Array | None = None) -> tuple[jax.Array, jax.Array]:
    """The maximum of `loglik` near `start`, and whether it was reached. For `jit` and `vmap`, but not `grad`."""
    with _pure():
        return _maximise(data, _checked_params(start, data), _checked_weights(weights, data))


@program
def _loglik(params: Array, data: Data, weights: Array | None) -> jax.Array:
    terms, totals = data._likelihood(weights)
    return totals @ terms(data._free(params))


@program
def _respondent_logliks(params: Array, data: Data) -> jax.Array:
    terms, tally = data._model.likelihood(data._answers)
    return tally.T @ terms(data._free(params))


@program
def _parameters(params: Array, data: Data) -> jax.Array:
    estimates, further = data._estimates(params)
    return jnp.concatenate([data._valuation.parameters(estimates)[np.array(data._reported)], further])


@program
def _values(params: Array, data: Data, levels: Array) -> jax.Array:
    valuation = data._valuation
    form = valuation.main.model.form
    exists = ((levels >= 1) & (levels <= np.array(form.instrument.levels)) & (levels % 1 == 0)).all(1)
    full_health = (levels == 1).all(1)
    features, valued = _features(form, levels)
    found = valuation.values(valuation.scoring(data._estimates(params)[0]), features, full_health)
    return jnp.where(exists & (valued | full_health), found, jnp.nan)


@program
def _simulate(key: jax.Array, params: Array, data: Data) -> Data:
    return data.with_answers(data._model.draw(jax.random.bits(key, (2,), jnp.uint32), data._free(params)))


@program
def _maximise(data: Data, start: Array, weights: Array | None) -> tuple[jax.Array, jax.Array]:
    terms, totals = data._likelihood(weights)
    general = data._model.for_other_answers()
    approximation = None if general is data._model else lambda at: totals @ general.likelihood(data._answers)[0](at)
    free, converged = pure_newton.maximise(
        lambda at: totals @ terms(at), data._free(start), data._bounds, approximation
    )
    return jnp.where(np.array(data._is_sd), jnp.sqrt(jnp.maximum(free, 0.0)), free), converged


def _features(form: Form, levels: Array) -> tuple[Array, Array]:
    """`form.encode` for levels that may be traced, and which of the states the form has a loss for."""
    if isinstance(form, WithCovariates):
        features, valued = _features(form.base_form, levels)
        return jnp.pad(features * 1.0, ((0, 0), (0, len(form.shifts) + len(form.scales)))), valued
    if isinstance(form, StateValues):
        matches = (levels[:, None] == form.instrument.parse_all(form.states)).all(-1)
        return jnp.where(matches.any(1), matches.argmax(1), len(form.states))[:, None], matches.any(1)
    return form.encode(levels), True


class _Fitted(NamedTuple):
    named: NamedModel
    start: np.ndarray
    bounds: Bounds
    anchoring: np.ndarray
    view: View | None
    warnings: list[str]


def _fitted_alike(problem: Problem) -> _Fitted:
    model = problem.model
    likelihood, *anchor_estimators = problem.estimators
    if not isinstance(likelihood, MaximumLikelihood):
        raise InputError("--estimator gls has no likelihood. Use --estimator ml with --random-intercept tto.")
    warnings: list[str] = []
    try:
        start = require(likelihood.fit(problem.weights), model.main.free_names).params
    except FitError as error:
        # A prior or a penalty can still make a model of this, so it is no reason to refuse.
        start = likelihood.start
        warnings.append(Caution("no-estimate", f"The model has no estimate, so its start is a rough guess. {error}"))
    anchoring = np.zeros(0)
    for estimator in anchor_estimators:
        anchoring = require(estimator.fit(problem.weights), model.stage_names[1]).params
    named = NamedModel(PureJointModel.build(problem, likelihood.terms.nodes), free_parameters(problem))
    return _Fitted(named, start, likelihood.bounds, anchoring, None, warnings)


def _fitted_mixture(problem: Problem, running: Running) -> _Fitted:
    found = population_of(problem.model.spec).estimate(problem, running)
    if isinstance(found, MixedEstimate):
        named = named_mixed(problem, found.random, found.estimator.terms)
    else:
        assert isinstance(found, ClassEstimate)
        named = named_classes(problem, found.classes, found.labels, found.estimator.terms.nodes)
    start = found.stages[0].params
    anchoring = found.outcome.estimates.point[len(start) :]
    return _Fitted(named, start, found.estimator.bounds, anchoring, found.view, found.outcome.warnings)


def _model_of(problem: Problem, running: Running) -> Model:
    model = problem.model
    fitted = _fitted_mixture(problem, running) if people_differ(model.spec) else _fitted_alike(problem)
    pure, free, further = fitted.named
    warnings = [*with_codes(problem.study.warnings, "reading"), *fitted.warnings]
    warnings += unused_options(problem.study, model.spec, model.layout)
    if len(fitted.anchoring):
        text = (
            f"Under --anchor {model.spec.anchor} the anchor's own answers are held at their estimate: they are not in "
            "loglik and are not simulated, so errors of values leave out their uncertainty. jaxval.fit carries it."
        )
        warnings.append(Caution("fixed-anchor", text))
    answers = {kind: table.rows.answers for kind, table in problem.tables.items()}
    terms, tally = pure.likelihood(answers)
    is_sd = tuple(parameter.stored == "square" for parameter in free)
    reported = tuple(index for index, name in enumerate(model.reported_names) if name not in model.hidden_names)
    data = Data(
        _model=pure,
        _answers=answers,
        _totals=jax.device_get(tally).times(problem.weights),
        _weights=problem.weights,
        _bounds=fitted.bounds,
        _valuation=model.valuation,
        _anchoring=fitted.anchoring,
        _view=fitted.view,
        _is_sd=is_sd,
        _reported=reported,
        _further=len(further),
    )
    return Model(
        names=tuple(f"log_{each.name}" if each.stored == "log" else each.name for each in free),
        start=np.where(is_sd, np.sqrt(np.abs(fitted.start)), fitted.start),
        respondents=tuple(problem.people),
        weights=problem.weights.copy(),
        terms=(*(model.reported_names[index] for index in reported), *further),
        nodes=terms.nodes,
        data=jax.device_get(data),
        warnings=tuple(warnings),
    )


def _require_float64() -> None:
    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise InputError(
            "jaxval.arrays computes in float64, which is off in JAX. Call it, and any jit around it, inside "
            '`with jax.enable_x64(True):`, or first run jax.config.update("jax_enable_x64", True).'
        )


@contextlib.contextmanager
def _pure() -> Iterator[None]:
    _require_float64()
    # These functions are traced into the caller's own programs, which can take no compiler options.
    with jax.numpy_rank_promotion("allow"), aimed_at(NO_TARGET):
        yield


def _checked_data(data: Data) -> Data:
    if not isinstance(data, Data):
        raise InputError(f"data must be a model's `data`, or what `simulate` returns, not {type(data).__name__}.")
    if any(leaf.dtype == np.float32 for leaf in (data._totals, data._weights)):
        raise InputError("The data has been rounded to float32. Pass it to JAX only where float64 is enabled.")
    if data._totals.ndim > 1:
        raise InputError("The data is a batch of studies. Map over it with jax.vmap.")
    return data


def _checked_params(params: Array, data: Data) -> jax.Array:
    size = len(_checked_data(data)._is_sd)
    params = jnp.asarray(params)
    if params.shape != (size,):
        raise InputError(f"The parameters must have shape ({size},), as model.start has, not {params.shape}.")
    if jnp.issubdtype(params.dtype, jnp.floating) and params.dtype != np.float64:
        raise InputError(f"The parameters are {params.dtype}, not float64. Make them inside `jax.enable_x64(True)`.")
    return params.astype(float)


def _checked_weights(weights: Array | None, data: Data) -> jax.Array | None:
    if weights is None:
        return None
    weights = jnp.asarray(weights, float)
    if weights.shape != data._weights.shape:
        raise InputError(
            f"weights must have shape {data._weights.shape}, one for each respondent, not {weights.shape}."
        )
    return weights
