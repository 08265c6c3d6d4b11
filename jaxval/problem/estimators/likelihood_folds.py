"""Refits of a likelihood that each leave out some rows, in batches."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from scipy import sparse

from jaxval.answers.kind import Places
from jaxval.answers.registry import kind_named
from jaxval.data.study import Study
from jaxval.engine.estimators.estimate import Estimate, Failure
from jaxval.engine.estimators.likelihood import MaximumLikelihood
from jaxval.engine.estimators.nearby import Pilot
from jaxval.engine.estimators.single import SingleRefit, point_at, refitted_singly
from jaxval.models.joint import EncodedTable, JointTerms, assemble, collapse
from jaxval.models.response import Response
from jaxval.numerics.compiling import batch_program, quick_program
from jaxval.numerics.trees import Array
from jaxval.problem.estimators.method import Refit, Removed
from jaxval.problem.model import Restricted

_ROUNDING = 1e-11  # relative to a term's full total


def refit_folds(pilot: Pilot, terms: JointTerms, totals: Array, own_terms: bool) -> tuple[Array, Array]:
    def one(terms: JointTerms, total: Array) -> tuple[Array, Array]:
        fit = pilot.fit(terms, total, lambda jacobian: jacobian[:1])  # folds need no scores
        return fit.params, fit.converged

    return jax.vmap(one, (0 if own_terms else None, 0))(terms, totals)


def _logliks(terms: JointTerms, params: Array, totals: Array, own_terms: bool) -> Array:
    return jax.vmap(lambda terms, at, total: total @ terms(at), (0 if own_terms else None, 0, 0))(terms, params, totals)


_refit_folds = batch_program(refit_folds, 3)
_fold_logliks = quick_program(_logliks, 3)


def with_partial_tasks(
    table: EncodedTable, places: Places, response: Response, removed: Any
) -> tuple[EncodedTable, Any]:
    """Tasks of several rows, then a copy of each without the states that a fold removes, for that fold to use."""
    tasks = len(table.rows)
    row, fold = removed.nonzero()
    (source, own_fold), copy = np.unique([places.task[row], fold], axis=1, return_inverse=True)
    rows = table.rows.select(np.r_[np.arange(tasks), source])
    rows = response.without_slots(rows, table.states, tasks + copy, places.slot[row])
    place = np.r_[source, tasks + np.arange(len(source))]
    amount = np.repeat([1.0, -1.0], len(source))
    changes = sparse.csc_array((amount, (place, np.tile(own_fold, 2))), (len(rows), removed.shape[1]))
    return replace(table, rows=rows), changes


class LikelihoodFolds:
    """A fold's totals are the full totals less those of its rows, so all folds share one set of terms.

    Only a fold that takes some but not all of a respondent's answers under a random effect needs terms of its own.
    """

    def __init__(
        self,
        restricted: Restricted,
        study: Study,
        tables: Mapping[str, EncodedTable],
        estimator: MaximumLikelihood,
        estimate: Estimate,
        removed: Removed,
        weights: np.ndarray,
    ) -> None:
        joint = restricted.joint
        self.restricted = restricted
        self.estimator = estimator
        self.estimate = estimate
        self.tables = dict(tables)
        self.changes = {kind: removed[kind] for kind in tables}  # what each fold takes from `present`
        self.present: dict[str, np.ndarray] = {}  # 1 for a row of the study, 0 for a fold's copy of a task
        for kind, whole in tables.items():
            if places := kind_named(kind).places(study.tables[kind]):
                partial = with_partial_tasks(whole, places, joint.response(kind), removed[kind])
                self.tables[kind], self.changes[kind] = partial
            self.present[kind] = (np.arange(len(self.tables[kind].rows)) < len(whole.rows)) * 1.0
        self.own_terms = any(r.random_effect and self._splits_people(r.kind) for r in joint.responses)
        self.mean_weight = float(weights[weights > 0].mean())
        self.row_weights = np.concatenate([weights[table.rows.respondent] for table in self.tables.values()])
        self.terms, self.by_row = self._assemble({})
        self.full = self.by_row @ (self.row_weights * np.concatenate(list(self.present.values())))
        self.pilot = Pilot.build(estimate, estimator.bounds)

    def _splits_people(self, kind: str) -> bool:
        row, fold = self.changes[kind].nonzero()
        respondent = self.tables[kind].rows.respondent
        (person, _), taken = np.unique([respondent[row], fold], axis=1, return_counts=True)
        return bool((taken < np.bincount(respondent)[person]).any())

    def _assemble(self, keep: Mapping[str, np.ndarray]) -> tuple[JointTerms, Any]:
        """The terms, and their tally by row of the tables, one table after another."""
        joint = self.restricted.joint
        numbered = {}
        rows = 0
        for kind, table in self.tables.items():
            numbered[kind] = replace(table, rows=replace(table.rows, respondent=rows + np.arange(len(table.rows))))
            rows += len(table.rows)
        tallied = collapse(joint, self.tables, keep)
        terms, tally = assemble(joint, numbered, tallied, rows, self.restricted.restriction.converter)
        if nodes := self.estimator.terms.nodes:
            terms = terms.with_nodes(nodes)
        return terms, sparse.csr_array((tally.value, (tally.row, tally.column)), tally.shape)

    def _folds(self, folds: np.ndarray) -> tuple[list[JointTerms], np.ndarray]:
        """Each fold's terms, if it has its own, and its totals."""
        if not self.own_terms:
            changes = sparse.vstack([change[:, folds] for change in self.changes.values()])
            return [], self.full - (self.by_row @ changes.multiply(self.row_weights[:, None])).toarray().T
        terms = []
        totals = []
        for fold in folds:
            keep = {
                kind: self.present[kind] - change[:, [fold]].toarray()[:, 0] for kind, change in self.changes.items()
            }
            own, by_row = self._assemble(keep)
            terms.append(own)
            totals.append(by_row @ self.row_weights)
        return terms, np.array(totals)

    def _ordinary_refit(self, terms: JointTerms, totals: np.ndarray) -> np.ndarray | float:
        # A term that a fold removes whole must total exactly zero, or it would seem to inform its parameter.
        totals = np.where(np.abs(totals) < _ROUNDING * np.abs(self.full), 0.0, totals)
        optimum = replace(self.estimator, terms=terms).maximum(totals, self.estimate.params, self.mean_weight)
        return np.nan if isinstance(optimum, Failure) else optimum.point.params

    def _singly(self) -> Refit:
        """Under quadrature one fold fills a core, so a program for batches would only take long to compile."""
        refit = SingleRefit(self.estimate.params, self.estimator.bounds, self.pilot.inverse, self.mean_weight)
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

    def bind(self, size: int) -> Refit:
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
