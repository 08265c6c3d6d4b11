"""How much memory this process may have, so that a run whose results could never fit is refused at its start."""

from __future__ import annotations

import contextlib
import ctypes
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from jaxval.errors import InputError

# Measured on bootstraps. Each replicate is held as computed, as reported and as it scores states, beside its values of
# the few states that are being summarised.
_COPIES = 3
_SCRATCH_BYTES = 128
_OWN_GROUPS = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")


def require_room(items: int, bytes_each: int, what: str) -> None:
    """Refuse to compute results that could not be summarised. `what` names the items, as in "replicates"."""
    limit = memory_limit()
    held_each = _COPIES * bytes_each + _SCRATCH_BYTES
    needed = items * held_each
    if limit is not None and needed > limit:
        raise InputError(
            f"{items:,} {what} need about {_gigabytes(needed)} of memory, and this machine allows "
            f"{_gigabytes(limit)}. Ask for well under {limit // held_each:,}, or run on a machine with "
            "more. A cluster does not help, as the results are gathered here."
        )


def _gigabytes(size: int) -> str:
    return f"{size / 2**30:,.1f} GiB"


def memory_limit() -> int | None:
    """In bytes: the machine's memory, or less if a container, a batch job or `ulimit` says so. None if unknown."""
    if sys.platform == "win32":
        return _windows_memory()
    import resource

    limits = [resource.getrlimit(resource.RLIMIT_AS)[0], *_control_group_limits()]
    with contextlib.suppress(ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return min((limit for limit in limits if limit > 0), default=None)


def _control_group_limits() -> Iterator[int]:
    """The limits of this process's group, and of those above it. A container sees its own group as the root."""
    try:
        lines = _OWN_GROUPS.read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        # The second version of control groups names no controller.
        root, name = (_GROUPS / "memory", "memory.limit_in_bytes") if controllers else (_GROUPS, "memory.max")
        own = Path(group.lstrip("/"))
        for place in (own, *own.parents):
            with contextlib.suppress(OSError, ValueError):  # "max" is no limit
                yield int((root / place / name).read_text())


class _MemoryStatus(ctypes.Structure):
    """Windows' MEMORYSTATUSEX."""

    _fields_ = (
        ("length", ctypes.c_uint32),
        ("load", ctypes.c_uint32),
        ("physical", ctypes.c_uint64),
        ("others", ctypes.c_uint64 * 6),
    )


def _windows_memory() -> int | None:
    status = _MemoryStatus(length=ctypes.sizeof(_MemoryStatus))
    known = ctypes.windll.kernel32.GlobalMemoryStatusEx(ctypes.byref(status))  # type: ignore[attr-defined,unused-ignore]
    return status.physical if known else None
