"""`fit --bayes`."""

from __future__ import annotations

from jaxval.bayes import checks, hierarchical, plain, sampling
from jaxval.errors import InputError
from jaxval.options.declaring import flag_name
from jaxval.options.run import Running
from jaxval.people.estimated import Reportable
from jaxval.people.search import unfitted
from jaxval.problem.problem import Problem


def check_posterior(problem: Problem, running: Running) -> None:
    for name in ("scheduler", "checkpoint", "batch_size"):
        if name in running.changed():
            raise InputError(
                f"--bayes does not combine with {flag_name(name)}. Chains run whole, on this machine's threads. "
                "Leave out one or the other."
            )
    sampling.require_extra()
    if problem.model.spec.hierarchical:
        checks.require_enough_to_sample(problem)
        hierarchical.priors_of(problem)
    else:
        plain.priors_of(problem, unfitted(problem).builder.population)


def posterior(problem: Problem, running: Running) -> Reportable:
    if problem.model.spec.hierarchical:
        return hierarchical.sample_posterior(problem, running)
    return plain.sample_posterior(problem, running)
