"""Sharing files with other programs: outlasting their brief holds, and taking turns with other writers."""

from __future__ import annotations

import contextlib
import errno
import os
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple, TypeVar

T = TypeVar("T")

# Windows refuses to touch a file that a virus scanner, an indexer or a sync client has open, usually for a moment.
RETRY_SECONDS = (0.05, 0.1, 0.2, 0.4, 0.8, 1.6)
_POLL_SECONDS = 0.05
_SILENT_POLLS = 100
_HELD_BY_ANOTHER = (errno.EAGAIN, errno.EACCES, errno.EDEADLK)
_OPEN_FLAGS = os.O_RDWR | os.O_CREAT | getattr(os, "O_NOFOLLOW", 0) | getattr(os, "O_BINARY", 0)


def retrying(action: Callable[..., T], *arguments: object) -> T:
    """Carry out an action on a file, and outlast a brief refusal."""
    for seconds in RETRY_SECONDS:
        try:
            return action(*arguments)
        except PermissionError:
            time.sleep(seconds)
    return action(*arguments)


class Lock(NamedTuple):
    file: BinaryIO  # it still holds whatever a killed holder wrote there
    exclusive: bool  # False on a file system without locks, as some on networks are


@contextlib.contextmanager
def locked(path: Path) -> Iterator[Lock]:
    """Wait for the lock that is kept at `path`, which keeps out other threads and processes.

    The file exists only while the lock is held, or after a kill. The system releases a killed holder's lock.
    """
    lock = _acquire(path)
    try:
        yield lock
    finally:
        _release(lock, path)


def _acquire(path: Path) -> Lock:
    polls = 0
    while True:
        with contextlib.ExitStack() as unless_taken:
            file = unless_taken.enter_context(_opened(path))
            lock = _try_to_lock(file)
            # The last holder deletes the file, and a lock on a deleted file would keep nobody out.
            if lock and (not lock.exclusive or _is_at(file, path)):
                unless_taken.pop_all()
                return lock
        polls += 1
        if polls == _SILENT_POLLS:
            print(f"Waiting for another run that is writing to {path.parent}. Ctrl-C stops.", file=sys.stderr)
        time.sleep(_POLL_SECONDS)


def _opened(path: Path) -> BinaryIO:
    path.parent.mkdir(parents=True, exist_ok=True)  # the last holder may have removed it, if it was a checkpoint's
    return open(retrying(os.open, path, _OPEN_FLAGS, 0o666), "r+b", buffering=0)


def _try_to_lock(file: BinaryIO) -> Lock | None:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return None if error.errno in _HELD_BY_ANOTHER else Lock(file, exclusive=False)
    return Lock(file, exclusive=True)


def _is_at(file: BinaryIO, path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(file.fileno()), os.stat(path))
    except FileNotFoundError:
        return False


def _release(lock: Lock, path: Path) -> None:
    """Windows deletes no open file, so there the file is closed first, and stays if another writer has opened it."""
    with lock.file, contextlib.suppress(OSError):
        lock.file.truncate(0)
        if sys.platform == "win32":
            import msvcrt

            if lock.exclusive:
                lock.file.seek(0)
                msvcrt.locking(lock.file.fileno(), msvcrt.LK_UNLCK, 1)
            lock.file.close()
        retrying(os.unlink, path)
