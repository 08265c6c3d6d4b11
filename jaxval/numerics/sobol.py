"""Quasi-random normal draws, scrambled afresh for each of many integrals."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

_NUMBERS_AT_ONCE = 100_000
# Laine and Karras's constants, as in Burley, "Practical Hash-based Owen Scrambling" (2020).
_MULTIPLIERS = (0x6C50B47C, 0xB82F1E52, 0xC7AFE638, 0x8D22F6E6)
_SWAPS = ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F))


def _reversed_bits(x: np.ndarray) -> np.ndarray:
    for shift, mask in _SWAPS:
        x = ((x >> shift) & mask) | ((x & mask) << shift)
    return x.byteswap()


@functools.cache
def load_sobol() -> Any:
    """SciPy's generator of the points, which is slow to import."""
    from scipy.stats import qmc

    return qmc.Sobol


def _normals_of(digits: np.ndarray) -> np.ndarray:
    """From the binary digits of uniform points, the first in the lowest bit."""
    from scipy.special import ndtri

    return np.asarray(ndtri((_reversed_bits(digits) + 0.5) / 2**32))


@functools.cache
def _coarse_normals() -> np.ndarray:
    """For each first 16 digits, the normal at the middle of the points that have them."""
    return _normals_of(np.arange(1 << 16, 1 << 17, dtype=np.uint32)).astype(np.float32)


def scrambled_normals(
    seed: tuple[int, ...], integrals: int, dimensions: int, draws: int, *, coarse: bool = False
) -> np.ndarray:
    """Sobol points as standard normals, shape (integrals, dimensions, draws), in float32 to halve their memory.

    Each integral and dimension has its own nested scramble, by Laine and Karras's hash, in which a digit is flipped
    according to the digits before it. Fewer draws are the first of more. `coarse` points have only 16 digits, and
    are several times quicker to make.
    """
    points = load_sobol()(dimensions, scramble=False, bits=32).random_base2((draws - 1).bit_length())[:draws]
    digits = _reversed_bits((np.ascontiguousarray(points.T) * 2**32).astype(np.uint32))
    keys = np.random.default_rng(seed).integers(2**32, size=(integrals, 2, dimensions, 1), dtype=np.uint32)
    if coarse:
        digits, keys = digits.astype(np.uint16), keys.astype(np.uint16)
    result = np.empty((integrals, dimensions, draws), np.float32)
    step = max(_NUMBERS_AT_ONCE // digits.size, 1)
    for start in range(0, integrals, step):
        key = keys[start : start + step]
        x = digits + key[:, 0]
        for multiplier in _MULTIPLIERS:
            x ^= x * np.uint32(multiplier).astype(x.dtype)
        x ^= key[:, 1]
        result[start : start + step] = _coarse_normals().take(x) if coarse else _normals_of(x)
    return result


def matched_normals(seed: tuple[int, ...], integrals: int, dimensions: int, draws: int) -> np.ndarray:
    """As `scrambled_normals`, in mirrored pairs, and with a covariance of exactly 1.

    The mean of any cubic is then exact, and so is the score of a likelihood that is normal in the draws.
    """
    half = scrambled_normals(seed, integrals, dimensions, max(-(-draws // 2), 2 * dimensions))
    values, vectors = np.linalg.eigh(half @ half.swapaxes(1, 2) / half.shape[2])
    half = (vectors / np.sqrt(values)[:, None]) @ vectors.swapaxes(1, 2) @ half
    return np.concatenate([half, -half], axis=2)
