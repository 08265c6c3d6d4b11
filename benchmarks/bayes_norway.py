"""The censored Bayesian hybrid on the Norwegian EQ-5D-5L study, with default settings."""

from __future__ import annotations

import warnings
from pathlib import Path

import jaxval
from benchmarks.harness import Figure, peak_gigabytes, timed


def run(data: Path) -> list[Figure]:
    tables = {kind: data / "norway" / f"{kind}.csv" for kind in ("tto", "dce")}
    with warnings.catch_warnings(action="ignore", category=jaxval.JaxvalWarning):  # they go in the table
        seconds, fit = timed(lambda: jaxval.fit(**tables, censor=-1, bayes=True, quiet=True))
    every = fit.parameters.set_index("term")
    means = every.loc[list(fit.instrument.level_terms)]
    detail = (
        f"smallest effective size {means['ess_bulk'].min():,.0f}; over all parameters, R-hat "
        f"{every['r_hat'].max():.3f} and size {every['ess_bulk'].min():,.0f}; "
        f"{fit.tables['chains']['divergences'].sum()} divergences. {' '.join(fit.warnings)}"
    )
    return [
        Figure("Bayesian hybrid, Norway: largest R-hat of the means", means["r_hat"].max(), "", 1.01, detail, True),
        Figure("Bayesian hybrid, Norway: time", seconds, "s", None, "compiling included"),
        Figure("Bayesian hybrid, Norway: peak memory", peak_gigabytes(), "GB", 4, "", True),
    ]
