"""The per-user cache of compiled programs, which mends itself and keeps to a size."""

from __future__ import annotations

import atexit
import contextlib
import os
import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jaxval.errors import InputError
from jaxval.files import check_folder, user_path

MOST_BYTES = 256 << 20
_FOLDER = "JAX_COMPILATION_CACHE_DIR"
_LEAST_SECONDS = "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"
_UNREADABLE = r"Error reading persistent compilation cache entry for '([^']+)'"

_in_use: str | None = None  # the folder of the last `use_cache`


def use_cache(folder: str | os.PathLike[str] | None = None) -> None:
    """Keep compiled programs on disk from now on, so that later processes need not compile them again.

    By default this is the cache of the `jaxval` command, which is kept to 256 MiB. A `folder` of your own, or one that
    JAX has been given already (as by `JAX_COMPILATION_CACHE_DIR`), is never trimmed. JAX runs what it finds there, so
    choose one that only you can write to. The setting is JAX's own, and so holds for all JAX code in this process.

    >>> import jaxval
    >>> jaxval.use_cache()  # doctest: +SKIP
    """
    import jax
    from jax.experimental.compilation_cache import compilation_cache as jax_cache

    global _in_use
    given = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    if folder is not None:
        place = str(_made(folder))
    elif given and given != _in_use:
        place = given
    elif chosen := os.environ.get(_FOLDER):
        place = chosen
    elif own := _own_folder():
        place = str(own)
        trim(own, MOST_BYTES)  # now too, as a notebook's kernel or R may end without Python's exit handlers
        atexit.unregister(trim)
        atexit.register(trim, own, MOST_BYTES)
    else:
        raise InputError("The user's cache folder cannot be written. Give use_cache a folder that can.")
    jax_cache.set_cache_dir(place)
    jax_cache.reset_cache()  # JAX settles on a folder, or on none, when it first compiles
    if _LEAST_SECONDS not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    _in_use = place
    keep_mending()


def keep_mending() -> None:
    """After `use_cache`, listen for broken entries again: a session may have silenced or redirected its warnings."""
    if _in_use:
        _mend(Path(_in_use))


@contextlib.contextmanager
def compilation_cache() -> Iterator[None]:
    """For a command: point JAX at the cache before it is imported, unless the user has chosen a place or none can be
    written.

    A folder that the user chose may serve other programs too, so its size is left to them.
    """
    own = None if _FOLDER in os.environ else _own_folder()
    if own:
        os.environ[_FOLDER] = str(own)
    os.environ.setdefault(_LEAST_SECONDS, "0")
    try:
        with warnings.catch_warnings():
            if folder := os.environ.get(_FOLDER):
                _mend(Path(folder))
            yield
    finally:
        if own:
            trim(own, MOST_BYTES)


def _own_folder() -> Path | None:
    try:
        base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or Path.home() / ".cache"
        folder = Path(base, "jaxval", "compiled")
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None


def _made(folder: object) -> Path:
    if not isinstance(folder, str | os.PathLike) or folder == "":
        raise InputError(f"use_cache takes the path of a folder, not {folder!r}. Leave it out for the usual folder.")
    path = user_path(folder).absolute()  # the session may change its working folder
    check_folder(path, "use_cache")
    try:
        path.mkdir(parents=True, exist_ok=True, mode=0o700)
    except OSError as error:
        raise InputError(f"Cannot write to {path}: {error.strerror}. Give use_cache another folder.") from None
    return path


@dataclass
class _Mender:
    """Shows warnings, but removes a program's entries when JAX cannot read one. JAX then compiles and writes it afresh.

    JAX never overwrites an entry that a kill or a full disk cut short. Its warning, which names only the program, is
    the one sign that it gives.
    """

    folder: Path
    show: Callable[..., None]

    def __call__(self, message: Warning | str, *details: Any, **more: Any) -> None:
        unreadable = re.match(_UNREADABLE, str(message))
        if not unreadable or not _removed(self.folder, unreadable[1]):
            self.show(message, *details, **more)


def _mend(folder: Path) -> None:
    show = warnings.showwarning
    warnings.showwarning = _Mender(folder, show.show if isinstance(show, _Mender) else show)
    warnings.filterwarnings("always", _UNREADABLE)


def _removed(folder: Path, program: str) -> bool:
    try:
        for entry in folder.iterdir():
            if entry.name.startswith(f"{program}-"):
                entry.unlink(missing_ok=True)
    except OSError:
        return False
    return True


def trim(folder: Path, most_bytes: int) -> None:
    """Remove the entries that have gone longest unused, until the rest fit."""
    entries = []
    for parent, _, names in os.walk(folder):  # a GPU's tuning results are in a folder of their own
        for name in names:
            path = os.path.join(parent, name)
            with contextlib.suppress(OSError):  # another run may be trimming too
                facts = os.stat(path)
                entries.append((max(facts.st_atime, facts.st_mtime), facts.st_size, path))
    total = 0
    for _last_used, size, path in sorted(entries, reverse=True):
        total += size
        if total > most_bytes:
            with contextlib.suppress(OSError):
                os.unlink(path)
