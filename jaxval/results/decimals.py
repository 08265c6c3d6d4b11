"""Millions of numbers as CSV text with nine significant digits, in array operations."""

from __future__ import annotations

import functools
from collections.abc import Iterator

import numpy as np

FORMAT = "%.9g"
_DIGITS = 9
_PLAIN = (1e-4, 999_999.0)  # sizes that take no exponent, and whose whole part fits two groups beside a sign
_DECIMALS = 12  # that the smallest of them needs
_GROUP = 10_000  # four digits, as one word of four bytes
_WORDS = 7  # of a cell: two of the whole part, the point, three of decimals, and the separator
_TIE = 1e-6  # the rounding of a product could decide a last digit that is this near a half
_ROWS_AT_ONCE = 512
_POWERS = 10 ** np.arange(_DECIMALS + 1)


def _words(texts: list[str]) -> np.ndarray:
    """Each text as four bytes. The null bytes that fill them are dropped at the end."""
    return np.array(texts, "S4").view(np.uint32)


@functools.cache
def _tables() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Words of each group of digits. A group's second form is at `_GROUP` more."""
    whole = [f"{number:04d}" for number in range(_GROUP)]
    leading = [str(number or "") for number in range(_GROUP)]
    return (
        _words(leading + [f"-{digits}"[:4] for digits in leading]),  # the second is for negative numbers
        _words(whole + [str(number) for number in range(_GROUP)]),  # for the first digits
        _words(whole + [digits.rstrip("0") for digits in whole]),  # for the last digits
    )


def _block_text(numbers: np.ndarray) -> bytes:
    size = np.abs(numbers)
    plain = (size >= _PLAIN[0]) & (size < _PLAIN[1])
    size = np.where(plain, size, 1.0)
    decimals = np.minimum(_DIGITS - 1 - np.floor(np.log10(size)).astype(np.intp), _DECIMALS)
    scaled = size * _POWERS[decimals]
    digits = np.rint(scaled)
    plain &= np.abs(scaled - digits) < 0.5 - _TIE
    rest = digits.astype(np.int64) * _POWERS[_DECIMALS - decimals]
    highest, units, fraction = _tables()
    cells = np.empty((*numbers.shape, _WORDS), np.uint32)
    last = np.ones(numbers.shape, bool)  # whether every later digit is zero
    for word in (5, 4, 3):
        before = rest // _GROUP
        group = rest - before * _GROUP
        cells[..., word] = fraction[group + _GROUP * last]
        last &= group == 0
        rest = before
    before = rest // _GROUP
    cells[..., 2] = _words(["."]) * ~last
    cells[..., 1] = units[rest - before * _GROUP + _GROUP * (before == 0)]
    cells[..., 0] = highest[before + _GROUP * (numbers < 0)]
    others = [(FORMAT % number).replace("nan", "") for number in numbers[~plain].tolist()]
    cells[~plain] = np.array(others, f"S{4 * _WORDS}").view(np.uint32).reshape(-1, _WORDS)
    cells[..., -1] = _words([","] * (numbers.shape[1] - 1) + ["\n"])
    return cells.tobytes().translate(None, b"\0")


def rows_text(numbers: np.ndarray) -> Iterator[bytes]:
    """A line for each row, in pieces, exactly as `FORMAT` writes its numbers. NaN is an empty cell.

    >>> list(rows_text(np.array([[1.0, -0.00123456789012], [np.nan, 2e-7]])))
    [b'1,-0.00123456789\\n,2e-07\\n']
    """
    for start in range(0, len(numbers), _ROWS_AT_ONCE):
        yield _block_text(np.ascontiguousarray(numbers[start : start + _ROWS_AT_ONCE]))
