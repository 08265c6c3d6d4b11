import warnings
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxval
from jaxval.engine.estimators.single import SingleRefit
from jaxval.engine.run.batches import run_batches
from jaxval.options.run import Running
from jaxval.problem.folds import FoldWork
from jaxval.problem.stages.folds import LikelihoodFolds
from jaxval.workflows.validate.splitting import make_folds
from tests.families import (
    ANY_VALUE,
    FAMILIES,
    INSTRUMENT,
    LOSSES,
    STATES,
    dummies,
    estimates,
    fit,
    problem_of,
    study_of,
)


def validate(tables, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxval.JaxvalWarning)
        return jaxval.validate(**tables, instrument=INSTRUMENT, quiet=True, **ANY_VALUE, **options)


def tobit_mean(value, sigma, low=-1.0):
    """E max(answer, low), by numerical integration."""
    return low * stats.norm.cdf(low, value, sigma) + stats.norm.expect(loc=value, scale=sigma, lb=low)


@pytest.mark.parametrize(
    "name", ["multiplicative censored random intercept", "exploded logit", "exploded probit", "gls", "mapping"]
)
def test_a_fold_equals_the_ordinary_fit_without_its_state(name, float64):
    tables, options = study_of(name), FAMILIES[name][2]
    problem = problem_of(tables, **options)
    labels, removed = make_folds(problem, "state", None)
    work = FoldWork(problem, problem.estimate(), removed, Running())
    params = run_batches(work, len(labels), 32, Running())["params"][3]
    ordinary = fit(tables, drop_state=labels[3], **options)._estimates.point
    np.testing.assert_allclose(params[np.isfinite(params)], ordinary, atol=1e-5)


def test_folds_under_quadrature_need_no_ordinary_fit_and_equal_those_that_get_one(monkeypatch):
    name = "multiplicative censored random intercept"
    tables, options = study_of(name), FAMILIES[name][2]
    with mock.patch.object(LikelihoodFolds, "_ordinary_refit", side_effect=AssertionError):
        stepped = validate(tables, by="respondent", **options).folds
    monkeypatch.setattr(SingleRefit, "__call__", lambda *_: None)
    ordinary = validate(tables, by="respondent", **options).folds
    np.testing.assert_allclose(stepped["loglik"], ordinary["loglik"], atol=1e-3, equal_nan=False)


def test_measures_are_those_of_least_squares_by_hand(tmp_path):
    tto = study_of("mapping")["tto"]
    result = validate(
        {"tto": tto}, by="block,respondent", models={"main": {}, "flat": {"merge": "a1=a2=a3"}}, out=tmp_path
    )
    x, loss, predicted, loglik = dummies(tto["state"]), 1 - tto["value"], pd.Series(np.nan, tto.index), 0.0
    for block in range(4):
        out = tto["block"] == block
        coefficients, squares = np.linalg.lstsq(x[~out], loss[~out])[:2]
        predicted[out] = 1 - x[out] @ coefficients
        loglik += stats.norm.logpdf(tto["value"][out], predicted[out], np.sqrt(squares[0] / (~out).sum())).sum()
    error, best = predicted - tto["value"], result.ranking.iloc[0]
    assert result.ranking["model"].tolist() == ["main", "flat"] * 2
    assert best["state_mae"] == pytest.approx(
        error.groupby([tto["state"], tto["block"]]).mean().abs().groupby("state").mean().mean()
    )
    assert (best["answer_rmse"], best["loglik"]) == pytest.approx((np.sqrt((error**2).mean()), loglik))
    assert result.folds.query("by == 'respondent' and model == 'main'")["answers"].tolist() == [72] * 10
    assert (tmp_path / "validation.csv").exists() and (tmp_path / "report.html").exists()


def test_a_fold_that_holds_the_only_sight_of_a_level_fails_and_leaks_nothing():
    tto = study_of("mapping")["tto"]
    only = tto.loc[tto["state"].str[0] == "2", "state"].iloc[0]
    result = validate({"tto": tto[(tto["state"].str[0] != "2") | (tto["state"] == only)]})
    assert result.folds.loc[~result.folds["converged"], "fold"].tolist() == [only]
    assert only not in set(result.states["state"]) and only in result.warnings[0]


def test_bad_input():
    tto = study_of("mapping")["tto"]
    with pytest.raises(jaxval.InputError, match='Add a column "block"'):
        validate({"tto": tto.drop(columns="block")}, by="block")
    with pytest.raises(jaxval.InputError, match="fewer --folds"):
        validate({"tto": tto}, folds=50)


def test_leave_one_state_out_on_norway_equals_ordinary_refits(shared):
    tables = {kind: shared / "norway" / f"{kind}.csv" for kind in ("tto", "dce")}
    models = {form: {"form": form} for form in ("main", "multiplicative")}
    result = jaxval.validate(**tables, censor=-1, models=models, quiet=True)
    assert (result.ranking["failed"] == 0).all() and (result.ranking["folds"] == 86).all()
    for form in models:
        refit = jaxval.fit(**tables, censor=-1, form=form, drop_state="55555")
        held_out = result.states.set_index(["model", "state"]).at[(form, "55555"), "predicted"]
        assert held_out == pytest.approx(
            tobit_mean(refit.value("55555")["value"][0], estimates(refit)["sigma"]), abs=1e-6
        )


def test_episodic_answers_are_compared_with_their_episodic_mean():
    years = pd.DataFrame(
        {"state": ["21", "12", "22"] * 2, "years": [9, 6, 9.75, 7, 4, 2], "respondent": [1] * 3 + [2] * 3}
    )
    years["worse_than_dead"] = years["years"] == 9.75
    result = jaxval.validate(years, instrument="a=2,b=2", worse_than_dead="episodic", quiet=True)
    x, y = np.array([0.25, 10]), np.array([-9.75, 2])
    assert result.states.set_index("state").at["22", "observed"] == pytest.approx(x @ y / (x @ x))


def answers_to_all_states(seed, people, losses, sigma, spread=0.0):
    """Simulated apart from jaxval: everyone values every state, with an intercept of their own."""
    rng = np.random.default_rng(seed)
    tto = pd.DataFrame({"respondent": range(people)}).merge(pd.DataFrame({"state": STATES[1:]}), "cross")
    mean = 1 - dummies(tto["state"]) @ losses + rng.normal(0, spread, people)[tto["respondent"]]
    return tto.assign(value=rng.normal(mean, sigma), block=tto["respondent"] % 5)


@pytest.mark.parametrize("by", ["respondent", "block"])
def test_a_saturated_model_loses_to_the_true_one(by):
    tto = answers_to_all_states(0, 40, list(LOSSES.values()), 0.3)
    ranking = validate({"tto": tto}, by=by, models={"saturated": {"form": "states"}, "true": {}}).ranking
    assert ranking["model"].tolist() == ["true", "saturated"]


def test_the_true_tobit_beats_a_linear_model():
    tto = answers_to_all_states(1, 200, 2.2 * np.array(list(LOSSES.values())), 0.4)
    tto["value"] = tto["value"].clip(lower=-1)
    ranking = validate({"tto": tto}, models={"linear": {}, "tobit": {"censor": -1}}).ranking
    assert ranking["model"].tolist() == ["tobit", "linear"]
    # A state's mean has a standard error of at most 0.4 / √200 = 0.028.
    assert ranking["state_rmse"][0] < 0.035 < ranking["state_rmse"][1]


@pytest.mark.parametrize("options", [{}, {"errors": "logistic"}, {"random_intercept": "tto"}, {"censor_above": 0.8}])
def test_observed_states_are_predicted_as_recorded(options):
    tto = answers_to_all_states(2, 60, 2.2 * np.array(list(LOSSES.values())), 0.4, spread=0.2)
    high = options.get("censor_above", np.inf)
    result = fit({"tto": tto.assign(value=tto["value"].clip(-1, high))}, censor=-1, **options)
    observed = result.tables["observed"].set_index("state")
    p = estimates(result)
    law = stats.logistic if "errors" in options else stats.norm
    scale = np.hypot(p["sigma"], p.get("intercept_sd_tto", 0.0))
    errors = scale * law.ppf((np.arange(200_000) + 0.5) / 200_000)
    for state in ("112", "233", "333"):
        value = result.value(state)["value"][0]
        assert observed.at[state, "value"] == pytest.approx(value)
        assert observed.at[state, "predicted"] == pytest.approx((value + errors).clip(-1, high).mean(), abs=1e-4)


def test_options_without_effect_are_named_with_their_model():
    result = validate({"tto": study_of("mapping")["tto"]}, models={"plain": {}, "long": {"horizon": 20}})
    assert [each.partition(" had")[0] for each in result.warnings if each.code == "no-effect"] == ["long: --horizon"]
