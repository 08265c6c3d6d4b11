"""Norway's bootstraps against other programs: each as a whole command with no cache, and by the replicate."""

from __future__ import annotations

import os
import shutil
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.harness import Figure, require_equal
from benchmarks.support.processes import ROOT, run_jaxval, run_process
from benchmarks.support.replicates import Timed

LIMIT = 120  # seconds for a peer
_KERNEL_REPLICATES = 20_000
_BIOGEME = Path(os.environ.get("BIOGEME_PYTHON", ROOT / "build" / "biogeme" / "bin" / "python")).absolute()
_PLAIN_JAX = (sys.executable, "-m", "benchmarks.peers.plain_jax")
# The spread of 20 parameters over 20 replicates is known to about a tenth, and drawing answers makes it a little less.
_SPREAD_TOLERANCE = 0.4


@dataclass(frozen=True)
class Model:
    name: str
    kinds: tuple[str, ...]
    options: dict[str, Any]


@dataclass(frozen=True)
class Peer:
    name: str
    words: Sequence[object]
    replicates: int
    own_draws: bool = False  # or else it refits jaxval's
    missing: str = ""  # what to do, if it is not installed


def _agreement(peer: Peer, ours: Timed, found: np.ndarray) -> str:
    """`found` has the peer's estimate and then its replicates, of jaxval's first parameters."""
    columns = slice(found.shape[1])
    estimate = float(np.abs(found[0] - ours.start[columns]).max())
    if not peer.own_draws:
        return require_equal(peer.name, max(estimate, ours.difference(found[1:], columns)), 1e-3)
    spread = float(np.sqrt(np.mean(((found[1:] - found[0]) / ours.params.std(0)) ** 2)))
    require_equal(f"{peer.name}'s spread", abs(spread - 1), _SPREAD_TOLERANCE)
    return f"{require_equal(peer.name, estimate, 1e-3)} for the estimate; its own draws spread {spread:.2f} as widely"


def _compared(model: Model, peer: Peer, ours: Timed, folder: Path) -> list[Figure]:
    title = f"{model.name} against {peer.name}"
    if peer.missing:
        return [Figure(title, float("nan"), "", detail=f"not run: {peer.missing}")]
    tables = [f"--{kind}={folder / kind}.csv" for kind in model.kinds]
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in model.options.items()]
    whole = f"{title}: whole command, {peer.replicates:,} replicates"
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        ours.counts.iloc[:, : peer.replicates].astype(int).to_csv(scratch / "counts.csv", index_label="respondent")
        own = run_jaxval(["fit", *tables, *flags, f"--bootstrap={peer.replicates}"], scratch / "out")
        theirs = run_process(peer.words, scratch, LIMIT)
        if not theirs.finished:
            detail = f"a lower bound: {own.seconds:.1f} s, and the peer was stopped at {LIMIT} s"
            return [Figure(whole, LIMIT / own.seconds, "×", None, detail)]
        agreement = _agreement(peer, ours, pd.read_csv(scratch / "found.csv", header=None).to_numpy())
        each = float((scratch / "seconds.txt").read_text())
    kernels = f"{ours.seconds * 1e3:.3f} ms against {each * 1e3:,.1f} ms; {agreement}"
    return [
        Figure(f"{title}: a replicate", each / ours.seconds, "×", None, kernels),
        Figure(whole, theirs.seconds / own.seconds, "×", None, f"{own.seconds:.1f} s against {theirs.seconds:.1f} s"),
    ]


def _contests(folder: Path) -> list[tuple[Model, list[Peer]]]:
    biogeme_replicates = 20
    biogeme = Peer(
        name="Biogeme",
        words=[_BIOGEME, "-m", "benchmarks.peers.biogeme_logit", folder, biogeme_replicates],
        replicates=biogeme_replicates,
        own_draws=True,
        missing="" if _BIOGEME.exists() else "python -m venv build/biogeme && build/biogeme/bin/pip install biogeme",
    )
    lme4 = Peer(
        name="lme4",
        words=["Rscript", ROOT / "benchmarks" / "peers" / "lme4.R", folder],
        replicates=200,
        missing="" if shutil.which("Rscript") else "install R with lme4 (Debian: r-cran-lme4)",
    )
    return [
        (Model("Choice logit", ("dce",), {}), [Peer("plain JAX", [*_PLAIN_JAX, "logit", folder], 1000), biogeme]),
        (
            Model("Censored heteroskedastic hybrid", ("tto", "dce"), {"censor": -1, "heteroskedastic": "levels"}),
            [Peer("plain JAX", [*_PLAIN_JAX, "hybrid", folder], 1000)],
        ),
        (Model("Normal TTO, random intercept", ("tto",), {"random_intercept": "tto"}), [lme4]),
    ]


def run(data: Path) -> list[Figure]:
    folder = data / "norway"
    figures = []
    for model, peers in _contests(folder):
        sources = {kind: folder / f"{kind}.csv" for kind in model.kinds}
        ours = Timed.run(sources, _KERNEL_REPLICATES, max(peer.replicates for peer in peers), **model.options)
        for peer in peers:
            figures += _compared(model, peer, ours, folder)
    return figures
