"""Drawing, fitting and judging simulated studies in batches. An item of work is a fixed group of studies."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from jaxval.api.draw import draw_answers
from jaxval.api.outcome import centred
from jaxval.api.study_fits import Candidate, Fitter
from jaxval.api.study_scores import SUMS, Scorer, add_studies
from jaxval.api.uncertainty import Uncertainty, over_draws
from jaxval.engine.batches import Arrays
from jaxval.engine.bootstrap import FAILED, BootstrapWork
from jaxval.engine.devices import batch_size_for
from jaxval.engine.estimate import Estimate, Estimator, clustered_covariance, model_covariance
from jaxval.engine.resample import Resampler
from jaxval.models.anchors import inconsistent_levels
from jaxval.models.truth import Truth
from jaxval.numerics.compiling import batch_program
from jaxval.numerics.trees import Array
from jaxval.results.fit import Estimates

COUNTS = ("studies", "fitted", "inconsistent", "coverage", "coverage_squared", "failed_replicates")
_FITTED_AT_ONCE, _SCORED_AT_ONCE = 64, 16


def fit_studies(process: Truth, fitter: Fitter, first: Array, size: int, batches: int = 1) -> tuple[Array, ...]:
    """Estimates, covariances, and which are settled, for some batches of `size` studies, which share their memory."""
    numbers = first + jnp.arange(batches * size)
    return jax.lax.map(lambda number: fitter(process(number)), numbers, batch_size=size if size > 1 else None)


_fit_studies = batch_program(fit_studies, 3, 4)
_score = batch_program(Scorer.__call__)


@dataclass
class StudyWork:
    """Gives `sums_K` (see `study_scores.SUMS`) and `counts_K` (see COUNTS) of each group, for the K-th candidate."""

    process: Truth
    candidates: Sequence[Candidate]
    studies: int
    group: int
    batch_size: int | None = None

    def bind(self, device: jax.Device) -> Callable[[int, int], Arrays]:
        process = jax.device_put(self.process, device)
        bound = [_Bound(self, candidate, process, device) for candidate in self.candidates]

        def run(start: int, stop: int) -> Arrays:
            results: Arrays = {}
            for index, each in enumerate(bound):
                spans = (range(g * self.group, min((g + 1) * self.group, self.studies)) for g in range(start, stop))
                sums, counts = zip(*map(each.group, spans), strict=True)
                results |= {f"sums_{index}": np.array(sums), f"counts_{index}": np.array(counts)}
            return results

        return run


class _Bound:
    """One candidate on one device."""

    def __init__(self, work: StudyWork, candidate: Candidate, process: Truth, device: jax.Device) -> None:
        self.candidate, self.process, self.device, self.batch_size = candidate, process, device, work.batch_size
        self.fitter, self.scorer = jax.device_put((candidate.fitter, candidate.targets.scorer), device)
        cost = sum(stage.cost for stage in candidate.fitter.stages)
        self.size = min(work.batch_size or batch_size_for(cost, device), work.group)
        self.batches = max(min(_FITTED_AT_ONCE, work.group) // self.size, 1)
        self.scored = min(_SCORED_AT_ONCE if device.platform == "cpu" else self.size, work.group)

    def group(self, numbers: range) -> tuple[np.ndarray, np.ndarray]:
        if self.candidate.model.spec.bootstrap:
            parts = [self._bootstrapped(number) for number in numbers]
        else:
            parts = self._judged(*self._fitted(numbers))
        sums = sum((part[0] for part in parts), np.zeros((len(SUMS), len(self.scorer.truth))))
        return sums, sum((part[1] for part in parts), np.eye(len(COUNTS))[0] * len(numbers))

    def _ordinary(self, number: int) -> tuple[list[Estimator], list[Estimate]] | None:
        estimators, results = self.candidate.fitter.ordinary(jax.device_get(draw_answers(self.process, number)))
        estimates = [result for result in results if isinstance(result, Estimate)]
        return (estimators, estimates) if len(estimates) == len(results) else None

    def _stacked(self, estimates: Sequence[Estimate]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        fitter, influence = self.candidate.fitter, np.hstack([estimate.influence for estimate in estimates])
        clusters = (fitter.weights > 0).sum()
        covariance = clustered_covariance(influence, clusters) if fitter.clustered else model_covariance(estimates)
        return np.concatenate([estimate.params for estimate in estimates]), covariance, influence

    def _fitted(self, numbers: range) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Estimates, covariances, and which studies have them."""
        size = sum(map(len, self.candidate.model.stage_names))
        points, covariances = np.zeros((len(numbers), size)), np.zeros((len(numbers), size, size))
        settled = np.zeros(len(numbers), bool)
        step = self.size * self.batches
        for start in range(0, len(numbers), step) if self.candidate.piloted else ():
            found = _fit_studies(self.process, self.fitter, numbers[start], self.size, self.batches)
            for kept, batch in zip((points, covariances, settled), found, strict=True):
                kept[start : start + step] = np.asarray(batch)[: len(numbers) - start]
        for index in np.flatnonzero(~settled):
            if fitted := self._ordinary(numbers[index]):
                (points[index], covariances[index], _), settled[index] = self._stacked(fitted[1]), True
        return points, covariances, settled

    def _judged(
        self, points: np.ndarray, covariances: np.ndarray, fitted: np.ndarray
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        parts = []
        for start in range(0, len(points), self.scored):
            place = start + np.arange(self.scored)
            inside, place = place < len(points), np.minimum(place, len(points) - 1)
            found = _score(self.scorer, points[place], covariances[place], fitted[place] & inside)
            sums, counted, covered, levels = map(np.asarray, found)
            parts.append((sums, self._counts(covered[counted], levels[counted], 0)))
        return parts

    def _counts(self, covered: np.ndarray, levels: np.ndarray, failed_replicates: int) -> np.ndarray:
        free, instrument = self.candidate.targets.free, self.candidate.model.layout.instrument
        share = covered[:, : len(free)][:, free].sum(1) / max(free.sum(), 1)
        dimension = np.array([index for index, _ in instrument.level_pairs])[: levels.shape[1]]
        inconsistent = inconsistent_levels(dimension, levels).any(-1).sum() if levels.size else 0
        return np.array([0, len(covered), inconsistent, share.sum(), share @ share, failed_replicates])

    def _bootstrapped(self, number: int) -> tuple[np.ndarray, np.ndarray]:
        """One study with its own bootstrap, whose replicates run in batches."""
        candidate, nothing = self.candidate, (np.zeros(()), np.zeros(len(COUNTS)))
        model, spec, fitted = candidate.model, candidate.model.spec, self._ordinary(number)
        if fitted is None:
            return nothing
        resampler = Resampler.build(
            (spec.seed, len(candidate.strata), number), candidate.fitter.weights, candidate.strata
        )
        drawn = BootstrapWork(*fitted, resampler, self.batch_size, spec.bootstrap).bind(self.device)(0, spec.bootstrap)
        kept = (drawn["status"] != FAILED) & np.isfinite(over_draws(model, drawn["params"], "scoring", [-1]))[:, 0]
        nothing[1][COUNTS.index("failed_replicates")] = (~kept).sum()
        if kept.sum() < 2:
            return nothing
        point, covariance, influence = self._stacked(fitted[1])
        estimates = Estimates(point, covariance, drawn["params"][kept])
        uncertainty = Uncertainty(model, estimates, spec.interval or "percentile", centred(influence, candidate.strata))
        if not np.isfinite(uncertainty.at["scoring"]).all():
            return nothing
        judged = candidate.targets.judge(uncertainty)
        counts = self._counts(judged.covered, uncertainty.at["level_losses"][None], int((~kept).sum()))
        return add_studies(judged, np.ones(1, bool)), counts
