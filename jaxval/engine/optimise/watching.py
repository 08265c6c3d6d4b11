"""How a long search on the host shows its progress and keeps its state, without knowing who watches it."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar

State = TypeVar("State")


class Watcher:
    """As it stands, it shows and keeps nothing. A search's state is a pytree of arrays, whose shapes do not change."""

    def stage(self, doing: str) -> None:
        """The fit turns to something else."""

    def begin(self, first: State) -> State:
        """Where a new search starts: at `first`, or where an earlier run of the same search had got to."""
        return first

    def step(self, state: Any, loglik: float | None) -> None:
        """The search that began last has got this far."""


_WATCHER: ContextVar[Watcher | None] = ContextVar("watcher", default=None)


def watcher() -> Watcher:
    """This thread's."""
    return _WATCHER.get() or Watcher()


@contextlib.contextmanager
def watched_by(chosen: Watcher) -> Iterator[None]:
    before = _WATCHER.set(chosen)
    try:
        yield
    finally:
        _WATCHER.reset(before)


def iterated(
    step: Callable[[State], State], state: State, going: Callable[[State], Any], loglik: Callable[[State], Any]
) -> State:
    """Take steps while the state is `going`, under the watcher."""
    watching = watcher()
    state = watching.begin(state)
    while going(state):
        state = step(state)
        watching.step(state, loglik(state))
    return state
