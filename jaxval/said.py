"""Lines on standard error while work goes on. A command does not repeat at its end the notes that came early."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Iterator
from contextvars import ContextVar

_NOTES: ContextVar[set[str] | None] = ContextVar("notes", default=None)


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def say_note(note: str) -> None:
    said = _NOTES.get()
    if said is None or note not in said:
        say(f"Note: {note}")
    if said is not None:
        said.add(note)


@contextlib.contextmanager
def each_note_once() -> Iterator[None]:
    before = _NOTES.set(set())
    try:
        yield
    finally:
        _NOTES.reset(before)
