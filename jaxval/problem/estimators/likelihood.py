"""Maximum likelihood of a joint model."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxval.data.study import Study
from jaxval.engine.estimators.estimate import Estimate, Failure, TermFunction
from jaxval.engine.estimators.likelihood import MaximumLikelihood
from jaxval.engine.estimators.nearby import NearbyFit, Pilot
from jaxval.engine.optimise.newton import Bounds, feasible
from jaxval.errors import InputError
from jaxval.models.free_parameters import Converter
from jaxval.models.joint import EncodedTable, JointModel, JointTerms, assemble, collapse
from jaxval.models.panel_drawn import PanelRedraw, split_redraws
from jaxval.models.response import Redraw, Tabulated
from jaxval.numerics.compiling import quick_program
from jaxval.numerics.sparse import Sparse
from jaxval.numerics.trees import Array, pytree, static
from jaxval.numerics.tuned.tiles import Filled, Tiles, arrange
from jaxval.numerics.tuned.tricks import Trick, uses
from jaxval.problem.estimators.method import Answers, Pool, Removed, ResampledStage
from jaxval.problem.model import Restricted

if TYPE_CHECKING:
    from jaxval.problem.estimators.likelihood_folds import LikelihoodFolds

Redraws = tuple[tuple[Redraw, ...], ...]  # for each response model


def likelihood_of(restricted: Restricted, tables: Mapping[str, EncodedTable], respondents: int) -> MaximumLikelihood:
    joint = restricted.joint
    converter = restricted.restriction.converter
    if not converter.size:
        raise InputError("Every parameter is fixed, so there is nothing to estimate. Free at least one.")
    terms, tally = assemble(joint, tables, collapse(joint, tables), respondents, converter)
    suggested = {name: value for r in joint.responses for name, value in r.start(tables[r.kind].rows).items()}
    bounds = _bounds(restricted)
    start = feasible(restricted.start(suggested), bounds)
    if np.isnan(start).any():
        raise InputError("No losses satisfy both --fix and --monotone. Change the fixed values.")
    return MaximumLikelihood(terms, tally, start, bounds, other_starts=restricted.other_starts(suggested))


def _bounds(restricted: Restricted) -> Bounds:
    return Bounds(restricted.restriction.bound_matrix, restricted.restriction.bound_floor)


@dataclass(frozen=True)
class Likelihood:
    restricted: Restricted
    study: Study
    tables: Mapping[str, EncodedTable]
    respondents: int

    def estimator(self) -> MaximumLikelihood:
        return likelihood_of(self.restricted, self.tables, self.respondents)

    def drawn(self) -> DrawnLikelihood:
        restricted = self.restricted
        redraws = _for_any_answers(restricted.joint, self.tables)
        bounds = _bounds(restricted)
        start = restricted.start({})
        others = restricted.other_starts({})
        return DrawnLikelihood(
            tables=self.tables,
            redraws=redraws,
            general=redraws,
            converter=restricted.restriction.converter,
            start=feasible(start, bounds),
            bounds=bounds,
            pilot=None,
            tiles=(),
            joint=restricted.joint,
            respondents=self.respondents,
            cost=1,
            starts=tuple(tuple(each.tolist()) for each in (start, *others)) if others else (),
        )

    def resampled(self, estimator: MaximumLikelihood, estimate: Estimate, pool: Pool) -> ResampledLikelihood:
        assert estimate.preconditioner is not None
        at_study_size = replace(estimate, preconditioner=estimate.preconditioner / pool.share)
        return ResampledLikelihood(
            place=pool.place,
            weights=pool.weights,
            cost=(estimator.terms.cost + self.respondents) * len(estimate.params),
            terms=estimator.terms,
            tally=estimator.tally,
            by_respondent=estimator.tally.T.compact(),
            pilot=Pilot.build(at_study_size, estimator.bounds),
            starts=(estimator.start, *estimator.other_starts),
        )

    def folds(
        self, estimator: MaximumLikelihood, estimate: Estimate, removed: Removed, weights: np.ndarray
    ) -> LikelihoodFolds:
        from jaxval.problem.estimators.likelihood_folds import LikelihoodFolds  # it imports SciPy, which is slow

        return LikelihoodFolds(self.restricted, self.study, self.tables, estimator, estimate, removed, weights)


def _for_any_answers(joint: JointModel, tables: Mapping[str, EncodedTable], nodes: int | None = None) -> Redraws:
    rows = [tables[response.kind].rows for response in joint.responses]
    return tuple(
        (PanelRedraw.build(response, own, nodes) if response.random_effect else response.collapse_drawn(own),)
        for response, own in zip(joint.responses, rows, strict=True)
    )


class _Assembled(NamedTuple):
    terms: JointTerms
    tally: Sparse
    parts: list[Sparse]  # of the tally, one for each redraw


def _assemble(
    redraws: Redraws,
    tables: Mapping[str, EncodedTable],
    converter: Converter,
    answers: Answers,
    joint: JointModel,
    respondents: int,
) -> _Assembled:
    tallied = [
        [part for redraw in own for part in redraw(answers[response.kind])]
        for response, own in zip(joint.responses, redraws, strict=True)
    ]
    terms, tally = assemble(joint, tables, tallied, respondents, converter)
    ends = np.cumsum([0, *(len(part.term) for parts in tallied for part in parts)])
    spans = [slice(start, end) for start, end in itertools.pairwise(ends)]
    parts = [Sparse(tally.row[span], tally.column[span], tally.value[span], tally.shape) for span in spans]
    return _Assembled(terms, tally, parts)


_compiled_assemble = quick_program(_assemble, 4, 5)


@pytree
class DrawnLikelihood:
    tables: Mapping[str, EncodedTable]
    redraws: Redraws  # these may suit only answers like the pilot's, and give NaN for others
    general: Redraws  # these suit any answers
    converter: Converter
    start: Array
    bounds: Bounds
    pilot: Pilot | None
    tiles: tuple[Tiles | None, ...]  # of each redraw's part of the tally
    joint: JointModel = static()
    respondents: int = static()
    cost: int = static()
    starts: tuple[tuple[float, ...], ...] = static()  # if there can be two peaks, a start towards each

    def _redraws_by_kind(self) -> list[tuple[str, Redraw]]:
        return [(r.kind, each) for r, own in zip(self.joint.responses, self.redraws, strict=True) for each in own]

    def _on_host(self, redraws: Redraws, answers: Answers) -> _Assembled:
        # Tabulated redraws run in NumPy. Others would compile each of their operations apart.
        in_numpy = all(isinstance(redraw, Tabulated) for own in redraws for redraw in own)
        function = _assemble if in_numpy else _compiled_assemble
        return jax.device_get(function(redraws, self.tables, self.converter, answers, self.joint, self.respondents))

    def estimator(self, answers: Answers) -> MaximumLikelihood:
        terms, tally, _ = self._on_host(self.redraws, answers)
        if np.isnan(tally.value).any():
            terms, tally, _ = self._on_host(self.general, answers)
        first, *others = map(np.array, self.starts or (self.start,))
        return MaximumLikelihood(terms, tally, first, self.bounds, other_starts=tuple(others))

    def suited_to(self, answers: Answers) -> DrawnLikelihood:
        """Where a random effect allows it, only the censored answers go through quadrature."""
        redraws = []
        for response, general in zip(self.joint.responses, self.general, strict=True):
            split = None
            if isinstance(general[0], PanelRedraw):
                kind = response.kind
                split = split_redraws(response, self.tables[kind], answers[kind], general[0].block.nodes)
            redraws.append(split or general)
        return replace(self, redraws=tuple(redraws))

    def piloted(self, answers: Answers, estimator: MaximumLikelihood, estimate: Estimate) -> DrawnLikelihood:
        general = _for_any_answers(self.joint, self.tables, estimator.terms.nodes)
        stage = replace(self, general=general).suited_to(answers)
        terms, tally, parts = stage._on_host(stage.redraws, answers)
        return replace(
            stage,
            start=estimate.params,
            pilot=Pilot.build(estimate, self.bounds),
            tiles=tuple(
                _tiles(redraw, part) for (_, redraw), part in zip(stage._redraws_by_kind(), parts, strict=True)
            ),
            cost=len(tally.row) + (terms.cost + self.respondents) * len(self.start),
        )

    def fit(self, answers: Answers, weights: Array) -> NearbyFit:
        assert self.pilot is not None
        assembled = _assemble(self.redraws, self.tables, self.converter, answers, self.joint, self.respondents)
        parts: list[Sparse | Filled] = list(assembled.parts)
        for index, ((kind, redraw), tiles) in enumerate(zip(self._redraws_by_kind(), self.tiles, strict=True)):
            if tiles and uses(Trick.TILES) and isinstance(redraw, Tabulated):
                parts[index] = tiles.filled(redraw.code(answers[kind]), redraw.amounts, redraw.stride)

        def scores(jacobian: Array) -> Array:
            return weights[:, None] * sum(part.transposed_times(jacobian) for part in parts)

        return self.pilot.fit(assembled.terms, sum(part @ weights for part in parts), scores)


def _tiles(redraw: Redraw, part: Sparse) -> Tiles | None:
    if not isinstance(redraw, Tabulated):
        return None
    rows = len(redraw.term)
    return arrange(part.row[:rows], part.column[:rows], part.shape)


@pytree
class ResampledLikelihood(ResampledStage):
    """All studies share the terms of the one real likelihood."""

    terms: TermFunction
    tally: Sparse
    by_respondent: Any  # the tally's transpose, dense if that is faster
    pilot: Pilot
    starts: tuple[Array, ...]  # those of the real fit

    def fit(self, answers: Answers, weights: Array) -> NearbyFit:
        counts = self.counts(answers)
        score_weights = (self.weights * jnp.sqrt(counts))[:, None]
        totals = self.by_respondent.T @ (self.weights * counts)
        return self.pilot.fit(self.terms, totals, lambda jacobian: score_weights * (self.by_respondent @ jacobian))

    def ordinary(self, answers: Answers) -> Estimate | Failure:
        counts = self.counts(answers)
        if not (self.weights * counts).any():
            return Failure("uninformed", np.ones(len(self.starts[0]), bool))
        first, *others = self.starts
        likelihood = MaximumLikelihood(self.terms, self.tally, first, self.pilot.bounds, other_starts=tuple(others))
        found = likelihood.fit(self.weights * counts)
        if isinstance(found, Failure):
            return found
        return replace(found, influence=found.influence / np.sqrt(counts.clip(1))[:, None])
