"""The mixed logit of simulated people who choose between lives, and discount their years.

`python -m benchmarks.lives FOLDER` only writes the simulated answers there.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

PEOPLE = 1000
PAIRS = 16  # a respondent
BLOCKS = 15
YEARS = (1, 4, 7, 10)
RATE = 0.1  # of discounting, a year
SHAPES = {"EQ-5D-5L": (5, 5), "QLU-C10D": (10, 4)}  # dimensions and levels
_YEAR = 1.0  # the utility of a year in full health
_WORST_LOSS = 1.4  # in such years
_SD = 0.5  # of the mean
_LEAST_SD = 0.06


def lives(people: int = PEOPLE, instrument: str = "EQ-5D-5L", rate: float = RATE, seed: int = 0) -> pd.DataFrame:
    """Simulated choices, from independent normal losses. The pairs are random, in blocks."""
    generator = np.random.default_rng(seed)
    dimensions, top = SHAPES[instrument]
    shape = (BLOCKS, PAIRS, 2)
    block = np.arange(people) % BLOCKS
    levels = generator.integers(1, top + 1, (*shape, dimensions))[block]
    years = generator.choice(YEARS, shape)[block]
    losses = np.outer(np.linspace(0.8, 1.2, dimensions), np.linspace(0, 1, top)[1:]) * _WORST_LOSS / dimensions
    means = _YEAR * np.r_[1, losses.ravel()]
    own = generator.normal(means, np.maximum(_SD * means, _LEAST_SD), (people, len(means)))
    has = (levels[..., None] == np.arange(2, top + 1)).reshape(people, PAIRS, 2, -1)
    worth = -np.expm1(-rate * years) / rate if rate else years
    utility = worth * (own[:, :1, None] - np.einsum("ptsk,pk->pts", has, own[:, 1:]))
    chose_a = utility[..., 0] - utility[..., 1] + generator.logistic(size=(people, PAIRS)) > 0
    states = levels @ 10 ** np.arange(dimensions)[::-1]
    table = {"respondent": np.arange(1, people + 1).repeat(PAIRS)}
    for side, name in enumerate("ab"):
        table |= {f"state_{name}": states[..., side].ravel(), f"years_{name}": years[..., side].ravel()}
    return pd.DataFrame({**table, "choice": np.where(chose_a.ravel(), "A", "B")})
