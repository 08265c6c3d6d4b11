"""Timing, and the one shape in which every benchmark reports."""

from __future__ import annotations

import importlib
import os
import resource
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from threadpoolctl import threadpool_limits

T = TypeVar("T")


@dataclass(frozen=True)
class Figure:
    """One measured figure. `target` is a floor, or a ceiling if `at_most`; `detail` says how it was made."""

    name: str
    value: float
    unit: str
    target: float | None = None
    detail: str = ""
    at_most: bool = False

    @property
    def met(self) -> bool:
        return self.target is None or (self.value <= self.target if self.at_most else self.value >= self.target)


def timed(call: Callable[[], T]) -> tuple[float, T]:
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result


def best_of(call: Callable[[], T], repeats: int = 3) -> tuple[float, T]:
    return min((timed(call) for _ in range(repeats)), key=lambda run: run[0])


def peer_best(call: Callable[[], T], repeats: int = 2) -> tuple[float, T]:
    """A peer's best time over its possible numbers of BLAS threads."""
    runs = []
    for threads in sorted({1, os.cpu_count() or 1}):
        with threadpool_limits(threads):
            runs.append(best_of(call, repeats))
    return min(runs, key=lambda run: run[0])


def require_equal(name: str, difference: float, tolerance: float) -> str:
    """Stop if jaxval and its peer disagree; a ratio between different answers means nothing."""
    if not difference <= tolerance:
        raise SystemExit(f"{name}: the answers differ by {difference:.2g}, more than {tolerance:g}.")
    return f"answers within {difference:.0e}"


def peak_gigabytes() -> float:
    """Peak resident memory of this process so far (Linux reports kilobytes)."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def measure(name: str, data: Path) -> list[Figure]:
    return importlib.import_module(f"benchmarks.{name}").run(data)
