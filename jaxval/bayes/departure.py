"""How far a posterior's values lie from those of maximum likelihood.

Where each respondent has their own σ, those who trade most seem noisy and count least. The predictive check sees that
only in a large study, but the plain fit of the same answers shows it in any.
"""

from __future__ import annotations

import numpy as np

from jaxval.cautions import Caution
from jaxval.errors import FitError
from jaxval.fitted.outcome import outcome_of
from jaxval.problem.problem import Problem
from jaxval.problem.uncertainty import Uncertainty
from jaxval.results.fit import Estimates

# A gap is far if it is over so many of maximum likelihood's standard errors, but always between these two sizes.
_STANDARD_ERRORS = 2.0
_NEVER_FAR = 0.05
_ALWAYS_FAR = 0.15
_NO_COMPARISON = "Maximum likelihood has no estimate here, so the values could not be compared with it."


def against_maximum_likelihood(problem: Problem, posterior: Estimates) -> tuple[list[str], list[str]]:
    """`against_maximum`, for a posterior that was found without the maximum."""
    try:
        maximum = outcome_of(problem, problem.estimate()).estimates
    except FitError:
        return [_NO_COMPARISON], []
    return against_maximum(problem, maximum, posterior)


def against_maximum(problem: Problem, maximum: Estimates, posterior: Estimates) -> tuple[list[str], list[str]]:
    """Notes and warnings. The states compared are those shown, and the worst if the form can value it."""
    model = problem.model
    instrument = model.layout.instrument
    plain = Uncertainty(model, maximum, "delta")
    states = sorted(filter(model.can_value, {*model.layout.observed_states(), instrument.worst}))
    levels = instrument.parse_all(states)
    theirs, jacobian = plain.linearised(levels)
    ours = Uncertainty(model, posterior, "delta").linearised(levels)[0]
    errors = plain.errors(jacobian)
    scale = ""
    if model.layout.anchor == "none":
        # Respondents' differences stretch a latent scale, so only its shape can be compared.
        unit = np.abs(1 - theirs).max()
        stretch = (1 - ours) @ (1 - theirs) / ((1 - theirs) @ (1 - theirs))
        theirs = 1 - (1 - theirs) / unit
        ours = 1 - (1 - ours) / (stretch * unit)
        errors = errors / unit
        scale = ", on a latent scale from 1 to 0"
    gaps = np.abs(ours - theirs)
    if not np.isfinite(gaps).all():
        return [_NO_COMPARISON], []
    far = gaps > np.clip(_STANDARD_ERRORS * errors, _NEVER_FAR, _ALWAYS_FAR)
    if not far.any():
        return [f"The values of the states shown are within {gaps.max():.3f} of maximum likelihood's{scale}."], []
    worst = int((gaps * far).argmax())
    text = (
        f"FAR FROM MAXIMUM LIKELIHOOD in {far.sum():,} of {len(states):,} states: {states[worst]} is {ours[worst]:.2f} "
        f"here and {theirs[worst]:.2f} (standard error {errors[worst]:.2f}) without --bayes{scale}. "
    )
    return [], [Caution("far-from-likelihood", text + _advice(problem))]


def _advice(problem: Problem) -> str:
    spec = problem.model.spec
    if spec.plain_posterior:
        return "The priors, any bounds or a skewed likelihood move it. Try wider --priors."
    if "tto" not in problem.model.layout.kinds:
        return "Compare --bayes-model plain, and --mixed without --bayes."
    if spec.bayes_model == "common-sigma":
        return "Compare --bayes-model plain, with and without --random-scale tto."
    return (
        "Each respondent's own σ discounts those who trade most. For the population's mean values, use --bayes-model "
        "common-sigma or --bayes-model plain; or leave out --bayes, and try --random-scale tto."
    )
