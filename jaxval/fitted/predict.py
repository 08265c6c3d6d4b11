"""Expected answers to tasks, and tables of what was observed beside what the model expects."""

from __future__ import annotations

from collections.abc import Mapping

import jax
import numpy as np
import pandas as pd

from jaxval.answers.registry import kind_named, require_same_kinds, valued
from jaxval.data.study import Study
from jaxval.errors import InputError
from jaxval.instruments import DEAD
from jaxval.models.joint import EncodedTable, JointModel
from jaxval.models.rows import Columns
from jaxval.numerics.compiling import quick_program
from jaxval.numerics.padding import with_repeats
from jaxval.problem.encode import encode_tables
from jaxval.problem.model import StudyModel

_predict = quick_program(JointModel.predict, 0, 2)


def for_tasks(model: StudyModel, kind: str, table: pd.DataFrame) -> StudyModel:
    """The model that predicts new tasks. Refuses those that the fitted one knows nothing about."""
    layout = model.layout
    require_same_kinds(layout)
    own = kind_named(kind)
    if kind not in layout.kinds:
        raise InputError(f"The fit has no model of --{kind} answers. It can do {', '.join(layout.kinds)}.")
    own_noise = own.states_with_own_noise(model.spec, layout)
    for code in sorted(own.shown_states(table)):
        unknown_dead = code == DEAD and layout.anchor != "answers" and not layout.dead_is_free
        if not model.can_value(code) or (own_noise and code not in own_noise) or unknown_dead:
            raise InputError(f"The fit has no estimate for the state {code}, which its answers did not include.")
    return StudyModel(model.spec, own.for_prediction(table, model.spec, layout))


def predicted_columns(joint: JointModel, params: np.ndarray, kind: str, arrays: EncodedTable) -> Columns:
    """`JointModel.predict`, by a program that tables of about this size share."""
    columns = jax.device_get(_predict(joint, params, kind, with_repeats(arrays)))
    return {name: column[: len(arrays.rows)] for name, column in columns.items()}


def expected(
    joint: JointModel, params: np.ndarray, kind: str, arrays: EncodedTable, table: pd.DataFrame
) -> pd.DataFrame:
    """The model's predictions for the rows of a table."""
    columns = predicted_columns(joint, params, kind, arrays)
    if places := kind_named(kind).places(table):
        columns = {name: column[places] for name, column in columns.items()}
    by_outcome = [f"p_{outcome.lower()}" for outcome in getattr(joint.response(kind), "outcomes", ())]
    order = by_outcome if set(by_outcome) == set(columns) else sorted(columns)
    return pd.DataFrame({name: columns[name] for name in order})


def predict(model: StudyModel, free: np.ndarray, study: Study, kind: str) -> pd.DataFrame:
    table = study.tables[kind]
    joint = model.main.joint
    people = pd.Index(table["respondent"].unique())
    only = JointModel(joint.form, (joint.response(kind),))
    arrays = encode_tables(only, model.layout, study, people)[kind]
    return expected(joint, model.main.restriction.expand(free), kind, arrays, table)


def observed_states(study: Study) -> pd.DataFrame | None:
    """Statistics of each state's TTO and gamble values, without respondents' weights.

    Under the episodic rule the mean is Σxy/Σx², which the model estimates; the plain mean of y/x is far below it.
    """
    frames = []
    for kind in valued(study.tables):
        table = study.tables[kind]
        precision = (table["exposure"] ** 2).where(table["value"].notna())
        # An interval up to 0 lies below dead, but an exact 0 does not.
        worse = (table["upper"] <= 0) & (table["lower"] < 0)
        grouped = table.assign(worse=worse, precision=precision, weighted=precision * table["value"]).groupby("state")
        statistics = grouped["value"].agg(answers="size", median="median", sd="std")
        statistics.insert(1, "mean", grouped["weighted"].sum() / grouped["precision"].sum())
        frames.append(statistics.assign(share_worse_than_dead=grouped["worse"].mean()).reset_index().assign(table=kind))
    return pd.concat(frames, ignore_index=True).pipe(lambda f: f[["table", *f.columns[:-1]]]) if frames else None


def answer_counts(study: Study) -> pd.DataFrame | None:
    """How many TTO and gamble values round to each multiple of 0.05."""
    frames = [
        ((table["value"] * 20).round() / 20 + 0.0).value_counts().sort_index().rename("answers").reset_index()
        .assign(table=kind)[["table", "value", "answers"]]
        for kind, table in study.tables.items()
        if kind in valued(study.tables)
    ]  # fmt: skip
    return pd.concat(frames, ignore_index=True) if frames else None


def observed_tables(
    model: StudyModel, free: np.ndarray, study: Study, arrays: Mapping[str, EncodedTable]
) -> dict[str, pd.DataFrame]:
    """Each kind's own table of what was observed beside what the model expects, by name."""
    tables = {}
    for kind, encoded in arrays.items():
        own = kind_named(kind)
        if own.observed_table:
            frame = study.tables[kind]
            predicted = expected(model.main.joint, model.main.restriction.expand(free), kind, encoded, frame)
            tables[own.observed_table] = own.observed(frame, encoded.rows.answers, predicted)
    return tables
