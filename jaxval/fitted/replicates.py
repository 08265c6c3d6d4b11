"""The bootstrap of a problem, with its failures counted."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxval.calls import run_long
from jaxval.cautions import Caution
from jaxval.engine.estimators.estimate import Estimate, Estimator
from jaxval.engine.estimators.likelihood import MaximumLikelihood
from jaxval.engine.inference.bootstrap import FAILED, RESCUED, BootstrapWork, StandIn
from jaxval.engine.inference.resample import Resampler
from jaxval.engine.run.batches import Arrays
from jaxval.engine.run.checkpoint import Checkpoint
from jaxval.engine.run.devices import devices_for
from jaxval.errors import FitError
from jaxval.fitted.outcome import Outcome
from jaxval.numerics.threads import ahead
from jaxval.options.run import Running
from jaxval.problem.estimators.given import with_given_draws
from jaxval.problem.problem import Problem
from jaxval.problem.uncertainty import over_draws

_NUMBERS_A_RANGE = 2_000_000  # a range is then some tenths of a second's work, which suits Ctrl-C and clusters
_BATCHES_A_RANGE = 4  # at least: they share memory, whose first use costs half as much as a very large batch
# Within both of these, a quicker compiler saves more than its slower program costs.
_BRIEF_NUMBERS = 200_000_000
_BRIEF_REPLICATES = 30_000
TWO_PEAKS = "the likelihood can have two peaks in a sample like this, so every refit tried both, which is slow."


def bootstrap_work(
    problem: Problem, stages: Sequence[Estimate], running: Running, mixture: Estimator | None = None
) -> tuple[BootstrapWork, int]:
    """The work, and how many replicates to hand out at a time. A `mixture` takes the first estimator's place."""
    resampler = Resampler.build(problem.model.spec.seed, problem.weights, problem.strata)
    estimators = [mixture or problem.estimators[0], *problem.estimators[1:]]
    work = BootstrapWork(estimators, stages, resampler, running.batch_size)
    work.replicates = problem.model.spec.bootstrap or work.replicates
    numbers, least = (_NUMBERS_A_RANGE // 10, 1) if mixture else (_NUMBERS_A_RANGE, _BATCHES_A_RANGE)
    # A cluster's worker may have more memory than was planned for, but is never asked for more than a range.
    work.replicates = work.range_size(numbers, least, running)
    return work, work.replicates


def _is_brief(work: BootstrapWork, problem: Problem) -> bool:
    return problem.model.spec.bootstrap <= min(_BRIEF_REPLICATES, _BRIEF_NUMBERS // work.cost)


def compile_bootstrap_ahead(problem: Problem, running: Running) -> None:
    """Start to compile a plain likelihood's refits, on another core, while the fit itself is under way."""
    estimator, *later_stages = problem.estimators
    if later_stages or running.scheduler or problem.model.spec.monotone or not isinstance(estimator, MaximumLikelihood):
        return

    def compile_refits() -> None:
        if likely := estimator.likely_replicator():
            stand_in: Any = StandIn(estimator.cost, likely)
            unknown: Any = [None]
            work, _ = bootstrap_work(problem, unknown, running, stand_in)
            work.brief = _is_brief(work, problem)
            work.compile(devices_for(running)[0])

    ahead(compile_refits)


def with_bootstrap(
    problem: Problem, stages: Sequence[Estimate], outcome: Outcome, running: Running, checkpoint: Checkpoint | None
) -> Outcome:
    work, chunk = bootstrap_work(problem, stages, running)
    work.brief = _is_brief(work, problem)
    results, notes = run_long("Bootstrap", work, problem.model.spec.bootstrap, chunk, running, checkpoint)
    if any(isinstance(each, MaximumLikelihood) and each.rivalled for each in problem.estimators):
        notes.append(f"Bootstrap: {TWO_PEAKS}")
    results["params"] = with_given_draws(problem.model.spec, results["params"])
    anchored = np.isfinite(over_draws(problem.model, results["params"], "scoring", [-1]))[:, 0]
    return with_replicates(problem, outcome, results, anchored, notes)


def with_replicates(
    problem: Problem, outcome: Outcome, results: Arrays, usable: np.ndarray, notes: list[str]
) -> Outcome:
    """The outcome with the replicates that succeeded, and word of those that did not."""
    spec = problem.model.spec
    draws = results["params"]
    status = results["status"]
    succeeded = (status != FAILED) & usable
    failed = int((~succeeded).sum())
    warnings: list[str] = []
    lost = f"{failed:,} of {spec.bootstrap:,} bootstrap replicates failed"
    if succeeded.sum() < 2:
        raise FitError(f"{lost}: the data barely identifies this model. Try a simpler one.")
    if failed:
        emptied = "a class emptied, " if spec.classes or spec.random_responders else ""
        warnings.append(
            Caution(
                "failed-replicates",
                f"{lost} ({emptied}no finite estimate, or no anchor). "
                "Errors and intervals come from the rest, and so may be too narrow.",
            )
        )
    if lone := int((np.bincount(problem.strata) == 1).sum()):
        warnings.append(
            Caution(
                "few-respondents",
                f"{lone:,} strata have one respondent, who is in every replicate. Intervals may be too narrow.",
            )
        )
    return replace(
        outcome,
        estimates=replace(outcome.estimates, draws=draws[succeeded] if failed else draws),
        succeeded=succeeded,
        rescued=int((succeeded & (status == RESCUED)).sum()),
        notes=outcome.notes + notes,
        warnings=outcome.warnings + warnings,
    )
