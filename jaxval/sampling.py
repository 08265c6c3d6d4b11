"""Options of the Bayesian model."""

from __future__ import annotations

from dataclasses import dataclass

from jaxval.options import Options, option, switch


@dataclass(frozen=True)
class Sampling(Options):
    bayes: bool = option(False, switch, "Fit the hierarchical model by MCMC; intervals are credible intervals.")
