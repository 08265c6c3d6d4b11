"""Whether people gave enough answers each for a mixture to tell what sort of person they are."""

from __future__ import annotations

import numpy as np

from jaxval.answers.registry import valued
from jaxval.errors import FitError
from jaxval.fitted.outcome import FEW_CLUSTERS
from jaxval.problem.problem import Problem

_ROUNDING = 1e-6


def require_enough_answers(problem: Problem, model: str, classes: int) -> None:
    """A mixture of K binomials needs 2K − 1 trials (Teicher 1963). With fewer, only the logit's shape would decide it.

    A task with more outcomes counts as the number of paired choices that have as many. Values always say enough.
    """
    if valued(problem.tables):
        return
    choices = np.zeros(len(problem.people))
    for response in problem.model.main.joint.responses:
        rows = problem.tables[response.kind].rows
        if (at_random := response.log_prob_at_random(rows)) is None:
            return
        choices -= np.bincount(rows.respondent, np.asarray(at_random), len(choices)) / np.log(2)
    choices = choices[(choices > 0) & (problem.weights > 0)]
    needed = 2 * classes - 1
    if (choices > needed - _ROUNDING).sum() < min(FEW_CLUSTERS, len(choices) / 2):
        raise FitError(
            f"{model} is not identified by these answers: telling {classes} sorts of people apart takes at least "
            f"{needed} paired choices from each, or tasks that say as much, and most gave {np.median(choices):.2g}. "
            "Someone's noise shows only in how far their own answers agree. Leave the option out, or add more tasks."
        )
