"""The one way that long runs are carried out: on all cores, over all devices, or on a Dask cluster."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait

import numpy as np

from jaxval.engine.run.checkpoint import Arrays, Checkpoint, Finished
from jaxval.engine.run.devices import computing_on, devices_for, workers_for
from jaxval.engine.run.memory import require_room
from jaxval.engine.run.work import PATIENCE_SECONDS, Work
from jaxval.options.run import Running

__all__ = ["Arrays", "Work", "iterate_batches", "run_batches"]


def _on_threads(work: Work, ranges: Iterable[tuple[int, int]], running: Running) -> Generator[Finished | None]:
    devices = devices_for(running)
    workers = workers_for(running)
    bound = []
    for device in devices[:workers]:
        with computing_on(device):
            bound.append((device, work.bind(device)))

    def run(lane: int, start: int, stop: int) -> tuple[int, Finished]:
        device, compute = bound[lane % len(bound)]
        with computing_on(device, running.workers):
            return lane, Finished(start, stop, compute(start, stop))

    waiting = iter(ranges)
    pool = ThreadPoolExecutor(workers)
    try:
        pending: set[Future[tuple[int, Finished]]] = {
            pool.submit(run, lane, *span) for lane, span in zip(range(workers), waiting, strict=False)
        }
        while pending:
            done, pending = wait(pending, PATIENCE_SECONDS, FIRST_COMPLETED)
            if not done:
                yield None
            for future in done:
                lane, finished = future.result()
                pending |= {pool.submit(run, lane, *span) for span in itertools.islice(waiting, 1)}
                yield finished
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def iterate_batches(
    work: Work,
    total: int,
    chunk: int,
    running: Running,
    checkpoint: Checkpoint | None = None,
    wanted: Callable[[int], bool] = lambda start: True,
    admit: Callable[[Arrays], None] = lambda arrays: None,
) -> Generator[Finished]:
    """Yield ranges of at most `chunk` items as they finish, in any order, starting with those already saved.

    Once a range is not `wanted`, no more are handed out, and those under way are waited for. `admit` sees each range
    before it is saved, and may refuse the run.
    """
    todo = np.ones(total, bool)
    for saved in checkpoint.load() if checkpoint else ():
        admit(saved.arrays)
        # Two runs of one command may have saved the same items, in other ranges.
        for start, stop in _ranges(todo[saved.start : saved.stop], total):
            arrays = {name: array[start:stop] for name, array in saved.arrays.items()}
            yield Finished(saved.start + start, saved.start + stop, arrays)
        todo[saved.start : saved.stop] = False
    ranges = itertools.takewhile(lambda span: wanted(span[0]), _ranges(todo, chunk))
    if running.scheduler is None:
        source = _on_threads(work, ranges, running)
    else:
        from jaxval.engine.run.cluster import on_cluster

        source = on_cluster(work, ranges, running)
    try:
        for finished in source:
            if finished:
                admit(finished.arrays)
            if checkpoint:
                checkpoint.add(finished)
            if finished:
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
    what: str = "results",
) -> Arrays:
    """All items' results, in order. `advance` hears how many items each finished range held.

    The first range shows how large the results are. If they cannot fit in memory, the run is refused then, as `what`,
    and leaves no checkpoint that would turn a smaller run away.
    """
    results: Arrays = {}

    def allocate(arrays: Arrays) -> None:
        if not results:
            require_room(total, sum(array[:1].nbytes for array in arrays.values()), what)
            results.update({name: np.empty((total, *array.shape[1:]), array.dtype) for name, array in arrays.items()})

    with contextlib.closing(iterate_batches(work, total, chunk, running, checkpoint, admit=allocate)) as batches:
        for start, stop, arrays in batches:
            for name, array in arrays.items():
                results[name][start:stop] = array
            advance(stop - start)
    return results
