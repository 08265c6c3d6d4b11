import warnings

import numpy as np
import pandas as pd
import pytest

import jaxval

MARKUP = '<img src=x onerror="document.title=1">'
LABELS = [MARKUP, "</svg><b>$x^$ & {{ 7 * 7 }}", "Åse 张"]


@pytest.fixture(scope="session")
def labels():
    return LABELS


@pytest.fixture(scope="session")
def answers():
    """Simulated TTO answers, whose interviewers have labels that look like markup."""
    rng = np.random.default_rng(0)
    states = pd.DataFrame(
        [(f"{a}{b}", a - 1, b - 1) for a in (1, 2, 3) for b in (1, 2, 3)][1:], columns=["state", *"ab"]
    )
    rows = pd.DataFrame({"respondent": range(36), "interviewer": LABELS * 12}).merge(states, how="cross")
    value = 0.9 - 0.2 * rows.pop("a") - 0.3 * rows.pop("b") + rng.normal(0, 0.1, len(rows))
    return rows.assign(value=value.clip(-1, 1).round(2))


@pytest.fixture(scope="session")
def fit(answers):
    return jaxval.fit(answers, instrument="pain=3,mood=3", terms="constant", shift_by="interviewer")


@pytest.fixture(scope="session")
def check(answers):
    return jaxval.check(answers, instrument="pain=3,mood=3", exclude="tto-inconsistent", inconsistent_pairs=1)


@pytest.fixture(scope="session")
def comparison(fit, answers):
    flatter = fit.value_set.assign(value=0.2 + 0.8 * fit.value_set["value"])
    return jaxval.compare(fit, flatter, tto=answers, names=LABELS[:2], instrument="pain=3,mood=3")


@pytest.fixture(scope="session")
def scores(fit, answers):
    return jaxval.score(answers[["state", "interviewer"]].iloc[::5], fit, by="interviewer")


@pytest.fixture(scope="session")
def design():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxval.JaxvalWarning)
        return jaxval.design(instrument="pain=3,mood=3", pairs=6, blocks=2, target_error=0.05, seed=1, quiet=True)


@pytest.fixture(scope="session")
def simulation(answers):
    truth = {"pain2": 0.1, "pain3": 0.3, "mood2": 0.2, "mood3": 0.5, "sigma": 0.3}
    options = {"instrument": "pain=3,mood=3", "respondents": [40], "studies": 32, "target_error": 0.03, "quiet": True}
    return jaxval.simulate(answers, truth=truth, **options)


@pytest.fixture(scope="session")
def validation(answers):
    return jaxval.validate(answers, instrument="pain=3,mood=3", models={MARKUP: {}}, quiet=True)


@pytest.fixture(scope="session")
def norway_fit(shared):
    return jaxval.fit(stacked=shared / "norway" / "stacked.csv", censor=-1, exclude="non-trader,worst-state")


@pytest.fixture(scope="session")
def norway_check(shared):
    return jaxval.check(stacked=shared / "norway" / "stacked.csv", exclude="non-trader")


@pytest.fixture(scope="session")
def mvh_fit(shared):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxval.JaxvalWarning)
        return jaxval.fit(shared / "mvh" / "tto.csv", terms="constant,N3", estimator="gls")
