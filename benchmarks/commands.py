"""Whole commands on Norway with an empty cache, which is what a user first waits for.

`python -m benchmarks.commands OTHER_TREE` times another checkout beside this one, and checks that they agree.
"""

from __future__ import annotations

import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.harness import Figure, require_equal
from benchmarks.support.processes import ROOT, Ran, run_jaxval

TURNS = 3
_NATIONAL = "--censor=-1 --form multiplicative --heteroskedastic mean --random-intercept tto"


class Command(NamedTuple):
    words: str
    file: str
    columns: list[str]  # that two checkouts must agree on
    tolerance: float


_INTERVALS = ("value_set.csv", ["value", "se", "lower", "upper"], 1e-5)
COMMANDS = {
    "censored heteroskedastic hybrid, no bootstrap": Command("fit --censor=-1 --heteroskedastic levels", *_INTERVALS),
    "censored heteroskedastic hybrid, 100,000 replicates": Command(
        "fit --censor=-1 --heteroskedastic levels --bootstrap 100000", *_INTERVALS
    ),
    "national model, 10,000 replicates": Command(f"fit {_NATIONAL} --weights weight --bootstrap 10000", *_INTERVALS),
    "national model, 1,000 simulated studies": Command(
        f"simulate {_NATIONAL} --studies 1000", "summary.csv", ["truth", "bias", "rmse"], 1e-4
    ),
    "censored hybrid with a random intercept, cross-validated": Command(
        "validate --censor=-1 --random-intercept tto", "validation_folds.csv", ["loglik"], 1e-3
    ),
}


def _cold(tree: Path, command: Command, data: Path) -> tuple[Ran, np.ndarray]:
    tables = [f"--{kind}={data / 'norway' / kind}.csv" for kind in ("tto", "dce")]
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch, "out")
        ran = run_jaxval([*command.words.split(), *tables], out, tree)
        return ran, pd.read_csv(out / command.file)[command.columns].to_numpy()


def _spread(runs: list[Ran]) -> str:
    seconds = sorted(ran.seconds for ran in runs)
    return f"{', '.join(f'{each:.1f}' for each in seconds)} s; {max(ran.gigabytes for ran in runs):.2f} GB"


def _median(runs: list[Ran]) -> float:
    return float(np.median([ran.seconds for ran in runs]))


def run(data: Path) -> list[Figure]:
    figures = []
    for name, command in COMMANDS.items():
        runs = [_cold(ROOT, command, data)[0] for _ in range(TURNS)]
        figures.append(Figure(f"Command, no cache: {name}", _median(runs), "s", None, _spread(runs)))
    return figures


def against(other: Path, data: Path) -> None:
    """The two take turns, since a shared host's speed drifts. The ratio is of their medians."""
    for name, command in COMMANDS.items():
        their_runs = []
        runs = []
        for _ in range(TURNS):
            their_run, theirs = _cold(other, command, data)
            ran, ours = _cold(ROOT, command, data)
            agreement = require_equal(name, float(np.abs(ours - theirs).max()), command.tolerance)
            their_runs.append(their_run)
            runs.append(ran)
        ratio = _median(their_runs) / _median(runs)
        print(f"{name}: {ratio:.2f}×, {_spread(runs)} against {_spread(their_runs)}; {agreement}", flush=True)


if __name__ == "__main__":
    against(Path(sys.argv[1]).resolve(), ROOT.parent / "shared" / "data")
