"""Chains of BlackJAX's NUTS, for a posterior with a few shared parameters and many local ones.

The metric is dense in the shared parameters and diagonal in the rest. Chains pool what they learn at the end of each
warm-up window, which shortens the warm-up; after it they are independent. One transition is one compiled call, so
chains run on threads, stop when interrupted, and never wait for each other's trajectories.
"""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable, Generator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxval.engine.run.devices import computing_on
from jaxval.numerics.compiling import program
from jaxval.numerics.threads import cores
from jaxval.numerics.trees import Array

MAX_DOUBLINGS = 8
STATISTICS = ("lp", "acceptance_rate", "diverging", "energy", "n_steps", "tree_depth")
_WINDOW_ENDS = (0.03, 0.07, 0.13, 0.23, 0.43, 0.85)  # as shares of the warm-up; the rest tunes the step alone
_FIRST_SCALE = 0.03
_WHOLE_POSITIONS = 1000
_RESONANT_TIMES = (2.8, 3.45)  # of a trajectory, around π

# Learning the metric:
_DRAWS_A_PARAMETER = 6  # from this many on, the positions alone give the shared covariance
_SHARED_INFLATION = 3
_LOCAL_PRIOR_DRAWS = 20  # the weight of a local parameter's old scale
_RIDGE = 1e-8

# Robbins-Monro tuning of the log step: gain = _FIRST_GAIN / iteration ** _GAIN_DECAY.
_FIRST_GAIN = 0.5
_GAIN_DECAY = 0.7
_MISS_RANGE = (-4, 1)  # lets the step grow as fast as it can shrink at first


class Metric(NamedTuple):
    """position = (root @ shared, scale × local), where NUTS moves with a unit metric."""

    root: Array
    scale: Array

    def position(self, white: Array) -> Array:
        size = len(self.root)
        return jnp.concatenate([self.root @ white[:size], self.scale * white[size:]])

    def inverse(self) -> Metric:
        return Metric(np.linalg.inv(self.root), 1 / self.scale)

    def transposed(self) -> Metric:
        return Metric(self.root.T, self.scale)


@dataclass(frozen=True)
class Chains:
    shared: np.ndarray  # (chains, draws, shared parameters)
    positions: np.ndarray  # whole positions, evenly thinned: (kept, size)
    statistics: dict[str, np.ndarray]  # each (chains, draws), under ArviZ's names


class LogDensity(Protocol):
    """Must be a pytree."""

    def __call__(self, position: Array) -> Array:
        """The log-density."""

    def refresh(self, key: Array, position: Array) -> Array:
        """Any move that leaves the posterior invariant, if only the identity."""


@program
def _transition(posterior: LogDensity, metrics: tuple[Metric, Metric], position: Array, drawn: jax.Array) -> Array:
    """`drawn` holds a key's two words, then the step. The result joins position, gradient and `STATISTICS`.

    They are packed because each transfer to or from the device costs about as much as a gradient.
    """
    from blackjax.mcmc import nuts

    metric, inverse = metrics
    keys = jax.random.split(jax.random.wrap_key_data(drawn[:2].astype(jnp.uint32), impl="threefry2x32"))

    def log_density(white: Array) -> Array:
        return posterior(metric.position(white))

    state = nuts.init(inverse.position(posterior.refresh(keys[0], position)), log_density)
    new, info = nuts.build_kernel()(keys[1], state, log_density, drawn[2], jnp.ones(len(position)), MAX_DOUBLINGS)
    counts = (info.num_integration_steps, info.num_trajectory_expansions)
    statistics = jnp.array([new.logdensity, info.acceptance_rate, info.is_divergent, info.energy, *counts])
    gradient = inverse.transposed().position(new.logdensity_grad)
    return jnp.concatenate([metric.position(new.position), gradient, statistics])


@dataclass
class _Chain:
    rng: np.random.Generator
    position: np.ndarray
    log_step: float = np.log(0.1)


@dataclass
class _Window:
    """What one chain saw. Of the local parameters it keeps only sums, and a few whole positions."""

    squares: np.ndarray  # the sum of squared gradients
    shared: list[np.ndarray] = field(default_factory=list)  # each (position or gradient, shared)
    statistics: list[np.ndarray] = field(default_factory=list)
    positions: list[np.ndarray] = field(default_factory=list)


def _off_resonance(log_step: float) -> np.float64:
    """The step, shortened if some doubling would last about half a period.

    Thousands of well-scaled local parameters all have period 2π. A trajectory that just misses their U-turn at π
    misses it at 2π, 4π... too, and runs to its limit.
    """
    step = np.exp(log_step)
    counts = 2.0 ** np.arange(3, MAX_DOUBLINGS) - 1
    shortest, longest = _RESONANT_TIMES
    resonant = counts[(counts * step > shortest) & (counts * step < longest)]
    return np.min(shortest / resonant, initial=step)


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-12 * values[-1]) ** exponent) @ vectors.T


def _learn(windows: list[_Window], metric: Metric) -> Metric:
    """A metric from the spread of positions and of gradients.

    For a normal posterior, the geometric mean of the positions' covariance and the inverse of the gradients' is the
    covariance even from few, correlated draws. Both are shrunk towards their diagonals in the old metric's coordinates.
    """
    seen = np.array([window.shared for window in windows])
    size = len(metric.root)
    count = seen.shape[0] * seen.shape[1]
    centred = (seen - seen.mean(1, keepdims=True)).reshape(count, 2, size)
    white = (centred[:, 0] @ np.linalg.inv(metric.root).T, centred[:, 1] @ metric.root)
    trust = count / (count + size)
    spread, steepness = (
        (each.T @ each / count) * (trust + (1 - trust) * np.eye(size)) + _RIDGE * np.eye(size) for each in white
    )
    half = _power(steepness, 0.5)
    inverse_half = _power(steepness, -0.5)
    covariance = inverse_half @ _power(half @ spread @ half, 0.5) @ inverse_half
    if len(metric.scale) and count >= _DRAWS_A_PARAMETER * size:
        # Local parameters add noise to the shared gradients, so with enough draws the positions are the better guide.
        # The step is limited by the many local parameters, which leaves the shared ones room to move faster.
        covariance = _SHARED_INFLATION * spread
    # A local parameter is scaled by its gradient alone: a long, flat tail should not hide a steep side.
    squares = sum(window.squares[size:] for window in windows) + _LOCAL_PRIOR_DRAWS / metric.scale**2
    local = np.sqrt((count + _LOCAL_PRIOR_DRAWS) / squares)
    return Metric(metric.root @ _power(covariance, 0.5), local)


def sample(
    posterior: LogDensity,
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
    root: np.ndarray | None = None,
) -> Generator[Chains, None, None]:
    """One chain from each row of `starts`. Each time it is asked, it adds `draws` to each, and yields all so far.

    `root @ root.T` is a first guess at the covariance of the shared parameters. No draw depends on `workers`.
    """
    posterior = jax.device_put(posterior, device)
    stop = threading.Event()
    chains = [_Chain(np.random.default_rng([seed, 1, index]), start) for index, start in enumerate(starts)]
    thinning = min(draws, -(-len(chains) * draws // _WHOLE_POSITIONS))

    def run(chain: _Chain, metric: Metric, length: int, tuning: bool) -> _Window:
        window = _Window(np.zeros(len(chain.position)))
        log_steps = []
        with computing_on(device):
            metrics = jax.device_put((metric, metric.inverse()), device)
            for iteration in range(length):
                if stop.is_set():
                    break
                drawn = np.append(chain.rng.integers(2**32, size=2), _off_resonance(chain.log_step))
                packed = np.asarray(_transition(posterior, metrics, chain.position, drawn))
                both = packed[: -len(STATISTICS)].reshape(2, -1)
                statistics = packed[-len(STATISTICS) :].copy()
                chain.position = both[0].copy()
                window.shared.append(both[:, :shared].copy())
                window.statistics.append(statistics)
                if tuning:
                    window.squares += both[1] ** 2
                    acceptance = np.nan_to_num(statistics[STATISTICS.index("acceptance_rate")])
                    miss = np.clip((acceptance - target_acceptance) / (1 - target_acceptance), *_MISS_RANGE)
                    chain.log_step += miss * _FIRST_GAIN / (iteration + 1) ** _GAIN_DECAY
                    log_steps.append(chain.log_step)
                elif (iteration + 1) % thinning == 0:
                    window.positions.append(chain.position)
                advance(1)
        if log_steps:
            chain.log_step = float(np.mean(log_steps[len(log_steps) // 2 :]))
        return window

    metric = Metric(_FIRST_SCALE * np.eye(shared) if root is None else root, np.ones(starts.shape[1] - shared))
    ends = sorted({max(5, round(share * warmup)) for share in _WINDOW_ENDS} | {warmup})
    with ThreadPoolExecutor(workers or min(len(chains), cores())) as pool:
        try:
            for begin, end in zip([0, *ends], ends, strict=False):
                windows = list(pool.map(functools.partial(run, metric=metric, length=end - begin, tuning=True), chains))
                if end < warmup and end - begin >= 4:
                    metric = _learn(windows, metric)
            log_step = float(np.mean([chain.log_step for chain in chains]))
            for chain in chains:
                chain.log_step = log_step
            rounds = []
            while True:
                rounds.append(list(pool.map(functools.partial(run, metric=metric, length=draws, tuning=False), chains)))
                yield _joined(rounds, _off_resonance(log_step))
        finally:
            stop.set()


def _joined(rounds: list[list[_Window]], step: float) -> Chains:
    statistics = np.concatenate([[window.statistics for window in windows] for windows in rounds], axis=1)
    shared = np.concatenate([[window.shared for window in windows] for windows in rounds], axis=1)[:, :, 0]
    columns = dict(zip(STATISTICS, np.moveaxis(statistics, -1, 0), strict=True))
    columns |= {name: columns[name].astype(int) for name in ("n_steps", "tree_depth")}
    columns |= {"diverging": columns["diverging"] > 0, "step_size": np.full(shared.shape[:2], step)}
    positions = [position for windows in rounds for window in windows for position in window.positions]
    return Chains(shared, np.array(positions[:: len(rounds)]), columns)
