"""What every public function does around its work: float64, the device, warnings, progress and checkpoints."""

from __future__ import annotations

import contextlib
import hashlib
import json
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import jax
import pandas as pd

from jaxval.engine.batches import Arrays, Work, devices_for, run_batches
from jaxval.engine.checkpoint import Checkpoint, discard
from jaxval.errors import JaxvalWarning
from jaxval.instruments import Instrument
from jaxval.options import Options
from jaxval.running import Running
from jaxval.spec import CustomForm

Source = pd.DataFrame | str | Path | None


@contextlib.contextmanager
def computing(running: Running | None = None) -> Iterator[None]:
    """Compute in float64, on the chosen device, without changing the user's JAX settings."""
    device = jax.default_device(devices_for(running)[0]) if running and running.device else contextlib.nullcontext()
    with jax.enable_x64(True), device, jax.numpy_rank_promotion("allow"):
        yield


def announce(messages: Iterable[str]) -> None:
    """Raise a result's warnings at the line that called the public function."""
    for message in messages:
        warnings.warn(message, JaxvalWarning, stacklevel=3)


@contextlib.contextmanager
def progress(label: str, total: int, running: Running) -> Iterator[Callable[[int], object]]:
    """A progress bar on standard error. The result advances it."""
    if running.quiet:
        yield lambda count: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

    columns = (label, BarColumn(), MofNCompleteColumn(), TimeRemainingColumn(elapsed_when_finished=True))
    with Progress(*columns, console=Console(stderr=True), redirect_stdout=False, refresh_per_second=4) as bar:
        task = bar.add_task(label, total=total)
        yield lambda count: bar.advance(task, count)


def checkpoint_folder(running: Running, out: str | Path | None) -> Path | None:
    return Path(running.checkpoint) if running.checkpoint else None if out is None else Path(out, ".checkpoint")


def _plain(value: Any) -> Any:
    """Options count only where they differ from their defaults, so that a release that adds one can still resume."""
    if isinstance(value, Options):
        return value.changed()
    if isinstance(value, Instrument):
        return value.dimensions, value.levels
    return value.start if isinstance(value, CustomForm) else str(value)


def open_checkpoint(folder: Path | None, *identity: Any) -> Checkpoint | None:
    """The checkpoint of the run that `identity` (plain data and options) describes. Refuses one from another run."""
    if folder is None:
        return None
    return Checkpoint(folder, hashlib.sha256(json.dumps(identity, sort_keys=True, default=_plain).encode()).hexdigest())


def close_checkpoint(folder: Path | None) -> None:
    """Call once the results are safe."""
    if folder is not None and folder.is_dir():
        for part in folder.glob("respondents-*/checkpoint.json"):
            discard(part.parent)
        discard(folder)


def run_long(
    label: str, work: Work, total: int, chunk: int, running: Running, checkpoint: Checkpoint | None
) -> tuple[Arrays, list[str]]:
    """Run batches under a progress bar. Also returns notes on what a checkpoint supplied."""
    with progress(label, total, running) as advance:
        results = run_batches(work, total, chunk, running, checkpoint, advance)
    return results, checkpoint_notes(label, checkpoint, total)


def checkpoint_notes(label: str, checkpoint: Checkpoint | None, total: int, items: str = "") -> list[str]:
    notes = []
    if checkpoint and checkpoint.resumed:
        notes.append(f"{label}: resumed {checkpoint.resumed:,} of {f'{total:,} {items}'.strip()} from a checkpoint.")
    if checkpoint and checkpoint.damaged:
        notes.append(f"{label}: {len(checkpoint.damaged)} checkpoint files were damaged, and were computed again.")
    return notes
