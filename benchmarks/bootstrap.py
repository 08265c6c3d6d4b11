"""The respondent bootstrap on the Norwegian EQ-5D-5L study."""

from __future__ import annotations

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from xlogit import MultinomialLogit

from benchmarks.harness import Figure, peak_gigabytes
from benchmarks.peers.likelihoods import Hybrid, dummies, lbfgs
from benchmarks.support.replicates import Timed


def statsmodels_logit(timed: Timed, x: np.ndarray, chose_a: np.ndarray, counts: np.ndarray) -> tuple[float, float]:
    def refit(replicate: int) -> np.ndarray:
        rows = np.repeat(np.arange(len(x)), counts[replicate].astype(int))
        model = sm.Logit(chose_a[rows], x[rows], check_rank=False)
        return model.fit(timed.start, disp=False, tol=1e-3, skip_hessian=True).params

    return timed.against(refit, 30)


def _logit(folder: Path, dce: pd.DataFrame) -> Figure:
    timed = Timed.run({"dce": folder / "dce.csv"}, 50_000)
    counts, chose_a = timed.row_counts(dce), (dce["choice"] == "A").to_numpy(float)
    sides = -np.stack([dummies(dce["state_a"], 5), dummies(dce["state_b"], 5)], axis=1)
    chosen, names = np.c_[chose_a, 1 - chose_a], [f"x{column}" for column in range(20)]

    def with_xlogit(replicate: int) -> np.ndarray:
        rows = np.flatnonzero(counts[replicate])
        model = MultinomialLogit()
        model.fit(
            sides[rows].reshape(-1, 20), chosen[rows].ravel(), names, np.tile([1, 2], len(rows)), rows.repeat(2),
            weights=counts[replicate, rows].repeat(2), init_coeff=timed.start, verbose=0, skip_std_errs=True,
        )  # fmt: skip
        return model.coeff_

    peers = {
        "statsmodels": statsmodels_logit(timed, sides[:, 0] - sides[:, 1], chose_a, counts),
        "xlogit": timed.against(with_xlogit, 15),
    }
    faster = min(peers, key=lambda name: peers[name][0])
    return timed.figure("choice logit", 100, f"{faster} (the faster peer)", *peers[faster])


def _hybrids(folder: Path, tto: pd.DataFrame, dce: pd.DataFrame) -> list[Figure]:
    sources = {"tto": folder / "tto.csv", "dce": folder / "dce.csv"}
    timed = Timed.run(sources, 20_000, censor=-1, heteroskedastic="levels")
    peer, counts = Hybrid.of(tto, dce, heteroskedastic=True), (timed.row_counts(tto), timed.row_counts(dce))
    seconds, difference = timed.against(lambda r: lbfgs(peer.objective(counts[0][r], counts[1][r]), timed.start), 10)
    options = {"form": "multiplicative", "heteroskedastic": "mean", "random_intercept": "tto", "weights": "weight"}
    national = Timed.run(sources, 2_000, censor=-1, **options)
    return [
        timed.figure("censored heteroskedastic hybrid", 300, "SciPy", seconds, difference),
        national.figure("multiplicative censored hybrid, random intercept", 20, "that SciPy loop", seconds, None),
    ]


def _random_intercept(folder: Path, tto: pd.DataFrame) -> Figure:
    timed = Timed.run({"tto": folder / "tto.csv"}, 20_000, random_intercept="tto")
    x, loss, counts = dummies(tto["state"], 5), 1 - tto["value"].to_numpy(), timed.row_counts(tto)
    respondent = pd.factorize(tto["respondent"])[0]
    start = sm.MixedLM(loss, x, respondent).fit(reml=False).params_object

    def refit(replicate: int) -> np.ndarray:
        repeats = counts[replicate].astype(int)
        rows = np.repeat(np.arange(len(x)), repeats)
        copy = np.arange(len(rows)) - np.repeat(np.cumsum(repeats) - repeats, repeats)
        return sm.MixedLM(loss[rows], x[rows], respondent[rows] * 100 + copy).fit(start, reml=False).fe_params

    return timed.figure("normal TTO, random intercept", 1000, "MixedLM", *timed.against(refit, 3, slice(20)))


def _random_scale(folder: Path) -> list[Figure]:
    figures = []
    for name, options, replicates in (("normal", {}, 20_000), ("censored", {"censor": -1}, 2_000)):
        scale, intercept = (
            Timed.run({"tto": folder / "tto.csv"}, replicates, **options, **{effect: "tto"}).seconds
            for effect in ("random_scale", "random_intercept")
        )
        detail = f"{scale * 1e3:.3f} ms against {intercept * 1e3:.3f} ms"
        title = f"Bootstrap: {name} TTO, random scale's time over random intercept's"
        figures.append(Figure(title, scale / intercept, "×", 2, detail, True))
    return figures


def run(data: Path) -> list[Figure]:
    warnings.simplefilter("ignore")
    folder = data / "norway"
    tto, dce = pd.read_csv(folder / "tto.csv"), pd.read_csv(folder / "dce.csv")
    figures = [_logit(folder, dce), *_hybrids(folder, tto, dce), _random_intercept(folder, tto)]
    return [
        *figures,
        Figure("Bootstrap: peak memory of these four", peak_gigabytes(), "GB", 1.5, "peers included", True),
        *_random_scale(folder),
    ]
