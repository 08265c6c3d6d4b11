"""What every model of `--bayes` shares: its priors' table, running the chains, and reporting on them."""

from __future__ import annotations

import contextlib
import importlib
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxval.bayes import checks
from jaxval.bayes.netcdf import netcdf_bytes
from jaxval.calls import progress
from jaxval.engine.inference import nuts
from jaxval.engine.run.devices import devices_for
from jaxval.engine.run.memory import require_room
from jaxval.errors import FitError, InputError
from jaxval.models.parameters import Parameter
from jaxval.options.bayes import PRIOR_SCALES
from jaxval.options.run import Running
from jaxval.options.spec import Spec
from jaxval.people.estimated import Additions
from jaxval.problem.model import StudyModel
from jaxval.problem.uncertainty import over_draws
from jaxval.results.fit import Estimates

_ROUND = 1000
_MORE_ROUNDS = 3


class Prior(NamedTuple):
    term: str
    name: str  # in `PRIOR_SCALES`
    positive: bool


def require_extra() -> None:
    for package in ("blackjax", "h5netcdf", "h5py"):
        try:
            importlib.import_module(package)
        except ImportError:
            raise InputError(f'--bayes needs {package}. Install the extra: pip install ".[bayes]".') from None


def prior_of(parameter: Parameter, latent: bool) -> Prior:
    name = "other"
    if parameter.power == 1:
        name = "latent_loss" if latent else "loss"
    elif parameter.power == -1:
        name = "theta"
    elif parameter.stored == "square" and parameter.name.endswith(("_tto", "_dce")):
        name = f"sd{parameter.name[-4:]}"
    elif parameter.stored == "log" and re.match("sigma(?!.*_ratio_|_rank_)", parameter.name):
        name = "sigma"
    elif parameter.name.startswith("years_"):
        name = "years"
    return Prior(parameter.name, name, positive=parameter.stored != "plain")


def priors_table(priors: Sequence[Prior], spec: Spec) -> pd.DataFrame:
    given = dict(spec.priors)
    names = [prior.name for prior in priors]
    if unused := [name for name in given if name not in names]:
        raise InputError(f"--priors {unused[0]}: this model's priors are {', '.join(dict.fromkeys(names))}.")
    return pd.DataFrame(
        {
            "term": [prior.term for prior in priors],
            "prior": names,
            "distribution": ["half-normal" if prior.positive else "normal" for prior in priors],
            "sd": [given.get(name, PRIOR_SCALES[name]) for name in names],
        }
    )


def priors_in_words(priors: pd.DataFrame) -> str:
    stated = priors.drop_duplicates(["prior", "distribution"]).itertuples()
    return f"Priors, with their SDs: {', '.join(f'{p.prior} {p.distribution}({p.sd:g})' for p in stated)}."


def run_chains(
    density: nuts.LogDensity,
    starts: np.ndarray,
    spec: Spec,
    running: Running,
    *,
    shared: int,
    watched: Callable[[np.ndarray], np.ndarray],
    root: np.ndarray | None = None,
) -> nuts.Chains:
    """Unless `--draws` is given, sample until `watched` of the shared positions has mixed."""
    draws = spec.draws or _ROUND
    require_room(spec.chains * draws, np.dtype(float).itemsize * shared, "posterior draws")
    bars: list[Callable[[int], object]] = []
    rounds = nuts.sample(
        density,
        starts,
        shared,
        warmup=spec.warmup,
        draws=draws,
        target_acceptance=spec.target_acceptance,
        seed=spec.seed,
        device=devices_for(running)[0],
        workers=running.workers,
        advance=lambda count: bars[-1](count),
        root=root,
    )
    with contextlib.closing(rounds):
        for label, length in [("Sampling", spec.warmup + draws), *[("Sampling more", draws)] * _MORE_ROUNDS]:
            with progress(label, spec.chains * length, running) as advance:
                bars.append(advance)
                chains = next(rounds)
            if spec.draws or checks.enough(watched(chains.shared)):
                break
    return chains


def posterior_estimates(model: StudyModel, draws: np.ndarray, means: np.ndarray) -> Estimates:
    """`means` has the mean model's estimates for each draw. Raises FitError if some cannot be anchored."""
    unanchored = ~np.isfinite(over_draws(model, means, "scoring")).all(1)
    if unanchored.any():
        raise FitError(
            f"The anchor divides by a latent estimate that is not positive in {unanchored.mean():.1%} of the "
            "posterior draws, so values have no bounded interval. Check which side the choices code, or use another "
            "anchor."
        )
    return Estimates(draws.mean(0), np.atleast_2d(np.cov(draws.T)), np.ascontiguousarray(draws))


def summarised(
    parameters: pd.DataFrame, replicates: pd.DataFrame, priors: pd.DataFrame, chains: nuts.Chains
) -> Additions:
    """The parameters with their diagnostics, and the tables, words, file and warnings that describe the chains."""
    terms = list(parameters["term"])
    count, length = chains.shared.shape[:2]
    draws = replicates.to_numpy().reshape(count, length, -1)
    parameters = parameters.join(checks.mixing_table(draws))
    converged, warnings = checks.sampling_warnings(parameters, chains)
    ess = parameters[["ess_bulk", "ess_tail"]].min().min()
    uncertainty = (
        f"Posterior SDs and 95% credible intervals from {count} chains of {length:,} NUTS draws; largest R-hat "
        f"{parameters['r_hat'].max():.3f}, smallest effective sample size {ess:,.0f}, "
        f"{chains.statistics['diverging'].sum():,} divergences."
    )
    return Additions(
        parameters=parameters,
        covariance=pd.DataFrame(np.atleast_2d(np.cov(replicates.to_numpy().T)), terms, terms),
        replicates=replicates,
        tables={"priors": priors, "chains": checks.chains_table(chains)},
        words={"uncertainty": uncertainty if converged else f"NOT CONVERGED. {uncertainty}"},
        attachments={"posterior.nc": netcdf_bytes(terms, draws, chains.statistics)},
        warnings=warnings,
        converged=converged,
    )
