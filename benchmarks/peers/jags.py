"""The hierarchical hybrid in JAGS, with jaxval's default priors, for a study from `rowen_study`."""

from __future__ import annotations

import os
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.support.rowen_study import TERMS

NAMES = [*TERMS, "sigma", "theta", "sd_tto", "sigma_cv", "sd_dce"]


def _sum(array: str, index: str) -> str:
    """A state's five losses. Looking them up makes a far smaller graph than an inner product with 20 dummies."""
    return "(" + " + ".join(f"{array}{index}[r, {d}]]" for d in range(1, 6)) + ")"


def _model(centred: bool) -> str:
    """Respondents' coefficients are either centred on the means, as in the paper, or deviations from them."""
    means = ("loss[k]", "theta * loss[k]") if centred else ("0", "0")
    tto = "" if centred else f" - {_sum('loss[', 's')}"
    dce = "" if centred else f" + theta * ({_sum('loss[', 'b')} - {_sum('loss[', 'a')})"
    return f"""model {{
  for (k in 1:20) {{ loss[k] ~ dnorm(0, 1) }}
  loss[21] <- 0
  theta ~ dnorm(0, 1 / 25^2)
  sigma ~ dnorm(0, 1) T(0,)
  sigma_cv ~ dnorm(0, 1) T(0,)
  sd_tto ~ dnorm(0, 1 / 0.5^2) T(0,)
  sd_dce ~ dnorm(0, 1 / 2.5^2) T(0,)
  for (i in 1:max(valuer)) {{
    for (k in 1:20) {{ u[i, k] ~ dnorm({means[0]}, 1 / sd_tto^2) }}
    u[i, 21] <- 0
    own_sigma[i] ~ dgamma(1 / sigma_cv^2, 1 / (sigma_cv^2 * sigma))
  }}
  for (i in 1:max(chooser)) {{
    for (k in 1:20) {{ v[i, k] ~ dnorm({means[1]}, 1 / sd_dce^2) }}
    v[i, 21] <- 0
  }}
  for (r in 1:length(valuer)) {{
    y[r] ~ dnorm(1 - {_sum("u[valuer[r], ", "s")}{tto}, 1 / (own_sigma[valuer[r]]^2 + 0.01^2))
  }}
  for (r in 1:length(chooser)) {{
    logit(p[r]) <- {_sum("v[chooser[r], ", "b")} - {_sum("v[chooser[r], ", "a")}{dce}
    chose_a[r] ~ dbern(p[r])
  }}
}}
"""


def _dump(arrays: dict[str, object]) -> str:
    def text(value: object) -> str:
        array = np.asarray(value, float)
        listed = "c(" + ",".join("NA" if np.isnan(x) else repr(x) for x in array.T.ravel().tolist()) + ")"
        return listed if array.ndim < 2 else f"structure({listed}, .Dim=c({array.shape[0]},{array.shape[1]}))"

    return "".join(f'"{name}" <- {text(value)}\n' for name, value in arrays.items())


def _places(states: pd.Series) -> np.ndarray:
    levels = np.array([[int(digit) for digit in code] for code in states])
    return np.where(levels == 1, 21, 4 * np.arange(5) + levels - 1)


def sample(
    study: dict[str, pd.DataFrame], *, centred: bool, glm: bool, chains: int, warmup: int, draws: int
) -> tuple[float, np.ndarray]:
    """Seconds, and draws of `NAMES` shaped (chains, draws, names). Each chain is a process, one to a core."""
    tto, dce = study["tto"], study["dce"]
    data = {
        "valuer": pd.factorize(tto["respondent"])[0] + 1,
        "s": _places(tto["state"]),
        "y": tto["value"],
        "chooser": pd.factorize(dce["respondent"])[0] + 1,
        "a": _places(dce["state_a"]),
        "b": _places(dce["state_b"]),
        "chose_a": dce["choice"] == "A",
    }
    monitors = "".join(f"monitor {name}\n" for name in ("loss[1:20]", *NAMES[20:]))

    def run(chain: int) -> np.ndarray:
        scatter = np.random.default_rng(chain).uniform(0.7, 1.3, 5)
        start = dict(zip(NAMES[20:], scatter * [0.15, 15, 0.08, 0.4, 0.6], strict=True))
        start["loss"] = np.r_[np.tile([0.01, 0.04, 0.09, 0.13], 5), np.nan]
        seed = f'".RNG.name" <- "base::Mersenne-Twister"\n".RNG.seed" <- {chain + 1}\n'
        script = "load glm\n" * glm + 'model in "model"\ndata in "data"\ncompile\nparameters in "start"\ninitialize\n'
        script += f"adapt {warmup // 2}\nupdate {warmup - warmup // 2}\n{monitors}update {draws}\ncoda *\nexit\n"
        files = {"model": _model(centred), "data": _dump(data), "start": _dump(start) + seed, "script": script}
        with tempfile.TemporaryDirectory() as folder:
            for name, content in files.items():
                Path(folder, name).write_text(content)
            done = subprocess.run(["jags", "script"], cwd=folder, capture_output=True, text=True, check=False)
            if not Path(folder, "CODAchain1.txt").exists():
                raise RuntimeError(f"JAGS wrote no draws:\n{done.stdout}{done.stderr}")
            order = [line.split()[0] for line in Path(folder, "CODAindex.txt").read_text().splitlines()]
            values = np.loadtxt(Path(folder, "CODAchain1.txt"))[:, 1].reshape(len(order), draws)
        return values[[order.index(name) for name in (*(f"loss[{k}]" for k in range(1, 21)), *NAMES[20:])]].T

    began = time.perf_counter()
    with ThreadPoolExecutor(min(chains, os.cpu_count() or 1)) as pool:
        found = np.array(list(pool.map(run, range(chains))))
    return time.perf_counter() - began, found
