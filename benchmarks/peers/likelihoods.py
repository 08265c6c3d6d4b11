"""Row-level likelihoods in NumPy with analytic gradients, written apart from jaxval, for SciPy's L-BFGS-B."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import expit, log_expit, log_ndtr, ndtr

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]
LOG_SQRT_2PI = 0.5 * np.log(2 * np.pi)


def dummies(states: pd.Series, levels: int) -> np.ndarray:
    """One column for each level above 1 of five dimensions; zeros for dead."""
    digits = np.array([[int(digit) for digit in str(code).replace("dead", "11111")] for code in states])
    return (digits[:, :, None] == np.arange(2, levels + 1)).reshape(len(digits), -1).astype(float)


def lbfgs(objective: Objective, start: np.ndarray) -> np.ndarray:
    """The tolerance is the loosest power of ten at which the answers agree with jaxval's to about 1e-4."""
    return minimize(objective, start, jac=True, method="L-BFGS-B", options={"ftol": 1e-10, "gtol": 1e-5}).x


@dataclass
class Hybrid:
    """TTO censored at −1 with logit choices. Parameters: the form's, then those of log σ, then θ."""

    x: np.ndarray  # level dummies of the TTO rows
    value: np.ndarray
    difference: np.ndarray  # dummies of the rejected state less those of the chosen one
    heteroskedastic: bool = False
    multiplicative: bool = False

    @staticmethod
    def of(tto: pd.DataFrame, dce: pd.DataFrame, **options: bool) -> Hybrid:
        sign = np.where(dce["choice"] == "A", 1.0, -1.0)[:, None]
        difference = sign * (dummies(dce["state_b"], 5) - dummies(dce["state_a"], 5))
        return Hybrid(dummies(tto["state"], 5), tto["value"].to_numpy(float), difference, **options)

    def _losses(self, params: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """Level losses, and their Jacobian in the form's parameters if that is not the identity."""
        if not self.multiplicative:
            return params[:20], None
        weight, fraction = params[:5], np.append(params[5:8], 1.0)
        slopes = np.hstack([np.kron(np.eye(5), fraction[:, None]), np.kron(weight[:, None], np.eye(4, 3))])
        return np.outer(weight, fraction).ravel(), slopes

    def objective(self, tto_weight: np.ndarray, dce_weight: np.ndarray, by_row: bool = False) -> Objective:
        """The negative log-likelihood and its gradient. Rows of weight 0 are dropped first."""
        x, value, weight = (column[tto_weight > 0] for column in (self.x, self.value, tto_weight))
        difference, choice_weight = self.difference[dce_weight > 0], dce_weight[dce_weight > 0]
        low = np.flatnonzero(value <= -1)

        def evaluate(params: np.ndarray) -> tuple[float, np.ndarray]:
            (losses, slopes), theta = self._losses(params), params[-1]
            noise = params[8 if self.multiplicative else 20 : -1]
            log_sigma = noise[0] + x @ noise[1:] if self.heteroskedastic else noise[0]
            inverse = np.exp(-log_sigma)
            z = (value - 1 + x @ losses) * inverse
            log_p, by_z = -0.5 * z * z - log_sigma - LOG_SQRT_2PI, -z
            log_p[low] = log_ndtr(z[low])
            by_z[low] = np.exp(-0.5 * z[low] ** 2 - LOG_SQRT_2PI - log_p[low])
            by_log_sigma = -by_z * z - 1
            by_log_sigma[low] += 1
            gap = difference @ losses
            surprise = choice_weight * expit(-theta * gap)
            if by_row:
                tto_scores = np.c_[x * (by_z * inverse)[:, None], by_log_sigma, np.zeros(len(z))]
                return 0.0, np.r_[tto_scores, np.c_[difference * (theta * surprise)[:, None], 0 * gap, surprise * gap]]
            by_loss = (weight * by_z * inverse) @ x + theta * (surprise @ difference)
            by_log_sigma *= weight
            by_noise = np.r_[by_log_sigma.sum(), by_log_sigma @ x if self.heteroskedastic else []]
            gradient = np.r_[by_loss if slopes is None else by_loss @ slopes, by_noise, surprise @ gap]
            return -(weight @ log_p + choice_weight @ log_expit(theta * gap)), -gradient

        return evaluate


def risky_objective(table: pd.DataFrame, states: list[str]) -> Callable[[np.ndarray], Objective]:
    """From row weights to the objective of the rank-dependent ordered probit with one σ.

    Parameters: the states' losses, then the logarithms of σ, κ and γ.
    """
    position = {code: index for index, code in enumerate([*states, "dead"])}
    sides = np.stack([table[f"state_{side}"].map(position) for side in "ab"])
    log_chances = np.log1p(-np.stack([table[f"risk_{side}"] for side in "ab"]))
    answers = table["choice"].map({"A": 0, "equal": 1, "B": 2}).to_numpy()

    def weighted(weights: np.ndarray) -> Objective:
        drawn = weights > 0
        weight, side, log_chance, answer = weights[drawn], sides[:, drawn], log_chances[:, drawn], answers[drawn]
        low_edge, high_edge = np.array([-1e3, -1, 1])[answer], np.array([-1, 1, 1e3])[answer]

        def evaluate(params: np.ndarray) -> tuple[float, np.ndarray]:
            loss, (sigma, kappa, gamma) = np.append(params[:-3], 1.0)[side], np.exp(params[-3:])
            good = np.exp(gamma * log_chance)
            expected = (1 - good) * loss
            difference = expected[0] - expected[1]
            low, high = (low_edge * kappa - difference) / sigma, (high_edge * kappa - difference) / sigma
            chance = np.maximum(ndtr(high) - ndtr(low), 1e-300)
            at_low, at_high = (weight * np.exp(-0.5 * z * z - LOG_SQRT_2PI) / chance for z in (low, high))
            by_expected = np.array([[1.0], [-1.0]]) * (at_low - at_high) / sigma
            by_loss = np.bincount(side.ravel(), (by_expected * (1 - good)).ravel(), len(position))[:-1]
            by_kappa = (at_high @ high_edge - at_low @ low_edge) * kappa / sigma
            by_gamma = -gamma * np.vdot(by_expected * loss, good * log_chance)
            return -weight @ np.log(chance), -np.r_[by_loss, at_low @ low - at_high @ high, by_kappa, by_gamma]

        return evaluate

    return weighted
