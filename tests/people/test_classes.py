"""Latent classes and random responders, on hybrid studies simulated here in NumPy."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit, logsumexp
from scipy.stats import norm

import jaxval
from jaxval.answers.rank.model import ExplodedLogit
from jaxval.models.cardinal import Cardinal
from jaxval.models.parameters import Parameter
from jaxval.models.people.classes import ClassLayout
from jaxval.models.people.population import Viewer
from jaxval.models.rows import Rows
from jaxval.options.reading import Reading
from jaxval.options.spec import Spec
from jaxval.people.classes.estimate import relabelled
from jaxval.people.classes.search import population_of
from jaxval.problem.problem import Problem
from jaxval.workflows.fit.entry import read_study
from tests import differing as people
from tests import families

pytestmark = pytest.mark.filterwarnings("ignore::jaxval.JaxvalWarning")

INSTRUMENT = "pain=2,mood=2"
STATES = np.array(["11", "12", "21", "22"])
HAS = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
LOSSES, SIGMA, THETA = np.array([[0.7, 0.4], [0.4, 0.8]]), np.array([0.15, 0.2]), np.array([3.0, 2.0])
PEOPLE, TASKS = 400, 6
OPTIONS = {"instrument": INSTRUMENT, "classes": 2, "random_responders": True, "quiet": True}


def simulate(sizes, seed):
    """`sizes` counts the people in the two classes, then the random responders."""
    rng, respondent = np.random.default_rng(seed), np.arange(PEOPLE).repeat(TASKS)
    group = np.repeat([0, 1, 2], sizes)[respondent]
    own, careless, a = group % 2, group == 2, rng.integers(1, 4, len(group))
    b = (a + rng.integers(1, 4, len(a))) % 4
    loss_a, loss_b = ((HAS[state] * LOSSES[own]).sum(1) for state in (a, b))
    value = np.where(careless, rng.uniform(-1, 1, len(a)), rng.normal(1 - loss_a, SIGMA[own])).clip(-1, 1)
    chose_a = rng.random(len(a)) < np.where(careless, 0.5, expit(THETA[own] * (loss_b - loss_a)))
    dce = {"state_a": STATES[a], "state_b": STATES[b], "choice": np.where(chose_a, "A", "B")}
    return {
        "tto": pd.DataFrame({"respondent": respondent, "state": STATES[a], "value": value}),
        "dce": pd.DataFrame({"respondent": respondent, **dce}),
    }


def arrays_of(study):
    tto, dce = study["tto"], study["dce"]
    valued, a, b = (HAS[np.searchsorted(STATES, c)] for c in (tto["state"], dce["state_a"], dce["state_b"]))
    span = 1 - tto["value"].min() + np.median(np.diff(np.unique(tto["value"])))
    return tto["value"].to_numpy(), valued, np.where(dce[["choice"]] == "A", b - a, a - b), span


def class_logs(p, value, valued, advantage, span):
    """Each respondent's log of share × likelihood in each class, from reported parameters."""
    logs = []
    for k in ("class1", "class2"):
        losses = np.array([p[f"pain2:{k}"], p[f"mood2:{k}"]])
        rows = norm.logpdf(value, 1 - valued @ losses, p[f"sigma:{k}"])
        rows += np.log(expit(p[f"theta:{k}"] * (advantage @ losses)))
        logs.append(np.log(p[f"share:{k}"]) + rows.reshape(PEOPLE, TASKS).sum(1))
    left = 1 - p["share:class1"] - p["share:class2"]
    return np.column_stack([*logs, np.full(PEOPLE, np.log(left) - TASKS * np.log(2 * span))])


@pytest.fixture(scope="module")
def study():
    return simulate([220, 120, 60], 1)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    return tmp_path_factory.mktemp("classes")


@pytest.fixture(scope="module")
def fit(study, saved):
    return jaxval.fit(**study, **OPTIONS, bootstrap=100, out=saved)


def test_recovers_two_classes_and_fifteen_percent_at_random(fit):
    truth = {"share:class1": 0.55, "share:class2": 0.30, "share:random": 0.15}
    for k in range(2):
        own = {"pain2": LOSSES[k, 0], "mood2": LOSSES[k, 1], "sigma": SIGMA[k], "theta": THETA[k]}
        truth |= {f"{term}:class{k + 1}": value for term, value in own.items()}
    table = fit.parameters.set_index("term").loc[list(truth)]
    assert ((table["estimate"] - pd.Series(truth)).abs() < 3.5 * table["se"]).all()
    assert table.at["share:random", "se"] < 0.025  # a known 15% of 400 has an error of 0.018
    assert all("repeated rows" in warning for warning in fit.warnings)
    members = fit.tables["respondent_classes"]
    assert (members["class"] == np.repeat(["class1", "class2", "random"], [220, 120, 60])).mean() > 0.95


def test_loglik_posteriors_and_errors_match_numpy(fit, study):
    p = fit.parameters.set_index("term")["estimate"]
    arrays = arrays_of(study)
    logs = class_logs(p, *arrays)
    assert fit.loglik == pytest.approx(logsumexp(logs, 1).sum(), abs=1e-3)  # the range is rounded to 6 decimals
    posterior = fit.tables["respondent_classes"][["p_class1", "p_class2", "p_random"]]
    np.testing.assert_allclose(posterior, np.exp(logs - logsumexp(logs, 1, keepdims=True)), atol=1e-5)
    free = [term for term in p.index if ":class" in term]

    def scores(at, step=1e-4):
        def each(point):
            return logsumexp(class_logs(dict(zip(free, point, strict=True)), *arrays), 1)

        return np.column_stack([(each(at + move) - each(at - move)) / (2 * step) for move in step * np.eye(len(at))])

    at = p[free].to_numpy()
    hessian = np.array([(scores(at + move) - scores(at - move)).sum(0) / 2e-4 for move in 1e-4 * np.eye(len(at))])
    influence = scores(at) @ np.linalg.inv(hessian)
    expected = np.sqrt((influence**2).sum(0) * PEOPLE / (PEOPLE - 1))
    np.testing.assert_allclose(np.sqrt(np.diag(fit.covariance.loc[free, free])), expected, rtol=1e-3)


def test_the_population_is_the_mean_of_its_classes(fit, study):
    share = fit.tables["classes"]["share"].to_numpy()
    by_class = fit.tables["value_set_by_class"].pivot(index="state", columns="class", values="value")
    within = share[:2] / share[:2].sum()
    np.testing.assert_allclose(fit.value(by_class.index)["value"], by_class @ within, atol=1e-12)
    p, task = fit.parameters.set_index("term")["estimate"], pd.DataFrame({"state_a": ["12"], "state_b": ["21"]})
    chances = [expit(p[f"theta:{k}"] * (p[f"pain2:{k}"] - p[f"mood2:{k}"])) for k in by_class]
    assert fit.predict(dce=task)["p_a"][0] == pytest.approx(within @ chances)
    observed = fit.tables["observed_choices"].set_index(["state_a", "state_b"])
    assert observed.at[("12", "21"), "predicted_a"] == pytest.approx(share @ [*chances, 0.5])


def test_bootstrap_keeps_classes_apart(fit):
    assert fit.bootstrap["failed"] == 0
    assert (fit.replicates["pain2:class1"] > fit.replicates["pain2:class2"]).all()
    ratio = fit.replicates.std() / np.sqrt(np.diag(fit.covariance))
    assert ratio.between(0.75, 1.3).all()  # the SD of 100 replicates is itself uncertain by 7%


def test_a_saved_fit_loads_whole(fit, saved, study):
    loaded = jaxval.load(saved)
    assert loaded.summary() == fit.summary()
    for name in ("class_counts", "classes", "respondent_classes", "value_set_by_class"):
        pd.testing.assert_frame_equal(loaded.tables[name], fit.tables[name], check_dtype=False)
    task = study["dce"].head(1)
    pd.testing.assert_frame_equal(loaded.predict(dce=task), fit.predict(dce=task))


def test_an_empty_class_of_random_responders_is_reported(tmp_path):
    fit = jaxval.fit(**simulate([250, 150, 0], 2), **OPTIONS, out=tmp_path)
    assert any("random responders is empty" in warning for warning in fit.warnings)
    assert fit.tables["classes"]["share"].iloc[-1] < 1e-6 and np.isnan(fit.tables["classes"]["se"].iloc[-1])


def test_a_class_that_empties_is_no_fit():
    with pytest.raises(jaxval.FitError, match="with 2, a class emptied"):
        jaxval.fit(**simulate([397, 3, 0], 3), **OPTIONS)


def test_bic_chooses_the_true_count(study):
    fit = jaxval.fit(**study, **{**OPTIONS, "classes": "1,2"})
    counts = fit.tables["class_counts"].set_index("classes")
    assert list(counts["chosen"]) == [False, True] and list(counts["parameters"]) == [5, 10]
    assert counts.at[2, "bic"] == pytest.approx(fit.bic)
    assert any("most classes tried" in warning for warning in fit.warnings)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"classes": 2, "errors": "tie"}, "full likelihood"),
        ({"classes": "1,2", "weights": "w"}, "BIC does not hold"),
        ({"class_starts": 4}, "needs --classes"),
        ({"classes": 0}, "whole number"),
    ],
)
def test_refusals(study, options, message):
    with pytest.raises(jaxval.InputError, match=message):
        jaxval.fit(study["tto"][:60].assign(w=1.0), instrument=INSTRUMENT, **options)


@given(st.permutations(range(3)), st.permutations(range(2)), st.integers(0, 1000))
def test_swapped_classes_and_scale_classes_are_put_back(order, scales, seed):
    rng = np.random.default_rng(seed)
    free = (Parameter("a", power=1), Parameter("fraction"), Parameter("theta_rank", power=-1))
    layout = ClassLayout(free, (0, 1, 2), (False, True, False), (False, False, True), 3, 2, "theta", ("age",))
    point = rng.normal(size=layout.size + 1)
    point[layout.index[:, 0, 0]] = [2, 4, 6]
    point[layout.ends[2]] = 1.0
    near = point + 0.03 * rng.normal(size=len(point))
    swapped = layout.reordered(near, np.array(order), np.array(scales))
    draws, switched = relabelled(layout, swapped[None], np.eye(3), point)
    np.testing.assert_allclose(draws[0], near, atol=1e-12)
    assert switched == ([*order, *scales] != [0, 1, 2, 0, 1])


def test_random_answers_have_probabilities_that_sum_to_one():
    grid = np.linspace(-1, 1, 41)
    rows = Rows(np.zeros(41), None, {}, {"lower": np.r_[-np.inf, grid[1:]], "upper": grid})
    mass = np.exp(Cardinal("tto").log_prob_at_random(rows)) * np.r_[1, np.full(40, 0.05)]
    np.testing.assert_allclose(mass, 1 / 41)
    ranking = Rows(np.zeros(1), None, {"shown": np.ones((1, 4), bool)}, {"rank": np.array([[2.0, 1, 4, 3]])})
    assert np.exp(ExplodedLogit("rank").log_prob_at_random(ranking)) == pytest.approx(1 / 24)


def problem_of(tables, **options):
    spec = Spec(**options)
    return Problem.build(read_study(tables, spec, Reading()), spec)


def test_latent_classes_are_anchored_before_they_are_averaged():
    """Under the multiplicative form too, as the classes share their level fractions."""
    pairs = {"respondent": [1, 2], "state_a": ["23", "31"], "state_b": ["dead", "12"], "choice": ["A", "B"]}
    options = {"instrument": "pain=3,mood=3", "form": "multiplicative", "anchor": "dead", "classes": 2}
    with jax.enable_x64(True):
        problem = problem_of({"dce": pd.DataFrame(pairs)}, **options)
        assert problem.model.main.free_names == ["pain", "mood", "L2", "dead"]
        viewer = Viewer(population_of(problem, 2), problem.model.valuation)
        params = np.array([1.0, 2.0, 0.4, 2.0, 6.0, 1.0, 5.0, np.log(3)])
        pain, mood, fraction, dead = np.asarray(jax.jit(Viewer.__call__)(viewer, params)["mean"])
    assert [pain / dead, mood / dead, fraction] == pytest.approx([0.25 * 0.5 + 0.75 * 1.2, 0.25 + 0.75 * 0.2, 0.4])


def chance_p(fit):
    return fit.tables["tests"].set_index("hypothesis").at["random responders are at chance", "p"]


def test_people_who_do_answer_at_random_pass_the_test_of_chance(fit):
    assert chance_p(fit) > 0.05 and "not-at-chance" not in people.codes(fit)


@pytest.mark.long
def test_people_who_only_trade_more_or_less_are_not_at_chance_until_the_model_has_a_random_scale():
    tto = people.tto_answers(300, 1, tasks=13, scale_sd=0.6, sigma=0.1)
    tables = {"tto": tto.assign(value=tto["value"].clip(-1))}
    plain = families.fit(tables, censor=-1, random_responders=True)
    (warning,) = (each for each in plain.warnings if each.code == "not-at-chance")
    assert chance_p(plain) < 1e-3 and "add --random-scale tto" in warning
    scaled = families.fit(tables, censor=-1, random_responders=True, random_scale="tto")
    shares = [families.estimates(each)["share:random"] for each in (plain, scaled)]
    assert shares[0] > 0.1 > 0.01 > shares[1] and "not-at-chance" not in people.codes(scaled)
