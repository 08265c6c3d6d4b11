"""The one way that long runs are carried out: on all cores, over all devices, or on a Dask cluster.

Work is a range of independent items (replicates, studies, design starts), each a function of the seed and its index.
"""

from __future__ import annotations

import contextlib
import itertools
import os
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Protocol

import jax
import numpy as np

from jaxval.engine.checkpoint import Arrays, Checkpoint, Finished
from jaxval.errors import InputError
from jaxval.running import Running

_CPU_BATCH_NUMBERS = 120_000  # keeps a batch's intermediates in a core's cache
_BYTES_PER_NUMBER = 8 * 64  # an accelerator holds some dozens of intermediates for each number of `cost`

__all__ = ["Arrays", "Work", "batch_size_for", "devices_for", "iterate_batches", "run_batches"]


class Work(Protocol):
    """Must be picklable for a cluster."""

    def bind(self, device: jax.Device) -> Callable[[int, int], Arrays]:
        """Put the data on a device. The result computes items start to stop, as arrays with one row an item."""


def batch_size_for(cost: int, device: jax.Device) -> int:
    """A power of two: as many items of this cost as suit a core's cache, or half an accelerator's memory."""
    memory = (device.memory_stats() or {}).get("bytes_limit") if device.platform != "cpu" else None
    items = min(memory // 2 // _BYTES_PER_NUMBER // cost, 16384) if memory else min(_CPU_BATCH_NUMBERS // cost, 256)
    return 1 << (max(items, 1).bit_length() - 1)


def devices_for(running: Running) -> list[jax.Device]:
    try:
        return list(jax.local_devices(backend=running.device))
    except RuntimeError:
        found = ", ".join(sorted({device.platform for device in jax.local_devices()}))
        raise InputError(
            f"--device {running.device}: JAX finds no such device here, only {found}. "
            f'Leave the option out, or install JAX for it (for a GPU: pip install "jax[cuda13]").'
        ) from None


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _on_threads(work: Work, ranges: Iterable[tuple[int, int]], running: Running) -> Generator[Finished, None, None]:
    devices = devices_for(running)
    workers = running.workers or max(len(devices), _cores() if devices[0].platform == "cpu" else 1)
    with jax.enable_x64(True):
        bound = [(device, work.bind(device)) for device in devices[:workers]]

    def run(lane: int, start: int, stop: int) -> tuple[int, Finished]:
        device, compute = bound[lane % len(bound)]
        with jax.enable_x64(True), jax.default_device(device):
            return lane, Finished(start, stop, compute(start, stop))

    waiting = iter(ranges)
    pool = ThreadPoolExecutor(workers)
    try:
        pending: set[Future[tuple[int, Finished]]] = {
            pool.submit(run, lane, *span) for lane, span in zip(range(workers), waiting, strict=False)
        }
        while pending:
            done, pending = wait(pending, return_when=FIRST_COMPLETED)
            for future in done:
                lane, finished = future.result()
                pending |= {pool.submit(run, lane, *span) for span in itertools.islice(waiting, 1)}
                yield finished
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def iterate_batches(
    work: Work, total: int, chunk: int, running: Running, checkpoint: Checkpoint | None = None
) -> Generator[Finished, None, None]:
    """Yield ranges of at most `chunk` items as they finish, in any order, starting with those already saved."""
    todo = np.ones(total, bool)
    for finished in checkpoint.load() if checkpoint else ():
        todo[finished.start : finished.stop] = False
        yield finished
    if running.scheduler is None:
        source = _on_threads(work, _ranges(todo, chunk), running)
    else:
        from jaxval.engine.cluster import on_cluster

        source = on_cluster(work, _ranges(todo, chunk), running)
    try:
        for finished in source:
            if checkpoint:
                checkpoint.add(finished)
            yield finished
    finally:
        source.close()
        if checkpoint:
            checkpoint.flush()


def _ranges(todo: np.ndarray, chunk: int) -> Iterator[tuple[int, int]]:
    edges = np.flatnonzero(np.diff(todo, prepend=False, append=False)).tolist()
    for first, last in zip(edges[::2], edges[1::2], strict=True):
        yield from ((start, min(start + chunk, last)) for start in range(first, last, chunk))


def run_batches(
    work: Work,
    total: int,
    chunk: int,
    running: Running,
    checkpoint: Checkpoint | None = None,
    advance: Callable[[int], object] = lambda count: None,
) -> Arrays:
    """All items' results, in order. `advance` hears how many items each finished range held."""
    results: Arrays = {}
    with contextlib.closing(iterate_batches(work, total, chunk, running, checkpoint)) as batches:
        for start, stop, arrays in batches:
            for name, array in arrays.items():
                if name not in results:
                    results[name] = np.empty((total, *array.shape[1:]), array.dtype)
                results[name][start:stop] = array
            advance(stop - start)
    return results
