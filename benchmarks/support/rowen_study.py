"""A simulated AQL-5D study of the size of Rowen et al.'s (2014), drawn in NumPy, apart from jaxval."""

from __future__ import annotations

import numpy as np
import pandas as pd

TERMS = [f"{d}{k}" for d in ("concern", "breath", "pollution", "sleep", "activity") for k in range(2, 6)]
# Their Table 5, Bayesian method on all states, as losses. The paper prints no spreads, so those are ours.
LOSSES = np.array([22, 28, 69, 117, -11, 16, 83, 100, -10, 27, 57, 111, -1, 46, 81, 97, 35, 70, 185, 224]) / 1000
TRUTH = {
    **dict(zip(TERMS, LOSSES.tolist(), strict=True)),
    **{"sigma": 0.15, "theta": 16.28, "sd_tto": 0.08, "sigma_cv": 0.4, "sd_dce": 0.7},
}
# Simulated TTO values are normal, so some lie above 1.
OPTIONS = {"instrument": "AQL-5D", "value_range": "-inf,inf", "bayes": True, "quiet": True}


def dummies(levels: np.ndarray) -> np.ndarray:
    return (levels[..., None] == np.arange(2, 6)).reshape(*levels.shape[:-1], 20) * 1.0


def _codes(levels: np.ndarray) -> np.ndarray:
    return (levels @ 10 ** np.arange(4, -1, -1)).astype(str).ravel()


def draw(seed: int = 0, losses: np.ndarray = LOSSES, theta: float = TRUTH["theta"]) -> dict[str, pd.DataFrame]:
    """307 people value 7 of 98 states and the worst; 263, of whom 168 are the same, choose in 6 of 24 pairs.

    The paper's states and pairs are not printed. These have balanced levels, and pairs of similar severity.
    """
    rng = np.random.default_rng(seed)
    states = rng.permuted(np.resize(np.arange(1, 6), (5, 98)), axis=1).T
    blocks = states[np.argsort(states.sum(1), kind="stable")].reshape(7, 14, 5).swapaxes(0, 1)
    shown = np.concatenate([blocks, np.full((14, 1, 5), 5)], axis=1)[np.arange(307) % 14]
    own = losses + TRUTH["sd_tto"] * rng.normal(size=(307, 20))
    shape = TRUTH["sigma_cv"] ** -2
    sigma = np.hypot(rng.gamma(shape, TRUTH["sigma"] / shape, (307, 1)), 0.01)
    value = 1 - np.einsum("ijk,ik->ij", dummies(shown), own) + sigma * rng.normal(size=(307, 8))
    tto = pd.DataFrame({"respondent": np.arange(307).repeat(8), "state": _codes(shown), "value": value.ravel()})

    pairs = rng.integers(1, 6, (2000, 2, 5))
    pairs = pairs[(pairs[:, 0] != pairs[:, 1]).all(1) & (np.abs(pairs[:, 0].sum(1) - pairs[:, 1].sum(1)) <= 3)][:24]
    asked = pairs.reshape(4, 6, 2, 5)[np.arange(263) % 4]
    own = theta * losses + TRUTH["sd_dce"] * rng.normal(size=(263, 20))
    advantage = np.einsum("ijk,ik->ij", dummies(asked[:, :, 1]) - dummies(asked[:, :, 0]), own)
    dce = {
        "respondent": np.arange(139, 402).repeat(6),
        "state_a": _codes(asked[:, :, 0]),
        "state_b": _codes(asked[:, :, 1]),
        "choice": np.where(rng.logistic(size=(263, 6)) < advantage, "A", "B").ravel(),
    }
    return {"tto": tto, "dce": pd.DataFrame(dce)}
