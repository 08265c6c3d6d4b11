"""The process that simulated answers come from: a joint model, and ways in which people depart from it."""

from __future__ import annotations

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from jaxval.models.joint import EncodedTable, JointModel, draw_effects
from jaxval.models.people.population import People
from jaxval.models.response import Response
from jaxval.models.rows import Columns
from jaxval.numerics import random
from jaxval.numerics.sparse import take
from jaxval.numerics.trees import Array, pytree, static

# Folding in n gives the key that a split has in place n, so these lie far beyond the keys of any study's tables.
_CLASS_STREAM = 1 << 20
_MOVE_STREAM = 1 << 21


@pytree
class Hierarchy:
    """What each person has of their own in the hierarchical models of `--bayes`, by kind of table."""

    feature_sds: Mapping[str, Array]  # the SD of their own loss for each of the form's features
    sigma_cvs: Mapping[str, Array]  # the coefficient of variation of their gamma σ
    sigma_floor: Array  # added in quadrature to such a σ


@pytree
class Truth:
    """Each respondent is drawn once from `people`, whose parameters are the model's stored ones, and gives all their
    answers.

    With `heterogeneity`, their loss parameters are also multiplied by independent log-normal factors with mean 1 and
    that standard deviation, so the population's mean losses stay as they were.
    """

    people: People
    tables: Mapping[str, EncodedTable]
    key: Array  # raw key data, which a cluster can carry
    model: JointModel = static()
    respondents: int = static()
    heterogeneity: float = static(default=0.0)
    covariates: Array | None = None  # that predict each respondent's class
    hierarchy: Hierarchy | None = None
    members: Array | None = None  # each respondent's class, if it is given; one past the last for a random responder

    def __call__(self, study: Array | int) -> dict[str, Columns]:
        """The answers of one study, by kind of table. They depend on the key and the study's number alone."""
        key = jax.random.fold_in(jax.random.wrap_key_data(jnp.asarray(self.key), impl="threefry2x32"), study)
        if len(self.people.centres) == 1:
            return self._answers(self.people.centres[0], key)
        by_class = jax.vmap(self._answers, (0, None))(self.people.centres, key)
        if self.members is None:
            member = self.people.draw_classes(jax.random.fold_in(key, _CLASS_STREAM), self.respondents, self.covariates)
        else:
            member = self.members % len(self.people.centres)
        answers: dict[str, Columns] = {}
        for kind, columns in by_class.items():
            own = take(member, self.tables[kind].rows.respondent)
            answers[kind] = {name: column[own, jnp.arange(len(own))] for name, column in columns.items()}
        return answers

    def _answers(self, params: Array, key: Array) -> dict[str, Columns]:
        """As if everyone were of the class with these parameters."""
        people_key, careless_key, *keys = jax.random.split(key, 2 + len(self.model.responses))
        p = self.model.unpack(params)
        answers = {}
        for response, own_key in zip(self.model.responses, keys, strict=True):
            rows = self.tables[response.kind].rows
            answer_key, effect_key = jax.random.split(own_key)
            at = self._at(people_key, params, response)
            shift = draw_effects(effect_key, response, p, rows, self.respondents)
            drawn = response.simulate(answer_key, p, at, rows.tasks, shift)
            if self.people.random_share is not None:
                careless = take(self._careless(careless_key), rows.respondent)
                guessed = response.guess(answer_key, p, at, rows.tasks)
                drawn = {name: jnp.where(careless, guessed[name].T, column.T).T for name, column in drawn.items()}
            answers[response.kind] = drawn
        return answers

    def _careless(self, key: Array) -> Array:
        if self.members is not None:
            return self.members == len(self.people.centres)
        assert self.people.random_share is not None
        return random.uniform(key, (self.respondents,)) < self.people.random_share

    def _own_params(self, key: Array, params: Array) -> Array:
        """Shape (respondents, parameters)."""
        own = jnp.broadcast_to(params, (self.respondents, len(params)))
        if self.heterogeneity:
            varies = np.array([parameter.power == 1 for parameter in self.model.form.parameters])
            spread = varies * np.sqrt(np.log1p(self.heterogeneity**2))
            factors = jnp.exp(spread * random.normal(key, (self.respondents, len(varies))) - spread**2 / 2)
            own = jnp.concatenate([own[:, : len(varies)] * factors, own[:, len(varies) :]], axis=1)
        if len(self.people.moves):
            own += self.people.draw_departures(jax.random.fold_in(key, _MOVE_STREAM), self.respondents)
        return own

    def _at(self, key: Array, params: Array, response: Response) -> Columns:
        """What the response model knows of each row's states, for the person who answers it."""
        table = self.tables[response.kind]
        person = table.rows.respondent
        hierarchy = self.hierarchy
        if hierarchy is None and not self.heterogeneity and not len(self.people.moves):
            return table.rows.at(self.model.describe(response, self.model.unpack(params), table.states))
        feature_key, sigma_key = jax.random.split(jax.random.fold_in(key, self.model.responses.index(response)))
        deviations = None
        if hierarchy is not None and response.kind in hierarchy.feature_sds:
            normals = random.normal(feature_key, (self.respondents, table.states.features.shape[1]))
            deviations = hierarchy.feature_sds[response.kind] * take(normals, person)

        def one_row(own: Array, deviation: Array | None, slots: Array) -> Columns:
            p = self.model.unpack(own)
            shown = jax.tree.map(lambda column: take(column, slots), table.states)
            loss = self.model.loss(p, shown)
            return response.describe(p, loss if deviation is None else loss + shown.features @ deviation, shown.traits)

        at = jax.vmap(one_row)(take(self._own_params(key, params), person), deviations, table.rows.slots)
        if hierarchy is None or response.kind not in hierarchy.sigma_cvs:
            return at
        shape = hierarchy.sigma_cvs[response.kind] ** -2
        factor = take(jax.random.gamma(sigma_key, shape, (self.respondents,)) / shape, person)
        sigma = jnp.hypot(factor[:, None] / at["inverse_sigma"], hierarchy.sigma_floor)
        return {**at, "log_sigma": jnp.log(sigma), "inverse_sigma": 1 / sigma}
