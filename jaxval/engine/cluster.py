"""Batches on Dask distributed, which also reruns the batches of a lost worker."""

from __future__ import annotations

import contextlib
import itertools
import threading
import uuid
import warnings
from collections.abc import Callable, Generator, Iterable
from typing import TYPE_CHECKING, Any

import jax

from jaxval.engine.batches import devices_for
from jaxval.engine.checkpoint import Arrays, Finished
from jaxval.errors import InputError
from jaxval.running import Running

if TYPE_CHECKING:
    from jaxval.engine.batches import Work

CONNECT_SECONDS = 5
_BINDING = threading.Lock()


class _Shipped:
    """Work as it travels. Each worker receives it once, and binds it to a device once."""

    def __init__(self, work: Work, device: str | None) -> None:
        self.work, self.device = work, device
        self._bound: Callable[[int, int], Arrays] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _Shipped, (self.work, self.device)

    def compute(self, start: int, stop: int) -> Finished:
        device = devices_for(Running(device=self.device))[0]
        with jax.enable_x64(True), jax.default_device(device):
            with _BINDING:
                self._bound = self._bound or self.work.bind(device)
            return Finished(start, stop, self._bound(start, stop))


def _unpack(packed: bytes) -> _Shipped:
    import cloudpickle

    return cloudpickle.loads(packed)


def connect(scheduler: Any) -> contextlib.AbstractContextManager[Any]:
    """A client for an address, closed afterwards; or the user's own client, left open."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError('--scheduler needs the "cluster" extra. Install it: pip install ".[cluster]"') from None
    if isinstance(scheduler, Client):
        return contextlib.nullcontext(scheduler)
    try:
        return Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"--scheduler {scheduler}: no Dask scheduler answered within {CONNECT_SECONDS} s ({error}). "
            "Check the address, or leave the option out to run here."
        ) from None


def on_cluster(work: Work, ranges: Iterable[tuple[int, int]], running: Running) -> Generator[Finished, None, None]:
    with connect(running.scheduler) as client:
        import cloudpickle
        from distributed import as_completed

        # A task, unlike scattered data, can be rebuilt by the scheduler if every worker that held it is lost.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            packed = cloudpickle.dumps(_Shipped(work, running.device))
            shipped = client.submit(_unpack, packed, key=f"jaxval-work-{uuid.uuid4().hex}")
        waiting, futures = iter(ranges), as_completed(loop=client.loop)

        def top_up() -> None:
            room = 4 * max(sum(client.nthreads().values()), 1) - futures.count()
            for span in itertools.islice(waiting, max(room, 0)):
                futures.add(client.submit(_Shipped.compute, shipped, *span, pure=False))

        try:
            top_up()
            for future in futures:
                finished = _result(future, running)
                top_up()
                yield finished
        finally:
            futures.clear()


def _result(future: Any, running: Running) -> Finished:
    from concurrent.futures import CancelledError

    from distributed import KilledWorker

    try:
        return future.result()
    except (CancelledError, KilledWorker, OSError) as error:
        raise InputError(
            f"--scheduler {running.scheduler}: the cluster was lost ({error}). Restart it and run the same command."
        ) from None
