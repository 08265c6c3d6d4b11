"""What a long fit says while it runs, and the checkpoint from which it resumes.

A fit is a fixed sequence of searches. Each has a checkpoint of one item: the arrays of its latest state, and of its
first. A second run goes through the same sequence, and takes up each search where the first run left it.
"""

from __future__ import annotations

import contextlib
import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxval.engine.optimise.watching import State, Watcher, watched_by
from jaxval.engine.run.checkpoint import Arrays, Checkpoint, Finished
from jaxval.errors import InputError, JaxvalError
from jaxval.options.run import Running
from jaxval.problem.problem import Problem
from jaxval.resuming import Checkpoints
from jaxval.said import say, say_note

_VERSION = 1  # of the searches' states
_SECONDS_BETWEEN_SAVES = 15.0  # so a fit that is shorter than this writes nothing
_SECONDS_BETWEEN_LINES = 3.0  # or a tenth of the time so far, if that is longer
_SAME_START = 1e-6


def _item(name: str, state: Any) -> Arrays:
    return {f"{name}_{place}": np.asarray(leaf)[None] for place, leaf in enumerate(jax.tree.leaves(state))}


class FitProgress(Watcher):
    def __init__(self, identity: tuple[Any, ...], code: str, quiet: bool, checkpoints: Checkpoints) -> None:
        self.identity = identity
        self.code = code
        self.quiet = quiet
        self.checkpoints = checkpoints
        self.began = self.said_at = self.saved_at = time.monotonic()
        self.doing = ""
        self.steps = 0
        self.searches: list[tuple[Checkpoint | None, Any]] = []  # each one's checkpoint and first state
        self.unsaved: dict[int, Any] = {}  # the latest states, by search

    def _say(self, text: str) -> None:
        self.said_at = time.monotonic()
        if not self.quiet:
            say(f"Fit, {self.said_at - self.began:.0f} s: {text}")

    def stage(self, doing: str) -> None:
        self.doing = doing
        self.steps = 0
        self._say(doing)

    def _open(self) -> Checkpoint | None:
        """The state of some other fit is given up: that fit's results would have been replaced by these."""
        part = f"search-{len(self.searches)}"
        try:
            return self.checkpoints.open("search", _VERSION, *self.identity, part=part, code=self.code)
        except InputError:
            assert self.checkpoints.folder is not None
            for pattern in ("batches-*.npz", "checkpoint.json"):
                for path in (self.checkpoints.folder / part).glob(pattern):
                    with contextlib.suppress(OSError):
                        path.unlink()
            self._say("a saved search was damaged, or of other data or options, and is begun again")
        return self.checkpoints.open("search", _VERSION, *self.identity, part=part, code=self.code)

    def begin(self, first: State) -> State:
        checkpoint = self._open()
        self.searches.append((checkpoint, first))
        for saved in list(checkpoint.load()) if checkpoint else ():
            begun = _item("first", first)
            if all(_is_close(saved.arrays.get(name), array) for name, array in begun.items()):
                self._say(f"{self.doing}, resumed from a checkpoint")
                leaves = [saved.arrays[name][0] for name in _item("latest", first)]
                resumed: State = jax.tree.unflatten(jax.tree.structure(first), leaves)
                return resumed
        return first

    def step(self, state: Any, loglik: float | None) -> None:
        self.steps += 1
        self.unsaved[len(self.searches) - 1] = state
        now = time.monotonic()
        if now - self.said_at > max(_SECONDS_BETWEEN_LINES, (now - self.began) / 10):
            height = "" if loglik is None else f", log-likelihood {loglik:,.2f}"
            self._say(f"{self.doing}, step {self.steps:,}{height}")
        if now - self.saved_at > _SECONDS_BETWEEN_SAVES:
            self.save()

    def save(self) -> None:
        if time.monotonic() - self.began < _SECONDS_BETWEEN_SAVES:
            return
        for number, state in self.unsaved.items():
            checkpoint, first = self.searches[number]
            if checkpoint:
                own = Checkpoint(checkpoint.folder, checkpoint.fingerprint)  # which knows of no earlier shapes
                own.add(Finished(0, 1, _item("first", first) | _item("latest", state)))
                own.flush()
        self.unsaved = {}
        self.saved_at = time.monotonic()

    def discard(self) -> None:
        for checkpoint, _ in self.searches:
            if checkpoint:
                checkpoint.discard()


def _is_close(saved: np.ndarray | None, own: np.ndarray) -> bool:
    return saved is not None and saved.shape == own.shape and np.allclose(saved, own, _SAME_START, equal_nan=True)


def _say_reading(problem: Problem) -> None:
    study = problem.study
    tables = (f"{len(table):,} rows of {study.sources.get(kind, kind)}" for kind, table in study.tables.items())
    say(f"Read {len(problem.people):,} respondents, {study.instrument.name}: {', '.join(tables)}.")
    for note in study.notes:
        say_note(note)


@contextlib.contextmanager
def showing_progress(problem: Problem, code: str, running: Running, checkpoints: Checkpoints) -> Iterator[None]:
    """Around the search for an estimate. If it finds that there is none, it leaves no checkpoint."""
    if not running.quiet:
        _say_reading(problem)
    progress = FitProgress((problem.fingerprint, problem.model.spec), code, running.quiet, checkpoints)
    progress.stage("searching")
    try:
        with watched_by(progress):
            yield
    except KeyboardInterrupt:
        progress.save()
        raise
    except JaxvalError:
        progress.discard()
        raise
    progress.save()
