"""What a Dask worker does: fetch a run's work once, put it on a device of its own, and compute ranges of it."""

from __future__ import annotations

import contextlib
import os
import socket
import threading
from collections import Counter
from collections.abc import Callable
from typing import Any

import jax

from jaxval.engine.run.checkpoint import Arrays, Finished
from jaxval.engine.run.devices import accelerator_memory, computing_on, devices_for
from jaxval.options.run import Running

_VISIBILITY = ("CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES", "TPU_VISIBLE_CHIPS")
_BINDING = threading.Lock()
_ONE_AT_A_TIME: dict[jax.Device, threading.Lock] = {}
# By the run's name and the worker's address, since several workers may share a process.
_BOUND: dict[tuple[str, str], tuple[jax.Device, Callable[[int, int], Arrays]]] = {}


def _own_device(worker: Any, kind: str | None) -> jax.Device:
    """Of the devices that this worker sees, the one with the fewest workers on it. The scheduler keeps the count."""
    from distributed import get_client

    devices = devices_for(Running(device=kind))
    if len(devices) == 1:
        return devices[0]
    # Workers whose launcher already gave each its own list, as dask-cuda does, each take the first of that list.
    pool = repr((socket.gethostname(), devices[0].platform, [os.environ.get(name) for name in _VISIBILITY]))

    # A local function travels whole, so the scheduler needs no jaxval.
    def take_place(address: str, pool: str, count: int, dask_scheduler: Any) -> int:
        places = {each.address: each.extra.setdefault("jaxval", {}) for each in dask_scheduler.workers.values()}
        taken = Counter(place.get(pool) for place in places.values())
        return places[address].setdefault(pool, min(range(count), key=taken.__getitem__))

    return devices[get_client().run_on_scheduler(take_place, worker.address, pool, len(devices))]


def compute(name: str, kind: str | None, start: int, stop: int) -> Finished:
    """A range of the work that the scheduler holds as the dataset `name`."""
    import cloudpickle
    from distributed import get_client, get_worker

    worker = get_worker()
    with _BINDING:
        if (name, worker.address) not in _BOUND:
            device = _own_device(worker, kind)
            with computing_on(device):
                _BOUND[name, worker.address] = (device, cloudpickle.loads(get_client().get_dataset(name)).bind(device))
        device, run = _BOUND[name, worker.address]
        turn = _ONE_AT_A_TIME.setdefault(device, threading.Lock())
    # A batch may fill half of an accelerator's memory, however many threads the worker has.
    with computing_on(device), turn if accelerator_memory(device) else contextlib.nullcontext():
        return Finished(start, stop, run(start, stop))


def forget_ended() -> None:
    """Drop the work of every run that the scheduler no longer holds."""
    from distributed import get_client, get_worker

    with _BINDING:
        if _BOUND:
            current = get_client().list_datasets()
            own = get_worker().address
            for name, address in list(_BOUND):
                if address == own and name not in current:
                    del _BOUND[name, address]
