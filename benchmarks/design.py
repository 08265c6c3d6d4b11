"""The design search on idefix's two problems: 48 pairs of EQ-5D-5L under a point prior, and under 100 draws."""

from __future__ import annotations

import contextlib
import importlib.util
import io
import resource
import subprocess
import sys
from importlib import metadata
from pathlib import Path

import numpy as np
import pandas as pd

import jaxval
from benchmarks.harness import Figure, require_equal, timed
from benchmarks.peers.likelihoods import dummies

# R's idefix 1.1.0 on one core, as stated with the reference data: D-error, seconds, and how much faster to be.
IDEFIX = {"local": (0.2845145, 42.0, 5.0), "bayesian": (0.2970204, 314.0, 10.0)}
PAIRS = 48
DIMENSIONS = ("MO", "SC", "UA", "PD", "AD")
_SEARCH = """
import sys, jaxval
print(jaxval.design(instrument="EQ-5D-5L", pairs=int(sys.argv[1]), prior=sys.argv[2], quiet=True).pairs.to_csv())
"""


def d_error(pairs: pd.DataFrame, prior: pd.DataFrame) -> float:
    """The textbook formula, so that no program scores its own design."""
    x = dummies(pairs["state_a"], 5) - dummies(pairs["state_b"], 5)
    chance = 1 / (1 + np.exp(prior.to_numpy() @ x.T))
    information = np.einsum("dt,ti,tj->dij", chance * (1 - chance), x, x)
    return float(np.mean(np.linalg.det(information) ** (-1 / x.shape[1])))


def _search(prior: Path) -> tuple[float, float, pd.DataFrame]:
    """Wall and CPU seconds of a new process with default settings, so with importing and compiling; and its design."""
    command = [sys.executable, "-c", _SEARCH, str(PAIRS), str(prior)]
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    seconds, printed = timed(lambda: subprocess.check_output(command, text=True))
    return seconds, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before, pd.read_csv(io.StringIO(printed))


def _choicedesign(prior: pd.DataFrame, seconds: float, **settings: object) -> pd.DataFrame:
    from choicedesign.design import EffDesign
    from choicedesign.expressions import Attribute, Parameter

    attributes = {side: [Attribute(f"{side}_{name}", [1, 2, 3, 4, 5]) for name in DIMENSIONS] for side in "ab"}
    spread = prior.std() if "bayes_draws" in settings else {}
    betas = {term: Parameter(term, -prior[term].mean(), spread.get(term)) for term in prior}
    utilities = {
        number: sum(betas[f"{d}{k}"] * (x == k) for d, x in zip(DIMENSIONS, own, strict=True) for k in range(2, 6))
        for number, own in enumerate(attributes.values(), 1)
    }
    search = EffDesign([*attributes["a"], *attributes["b"]], PAIRS)
    with contextlib.redirect_stdout(io.StringIO()):
        found = search.optimise(search.gen_initdesign(seed=0), utilities, time_lim=seconds / 60, seed=0, **settings)[0]
    levels = found.astype(int).astype(str)
    return pd.DataFrame({f"state_{s}": levels[[f"{s}_{d}" for d in DIMENSIONS]].sum(axis=1).astype(int) for s in "ab"})


def _peer(name: str, prior: pd.DataFrame, seconds: float) -> Figure:
    label = f"Design, {name} prior: choicedesign's D-error in the same time"
    if importlib.util.find_spec("choicedesign") is None:
        return Figure(label, float("nan"), "", detail="not run: choicedesign is not installed, and needs Python 3.12")
    # Its third algorithm, Federov's, would list all ten million pairs.
    settings: dict[str, dict[str, object]] = {"swapping": {}, "relabelling": {"algorithm": "rsc"}}
    if len(prior) > 1:
        settings = {f"{way} at the prior's mean": own for way, own in settings.items()}
        settings["swapping under normal draws"] = {"bayes_draws": len(prior)}
    errors = {way: d_error(_choicedesign(prior, seconds, **own), prior) for way, own in settings.items()}
    each = ", ".join(f"{way} {error:.4f}" for way, error in errors.items())
    return Figure(label, min(errors.values()), "", detail=f"{metadata.version('choicedesign')}, the best of: {each}")


def run(data: Path) -> list[Figure]:
    figures = []
    for name, (stated, their_seconds, factor) in IDEFIX.items():
        path, theirs = (data / "designs" / f"{kind}_{name}.csv" for kind in ("prior", "idefix"))
        prior, (seconds, cpu, pairs) = pd.read_csv(path), _search(path)
        scored = jaxval.design(evaluate=theirs, prior=path, starts=0).d_error
        agreement = require_equal("idefix's D-error", abs(scored - stated), 5e-8)
        error = d_error(pairs, prior)
        times = (
            f"{seconds:.1f} s ({cpu:.1f} s of CPU) with importing and compiling; idefix's stated {their_seconds:g} s"
        )
        figures += [
            Figure(
                f"Design, {name} prior: D-error", error, "", stated, f"{error:.7f}; idefix {stated}, {agreement}", True
            ),
            Figure(f"Design, {name} prior: against idefix", their_seconds / seconds, "×", factor, times),
            _peer(name, prior, seconds),
        ]
    return figures
