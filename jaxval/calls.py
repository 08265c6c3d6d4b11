"""What every public function does around its work: float64, the device, warnings and progress."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from jaxval.cache import keep_mending
from jaxval.engine.run.batches import Arrays, Work, run_batches
from jaxval.engine.run.checkpoint import Checkpoint
from jaxval.engine.run.devices import computing_on, devices_for
from jaxval.errors import JaxvalWarning
from jaxval.numerics.memory_maps import make_room
from jaxval.options.run import Running
from jaxval.resuming import checkpoint_notes

Source: TypeAlias = pd.DataFrame | str | Path | None


@contextlib.contextmanager
def computing(running: Running | None = None) -> Iterator[None]:
    """Compute in float64, on the chosen device and cores, without changing the user's JAX settings."""
    keep_mending()
    make_room()
    if running and running.scheduler is not None:
        from jaxval.engine.run.cluster import connect

        with connect(running.scheduler):
            pass  # a wrong address is found before any fit, not after
    device = devices_for(running)[0] if running and (running.device or running.scheduler is not None) else None
    with computing_on(device, running.workers if running else None):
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
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

    # A label may hold a user's name for a model, which Rich must read as neither a format nor markup.
    name = TextColumn("{task.description}", markup=False)
    columns = (name, BarColumn(), MofNCompleteColumn(), TimeRemainingColumn(elapsed_when_finished=True))
    with Progress(*columns, console=Console(stderr=True), redirect_stdout=False, refresh_per_second=4) as bar:
        task = bar.add_task(label, total=total)
        yield lambda count: bar.advance(task, count)


def run_long(
    label: str, work: Work, total: int, chunk: int, running: Running, checkpoint: Checkpoint | None
) -> tuple[Arrays, list[str]]:
    """Run batches under a progress bar. Also returns notes on what a checkpoint supplied."""
    make_room()  # one call may run many models
    with progress(label, total, running) as advance:
        results = run_batches(work, total, chunk, running, checkpoint, advance, f"{label.lower()} results")
    return results, checkpoint_notes(label, checkpoint, total)
