"""Bootstrap, prediction, cross-validation, saving, the report and the plain posterior, where people differ."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import special

import jaxval
from tests.families import estimates
from tests.people.studies import STATES, TERMS, dummies, fit, study, validate

MIXED = {"mixed": "independent", "mixed_terms": "a2,c2", "mixed_draws": 32}
# name: (tables, how the simulated people differ, options, a term of the population's own)
MODELS = {
    "mixed hybrid": ("tto dce", "normal", MIXED, "sd:a2"),
    "mixed or random": ("dce", "normal random", MIXED | {"random_responders": True, "anchor": "worst=-0.2"}, "sd:c2"),
    "scales": ("tto", "scales", {"scale_classes": 2, "class_starts": 4}, "sigma:scale2"),
    "membership": ("tto", "classes", {"classes": 2, "membership_by": "group", "class_starts": 4}, "share:class2"),
}
each_model = pytest.mark.parametrize("name", [pytest.param(name, marks=pytest.mark.long) for name in MODELS])
TASKS = {"tto": pd.DataFrame({"state": STATES}), "dce": pd.DataFrame({"state_a": STATES[1:], "state_b": STATES[:-1]})}


def tables_of(name):
    return study(*MODELS[name][:2])


@functools.cache
def fitted(name, **more):
    return fit(tables_of(name), **MODELS[name][2], **more)


def errors(found):
    return found.parameters.set_index("term")["se"]


@pytest.mark.long
@pytest.mark.parametrize("name", [pytest.param(name, marks=[pytest.mark.slow] * ("mixed" in name)) for name in MODELS])
def test_the_bootstrap_agrees_with_the_sandwich(name):
    found = fitted(name, bootstrap=100)
    terms = [*TERMS, MODELS[name][3]]
    assert found.bootstrap["failed"] <= 2 and list(found.replicates) == list(found.parameters["term"])
    # An SD from 100 replicates errs by 7%.
    np.testing.assert_allclose(errors(found)[terms], errors(fitted(name))[terms], rtol=0.3)


@each_model
def test_a_saved_fit_is_whole_and_its_report_shows_how_people_differ(name, tmp_path):
    found = fitted(name)
    found.save(tmp_path)
    loaded = jaxval.load(tmp_path)
    assert loaded.summary() == found.summary() and loaded.spec == found.spec
    assert loaded.tables.keys() == found.tables.keys()
    assert MODELS[name][3] in (tmp_path / "report.html").read_text("utf-8")
    kind = MODELS[name][0].split()[-1]
    pd.testing.assert_frame_equal(loaded.predict(**{kind: TASKS[kind]}), found.predict(**{kind: TASKS[kind]}))


@each_model
def test_cross_validation_prefers_the_true_population(name):
    options = MODELS[name][2]
    shared = {"anchor": options["anchor"]} if "anchor" in options else {}
    ranking = validate(tables_of(name), models={"alike": shared, "differ": options}, by="respondent", folds=3).ranking
    held_out = ranking.set_index("model")["loglik"]
    assert not ranking["failed"].any() and held_out["alike"] < held_out["differ"] < fitted(name).loglik


@pytest.mark.long
@pytest.mark.parametrize("name", ["scales", "membership", pytest.param("mixed hybrid", marks=pytest.mark.slow)])
def test_the_plain_posterior_lies_around_the_maximum(name):
    found = fitted(name, bayes=True, bayes_model="plain", chains=2, warmup=150, draws=300)
    maximum = fitted(name, se="hessian")
    terms = [*TERMS, MODELS[name][3]]
    assert (abs(estimates(found) - estimates(maximum))[terms] < 0.5 * errors(maximum)[terms]).all()
    np.testing.assert_allclose(errors(found)[terms], errors(maximum)[terms], rtol=0.3)


@pytest.mark.long
def test_predictions_average_over_normal_losses():
    found = fitted("mixed hybrid")
    p = estimates(found)
    x = dummies(STATES)
    predicted = found.predict(tto=TASKS["tto"])
    np.testing.assert_allclose(predicted["predicted"], 1 - x @ p[TERMS], atol=1e-3)  # by quasi-random draws
    spread = np.sqrt(p["sigma"] ** 2 + x[:, [0, 2]] @ p[["sd:a2", "sd:c2"]] ** 2)
    np.testing.assert_allclose(predicted["sigma"], spread, rtol=0.01)


@pytest.mark.long
def test_predictions_follow_the_columns_that_predict_a_class():
    found = fitted("membership")
    p = estimates(found)
    values = 1 - dummies(STATES) @ np.array([[p[f"{term}:class{k}"] for k in (1, 2)] for term in TERMS])
    for tasks, second in (
        (TASKS["tto"], p["share:class2"]),
        (TASKS["tto"].assign(group=0), special.expit(p["log_odds:class2"])),
        (TASKS["tto"].assign(group=1), special.expit(p["log_odds:class2"] + p["log_odds:group=1:class2"])),
    ):
        np.testing.assert_allclose(found.predict(tto=tasks)["predicted"], values @ [1 - second, second], atol=1e-9)
    with pytest.raises(jaxval.InputError, match='no respondents with group "2"'):
        found.predict(tto=TASKS["tto"].assign(group=2))


@pytest.mark.long
def test_the_error_of_a_share_carries_the_sampling_of_the_columns_that_predict_it():
    """These classes are far apart, so a share is a plain proportion. Here the column explains most of its variance."""
    tto = tables_of("membership")["tto"]
    members = fitted("membership").tables["respondent_classes"]
    second = (members["class"] == "class2").set_axis(members["respondent"].astype(int))
    nearly = second ^ (second.index % 10 == 0)
    tables = {"tto": tto.assign(group=tto["respondent"].map(nearly).astype(int))}
    binomial = np.sqrt(second.var() / len(second))
    options = MODELS["membership"][2]
    assert errors(fit(tables, **options))["share:class2"] == pytest.approx(binomial, rel=0.01)
    # An SD from 400 replicates errs by 3.5%. With the columns held, it would be 40% smaller.
    assert errors(fit(tables, **options, bootstrap=400))["share:class2"] == pytest.approx(binomial, rel=0.12)


@pytest.mark.parametrize("options", [{"scale_classes": 2}, MIXED | {"random_responders": True}])
def test_two_choices_a_person_cannot_tell_their_noise(options):
    with pytest.raises(jaxval.FitError, match=r"not identified.*at least 3 paired choices from each.*most gave 2\b"):
        fit(study("dce", "scales", tasks=2), **options)
