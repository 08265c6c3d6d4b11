"""Where batches are computed, and how large they should be there."""

from __future__ import annotations

import contextlib
import math

import jax

from jaxval.errors import InputError
from jaxval.numerics.threads import cores, thread_settings
from jaxval.numerics.tuned.tricks import is_tuned, target_for
from jaxval.options.run import Running

_CPU_BATCH_NUMBERS = 120_000  # keeps a batch's intermediates in a core's cache
_BYTES_PER_NUMBER = 8 * 64  # an accelerator holds some dozens of intermediates for each number of `cost`
_ASSUMED_MEMORY = 16 << 30  # of a worker's accelerator, and of one that does not say
_UNTUNED_CPU_MEMORY = 2 << 30  # a CPU with tuning off stands in for an accelerator of this size
_MOST_ACCELERATOR_ITEMS = 16_384
_MOST_CPU_ITEMS = 256
_LEAST_SHARES = 4


def computing_on(device: jax.Device | None, workers: int | None = None) -> contextlib.AbstractContextManager[None]:
    """The settings that jaxval computes under, in this thread: for this device, with at most `workers` threads."""
    device = device or default_device()
    return thread_settings(device, target_for(device.platform), workers)


def default_device() -> jax.Device:
    """Where JAX would compute now: on the device of an enclosing `jax.default_device`, or else on its first."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def host_device() -> jax.Device:
    """The CPU, unless JAX has been told to do without it."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return default_device()


def devices_for(running: Running) -> list[jax.Device]:
    """This process's devices. With a cluster, `running.device` is the workers', and any accelerator is left to them."""
    if running.scheduler is not None:
        return [host_device()]
    try:
        return list(jax.local_devices(backend=running.device or default_device().platform))
    except RuntimeError:
        found = ", ".join(sorted({device.platform for device in jax.local_devices()}))
        raise InputError(
            f"--device {running.device}: JAX finds no such device here, only {found}. "
            f'Leave the option out, or install JAX for it (for a GPU: pip install "jax[cuda13]").'
        ) from None


def workers_for(running: Running) -> int:
    """Threads that run batches. An accelerator gets one at most, as a batch may fill half of its memory."""
    devices = devices_for(running)
    if not is_tuned(devices[0].platform):
        return min(running.workers or len(devices), len(devices))
    return running.workers or max(len(devices), cores())


def accelerator_memory(device: jax.Device) -> int | None:
    """In bytes. None for a tuned CPU, whose batches suit its cache instead."""
    if device.platform == "cpu":
        return None if is_tuned("cpu") else _UNTUNED_CPU_MEMORY
    return (device.memory_stats() or {}).get("bytes_limit", _ASSUMED_MEMORY)


def planned_memory(running: Running) -> int | None:
    """`accelerator_memory` where the run will be carried out."""
    if running.scheduler is not None and running.device in ("gpu", "tpu"):
        return _ASSUMED_MEMORY
    return accelerator_memory(devices_for(running)[0])


def batch_size_in(memory: int | None, cost: int) -> int:
    """A power of two: as many items of this cost as suit half an accelerator's memory, or else a core's cache."""
    if memory is None:
        items = min(_CPU_BATCH_NUMBERS // cost, _MOST_CPU_ITEMS)
    else:
        items = min(memory // 2 // _BYTES_PER_NUMBER // cost, _MOST_ACCELERATOR_ITEMS)
    return 1 << (max(items, 1).bit_length() - 1)


def batch_size_for(cost: int, device: jax.Device) -> int:
    return batch_size_in(accelerator_memory(device), cost)


def even_batch(widest: int, total: int) -> int:
    """The size of the fewest equal batches that hold `total` items, so that the last is not mostly padding.

    >>> even_batch(16_384, 1_000), even_batch(16_384, 20_000)
    (1000, 10000)
    """
    return math.ceil(total / math.ceil(total / widest))


def planned_batch(cost: int, running: Running, total: int) -> int:
    """The batch size where the run will be carried out. On a CPU, a small `total` is cut to keep every core busy."""
    if running.batch_size:
        return min(running.batch_size, total)
    memory = planned_memory(running)
    widest = batch_size_in(memory, cost)
    if memory is not None:
        return even_batch(widest, total)
    return min(widest, math.ceil(total / max(workers_for(running), _LEAST_SHARES)))
