"""Finished batches on disk, so that an interrupted run resumes.

A checkpoint is a folder: `checkpoint.json` holds the format version and a fingerprint of the data and options, and
each `batches-*.npz` holds `ranges` (start, stop) and the results' arrays for those ranges, one after another. A batch
file repeats the `fingerprint`, which tells apart two runs that began in one folder at the same moment, and has a
`checksum` of its ranges and results. `old_checkpoints` deals with those that lack these two.
"""

from __future__ import annotations

import contextlib
import io
import json
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxval import old_checkpoints
from jaxval.archives import read_arrays
from jaxval.errors import InputError
from jaxval.files import claimed, write_files
from jaxval.locking import retrying

FORMAT_VERSION = 1
_SECONDS_BETWEEN_SAVES = 1.0
_MANIFEST = "checkpoint.json"
_REMEDY = "Run the earlier command again to finish it, delete that folder, or give --checkpoint another."

Arrays = dict[str, np.ndarray]


class Finished(NamedTuple):
    start: int
    stop: int
    arrays: Arrays


def _unreadable(path: Path, error: OSError) -> InputError:
    return InputError(f"Cannot read {path}: {error.strerror or error}. Fix that, and run again.")


def _checksum(arrays: Arrays) -> int:
    checksum = 0
    for name, array in sorted(arrays.items()):
        checksum = zlib.crc32(f"{name} {array.dtype.str} {array.shape}".encode() + array.tobytes(), checksum)
    return checksum


class Checkpoint:
    def __init__(self, folder: str | Path, fingerprint: str) -> None:
        self.folder = Path(folder)
        self.fingerprint = fingerprint
        self.damaged: list[str] = []  # files that could not be read; their batches are computed again
        self.resumed = 0
        self._has_checksums = True
        self._shapes: dict[str, tuple[int, ...]] | None = None  # of one item's results, in the first saved batch
        self._unsaved: list[Finished] = []
        self._saved_at = time.monotonic()
        self._check()

    def _files(self) -> list[Path]:
        return sorted(self.folder.glob("batches-*.npz"))

    def _check(self) -> None:
        manifest = self.folder / _MANIFEST
        if not manifest.exists() and not self._files():
            return
        try:
            stored = json.loads(retrying(manifest.read_bytes))
            is_newer = stored["format_version"] > FORMAT_VERSION
            fingerprint = stored["fingerprint"]
        except PermissionError as error:
            raise _unreadable(manifest, error) from None
        except (OSError, ValueError, KeyError, TypeError, RecursionError):
            raise self._damage() from None
        if is_newer:
            raise InputError(f"The checkpoint in {self.folder} has the format of a newer jaxval. {_REMEDY}")
        self._require_own(fingerprint)
        self._has_checksums = "checksums" in stored

    def _damage(self) -> InputError:
        return InputError(f"The checkpoint in {self.folder} is damaged, and cannot be read. Delete that folder.")

    def _require_alike(self, arrays: Arrays) -> None:
        """Saved results must have the names and shapes of each other, and of those that are computed now."""
        if self._shapes not in (None, {name: array.shape[1:] for name, array in arrays.items()}):
            raise self._damage()

    def _require_own(self, fingerprint: str) -> None:
        # What follows a + stands for a user's own code, which earlier releases did not record.
        if fingerprint not in (self.fingerprint, self.fingerprint.partition("+")[0]):
            raise InputError(f"The checkpoint in {self.folder} is from other data or options. {_REMEDY}")

    def load(self) -> Iterator[Finished]:
        for path in self._files():
            try:
                content = retrying(path.read_bytes)
            except OSError as error:
                raise _unreadable(path, error) from None
            try:
                fingerprint, ranges, arrays = self._unpacked(content)
            except (ValueError, KeyError, TypeError):
                self.damaged.append(path.name)
                with contextlib.suppress(OSError):
                    retrying(path.unlink)
                continue
            self._require_own(fingerprint)
            self._require_alike(arrays)
            self._shapes = {name: array.shape[1:] for name, array in arrays.items()}
            offset = 0
            for start, stop in ranges:
                yield Finished(start, stop, {name: a[offset : offset + stop - start] for name, a in arrays.items()})
                offset += stop - start
            self.resumed += offset

    def _unpacked(self, content: bytes) -> tuple[str, list[list[int]], Arrays]:
        """A batch file's fingerprint, ranges and results."""
        arrays = read_arrays(io.BytesIO(content))
        fingerprint = str(arrays.pop("fingerprint", self.fingerprint))
        if not self._has_checksums and "checksum" not in arrays:
            arrays = old_checkpoints.checked_batch(arrays)
        elif arrays.pop("checksum").item() != _checksum(arrays):
            raise ValueError("the checksum differs")
        return fingerprint, arrays.pop("ranges").tolist(), arrays

    def add(self, finished: Finished | None) -> None:
        """Save what has finished, at most once a second. None says only that time has passed."""
        if finished:
            self._require_alike(finished.arrays)
            self._unsaved.append(finished)
        if time.monotonic() - self._saved_at > _SECONDS_BETWEEN_SAVES:
            self.flush()

    def flush(self) -> None:
        unsaved = self._unsaved
        self._unsaved = []
        if not unsaved:
            return
        arrays = {name: np.concatenate([each.arrays[name] for each in unsaved]) for name in unsaved[0].arrays}
        buffer = io.BytesIO()
        arrays["ranges"] = np.array([each[:2] for each in unsaved])
        np.savez(buffer, allow_pickle=False, fingerprint=self.fingerprint, checksum=_checksum(arrays), **arrays)
        self._check()
        if not (self.folder / _MANIFEST).exists():
            manifest = json.dumps(
                {"format_version": FORMAT_VERSION, "fingerprint": self.fingerprint, "checksums": True}
            )
            write_files(self.folder, {_MANIFEST: manifest})
        write_files(self.folder, {f"batches-{unsaved[0].start:012d}.npz": buffer.getvalue()})
        self._saved_at = time.monotonic()

    def discard(self) -> None:
        """Remove this run's files, and the folder if that empties it. Another run's are left alone."""
        with contextlib.suppress(InputError, OSError):
            self._check()
            if not self.folder.exists():
                return
            with claimed(self.folder):
                for path in (*self._files(), *self.folder.glob(_MANIFEST)):
                    retrying(path.unlink)
            self.folder.rmdir()
