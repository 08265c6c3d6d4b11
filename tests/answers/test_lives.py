"""Choices and rankings of lives, and discounted TTO, on answers that are drawn apart from jaxval."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp

import jaxval
from jaxval.models.lives import DiscountedTrade, Time
from scripts.practice import lives
from tests.families import INSTRUMENT, LOSSES

RANKED = lives.triplets(np.random.default_rng(1), 200, lives.DEAD_CONSTANT)
CHOSEN = lives.best_of(RANKED)


def estimates(fit):
    return fit.parameters.set_index("term")["estimate"]


def test_rankings_of_lives_have_the_exploded_likelihood_and_recover_the_truth():
    fit = lives.fit(rank=RANKED, dead_constant=True)
    found = estimates(fit)
    rate = found["discount_rate"]
    value = RANKED["state"].map(fit.value_set.set_index("state")["value"])
    lived = value * -np.expm1(-rate * RANKED["years"]) / rate
    utility = found["theta_rank"] * lived.mask(RANKED["state"] == "dead", found["dead_constant"])
    ordered = utility[RANKED.sort_values(["ranking", "rank"]).index].to_numpy().reshape(-1, 3)
    assert fit.loglik == pytest.approx(sum((ordered[:, k] - logsumexp(ordered[:, k:], 1)).sum() for k in (0, 1)))
    errors = fit.parameters.set_index("term")["se"]
    for term, truth in {"discount_rate": lives.RATE, "dead_constant": lives.DEAD_CONSTANT, "c3": 0.55}.items():
        assert abs(found[term] - truth) < 3 * errors[term]
    with pytest.raises(jaxval.InputError, match="rankings with years"):
        fit.predict(rank=RANKED.drop(columns="years"))


def test_discounted_tto_recovers_ten_percent_a_year():
    fit = lives.hybrid(np.random.default_rng(2), discount_tto=True)
    rate = fit.parameters.set_index("term").loc["discount_rate"]
    assert abs(rate["estimate"] - lives.RATE) < 3 * rate["se"] < 0.03
    values = fit.value_set.set_index("state").loc[lives.VALUES.index[1:]]
    assert ((values["value"] - lives.VALUES.iloc[1:]).abs() < 3.5 * values["se"]).all()
    assert not [each for each in fit.warnings if each.code == "undiscounted-tto"]
    # About 115 answers a state, with σ = 0.2. The values themselves lie up to 0.12 from the answers.
    observed = fit.tables["observed"]
    assert abs((observed["predicted"] - observed["mean"]).mean()) < 0.015


@pytest.mark.parametrize(
    ("discounting", "stored", "worth"),
    [
        ("exponential", lives.RATE, lives.exponential),
        ("hyperbolic", 0.2, lambda years: np.log1p(0.2 * years) / 0.2),
        ("power", np.log(0.7), lambda years: years**0.7),
    ],
)
def test_the_trade_solves_the_equation_of_indifference(float64, discounting, stored, worth):
    value = np.r_[np.linspace(-1, 1, 20), -0.01, 0.01]
    trade = DiscountedTrade(Time(discounting), lives.HORIZON, lives.LEAD_TIME, always_lead_time=False)
    found = trade.answer({"dce.discount": np.array([stored])}, value)
    np.testing.assert_allclose(found, lives.traded(value, worth), atol=1e-6)  # the search is on a grid
    near_dead = np.linspace(-0.012, 0.012, 241)
    found = trade.answer({"dce.discount": np.array([stored])}, near_dead)
    np.testing.assert_allclose(found, lives.traded(near_dead, worth), atol=0.01 / 4)  # a corner of slope 1 or less
    assert np.abs(np.diff(found, 2)).max() < 0.05 * np.diff(found).mean()  # no corner


def test_a_fit_converges_where_the_two_tasks_meet():
    """One state's own answers put it above dead, and all the others put it below."""

    def worth(years):
        return years**0.7

    rng = np.random.default_rng(0)
    choices = lives.best_of(lives.triplets(rng, 100, worth=worth))
    traded = lives.trade_offs(rng, 100)
    values = traded["state"].map(lives.VALUES).to_numpy()
    answers = lives.traded(values, worth) + rng.normal(0, 0.1, len(values))
    tto = traded.assign(value=(answers + 0.15 * (traded["state"] == "332")).clip(-1, 1))
    fit = lives.fit(tto=tto, dce=choices, discounting="power", discount_tto=True)
    assert abs(fit.value_set.set_index("state").at["332", "value"]) < 0.01


@pytest.mark.parametrize("owner", ["block", "respondent"])
def test_a_table_of_tasks_keeps_its_rankings_apart(owner):
    states = ["211", "121", "112", "222", "321", "133"]
    tasks = pd.DataFrame({owner: 1, "ranking": [1, 1, 1, 2, 2, 2], "state": states})
    truth = LOSSES | {"theta_rank": 4}
    drawn = jaxval.draw_study(rank=tasks, truth=truth, respondents=5, instrument=INSTRUMENT, anchor="worst=-0.2")[
        "rank"
    ]
    assert drawn.groupby(["respondent", "ranking"])["rank"].apply(sorted).tolist() == [[1, 2, 3]] * 10
    with pytest.raises(jaxval.InputError, match="rank"):
        jaxval.fit(rank=tasks, instrument=INSTRUMENT)


TRADED = lives.trade_offs(np.random.default_rng(3), 20)
PAIRS = CHOSEN[CHOSEN["choice"] != "C"].drop(columns=["state_c", "years_c"])
YEARS_TRADED = TRADED.assign(years=TRADED["value"].abs() * 10, worse_than_dead=TRADED["value"] < 0).drop(
    columns="value"
)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dce": PAIRS, "dead_constant": True}, "no task with years offers immediate death"),
        ({"dce": CHOSEN.assign(years_a=10, years_b=10), "dead_constant": True}, "all lives are equally long"),
        ({"rank": RANKED.drop(columns="years"), "dead_constant": True}, "the tasks have no years"),
        ({"rank": RANKED, "dead_constant": True, "anchor": "dead"}, "--dead-constant frees it"),
        ({"rank": RANKED.assign(years=10), "discounting": "power"}, "several durations"),
        ({"rank": RANKED, "dce": CHOSEN, "categorical_duration": True}, "for choices alone"),
        ({"rank": pd.concat([RANKED, RANKED[:1]])}, "in one ranking twice"),
        ({"rank": RANKED.assign(years=-RANKED["years"])}, "cannot be negative"),
        ({"tto": TRADED, "dce": CHOSEN, "discount_tto": True}, "and --discounting"),
        (
            {"tto": TRADED, "dce": CHOSEN, "discount_tto": True, "discounting": "power", "anchor": "mapping"},
            "only anchor",
        ),
        (
            {
                "tto": YEARS_TRADED,
                "dce": CHOSEN,
                "discount_tto": True,
                "discounting": "power",
                "worse_than_dead": "dolan",
            },
            "knows the lead-time task",
        ),
    ],
)
def test_refusals(options, message):
    with pytest.raises(jaxval.InputError, match=message):
        lives.fit(**{"discounting": "none", **options})


def test_compare_does_not_read_ranks_of_lives_as_ranks_of_states():
    with pytest.raises(jaxval.InputError, match="lives of different lengths"):
        jaxval.compare(tto=TRADED, rank=RANKED, instrument=lives.INSTRUMENT)


def test_screens_for_rankings_of_states_pass_over_lives():
    assert "rank-all-worse-than-dead" not in set(jaxval.check(rank=RANKED, instrument=lives.INSTRUMENT).rules["rule"])
