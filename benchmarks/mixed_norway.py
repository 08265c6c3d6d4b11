"""Norway's mixed logit with independent terms, as whole commands with an empty cache, and against its peers.

`python -m benchmarks.mixed_norway CHECKOUT` times the model with 20 random terms here and in another checkout.
"""

from __future__ import annotations

import importlib.util
import json
import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import Figure, require_equal
from benchmarks.peers.likelihoods import dummies
from benchmarks.peers.mixed_logits import FITS
from benchmarks.support.processes import ROOT, Ran, run_jaxval, run_process

DRAWS = 256
REPLICATES = 1000
TERMS = [f"{dimension}{level}" for dimension in ("MO", "SC", "UA", "PD", "AD") for level in range(2, 6)]
WORST_LEVELS = TERMS[3::4]
# Seconds for a peer. Both need minutes when every term is random, so that contest is cut short unless asked for.
_LIMIT = 120
_ALL_TERMS_LIMIT = float(os.environ.get("MIXED_PEER_SECONDS", "30"))
_OTHER_REPLICATES = (2, 8)  # for another checkout, whose replicates may take seconds


def _mapped(data: Path, out: Path, *options: object, tree: Path = ROOT) -> Ran:
    tables = [f"--{kind}={data / 'norway' / kind}.csv" for kind in ("dce", "tto")]
    return run_jaxval(["fit", *tables, "--mixed=independent", "--anchor=mapping", *options], out, tree)


def _by_default(data: Path, out: Path, *options: object) -> Ran:
    ran = _mapped(data, out, *options)
    if "Too few draws" in ran.said:
        raise SystemExit("The mixed logit's default settings warn of too few draws.")
    return ran


def _write_choices(data: Path, folder: Path, random: list[str]) -> None:
    table = pd.read_csv(data / "norway" / "dce.csv").sort_values("respondent", kind="stable")
    np.savez(
        folder / "choices.npz",
        attributes=-np.stack([dummies(table[f"state_{side}"], 5) for side in "ab"], 1),
        choice=(table["choice"] == "B").to_numpy(int),
        respondent=pd.factorize(table["respondent"])[0],
        random=np.isin(TERMS, random),
    )


def _against_peers(data: Path, out: Path, own: Ran, random: list[str], limit: float, tolerance: float) -> list[Figure]:
    """`own` wrote its fit to `out`."""
    _write_choices(data, out.parent, random)
    means = pd.read_csv(out / "parameters.csv", index_col="term").loc[TERMS]
    return against_peers(f"Mixed logit of Norway, {len(random)} random terms", out.parent, own, means, limit, tolerance)


def against_peers(
    model: str, folder: Path, own: Ran, means: pd.DataFrame, limit: float, tolerance: float
) -> list[Figure]:
    """Each peer fits the folder's choices.npz. The `tolerance`, in standard errors, allows for simulation error."""
    figures = []
    for peer in FITS:
        if importlib.util.find_spec(peer) is None:
            raise SystemExit(f"{peer} is not installed. Install the bench extra.")
        title = f"{model}, against {peer}: whole command"
        ran = run_process([sys.executable, "-m", "benchmarks.peers.mixed_logits", peer, DRAWS], folder, limit)
        detail = f"a lower bound: {own.seconds:.1f} s, and the peer was stopped at {limit:g} s"
        if ran.finished:
            found = json.loads((folder / "found.json").read_text())
            theirs = np.array(found["params"][: len(means)])
            is_theta = means.index == "theta"  # the worth of a year, in which the losses are measured
            theirs[~is_theta] /= theirs[is_theta].prod()
            gaps = (theirs - means["estimate"]).abs() / means["se"]
            # Too few draws shrink every utility, and so θ, while the value set stays. That gap is shown, not limited.
            apart = float(gaps[~is_theta].max())
            require_equal(f"{title}, in standard errors", apart, tolerance)
            detail = (
                f"{own.seconds:.1f} s against {ran.seconds:.0f} s and {ran.gigabytes:.1f} GB with {DRAWS} draws; "
                f"means within {apart:.2f} standard errors"
            )
            if is_theta.any():
                detail += f"; its θ is {gaps['theta']:.1f} away, and its log-likelihood is {found['loglik']:.0f}"
        figures.append(Figure(title, ran.seconds / own.seconds, "×", None, detail))
    return figures


def run(data: Path) -> list[Figure]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        alone = _by_default(data, folder / "alone")
        whole = _by_default(data, folder / "drawn", "--bootstrap", REPLICATES)
        delta, drawn = (pd.read_csv(folder / out / "value_set.csv")["se"] for out in ("alone", "drawn"))
        failed = pd.read_csv(folder / "drawn" / "replicates.csv")[TERMS[0]].isna().sum()
        fewer = _by_default(data, folder / "fewer", "--mixed-terms", ",".join(WORST_LEVELS))
        peers = [
            *_against_peers(data, folder / "fewer", fewer, WORST_LEVELS, _LIMIT, tolerance=0.5),
            *_against_peers(data, folder / "alone", alone, TERMS, _ALL_TERMS_LIMIT, tolerance=2),
        ]
    ratio = (drawn / delta)[delta > 0]
    ratios = f"ratios from {ratio.min():.2f} to {ratio.max():.2f}"
    each = (whole.seconds - alone.seconds) / REPLICATES
    return [
        Figure("Mixed logit of Norway, 20 random terms, default settings, whole command", alone.seconds, "s"),
        Figure("Its peak memory", alone.gigabytes, "GB", 2, at_most=True),
        Figure(f"The same with {REPLICATES:,} replicates", whole.seconds, "s", None, f"{failed} failed"),
        Figure("A replicate", 1000 * each, "ms", None, "compiling included"),
        Figure("Its values' errors, from the delta method's", 100 * (ratio - 1).abs().max(), "%", 15, ratios, True),
        *peers,
    ]


def against(other: Path, data: Path) -> None:
    """The other checkout's replicate is timed without its compiling, and this one's with it."""
    few, many = _OTHER_REPLICATES
    draws = ("--mixed-draws", DRAWS)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        ours = _by_default(data, folder / "ours")
        theirs = _mapped(data, folder / "theirs", *draws, tree=other)
        here, there = (pd.read_csv(folder / out / "value_set.csv") for out in ("ours", "theirs"))
        apart = float(((here["value"] - there["value"]).abs() / here["se"])[here["se"] > 0].max())
        require_equal("The mixed logits' values, in standard errors", apart, 1)
        print(
            f"default settings: {ours.seconds:.1f} s and {ours.gigabytes:.2f} GB against {theirs.seconds:.1f} s with "
            f"{DRAWS} draws, {theirs.seconds / ours.seconds:.2f}×; values within {apart:.2f} standard errors",
            flush=True,
        )
        whole = _mapped(data, folder / "drawn", *draws, "--bootstrap", REPLICATES)
        short, long = (_mapped(data, folder / str(n), *draws, "--bootstrap", n, tree=other) for n in (few, many))
    each = (whole.seconds - ours.seconds) / REPLICATES
    their_each = (long.seconds - short.seconds) / (many - few)
    print(f"a replicate: {1000 * each:.0f} ms against {1000 * their_each:,.0f} ms, {their_each / each:.0f}×")


if __name__ == "__main__":
    against(Path(sys.argv[1]).resolve(), ROOT.parent / "shared" / "data")
