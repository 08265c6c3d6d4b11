"""95% intervals: normal, percentile, BCa and Fieller."""

from __future__ import annotations

from statistics import NormalDist

import numpy as np

_NORMAL = NormalDist()
Z = _NORMAL.inv_cdf(0.975)
_cdf, _quantile = np.vectorize(_NORMAL.cdf, otypes=[float]), np.vectorize(_NORMAL.inv_cdf, otypes=[float])


def delta_errors(slopes: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Standard errors of quantities with Jacobian `slopes`."""
    return np.sqrt(np.maximum(((slopes @ covariance) * slopes).sum(-1), 0))


def quantiles(draws: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Quantiles of each row of `draws` (quantities, replicates), at `levels` (quantities or 1, 2)."""
    ordered, position = np.sort(draws, axis=1), levels * (draws.shape[1] - 1)
    below = np.floor(position).astype(int)
    low, high = (np.take_along_axis(ordered, k, 1) for k in (below, np.minimum(below + 1, draws.shape[1] - 1)))
    return low + (position - below) * (high - low)


def percentile_interval(draws: np.ndarray) -> np.ndarray:
    return quantiles(draws, np.array([[0.025, 0.975]]))


def bca_interval(draws: np.ndarray, estimate: np.ndarray, influence: np.ndarray) -> np.ndarray:
    """Efron's (1987) interval. `influence` (quantities, respondents), centred in strata, gives the acceleration."""
    count = draws.shape[1]
    below = ((draws < estimate[:, None]).sum(1) + (draws <= estimate[:, None]).sum(1)) / 2
    bias = _quantile(np.clip(below, 0.5, count - 0.5) / count)[:, None]
    squares = influence * influence
    acceleration = ((squares * influence).sum(1) / (6 * squares.sum(1) ** 1.5 + 1e-300))[:, None]
    shifted = bias + np.array([-Z, Z])
    return quantiles(draws, _cdf(bias + shifted / np.maximum(1 - acceleration * shifted, 1e-9)))


def fieller_interval(
    ratio: np.ndarray, slopes: np.ndarray, divisor: float, divisor_slopes: np.ndarray, covariance: np.ndarray
) -> np.ndarray:
    """Fieller's (1954) interval for ratios with a common divisor; unbounded if the divisor could be zero.

    `slopes` is the Jacobian of the ratios. The bounds are the r at which numerator − r × divisor is just significant.
    """
    weakness = Z**2 * (divisor_slopes @ covariance @ divisor_slopes) / divisor**2
    variance = delta_errors(slopes, covariance) ** 2
    if weakness >= 1:
        return np.where(variance[:, None] > 1e-24, np.array([-np.inf, np.inf]), ratio[:, None])
    lean = Z**2 * (slopes @ covariance @ divisor_slopes) / divisor
    half = np.sqrt(lean**2 + (1 - weakness) * Z**2 * variance)
    return ratio[:, None] + (-lean[:, None] + half[:, None] * np.array([-1, 1])) / (1 - weakness)
