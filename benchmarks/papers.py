"""The bootstrap of the papers' models, on simulated studies of their sizes."""

from __future__ import annotations

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.bootstrap import statsmodels_logit
from benchmarks.harness import Figure, peak_gigabytes
from benchmarks.peers.likelihoods import dummies, lbfgs, risky_objective
from benchmarks.support.replicates import Timed

_COXPH = """
library(survival)
d <- read.csv("rows.csv"); counts <- as.matrix(read.csv("counts.csv")); start <- scan("start.txt", quiet = TRUE)
x <- as.matrix(d[, -(1:2)])
refit <- function(r) {
  rows <- rep(seq_len(nrow(d)), counts[, r])
  person <- d$respondent[rows] * 100 + sequence(counts[, r])
  coef(coxph(Surv(d$rank[rows], rep(1, length(rows))) ~ x[rows, ] + strata(person), init = start, ties = "efron"))
}
loop <- function() system.time(found <<- t(sapply(seq_len(ncol(counts)), refit)))[["elapsed"]]
cat(min(loop(), loop()) / ncol(counts))
write.csv(found, "found.csv", row.names = FALSE)
"""


def _duration(folder: Path) -> Figure:
    table, timed = pd.read_csv(folder / "duration.csv"), Timed.run({"dce": folder / "duration.csv"}, 50_000)
    a, b = (
        np.c_[-dummies(table[f"state_{s}"], 3), np.ones(len(table))] * table[[f"years_{s}"]].to_numpy() for s in "ab"
    )
    peer = statsmodels_logit(timed, a - b, (table["choice"] == "A").to_numpy(float), timed.row_counts(table))
    return timed.figure("duration logit", 100, "statsmodels", *peer)


def _ranks(folder: Path) -> Figure:
    if not shutil.which("Rscript"):
        raise SystemExit("The ranking benchmark needs R with survival (Debian: r-cran-survival).")
    table, timed = pd.read_csv(folder / "rank.csv"), Timed.run({"rank": folder / "rank.csv"}, 10_000, terms="N3")
    x = -np.c_[dummies(table["state"], 3), table["state"].str.contains("3"), table["state"] == "dead"]
    with tempfile.TemporaryDirectory() as scratch:
        table[["respondent", "rank"]].join(pd.DataFrame(x)).to_csv(f"{scratch}/rows.csv", index=False)
        pd.DataFrame(timed.row_counts(table)[:20].T).to_csv(f"{scratch}/counts.csv", index=False)
        np.savetxt(f"{scratch}/start.txt", timed.start)
        Path(scratch, "loop.R").write_text(_COXPH)
        seconds = float(subprocess.run(["Rscript", "loop.R"], cwd=scratch, check=True, capture_output=True).stdout)
        found = pd.read_csv(f"{scratch}/found.csv").to_numpy()
    return timed.figure("exploded logit", 30, "R's coxph", seconds, timed.difference(found))


def _risks(folder: Path) -> Figure:
    table = pd.read_csv(folder / "risk.csv", dtype={"state_a": str, "state_b": str})
    timed = Timed.run({"risk": folder / "risk.csv"}, 10_000, form="states", weighting="power")
    weighted, counts = risky_objective(table, ["21121", "22222", "22323"]), timed.row_counts(table)
    return timed.figure(
        "risky choices", 100, "SciPy", *timed.against(lambda r: lbfgs(weighted(counts[r]), timed.start), 40)
    )


def run(data: Path) -> list[Figure]:
    figures = [benchmark(data / "simulated") for benchmark in (_duration, _ranks, _risks)]
    return [
        *figures,
        Figure("Bootstrap: peak memory of these three", peak_gigabytes(), "GB", 1.5, "peers included", True),
    ]
