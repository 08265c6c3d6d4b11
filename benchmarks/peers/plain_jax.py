"""The respondent bootstrap as a JAX user would write it: a likelihood over rows, Newton's method, and `vmap`.

    python -m benchmarks.peers.plain_jax logit|hybrid DATA_FOLDER

It reads counts.csv, and writes found.csv (the estimate, then the replicates) and seconds.txt (for one replicate).
"""

from __future__ import annotations

import sys
import time
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.stats import norm
from scipy.optimize import minimize

from benchmarks.peers.likelihoods import dummies

_BATCH = {"logit": 50, "hybrid": 4}
_LAST_STEP = 1e-2  # Newton's method converges quadratically, so the error is then about 1e-4
_MAX_STEPS = 20

Loss = Callable[[jax.Array, jax.Array], jax.Array]  # of the parameters and the respondents' weights


def _choices(folder: Path, people: pd.Index) -> tuple[np.ndarray, np.ndarray]:
    """The dummies of the rejected state less those of the chosen one, and who answered."""
    dce = pd.read_csv(folder / "dce.csv")
    sign = np.where(dce["choice"] == "A", 1.0, -1.0)[:, None]
    return sign * (dummies(dce["state_b"], 5) - dummies(dce["state_a"], 5)), people.get_indexer(dce["respondent"])


def logit(folder: Path, people: pd.Index) -> tuple[Loss, np.ndarray]:
    difference, chooser = _choices(folder, people)
    return lambda params, weights: weights[chooser] @ jax.nn.softplus(-(difference @ params)), np.zeros(20)


def hybrid(folder: Path, people: pd.Index) -> tuple[Loss, np.ndarray]:
    """Censored at −1. Parameters: the losses, then the terms of log σ, then θ."""
    difference, chooser = _choices(folder, people)
    tto = pd.read_csv(folder / "tto.csv")
    x = dummies(tto["state"], 5)
    value = tto["value"].to_numpy(float)
    valuer = people.get_indexer(tto["respondent"])
    low = value <= -1

    def standardised(params: jax.Array, rows: np.ndarray) -> tuple[jax.Array, jax.Array]:
        log_sigma = params[20] + x[rows] @ params[21:41]
        return (value[rows] - 1 + x[rows] @ params[:20]) * jnp.exp(-log_sigma), log_sigma

    def loss(params: jax.Array, weights: jax.Array) -> jax.Array:
        z, log_sigma = standardised(params, ~low)
        exact = weights[valuer[~low]] @ (z**2 / 2 + log_sigma)
        censored = weights[valuer[low]] @ norm.logcdf(standardised(params, low)[0])
        return exact - censored + weights[chooser] @ jax.nn.softplus(-params[41] * (difference @ params[:20]))

    return loss, np.r_[np.full(20, 0.1), -1, np.zeros(20), 1]


def newton(loss: Loss, start: jax.Array, weights: jax.Array) -> jax.Array:
    def improve(state: tuple[jax.Array, jax.Array, int]) -> tuple[jax.Array, jax.Array, int]:
        params, _, steps = state
        step = jnp.linalg.solve(jax.hessian(loss)(params, weights), jax.grad(loss)(params, weights))
        return params - step, jnp.abs(step).max(), steps + 1

    return jax.lax.while_loop(lambda at: (at[1] > _LAST_STEP) & (at[2] < _MAX_STEPS), improve, (start, jnp.inf, 0))[0]


def main(model: str, folder: str) -> None:
    jax.config.update("jax_enable_x64", True)
    counts = pd.read_csv("counts.csv", index_col="respondent")
    loss, start = {"logit": logit, "hybrid": hybrid}[model](Path(folder), counts.index)
    objective = jax.jit(jax.value_and_grad(loss))
    estimate = minimize(objective, start, np.ones(len(counts)), "L-BFGS-B", jac=True, tol=1e-13).x
    batches = counts.to_numpy(float).T.reshape(-1, _BATCH[model], len(counts))
    refit = jax.jit(jax.vmap(lambda weights: newton(loss, estimate, weights))).lower(batches[0]).compile()
    began = time.perf_counter()
    found = [np.asarray(refit(batch)) for batch in batches]
    Path("seconds.txt").write_text(str((time.perf_counter() - began) / counts.shape[1]))
    np.savetxt("found.csv", np.vstack([estimate, *found]), delimiter=",")


if __name__ == "__main__":
    main(*sys.argv[1:])
