"""The bootstrap of a problem, with its failures counted."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxval.api.calls import run_long
from jaxval.api.outcome import Outcome
from jaxval.api.problem import Problem
from jaxval.api.uncertainty import over_draws
from jaxval.engine.bootstrap import FAILED, RESCUED, BootstrapWork
from jaxval.engine.checkpoint import Checkpoint
from jaxval.engine.estimate import Estimate
from jaxval.engine.resample import Resampler
from jaxval.errors import FitError
from jaxval.running import Running

_NUMBERS_A_RANGE = 2_000_000  # a range is then some tenths of a second's work, which suits Ctrl-C and clusters


def bootstrap_work(problem: Problem, stages: Sequence[Estimate], running: Running) -> tuple[BootstrapWork, int]:
    """The work, and how many replicates to hand out at a time."""
    resampler = Resampler.build(problem.model.spec.seed, problem.weights, problem.strata)
    work = BootstrapWork(problem.estimators, stages, resampler, running.batch_size)
    return work, work.range_size(_NUMBERS_A_RANGE, running)


def with_bootstrap(
    problem: Problem, stages: Sequence[Estimate], outcome: Outcome, running: Running, checkpoint: Checkpoint | None
) -> Outcome:
    total, (work, chunk) = problem.model.spec.bootstrap, bootstrap_work(problem, stages, running)
    results, notes = run_long("Bootstrap", work, total, chunk, running, checkpoint)
    draws, status = results["params"], results["status"]
    succeeded = (status != FAILED) & np.isfinite(over_draws(problem.model, draws, "scoring", [-1]))[:, 0]
    failed, warnings = int((~succeeded).sum()), []
    if total - failed < 2:
        raise FitError(f"{failed:,} of {total:,} bootstrap replicates failed: the data barely identifies this model.")
    if failed:
        warnings.append(
            f"{failed:,} of {total:,} bootstrap replicates failed (no finite estimate, or no anchor). "
            "Errors and intervals come from the rest, and so may be too narrow."
        )
    if lone := int((np.bincount(problem.strata) == 1).sum()):
        warnings.append(f"{lone:,} strata have one respondent, who is in every replicate. Intervals may be too narrow.")
    return replace(
        outcome,
        estimates=replace(outcome.estimates, draws=draws[succeeded] if failed else draws),
        succeeded=succeeded,
        rescued=int((succeeded & (status == RESCUED)).sum()),
        notes=outcome.notes + notes,
        warnings=outcome.warnings + warnings,
    )
