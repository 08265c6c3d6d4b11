"""Whole programs, timed from the start of the process to its exit, with no compilation cache."""

from __future__ import annotations

import contextlib
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[2]
_OWN_LIMIT = 900  # seconds


class Ran(NamedTuple):
    seconds: float
    gigabytes: float
    said: str
    finished: bool  # or else it was stopped at its time limit


def run_process(words: Sequence[object], folder: Path, limit: float, tree: Path = ROOT) -> Ran:
    """Runs a command in `folder`. Python imports jaxval and the benchmarks from `tree`."""
    command = [str(word) for word in words]
    with tempfile.TemporaryDirectory() as cache, tempfile.TemporaryFile("w+") as log:
        environment = {**os.environ, "PYTHONPATH": str(tree), "XDG_CACHE_HOME": cache}
        environment.pop("JAX_COMPILATION_CACHE_DIR", None)
        start = time.perf_counter()
        with subprocess.Popen(command, cwd=folder, env=environment, stdout=log, stderr=log, process_group=0) as child:

            def stop() -> None:
                """With any workers that it started."""
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(child.pid, signal.SIGKILL)

            timer = threading.Timer(limit, stop)
            timer.start()
            try:
                _, status, usage = os.wait4(child.pid, 0)
            finally:
                timer.cancel()
                stop()
        seconds = time.perf_counter() - start
        log.seek(0)
        said = log.read()
    if status and seconds < limit:
        raise SystemExit(f"{' '.join(command)} failed:\n{said[-2000:]}")
    return Ran(seconds, usage.ru_maxrss * 1024 / 1e9, said, finished=not status)


def run_jaxval(words: Sequence[object], out: Path, tree: Path = ROOT) -> Ran:
    ran = run_process([sys.executable, "-m", "jaxval", *words, "--out", out], out.parent, _OWN_LIMIT, tree)
    if not ran.finished:
        raise SystemExit(f"jaxval {words[0]} did not finish in {_OWN_LIMIT} s.")
    return ran
