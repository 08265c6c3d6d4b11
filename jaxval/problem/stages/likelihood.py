"""Maximum likelihood of a joint model, for any population."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxval.engine.estimators.estimate import Estimate, NearbyFit
from jaxval.engine.estimators.likelihood import MaximumLikelihood
from jaxval.engine.optimise.newton import Bounds, feasible
from jaxval.errors import InputError
from jaxval.models.joint import EncodedTable
from jaxval.models.likelihood import Builder
from jaxval.models.people.population import Alike, Population
from jaxval.models.rows import Answers
from jaxval.numerics.trees import Array, pytree, static
from jaxval.problem.model import Restricted
from jaxval.problem.stages.stage import Changes

if TYPE_CHECKING:
    from jaxval.problem.stages.folds import LikelihoodFolds


@pytree
class LikelihoodStage:
    builder: Builder
    starts: tuple[Array, ...]  # one, or one towards each peak if there can be several
    bounds: Bounds
    general: Builder | None = None  # for the answers that a `suited` builder has no room for
    pilot: Any = None
    cost: int = static(default=1)

    @staticmethod
    def build(restricted: Restricted, tables: Mapping[str, EncodedTable], respondents: int) -> LikelihoodStage:
        """For people who are alike. Any answers in the tables suggest the start."""
        restriction = restricted.restriction
        if not restriction.converter.size:
            raise InputError("Every parameter is fixed, so there is nothing to estimate. Free at least one.")
        answered = (each for each in restricted.joint.responses if tables[each.kind].rows.answers)
        suggested = {name: value for each in answered for name, value in each.start(tables[each.kind].rows).items()}
        bounds = Bounds(restriction.bound_matrix, restriction.bound_floor)
        start = feasible(restricted.start(suggested), bounds)
        if np.isnan(start).any():
            raise InputError("No losses satisfy both --fix and --monotone. Change the fixed values.")
        population = Population(Alike(restricted.free_parameters))
        builder = Builder(tables, restriction.converter, population, restricted.joint, respondents)
        return LikelihoodStage(builder, (start, *restricted.other_starts(suggested)), bounds)

    def with_population(self, population: Population, estimator: MaximumLikelihood) -> LikelihoodStage:
        """For people who differ. `estimator` is of their likelihood, with its quadrature settled."""
        builder = replace(self.general or self.builder, population=population, nodes=estimator.terms.nodes)
        return LikelihoodStage(builder, (estimator.start,), estimator.bounds)

    def estimator(self) -> MaximumLikelihood:
        terms, tally = self.builder.likelihood()
        if self.general is not None and np.isnan(tally.value).any():
            terms, tally = self.general.likelihood()
        start, *others = map(np.asarray, self.starts)
        return MaximumLikelihood(terms, tally, start, self.bounds, other_starts=tuple(others))

    def for_any_answers(self) -> LikelihoodStage:
        return replace(self, builder=self.builder.for_any_answers())

    def with_answers(self, answers: Answers) -> LikelihoodStage:
        general = self.general and self.general.with_answers(answers)
        return replace(self, builder=self.builder.with_answers(answers), general=general)

    def suited(self) -> LikelihoodStage:
        """In whatever form is quickest for answers like its own."""
        return replace(self, builder=self.builder.suited(), general=self.builder)

    def piloted(self, estimator: Any, estimate: Estimate) -> LikelihoodStage:
        tasks = self.general or self.builder
        without = tasks.with_answers({kind: {} for kind in tasks.tables})
        at_random = tasks.population.random_responders  # whose answers' step is then the pilot's
        general = replace(tasks if at_random else without, nodes=estimate.nodes).for_any_answers()
        general = general.with_answers(without.answers)
        builder = general.with_answers(self.builder.answers).around(estimate.params).suited().with_tiles()
        terms, tally = builder.likelihood()
        return replace(
            self,
            builder=builder.with_answers(without.answers),
            general=general,
            starts=self.starts if len(self.starts) > 1 else (estimate.params,),
            pilot=estimator.pilot(estimate),
            cost=len(tally.row) + (terms.cost + builder.respondents) * len(estimate.params),
        )

    def solve(self, weights: Array) -> NearbyFit:
        terms, tally = self.builder.likelihood(tiled=True)
        fit: NearbyFit = self.pilot.fit(
            terms, tally @ weights, lambda jacobian: weights[:, None] * (tally.T @ jacobian)
        )
        return fit

    def folds(
        self, estimator: MaximumLikelihood, estimate: Estimate, removed: Changes, weights: np.ndarray
    ) -> LikelihoodFolds:
        from jaxval.problem.stages.folds import LikelihoodFolds  # it imports SciPy, which is slow

        builder = replace(self.builder, nodes=estimate.nodes)
        return LikelihoodFolds(builder, estimator.settled(estimate), estimate, removed, weights)
