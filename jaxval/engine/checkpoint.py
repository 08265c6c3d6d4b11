"""Finished batches on disk, so that an interrupted run resumes.

A checkpoint is a folder: `checkpoint.json` holds the format version and a fingerprint of the data and options, and
each `batches-*.npz` holds `ranges` (start, stop) and the results' arrays for those ranges, one after another.
"""

from __future__ import annotations

import contextlib
import io
import json
import time
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxval.errors import InputError
from jaxval.files import write_files

FORMAT_VERSION = 1
_SECONDS_BETWEEN_SAVES = 1.0
_MANIFEST = "checkpoint.json"

Arrays = dict[str, np.ndarray]


class Finished(NamedTuple):
    start: int
    stop: int
    arrays: Arrays


class Checkpoint:
    def __init__(self, folder: str | Path, fingerprint: str) -> None:
        self.folder, self.fingerprint = Path(folder), fingerprint
        self.damaged: list[str] = []  # files that could not be read; their batches are computed again
        self.resumed = 0
        self._unsaved: list[Finished] = []
        self._saved_at = time.monotonic()
        self._check()

    def _files(self) -> list[Path]:
        return sorted(self.folder.glob("batches-*.npz"))

    def _check(self) -> None:
        manifest = self.folder / _MANIFEST
        if not manifest.exists() and not self._files():
            return
        remedy = "Run the earlier command again to finish it, delete that folder, or give --checkpoint another."
        try:
            stored = json.loads(manifest.read_bytes())
            version, fingerprint = stored["format_version"], stored["fingerprint"]
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(f"The checkpoint in {self.folder} cannot be read. Delete that folder.") from None
        if version != FORMAT_VERSION:
            raise InputError(f"The checkpoint in {self.folder} has format {version}, from a newer jaxval. {remedy}")
        if fingerprint != self.fingerprint:
            raise InputError(f"The checkpoint in {self.folder} is from other data or options. {remedy}")

    def load(self) -> Iterator[Finished]:
        for path in self._files():
            try:
                with np.load(path, allow_pickle=False) as stored:
                    arrays = {name: stored[name] for name in stored.files}
                ranges = arrays.pop("ranges").tolist()
            except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
                self.damaged.append(path.name)
                path.unlink()
                continue
            offset = 0
            for start, stop in ranges:
                yield Finished(start, stop, {name: a[offset : offset + stop - start] for name, a in arrays.items()})
                offset += stop - start
            self.resumed += offset

    def add(self, finished: Finished) -> None:
        self._unsaved.append(finished)
        if time.monotonic() - self._saved_at > _SECONDS_BETWEEN_SAVES:
            self.flush()

    def flush(self) -> None:
        unsaved, self._unsaved = self._unsaved, []
        if not unsaved:
            return
        arrays = {name: np.concatenate([each.arrays[name] for each in unsaved]) for name in unsaved[0].arrays}
        buffer = io.BytesIO()
        np.savez(buffer, allow_pickle=False, ranges=np.array([each[:2] for each in unsaved]), **arrays)
        manifest = json.dumps({"format_version": FORMAT_VERSION, "fingerprint": self.fingerprint})
        write_files(self.folder, {_MANIFEST: manifest, f"batches-{unsaved[0].start:012d}.npz": buffer.getvalue()})
        self._saved_at = time.monotonic()


def discard(folder: str | Path) -> None:
    """Remove a checkpoint's own files, and its folder if that empties it."""
    folder = Path(folder)
    for path in (*folder.glob("batches-*.npz"), *folder.glob(".*.part"), folder / _MANIFEST):
        path.unlink(missing_ok=True)
    with contextlib.suppress(OSError):
        folder.rmdir()
