"""The bootstrap of the paired best-worst model on real answers, against a loop of R's survival::clogit."""

from __future__ import annotations

import itertools
import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import Figure, peak_gigabytes
from benchmarks.support.replicates import Timed

_DIMENSIONS = ("chore", "food", "craft", "outdoor")
_REPLICATES = 20_000
_PEER_REPLICATES = 5
# With one chosen row a stratum, Breslow's rule is the exact likelihood, and is faster than clogit's default.
_CLOGIT = """
library(survival)
d <- read.csv("rows.csv"); counts <- as.matrix(read.csv("counts.csv")); start <- scan("start.txt", quiet = TRUE)
x <- as.matrix(d[, -(1:2)])
refit <- function(r) {
  times <- counts[d$task + 1, r]
  rows <- rep(seq_len(nrow(d)), times)
  task <- d$task[rows] * 100 + sequence(times)
  coef(clogit(d$chosen[rows] ~ x[rows, ] + strata(task), init = start, method = "breslow"))
}
loop <- function() system.time(found <<- t(sapply(seq_len(ncol(counts)), refit)))[["elapsed"]]
cat(min(loop(), loop()) / ncol(counts))
write.csv(found, "found.csv", row.names = FALSE)
"""


def _ordered_pairs(table: pd.DataFrame) -> pd.DataFrame:
    """One row for each best and worst that a task allows, with regressors for the losses and then the constants."""
    size = len(_DIMENSIONS)
    levels = np.array([list(map(int, code)) for code in table["state"]])
    shown = (levels[:, :, None] == (2, 3)).reshape(len(table), -1)
    parts = []
    for best, worst in itertools.permutations(range(size), 2):
        sign = np.eye(size)[best] - np.eye(size)[worst]
        x = np.c_[-np.repeat(sign, 2) * shown, np.tile(sign[1:], (len(table), 1))]
        chosen = (table["best"] == _DIMENSIONS[best]) & (table["worst"] == _DIMENSIONS[worst])
        parts.append(pd.DataFrame({"task": table.index, "chosen": chosen.astype(int)}).join(pd.DataFrame(x)))
    return pd.concat(parts).sort_values("task", kind="stable")


def run(data: Path) -> list[Figure]:
    if not shutil.which("Rscript"):
        raise SystemExit("The best-worst benchmark needs R with survival (Debian: r-cran-survival).")
    warnings.simplefilter("ignore")
    path = data / "other" / "agritourism_best_worst.csv"
    table = pd.read_csv(path, dtype={"state": str})
    instrument = dict.fromkeys(_DIMENSIONS, 3)
    timed = Timed.run({"bws": path}, _REPLICATES, instrument=instrument, bws_model="paired")
    with tempfile.TemporaryDirectory() as scratch:
        _ordered_pairs(table).to_csv(f"{scratch}/rows.csv", index=False)
        pd.DataFrame(timed.row_counts(table)[:_PEER_REPLICATES].T).to_csv(f"{scratch}/counts.csv", index=False)
        np.savetxt(f"{scratch}/start.txt", timed.start)
        Path(scratch, "loop.R").write_text(_CLOGIT)
        seconds = float(subprocess.run(["Rscript", "loop.R"], cwd=scratch, check=True, capture_output=True).stdout)
        found = pd.read_csv(f"{scratch}/found.csv").to_numpy()
    return [
        timed.figure("paired best-worst", 200, "R's clogit", seconds, timed.difference(found)),
        Figure("Bootstrap: peak memory of best-worst", peak_gigabytes(), "GB", 1.5, "without R", True),
    ]
