"""What exists only so that the checkpoints of earlier releases resume, and give the replicates that they began."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from jaxval.layout import Layout
    from jaxval.options.spec import Spec


def released_content(state_columns: list[str]) -> list[str]:
    """`content_columns` of the first five kinds. A change would reorder respondents, and so change every replicate."""
    years = [f"years_{column[-1]}" for column in state_columns]
    return ["lower", "upper", "exposure", "choice", "rank", "risk_a", "risk_b", *years]


def revision(spec: Spec, layout: Layout, weights: np.ndarray) -> list[int]:
    """Not empty for the models whose replicates once meant something else, so that no checkpoint mixes the two."""
    restricted_groups = layout.binds_groups and (spec.merge or spec.fix or spec.monotone)
    reweighted = (weights != 1).any() and (spec.estimator == "gls" or layout.covariate_ranges)
    return [1] if restricted_groups or layout.group_tto_states or reweighted else []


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
