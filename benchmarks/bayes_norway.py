"""The Bayesian models on the Norwegian EQ-5D-5L study: whole commands, with default settings and an empty cache."""

from __future__ import annotations

import tempfile
import warnings
from pathlib import Path

import jaxval
from benchmarks.harness import Figure
from benchmarks.support.processes import Ran, run_jaxval

_EFFECTIVE_DRAWS = 1000
# A posterior mean differs from the maximum by order 1/n, which here is up to a quarter of an error.
_GAP_IN_ERRORS = 0.3
# Over three Monte Carlo errors of an SD from 2,000 effective draws.
_ERROR_RATIO = 0.07


def _tables(data: Path) -> dict[str, Path]:
    return {kind: (data / "norway" / f"{kind}.csv").resolve() for kind in ("tto", "dce")}


def _sampled(data: Path, *flags: str) -> tuple[Ran, jaxval.Fit]:
    tables = [f"--{kind}={path}" for kind, path in _tables(data).items()]
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch, "out")
        return run_jaxval(["fit", *tables, "--censor=-1", "--bayes", *flags], out), jaxval.load(out)


def plain(data: Path) -> tuple[float, list[Figure]]:
    """The seconds that the censored heteroskedastic hybrid takes, and its figures."""
    ran, fit = _sampled(data, "--heteroskedastic=levels", "--bayes-model=plain")
    with warnings.catch_warnings(action="ignore", category=jaxval.JaxvalWarning):
        maximum = jaxval.fit(**_tables(data), censor=-1, heteroskedastic="levels", se="hessian", quiet=True).parameters
    posterior = fit.parameters
    gap = ((posterior["estimate"] - maximum["estimate"]) / maximum["se"]).abs().max()
    ratio = (posterior["se"] / maximum["se"] - 1).abs().max()
    effective = posterior[["ess_bulk", "ess_tail"]].min().min()
    name = "Plain posterior, Norway"
    return ran.seconds, [
        Figure(f"{name}: time", ran.seconds, "s"),
        Figure(f"{name}: fewest effective draws of a term", effective, "", _EFFECTIVE_DRAWS, "bulk or tail"),
        Figure(f"{name}: largest gap from the maximum", gap, "Hessian errors", _GAP_IN_ERRORS, at_most=True),
        Figure(f"{name}: largest relative gap of an SD from the Hessian error", ratio, "", _ERROR_RATIO, at_most=True),
        Figure(f"{name}: peak memory", ran.gigabytes, "GB", 1.5, at_most=True),
    ]


def rowen(data: Path) -> tuple[float, list[Figure]]:
    """The same for the censored hierarchical hybrid, whose σ differs by respondent and not by state."""
    ran, fit = _sampled(data)
    every = fit.parameters.set_index("term")
    means = every.loc[list(fit.instrument.level_terms)]
    detail = (
        f"smallest effective size {means['ess_bulk'].min():,.0f}; over all parameters, R-hat "
        f"{every['r_hat'].max():.3f} and size {every['ess_bulk'].min():,.0f}; "
        f"{fit.tables['chains']['divergences'].sum()} divergences. {' '.join(fit.warnings)}"
    )
    return ran.seconds, [
        Figure("Bayesian hybrid, Norway: largest R-hat of the means", means["r_hat"].max(), "", 1.01, detail, True),
        Figure("Bayesian hybrid, Norway: time", ran.seconds, "s", None, "compiling included"),
        Figure("Bayesian hybrid, Norway: peak memory", ran.gigabytes, "GB", 4, "", True),
    ]


def run(data: Path) -> list[Figure]:
    plain_seconds, plain_figures = plain(data)
    rowen_seconds, rowen_figures = rowen(data)
    ratio = Figure("Plain posterior against rowen, Norway: whole command", rowen_seconds / plain_seconds, "×", 10)
    return [*plain_figures, *rowen_figures, ratio]
