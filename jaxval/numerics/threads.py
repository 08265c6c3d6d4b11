"""The settings that a thread computes under, and calls on other cores under the same ones."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from typing import Any, TypeVar

import jax

from jaxval.numerics.tuned.tricks import Target, aimed_at, target

T = TypeVar("T")

_MOST_THREADS = 8  # beyond this, passes over large arrays wait for memory
_BACKGROUND = ThreadPoolExecutor(2, "jaxval-compiling")
_WORKERS: ContextVar[int | None] = ContextVar("workers", default=None)


@contextlib.contextmanager
def thread_settings(device: jax.Device | None, on: Target, workers: int | None) -> Iterator[None]:
    """JAX holds these for each thread, so the user's own are left alone. Without `workers`, an outer limit stays."""
    before = _WORKERS.set(workers or _WORKERS.get())
    try:
        with jax.enable_x64(True), jax.numpy_rank_promotion("allow"), jax.default_device(device), aimed_at(on):
            yield
    finally:
        _WORKERS.reset(before)


def cores() -> int:
    """Those that this process may run on, which a job scheduler or `taskset` can make fewer than the machine's."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def allowed_threads() -> int:
    return min(_WORKERS.get() or cores(), cores())


def ahead(call: Callable[[], object]) -> None:
    """Make a call on another core, if one is allowed, so that its programs are compiled by the time they are wanted.

    JAX makes a second caller of a program wait for the first. The result is dropped, and so is any error, since the
    call that is wanted will meet it too.
    """
    if allowed_threads() > 1:
        _BACKGROUND.submit(_as_in_this_thread(call))


def on_every_core(call: Callable[[T], None], items: Sequence[T]) -> None:
    """Call on each item, with as many threads as are allowed."""
    threads = min(allowed_threads(), len(items), _MOST_THREADS)
    if threads <= 1:
        for item in items:
            call(item)
        return
    pool = ThreadPoolExecutor(threads)
    try:
        list(pool.map(_as_in_this_thread(call), items))
    finally:
        pool.shutdown(cancel_futures=True)


def _as_in_this_thread(call: Callable[..., Any]) -> Callable[..., Any]:
    settings = (jax.config.jax_default_device, target(), _WORKERS.get())  # type: ignore[attr-defined]

    def run(*arguments: Any) -> Any:
        with thread_settings(*settings):
            return call(*arguments)

    return run
