"""The collapsed likelihoods against row-by-row formulas in SciPy, and their derivatives against differences."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from jaxval.engine.estimators.likelihood import derivatives
from jaxval.numerics.compiling import quick_program
from tests.families import FAMILIES, LOSSES, draw, dummies, estimates, fit, problem_of, study_of

pytestmark = pytest.mark.usefixtures("float64")
LOSS = np.array(list(LOSSES.values()))
GRID = np.linspace(-8, 8, 3201)  # the trapezoid rule converges geometrically for these smooth integrands


def loglik(params, data, weights):
    terms, tally = data
    return (tally @ weights) @ terms(params)


def ours(tables, params, **options):
    problem = problem_of(tables, **options)
    likelihood = problem.estimators[0]
    return quick_program(loglik)(params, (likelihood.terms.with_nodes(40), likelihood.tally), problem.weights)


def by_person(table, log_probs, sd):
    """Each respondent's log-likelihood, from a function of the intercept that gives (nodes, rows)."""
    own = pd.DataFrame(log_probs(sd * GRID[:, None]).T).groupby(table["respondent"].to_numpy()).sum()
    return pd.Series(special.logsumexp(own + stats.norm.logpdf(GRID), axis=1) + np.log(GRID[1] - GRID[0]), own.index)


@pytest.mark.parametrize("errors", ["normal", "logistic"])
@pytest.mark.parametrize("intercept", [0.0, 0.2])
def test_tto_with_every_shape_of_answer(errors, intercept):
    tto = study_of("mapping")["tto"].iloc[:300].copy()
    wide = np.arange(len(tto)) % 3 == 0
    tto["lower"], tto["upper"] = tto["value"] - 0.05 * wide, tto.pop("value") + 0.1 * wide
    tto["weight"] = 1 + tto["respondent"] % 3
    law, loss = {"normal": stats.norm, "logistic": stats.logistic}[errors], dummies(tto["state"]) @ LOSS
    # An interval that reaches a censoring point is open beyond it.
    lower, upper = (
        np.where(tto["lower"] <= -0.1, -np.inf, tto["lower"]),
        np.where(tto["upper"] >= 0.9, np.inf, tto["upper"]),
    )

    def log_probs(shift):
        answer = law(1 - loss + shift, np.exp(-1.7 + 0.4 * loss))
        inside = np.maximum(answer.cdf(upper) - answer.cdf(lower), answer.sf(lower) - answer.sf(upper))
        cases = [upper <= -0.1, lower >= 0.9, lower == upper]
        chances = [answer.logcdf(-0.1), answer.logsf(0.9), answer.logpdf(upper)]
        return np.select(cases, chances, np.log(inside + 1e-300))

    expected = by_person(tto, log_probs, intercept)
    options = {"errors": errors, "censor": -0.1, "censor_above": 0.9, "heteroskedastic": "mean", "weights": "weight"}
    params = np.r_[LOSS, -1.7, 0.4, [intercept**2 - 1e-8] if intercept else []]
    found = ours({"tto": tto}, params, random_intercept=["tto"] * bool(intercept), **options)
    assert found == pytest.approx(expected @ (1 + expected.index % 3), abs=1e-5)


def test_an_intercept_far_larger_than_sigma_gets_the_right_integral():
    truth = LOSSES | {"sigma": 0.03, "intercept_sd_tto": 0.4}
    tto = draw(["tto"], truth, respondents=40, random_intercept="tto")["tto"]
    lower = (np.floor(tto.pop("value") * 5) / 5).to_numpy()
    result = fit({"tto": tto.assign(lower=lower, upper=lower + 0.2)}, random_intercept="tto")
    *losses, sigma, sd = estimates(result)

    def log_probs(shift):
        answer = stats.norm(1 - dummies(tto["state"]) @ losses + shift, sigma)
        return np.log(answer.cdf(lower + 0.2) - answer.cdf(lower) + 1e-300)

    assert result.loglik == pytest.approx(by_person(tto, log_probs, sd).sum(), abs=1e-3)
    assert abs(sigma - 0.03) < 3 * result.parameters["se"].iloc[-2] and not any(
        "integral" in w for w in result.warnings
    )


@pytest.mark.parametrize(("link", "intercept"), [("logit", 0.0), ("probit", 0.0), ("logit", 0.7)])
def test_choices(link, intercept):
    dce = study_of("mapping")["dce"]
    advantage = (dummies(dce["state_b"]) - dummies(dce["state_a"])) @ (3 * LOSS)
    log_cdf, sign = (
        {"logit": special.log_expit, "probit": special.log_ndtr}[link],
        np.where(dce["choice"] == "A", 1, -1),
    )
    expected = by_person(dce, lambda shift: log_cdf(sign * (advantage + shift)), intercept).sum()
    params = np.r_[3 * LOSS, [intercept**2 - 1e-8] if intercept else []]
    found = ours({"dce": dce}, params, link=link, random_intercept=["dce"] * bool(intercept))
    assert found == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("name", [name for name in FAMILIES if name != "gls"])
def test_derivatives_match_central_differences(name):
    problem = problem_of(study_of(name), **FAMILIES[name][2])
    likelihood, point = problem.estimators[0], problem.estimate()[0].params * 1.02
    evaluate = likelihood.evaluator(likelihood.tally.times(problem.weights))
    at, steps = evaluate(point, True), 1e-5 * np.eye(len(point))
    above, below = ([evaluate(point + sign * step) for step in steps] for sign in (1, -1))
    gradient = [(up.value - down.value) / 2e-5 for up, down in zip(above, below, strict=True)]
    hessian = [(up.gradient - down.gradient) / 2e-5 for up, down in zip(above, below, strict=True)]
    size = np.abs(at.information).max()
    # Quadrature nodes move with the parameters, which differences see and derivatives rightly ignore.
    np.testing.assert_allclose(at.gradient, gradient, atol=1e-6 * size)
    np.testing.assert_allclose(-at.information, hessian, atol=1e-4 * size)
    np.testing.assert_allclose(at.scores.sum(0), at.gradient, atol=1e-10 * size)


def test_the_likelihood_is_pure_under_vmap_and_its_weight_derivative_is_the_scores():
    problem = problem_of(study_of("mapping"))
    likelihood = problem.estimators[0]
    data, params = (likelihood.terms, likelihood.tally), likelihood.start
    weights = np.stack([problem.weights, 2 * problem.weights])
    values = quick_program(jax.vmap(loglik, (None, None, 0)))(params, data, weights)
    assert values[1] == pytest.approx(2 * values[0])
    mixed = quick_program(jax.jacfwd(jax.grad(loglik, 2)))(params, data, problem.weights)
    scores = quick_program(derivatives)(*data, params, likelihood.tally.times(problem.weights), True)[3]
    np.testing.assert_allclose(mixed, scores, atol=1e-10)
