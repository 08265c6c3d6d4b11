"""The TTO answer that a censored or discounted model expects to see recorded, which is not the state's value.

An answer that would lie below the end of the scale is recorded at that end. With F the errors' distribution function,

    E max(answer, end) = value + σ × ∫ F(z) dz, up to z = (end − value) / σ
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.stats import norm

from jaxval.fitted.predict import predicted_columns
from jaxval.models.cardinal import Cardinal
from jaxval.models.joint import EncodedTable
from jaxval.models.parameters import Params
from jaxval.models.rows import Columns
from jaxval.numerics.trees import Array
from jaxval.problem.encode import encode_tables
from jaxval.problem.problem import Problem


def _integrated_cdf(z: Array, errors: str) -> Array:
    if errors == "logistic":
        return jnp.logaddexp(z, 0.0)
    return z * jax.lax.erfc(-z / np.sqrt(2)) / 2 + norm.pdf(z)


@dataclass(frozen=True)
class _Recorded(Cardinal):
    """Predicts the `value`, and the `gap` by which recorded answers exceed it. Its censoring points are the ends."""

    def predict(self, p: Params, at: Columns, tasks: Columns, shift: Array = 0.0) -> Columns:
        value = self.own_value(at, shift)
        inverse_sigma = at["inverse_sigma"][:, 0]
        gap = jnp.zeros_like(value)
        if self.censor is not None:
            gap += _integrated_cdf((self.censor - value) * inverse_sigma, self.errors)
        if self.censor_above is not None:
            gap -= _integrated_cdf((value - self.censor_above) * inverse_sigma, self.errors)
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
        fields = {field.name: getattr(own, field.name) for field in dataclasses.fields(own)}
        # Answers may be recorded beyond the point at which the model stops believing them.
        values = problem.study.tables["tto"]["value"]
        if own.censor is not None:
            fields["censor"] = float(np.fmin(own.censor, values.min()))
        if own.censor_above is not None:
            fields["censor_above"] = float(np.fmax(own.censor_above, values.max()))
        responses = tuple(_Recorded(**fields) if each is own else each for each in joint.responses)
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
        """`value` and `gap` for each row of the TTO table, from all stages' estimates side by side."""
        free = estimates[self.first : self.first + len(self.restricted.free_names)]
        found = predicted_columns(self.joint, self.restricted.restriction.expand(free), "tto", self.table)
        return pd.DataFrame({name: column[self.task] for name, column in found.items()})


def as_recorded(observed: pd.DataFrame, problem: Problem, rows: pd.DataFrame) -> pd.DataFrame:
    """The table of observed states, predicting recorded answers by `rows` from `Recording.at`."""
    means = rows.groupby(problem.study.tables["tto"]["state"].to_numpy()).mean()
    observed = observed.assign(value=observed.get("value", observed["predicted"]))
    # An anchor's TTO model lends only its noise: the values are those of the choices.
    value = observed["value"] if problem.model.anchoring else observed["state"].map(means["value"])
    recorded = value + observed["state"].map(means["gap"])
    return observed.assign(predicted=recorded.where(observed["table"] == "tto", observed["value"]))
