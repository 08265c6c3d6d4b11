"""The allocator's settings for a command's own process. A library call leaves them to the program that made it."""

from __future__ import annotations

import ctypes
import os
import platform
import sys

# From glibc's malloc.h.
_TRIM_THRESHOLD = -1
_TOP_PAD = -2
_MMAP_THRESHOLD = -3
_MEGABYTES = {_TRIM_THRESHOLD: 128, _TOP_PAD: 16, _MMAP_THRESHOLD: 32}


def keep_freed_memory() -> None:
    """Have glibc reuse large blocks, unless the user has tuned it.

    It would hand each batch's arrays back to the system, and the next batch would fault every page in again.
    """
    tuned = any(name.startswith("MALLOC_") or name == "GLIBC_TUNABLES" for name in os.environ)
    if tuned or sys.platform != "linux" or platform.libc_ver()[0] != "glibc":
        return
    library = ctypes.CDLL(None)
    for setting, megabytes in _MEGABYTES.items():
        library.mallopt(setting, megabytes << 20)
