"""Expected information of tasks, by differentiating the response models' own log-probabilities.

One answer's information is RᵀR. Its root R has one row for a pair, and two for a TTO state or a risky pair, so that
exchanging a task is a low-rank update. Columns follow the joint model's stored parameters; the column of a random
effect's variance holds the derivative in the effect itself.
"""

from __future__ import annotations

import functools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from jaxval.models.cardinal import Cardinal
from jaxval.models.joint import JointModel
from jaxval.models.parameters import Params
from jaxval.models.response import Discrete
from jaxval.models.rows import Columns, States
from jaxval.numerics.compiling import program, quick_program
from jaxval.numerics.trees import Array, ArrayOrFloat, pytree, static

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)
_REACH = {"normal": 8.0, "logistic": 30.0}  # standard errors beyond which the density is negligible
_TASKS_AT_ONCE = 64
_DRAWS_AT_ONCE = 8
_ANSWERS_AT_ONCE = 2_500  # simulated
_INTERCEPTS = np.linspace(-5.0, 5.0, 81)
_SCALES = np.linspace(-5.0, 5.0, 241)  # severe states pin a respondent's scale down more tightly


@pytree
class Question:
    """One kind of task under a model. `amounts` are the years or risks that tasks index."""

    amounts: Array
    model: JointModel = static()
    kind: str = static()

    @property
    def effect(self) -> int | None:
        """The position of the random effect's variance among the parameters."""
        effect = self.model.response(self.kind).random_effect
        return self.model.names.index(effect.name) if effect else None

    def _rows(self, params: Array, tasks: Array) -> tuple[Params, Columns, Columns]:
        """What a response model takes, for tasks shaped (rows, slots, dimensions + 1)."""
        p = self.model.unpack(params)
        response = self.model.response(self.kind)
        levels = tasks[..., :-1]
        states = States(self.model.form.encode(levels), response.traits(levels), levels[..., 0] == 0)
        amount = jnp.asarray(self.amounts)[tasks[..., -1]]
        group = jnp.zeros(len(tasks), jnp.int32)
        years = jnp.where(states.dead, 0.0, amount)
        columns = {"shown": levels[..., 0] >= 0, "years": years, "risk": amount, "noise_group": group}
        return p, self.model.describe(response, p, states), columns

    def root(self, params: Array, task: Array) -> Array:
        """Shape (rank, parameters)."""
        response = self.model.response(self.kind)

        def outputs(moved: Array) -> tuple[Array, Array]:
            p, at, columns = self._rows(moved, task[None])
            shift = 0.0 if self.effect is None else moved[self.effect] - params[self.effect]
            if isinstance(response, Discrete):
                return _continuation_logits(response.log_probs(p, at, columns, shift)[:, 0])
            assert isinstance(response, Cardinal)
            location = jnp.stack([response.own_value(at, shift)[0], at["log_sigma"][0, 0]])
            return location, location

        jacobian, local = jax.jacrev(outputs, has_aux=True)(params)
        if isinstance(response, Cardinal):
            return (_cardinal_root(response, local)[:, :, None] * jacobian).sum(1)
        return local[:, None] * jacobian

    def roots(self, draws: Array, tasks: Array) -> Array:
        """Shape (draws, tasks, rank, parameters)."""
        return jax.vmap(lambda params: jax.vmap(lambda task: self.root(params, task))(tasks))(draws)

    def scores(self, params: Array, tasks: Array, asked: Array, key: Array) -> Array:
        """The score of one simulated respondent to a block, with their random effect integrated out."""
        response = self.model.response(self.kind)
        answer_key, effect_key = jax.random.split(key)
        if isinstance(response, Cardinal) and (response.censor, response.censor_above) != (None, None):
            response = replace(response, shapes=("exact", "open"))
        p, at, columns = self._rows(params, tasks)
        shift = jnp.sqrt(response.effect_variance(p)) * jax.random.normal(effect_key)
        answers = response.simulate(answer_key, p, at, columns, shift)
        grid = _INTERCEPTS if response.random_intercept else _SCALES

        def loglik(moved: Array) -> Array:
            p, at, columns = self._rows(moved, tasks)
            shifts = jnp.sqrt(response.effect_variance(p)) * grid
            given = jax.vmap(lambda shift: response.log_prob(p, at, columns, answers, shift) @ asked)(shifts)
            return jax.nn.logsumexp(given - 0.5 * grid**2)

        return jax.grad(loglik)(params)


def _continuation_logits(log_probs: Array) -> tuple[Array, Array]:
    """An outcome as a chain of yes-or-no questions: each one's logit, and the root of the information about it.

    The questions' scores are uncorrelated, so K outcomes need only K − 1 rows.
    """
    logits = []
    weights = []
    later = log_probs[-1]
    for position in range(len(log_probs) - 2, -1, -1):
        own = log_probs[position]
        reached = jnp.logaddexp(own, later) if position else 0.0
        logits.append(own - later)
        weights.append(jnp.exp(0.5 * (own + later - reached)))
        later = reached
    return jnp.stack(logits), jnp.stack(weights)


def _cardinal_root(response: Cardinal, location: Array) -> Array:
    """The root of the 2 × 2 information about (value, log σ): quadrature between censoring points, and each tail."""

    def log_probs(moved: Array, shape: str, lower: Array, upper: Array) -> Array:
        value = moved[0].reshape(1, 1)
        log_sigma = moved[1].reshape(1, 1)
        at = {"value": value, "log_sigma": log_sigma, "inverse_sigma": jnp.exp(-log_sigma)}
        answers = {"lower": lower, "upper": upper, "exposure": jnp.asarray(1.0)}
        return replace(response, shapes=(shape,)).log_prob({}, at, {}, answers)

    def expected(shape: str, lower: Array, upper: Array, width: ArrayOrFloat) -> Array:
        given = functools.partial(log_probs, shape=shape, lower=lower, upper=upper)
        score = jax.jacfwd(given)(location)
        return ((width * jnp.exp(given(location)))[:, None, None] * score[:, :, None] * score[:, None]).sum(0)

    value = location[0]
    sigma = jnp.exp(location[1])
    reach = _REACH[response.errors]
    # Nodes are even in asinh(z), which crowds them where the density is.
    low, high = (
        jnp.arcsinh(edge if point is None else jnp.clip((point - value) / sigma, -reach, reach))
        for point, edge in ((response.censor, -reach), (response.censor_above, reach))
    )
    nodes = (low + high) / 2 + (high - low) / 2 * _NODES
    exact = value + sigma * jnp.sinh(nodes)
    total = expected("exact", exact, exact, sigma * jnp.cosh(nodes) * (high - low) / 2 * _WEIGHTS)
    if tails := [ends for ends in ((-np.inf, response.censor), (response.censor_above, np.inf)) if None not in ends]:
        lower, upper = np.array(tails).T
        total = total + expected("open", lower, upper, 1.0)
    first = jnp.sqrt(jnp.maximum(total[0, 0], 1e-200))
    cross = total[0, 1] / first
    return jnp.array([[first, cross], [0.0, jnp.sqrt(jnp.maximum(total[1, 1] - cross**2, 0.0))]])


_roots = quick_program(Question.roots)


def task_roots(question: Question, draws: np.ndarray, tasks: np.ndarray) -> np.ndarray:
    """`Question.roots` in pieces of one shape, so that designs of any size share a compiled program."""

    def piece(some: np.ndarray, first: int) -> np.ndarray:
        part = tasks[first : first + _TASKS_AT_ONCE]
        padded = np.resize(some, (_DRAWS_AT_ONCE, draws.shape[1])), np.resize(part, (_TASKS_AT_ONCE, *tasks.shape[1:]))
        return np.asarray(_roots(question, *padded))[: len(some), : len(part)]

    groups = np.split(draws, range(_DRAWS_AT_ONCE, len(draws), _DRAWS_AT_ONCE))
    firsts = range(0, len(tasks), _TASKS_AT_ONCE)
    return np.concatenate([np.concatenate([piece(some, first) for first in firsts], axis=1) for some in groups])


def gram(roots: np.ndarray) -> np.ndarray:
    """Independent answers' summed information: (..., tasks, rank, parameters) to (..., parameters, parameters)."""
    rows = roots.reshape(*roots.shape[:-3], -1, roots.shape[-1])
    return rows.swapaxes(-1, -2) @ rows


def block_information(question: Question, draws: np.ndarray, tasks: np.ndarray, block: np.ndarray) -> np.ndarray:
    """The information of one respondent to each block, summed; shape (draws, parameters, parameters).

    A random effect is profiled out of each block. That is exact for the losses under an intercept and uncensored
    normal errors, and otherwise first-order. It leaves no information about the effect's variance.
    """
    roots = task_roots(question, draws, tasks)
    at = question.effect
    total = gram(roots)
    if at is None:
        return total
    for label in np.unique(block):
        own = roots[:, block == label]
        edge = np.einsum("dtr,dtrp->dp", own[..., at], own)
        total -= edge[:, :, None] * edge[:, None] / (edge[:, at] + 1 / (draws[:, at] + 1e-8))[:, None, None]
    total[:, at] = 0.0
    total[:, :, at] = 0.0
    return total


@program
def _score_products(question: Question, params: Array, tasks: Array, asked: Array, seeds: Array) -> Array:
    scores = jax.vmap(lambda seed: question.scores(params, tasks, asked, jax.random.key(seed)))(seeds)
    return scores.T @ scores / len(seeds)


def simulated_information(
    question: Question, params: np.ndarray, tasks: np.ndarray, block: np.ndarray, respondents: int = 40_000
) -> np.ndarray:
    """As `block_information` at one point, as the variance of simulated scores: no first-order step, but 0.5% noise."""
    labels, sizes = np.unique(block, return_counts=True)
    at_once = max(_ANSWERS_AT_ONCE // int(sizes.max()), 1)
    rounds = -(-respondents // (len(labels) * at_once))
    total = np.zeros((len(params), len(params)))
    for position, (label, size) in enumerate(zip(labels, sizes, strict=True)):
        padded = np.resize(tasks[block == label], (sizes.max(), *tasks.shape[1:]))
        asked = 1.0 * (np.arange(len(padded)) < size)
        for turn in range(rounds):
            seeds = (position * rounds + turn) * at_once + np.arange(at_once)
            total += np.asarray(_score_products(question, params, padded, asked, seeds)) / rounds
    return total
