"""The Bayesian hybrid against JAGS, on a simulated AQL-5D study of the size of Rowen et al.'s."""

from __future__ import annotations

import shutil
import warnings
from pathlib import Path

import numpy as np

import jaxval
from benchmarks.harness import Figure, timed
from benchmarks.peers import jags
from benchmarks.support import rowen_study
from jaxval.bayes.checks import mixing_table

# Chance alone takes one of 25 normal differences past this in under 1 run of 500.
LIMIT = 4.0


def run(data: Path) -> list[Figure]:
    if not shutil.which("jags"):
        raise SystemExit("The Bayesian benchmark needs JAGS (Debian: jags).")
    # Three of the paper's level-2 losses are negative, which every fit would point out.
    warnings.filterwarnings("ignore", "Logically inconsistent")
    study, means = rowen_study.draw(), slice(len(rowen_study.TERMS))
    cold, _ = timed(lambda: jaxval.fit(**study, **rowen_study.OPTIONS))
    seconds, fit = timed(lambda: jaxval.fit(**study, **rowen_study.OPTIONS))
    ours = fit.parameters.set_index("term").loc[jags.NAMES]
    # Its glm module, on deviations from the means, mixes the means far better than the paper's centred form does.
    peer_seconds, draws = jags.sample(study, centred=False, glm=True, chains=4, warmup=300, draws=2000)
    theirs = mixing_table(draws).set_axis(jags.NAMES)
    apart = (ours["estimate"] - draws.mean((0, 1))).abs() / np.hypot(ours["mcse"], theirs["mcse"])
    widths = (ours["se"] / draws.std((0, 1)) - 1).abs()[means]
    missed = (ours["estimate"] - [rowen_study.TRUTH[name] for name in jags.NAMES]).abs() / ours["se"]
    ess, peer_ess = ours["ess_bulk"][means].min(), theirs["ess_bulk"][means].min()
    peer_rate = peer_ess / peer_seconds
    speed = (
        f"worst mean coefficient, warm-up included: {ess:,.0f} in {seconds:.1f} s for the whole fit; "
        f"JAGS with glm, a process to a core, {peer_ess:,.0f} in {peer_seconds:.0f} s"
    )
    agreement = (
        f"{apart.idxmax()}, of {len(apart)} parameters; {apart[means].max():.1f} among the mean coefficients; "
        f"JAGS's smallest effective size is {theirs['ess_bulk'].min():.0f}, for {theirs['ess_bulk'].idxmin()}"
    )
    return [
        Figure("Bayesian hybrid: effective samples a second against JAGS", ess / seconds / peer_rate, "×", 5, speed),
        Figure("The same, compiling included", ess / cold / peer_rate, "×", None, f"{cold:.1f} s"),
        Figure("Largest difference from JAGS's posterior means", apart.max(), "MC errors", LIMIT, agreement, True),
        # An SD from 1,000 effective draws errs by 2.2%.
        Figure("Largest difference from JAGS's posterior SDs", 100 * widths.max(), "%", 10, "mean coefficients", True),
        Figure("Largest distance from the simulated truth", missed.max(), "SDs", LIMIT, missed.idxmax(), True),
    ]
