"""Normal losses under any response models, by importance sampling around each respondent's posterior.

    respondent's likelihood = mean over draws z of φ(z)/q(z) × likelihood of all their answers at mean + L z

Precise answers make a posterior narrow, and draws from φ would nearly all miss it. So q is the normal at the
posterior's mode, with its curvature there. That is exact for normal answers. A response model's random intercept or
scale is one more entry of z.

The draws follow the mode, to first order, as the parameters move. That keeps them on a narrow posterior, and
makes the simulated scores less noisy.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxval.models.free_parameters import Converter
from jaxval.models.joint import EncodedTable, JointModel
from jaxval.models.parameters import Params
from jaxval.models.people.normal import ROOM, Spread, each_integral
from jaxval.models.people.population import Evidence
from jaxval.models.response import Response
from jaxval.models.rows import Columns, Rows, States
from jaxval.numerics.compiling import brief_program
from jaxval.numerics.linalg import inverse_root
from jaxval.numerics.sobol import matched_normals
from jaxval.numerics.sparse import take
from jaxval.numerics.special import exp
from jaxval.numerics.terms import NoQuadrature
from jaxval.numerics.trees import Array, pytree, static
from jaxval.numerics.tuned.tricks import Trick, uses

_MOST_PADDING = 2  # times the rows of a panel
_CACHED_NUMBERS = 50_000  # over the draws of the respondents that a CPU takes at once
_COLUMNS = 64  # of a Hessian
_MODE_DECREMENT = 1e-10  # the squared length of Newton's step, in posterior SDs
_MAX_MODE_STEPS = 30
_STEP_LENGTHS = np.array([1.0, 0.6, 0.3, 0.1, 0.03, 0.01, 1e-3, 1e-4])
_LEAST_CURVATURE = 0.5  # of a posterior. The prior's is 1, and only a likelihood that is not log-concave lowers it.


@pytree
class Panel:
    """Respondents with similar numbers of rows. By kind: which rows are theirs, padded to shape (respondents, most)."""

    respondent: Array
    rows: Mapping[str, Array]
    present: Mapping[str, Array]


def _similar(counts: np.ndarray, members: np.ndarray) -> list[np.ndarray]:
    """Groups of these respondents that need little padding. `counts` is (respondents, kinds)."""
    own = counts[members]
    most = own.max(0)
    if most.sum() <= _MOST_PADDING * own.sum(1).mean():
        return [members]
    emptiest = int((most - own.mean(0)).argmax())
    long = 2 * own[:, emptiest] > most[emptiest]
    return _similar(counts, members[long]) + _similar(counts, members[~long])


def panels_of(tables: Mapping[str, EncodedTable], respondents: int) -> tuple[Panel, ...]:
    owners = {kind: np.asarray(table.rows.respondent) for kind, table in tables.items()}
    counts = np.column_stack([np.bincount(owner, minlength=respondents) for owner in owners.values()])
    panels = []
    for members in _similar(counts, np.flatnonzero(counts.any(1))):
        rows = {}
        present = {}
        for (kind, owner), count in zip(owners.items(), counts.T, strict=True):
            if most := count[members].max():
                present[kind] = np.arange(most) < count[members, None]
                place = (np.cumsum(count) - count)[members, None] + np.arange(most)
                rows[kind] = np.argsort(owner, kind="stable")[place * present[kind]].astype(np.int32)
        panels.append(Panel(members, rows, present))
    return tuple(panels)


@pytree
class Person:
    """One respondent's rows by kind, and how much each counts. With a further first axis, a panel's."""

    rows: Mapping[str, Rows]
    kept: Mapping[str, Array]


@pytree
class Personal:
    """One person's log-likelihood, given their normals."""

    converter: Converter
    states: Mapping[str, States]
    joint: JointModel = static()
    spread: Spread = static()

    def __call__(self, params: Array, person: Person, z: Array) -> Array:
        """At each column of `z`, which has a row for each random term, and then for each random effect."""
        stored = self.converter.expand(params[: self.spread.means])
        moves = self.spread.moves(params) @ self.converter.basis.T
        p = self.joint.unpack(stored)
        own = self.joint.loss_groups(stored[:, None] + moves.T @ z[: len(moves)])
        effects = iter(z[len(moves) :])

        total = jnp.zeros(z.shape[1])
        for response in self.joint.responses:
            shift = jnp.sqrt(response.effect_variance(p)) * next(effects) if response.random_effect else None
            if response.kind in person.rows:
                rows = person.rows[response.kind]
                shown = jax.tree.map(lambda column, rows=rows: take(column, rows.slots.T), self.states[response.kind])
                losses = self._losses(stored, moves, shown, z[: len(moves)])
                of_row = functools.partial(_row_log_probs, response, p, own, shift)
                log_probs = jax.vmap(of_row, (1, 1, 0, 0))(losses, shown.traits, rows.tasks, rows.answers)
                total += (person.kept[response.kind][:, None] * log_probs).sum(0)
        return total

    def _losses(self, stored: Array, moves: Array, shown: States, z: Array) -> Array:
        """Shape (slots, rows, draws). Losses are linear in the random terms, so one product gives all the draws."""
        flat = jax.tree.map(lambda column: column.reshape(shown.dead.size, *column.shape[2:]), shown)
        loss, along = jax.linearize(lambda at: self.joint.loss(self.joint.unpack(at), flat), stored)
        return (loss[:, None] + jax.vmap(along, out_axes=1)(moves) @ z).reshape(*shown.dead.shape, -1)


def _row_log_probs(
    response: Response,
    p: Params,
    own: Params,
    shifts: Array | None,
    losses: Array,
    traits: Array,
    tasks: Columns,
    answers: Columns,
) -> Array:
    """One row at every draw. The draws are the last axis of `own`, `shifts` and `losses`, and fill the registers."""
    tasks, answers = jax.tree.map(lambda column: column[None], (tasks, answers))

    def at_draw(drawn: Params, shift: Array | None, loss: Array) -> Array:
        params = {**p, **drawn}
        at = {name: column[None] for name, column in response.describe(params, loss, traits).items()}
        return response.log_prob(params, at, tasks, answers, 0.0 if shift is None else shift[None])[0]

    return jax.vmap(at_draw, -1)(own, shifts, losses)


def _posterior_shape(personal: Personal, params: Array, person: Person, size: int) -> tuple[Array, ...]:
    """The mode of a person's normals, a root of the inverse curvature there, and the mode's Jacobian in `params`."""

    def heights(z: Array) -> Array:
        return personal(params, person, z) - (z * z).sum(0) / 2

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        mode, _, _, count = state
        slope = jax.grad(lambda z: heights(z[:, None])[0])
        hessian, gradient = jax.jacfwd(lambda z: (slope(z),) * 2, has_aux=True)(mode)
        root = inverse_root(-hessian, _LEAST_CURVATURE)
        whitened = gradient @ root
        trials = mode[:, None] + (root @ whitened)[:, None] * _STEP_LENGTHS
        best = jnp.nan_to_num(heights(trials), nan=-jnp.inf).argmax()
        return trials[:, best], root, whitened @ whitened, count + 1

    def going(state: tuple[Array, ...]) -> Array:
        return (state[2] > _MODE_DECREMENT) & (state[3] < _MAX_MODE_STEPS)

    def score(z: Array) -> Array:
        return jax.grad(lambda at: personal(at, person, z[:, None])[0])(params)

    first: tuple[Array, ...] = (jnp.zeros(size), jnp.eye(size), jnp.array(jnp.inf), jnp.asarray(0))
    mode, root, _, _ = jax.lax.while_loop(going, advance, first)
    return mode, root, root @ (jax.jacfwd(score)(mode) @ root).T


def _at_once(numbers: int, room: int) -> int:
    """How many respondents to take together, if each holds so many numbers."""
    return (_CACHED_NUMBERS if uses(Trick.PIECES) else room) // numbers


def _slots(people: Person) -> int:
    return sum(int(np.prod(rows.slots.shape[1:])) for rows in people.rows.values())


def _posterior_shapes(personal: Personal, params: Array, people: Person, size: int) -> tuple[Array, ...]:
    shape = functools.partial(_posterior_shape, personal, params, size=size)
    return each_integral(shape, (people,), _at_once(size * (_slots(people) + size), ROOM))


_compiled_shapes = brief_program(_posterior_shapes, 3)


@pytree
class Sample:
    """A panel's answers and draws. The draws are float32, to halve their memory."""

    respondent: Array
    people: Person
    points: Array  # (respondents, normals, draws), at the centre
    log_weights: Array  # (respondents, draws): log of φ/q over the number of draws, at the centre
    drift: Array  # (respondents, normals, parameters): how the draws follow the parameters
    centre: Array

    @property
    def by_respondent(self) -> tuple[Person, Array, Array, Array]:
        return self.people, self.points, self.log_weights, self.drift

    @property
    def numbers(self) -> int:
        """How many one respondent holds."""
        return (_slots(self.people) + int(self.points.shape[1])) * int(self.points.shape[2])


def _points(mode: Array, root: Array, normals: Array) -> tuple[Array, Array]:
    normals = normals.astype(float)
    z = mode[..., None] + root @ normals
    log_determinant = jnp.log(jnp.diagonal(root, axis1=1, axis2=2)).sum(1, keepdims=True)
    return z.astype(jnp.float32), (normals**2 - z**2).sum(1) / 2 + log_determinant - np.log(normals.shape[2])


_compiled_points = brief_program(_points)


def _loglik(
    personal: Personal, centre: Array, params: Array, person: Person, points: Array, log_weights: Array, drift: Array
) -> Array:
    points = points.astype(float)
    shift = drift @ (params - centre)
    # q moves with the draws, and φ does not.
    logs = personal(params, person, points + shift[:, None]) + log_weights - shift @ points - shift @ shift / 2
    top = jax.lax.stop_gradient(logs.max())
    return top + jnp.log(exp(logs - top).sum())


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _logliks(most: int, params: Array, personal: Personal, sample: Sample) -> Array:
    """Its derivative is by each respondent's score, so that no pass keeps more than a few respondents' draws."""
    return each_integral(functools.partial(_loglik, personal, sample.centre, params), sample.by_respondent, most)


def _scored(most: int, params: Array, personal: Personal, sample: Sample) -> tuple[Array, Array]:
    with_score = functools.partial(jax.value_and_grad(_loglik, 2), personal, sample.centre, params)
    return each_integral(with_score, sample.by_respondent, most)


_logliks_and_scores = jax.custom_jvp(_scored, nondiff_argnums=(0,))


@_logliks_and_scores.defjvp
def _scores_jvp(most: int, primals: tuple[Array, Personal, Sample], tangents: tuple[Array, ...]) -> tuple[Any, Any]:
    """A Hessian works the scores out again, or it would keep every intermediate of every draw."""

    def along(tangent: Array, params: Array, personal: Personal, sample: Sample) -> tuple[Array, Array]:
        changes: tuple[Array, Array] = jax.jvp(lambda at: _scored(most, at, personal, sample), (params,), (tangent,))[1]
        return changes

    return _logliks_and_scores(most, *primals), jax.checkpoint(along, prevent_cse=False)(tangents[0], *primals)


@_logliks.defjvp
def _logliks_jvp(
    most: int, primals: tuple[Array, Personal, Sample], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    values, scores = _logliks_and_scores(most, *primals)
    return values, scores @ tangents[0]


@pytree
class CentredTerms(NoQuadrature):
    """One term a respondent. The draws are fixed, so it is a smooth function of the parameters."""

    personal: Personal
    samples: tuple[Sample, ...]
    respondents: int = static()
    room: int = static(default=ROOM)

    def __call__(self, params: Array) -> Array:
        result = jnp.zeros(self.respondents)
        for sample in self.samples:
            logliks = _logliks(_at_once(sample.numbers, self.room), params, self.personal, sample)
            result = result.at[sample.respondent].set(logliks)
        return result

    @property
    def cost(self) -> int:
        return self.respondents * self.personal.spread.size

    @property
    def numbers(self) -> list[tuple[int, int]]:
        return [(len(sample.respondent), sample.numbers) for sample in self.samples]

    @property
    def columns(self) -> int:
        """Columns share the work of the likelihood itself."""
        return _COLUMNS

    def within(self, room: int) -> CentredTerms:
        return replace(self, room=room)


@pytree
class CentredDraws:
    """The `Integral`. It is most accurate near `centre`, the parameters under which the posteriors are found."""

    panels: tuple[Panel, ...]
    normals: Array  # (respondents, normals, draws)
    centre: Array

    @staticmethod
    def of(
        joint: JointModel,
        tables: Mapping[str, EncodedTable],
        respondents: int,
        spread: Spread,
        centre: np.ndarray,
        draws: int,
        seed: tuple[int, ...],
    ) -> CentredDraws:
        size = len(spread.random) + sum(response.random_effect is not None for response in joint.responses)
        return CentredDraws(panels_of(tables, respondents), matched_normals(seed, respondents, size, draws), centre)

    def terms(self, spread: Spread, evidence: Evidence) -> CentredTerms:
        alike = evidence.alike.terms
        states = {kind: table.states for kind, table in evidence.tables.items()}
        personal = Personal(alike.converter, states, alike.model, spread)
        samples = []
        for panel in self.panels:
            rows = {kind: evidence.tables[kind].rows.select(place) for kind, place in panel.rows.items()}
            kept = {
                kind: panel.present[kind] * (evidence.kept[kind][place] if kind in evidence.kept else 1.0)
                for kind, place in panel.rows.items()
            }
            people = Person(rows, kept)
            mode, root, drift = _compiled_shapes.anywhere(personal, self.centre, people, self.normals.shape[1])
            drawn = _compiled_points.anywhere(mode, root, self.normals[panel.respondent])
            samples.append(Sample(panel.respondent, people, *jax.lax.stop_gradient((*drawn, drift, self.centre))))
        return CentredTerms(personal, tuple(samples), evidence.respondents)

    def on(self, tables: Mapping[str, EncodedTable], respondents: int) -> CentredDraws:
        return replace(self, panels=panels_of(tables, respondents))

    def around(self, params: Array) -> CentredDraws:
        return replace(self, centre=params)
