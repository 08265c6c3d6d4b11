"""Batches on Dask distributed, which also reruns the batches of a lost worker."""

from __future__ import annotations

import contextlib
import itertools
import queue
import sys
import threading
import time
import uuid
from collections.abc import Generator, Iterable, Iterator
from typing import Any

from jaxval.engine.batches import PATIENCE_SECONDS, Work
from jaxval.engine.checkpoint import Finished
from jaxval.engine.devices import computing_on, devices_for
from jaxval.errors import InputError
from jaxval.running import Running

CONNECT_SECONDS = 5
_BINDING = threading.Lock()


@contextlib.contextmanager
def _on_every_worker(client: Any, work: Work) -> Iterator[str]:
    """Send the work once to each worker, present or yet to come, under the name that this gives.

    A plugin stays put, whereas Dask drops a task's result or scattered data from any worker that is idle for a moment.
    """
    import cloudpickle
    from distributed import WorkerPlugin

    class Shipped(WorkerPlugin):
        def __init__(self, packed: bytes) -> None:
            self.packed, self.bound = packed, None

    name = f"jaxval-{uuid.uuid4().hex}"
    try:
        client.register_plugin(Shipped(cloudpickle.dumps(work)), name)
        yield name
    finally:
        if client.status == "running":
            with contextlib.suppress(OSError, ValueError):
                client.unregister_worker_plugin(name)


def _compute(name: str, kind: str | None, start: int, stop: int) -> Finished:
    import cloudpickle
    from distributed import get_worker

    shipped, device = get_worker().plugins[name], devices_for(Running(device=kind))[0]
    with computing_on(device):
        with _BINDING:
            shipped.bound = shipped.bound or cloudpickle.loads(shipped.packed).bind(device)
        return Finished(start, stop, shipped.bound(start, stop))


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


def on_cluster(work: Work, ranges: Iterable[tuple[int, int]], running: Running) -> Generator[Finished | None]:
    with connect(running.scheduler) as client, _reporting_loss(running), _on_every_worker(client, work) as name:
        waiting, pending, told, staffed_at = iter(ranges), set[Any](), running.quiet, time.monotonic()
        done: queue.SimpleQueue[Any] = queue.SimpleQueue()
        try:
            while True:
                if client.status != "running":
                    raise ConnectionError("the scheduler no longer answers")
                if threads := sum(client.nthreads().values()):
                    staffed_at = time.monotonic()
                elif not told and time.monotonic() - staffed_at > CONNECT_SECONDS:
                    # Not an error: a batch system may take hours to start them.
                    print("The Dask scheduler has no workers. Waiting for one; Ctrl-C stops.", file=sys.stderr)
                    told = True
                for span in itertools.islice(waiting, max(4 * max(threads, 1) - len(pending), 0)):
                    pending.add(future := client.submit(_compute, name, running.device, *span, pure=False))
                    future.add_done_callback(done.put)
                if not pending:
                    return
                try:
                    pending.remove(future := done.get(timeout=PATIENCE_SECONDS))
                except queue.Empty:
                    yield None
                else:
                    yield future.result()
        finally:
            for future in pending:
                future.release()


@contextlib.contextmanager
def _reporting_loss(running: Running) -> Iterator[None]:
    from concurrent.futures import CancelledError

    from distributed import KilledWorker
    from distributed.client import ClosedClientError

    try:
        yield
    except (CancelledError, ClosedClientError, KilledWorker, OSError) as error:
        raise InputError(
            f"--scheduler {running.scheduler}: the cluster was lost ({error}). Restart it and run the same command."
        ) from None
