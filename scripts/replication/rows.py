"""One figure of a paper beside jaxval's, and how far apart they may be."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Literal

import pandas as pd

HALF_UNIT = 0.0005  # the most that printing three decimals moves a figure
AGREEMENT = 0.002  # for a measure of agreement recomputed from printed rows
# Chance alone takes one of 150 normal estimates this many standard errors from the truth in 1 run of 100.
MONTE_CARLO = 4.0


@dataclass(frozen=True)
class Row:
    source: Literal["printed", "simulated", "real"]
    figure: str
    paper: float
    jaxval: float
    tolerance: float | None = None  # None: shown, and not required to agree

    @property
    def failed(self) -> bool:
        # The slack is for the binary form of decimals, and the negation makes NaN a failure.
        return self.tolerance is not None and not abs(self.jaxval - self.paper) <= self.tolerance + 1e-9


def recovered(label: str, truth: Mapping[str, float], estimates: pd.DataFrame) -> Iterator[Row]:
    """A row for each true figure. `estimates` is a fit's `parameters`, or its `value_set`."""
    key, column = ("term", "estimate") if "term" in estimates else ("state", "value")
    found = estimates.set_index(key)
    for name, value in truth.items():
        yield Row("simulated", f"{label}: {name}", value, found.at[name, column], MONTE_CARLO * found.at[name, "se"])
