"""Coverage of the credible intervals of `--bayes-model plain` and `common-sigma`, on answers drawn with NumPy alone.

python -m scripts.practice.posterior [STUDIES]
"""

from __future__ import annotations

import itertools
import sys
import warnings

import numpy as np
import pandas as pd

import jaxval

STATES = np.array(["".join(levels) for levels in itertools.product("123", repeat=3)])
DUMMIES = np.array([[code[dimension] == level for dimension in range(3) for level in "23"] for code in STATES], float)
LOSSES = {"a2": 0.15, "a3": 0.40, "b2": 0.12, "b3": 0.33, "c2": 0.18, "c3": 0.47}
TRUTHS = {
    "plain": LOSSES | {"sigma": 0.2, "theta": 4.0},
    "common-sigma": LOSSES | {"sigma": 0.2, "sd_tto": 0.12},
}
RESPONDENTS = 80
TASKS = 8
STUDIES = 180
COVERAGE = (0.93, 0.97)
SAMPLING = {"chains": 2, "warmup": 100, "draws": 400, "workers": 1}


def study(truth: dict[str, float], seed: int) -> dict[str, pd.DataFrame]:
    """TTO answers, and choices if the truth has a θ. Every study has the same tasks."""
    respondent = np.repeat(np.arange(RESPONDENTS), TASKS)
    tasks = np.random.default_rng(0)
    valued = tasks.integers(1, len(STATES), len(respondent))
    rng = np.random.default_rng([1, seed])
    losses = np.array(list(LOSSES.values()))
    own = losses + truth.get("sd_tto", 0.0) * rng.normal(size=(RESPONDENTS, len(losses)))
    value = 1 - (DUMMIES[valued] * own[respondent]).sum(1) + truth["sigma"] * rng.normal(size=len(respondent))
    tables = {"tto": pd.DataFrame({"respondent": respondent, "state": STATES[valued], "value": value})}
    if "theta" in truth:
        pairs = np.array([tasks.choice(len(STATES), 2, replace=False) for _ in range(2 * TASKS)])
        a, b = pairs[np.arange(len(respondent)) % len(pairs)].T
        advantage = truth["theta"] * (DUMMIES[b] - DUMMIES[a]) @ losses + rng.logistic(size=len(respondent))
        choices = {"state_a": STATES[a], "state_b": STATES[b], "choice": np.where(advantage > 0, "A", "B")}
        tables["dce"] = pd.DataFrame({"respondent": respondent, **choices})
    return tables


def coverage(model: str, studies: int) -> pd.DataFrame:
    """Whether each interval covers: a row a study, and a column a term."""
    truth = pd.Series(TRUTHS[model])
    covered = []
    for seed in range(studies):
        fit = jaxval.fit(
            **study(TRUTHS[model], seed),
            instrument="a=3,b=3,c=3",
            value_range="-inf,inf",
            bayes=True,
            bayes_model=model,
            seed=seed,
            quiet=True,
            **SAMPLING,
        )
        table = fit.parameters.set_index("term").loc[truth.index]
        covered.append(truth.between(table["lower"], table["upper"]))
    return pd.DataFrame(covered)


def main() -> int:
    studies = int(sys.argv[1]) if len(sys.argv) > 1 else STUDIES
    warnings.simplefilter("ignore", jaxval.JaxvalWarning)
    missed = False
    for model in TRUTHS:
        covered = coverage(model, studies)
        by_study = covered.mean(axis="columns")  # a study's intervals are not independent
        found = by_study.mean()
        print(
            f"{model}: {found:.1%} of {covered.size:,} intervals in {studies} studies cover "
            f"(Monte Carlo error {by_study.sem():.1%})"
        )
        print("  " + ", ".join(f"{term} {share:.1%}" for term, share in covered.mean().items()), flush=True)
        missed |= not COVERAGE[0] <= found <= COVERAGE[1]
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
