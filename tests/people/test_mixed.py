"""The mixed logit, on choices with duration simulated here in NumPy, and on the electricity data."""

import itertools
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logsumexp, ndtri
from scipy.stats import qmc

import jaxval
from jaxval.engine.estimators.mixture import derivatives
from jaxval.engine.optimise.lbfgs import ascend
from jaxval.engine.run.devices import computing_on
from jaxval.models.people.logit_draws import MixedLogit, draws_for, seats_of
from jaxval.models.people.normal import Spread
from jaxval.numerics.compiling import quick_program
from jaxval.options.reading import Reading
from jaxval.options.spec import Spec
from jaxval.people.normal.search import Integrals
from jaxval.problem.problem import Problem
from jaxval.workflows.fit.entry import read_study

pytestmark = [pytest.mark.filterwarnings("ignore::jaxval.JaxvalWarning"), pytest.mark.optimised]

INSTRUMENT = "pain=2,mood=2"
STATES = np.array(["11", "12", "21", "22"])
HAS = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
LOSSES, THETA = np.array([0.5, 0.3]), 0.6
PEOPLE, TASKS = 600, 14
DERIVATIVES = quick_program(derivatives, 3)


def simulate(covariance, seed):
    rng = np.random.default_rng(seed)
    own = rng.multivariate_normal(LOSSES, covariance, PEOPLE).repeat(TASKS, 0)
    a = rng.integers(4, size=len(own))
    state, years = np.stack([a, (a + rng.integers(1, 4, len(a))) % 4]), rng.choice([2, 6, 10], (2, len(a)))
    utility = THETA * years * (1 - (HAS[state] * own).sum(-1))
    table = pd.DataFrame({"respondent": np.arange(PEOPLE).repeat(TASKS)})
    table = table.assign(state_a=STATES[state[0]], years_a=years[0], state_b=STATES[state[1]], years_b=years[1])
    return table.assign(choice=np.where(rng.random(len(a)) < expit(utility[0] - utility[1]), "A", "B"))


def by_quadrature(fit, table):
    """The chance of A in each row at each of 25 × 25 nodes, and the nodes' weights, from the reported numbers alone."""
    p, rho = fit.parameters.set_index("term")["estimate"], fit.tables["correlations"]["estimate"][0]
    nodes, weights = np.polynomial.hermite_e.hermegauss(25)
    root = p[["sd:pain2", "sd:mood2"]].to_numpy()[:, None] * np.linalg.cholesky([[1, rho], [rho, 1]])
    own = p[["pain2", "mood2"]].to_numpy() + np.array(list(itertools.product(nodes, nodes))) @ root.T
    a, b = (
        table[[f"years_{side}"]].to_numpy() * (1 - HAS[np.searchsorted(STATES, table[f"state_{side}"])] @ own.T)
        for side in "ab"
    )
    return expit(p["theta"] * (a - b)), np.outer(weights, weights).ravel() / weights.sum() ** 2


@pytest.fixture(scope="module")
def choices():
    return simulate([[0.25**2, 0.5 * 0.25 * 0.2], [0.5 * 0.25 * 0.2, 0.2**2]], 1)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    return tmp_path_factory.mktemp("mixed")


@pytest.fixture(scope="module")
def fit(choices, saved):
    options = {"mixed": "correlated", "mixed_terms": "pain2,mood2", "bootstrap": 24, "quiet": True}
    return jaxval.fit(dce=choices, instrument=INSTRUMENT, out=saved, **options)


@pytest.mark.long
def test_recovers_means_spreads_and_correlation(fit):
    table = fit.parameters.set_index("term")
    truth = pd.Series({"pain2": 0.5, "mood2": 0.3, "theta": THETA, "sd:pain2": 0.25, "sd:mood2": 0.2})
    assert ((table["estimate"] - truth).abs() < 3.5 * table["se"]).all()
    correlation = fit.tables["correlations"].iloc[0]
    assert abs(correlation["estimate"] - 0.5) < 3.5 * correlation["se"] < 0.5
    assert all("repeated rows" in warning for warning in fit.warnings) and any(
        "there were enough" in note for note in fit.notes
    )


def test_loglik_and_predictions_match_quadrature(fit, choices):
    chance, weights = by_quadrature(fit, choices)
    logs = np.log(np.where((choices[["choice"]] == "A").to_numpy(), chance, 1 - chance) + 1e-300)
    exact = logsumexp(logs.reshape(PEOPLE, TASKS, -1).sum(1), b=weights, axis=1).sum()
    assert fit.loglik == pytest.approx(exact, abs=1.0)  # simulation noise with 256 draws is some tenths
    tasks = choices.head(100).drop(columns="choice")
    np.testing.assert_allclose(fit.predict(dce=tasks)["p_a"], chance[:100] @ weights, atol=1e-3)  # 4,096 draws
    observed = fit.tables["observed_choices"]
    np.testing.assert_allclose(observed["predicted_a"], by_quadrature(fit, observed)[0] @ weights, atol=1e-3)


def test_values_are_ratios_of_means(fit):
    table = fit.parameters.set_index("term")
    assert fit.value("21")["value"][0] == pytest.approx(1 - table.at["pain2", "latent"] / table.at["theta", "estimate"])


def test_bootstrap_agrees_with_the_sandwich(fit):
    assert fit.bootstrap["failed"] == 0 and list(fit.replicates.columns) == list(fit.parameters["term"])
    ratio = fit.replicates.std() / np.sqrt(np.diag(fit.covariance))
    assert ratio.between(0.55, 1.5).all()  # the SD of 24 replicates is itself uncertain by 15%


def test_a_saved_fit_loads_whole(fit, saved, choices):
    loaded = jaxval.load(saved)
    assert loaded.summary() == fit.summary() and loaded.tables.keys() == fit.tables.keys()
    pd.testing.assert_frame_equal(loaded.replicates, fit.replicates)
    with pytest.raises(jaxval.InputError, match="is damaged"):
        replace(loaded, _attachments={"people.json": b"{}"}).predict(dce=choices[:100])


def test_a_loaded_fit_predicts_over_people(fit, saved, choices):
    pd.testing.assert_frame_equal(jaxval.load(saved).predict(dce=choices[:100]), fit.predict(dce=choices[:100]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mixed": "independent", "mixed_draws": 16}, "The variance is at zero for mood2:"),
        ({"mixed": "correlated"}, "singular: the variance of mood2 is at zero"),
    ],
)
def test_a_variance_at_zero_is_reported(options, message):
    # A true variance of zero is estimated above it half the time. In this sample it is not.
    choices = simulate(np.diag([0.2**2, 0.0]), 2)
    fit = jaxval.fit(dce=choices, instrument=INSTRUMENT, mixed_terms="pain2,mood2", **options)
    assert any(message in warning for warning in fit.warnings)


def test_too_few_draws_are_reported():
    choices = simulate(np.diag([1.0, 1.0]), 2)
    fit = jaxval.fit(dce=choices, instrument=INSTRUMENT, mixed="independent", mixed_terms="pain2,mood2", mixed_draws=16)
    assert any(warning.startswith("Too few draws") for warning in fit.warnings)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mixed_terms": "pain3"}, 'Did you mean "pain2"'),
        ({"form": jaxval.CustomForm(lambda p, levels: p["a"] * levels.sum(), {"a": 0.1})}, "linear in its losses"),
        ({"classes": 2}, "does not combine"),
        ({"mixed": None, "mixed_draws": 64}, "need --mixed"),
    ],
)
def test_refusals(choices, options, message):
    with pytest.raises(jaxval.InputError, match=message):
        jaxval.fit(dce=choices[:50], instrument=INSTRUMENT, **{"mixed": "independent", **options})


def test_ragged_panels_and_absent_alternatives_match_numpy():
    rng = np.random.default_rng(0)
    respondent = rng.permutation(np.repeat(np.arange(6), [1, 2, 1, 30, 3, 2]))
    attributes, shown = rng.normal(size=(9, 3, 2)), np.column_stack([np.ones((9, 2), bool), rng.random(9) < 0.5])
    task = rng.integers(9, size=len(respondent))
    choice = rng.integers(shown[task].sum(1))
    seats = seats_of(respondent)
    panels, params = [each.panel(task, choice, shown) for each in seats], np.array([0.5, -1.0, 0.8, 0.3, -0.6])
    with jax.enable_x64(True):
        terms = MixedLogit(
            jax.tree_util.Partial(jax.numpy.dot, attributes),
            panels,
            draws_for(seats, 2, 16, (0,)),
            Spread(2, (0, 1), True),
            6,
        )
        found = np.asarray(jax.jit(MixedLogit.__call__)(terms, params))
    assert len(panels) > 1
    for panel, draws in zip(panels, terms.draws, strict=True):
        for person, z in zip(panel.respondent, np.asarray(draws, float), strict=True):
            own, rows = params[:2, None] + np.array([[0.8, 0], [0.3, -0.6]]) @ z, respondent == person
            utility = np.where(shown[task[rows], :, None], attributes[task[rows]] @ own, -np.inf)
            logs = utility[np.arange(rows.sum()), choice[rows]] - logsumexp(utility, axis=1)
            assert found[person] == pytest.approx(logsumexp(logs.sum(0)) - np.log(16), abs=1e-10)


@pytest.mark.long
def test_electricity_gives_xlogits_estimates_from_the_same_draws(shared):
    """With the same Halton draws there is no simulation error. `benchmarks.mixed` compares different draws."""
    pytest.importorskip("xlogit")
    from benchmarks.mixed import Choices, Linear, fit_xlogit

    choices, size, draws = Choices.read(shared), 6, 100
    peer, people, tasks = fit_xlogit(choices, draws), choices.respondent.max() + 1, len(choices.choice)
    halton = qmc.Halton(size, scramble=False).random(100 + people * draws)[100:]
    panels = [
        each.panel(np.arange(tasks), choices.choice, np.ones((tasks, 4), bool)) for each in seats_of(choices.respondent)
    ]
    normals = ndtri(halton).reshape(people, draws, size).transpose(0, 2, 1)
    drawn = tuple(normals[panel.respondent] for panel in panels)
    terms = MixedLogit(Linear(choices.attributes), panels, drawn, Spread(size, tuple(range(size))), people)
    with jax.enable_x64(True):
        ends, heights = ascend(terms, np.ones(people), 0.8 * peer.coeff_[None], np.diag(peer.stderr), 1e-8, 500)
    # xlogit stops a little short of the top.
    assert heights[0] == pytest.approx(peer.loglikelihood, abs=1e-3)
    np.testing.assert_allclose(ends[0], peer.coeff_, atol=2e-3)


@pytest.mark.long
@pytest.mark.parametrize("room", [1000, 10**7])
def test_an_accelerators_chunks_give_the_tuned_derivatives(choices, room):
    spec = Spec(instrument=INSTRUMENT, mixed="correlated")
    with computing_on(None):
        problem = Problem.build(read_study({"dce": choices[: 10 * TASKS]}, spec, Reading()), spec)
        integrals = Integrals(problem, Spread(3, (0, 1), True))
        terms = integrals.likelihood(integrals.population(integrals.drawn(16, 0, np.zeros(6)))).terms
        arguments = (np.full(6, 0.3), np.arange(10.0))
        tuned = DERIVATIVES(terms, *arguments, 10**9)
    with jax.enable_x64(True):
        chunked = DERIVATIVES(terms.within(room), *arguments, 1)
    for found, expected in zip(chunked, tuned, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-9)
