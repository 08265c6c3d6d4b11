"""Each population's likelihood against NumPy written apart from jaxval, and each integral against the plain sum."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from jaxval.engine.estimators.mixture import derivatives
from jaxval.models.people.population import weighted_logliks
from jaxval.numerics.compiling import quick_program
from jaxval.people.normal.search import Integrals, spread_of
from tests import families
from tests.people.studies import LOSSES, TERMS, dummies, fit, problem_of, study

LIMIT = 0.1  # about a fifth of the simulated TTO answers are below it
_derivatives = quick_program(derivatives, 3)


def gauss_hermite(*counts):
    """Nodes (points, normals) and their masses."""
    rules = [np.polynomial.hermite_e.hermegauss(count) for count in counts]
    nodes, masses = (np.array(list(itertools.product(*each))) for each in zip(*rules, strict=True))
    masses = masses.prod(1)
    kept = masses > 1e-14 * masses.max()
    return nodes[kept], masses[kept] / masses.sum()


def by_person(table, log_probs):
    return pd.get_dummies(table["respondent"]).to_numpy(float).T @ log_probs


def tto_logliks(tto, losses, sigma, *, limit=-np.inf, intercept=0.0, scale=1.0):
    """Shape (respondents, points), from `losses` (points, terms)."""
    mean = 1 - scale * (dummies(tto["state"]) @ losses.T) + intercept
    value = tto[["value"]].to_numpy()
    log_probs = stats.norm.logpdf(value, mean, sigma)
    censored = value[:, 0] <= limit
    log_probs[censored] = stats.norm.logcdf(limit, mean[censored], sigma)
    return by_person(tto, log_probs)


def choice_logliks(dce, losses, theta):
    advantage = theta * ((dummies(dce["state_b"]) - dummies(dce["state_a"])) @ losses.T)
    return by_person(dce, special.log_expit(np.where(dce[["choice"]] == "A", advantage, -advantage)))


def ranking_logliks(rank, losses, theta):
    ordered = rank.sort_values(["ranking", "rank"])
    utility = -theta * (dummies(ordered["state"]) @ losses.T).reshape(-1, 3, len(losses))
    picks = special.log_softmax(utility, 1)[:, 0] + special.log_softmax(utility[:, 1:], 1)[:, 0]
    return by_person(ordered[::3], picks)


def normal_losses(found, nodes):
    """At each node, from the means, SDs and correlation that a fit reports."""
    p = families.estimates(found)
    rho = found.tables["correlations"]["estimate"].item() if "correlations" in found.tables else 0.0
    second = rho * nodes[:, 0] + np.sqrt(1 - rho**2) * nodes[:, 1]
    return p[TERMS].to_numpy() + np.c_[p["sd:a2"] * nodes[:, 0], 0 * second, p["sd:c2"] * second]


def with_own_trading(tto, effect):
    own = np.random.default_rng(1).normal(size=tto["respondent"].nunique())[tto["respondent"]]
    changed = {"random_intercept": tto["value"] + 0.1 * own, "random_scale": 1 - (1 - tto["value"]) * (1 + 0.2 * own)}
    return tto.assign(value=changed.get(effect, tto["value"]))


# Normal draws miss some of a skewed posterior's tail. With a random effect too, 512 of them fall short by 0.003 a
# respondent, and the fit's own check says about as much. A wrong formula costs whole units.
@pytest.mark.long
@pytest.mark.parametrize(
    ("mixed", "effect"), [("correlated", None), ("independent", "random_intercept"), ("independent", "random_scale")]
)
def test_a_mixed_censored_hybrid_is_the_gauss_hermite_integral(mixed, effect):
    tto, dce = study("tto dce", "normal", people=80, tasks=4).values()
    tto = with_own_trading(tto, effect)
    options = {"mixed": mixed, "mixed_terms": "a2,c2", "mixed_draws": 512, **({effect: "tto"} if effect else {})}
    found = fit({"tto": tto, "dce": dce}, censor=LIMIT, **options)
    p = families.estimates(found)
    nodes, masses = gauss_hermite(60, 60, 24 if effect else 1)
    losses = normal_losses(found, nodes)
    intercept = p.get("intercept_sd_tto", 0.0) * nodes[:, 2]
    scale = 1 + p.get("scale_sd_tto", 0.0) * nodes[:, 2]
    assert not effect or intercept.std() + scale.std() > 0.05
    logs = tto_logliks(tto, losses, p["sigma"], limit=LIMIT, intercept=intercept, scale=scale)
    logs += choice_logliks(dce, losses, p["theta"])
    tolerance = 0.4 if effect else 0.15
    assert found.loglik == pytest.approx(special.logsumexp(logs, 1, masses).sum(), abs=tolerance)


@pytest.mark.long
def test_mixed_rankings_with_random_responders_are_the_gauss_hermite_integral():
    tables = study("rank", "normal random")
    options = {"mixed": "independent", "mixed_terms": "a2,c2", "mixed_draws": 512, "random_responders": True}
    found = fit(tables, anchor="worst=-0.2", **options)
    p = families.estimates(found)
    nodes, masses = gauss_hermite(40, 40)
    careful = special.logsumexp(
        ranking_logliks(tables["rank"], normal_losses(found, nodes), p["theta_rank"]), 1, masses
    )
    at_random = -np.log(6) * tables["rank"].groupby("respondent")["ranking"].nunique().to_numpy()
    expected = np.logaddexp(np.log1p(-p["share:random"]) + careful, np.log(p["share:random"]) + at_random)
    assert found.loglik == pytest.approx(expected.sum(), abs=0.15)


@pytest.mark.long
def test_classes_crossed_with_scale_classes_and_their_membership_are_the_plain_sum():
    tables = study("tto dce", "classes scales")
    found = fit(tables, classes=2, scale_classes=2, membership_by="group", class_starts=4)
    p = families.estimates(found)
    rows = found.parameters.set_index("term")
    slope = rows.loc["log_odds:group=1:class2"]
    assert slope["p"] == pytest.approx(2 * special.ndtr(-abs(slope["estimate"] / slope["se"])))
    assert np.isnan(rows.loc["share:class1", "p"])
    group = tables["tto"].groupby("respondent")["group"].first().to_numpy()
    second = special.expit(p["log_odds:class2"] + p["log_odds:group=1:class2"] * group)
    of_class = np.c_[1 - second, second]
    losses = np.array([[p[f"{term}:class{k}"] for term in TERMS] for k in (1, 2)])
    logs = [
        tto_logliks(tables["tto"], losses, p[f"sigma:{scale}"])
        + choice_logliks(tables["dce"], losses, p[f"theta:{scale}"])
        + np.log(p[f"share:{scale}"] * of_class)
        for scale in ("scale1", "scale2")
    ]
    assert found.loglik == pytest.approx(special.logsumexp(logs, (0, 2)).sum(), abs=1e-6)
    np.testing.assert_allclose(p[["share:class1", "share:class2"]], of_class.mean(0), atol=1e-9)
    np.testing.assert_allclose(p[TERMS], of_class.mean(0) @ losses, atol=1e-9)


@pytest.mark.long
def test_scale_classes_of_latent_losses_are_the_plain_sum():
    tables = study("dce", "scales")
    found = fit(tables, scale_classes=2, anchor="worst=-0.2", class_starts=4)
    p = families.estimates(found)
    logs = choice_logliks(tables["dce"], p[TERMS].to_numpy()[None], p[["theta:scale1", "theta:scale2"]].to_numpy())
    expected = special.logsumexp(logs, 1, p[["share:scale1", "share:scale2"]].to_numpy()).sum()
    assert found.loglik == pytest.approx(expected, abs=1e-6)


@quick_program
def _both_ways(terms, alike, population, params, rule):
    support = population.people(params).support(*rule)
    return terms(params), weighted_logliks(support, alike.terms, alike.tally.T)


# Draws err at random, and expectation propagation by its normal approximation.
@pytest.mark.parametrize(
    ("kinds", "way", "tolerance"),
    [
        pytest.param("tto", "CentredDraws", 1e-5, marks=pytest.mark.long),  # exact, but for draws in float32
        pytest.param("tto dce", "CentredDraws", 0.01, marks=pytest.mark.long),
        pytest.param("rank", "CentredDraws", 0.01, marks=pytest.mark.long),
        ("dce", "LogitDraws", 0.01),
        pytest.param("dce", "Propagation", 0.01, marks=pytest.mark.long),
    ],
)
def test_each_integral_is_the_plain_sum_over_a_support(kinds, way, tolerance, float64):
    tables = {kind: table.iloc[6:] for kind, table in study(kinds, "normal", people=20, tasks=3).items()}
    problem = problem_of(tables, mixed="independent", mixed_terms="a2,c2")
    integrals = Integrals(problem, spread_of(problem))
    scale = 1.0 if "tto" in kinds else 5.0
    params = np.r_[scale * LOSSES, problem.likelihood_stage.starts[0][3:], scale * 0.2, scale * 0.15]
    integral = integrals.propagation() if way == "Propagation" else integrals.drawn(2048, 0, params)
    assert type(integral).__name__ == way
    population = integrals.population(integral)
    builder = problem.likelihood_stage.builder
    terms = replace(builder, population=population).likelihood().terms
    found, logs = _both_ways(terms, builder.likelihood(), population, params, gauss_hermite(60, 60))
    np.testing.assert_allclose(found, special.logsumexp(logs, 1), atol=tolerance)


@pytest.mark.long
def test_errors_hold_where_each_persons_posterior_is_narrow_and_not_normal():
    """Were every person's losses known, a mean's error would be SD / √people. It can only be larger."""
    people = 150
    found = fit(study("risk", "normal", people=people), mixed="independent", mixed_terms="a2,c2", mixed_draws=32)
    rows = found.parameters.set_index("term")
    for term in ("a2", "c2"):
        assert 1 < rows.at[term, "se"] * np.sqrt(people) / rows.at[f"sd:{term}", "estimate"] < 1.5


@pytest.mark.long
@pytest.mark.parametrize("kinds", ["dce", pytest.param("tto risk", marks=pytest.mark.slow)])
def test_the_scores_and_hessian_of_centred_draws_are_their_differences(kinds, float64):
    """With so many draws that respondents are taken in a loop, where a derivative's rule can be lost."""
    options = {"mixed": "correlated", "mixed_terms": "a2,c2", "random_responders": True}
    problem = problem_of(study(kinds, "normal", people=40), **options, **({"censor": LIMIT} if "tto" in kinds else {}))
    integrals = Integrals(problem, spread_of(problem))
    params = np.r_[problem.likelihood_stage.starts[0] + 0.2, 0.3, 0.1, 0.2, 0.5]
    terms = integrals.likelihood(integrals.population(integrals.drawn(256, 0, params + 0.02))).terms

    def at(params):
        return _derivatives(terms, params, problem.weights, terms.cost)

    steps = 1e-6 * np.eye(len(params))
    _, gradient, information, scores = at(params)
    ends = [(at(params + step), at(params - step)) for step in steps]
    size = np.abs(information).max()
    np.testing.assert_allclose(gradient, [(up[0] - down[0]) / 2e-6 for up, down in ends], atol=1e-6 * size)
    np.testing.assert_allclose(scores.sum(0), gradient, atol=1e-10 * size)
    np.testing.assert_allclose(-information, [(up[1] - down[1]) / 2e-6 for up, down in ends], atol=1e-6 * size)
