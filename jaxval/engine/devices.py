"""Where batches are computed, and how large they should be there."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator

import jax

from jaxval.errors import InputError
from jaxval.running import Running

_CPU_BATCH_NUMBERS = 120_000  # keeps a batch's intermediates in a core's cache
_BYTES_PER_NUMBER = 8 * 64  # an accelerator holds some dozens of intermediates for each number of `cost`
_REMOTE_MEMORY = 16 << 30  # assumed of a worker's accelerator, to decide how much to send it at a time


@contextlib.contextmanager
def computing_on(device: jax.Device | None) -> Iterator[None]:
    """The settings that jaxval computes under, which JAX holds for each thread. The user's own are left alone."""
    placed = jax.default_device(device) if device else contextlib.nullcontext()
    with jax.enable_x64(True), jax.numpy_rank_promotion("allow"), placed:
        yield


def devices_for(running: Running) -> list[jax.Device]:
    """This process's devices. On a cluster, `running.device` is the workers' affair."""
    try:
        return list(jax.local_devices(backend=running.device if running.scheduler is None else None))
    except RuntimeError:
        found = ", ".join(sorted({device.platform for device in jax.local_devices()}))
        raise InputError(
            f"--device {running.device}: JAX finds no such device here, only {found}. "
            f'Leave the option out, or install JAX for it (for a GPU: pip install "jax[cuda13]").'
        ) from None


def workers_for(running: Running) -> int:
    devices = devices_for(running)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return running.workers or max(len(devices), cores if devices[0].platform == "cpu" else 1)


def _memory(device: jax.Device) -> int | None:
    return (device.memory_stats() or {}).get("bytes_limit") if device.platform != "cpu" else None


def _fitting(cost: int, memory: int | None) -> int:
    items = min(memory // 2 // _BYTES_PER_NUMBER // cost, 16384) if memory else min(_CPU_BATCH_NUMBERS // cost, 256)
    return 1 << (max(items, 1).bit_length() - 1)


def batch_size_for(cost: int, device: jax.Device) -> int:
    """A power of two: as many items of this cost as suit a core's cache, or half an accelerator's memory."""
    return _fitting(cost, _memory(device))


def planned_batch(cost: int, running: Running, total: int | None = None) -> int:
    """The batch size where the run will be carried out. On a CPU, a small `total` is cut to keep every core busy."""
    if running.scheduler is None:
        memory = _memory(devices_for(running)[0])
    else:
        memory = _REMOTE_MEMORY if running.device in ("gpu", "tpu") else None
    size = _fitting(cost, memory)
    if total is None:
        return running.batch_size or size
    shares = 1 if memory else max(workers_for(running), 4)
    return min(running.batch_size or min(size, -(-total // shares)), total)
