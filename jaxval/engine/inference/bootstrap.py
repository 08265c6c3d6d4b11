"""The respondent bootstrap: draw, refit every stage in one compiled program, and rescue what does not converge."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxval.engine.estimators.estimate import Estimate, Estimator, Replicator, mean_weight
from jaxval.engine.estimators.replicators import ORDINARY_FIT_COST, Deferred
from jaxval.engine.inference.resample import Resampler
from jaxval.engine.optimise.identification import spans
from jaxval.engine.run.batches import Arrays
from jaxval.engine.run.devices import accelerator_memory, batch_size_in, even_batch, planned_memory
from jaxval.numerics.compiling import Program, batch_program, brief_program, quick_program
from jaxval.numerics.padding import rounded_up
from jaxval.numerics.threads import on_every_core
from jaxval.numerics.trees import Array
from jaxval.options.run import Running

CONVERGED = 0
RESCUED = 1
FAILED = 2
_BATCHES_A_CALL = 16
_HELD = 1e-9  # of the largest standard error: a parameter with less is held by a bound
_LEAST_LANES = 16
_REGISTER = 4  # replicates that fill a vector register
_MOST_NUMBERS = 16_000_000  # in a batch that is widened to fill one


def refit_batch(
    resampler: Resampler, replicators: Sequence[Replicator], first: Array, size: int, batches: Array | int = 1
) -> list[tuple[Array, Array]]:
    """Each stage's estimates for up to `_BATCHES_A_CALL` batches of `size` replicates, and which have converged.

    Handing a call to XLA's threads and back costs a good part of a batch, so one call runs several.
    """

    @jax.jit  # so that it is traced once, for its shapes and for the loop
    def one(index: Array) -> list[tuple[Array, Array]]:
        weights = resampler(first + index * size + jnp.arange(size))
        return [replicator(weights) for replicator in replicators]

    def add(index: Array, results: Any) -> Any:
        return jax.tree.map(lambda kept, new: kept.at[index].set(new), results, one(index))

    empty = jax.tree.map(lambda a: jnp.zeros((_BATCHES_A_CALL, *a.shape), a.dtype), jax.eval_shape(one, jnp.int64(0)))
    results = jax.lax.fori_loop(jnp.int64(0), batches, add, empty)
    return jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:]), results)


_refit_batch = batch_program(refit_batch, 3)
_refit_few = brief_program(refit_batch, 3)
draw_weights = quick_program(Resampler.__call__)


@dataclass
class BootstrapWork:
    """Gives `params` (stages side by side; NaN if failed) and `status` for any range of replicates."""

    estimators: Sequence[Estimator]
    estimates: Sequence[Estimate]
    resampler: Resampler
    batch_size: int | None = None
    replicates: int = 1 << 30  # the most that are asked for at once; an accelerator's batch could otherwise dwarf them
    brief: bool = False  # whether compiling would outlast the whole run

    def __post_init__(self) -> None:
        self.estimators = [each.settled(found) for each, found in zip(self.estimators, self.estimates, strict=True)]
        stages = list(zip(self.estimators, self.estimates, strict=True))
        self.replicators = [
            estimator.replicator(estimate, np.asarray(self.resampler.weights)) for estimator, estimate in stages
        ]
        self.supports = [estimator.support(estimate) for estimator, estimate in stages]

    @property
    def deferred(self) -> bool:
        """Whether some stage leaves every replicate to an ordinary fit."""
        return any(isinstance(replicator, Deferred) for replicator in self.replicators)

    @property
    def _fitting_cost(self) -> int:
        stages = zip(self.estimators, self.replicators, strict=True)
        return sum(each.cost * (ORDINARY_FIT_COST if isinstance(own, Deferred) else 1) for each, own in stages)

    @property
    def cost(self) -> int:
        return len(self.resampler.weights) // 2 + self._fitting_cost

    @property
    def _program(self) -> Program:
        return _refit_few if self.brief else _refit_batch

    def size_in(self, memory: int | None) -> int:
        """Replicates in a batch, on an accelerator with this memory or else on a CPU."""
        if self.batch_size:
            return self.batch_size
        widest = batch_size_in(memory, self.cost)
        if memory is not None:
            return even_batch(widest, self.replicates)
        # Weights pass through the cache once, so many respondents alone do not narrow a batch very far.
        terms = self._fitting_cost
        # A narrow batch also wastes most of each matrix product, which costs more than spilling the cache once over.
        widest = max(widest, min(batch_size_in(None, -(-terms // 2)), _LEAST_LANES))
        return max(widest, _REGISTER) if _REGISTER * self.cost <= _MOST_NUMBERS else widest

    def range_size(self, numbers: int, least: int, running: Running) -> int:
        """A whole number of batches: one on an accelerator; on a CPU at least `least`, costing about `numbers`."""
        memory = planned_memory(running)
        size = self.size_in(memory)
        if memory is not None:
            return size
        return size * max(numbers // (self.cost * size), least)

    def _on(self, device: jax.Device) -> tuple[Resampler, Sequence[Replicator]]:
        """With room for a few more respondents if every stage allows it, so that similar samples share a program."""
        count = rounded_up(len(self.resampler.weights))
        padded = [each.for_respondents(count) for each in self.replicators if hasattr(each, "for_respondents")]
        if len(padded) < len(self.replicators) or None in padded:
            return jax.device_put((self.resampler, self.replicators), device)
        return jax.device_put((self.resampler.for_respondents(count), padded), device)

    def bind(self, device: jax.Device) -> Callable[[int, int], Arrays]:
        size = self.size_in(accelerator_memory(device))
        resampler, replicators = self._on(device)

        def batch(first: int, stop: int) -> Arrays:
            count = min(size * _BATCHES_A_CALL, stop - first)
            results = self._program(resampler, replicators, first, size, -(-count // size))
            params = [np.array(estimates)[:count] for estimates, _ in results]
            converged = [np.array(flags)[:count] for _, flags in results]
            status = np.full(count, CONVERGED, np.int8)
            if not all(flags.all() for flags in converged) or any(rows is not None for rows in self.supports):
                drawn = (
                    draw_weights(resampler, start + np.arange(size)) for start in range(first, first + count, size)
                )
                weights = np.hstack(list(drawn)).T[:count, : len(self.resampler.weights)]
                for stage in range(len(params)):
                    status = np.maximum(status, self._rescue(stage, params[stage], converged[stage], weights))
            return {"params": np.where(status[:, None] == FAILED, np.nan, np.hstack(params)), "status": status}

        def run(start: int, stop: int) -> Arrays:
            batches = [batch(first, stop) for first in range(start, stop, size * _BATCHES_A_CALL)]
            return {name: np.concatenate([each[name] for each in batches]) for name in batches[0]}

        return run

    def distance_from_refits(self, device: jax.Device, count: int) -> float:
        """How far the first replicates are from ordinary refits: the most of any parameter, in standard errors."""
        results = self.bind(device)(0, count)
        weights = np.asarray(draw_weights(self.resampler, np.arange(count))).T
        estimator = self.estimators[0]
        estimate = self.estimates[0]
        by_hessian = np.sqrt(mean_weight(self.resampler.weights) * np.diag(estimate.covariance))
        errors = np.maximum(np.linalg.norm(estimate.influence, axis=0), by_hessian)
        distances = np.zeros(count)

        def compare(index: int) -> None:
            ordinary = estimator.refit(weights[index], estimate)
            own = results["params"][index, : len(errors)]
            if ordinary is None:
                distances[index] = np.inf
                return
            # A spread, or the root of a share, means the same with either sign.
            apart = np.abs(np.abs(own) - np.abs(ordinary))
            held = errors < _HELD * errors.max()
            distances[index] = (apart[~held] / errors[~held]).max(initial=0)

        on_every_core(compare, np.flatnonzero(results["status"] == CONVERGED).tolist())
        return float(distances.max())

    def defer(self) -> None:
        """Leave every replicate of the first stage to an ordinary refit."""
        self.replicators[0] = Deferred(self.estimates[0].params)

    def _rescue(self, stage: int, params: np.ndarray, converged: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Refit in place the replicates that are unconverged, or that may have lost all knowledge of a parameter."""
        support = self.supports[stage]
        status = np.full(len(params), CONVERGED, np.int8)
        for index, drawn in enumerate(weights):
            if converged[index] and (support is None or spans(support[drawn > 0])):
                continue
            refitted = self.estimators[stage].refit(drawn, self.estimates[stage])
            params[index], status[index] = (np.nan, FAILED) if refitted is None else (refitted, RESCUED)
        return status
