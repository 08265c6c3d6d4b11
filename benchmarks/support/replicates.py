"""Timing jaxval's bootstrap against a peer's refit loop over the same draws."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.harness import Figure, best_of, peer_best, require_equal, timed
from jaxval.engine.inference.bootstrap import FAILED, draw_weights
from jaxval.engine.run.batches import run_batches
from jaxval.engine.run.devices import computing_on, workers_for
from jaxval.fitted.replicates import bootstrap_work
from jaxval.options.reading import Reading
from jaxval.options.run import Running
from jaxval.options.spec import Spec
from jaxval.problem.problem import Problem
from jaxval.workflows.fit.entry import read_study

_RANGES_A_CORE = 4


def problem_of(sources: Mapping[str, Any], **options: Any) -> Problem:
    spec = Spec(**options)
    return Problem.build(read_study(sources, spec, Reading()), spec)


@dataclass
class Timed:
    """jaxval's bootstrap of one model, with the draws of its first replicates for the peer."""

    seconds: float  # a replicate, drawing the weights included
    compile_seconds: float
    start: np.ndarray
    params: np.ndarray
    counts: pd.DataFrame  # respondent label by replicate

    @staticmethod
    def run(sources: Mapping[str, Path], replicates: int | None, draws: int = 64, **options: Any) -> Timed:
        """With no number of replicates, every core gets the same whole number of ranges, so that none is idle."""
        with computing_on(None):
            problem, running = problem_of(sources, **options), Running()
            stages = problem.estimate()
            work, chunk = bootstrap_work(problem, stages, running)
            replicates = replicates or _RANGES_A_CORE * workers_for(running) * chunk
            compile_seconds, _ = timed(lambda: run_batches(work, 1, chunk, running))
            seconds, results = best_of(lambda: run_batches(work, replicates, chunk, running))
            counts = np.asarray(draw_weights(work.resampler, np.arange(draws)))
        if (results["status"] == FAILED).any():
            raise SystemExit("A replicate failed.")
        drawn = pd.DataFrame(counts, problem.people)
        return Timed(seconds / replicates, compile_seconds, stages[0].params, results["params"], drawn)

    def row_counts(self, table: pd.DataFrame) -> np.ndarray:
        """How often each row is drawn; shape (replicates, rows)."""
        return np.ascontiguousarray(self.counts.loc[table["respondent"].astype(str)].to_numpy().T)

    def against(
        self, refit: Callable[[int], np.ndarray], replicates: int, columns: Any = slice(None)
    ) -> tuple[float, float]:
        """The peer's seconds a replicate, and its largest difference from jaxval in the given parameters."""
        seconds, found = peer_best(lambda: np.array([refit(replicate) for replicate in range(replicates)]))
        return seconds / replicates, self.difference(found, columns)

    def difference(self, found: np.ndarray, columns: Any = slice(None)) -> float:
        ours = self.params[: len(found), columns]
        return float((np.abs(found - ours) / np.maximum(1, np.abs(ours))).max())

    def figure(self, name: str, target: float, peer: str, seconds: float, difference: float | None) -> Figure:
        agreement = "another model" if difference is None else require_equal(name, difference, 1e-3)
        detail = f"{self.seconds * 1e3:.3f} ms against {peer} {seconds * 1e3:.1f} ms; {agreement}; "
        detail += f"compiling {self.compile_seconds:.1f} s"
        return Figure(f"Bootstrap: {name}", seconds / self.seconds, "×", target, detail)
