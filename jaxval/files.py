"""Writing outputs whole, one writer at a time, and never over an input."""

from __future__ import annotations

import contextlib
import errno
import json
import os
import re
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import BinaryIO

from jaxval.errors import InputError
from jaxval.locking import locked, retrying

Content = str | bytes | Callable[[BinaryIO], object]  # the last writes to an open file, for content too big to copy

_LOCK = ".jaxval.lock"
_HIDDEN = re.compile(r"\.(?P<name>.+)\.[0-9a-f]{8}\.(?P<suffix>part|old)")
_ABANDONED_SECONDS = 24 * 3600  # without a lock, only its age shows that nobody is still writing a draft


def user_path(path: str | os.PathLike[str]) -> Path:
    """With `~` as the home folder. Python and Windows' shells leave that to the program."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Give the file or folder as one path, not as {type(path).__name__}.")
    if "\0" in str(path):
        raise InputError(f"The path {str(path)!r} has a null character. Write it with / in place of each backslash.")
    if os.name == "nt" and Path(path).parts[:1] != ("~",):
        return Path(path)  # Windows would take ~old.csv for the home of a user named old.csv
    return Path(os.path.expanduser(path))


def check_folder(folder: str | Path, flag: str = "--out") -> None:
    """Refuse early an output folder that could not be written, so that no long run is lost."""
    whole = user_path(folder).absolute()
    existing = next((path for path in (whole, *whole.parents) if os.path.exists(path)), None)
    if existing is None:
        raise InputError(f"Cannot write to {folder}: there is no drive {whole.anchor}. Give {flag} another folder.")
    if not existing.is_dir():
        raise InputError(f"Cannot write to {folder}: {existing} is a file. Give {flag} a folder.")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f"Cannot write to {folder}: no permission. Give {flag} another folder.")


def check_not_input(targets: Iterable[Path], inputs: Iterable[str | Path]) -> None:
    sources = [source for source in map(user_path, inputs) if os.path.exists(source)]
    for target in map(user_path, targets):
        if os.path.exists(target) and any(target.samefile(source) for source in sources):
            raise InputError(f"{target} is an input, and would be overwritten. Give --out another place.")


def write_files(
    folder: str | Path,
    contents: Mapping[str, Content],
    *,
    inputs: Iterable[str | Path] = (),
    stale: Iterable[str] | Callable[[], Iterable[str]] = (),
) -> list[Path]:
    """Write files into a folder: all of them, or else none, with the earlier files as they were.

    `stale` names files that an earlier run may have left and that would now mislead; they are removed. If that depends
    on what the folder holds, give a function, which is called once no other run can change the folder.
    """
    folder = user_path(folder)
    check_folder(folder)
    with _naming(folder):
        folder.mkdir(parents=True, exist_ok=True)
    with claimed(folder) as journal:
        targets = [folder / name for name in contents]
        outdated = [folder / name for name in (stale() if callable(stale) else stale) if name not in contents]
        check_not_input([*targets, *outdated], inputs)
        token = uuid.uuid4().hex[:8]
        drafts = {target: _hidden(target, token, "part") for target in targets}
        try:
            for target, content in zip(targets, contents.values(), strict=True):
                with _naming(target):
                    _write(drafts[target], content)
            _put_in_place(folder, drafts, outdated, token, journal)
        finally:
            _remove(drafts.values())
        replaced = {path.name for path in (*targets, *outdated)}
        _remove(path for path, name in _hidden_files(folder, "old") if name in replaced)
    return targets


@contextlib.contextmanager
def claimed(folder: Path) -> Iterator[BinaryIO]:
    """Keep other writers out of a folder, and clear up after any that was killed there.

    Gives the journal: a file in which to say, for the next writer, what is about to be moved.
    """
    with contextlib.ExitStack() as held:
        with _naming(folder / _LOCK):
            journal, exclusive = held.enter_context(locked(folder / _LOCK))
            if exclusive:
                _recover(folder, journal.read())
            journal.seek(0)
            journal.truncate()
        for draft, _ in _hidden_files(folder, "part"):
            with contextlib.suppress(OSError):
                if exclusive or time.time() - draft.stat().st_mtime > _ABANDONED_SECONDS:
                    draft.unlink()
        yield journal


def is_plain_name(name: object) -> bool:
    """Whether a name that was read from a file can only mean a file beside it."""
    return isinstance(name, str) and name not in ("", "..") and Path(name).name == name


def _hidden(path: Path, token: str, suffix: str) -> Path:
    """Where one save keeps a file's draft (`part`), or the earlier file of that name (`old`)."""
    return path.with_name(f".{path.name}.{token}.{suffix}")


def _hidden_files(folder: Path, suffix: str) -> list[tuple[Path, str]]:
    """Each with the name that it stands for."""
    matches = ((path, _HIDDEN.fullmatch(path.name)) for path in folder.glob(f".*.{suffix}"))
    return [(path, match["name"]) for path, match in matches if match]


def _recover(folder: Path, journal: bytes) -> None:
    """Put back the earlier files that a killed save was replacing, unless all of its own had arrived."""
    try:
        noted = json.loads(journal)
        token = noted["token"]
        set_aside = {folder / name: _hidden(folder / name, token, "old") for name in noted["earlier"]}
        written_at = {folder / name: stamp for name, stamp in noted["written_at"].items()}
        if not all(map(is_plain_name, (token, *noted["earlier"], *noted["written_at"]))):
            return
    except (ValueError, TypeError, KeyError, AttributeError):
        return  # nothing was moved before the journal was whole
    drafts = {target: _hidden(target, token, "part") for target in written_at}
    # A file that has changed since is the user's, and stays.
    arrived = [
        target
        for target, stamp in written_at.items()
        if not drafts[target].exists() and target.exists() and target.stat().st_mtime_ns == stamp
    ]
    if len(arrived) == len(drafts):
        _remove(set_aside.values())
    else:
        _undo([*set_aside.items(), *((drafts[target], target) for target in arrived)])


@contextlib.contextmanager
def _naming(path: Path) -> Iterator[None]:
    """Turn a failure into an error that names the user's file, and not its draft."""
    try:
        yield
    except OSError as error:
        refused = isinstance(error, PermissionError) and os.path.isfile(path)
        remedy = "If it is open in another program, such as Excel, close it" if refused else "Fix that"
        cause = str(error.strerror or error).rstrip(".")
        raise InputError(f"Cannot write {path}: {cause}. No file was changed. {remedy}, and run again.") from None


def _write(draft: Path, content: Content) -> None:
    with draft.open("wb") as stream:
        if callable(content):
            content(stream)
        else:
            stream.write(content.encode() if isinstance(content, str) else content)
        stream.flush()
        os.fsync(stream.fileno())


def _remove(paths: Iterable[Path]) -> None:
    for path in paths:
        with contextlib.suppress(OSError):
            retrying(os.unlink, path)


def _put_in_place(
    folder: Path, drafts: Mapping[Path, Path], outdated: list[Path], token: str, journal: BinaryIO
) -> None:
    """The earlier files all leave before a new one arrives, so not even a kill leaves a mixture of two results.

    The last file is the one that lists the others. It is the first to leave and the last to arrive.
    """
    earlier = [path for path in (*reversed(list(drafts)), *outdated) if os.path.lexists(path)]
    for path in earlier:
        with _naming(path):
            if path.is_dir():
                raise IsADirectoryError(errno.EISDIR, "It is a folder")
            if os.name == "nt" and not os.access(path, os.W_OK):  # Windows would move it aside, but never delete it
                raise OSError("It is read-only")
            # This changes nothing, but Windows refuses it if the file is open. The folder stays whole while we wait.
            retrying(os.replace, path, path)
    if len(drafts) <= 1 and not outdated:  # one replacement is atomic as it is
        _move_in(drafts)
        return
    set_aside = {path: _hidden(path, token, "old") for path in earlier}
    with _naming(folder):
        written_at = {target.name: draft.stat().st_mtime_ns for target, draft in drafts.items()}
        noted = {"token": token, "earlier": [path.name for path in earlier], "written_at": written_at}
        journal.write(json.dumps(noted).encode())
    try:
        for path, aside in set_aside.items():
            with _naming(path):
                retrying(os.replace, path, aside)
        _move_in(drafts)
    except BaseException:
        _undo([*set_aside.items(), *((draft, target) for target, draft in drafts.items())])
        raise


def _move_in(drafts: Mapping[Path, Path]) -> None:
    for target, draft in drafts.items():
        with _naming(target):
            retrying(os.replace, draft, target)


def _undo(moves: list[tuple[Path, Path]]) -> None:
    """The disk says which moves were made, because Ctrl-C can fall between a move and any note of it."""
    for source, destination in reversed(moves):
        if os.path.lexists(source) or not os.path.lexists(destination):
            continue
        try:
            retrying(os.replace, destination, source)
        except OSError as error:
            raise InputError(
                f"Writing to {source.parent} failed, and so did moving {destination.name} back to {source.name}: "
                f"{error.strerror or error}. The folder is incomplete; earlier files are kept there as .NAME.*.old. "
                "Close any program that has its files open, and run again."
            ) from None
