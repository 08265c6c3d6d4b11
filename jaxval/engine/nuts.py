"""Chains of BlackJAX's NUTS, for a posterior with a few shared parameters and many local ones.

The metric is dense in the shared parameters and diagonal in the rest. Chains pool what they learn at the end of each
warm-up window, which shortens the warm-up; after it they are independent. One transition is one compiled call, so
chains run on threads, stop when interrupted, and never wait for each other's trajectories.
"""

from __future__ import annotations

import functools
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxval.numerics.trees import Array

MAX_DOUBLINGS = 9
STATISTICS = ("lp", "acceptance_rate", "diverging", "energy", "n_steps", "tree_depth")
_WINDOW_ENDS = (0.03, 0.07, 0.13, 0.23, 0.43, 0.85)  # as shares of the warm-up; the rest tunes the step alone
_FIRST_SCALE = 0.03
_WHOLE_POSITIONS = 1000


class Metric(NamedTuple):
    """position = (root @ shared, scale × local), where NUTS moves with a unit metric."""

    root: Array
    scale: Array

    def position(self, white: Array) -> Array:
        size, xp = len(self.root), white.__array_namespace__()
        return xp.concat([self.root @ white[:size], self.scale * white[size:]])

    def inverse(self) -> Metric:
        return Metric(np.linalg.inv(self.root), 1 / self.scale)

    def transposed(self) -> Metric:
        return Metric(self.root.T, self.scale)


@dataclass(frozen=True)
class Chains:
    shared: np.ndarray  # (chains, draws, shared parameters)
    positions: np.ndarray  # whole positions, evenly thinned: (kept, size)
    statistics: dict[str, np.ndarray]  # each (chains, draws), under ArviZ's names


@jax.jit
def _value_and_gradient(log_density: Any, position: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(log_density)(position)


@jax.jit
def _transition(log_density: Any, metric: Metric, seed: Array, state: tuple[Array, ...], step: Array) -> Any:
    from blackjax.mcmc import hmc, nuts

    new, info = nuts.build_kernel()(
        jax.random.wrap_key_data(seed, impl="threefry2x32"),
        hmc.HMCState(*state),
        lambda white: log_density(metric.position(white)),
        step,
        jnp.ones(len(state[0])),
        MAX_DOUBLINGS,
    )
    counts = (info.num_integration_steps, info.num_trajectory_expansions)
    return tuple(new), jnp.array([new.logdensity, info.acceptance_rate, info.is_divergent, info.energy, *counts])


@dataclass
class _Chain:
    rng: np.random.Generator
    position: np.ndarray
    value: np.ndarray
    gradient: np.ndarray
    log_step: float = np.log(0.1)


@dataclass
class _Window:
    """What one chain saw. Of the local parameters it keeps only moments, and a few whole positions."""

    moments: np.ndarray  # sums of (position, gradient) to the powers (1, 2); shape (2, 2, size)
    shared: list[np.ndarray] = field(default_factory=list)  # each (position or gradient, shared)
    statistics: list[np.ndarray] = field(default_factory=list)
    positions: list[np.ndarray] = field(default_factory=list)


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-12 * values[-1]) ** exponent) @ vectors.T


def _learn(windows: list[_Window], metric: Metric) -> Metric:
    """A metric from the spread of positions and of gradients.

    For a normal posterior, the geometric mean of the positions' covariance and the inverse of the gradients' is the
    covariance even from few, correlated draws. Both are shrunk towards their diagonals in the old metric's coordinates.
    """
    seen, size = np.array([window.shared for window in windows]), len(metric.root)
    count = seen.shape[0] * seen.shape[1]
    centred = (seen - seen.mean(1, keepdims=True)).reshape(count, 2, size)
    white = (centred[:, 0] @ np.linalg.inv(metric.root).T, centred[:, 1] @ metric.root)
    trust = count / (count + size)
    spread, steepness = (
        (each.T @ each / count) * (trust + (1 - trust) * np.eye(size)) + 1e-8 * np.eye(size) for each in white
    )
    half, inverse_half = _power(steepness, 0.5), _power(steepness, -0.5)
    covariance = inverse_half @ _power(half @ spread @ half, 0.5) @ inverse_half
    first, second = sum(window.moments for window in windows)[..., size:] / count
    variance = np.maximum(second - first**2, 0.0)
    local = ((count * variance[0] + 20 * metric.scale**2) / (count * variance[1] + 20 / metric.scale**2)) ** 0.25
    return Metric(metric.root @ _power(covariance, 0.5), local)


def sample(
    log_density: Any,
    starts: np.ndarray,
    shared: int,
    *,
    warmup: int,
    draws: int,
    target_acceptance: float,
    seed: int,
    device: jax.Device,
    workers: int | None = None,
    advance: Callable[[int], object] = lambda count: None,
) -> Chains:
    """One chain from each row of `starts`. `log_density` is a callable pytree. No draw depends on `workers`."""
    log_density, stop = jax.device_put(log_density, device), threading.Event()
    chains = [
        _Chain(np.random.default_rng([seed, index]), start, *jax.device_get(_value_and_gradient(log_density, start)))
        for index, start in enumerate(starts)
    ]
    thinning = min(draws, -(-len(chains) * draws // _WHOLE_POSITIONS))

    def run(chain: _Chain, metric: Metric, length: int, tuning: bool) -> _Window:
        window, back = _Window(np.zeros((2, 2, len(chain.position)))), metric.inverse().transposed()
        state = (metric.inverse().position(chain.position), chain.value, metric.transposed().position(chain.gradient))
        log_steps = []
        with jax.enable_x64(True), jax.numpy_rank_promotion("allow"):
            on_device, state = jax.device_put((metric, state), device)
            for iteration in range(length):
                if stop.is_set():
                    break
                key = chain.rng.integers(2**32, size=2, dtype=np.uint32)
                state, statistics = _transition(log_density, on_device, key, state, np.exp(chain.log_step))
                (white, chain.value, slope), statistics = map(np.asarray, state), np.asarray(statistics)
                chain.position, chain.gradient = metric.position(white), back.position(slope)
                both = np.stack([chain.position, chain.gradient])
                window.shared.append(both[:, :shared].copy())
                window.statistics.append(statistics.copy())
                if tuning:
                    window.moments += (both, both**2)
                    # Robbins-Monro, with gains that let the step grow as fast as it can shrink at first.
                    miss = np.nan_to_num(statistics[1]) - target_acceptance
                    chain.log_step += np.clip(miss / (1 - target_acceptance), -4, 1) * 0.5 / (iteration + 1) ** 0.7
                    log_steps.append(chain.log_step)
                elif (iteration + 1) % thinning == 0:
                    window.positions.append(chain.position)
                advance(1)
        if log_steps:
            chain.log_step = float(np.mean(log_steps[len(log_steps) // 2 :]))
        return window

    metric = Metric(_FIRST_SCALE * np.eye(shared), np.ones(starts.shape[1] - shared))
    ends = sorted({max(5, round(share * warmup)) for share in _WINDOW_ENDS} | {warmup})
    with ThreadPoolExecutor(workers or min(len(chains), os.cpu_count() or 1)) as pool:
        try:
            for begin, end in zip([0, *ends], ends, strict=False):
                windows = list(pool.map(functools.partial(run, metric=metric, length=end - begin, tuning=True), chains))
                if end < warmup and end - begin >= 4:
                    metric = _learn(windows, metric)
            log_step = float(np.mean([chain.log_step for chain in chains]))
            for chain in chains:
                chain.log_step = log_step
            windows = list(pool.map(functools.partial(run, metric=metric, length=draws, tuning=False), chains))
        finally:
            stop.set()
    columns = dict(zip(STATISTICS, np.moveaxis(np.array([w.statistics for w in windows]), -1, 0), strict=True))
    columns |= {name: columns[name].astype(int) for name in ("n_steps", "tree_depth")}
    columns |= {"diverging": columns["diverging"] > 0, "step_size": np.full((len(chains), draws), np.exp(log_step))}
    positions = np.array([position for window in windows for position in window.positions])
    return Chains(np.array([window.shared for window in windows])[:, :, 0], positions, columns)
