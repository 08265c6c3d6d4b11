"""Rowen, Brazier and van Hout (2014): the Bayesian hybrid"""

from __future__ import annotations

import importlib.util
from collections.abc import Iterator
from pathlib import Path

import jaxval
from benchmarks.support import rowen_study
from scripts.replication import studies
from scripts.replication.rows import Row, condensed, recovered

LOSSES = -studies.printed("rowen_5_bayes")
THETA = {10: 15.154, 19: 15.270, 99: 16.280}
INCONSISTENT = {10: 4, 19: 5, 99: 3}
# Sampling is slow, so these studies have the paper's own size, and can tell less.
WIDEST_LOSS = 0.15
WIDEST_SPREAD = 1.5
# The paper prints none of these.
ASSUMED = {name: rowen_study.TRUTH[name] for name in ("sigma", "sigma_cv", "sd_tto", "sd_dce")}


def run(data: Path | None) -> Iterator[Row]:
    compared = jaxval.compare(*(-LOSSES[[f"bayes_{states}"]] for states in THETA), instrument="AQL-5D")
    for states, found in zip(THETA, compared.value_sets["inconsistent"], strict=True):
        yield Row("printed", f"Inconsistent coefficients: Bayesian, {states} states", INCONSISTENT[states], found, 0)
    if importlib.util.find_spec("blackjax") is None:
        print('The Bayesian fits are left out: they need pip install ".[bayes]".')
        return
    for states, theta in THETA.items():
        losses, label = LOSSES[f"bayes_{states}"], f"Bayesian method 4, {states} states"
        study = rowen_study.draw(states, losses[rowen_study.TERMS].to_numpy(), theta)
        # With one or two TTO answers each, σ and sd_tto are hard to tell apart, and the default steps diverge.
        subset = {"tto_states": states, "target_acceptance": 0.95} if states < 99 else {}
        fit = jaxval.fit(**study, **rowen_study.OPTIONS, **subset, draws=500)
        yield from condensed(recovered(label, losses.to_dict(), fit.parameters, WIDEST_LOSS))
        yield from recovered(label, {"theta": theta}, fit.parameters, theta)
        yield from condensed(recovered(f"{label}, assumed", ASSUMED, fit.parameters, WIDEST_SPREAD))
        yield Row("simulated", f"{label}: largest R-hat of the losses", 1, fit.parameters["r_hat"][:20].max(), 0.01)
        yield Row("simulated", f"{label}: largest R-hat of all", 1, fit.parameters["r_hat"].max())
