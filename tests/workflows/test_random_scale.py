"""A random scale for TTO answers, on people drawn apart from jaxval. Its refits are tested with every family's."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxval
from tests.differing import choices, tto_answers
from tests.families import ANY_VALUE, INSTRUMENT, STATES, dummies, estimates, fit

pytestmark = pytest.mark.filterwarnings("ignore::jaxval.JaxvalWarning")

PEOPLE, SCALE_SD = 200, 0.35
GRID = np.linspace(-7, 7, 561)
LINEAR = jaxval.CustomForm(lambda p, levels: p["slope"] * (levels - 1).sum(), {"slope": 0.1})


@pytest.fixture(scope="module")
def tto():
    return tto_answers(PEOPLE, 4, scale_sd=SCALE_SD)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"form": "multiplicative", "censor": -0.4, "heteroskedastic": "mean"},
        {"form": "states", "censor": -0.4, "errors": "logistic"},
        {"form": LINEAR, "heteroskedastic": "levels"},
    ],
)
def test_the_likelihood_is_the_integral_over_the_scale(tto, options):
    result = fit({"tto": tto}, random_scale="tto", **options)
    terms = estimates(result)
    loss = 1 - tto["state"].map(pd.Series(result.value(STATES)["value"].to_numpy(), STATES)).to_numpy()
    if options.get("heteroskedastic") == "mean":
        sigma = np.exp(terms["log_sigma"] + terms["log_sigma_loss"] * loss)
    elif options.get("heteroskedastic") == "levels":
        sigma = np.exp(terms["log_sigma"] + dummies(tto["state"]) @ terms.filter(like="log_sigma_").to_numpy())
    else:
        sigma = terms["sigma"]
    law = stats.logistic if options.get("errors") == "logistic" else stats.norm
    answer = law(1 - (1 + terms["scale_sd_tto"] * GRID[:, None]) * loss, sigma)
    value, censor = tto["value"].to_numpy(), options.get("censor", -np.inf)
    logs = np.where(value <= censor, answer.logcdf(censor), answer.logpdf(value)).reshape(len(GRID), PEOPLE, -1).sum(2)
    expected = special.logsumexp(logs + stats.norm.logpdf(GRID)[:, None], axis=0) + np.log(GRID[1] - GRID[0])
    assert result.loglik == pytest.approx(expected.sum(), abs=1e-3)
    row = result.parameters.set_index("term").loc["scale_sd_tto"]
    assert abs(row["estimate"] - SCALE_SD) < 3 * row["se"] < 0.1


def test_classes_of_a_hybrid_each_have_their_own_scale(tto):
    other = tto_answers(PEOPLE, 5, scale_sd=0.1, sigma=0.08).assign(respondent=lambda t: t["respondent"] + PEOPLE)
    tables = {"tto": pd.concat([tto, other]), "dce": choices(2 * PEOPLE, 4)}
    result = fit(tables, random_scale="tto", classes=2, class_starts=4)
    rows = result.parameters[result.parameters["term"].str.startswith("scale_sd_tto:")].sort_values("estimate")
    assert ((rows["estimate"] - [0.1, SCALE_SD]).abs() < 3 * rows["se"]).all()


def test_cross_validation_prefers_the_scale_to_an_intercept(tto):
    models = {"scale": {"random_scale": "tto"}, "intercept": {"random_intercept": "tto"}}
    result = jaxval.validate(tto, models=models, by="respondent", instrument=INSTRUMENT, quiet=True, **ANY_VALUE)
    ranking = result.ranking.set_index("model")
    assert ranking.at["scale", "loglik"] > ranking.at["intercept", "loglik"] + 50 and not ranking["failed"].any()


@pytest.mark.long
def test_norway_is_fitted_far_better_than_by_a_random_intercept(shared):
    scale, intercept = (
        jaxval.fit(shared / "norway" / "tto.csv", censor=-1, quiet=True, **{effect: "tto"})
        for effect in ("random_scale", "random_intercept")
    )
    assert scale.free_parameters == intercept.free_parameters
    assert scale.loglik - intercept.loglik == pytest.approx(1789, abs=1)
