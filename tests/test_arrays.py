"""The array interface against `fit`, whose figures are checked elsewhere against independent code."""

import dataclasses
import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxval
from jaxval import arrays
from tests import families
from tests.families import FAMILIES, INSTRUMENT, LOSSES, STATES

LEVELS = np.array([[int(digit) for digit in code] for code in STATES])
HYBRID = "censored heteroskedastic hybrid"


@pytest.fixture(autouse=True)
def x64():
    with jax.enable_x64(True):
        yield


def build(tables, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxval.JaxvalWarning)
        return arrays.build(**tables, instrument=INSTRUMENT, **families.ANY_VALUE, **options)


@functools.cache
def model_of(name):
    return build(families.study_of(name), **FAMILIES[name][2])


def quickly(function):
    """Most of these tests' time is compiling."""
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 0})


@quickly
def pieces(params, data):
    def outputs(at):
        scores = arrays.respondent_logliks(at, data)
        return jax.grad(arrays.loglik)(at, data), scores, arrays.parameters(at, data), arrays.values(at, data, LEVELS)

    return arrays.loglik(params, data), *jax.jacfwd(lambda at: (outputs(at),) * 2, has_aux=True)(params)


def assert_same_as_fit(model, fit, tolerance=1e-7):
    loglik, jacobians, (_, each, reported, values) = jax.device_get(pieces(model.start, model.data))
    hessian, scores, of_parameters, of_values = jacobians
    # With a random effect the two place their quadrature nodes apart, and so agree only as far as the nodes allow.
    tolerance = 1e-4 if model.nodes else tolerance
    assert loglik == pytest.approx(fit.loglik, abs=tolerance)
    assert model.weights @ each == pytest.approx(fit.loglik, abs=tolerance)
    assert list(model.terms) == list(fit.parameters["term"])
    np.testing.assert_allclose(reported, fit.parameters["estimate"], atol=1e-8)
    fitted = fit.value_set.set_index("state").reindex(STATES)
    valued = fitted["value"].notna().to_numpy()
    np.testing.assert_allclose(values[valued], fitted["value"][valued], atol=1e-8)
    assert np.isnan(values[1:][~valued[1:]]).all()
    influence = model.weights[:, None] * scores @ np.linalg.inv(hessian)
    covariance = influence.T @ influence * len(scores) / (len(scores) - 1)

    def errors(jacobian):
        return np.sqrt(np.diag(jacobian @ covariance @ jacobian.T))

    if "fixed-anchor" in [warning.code for warning in model.warnings]:
        losses = fit.parameters.set_index("term").loc[list(LOSSES)]
        latent = losses["latent_se" if "latent_se" in losses else "se"]
        np.testing.assert_allclose(np.sqrt(np.diag(covariance))[: len(LOSSES)], latent, rtol=tolerance)
    else:
        np.testing.assert_allclose(errors(of_parameters), fit.parameters["se"], rtol=tolerance, atol=1e-9)
        np.testing.assert_allclose(errors(of_values[valued]), fitted["se"][valued], rtol=tolerance, atol=1e-9)


@pytest.mark.long
@pytest.mark.parametrize("name", [name for name in FAMILIES if name != "gls"])
def test_likelihood_values_and_errors_are_the_fits(name):
    assert_same_as_fit(model_of(name), families.fit(families.study_of(name), **FAMILIES[name][2]))


def test_weights_covariates_and_restrictions_are_the_fits():
    tto = families.study_of("logistic")["tto"]
    tables = {"tto": tto.assign(weight=1 + tto["respondent"] % 3, group=tto["respondent"] % 2)}
    options = {"weights": "weight", "shift_by": "group", "fix": {"b2": 0.1}, "coding": "incremental"}
    assert_same_as_fit(build(tables, **options), families.fit(tables, **options))


def test_open_intervals_and_one_value_a_state_are_the_fits():
    tto = families.study_of("logistic")["tto"]
    lower = tto["value"].mask(tto.index % 7 == 0, -np.inf)
    tables = {"tto": tto.drop(columns="value").assign(lower=lower, upper=tto["value"])}
    assert_same_as_fit(build(tables, form="states"), families.fit(tables, form="states"))


def test_respondents_are_labelled_as_in_the_table():
    tto = families.study_of("gls")["tto"]
    model = build({"tto": tto})
    params = model.start + 0.03
    mean = 1 - families.dummies(tto["state"]) @ params[:6]
    expected = pd.Series(stats.norm.logpdf(tto["value"], mean, np.exp(params[6]))).groupby(tto["respondent"]).sum()
    found = arrays.respondent_logliks(params, model.data)
    np.testing.assert_allclose(found, expected[[int(label) for label in model.respondents]], rtol=1e-10)


@pytest.mark.long
def test_a_study_is_one_vmap():
    model = model_of(HYBRID)

    def study(key):
        data = arrays.simulate(key, model.start, model.data)
        assert jax.tree.structure(data) == jax.tree.structure(model.data)
        params, converged = arrays.maximise(data, model.start)
        return params, converged, jax.grad(arrays.loglik)(params, data)

    by_weight = quickly(jax.grad(arrays.loglik, 2))(model.start, model.data, model.weights)
    np.testing.assert_allclose(by_weight, arrays.respondent_logliks(model.start, model.data), rtol=1e-9)
    params, converged, gradients = quickly(jax.vmap(study))(jax.random.split(jax.random.key(0), 200))
    assert converged.all() and np.abs(gradients).max() < 1e-4
    spread = params.std(0)
    # Four Monte Carlo errors, and a little for the bias of a maximum in a small sample.
    assert (np.abs(params.mean(0) - model.start) < 0.4 * spread).all()
    fit = families.fit(families.study_of(HYBRID), **FAMILIES[HYBRID][2], se="hessian")
    np.testing.assert_allclose(spread, fit.parameters["se"], rtol=0.25)


@pytest.mark.parametrize("name", ["multiplicative censored random intercept", "exploded logit"])
def test_simulated_answers_have_a_mean_score_of_zero(name):
    model = model_of(name)

    def score(key):
        return jax.grad(arrays.loglik)(model.start, arrays.simulate(key, model.start, model.data))

    scores = quickly(jax.vmap(score))(jax.random.split(jax.random.PRNGKey(1), 40))
    assert (np.abs(scores.mean(0)) < 4 * scores.std(0) / np.sqrt(len(scores))).all()


def test_answers_censored_only_once_simulated_are_read_as_censored():
    tto = families.study_of("logistic")["tto"]
    model = build({"tto": tto}, censor=-0.35, errors="logistic")
    data = arrays.simulate(jax.random.key(0), model.start, model.data)
    lower, upper = (np.asarray(data.answers["tto"][name]) for name in ("lower", "upper"))
    assert np.isinf(lower).any() and np.isfinite(model.data.answers["tto"]["lower"]).all()
    errors = stats.logistic(1 - families.dummies(tto["state"]) @ model.start[:6], np.exp(model.start[6]))
    expected = np.where(np.isinf(lower), errors.logcdf(upper), errors.logpdf(upper)).sum()
    assert arrays.loglik(model.start, data) == pytest.approx(expected, abs=1e-8)


@pytest.mark.long
def test_maximise_keeps_bounds_and_reads_weights_as_counts():
    truth = LOSSES | {"a2": -0.03, "b3": 0.09, "sigma": 0.2}
    tto = families.draw(("tto",), truth, respondents=40)["tto"]
    options = {"monotone": True, "random_intercept": "tto"}
    model = build({"tto": tto}, **options)
    twice = np.array([int(label) <= 10 for label in model.respondents])
    copies = tto[tto["respondent"] <= 10].assign(respondent=lambda rows: rows["respondent"] + 100)
    expected = families.estimates(families.fit({"tto": pd.concat([tto, copies])}, **options))
    assert expected["a2"] == pytest.approx(0, abs=1e-9) and expected["b2"] == pytest.approx(expected["b3"])
    params, converged = quickly(arrays.maximise)(model.data, model.start + 0.05, 1.0 + twice)
    assert converged
    np.testing.assert_allclose(arrays.parameters(params, model.data), expected, atol=1e-6)


def test_separation_is_no_convergence_and_still_gives_a_model():
    dce = families.study_of(HYBRID)["dce"]
    worse_a, worse_b = (dce[f"state_{side}"].str[0] == "3" for side in "ab")
    choice = dce["choice"].mask(worse_a & ~worse_b, "B").mask(worse_b & ~worse_a, "A")
    with pytest.warns(jaxval.JaxvalWarning, match="no estimate"):
        model = arrays.build(dce=dce.assign(choice=choice), instrument=INSTRUMENT)
    assert not quickly(arrays.maximise)(model.data, model.start)[1]
    with pytest.raises(jaxval.InputError, match="latent"):
        arrays.values(model.start, model.data, LEVELS)


def test_other_answers_change_the_likelihood():
    model = model_of("discounted duration")
    swapped = model.data.with_answers({"dce": {"choice": 1 - model.data.answers["dce"]["choice"]}})
    # Every latent loss with the other sign makes every other choice as likely.
    mirrored = np.where([name == "discount_rate" for name in model.names], 1, -1) * model.start
    assert arrays.loglik(mirrored, swapped) == pytest.approx(float(arrays.loglik(model.start, model.data)))


def test_float32_is_refused():
    model = model_of(HYBRID)
    calls = [
        lambda: arrays.loglik(model.start, model.data),
        lambda: jax.jit(arrays.respondent_logliks)(model.start, model.data),
        lambda: arrays.values(model.start, model.data, LEVELS),
        lambda: arrays.simulate(jax.random.key(0), model.start, model.data),
        lambda: arrays.maximise(model.data, model.start),
    ]
    with jax.enable_x64(False):
        rounded = jax.device_put(model.data)
        for call in calls:
            with pytest.raises(jaxval.InputError, match="enable_x64"):
                call()
    with pytest.raises(jaxval.InputError, match="float32"):
        arrays.loglik(model.start, rounded)
    with pytest.raises(jaxval.InputError, match="float32"):
        arrays.loglik(jnp.asarray(model.start, jnp.float32), model.data)


def test_bad_arguments_are_named():
    model = model_of(HYBRID)
    refused = {
        "as model.start": lambda: arrays.loglik(model.start[1:], model.data),
        "one for each respondent": lambda: arrays.loglik(model.start, model.data, np.ones(3)),
        "not Model": lambda: arrays.loglik(model.start, model),
        r"\(states, 3\)": lambda: arrays.values(model.start, model.data, [[1, 2]]),
        "names and shapes": lambda: model.data.with_answers({}),
        "no likelihood": lambda: build(families.study_of("gls"), estimator="gls"),
        "own prior": lambda: build(families.study_of("gls"), bayes=True),
    }
    for message, call in refused.items():
        with pytest.raises(jaxval.InputError, match=message):
            call()
    assert np.isnan(arrays.values(model.start, model.data, [[0, 1, 1], [1, 4, 1]])).all()


def test_norway_censored_hybrid(shared):
    tables = {kind: shared / "norway" / f"{kind}.csv" for kind in ("tto", "dce")}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxval.JaxvalWarning)
        model = arrays.build(**tables, censor=-1)
        fit = jaxval.fit(**tables, censor=-1)
    params, converged = quickly(arrays.maximise)(model.data, np.full(len(model.names), 0.1))
    assert converged and arrays.loglik(params, model.data) == pytest.approx(fit.loglik, abs=1e-6)


MIXTURES = {
    "classes": (("tto", "dce"), {"classes": 2, "random_responders": True, "class_starts": 4}),
    "mixed by draws": (("dce",), {"mixed": "correlated", "mixed_terms": "a3,c3", "mixed_draws": 32}),
}


@pytest.mark.long
@pytest.mark.parametrize("name", MIXTURES)
def test_people_who_differ_have_the_fits_likelihood_and_errors_and_can_be_simulated(name):
    kinds, options = MIXTURES[name]
    truth = LOSSES | {"theta": 4} | ({"sigma": 0.15} if "tto" in kinds else {})
    careless = 0.15 if "tto" in kinds else 0.0
    tables = families.draw(kinds, truth, respondents=200, true_heterogeneity=0.5, true_random_responders=careless)
    options = options if "tto" in kinds else options | {"anchor": "worst=-0.2"}
    model = build(tables, **options)
    assert len(set(model.names)) == len(model.start)
    fit = families.fit(tables, **options)
    rows = fit.parameters.set_index("term").loc[list(model.terms)].reset_index()
    # The fit stops within a thousandth of a standard error of the peak.
    assert_same_as_fit(model, dataclasses.replace(fit, parameters=rows), 1e-5)

    def score(key):
        return jax.grad(arrays.loglik)(model.start, arrays.simulate(key, model.start, model.data))

    scores = quickly(jax.vmap(score))(jax.random.split(jax.random.key(2), 16))
    assert (np.abs(scores.mean(0)) < 5 * scores.std(0) / np.sqrt(len(scores))).all()


@quickly
def delta_errors(params, data):
    covariance = arrays.covariance(params, data)
    jacobians = jax.jacfwd(lambda at: (arrays.parameters(at, data), arrays.values(at, data, LEVELS)))(params)
    return [jnp.sqrt(jnp.diag(jacobian @ covariance @ jacobian.T)) for jacobian in jacobians]


TWO_STAGES = {
    "worst observed": {"anchor": "worst-observed"},
    "worst predicted": {"anchor": "worst-predicted", "censor": -0.3},
    "mapping": {"anchor": "mapping", "mapping_degree": 2, "weights": "weight"},
    "censored means": {"anchor": "mapping", "mapping_shape": "power", "state_means": "censored", "censor": -0.1},
    "censored worst": {"anchor": "worst-observed", "state_means": "censored", "censor": -0.3},
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.long] * (name != "worst observed")) for name in TWO_STAGES]
)
def test_a_free_anchor_gives_the_fits_errors(name):
    tables = {k: table.assign(weight=1 + table["respondent"] % 3) for k, table in families.study_of("mapping").items()}
    model = build(tables, free_anchor=True, **TWO_STAGES[name])
    fit = families.fit(tables, **TWO_STAGES[name])
    assert "fixed-anchor" not in [warning.code for warning in model.warnings] and "tto" in model.data.answers
    assert list(model.terms) == list(fit.parameters["term"])
    np.testing.assert_allclose(arrays.values(model.start, model.data, LEVELS), fit.value(STATES)["value"], atol=1e-6)
    of_parameters, of_values = delta_errors(model.start, model.data)
    np.testing.assert_allclose(of_parameters, fit.parameters["se"], rtol=1e-5, atol=1e-9)
    np.testing.assert_allclose(of_values, fit.value(STATES)["se"], rtol=1e-5, atol=1e-9)


@pytest.mark.long
def test_the_covariance_is_the_fits_with_an_sd_and_a_bound():
    tables = families.draw(
        ("tto",), LOSSES | {"a2": -0.05, "sigma": 0.2, "intercept_sd_tto": 0.15}, random_intercept="tto"
    )
    options = {"monotone": True, "random_intercept": "tto"}
    fit = families.fit(tables, **options)
    model = build(tables, **options)
    assert "on-bound" in [warning.code for warning in fit.warnings]
    np.testing.assert_allclose(
        np.nan_to_num(delta_errors(model.start, model.data)[0]), fit.parameters["se"], rtol=1e-5, atol=1e-8
    )


@pytest.mark.long
@pytest.mark.parametrize(
    "options",
    [{"censor": -1}, {"anchor": "mapping", "free_anchor": True}, {"scale_classes": 2}],
    ids=str,
)
def test_tasks_without_answers_make_a_model_of_so_many_people(options):
    model = build(families.tasks_of(("tto", "dce")), respondents=400, **options)
    assert len(model.respondents) == 400 and "simulated" in [warning.code for warning in model.warnings]
    assert {kind: len(next(iter(own.values()))) for kind, own in model.data.answers.items()} == {
        "tto": 2400,
        "dce": 3200,
    }

    @quickly
    def deviates(key):
        data = arrays.simulate(key, model.start, model.data)
        params, converged = arrays.maximise(data, model.start)
        return converged, (params - model.start) / jnp.sqrt(jnp.diag(arrays.covariance(params, data)))

    converged, z = deviates(jax.random.key(0))
    assert converged and 0.5 < np.abs(z).max() < 4


def test_options_that_a_model_of_tasks_cannot_obey_are_named():
    tasks = families.tasks_of(("tto", "dce"))
    with pytest.raises(jaxval.InputError, match="free_anchor=True"):
        build(tasks, respondents=40, anchor="mapping")
    with pytest.raises(jaxval.InputError, match="no answers to screen"):
        build(tasks, respondents=40, exclude="tto-all-same")
    said = build(families.study_of("mapping"), free_anchor=True).warnings
    assert any("free_anchor had no effect" in text for text in said)


@pytest.mark.long
def test_the_quick_steps_under_quadrature_reach_newtons_maximum_from_near_and_far():
    (name,) = (name for name, (_, _, options) in FAMILIES.items() if "random_scale" in options)
    model = model_of(name)
    data = arrays.simulate(jax.random.key(2), model.start, model.data)
    quick = jax.jit(lambda start: data._quick_maximum(start, None)[1])
    assert quick(model.start)
    plain, converged = arrays.maximise(data, model.start, model.weights)  # weights take Newton's method alone
    assert converged
    for start in (model.start, model.start * 0.5):
        found, converged = arrays.maximise(data, start)
        assert converged
        np.testing.assert_allclose(found, plain, atol=1e-4)
