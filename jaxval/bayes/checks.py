"""What tables `--bayes` cannot sample, and what it warns of afterwards."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd

from jaxval.cautions import Caution
from jaxval.engine.inference import convergence as mixing
from jaxval.engine.inference.nuts import MAX_DOUBLINGS, Chains
from jaxval.errors import InputError
from jaxval.problem.problem import Problem

# Both as Vehtari et al. (2021) advise for four chains.
MAX_R_HAT = 1.01
MIN_ESS = 400
MAX_DIVERGENT = 0.005  # share of transitions; fewer get a warning, but do not fail the run
_MAX_NUMBERS = 20_000_000  # in one of the arrays that hold each respondent's design


def require_enough_to_sample(problem: Problem) -> None:
    """Refuse tables that the hierarchical models cannot learn from, or hold."""
    if not problem.model.main.free_names:
        raise InputError("Every parameter is fixed, so there is nothing to estimate. Free at least one.")
    for kind, table in problem.tables.items():
        counts = np.bincount(table.rows.respondent)
        terms = table.states.features.shape[1]
        people = int((counts > 0).sum())
        depth = int(counts.max())
        if people < 2:
            raise InputError(f"--bayes estimates how people differ, but the --{kind} table has one respondent.")
        if people * depth * (max(depth, terms) if kind == "tto" else terms) > _MAX_NUMBERS or (
            kind == "tto" and depth > 200
        ):
            raise InputError(
                f"The --{kind} table is too large for --bayes: {people:,} respondents, with up to {depth:,} answers "
                f"(respondent {problem.people[counts.argmax()]}). Check the respondent column, or leave out --bayes."
            )


def mixing_table(draws: np.ndarray) -> pd.DataFrame:
    """One row for each quantity of (chains, draws, quantities). `mcse` is the Monte Carlo error of its mean."""
    table = {
        "r_hat": mixing.r_hat(draws),
        "ess_bulk": mixing.bulk_ess(draws),
        "ess_tail": mixing.tail_ess(draws),
        "mcse": draws.std((0, 1)) / np.sqrt(mixing.mean_ess(draws)),
    }
    # A fixed parameter can vary in its last digit, once recoded or rescaled.
    return pd.DataFrame(table).where(pd.Series(np.ptp(draws, axis=(0, 1)) > 1e-12), axis=0)


def enough(draws: np.ndarray) -> bool:
    """Whether to stop sampling. The margin is for the reported parameters, which are functions of these."""
    table = mixing_table(draws)
    return not (
        (table["r_hat"] > MAX_R_HAT - 0.001).any() or (table[["ess_bulk", "ess_tail"]] < MIN_ESS).any(axis=None)
    )


def chains_table(chains: Chains) -> pd.DataFrame:
    statistics = chains.statistics
    energy = chains.statistics["energy"]
    return pd.DataFrame(
        {
            "chain": np.arange(len(energy)),
            "divergences": statistics["diverging"].sum(1),
            "acceptance": statistics["acceptance_rate"].mean(1),
            "step_size": statistics["step_size"][:, 0],
            "mean_steps": statistics["n_steps"].mean(1),
            "bfmi": (np.diff(energy) ** 2).mean(1) / energy.var(1),
        }
    )


def _listed(terms: Iterable[str]) -> str:
    names = list(terms)
    return ", ".join(names[:10]) + (f" and {len(names) - 10} more" if len(names) > 10 else "")


def sampling_warnings(parameters: pd.DataFrame, chains: Chains) -> tuple[bool, list[str]]:
    """Whether the chains converged, and the warnings about them."""
    warnings: list[str] = []
    statistics = chains.statistics
    r_hat = parameters["r_hat"]
    disagree = r_hat > MAX_R_HAT
    diverged = int(statistics["diverging"].sum())
    stuck = bool((np.ptp(chains.shared, axis=1) == 0).any())
    ess = parameters[["ess_bulk", "ess_tail"]].min(axis=1)
    if (ess < MIN_ESS).any():
        warnings.append(
            Caution(
                "sampling",
                f"TOO FEW EFFECTIVE DRAWS of {_listed(parameters['term'][ess < MIN_ESS])}: as few as {ess.min():.0f}, "
                f"where intervals need {MIN_ESS}. Raise --draws.",
            )
        )
    if (capped := (statistics["n_steps"] >= 2**MAX_DOUBLINGS - 1).mean()) > 0.05:
        warnings.append(
            Caution("sampling", f"{capped:.0%} of the trajectories were cut short at their longest. Raise --warmup.")
        )
    if (bfmi := chains_table(chains)["bfmi"].min()) < 0.2:
        warnings.append(
            Caution(
                "sampling", f"A chain explores energy slowly (BFMI {bfmi:.2f}), and may miss the tails. Raise --draws."
            )
        )
    often = statistics["diverging"].mean() >= MAX_DIVERGENT
    if diverged:
        text = (
            f"{diverged:,} of {statistics['diverging'].size:,} transitions DIVERGED, so the draws may "
            "miss part of the posterior. Raise --target-acceptance (try 0.95), or narrow --priors."
        )
        warnings.append(Caution("not-converged", f"NOT CONVERGED: {text}") if often else Caution("sampling", text))
    if disagree.any() or stuck:
        cause = f"R-hat is above {MAX_R_HAT} for {_listed(parameters['term'][disagree])} (up to {r_hat.max():.3f})"
        warnings.append(
            Caution(
                "not-converged",
                f"NOT CONVERGED: THE CHAINS DISAGREE. {'A chain never moved' if stuck else cause}. "
                "Do not use these estimates. Raise --warmup and --draws.",
            )
        )
    return not (often or stuck or disagree.any()), warnings


def posterior_warnings(parameters: pd.DataFrame, priors: pd.DataFrame, draws: np.ndarray) -> list[str]:
    """`draws` has one column for each row of `priors`, as stored: σ is its logarithm."""
    meanings = {"sd_tto": "TTO losses", "sd_dce": "choice coefficients", "sigma_cv": "σ"}
    # An interval of this shape belongs to a positive quantity within about two posterior SDs of zero.
    warnings: list[str] = [
        Caution(
            "zero-variance",
            f"A VARIANCE AT ZERO: {row.term} cannot be told from 0 (95% interval {row.lower:.2g} to {row.upper:.2g}). "
            f"The answers do not show that people differ in their {meanings[row.term]}.",
        )
        for row in parameters[parameters["term"].isin(list(meanings))].itertuples()
        if row.lower < row.upper / 10
    ]
    draws = draws.copy()
    draws[:, priors["prior"] == "sigma"] = np.exp(draws[:, priors["prior"] == "sigma"])
    return warnings + prior_warnings(priors, draws)


def prior_warnings(priors: pd.DataFrame, draws: np.ndarray) -> list[str]:
    """`draws` has one column for each row of `priors`, of the quantity that the prior is of."""
    warnings: list[str] = []
    prior_sd = priors["sd"] * np.where(priors["distribution"] == "normal", 1.0, np.sqrt(1 - 2 / np.pi))
    if (loose := draws.std(0) > prior_sd / 2).any():
        warnings.append(
            Caution(
                "prior",
                f"The prior, more than the answers, decides {_listed(priors['term'][loose])}: the posterior is over "
                "half as wide. The answers are too few, or cannot tell these apart. See --merge, --fix and --priors.",
            )
        )
    if (far := np.abs(draws.mean(0)) > 3 * priors["sd"]).any():
        warnings.append(
            Caution(
                "prior",
                f"The answers conflict with the prior of {_listed(priors['term'][far])}: the estimate is over 3 prior "
                "SDs from zero, and is pulled towards it. Widen --priors.",
            )
        )
    return warnings


def misfit_warnings(predictive: pd.DataFrame) -> list[str]:
    """Figures share respondents and so are correlated; hence a limit far above the 5% expected outside."""
    outside = ~predictive["observed"].between(predictive["lower"] - 1e-9, predictive["upper"] + 1e-9)
    counts = outside.groupby(predictive["table"]).agg(["sum", "size"])
    return [
        Caution(
            "misfit",
            f"THE MODEL MISFITS: {counts.at[kind, 'sum']:,} of {counts.at[kind, 'size']:,} {figures} lie outside their "
            "95% predictive intervals, so the values may be biased. Compare them with a fit without --bayes.",
        )
        for kind, figures in {"tto": "states' mean TTO answers", "dce": "pairs' choice shares"}.items()
        if kind in counts.index and counts.at[kind, "sum"] > max(3, counts.at[kind, "size"] / 4)
    ]
