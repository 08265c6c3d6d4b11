"""The demo's simulated people resemble real ones, and fail the screens that they were made to fail."""

import pandas as pd

import jaxval
from jaxval.workflows.demo import demo_study


def traits(tto):
    people = tto.groupby("respondent")["value"]
    spread = tto.groupby("state")["value"].agg(["mean", "std"])
    return pd.Series(
        {
            **{f"share at {value}": (tto["value"] == value).mean() for value in (1, 0.5, 0, -1)},
            "SD of people's means": people.mean().std(),
            "never below dead": (people.min() >= 0).mean(),
            "non-traders": (people.min() == 1).mean(),
            "SD of the worst state": spread.loc[55555, "std"],
            "noise follows severity": -spread.corr().iloc[0, 1],
        }
    )


def test_the_answers_resemble_norways(shared):
    real = traits(pd.read_csv(shared / "norway" / "tto.csv"))
    ratio = traits(demo_study()["tto"].astype({"state": int})) / real
    assert ratio.between(1 / 2, 2).all(), ratio  # a likeness, not a fit


def test_the_screens_find_the_hasty_interviewer_and_the_hurried_people():
    people = jaxval.check(**demo_study()).respondents
    assert set(people.loc[people["flagged-interviewer"], "interviewer"].astype(int)) == {6}
    assert 0.01 < people["short-tasks"].mean() < 0.05
