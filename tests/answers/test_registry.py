"""Kinds from outside the package. docs/reference/extending.md, which the tests run, takes one through each workflow."""

import contextlib
import re
from dataclasses import dataclass, fields
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import t
from scipy import optimize, special, stats

import jaxval
from jaxval import extend
from jaxval.answers.dce.model import Choice
from jaxval.cli.shell import table_flags
from jaxval.people import chance
from tests import families
from tests.families import LOSSES, STATES

pytestmark = pytest.mark.filterwarnings("ignore::jaxval.JaxvalWarning")
PAGE = Path(__file__).parents[2] / "docs" / "reference" / "extending.md"


@pytest.fixture
def vas():
    """The names that the page's one file defines."""
    names = {}
    exec(re.search(r"`vas.py`:\s+```python\n(.*?)```", PAGE.read_text("utf-8"), re.DOTALL)[1], names)
    yield names
    with contextlib.suppress(jaxval.InputError):
        extend.unregister("vas")


@pytest.fixture(scope="module")
def ratings():
    """Drawn apart from jaxval."""
    frame = pd.DataFrame({"respondent": np.repeat(np.arange(20), 28), "state": [*STATES, "dead"] * 20})
    loss = np.tile(np.r_[families.dummies(STATES) @ list(LOSSES.values()), 1.0], 20)
    return frame.assign(rating=90 - 60 * loss + np.random.default_rng(0).normal(0, 3, len(frame)))


def fit(**options):
    return jaxval.fit(instrument=families.INSTRUMENT, quiet=True, **options)


def test_ratings_give_least_squares_anchored_on_dead(vas, ratings):
    design = np.tile(np.block([[families.dummies(STATES), np.zeros((27, 1))], [np.eye(7)[-1]]]), (20, 1))
    slopes = np.linalg.lstsq(np.c_[np.ones(len(design)), -design], ratings["rating"], rcond=None)[0]
    found = families.estimates(fit(vas=ratings.rename(columns={"rating": "x"}), columns="vas.rating=x", anchor="dead"))
    np.testing.assert_allclose(found[list(LOSSES)], slopes[1:7] / slopes[7], rtol=1e-6)
    assert not jaxval.check(vas=ratings, instrument=families.INSTRUMENT).respondents["incomplete"].any()
    assert "--vas" in [flag.opts[0] for flag in table_flags()]


def test_an_outside_kind_refuses_bad_answers_and_other_kinds_options(vas, ratings):
    with pytest.raises(jaxval.InputError, match=r'row 3, column "rating": .*101.* is not a rating'):
        fit(vas=ratings.assign(rating=ratings["rating"].mask(ratings.index == 2, 101)))
    with pytest.raises(jaxval.InputError, match="--censor needs a --tto table"):
        fit(vas=ratings, censor=0)
    with pytest.raises(jaxval.InputError, match="does not say what a random answer is"):
        fit(vas=ratings, random_responders=True)


def test_replicates_follow_the_answers_not_the_order_of_rows(vas, ratings):
    first, second = (fit(vas=rows, anchor="dead", bootstrap=8) for rows in (ratings, ratings[::-1]))
    np.testing.assert_allclose(first.replicates, second.replicates, atol=1e-5)


def test_a_saved_fit_opens_without_its_kind_and_says_what_it_lacks(vas, ratings, tmp_path):
    made = fit(vas=ratings, anchor="dead", out=tmp_path)
    extend.unregister("vas")
    loaded = jaxval.load(tmp_path)
    assert loaded.summary() == made.summary() and "560 ratings" in loaded._repr_html_()
    with pytest.raises(jaxval.InputError, match="VisualAnalogue"):
        loaded.predict(dce=families.TASKS["dce"])


@pytest.mark.long
def test_ratings_get_normal_losses_with_no_edit_to_their_file(vas):
    generator = np.random.default_rng(0)
    states = [*STATES[::3], *STATES[1:3], "dead"]
    x = np.block([[families.dummies(states[:-1]), np.zeros((len(states) - 1, 1))], [np.eye(7)[-1]]])
    own = np.r_[list(LOSSES.values()), 1.0] + np.outer(generator.normal(0, 0.1, 60), np.eye(7)[1])
    rating = 85 - 50 * own @ x.T + generator.normal(0, 3, (60, len(states)))
    table = pd.DataFrame({"respondent": np.arange(60).repeat(len(states)), "state": states * 60})
    found = fit(vas=table.assign(rating=rating.ravel()), anchor="dead", mixed="independent", mixed_terms="a3")
    p = families.estimates(found)
    assert p["sd:a3"] == pytest.approx(0.1, abs=0.03)
    mean = 100 * (p["top_vas"] - p["theta_vas"] * x @ np.r_[p[list(LOSSES)], 1.0])
    spread = 100 * p["theta_vas"] * p["sd:a3"] * x[:, 1]
    covariance = np.outer(spread, spread) + (100 * p["sigma_vas"]) ** 2 * np.eye(len(x))
    # Centred draws are exact for normal answers, if they are centred at the estimate itself.
    assert found.loglik == pytest.approx(stats.multivariate_normal.logpdf(rating, mean, covariance).sum(), abs=0.02)


@dataclass(frozen=True)
class Student(extend.Cardinal):
    def log_prob(self, p, at, tasks, answers, shift=0.0):
        return t.logpdf((answers["upper"] - at["value"][:, 0]) * at["inverse_sigma"][:, 0], 4) - at["log_sigma"][:, 0]


class Robust(type(extend.kind_named("tto"))):
    def response(self, spec, layout):
        normal = super().response(spec, layout)
        return Student(**{field.name: getattr(normal, field.name) for field in fields(normal)})


def test_a_replaced_response_model_is_the_one_fitted(tmp_path):
    tto = families.study_of("gls")["tto"]
    families.fit({"tto": tto}, out=tmp_path)
    with pytest.raises(jaxval.InputError, match="replace=True"):
        extend.register(Robust())
    extend.register(Robust(), replace=True)
    try:
        found = families.fit({"tto": tto})
        with pytest.raises(jaxval.InputError, match="since replaced"):
            jaxval.load(tmp_path).predict(tto=tto[["state"]])
    finally:
        extend.unregister("tto")
    design = families.dummies(tto["state"])
    best = optimize.minimize(
        lambda x: -stats.t.logpdf(tto["value"], 4, 1 - design @ x[:6], np.exp(x[6])).sum(), [*LOSSES.values(), -1.5]
    )
    assert found.loglik == pytest.approx(-best.fun, abs=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"only": "tto", "estimator": "gls"},
        {"anchor": "worst-predicted", "estimator": "gls"},
        {"anchor": "mapping", "state_means": "censored", "censor": -0.3},
        {"bayes": True},
    ],
    ids=str,
)
@pytest.mark.parametrize("way", ["registered", "patched"])
def test_code_with_its_own_formula_refuses_a_replaced_response_model(options, way, monkeypatch):
    tables = families.study_of("mapping")
    families.problem_of(tables, **options)
    with contextlib.ExitStack() as stack:
        if way == "patched":
            monkeypatch.setattr(extend.Cardinal, "log_prob", Student.log_prob)
        else:
            extend.register(Robust(), replace=True)
            stack.callback(extend.unregister, "tto")
        with pytest.raises(jaxval.InputError, match=r"its own formula|formulas of its own"):
            families.problem_of(tables, **options)


def test_the_test_of_chance_leaves_out_a_users_own_random_answers_and_says_so(monkeypatch, float64):
    """People who favour side A whatever they see are not centred by the formula for even chances."""
    tables = {"dce": families.study_of("mapping")["dce"]}
    problem = families.problem_of(tables, random_responders=True)
    free = 4 * np.array(list(LOSSES.values()))
    assert chance.following(problem, free).any() and not chance.untested_notes(problem)
    monkeypatch.setattr(Choice, "log_prob_at_random", lambda _, rows: np.log([0.8, 0.2])[rows.answers["choice"]])
    assert not chance.following(problem, free).any()
    assert "leaves out the --dce answers" in chance.untested_notes(problem)[0]


@dataclass(frozen=True)
class WorstLevel(extend.Discrete):
    """Which dimension of a state is worst: a logit on the losses of its levels."""

    outcomes = ("a", "b", "c")

    @property
    def own_groups(self):
        return {"pick.theta": (extend.Parameter("theta_pick", 2.0, power=-1),)}

    def log_probs(self, p, at, tasks, shift=0.0):
        return jax.nn.log_softmax(p["pick.theta"][0] * at["loss"]).T


class Picks(extend.AnswerKind):
    name = "pick"
    help = noun = "picks"
    answer_columns = ("worst",)

    def slot_states(self, frame, instrument):
        levels = instrument.parse_all(frame["state"])
        return pd.DataFrame({d: instrument.codes(np.where(np.arange(3) == d, levels, 1)) for d in range(3)})

    def encode_answers(self, frame, response):
        return {"choice": frame["worst"].to_numpy(np.int32)} if "worst" in frame else {}

    def decode(self, frame, answers, response, spec):
        return frame.assign(worst=answers["choice"]), []

    def response(self, spec, layout):
        return WorstLevel(self.name)

    def describe(self, spec, layout):
        return "Picks: logit on the levels' losses."


def test_a_discrete_kind_can_depend_on_each_level_of_a_state():
    extend.register(Picks())
    try:
        shared = {"instrument": families.INSTRUMENT, "respondents": 20}
        truth = {term: 4 * loss for term, loss in LOSSES.items()}
        picks = jaxval.draw_study(pick=pd.DataFrame({"state": STATES}), truth=truth, **shared)["pick"]
        found = fit(pick=picks)
    finally:
        extend.unregister("pick")
    estimates, errors = (found.parameters.set_index("term")[column][list(LOSSES)] for column in ("estimate", "se"))
    utility = (families.dummies(picks["state"]) * estimates.to_numpy()).reshape(-1, 3, 2).sum(2)
    assert found.loglik == pytest.approx(special.log_softmax(utility, 1)[picks.index, picks["worst"]].sum())
    assert (abs(estimates - pd.Series(truth)) < 4 * errors).all()


def test_a_subclass_with_other_chances_loses_the_shortcuts_for_pairs():
    class Lapsing(Choice):
        def log_probs(self, p, at, tasks, shift=0.0):
            raise NotImplementedError

    with pytest.raises(NotImplementedError):
        Lapsing("dce").log_prob({}, {}, {}, {"choice": np.zeros(1)})
    assert not Lapsing("dce").symmetric and not Lapsing("dce").is_logit
    assert Choice("dce").symmetric and Choice("dce").is_logit and not Choice("dce", link="probit").is_logit


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"name": "seed"}, "cannot be named"),
        ({"name": "My kind"}, "cannot be named"),
        ({"noun": ""}, "has no noun"),
        ({"options": {"random_intercepts"}}, 'Did you mean "random_intercept"'),
    ],
)
def test_a_faulty_kind_is_refused(vas, changes, message):
    with pytest.raises(jaxval.InputError, match=message):
        extend.register(type("Faulty", (vas["VisualAnalogue"],), {"name": "other", **changes})())
