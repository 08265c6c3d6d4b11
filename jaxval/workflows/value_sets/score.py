"""Valuing patients' states, with group means whose intervals include the value set's own uncertainty."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from jaxval.calls import computing
from jaxval.data.sources import Source
from jaxval.data.table import listed
from jaxval.data.value_sets.files import ValueSet
from jaxval.data.value_sets.patients import Patients, read_patients
from jaxval.engine.inference.intervals import Ratios
from jaxval.errors import InputError
from jaxval.instruments import DEAD
from jaxval.options.declaring import split_options
from jaxval.options.reading import ABOUT_ANSWERS, Reading
from jaxval.options.score import Scoring
from jaxval.options.signatures import takes
from jaxval.problem.uncertainty import Uncertainty
from jaxval.results.result import plain_options, provenance
from jaxval.results.score import Scores
from jaxval.workflows.delivery import Delivery
from jaxval.workflows.value_sets.opening import FittedValueSet, ValueSetSource, of_value_sets, open_value_set

_ALL_PAIRS = 12  # with more groups, each is compared with the first only


@takes(Scoring, Reading, skip=ABOUT_ANSWERS)
def score(patients: Source, value_set: ValueSetSource, *, out: str | Path | None = None, **options: Any) -> Scores:
    """Value each row's state, and give group means and their differences.

    `value_set` is as in `compare`. The options are those of `jaxval score`, with underscores.

    >>> values = pd.DataFrame({"state": ["11111", "22222"], "value": [1.0, 0.5], "se": 0.0})
    >>> patients = pd.DataFrame({"arm": ["old", "old", "new", "new"], "state": [22222, 22222, 11111, 22222]})
    >>> score(patients, values, by="arm").groups[["group", "mean"]]
      group  mean
    0   old  0.50
    1   new  0.75
    """
    asked, reading = split_options(options, Scoring, Reading)
    delivery = Delivery(out)
    chosen = open_value_set(value_set, asked.instrument, of_value_sets(reading))
    read = read_patients(patients, chosen.instrument, asked.by, reading, chosen.accounts)
    place, codes = pd.factorize(pd.Series(read.states).mask(read.states == ""), sort=True)
    valued = chosen.table(list(codes))
    if lacking := list(valued.index[valued["value"].isna()]):
        raise InputError(
            f"{read.name}, row {read.rows[np.isin(read.states, lacking).argmax()]}: {chosen.origin} has no value for "
            f"{listed(lacking)}. Give a value set that has all the patients' states."
        )
    value, se = (np.append(valued[name], np.nan)[place] for name in ("value", "se"))
    groups, differences, cautions = _summaries(read, chosen, list(codes), place, value)
    result = Scores(
        scores=_with_columns(read.frame, state=read.states, value=value, se=se),
        groups=groups,
        differences=differences,
        notes=(*chosen.notes, *read.notes, f"States are valued as {chosen.instrument.name} by {chosen.origin}."),
        warnings=(*chosen.warnings, *read.warnings, *cautions),
    )
    typed = plain_options({"patients": patients, "value_set": value_set}, asked, reading)
    return delivery.complete(result, provenance(None, typed, (*chosen.paths, *read.paths)))


def _with_columns(frame: pd.DataFrame, **columns: np.ndarray) -> pd.DataFrame:
    """The user's own columns of these names are kept, as NAME_original."""
    for name in columns:
        if name in frame and not (name == "state" and frame[name].astype(str).tolist() == columns[name].tolist()):
            free = next(new for size in itertools.count(1) if (new := name + "_original" * size) not in frame)
            frame = frame.rename(columns={name: free})
    return frame.assign(**columns)


@dataclass(frozen=True)
class _Mean:
    """A group's mean, and what its two errors are made from."""

    value: float
    influence: pd.Series  # by patient; its sum of squares is the sampling variance
    shares: np.ndarray  # of each distinct state

    @property
    def variance(self) -> float:
        return float((self.influence**2).sum()) if len(self.influence) > 1 else math.nan


def _mean(values: np.ndarray, people: np.ndarray, place: np.ndarray, states: int) -> _Mean:
    totals = pd.Series((values - values.mean()) / len(values)).groupby(people).sum()
    influence = totals * math.sqrt(len(totals) / max(len(totals) - 1, 1))
    return _Mean(float(values.mean()), influence, np.bincount(place, minlength=states) / len(values))


def _sampling(first: _Mean, second: _Mean) -> tuple[float, float]:
    """Variance and degrees of freedom of a difference: Welch's for separate groups, the paired t's for pairs."""
    freedom = [len(first.influence) - 1, len(second.influence) - 1]
    if min(freedom) < 1:
        return math.nan, math.nan
    variance = float((first.influence.sub(second.influence, fill_value=0.0) ** 2).sum())
    if first.influence.index.isin(second.influence.index).any() or variance == 0:
        return variance, min(freedom)
    return variance, variance**2 / (first.variance**2 / freedom[0] + second.variance**2 / freedom[1])


def _interval(
    estimate: float, variance: float, freedom: float, se_value_set: float, ratio: Ratios | None
) -> dict[str, float]:
    """`ratio` describes the estimate if the value set's intervals are Fieller's. This one then is too."""
    total = variance + np.nan_to_num(se_value_set) ** 2
    # Satterthwaite's rule, with the value set's variance taken as known.
    freedom = freedom * (total / variance) ** 2 if variance > 1e-30 else math.inf
    se = math.sqrt(total)
    critical = stats.t.ppf(0.975, freedom)
    lower = estimate - critical * se
    upper = estimate + critical * se
    deviate = estimate / se if se > 1e-12 else math.nan
    if ratio is not None and se > 1e-12:
        ratio = ratio._replace(estimate=np.array([estimate]), variance=ratio.variance + variance)
        lower, upper = ratio.interval(critical)[0]
        deviate = float(ratio.deviates()[0]) if math.isfinite(lower) else math.nan
    return {
        "se_sampling": math.sqrt(variance),
        "se_value_set": se_value_set,
        "se": se,
        "lower": lower,
        "upper": upper,
        "p": 2 * stats.t.sf(abs(deviate), freedom),
    }


def _as_ratios(value_set: ValueSet, codes: Sequence[str], weights: np.ndarray) -> list[Ratios | None]:
    """Each row of `weights @ values` as a ratio, if the value set is a fit with Fieller's intervals."""
    alive = np.array(codes) != DEAD
    if not isinstance(value_set, FittedValueSet) or value_set.fit.interval != "fieller" or not alive.any():
        return [None] * len(weights)
    with computing():
        uncertainty = Uncertainty(value_set.fit._model, value_set.fit._estimates, "fieller")
        values, jacobian = uncertainty.linearised(value_set.instrument.parse_all(codes)[alive])
    return [uncertainty.ratios(row @ values, row @ jacobian) for row in weights[:, None, alive]]


def _summaries(
    read: Patients, value_set: ValueSet, codes: Sequence[str], place: np.ndarray, value: np.ndarray
) -> tuple[pd.DataFrame, pd.DataFrame, list[str]]:
    means = {}
    counts = {}
    for label, rows in read.groups.items():
        scored = rows[place[rows] >= 0]
        counts[label] = {"group": label, "rows": len(scored), "unscored": len(rows) - len(scored)}
        if len(scored):
            means[label] = _mean(value[scored], read.people[scored], place[scored], len(codes))
            counts[label] |= {"mean": means[label].value, "sd": pd.Series(value[scored]).std()}
    if not means:
        raise InputError(f"{read.name}: no row has both a state and a group. Check --by.")
    pairs = [(later, earlier) for earlier, later in itertools.combinations(means, 2)]
    pairs = pairs if len(means) <= _ALL_PAIRS else pairs[: len(means) - 1]
    weights = [*(mean.shares for mean in means.values()), *(means[a].shares - means[b].shares for a, b in pairs)]
    errors, caution = value_set.error_of(codes, np.array(weights))
    ratios = _as_ratios(value_set, codes, np.array(weights))
    for (label, mean), error, ratio in zip(means.items(), errors, ratios, strict=False):
        counts[label] |= _interval(mean.value, mean.variance, len(mean.influence) - 1, error, ratio)
    differences = [
        {"first": first, "second": second, "difference": (gap := means[first].value - means[second].value)}
        | _interval(gap, *_sampling(means[first], means[second]), error, ratio)
        for (first, second), error, ratio in zip(pairs, errors[len(means) :], ratios[len(means) :], strict=True)
    ]
    cautions = [caution] if caution else []
    if single := [label for label, mean in means.items() if len(mean.influence) < 2]:
        cautions.append(f"A group of one patient has no interval: {listed(single)}.")
    return pd.DataFrame(counts.values()).drop(columns="p"), pd.DataFrame(differences), cautions
