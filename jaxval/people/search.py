"""The one place that chooses a population by the options. Each search is imported only when it is wanted."""

from __future__ import annotations

from types import ModuleType

from jaxval.people.estimated import Estimated, estimate_alike
from jaxval.problem.problem import Problem
from jaxval.problem.stages.likelihood import LikelihoodStage


def _search(problem: Problem) -> ModuleType | None:
    spec = problem.model.spec
    if spec.mixed:
        from jaxval.people.normal import search as of_normal_losses

        return of_normal_losses
    if spec.is_mixture:
        from jaxval.people.classes import search as of_classes

        return of_classes
    return None


def check(problem: Problem) -> None:
    """Raise whatever error `estimate` would meet before it fits anything."""
    problem.stages  # noqa: B018  (terms, restrictions and anchors are checked as they are built)
    if search := _search(problem):
        search.check(problem)


def estimate(problem: Problem) -> Estimated:
    """Raises FitError if there is no estimate."""
    search = _search(problem)
    found: Estimated = search.estimate(problem) if search else estimate_alike(problem)
    return found


def unfitted(problem: Problem) -> LikelihoodStage:
    """The likelihood's stage with its population and a rough start, for tables that may have no answers."""
    search = _search(problem)
    stage: LikelihoodStage = search.unfitted(problem) if search else problem.likelihood_stage
    return stage
