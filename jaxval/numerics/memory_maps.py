"""Room for more compiled programs. Each kernel maps memory, and XLA crashes when Linux refuses another mapping."""

from __future__ import annotations

import gc
from pathlib import Path

import jax

_MAPPINGS = Path("/proc/self/maps")
_LIMIT = Path("/proc/sys/vm/max_map_count")
_SHARE = 0.5  # of the limit; the rest is for the work that follows
_COMPILED = "/jax/core/compile/backend_compile_duration"  # JAX reports this of a program from its cache too

_may_have_grown = True


def _note_compiling(event: str, duration_secs: float, **details: str | int) -> None:
    global _may_have_grown
    if event == _COMPILED:
        _may_have_grown = True


jax.monitoring.register_event_duration_secs_listener(_note_compiling)


def make_room() -> None:
    """Drop JAX's compiled programs if they crowd the limit. Those that are wanted again are compiled again.

    Counting takes some milliseconds, so it waits until something has been compiled.
    """
    global _may_have_grown
    if not _may_have_grown:
        return
    _may_have_grown = False
    try:
        crowded = _MAPPINGS.read_bytes().count(b"\n") > _SHARE * int(_LIMIT.read_bytes())
    except (OSError, ValueError):  # other systems have no such limit
        return
    if crowded:
        jax.clear_caches()
        gc.collect()
