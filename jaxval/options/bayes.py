"""Options of the Bayesian model."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from jaxval.options.declaring import Options, assignments, integer, number, one_of, option, switch

# Every prior is a normal centred on zero, halved for a positive quantity. These are their standard deviations.
PRIOR_SCALES = {
    "loss": 1.0,
    "latent_loss": 10.0,
    "theta": 25.0,
    "sigma": 1.0,
    "sigma_cv": 1.0,
    "sd_tto": 0.5,
    "sd_dce": 2.5,
    "years": 50.0,
    "other": 2.5,
}


def _prior_scales(value: Any) -> tuple[tuple[str, float], ...]:
    given = assignments(number(1e-3, 1e3))(value)
    for name, _ in given:
        if name not in PRIOR_SCALES:
            raise ValueError(f'there is no prior "{name}". Choose from {", ".join(PRIOR_SCALES)}.')
    return given


_DEFAULT_PRIORS = ", ".join(f"{name}={scale:g}" for name, scale in PRIOR_SCALES.items())


@dataclass(frozen=True)
class Sampling(Options):
    bayes: bool = option(False, switch, "Sample a posterior by MCMC; intervals are credible intervals.")
    chains: int = option(4, integer(2, 64), "Chains of --bayes.")
    warmup: int = option(300, integer(20, 1_000_000), "Iterations of each chain that tune the sampler.")
    draws: int | None = option(
        None, integer(10, 1_000_000), "Draws kept from each chain. Default: 1,000, and up to 4,000 if they mix slowly."
    )
    target_acceptance: float = option(0.8, number(0.5, 0.999), "Higher takes smaller steps, with fewer divergences.")
    priors: tuple[tuple[str, float], ...] = option(
        (), _prior_scales, f"SDs of the normal priors. Default: {_DEFAULT_PRIORS}.", "NAME=SD,..."
    )
    bayes_model: str | None = option(
        None,
        one_of("rowen", "common-sigma", "plain"),
        "Of --bayes. rowen (the default) gives each respondent their own losses and σ; common-sigma their own losses "
        "and one σ; plain is the model that the other options would maximise.",
    )

    @property
    def plain_posterior(self) -> bool:
        return self.bayes_model == "plain"

    @property
    def hierarchical(self) -> bool:
        """Whether this is one of the Bayesian models in which each respondent has their own losses."""
        return self.bayes and not self.plain_posterior
