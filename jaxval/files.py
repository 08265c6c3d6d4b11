"""Writing outputs whole, and never over an input."""

from __future__ import annotations

import contextlib
import os
import uuid
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import BinaryIO

from jaxval.errors import InputError

Content = str | bytes | Callable[[BinaryIO], object]  # the last writes to an open file, for content too big to copy


def check_folder(folder: str | Path, flag: str = "--out") -> None:
    """Refuse early an output folder that could not be written, so that no long run is lost."""
    existing = next(path for path in (Path(folder).absolute(), *Path(folder).absolute().parents) if path.exists())
    if not existing.is_dir():
        raise InputError(f"Cannot write to {folder}: {existing} is a file. Give {flag} a folder.")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f"Cannot write to {folder}: no permission. Give {flag} another folder.")


def check_not_input(targets: Iterable[Path], inputs: Iterable[str | Path]) -> None:
    sources = [Path(source) for source in inputs if Path(source).exists()]
    for target in targets:
        if target.exists() and any(target.samefile(source) for source in sources):
            raise InputError(f"{target} is an input, and would be overwritten. Give --out another place.")


def write_files(
    folder: str | Path,
    contents: Mapping[str, Content],
    *,
    inputs: Iterable[str | Path] = (),
    stale: Iterable[str] = (),
) -> list[Path]:
    """Write files into a folder. None is put in place until all are on disk.

    `stale` names files that an earlier run may have left and that would now mislead; they are removed.
    """
    folder = Path(folder)
    check_folder(folder)
    targets = [folder / name for name in contents]
    outdated = [folder / name for name in stale if name not in contents]
    check_not_input([*targets, *outdated], inputs)
    drafts = [target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.part") for target in targets]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for target in targets:
            if target.is_dir():
                raise IsADirectoryError(21, f"{target.name} is a folder")
        for draft, content in zip(drafts, contents.values(), strict=True):
            with draft.open("wb") as stream:
                if callable(content):
                    content(stream)
                else:
                    stream.write(content.encode() if isinstance(content, str) else content)
                stream.flush()
                os.fsync(stream.fileno())
        for draft, target in zip(drafts, targets, strict=True):
            draft.replace(target)
        for path in outdated:
            path.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror or error}. Fix that, and run again.") from None
    finally:
        for draft in drafts:
            with contextlib.suppress(OSError):
                draft.unlink()
    return targets
