"""The TTO answer that a censored or discounted model expects to see recorded, which is not the state's value.

An answer that would lie below the end of the scale is recorded at that end. With F the errors' distribution function,

    E max(answer, end) = value + σ × ∫ F(z) dz, up to z = (end − value) / σ
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.stats import norm

from jaxval.fitted.predict import predicted_columns
from jaxval.models.cardinal import Cardinal
from jaxval.models.joint import EncodedTable
from jaxval.models.parameters import Groups, Parameter, Params
from jaxval.models.people.population import People
from jaxval.models.response import Response
from jaxval.models.rows import Columns
from jaxval.models.shortcuts import overridden
from jaxval.numerics.trees import Array, ArrayOrFloat
from jaxval.problem.encode import encode_tables
from jaxval.problem.problem import Problem


def _integrated_cdf(z: Array, errors: str) -> Array:
    if errors == "logistic":
        return jnp.logaddexp(z, 0.0)
    return z * jax.lax.erfc(-z / np.sqrt(2)) / 2 + norm.pdf(z)


@dataclass(frozen=True)
class _Recorded(Response):
    """Predicts the `value` of a TTO model, and the `gap` by which answers recorded between two ends exceed it."""

    model: Cardinal = field(kw_only=True)
    lowest: float | None = None
    highest: float | None = None

    @property
    def groups(self) -> Groups:
        return self.model.groups

    @property
    def random_effect(self) -> Parameter | None:
        return self.model.random_effect

    def effect_variance(self, p: Params) -> Array:
        return self.model.effect_variance(p)

    def describe(self, p: Params, loss: Array, traits: Array) -> Columns:
        return self.model.describe(p, loss, traits)

    def predict(self, p: Params, at: Columns, tasks: Columns, shift: ArrayOrFloat = 0.0) -> Columns:
        value = self.model.predict(p, at, tasks, shift)["predicted"]
        inverse_sigma = at["inverse_sigma"][:, 0]
        gap = jnp.zeros_like(value)
        if self.lowest is not None:
            gap += _integrated_cdf((self.lowest - value) * inverse_sigma, self.model.errors)
        if self.highest is not None:
            gap -= _integrated_cdf((value - self.highest) * inverse_sigma, self.model.errors)
        return {"value": value, "gap": gap / inverse_sigma}


class Recording:
    """The censored or discounted TTO model of a problem, on the distinct tasks of its table."""

    def __init__(self, problem: Problem) -> None:
        model = problem.model
        self.restricted = model.anchoring or model.main
        self.first = len(model.main.free_names) if model.anchoring else 0
        joint = self.restricted.joint
        own = joint.response("tto")
        assert isinstance(own, Cardinal)
        recorded = _Recorded(own.kind, own.random_intercept, model=own)
        # The formula for the gap does not hold for a user's own errors, or way of recording them.
        if not overridden(own) & {"log_prob", "simulate", "draw", "record"}:
            # Answers may be recorded beyond the point at which the model stops believing them.
            values = problem.study.tables["tto"]["value"]
            if own.censor is not None:
                recorded = replace(recorded, lowest=float(np.fmin(own.censor, values.min())))
            if own.censor_above is not None:
                recorded = replace(recorded, highest=float(np.fmax(own.censor_above, values.max())))
        responses = tuple(recorded if each is own else each for each in joint.responses)
        self.joint = replace(joint, responses=responses)
        tables = (
            encode_tables(joint, model.layout, problem.study, problem.people) if model.anchoring else problem.tables
        )
        rows, self.task = tables["tto"].rows.distinct(answers=False)
        self.table = EncodedTable(tables["tto"].states, rows)

    @staticmethod
    def of(problem: Problem) -> Recording | None:
        """None if the problem's TTO answers are neither censored nor discounted."""
        model = problem.model
        censored = model.spec.censor is not None or model.spec.censor_above is not None
        modelled = "tto" in model.layout.kinds or model.anchoring is not None
        has_formula = model.spec.errors != "tie" and "tto" not in model.layout.outside
        differs = model.spec.discount_tto or (censored and modelled and has_formula)
        return Recording(problem) if differs else None

    def at(self, estimates: np.ndarray) -> pd.DataFrame:
        """`over` people who are alike, from all stages' estimates side by side."""
        return self.over(People.alike(estimates[self.first : self.first + len(self.restricted.free_names)]))

    def over(self, people: People) -> pd.DataFrame:
        """`value` and `gap` for each row of the TTO table."""
        found = predicted_columns(self.joint, self.restricted.restriction.converter, people, "tto", self.table)
        return pd.DataFrame({name: column[self.task] for name, column in found.items()})


def as_recorded(observed: pd.DataFrame, problem: Problem, rows: pd.DataFrame) -> pd.DataFrame:
    """The table of observed states, predicting recorded answers by `rows` from `Recording.at`."""
    means = rows.groupby(problem.study.tables["tto"]["state"].to_numpy()).mean()
    observed = observed.assign(value=observed.get("value", observed["predicted"]))
    # An anchor's TTO model lends only its noise: the values are those of the choices.
    value = observed["value"] if problem.model.anchoring else observed["state"].map(means["value"])
    recorded = value + observed["state"].map(means["gap"])
    return observed.assign(predicted=recorded.where(observed["table"] == "tto", observed["value"]))
