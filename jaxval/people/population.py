"""What every way in which people differ offers: the options that it obeys, and an estimate that is not yet a Fit."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

import pandas as pd

from jaxval.answers.obeyed import FOR_ANY_TABLE
from jaxval.engine.estimators.estimate import Estimate, Estimator
from jaxval.engine.run.checkpoint import Checkpoint
from jaxval.errors import InputError
from jaxval.fitted.outcome import Outcome
from jaxval.models.joint import EncodedTable
from jaxval.options.declaring import flag_name
from jaxval.options.forms import CUSTOM, FORM_OPTIONS
from jaxval.options.run import Running
from jaxval.problem.problem import Problem
from jaxval.results.fit import FitRecord

OF_ANY_MODEL = frozenset(
    {"instrument", "only", "form", "coding", "terms", "fix", "merge", "drop_state", "anchor", "exclude", "seed"}
)
OF_LIKELIHOODS = OF_ANY_MODEL | {
    *("monotone", "mapping_degree", "shift_by", "scale_by", "labels", "weights"),
    *("mapping_shape", "state_means", "worst_se"),
    *("se", "bootstrap", "strata", "interval"),
}


@dataclass(frozen=True, eq=False)
class Drawn(Problem):
    """A simulated study. Its arrays must have the same shapes whatever was answered, or each would be compiled anew."""

    drawn_tables: dict[str, EncodedTable]
    drawn_estimators: list[Estimator]

    @functools.cached_property
    def tables(self) -> dict[str, EncodedTable]:
        return self.drawn_tables

    @functools.cached_property
    def estimators(self) -> list[Estimator]:
        return self.drawn_estimators


@dataclass(frozen=True, eq=False)
class Additions:
    """What a population adds to the fit of its mean model. A table that is given replaces the mean model's."""

    parameters: pd.DataFrame
    covariance: pd.DataFrame
    replicates: pd.DataFrame | None
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    words: Mapping[str, str] = field(default_factory=dict)
    attachments: Mapping[str, bytes] = field(default_factory=dict)
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    converged: bool = True


@dataclass(frozen=True, eq=False)
class Estimated:
    problem: Problem
    outcome: Outcome  # in the population's own parameters, then the anchor's
    pooled: Sequence[Estimate]  # the stages of the model in which nobody differs, if that was fitted

    def bootstrapped(self, running: Running, checkpoint: Checkpoint | None) -> Self:
        """With replicates. Asked only of a population that lists `bootstrap`."""
        raise NotImplementedError

    def mean_model(self) -> Outcome:
        """The estimates of an ordinary model with the population's losses."""
        return self.outcome

    def additions(self, mean: FitRecord) -> Additions:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Population:
    flag: str  # what messages call it
    estimator: Callable[[Problem, Running], Estimated]
    options: frozenset[str]  # the fields of `Spec` that it obeys; any other is refused
    uses_responses: bool = True  # if so it also obeys the options that belong to kinds of answer
    kinds: frozenset[str] | None = None  # in the likelihood; None for any
    forms: frozenset[str] = frozenset(FORM_OPTIONS)
    reasons: Mapping[str, str] = field(default_factory=dict)  # for refusing an option, "tables" or "form"

    def obeys(self, option: str) -> bool:
        return option in self.options or (self.uses_responses and option not in FOR_ANY_TABLE)

    def refuse_unserved(self, problem: Problem) -> None:
        spec = problem.model.spec
        layout = problem.model.layout
        if self.kinds is not None:
            others = [f"--{kind}" for kind in layout.kinds if kind not in self.kinds or kind in layout.outside]
            if others:
                raise self.refusal(", ".join(others), self.reasons["tables"])
        if (spec.form if isinstance(spec.form, str) else CUSTOM) not in self.forms:
            raise self.refusal("this --form", self.reasons["form"])
        for option in spec.changed():
            if not self.obeys(option):
                raise self.refusal(flag_name(option), self.reasons.get(option, "Its model has no place for that"))

    def refusal(self, what: str, reason: str) -> InputError:
        return InputError(f"{self.flag} does not combine with {what}. {reason}. Leave out one or the other.")

    def estimate(self, problem: Problem, running: Running) -> Estimated:
        """Raises InputError for what this population does not serve, and FitError if there is no estimate."""
        self.refuse_unserved(problem)
        return self.estimator(problem, running)
