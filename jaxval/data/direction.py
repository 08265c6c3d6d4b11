"""Evidence on which way answers run, from the one thing known before any fit: higher levels are worse."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxval.data.states.columns import levels_of
from jaxval.instruments import DEAD

# In standard errors. A wrong guess needs chance to overturn a real gradient by this much.
DECISIVE = 2.5


def level_matrix(codes: np.ndarray) -> np.ndarray:
    """Levels in a last axis added to `codes`; NaN for dead and for absent states."""
    index, distinct = pd.factorize(np.asarray(codes, dtype=object).ravel())
    parsed = [levels_of(code) for code in distinct]
    size = int(np.bincount([len(levels) for levels in parsed if levels] or [1]).argmax())
    rows = [levels if len(levels) == size else [np.nan] * size for levels in parsed]
    return np.array(rows, dtype=np.float32).reshape(-1, size)[index].reshape(*np.shape(codes), size)


def dominance(codes: np.ndarray, years: np.ndarray | None = None, risks: np.ndarray | None = None) -> np.ndarray:
    """For pairs, shape (tasks, 2): 1 where the first is as good in all and better in something, -1 for the second.

    More years count as better, as is usual. Dead compares only with itself and with full health.
    """
    levels = level_matrix(codes)
    full = (levels == 1).all(axis=2)
    dead = codes == DEAD

    def as_good(one: int, other: int) -> np.ndarray:
        good = (levels[:, one] <= levels[:, other]).all(axis=1) | (dead[:, one] & dead[:, other])
        good |= full[:, one] & dead[:, other]
        if years is not None:
            good &= (years[:, one] >= years[:, other]) | dead[:, other]
        if risks is not None:
            return (good & (risks[:, one] <= risks[:, other])) | full[:, one] | (risks[:, one] == 0)
        return good

    return as_good(0, 1).astype(int) - as_good(1, 0)


@dataclass(frozen=True)
class Evidence:
    """How often the side that looks better was chosen."""

    agree: int
    tasks: int
    better: str

    @property
    def z(self) -> float:
        return (2 * self.agree - self.tasks) / max(self.tasks, 1) ** 0.5

    def reversed(self) -> Evidence:
        return Evidence(self.tasks - self.agree, self.tasks, self.better)

    def __str__(self) -> str:
        if not self.tasks:
            return "no task has a side that is plainly better"
        return (
            f"the {self.better} side is chosen in {self.agree / self.tasks:.0%} of {self.tasks:,} tasks that have one"
        )


def choice_evidence(
    first: np.ndarray, second: np.ndarray, codes: np.ndarray, years: np.ndarray | None, risks: np.ndarray | None
) -> Evidence:
    """Evidence that the masks `first` and `second` mark choices of those sides, and not the other way round."""
    lean = first.astype(int) - second

    def tally(better: np.ndarray, word: str) -> Evidence:
        return Evidence(int((lean * better > 0).sum()), int((lean * better != 0).sum()), word)

    dominant = tally(dominance(codes, years, risks), "dominant")
    if abs(dominant.z) >= DECISIVE:
        return dominant
    utility = rough_utility(codes, years, risks)
    return tally(np.sign(np.round(np.nan_to_num(utility[:, 0] - utility[:, 1]), 6)), "milder")


def rough_utility(codes: np.ndarray, years: np.ndarray | None = None, risks: np.ndarray | None = None) -> np.ndarray:
    """Of (tasks, alternatives), with values that fall evenly from 1 at full health to 0 at the worst levels seen."""
    excess = level_matrix(codes) - 1
    worst = max(float(np.nan_to_num(excess).max(axis=(0, 1)).sum()), 1.0)
    value = np.where(codes == DEAD, 0, 1 - excess.sum(axis=2) / worst)
    return value * years if years is not None else value if risks is None else risks * (value - 1)


def standard_score(differences: np.ndarray) -> float:
    """How many standard errors their sum is from zero, if each is as likely to have the other sign."""
    return float(differences.sum() / max(np.sqrt(np.square(differences).sum()), 1e-12))


def severity_trend(codes: np.ndarray, answers: np.ndarray) -> tuple[float, float]:
    """The rank correlation of answers with the sum of levels, and how many standard errors that is from zero."""
    return rank_correlation(level_sums(codes), answers)


def level_sums(codes: np.ndarray) -> np.ndarray:
    """NaN for dead and for absent states."""
    index, distinct = pd.factorize(np.asarray(codes, dtype=object))
    return np.asarray(level_matrix(distinct).sum(axis=1)[index])


def rank_correlation(first: np.ndarray, second: np.ndarray) -> tuple[float, float]:
    """Spearman's, where both are known, and how many standard errors it is from zero."""
    known = ~np.isnan(first) & ~np.isnan(second)
    ranks = [_mean_ranks(each[known]) for each in (first, second)]
    if known.sum() < 3 or min(np.ptp(each) for each in ranks) == 0:
        return 0.0, 0.0
    correlation = float(np.corrcoef(ranks)[0, 1])
    return correlation, correlation * float(known.sum() - 1) ** 0.5


def _mean_ranks(numbers: np.ndarray) -> np.ndarray:
    index = pd.factorize(numbers, sort=True)[0]
    times = np.bincount(index)
    return np.asarray((np.cumsum(times) - (times - 1) / 2)[index])
