"""What exists only so that the checkpoints of earlier releases resume, and give the replicates that they began."""

from __future__ import annotations

import numpy as np


def checked_batch(stored: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The ranges and results of a batch file that has no checksum. Raises ValueError unless they fit each other."""
    # NumPy before 2.2 stored this argument as an array.
    arrays = {name: array for name, array in stored.items() if name != "allow_pickle"}
    ranges = arrays["ranges"]
    starts, stops = ranges.T
    if ranges.ndim != 2 or ranges.dtype.kind != "i" or (starts < 0).any() or (stops <= starts).any():
        raise ValueError("the ranges are not ranges of items")
    results = [array for name, array in arrays.items() if name != "ranges"]
    if {len(array) for array in results} != {(stops - starts).sum()}:
        raise ValueError("the results do not have a row for each item")
    if any(array.dtype.kind not in "biuf" for array in results):
        raise ValueError("the results are not numbers")
    return arrays
