"""The intervals of groups and strata, against their formulas."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxval
from tests.families import fit


def one_answer_each(values, **columns):
    return {"tto": pd.DataFrame({"respondent": range(len(values)), "state": "2", "value": values, **columns})}


def test_a_small_groups_interval_is_students_with_its_variance_over_n_less_one():
    small, people = 6, 200
    values = np.random.default_rng(0).normal(0.5, 0.1, people)
    found = fit(one_answer_each(values, group=np.arange(people) < small), instrument="a=2", shift_by="group")
    row = found.value("2", {"group": True}).iloc[0]
    own = values[:small]
    # The sandwich has the whole sample's n / (n − 1) too.
    error = stats.sem(own) * np.sqrt(people / (people - 1))
    np.testing.assert_allclose(
        row[["lower", "upper"]].astype(float), stats.t.interval(0.95, small - 1, own.mean(), error)
    )


def test_bca_takes_its_acceleration_from_within_strata():
    """Between these strata the answers are skewed one way, and within them the other."""
    stratum = np.arange(60) < 8
    values = 0.2 + 0.6 * stratum - np.random.default_rng(0).exponential(0.2, 60) ** 2
    found = fit(one_answer_each(values, site=stratum), instrument="a=2", bootstrap=500, strata="site", interval="bca")
    draws = 1 - found.replicates["a2"]
    influence = values - pd.Series(values).groupby(stratum).transform("mean")
    acceleration = (influence**3).sum() / (6 * (influence**2).sum() ** 1.5)
    bias = stats.norm.ppf((draws < values.mean()).mean())
    shifted = bias + stats.norm.ppf([0.025, 0.975])
    expected = np.quantile(draws, stats.norm.cdf(bias + shifted / (1 - acceleration * shifted)))
    np.testing.assert_allclose(found.value_set.loc[1, ["lower", "upper"]].astype(float), expected, atol=1e-7)


def test_values_with_covariates_keep_bca_and_so_does_a_saved_fit(tmp_path):
    values = 0.9 - np.random.default_rng(0).exponential(0.3, 300) ** 2
    group = np.arange(300) % 2
    options = {"instrument": "a=2", "shift_by": "group", "bootstrap": 500, "interval": "bca"}
    found = fit(one_answer_each(values, group=group), **options, out=tmp_path)
    percentile = fit(one_answer_each(values, group=group), **options | {"interval": "percentile"})
    for each in (found, jaxval.load(tmp_path)):
        pd.testing.assert_frame_equal(each.value("2", {"group": 0}), found.value("2"))
        pd.testing.assert_frame_equal(each.value("2", {"group": 1}), found.value("2", {"group": 1}))
    for own in ({"group": 0}, {"group": 1}):
        row = found.value("2", own).iloc[0]
        assert row["lower"] < percentile.value("2", own)["lower"][0] - 0.01 * row["se"]


def test_a_bootstrap_of_one_respondent_is_refused():
    tto = pd.DataFrame({"respondent": 1, "state": "2", "value": [0.4, 0.5, 0.7]})
    for se in ("cluster", "hessian"):
        with pytest.raises(jaxval.InputError, match="resamples respondents, and there is only one"):
            fit({"tto": tto}, instrument="a=2", bootstrap=20, se=se)
