"""Refits of a likelihood that each leave out some rows, in batches."""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from scipy import sparse

from jaxval.answers.kind import Places
from jaxval.engine.estimators.estimate import Estimate, Failure, mean_weight
from jaxval.engine.estimators.likelihood import MaximumLikelihood
from jaxval.engine.estimators.nearby import Pilot
from jaxval.engine.estimators.single import SingleRefit, point_at, refitted_singly
from jaxval.models.joint import EncodedTable
from jaxval.models.likelihood import Builder, Kept
from jaxval.models.response import Response
from jaxval.numerics.compiling import batch_program, program, quick_program
from jaxval.numerics.terms import TermFunction
from jaxval.numerics.trees import Array
from jaxval.numerics.tuned.tricks import Trick, uses
from jaxval.problem.stages.stage import Changes, Refit

_ROUNDING = 1e-11  # relative to a term's full total
_WORTH_COMPILING = 16  # folds of a mixture; on a CPU, fewer are quicker with the programs of its own fit


def refit_folds(pilot: Pilot, terms: TermFunction, totals: Array, own_terms: bool) -> tuple[Array, Array]:
    return jax.vmap(pilot.maximum, (0 if own_terms else None, 0))(terms, totals)


def _logliks(terms: TermFunction, params: Array, totals: Array, own_terms: bool) -> Array:
    return jax.vmap(lambda terms, at, total: total @ terms(at), (0 if own_terms else None, 0, 0))(terms, params, totals)


_refit_folds = batch_program(refit_folds, 3)
_loglik = program(lambda terms, params, totals: totals @ terms(params))
_fold_logliks = quick_program(_logliks, 3)


def with_partial_tasks(
    table: EncodedTable, places: Places, response: Response, removed: Any
) -> tuple[EncodedTable, Any]:
    """Tasks of several rows, then a copy of each without the states that a fold removes, for that fold to use."""
    tasks = len(table.rows)
    row, fold = removed.nonzero()
    (source, own_fold), copy = np.unique([places.task[row], fold], axis=1, return_inverse=True)
    partial = np.bincount(copy) < np.bincount(places.task)[source]  # a task that goes whole needs no copy
    rows = table.rows.select(np.r_[np.arange(tasks), source[partial]])
    hidden = partial[copy]
    rows = response.without_slots(
        rows, table.states, tasks + np.cumsum(partial)[copy[hidden]] - 1, places.slot[row[hidden]]
    )
    place = np.r_[source, tasks + np.arange(partial.sum())]
    amount = np.r_[np.ones(len(source)), -np.ones(partial.sum())]
    changes = sparse.csc_array((amount, (place, np.r_[own_fold, own_fold[partial]])), (len(rows), removed.shape[1]))
    return replace(table, rows=rows), changes


class LikelihoodFolds:
    """A fold's totals are the full totals less those of its rows, so all folds share one set of terms.

    Only a fold that takes some but not all of the answers in a respondent's own term needs terms of its own. The
    answers that they keep say what sort of person they are, so the log-likelihood of those left out is that of all
    their answers, less that of the kept ones.
    """

    def __init__(
        self, builder: Builder, estimator: MaximumLikelihood, estimate: Estimate, removed: Changes, weights: np.ndarray
    ) -> None:
        self.estimator = estimator
        self.estimate = estimate
        tables = dict(builder.tables)
        self.changes = {kind: removed.rows[kind] for kind in tables}  # what each fold takes from `present`
        self.present: dict[str, np.ndarray] = {}  # 1 for a row of the study, 0 for a fold's copy of a task
        for kind, whole in builder.tables.items():
            if places := removed.places[kind]:
                partial = with_partial_tasks(whole, places, builder.joint.response(kind), removed.rows[kind])
                tables[kind], self.changes[kind] = partial
            self.present[kind] = (np.arange(len(tables[kind].rows)) < len(whole.rows)) * 1.0
        self.builder = builder.with_tables(tables)
        mixture = builder.population.is_mixture
        together = [list(tables)] if mixture else [[r.kind] for r in builder.joint.responses if r.random_effect]
        self.own_terms = any(map(self._splits_people, together))
        self.mean_weight = mean_weight(weights)
        self.row_weights = np.concatenate([weights[table.rows.respondent] for table in tables.values()])
        self.terms, self.by_row = self._by_row(self.present if mixture else {})
        self.full = self.by_row @ (self.row_weights * np.concatenate(list(self.present.values())))

    @functools.cached_property
    def pilot(self) -> Pilot:
        return self.estimator.pilot(self.estimate)

    def _splits_people(self, kinds: list[str]) -> bool:
        """Whether any fold takes some, but not all, of someone's rows in these tables, or a part of a task."""
        changes = sparse.vstack([self.changes[kind] for kind in kinds]).tocsc()
        respondent = np.concatenate([self.builder.tables[kind].rows.respondent for kind in kinds])
        row, fold = changes.nonzero()
        (person, _), taken = np.unique([respondent[row], fold], axis=1, return_counts=True)
        return bool((taken < np.bincount(respondent)[person]).any() or (changes.data < 0).any())

    def _by_row(self, kept: Kept) -> tuple[TermFunction, Any]:
        terms, tally = self.builder.by_row(kept)
        return terms, sparse.csr_array((tally.value, (tally.row, tally.column)), tally.shape)

    def _folds(self, folds: np.ndarray) -> tuple[list[TermFunction], np.ndarray]:
        """Each fold's terms, if it has its own, and its totals."""
        if not self.own_terms:
            changes = sparse.vstack([change[:, folds] for change in self.changes.values()])
            return [], self.full - (self.by_row @ changes.multiply(self.row_weights[:, None])).toarray().T
        terms = []
        totals = []
        for fold in folds:
            taken = {kind: change[:, [fold]].toarray()[:, 0] for kind, change in self.changes.items()}
            own, by_row = self._by_row({kind: self.present[kind] - rows for kind, rows in taken.items()})
            terms.append(own)
            totals.append(by_row @ self.row_weights)
        return terms, np.array(totals)

    def _ordinary_refit(self, terms: TermFunction, totals: np.ndarray) -> np.ndarray | float:
        # A term that a fold removes whole must total exactly zero, or it would seem to inform its parameter.
        totals = np.where(np.abs(totals) < _ROUNDING * np.abs(self.full), 0.0, totals)
        optimum = replace(self.estimator, terms=terms).maximum(totals, self.estimate.params, self.mean_weight)
        return np.nan if isinstance(optimum, Failure) else optimum.point.params

    def _singly(self) -> Refit:
        """Under quadrature one fold fills a core, so a program for batches would only take long to compile."""
        refit = SingleRefit(
            self.estimate.params, self.estimator.bounds, np.asarray(self.pilot.inverse), self.mean_weight
        )
        shared = jax.device_put(self.terms)

        def one(fold: int) -> np.ndarray:
            each, (totals,) = self._folds(np.array([fold]))
            terms = each[0] if each else self.terms
            evaluate = functools.partial(point_at, jax.device_put(terms) if each else shared, totals)
            if found := refit(evaluate):
                params, kept = found
            else:
                params = np.full(len(refit.start), self._ordinary_refit(terms, totals))
                kept = evaluate(params).value
            return np.append(params, point_at(shared, self.full, params).value - kept)

        def run(start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
            results = np.array([one(fold) for fold in range(start, stop)])
            return results[:, :-1], results[:, -1]

        return run

    def _ordinarily(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        params = np.zeros((stop - start, len(self.estimate.params)))
        held_out = np.zeros(stop - start)
        for index in range(stop - start):
            each, (totals,) = self._folds(np.array([start + index]))
            terms = each[0] if each else self.terms
            params[index] = self._ordinary_refit(terms, totals)
            held_out[index] = _loglik(self.terms, params[index], self.full) - _loglik(terms, params[index], totals)
        return params, held_out

    def bind(self, size: int) -> Refit:
        few = next(iter(self.changes.values())).shape[1] < _WORTH_COMPILING and uses(Trick.PIECES)
        if self.builder.population.is_mixture and (few or refitted_singly(self.terms) or not self.estimator.has_pilot):
            return self._ordinarily
        if refitted_singly(self.terms):
            return self._singly()
        shared, pilot = jax.device_put((self.terms, self.pilot))
        own_terms = self.own_terms

        def batch(start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
            count = stop - start
            each, totals = self._folds(np.minimum(start + np.arange(size), stop - 1))
            terms = jax.tree.map(lambda *leaves: np.stack(leaves), *each) if own_terms else shared
            params, converged = map(np.array, _refit_folds(pilot, terms, totals, own_terms))
            for index in np.flatnonzero(~converged[:count]):
                params[index] = self._ordinary_refit(each[index] if own_terms else self.terms, totals[index])
            everything = np.asarray(_fold_logliks(shared, params, np.broadcast_to(self.full, totals.shape), False))
            held_out = everything - np.asarray(_fold_logliks(terms, params, totals, own_terms))
            return params[:count], held_out[:count]

        return batch
