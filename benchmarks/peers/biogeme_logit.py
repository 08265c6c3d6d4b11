"""Biogeme's own bootstrap of the choice logit, for an interpreter that has Biogeme.

    python -m benchmarks.peers.biogeme_logit DATA_FOLDER REPLICATES

It writes found.csv (the estimate, then the replicates) and seconds.txt (for one replicate).
"""

from __future__ import annotations

import os
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from biogeme.biogeme import BIOGEME
from biogeme.database import Database
from biogeme.expressions import Beta, LinearTermTuple, LinearUtility, Variable, exp, log
from biogeme.parameters import Parameters

from benchmarks.peers.likelihoods import dummies


def main(folder: str, replicates: str) -> None:
    half = int(replicates) // 2
    dce = pd.read_csv(Path(folder, "dce.csv"))
    sign = np.where(dce["choice"] == "A", 1.0, -1.0)[:, None]
    names = [f"x{index:02}" for index in range(20)]
    rows = pd.DataFrame(sign * (dummies(dce["state_b"], 5) - dummies(dce["state_a"], 5)), columns=names)
    terms = [LinearTermTuple(Beta(f"loss_{name}", 0, None, None, 0), Variable(name)) for name in names]
    model = BIOGEME(
        Database("choices", rows),
        -log(1 + exp(-LinearUtility(terms))),
        parameters=Parameters(),
        generate_html=False,
        generate_yaml=False,
        save_iterations=False,
        bootstrap_samples=half,
        optimization_algorithm="scipy",  # every replicate is compiled afresh, so Newton's Hessians cost too much
        number_of_jobs=os.cpu_count(),
    )
    # These are the two steps of estimate(run_bootstrap=True), without its errors, which take minutes on so many rows.
    estimate = model.quick_estimate().get_beta_values()
    first = model._bootstrap(dict(estimate))
    began = time.perf_counter()  # once the workers have started
    second = model._bootstrap(dict(estimate))
    Path("seconds.txt").write_text(str((time.perf_counter() - began) / half))
    np.savetxt("found.csv", [list(estimate.values()), *first, *second], delimiter=",")


if __name__ == "__main__":
    main(*sys.argv[1:])
