import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxval.engine.inference import intervals
from jaxval.engine.inference.bootstrap import draw_weights
from jaxval.engine.inference.resample import Resampler
from jaxval.problem import uncertainty
from tests.families import FAMILIES, LOSSES, draw, estimates, fit, problem_of, study_of

pytestmark = pytest.mark.usefixtures("float64")


def resampled(tables, people, counts):
    """The tables with each respondent repeated as a new person as often as they were drawn."""
    copies = pd.DataFrame({"respondent": np.repeat(people.astype(int), counts.astype(int))}).reset_index(names="copy")
    merged = {kind: table.merge(copies) for kind, table in tables.items()}
    return {kind: table.assign(respondent=table.pop("copy")) for kind, table in merged.items()}


def check_against_refits(tables, **options):
    result = fit(tables, bootstrap=21, seed=5, batch_size=8, **options)
    assert result.bootstrap["failed"] == 0
    problem = problem_of(tables, **options)
    counts = np.asarray(draw_weights(Resampler.build(5, np.ones(len(problem.people)), problem.strata), np.arange(21)))
    refit = fit(resampled(tables, problem.people, counts[:, 20]), **options)
    np.testing.assert_allclose(result.replicates.loc[20], estimates(refit), atol=1e-5)
    return result, problem, counts


@pytest.mark.parametrize("name", FAMILIES)
def test_replicates_equal_ordinary_refits_at_any_batch_size(name):
    tables, options = study_of(name), FAMILIES[name][2]
    result, problem, counts = check_against_refits(tables, **options)
    assert result.bootstrap["rescued"] <= 2
    if name == "gls":  # its `fit` takes weights as a survey's, and not as counts of people
        ordinary = [fit(resampled(tables, problem.people, drawn), **options)._estimates.point for drawn in counts.T]
    else:
        ordinary = [np.concatenate([each.fit(drawn).params for each in problem.estimators]) for drawn in counts.T]
    np.testing.assert_allclose(result._estimates.draws, ordinary, atol=1e-5)
    alone = fit(tables, bootstrap=21, seed=5, batch_size=3, workers=1, **options)
    np.testing.assert_allclose(alone.replicates, result.replicates, atol=1e-9)


def test_replicates_under_bounds_weights_strata_and_intervals():
    tto = draw(["tto"], LOSSES | {"b2": 0.0, "c3": 0.19, "sigma": 0.3})["tto"]
    tto = tto.assign(
        lower=np.floor(tto["value"] * 10) / 10, site=tto["respondent"] % 3, weight=1 + tto["respondent"] % 2
    )
    tables = {"tto": tto.drop(columns="value").assign(upper=tto["lower"] + 0.1)}
    result = check_against_refits(tables, monotone=True, weights="weight")[0]
    assert result.replicates["b2"].min() == pytest.approx(0, abs=1e-7) and result.replicates["b2"].max() > 0.005
    stratified = problem_of(tables, strata="site", bootstrap=2)
    counts = draw_weights(Resampler.build(0, stratified.weights, stratified.strata), np.arange(21))
    assert (pd.DataFrame(counts).groupby(stratified.people.astype(int) % 3).sum() == 40).all(axis=None)


def test_replicates_that_are_scored_in_blocks_give_the_same_value_set(monkeypatch):
    tables = {"tto": study_of("mapping")["tto"]}
    whole = fit(tables, bootstrap=41).value_set
    monkeypatch.setattr(uncertainty, "_SCORED_AT_ONCE", 16)  # three blocks, the last one short
    pd.testing.assert_frame_equal(fit(tables, bootstrap=41).value_set, whole, rtol=1e-12)


def test_draws_are_multinomial():
    counts = np.asarray(draw_weights(Resampler.build(3, np.ones(50)), np.arange(4000)))
    assert (counts.sum(0) == 50).all()
    assert stats.chisquare(counts.sum(1)).pvalue > 0.01
    assert counts.var() == pytest.approx(0.98, abs=0.012)  # three standard errors


def test_a_replicate_that_loses_a_level_is_counted_as_failed():
    tto = study_of("mapping")["tto"]
    tto = tto[(tto["state"].str[0] != "2") | (tto["respondent"] == 1)]
    result, problem = fit({"tto": tto}, bootstrap=40, seed=2), problem_of({"tto": tto})
    absent = np.asarray(draw_weights(Resampler.build(2, problem.weights), np.arange(40)))[problem.people == "1"][0] == 0
    assert result.bootstrap["failed"] == absent.sum() > 5
    assert result.replicates["a2"].isna().tolist() == absent.tolist()
    assert any("replicates failed" in warning for warning in result.warnings)


@pytest.mark.long
def test_bca_agrees_with_scipy_on_a_skewed_mean():
    values = 1 - np.random.default_rng(0).exponential(0.2, 40) ** 2
    tables = {"tto": pd.DataFrame({"respondent": range(40), "state": "2", "value": values})}
    result = fit(tables, instrument="a=2", bootstrap=20_000, interval="bca")
    expected = stats.bootstrap([values], np.mean, n_resamples=20_000, rng=0).confidence_interval
    row, percentiles = result.value_set.iloc[1], np.quantile(1 - result.replicates["a2"], [0.025, 0.975])
    np.testing.assert_allclose([row["lower"], row["upper"]], expected, atol=0.1 * row["se"])  # Monte Carlo error
    assert abs(percentiles[0] - expected.low) > 0.3 * row["se"]


@given(st.lists(st.floats(-1e3, 1e3), min_size=2, max_size=40))
def test_percentiles_are_numpys(draws):
    expected = np.quantile(draws, [0.025, 0.975])
    np.testing.assert_allclose(intervals.percentile_interval(np.array([draws]))[0], expected, atol=1e-9)
