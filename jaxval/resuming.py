"""The checkpoints of one call: where they are, what identifies their run, and when they go."""

from __future__ import annotations

import contextlib
import hashlib
import json
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxval.engine.run.checkpoint import Checkpoint
from jaxval.files import check_folder, user_path
from jaxval.instruments import Instrument
from jaxval.options.declaring import Options
from jaxval.options.run import Running
from jaxval.options.spec import CustomForm


class Checkpoints:
    def __init__(self, running: Running, out: str | Path | None) -> None:
        if running.checkpoint:
            check_folder(running.checkpoint, "--checkpoint")
        default = None if out is None else user_path(out) / ".checkpoint"
        self.folder = user_path(running.checkpoint) if running.checkpoint else default
        self._opened: list[Checkpoint] = []

    def open(self, *identity: Any, part: str = "", code: str = "") -> Checkpoint | None:
        """The checkpoint of the run that `identity` (plain data and options) describes. Refuses another run's."""
        if self.folder is None:
            return None
        described = json.dumps(identity, sort_keys=True, default=_plain)
        fingerprint = "+".join(hashlib.sha256(text.encode()).hexdigest() for text in (described, code) if text)
        self._opened.append(Checkpoint(self.folder / part, fingerprint))
        return self._opened[-1]

    def close(self) -> None:
        """Remove those that this call opened. Call once the results are safe."""
        for checkpoint in self._opened:
            checkpoint.discard()
        if self.folder and self._opened:
            with contextlib.suppress(OSError):
                self.folder.rmdir()


def _plain(value: Any) -> Any:
    """Options count only where they differ from their defaults, so that a release that adds one can still resume."""
    if isinstance(value, Options):
        return value.changed()
    if isinstance(value, Instrument):
        return value.dimensions, value.levels
    return value.start if isinstance(value, CustomForm) else str(value)


def digest(*trees: Any) -> str:
    """Of all the numbers in some pytrees, to seven decimals: a fit may differ beyond them between machines."""
    total = hashlib.sha256()
    for leaf in jax.tree.leaves(trees):
        total.update((np.round(np.asarray(leaf, float), 7) + 0.0).tobytes())
    return total.hexdigest()


def checkpoint_notes(label: str, checkpoint: Checkpoint | None, total: int, items: str = "") -> list[str]:
    notes = []
    if checkpoint and checkpoint.resumed:
        resumed = min(checkpoint.resumed, total)
        notes.append(f"{label}: resumed {resumed:,} of {f'{total:,} {items}'.strip()} from a checkpoint.")
    if checkpoint and checkpoint.damaged:
        notes.append(f"{label}: {len(checkpoint.damaged)} checkpoint files were damaged, and were computed again.")
    return notes
