"""The per-user cache of compiled programs."""

from __future__ import annotations

import os
from pathlib import Path


def enable_compilation_cache() -> None:
    """Point JAX at the cache before it is imported, unless the user has chosen a place or none can be written."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        try:
            base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or Path.home() / ".cache"
            folder = Path(base, "jaxval", "compiled")
            folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        except (OSError, RuntimeError):
            return
        if not os.access(folder, os.W_OK):
            return
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
