"""95% intervals: normal, percentile, BCa and Fieller."""

from __future__ import annotations

from statistics import NormalDist

import numpy as np

_SAMPLE = 4096
_NORMAL = NormalDist()
Z = _NORMAL.inv_cdf(0.975)
_cdf, _quantile = np.vectorize(_NORMAL.cdf, otypes=[float]), np.vectorize(_NORMAL.inv_cdf, otypes=[float])


def delta_errors(slopes: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Standard errors of quantities with Jacobian `slopes`."""
    return np.sqrt(np.maximum(((slopes @ covariance) * slopes).sum(-1), 0))


def quantiles(draws: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Quantiles of each row of `draws` (quantities, replicates), at `levels` (quantities or 1, 2)."""
    position = np.broadcast_to(levels, (len(draws), levels.shape[1])) * (draws.shape[1] - 1)
    below = np.floor(position).astype(int)
    ranks = np.stack([below, np.minimum(below + 1, draws.shape[1] - 1)], axis=-1)
    if draws.shape[1] < 10 * _SAMPLE:
        found = np.sort(draws, axis=1)[np.arange(len(draws))[:, None, None], ranks]
    else:
        found = np.array([_ranked(row, own) for row, own in zip(draws, ranks, strict=True)]).reshape(ranks.shape)
    return found[..., 0] + (position - below) * (found[..., 1] - found[..., 0])


def _ranked(row: np.ndarray, ranks: np.ndarray) -> list[np.ndarray]:
    """`np.sort(row)[ranks]`. A sample brackets each pair of ranks, so that only the draws near it are sorted."""
    sample, found = np.r_[-np.inf, np.sort(row[:_SAMPLE]), np.inf], []
    for pair in ranks:
        share = pair[0] / len(row)
        margin = 4 * np.sqrt(_SAMPLE * share * (1 - share)) + 4
        low, high = sample[np.clip(_SAMPLE * share + np.array([-margin, margin]), 0, _SAMPLE + 1).astype(int)]
        under = row < low
        near, places = np.sort(row[~under & (row <= high)]), pair - np.count_nonzero(under)
        found.append(near[places] if places[0] >= 0 and places[1] < len(near) else np.sort(row)[pair])
    return found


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
