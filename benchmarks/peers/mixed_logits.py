"""The mixed logits of xlogit and jaxlogit. As a program, one whole fit that does not import jaxval:

    python -m benchmarks.peers.mixed_logits PEER DRAWS

It reads choices.npz, and writes found.json.
"""

from __future__ import annotations

import json
import sys
from pathlib import Path

import numpy as np

_NEWTON_STEPS = 8
_START_SD = 0.1  # as in xlogit
# Both are faster in pieces than with their default of everything at once.
_XLOGIT_DRAWS_AT_ONCE = 64
_JAXLOGIT_TASKS_AT_ONCE = 140


def long_form(attributes: np.ndarray, choice: np.ndarray, random: np.ndarray) -> dict:
    """The arguments that both peers take, from attributes (tasks, alternatives, terms) and a flag a term."""
    tasks, alternatives, terms = attributes.shape
    names = [f"x{index}" for index in range(terms)]
    return {
        "X": attributes.reshape(-1, terms),
        "y": (choice[:, None] == np.arange(alternatives)).ravel().astype(int),
        "varnames": names,
        "alts": np.tile(np.arange(alternatives), tasks),
        "ids": np.repeat(np.arange(tasks), alternatives),
        "randvars": {name: "n" for name, varies in zip(names, random, strict=True) if varies},
    }


def fit_xlogit(attributes: np.ndarray, choice: np.ndarray, respondent: np.ndarray, random: np.ndarray, draws: int):
    """By its own BFGS. With L-BFGS-B, its errors take a gradient for every entry of the Hessian."""
    import xlogit

    model = xlogit.MixedLogit()
    panels = np.repeat(respondent, attributes.shape[1])
    arguments = long_form(attributes, choice, random)
    model.fit(**arguments, panels=panels, n_draws=draws, batch_size=_XLOGIT_DRAWS_AT_ONCE, verbose=0)
    return model


def fit_jaxlogit(attributes: np.ndarray, choice: np.ndarray, respondent: np.ndarray, random: np.ndarray, draws: int):
    """From the plain logit, as xlogit starts. It is spared its errors, which hold all the draws once a parameter."""
    import jax
    from jaxlogit.mixed_logit import ConfigData, MixedLogit

    jax.config.update("jax_enable_x64", True)
    config = ConfigData(
        panels=np.repeat(respondent, attributes.shape[1]),
        n_draws=draws,
        init_coeff=np.r_[_logit(attributes, choice), np.full(random.sum(), _START_SD)],
        optim_method="L-BFGS-scipy",
        force_positive_chol_diag=False,
        batch_size=_JAXLOGIT_TASKS_AT_ONCE,
        skip_std_errs=True,
    )
    model = MixedLogit()
    model.fit(**long_form(attributes, choice, random), config=config, verbose=0)
    return model


def _logit(attributes: np.ndarray, choice: np.ndarray) -> np.ndarray:
    rivals = attributes - attributes[np.arange(len(choice)), choice, None]
    coefficients = np.zeros(attributes.shape[2])
    flat = rivals.reshape(-1, len(coefficients))
    for _ in range(_NEWTON_STEPS):
        odds = np.exp(rivals @ coefficients)
        chance = odds / odds.sum(1, keepdims=True)
        mean = (chance[..., None] * rivals).sum(1)
        coefficients -= np.linalg.solve((flat.T * chance.ravel()) @ flat - mean.T @ mean, mean.sum(0))
    return coefficients


FITS = {"xlogit": fit_xlogit, "jaxlogit": fit_jaxlogit}


def main(peer: str, draws: str) -> None:
    with np.load("choices.npz") as arrays:
        model = FITS[peer](**arrays, draws=int(draws))
    found = {"params": np.asarray(model.coeff_).tolist(), "loglik": float(model.loglikelihood)}
    Path("found.json").write_text(json.dumps(found))


if __name__ == "__main__":
    main(*sys.argv[1:])
