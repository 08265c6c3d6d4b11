"""The mixed logit without draws: against quadrature, and on Norway's choices against plain simulation in NumPy."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize, rosen, rosen_der
from scipy.special import expit, log_expit, ndtri
from scipy.stats import qmc

import jaxval
from jaxval.engine.inference.bootstrap import CONVERGED, BootstrapWork, draw_weights
from jaxval.engine.inference.resample import Resampler
from jaxval.engine.optimise.bfgs import BfgsState, maximised_on_host
from jaxval.engine.optimise.newton import Bounds
from jaxval.engine.run.devices import computing_on, default_device
from jaxval.models.people.logit_pairs import PairedLogit, Patterns
from jaxval.models.people.normal import Spread
from jaxval.numerics import propagation
from jaxval.numerics.compiling import quick_program
from jaxval.numerics.propagation import covariance_of, integrated, log_chance, propagated, sampled
from jaxval.numerics.trees import pytree
from jaxval.options.reading import Reading
from jaxval.options.spec import Spec
from jaxval.people.search import estimate
from jaxval.problem.problem import Problem
from jaxval.workflows.fit.entry import read_study

pytestmark = pytest.mark.optimised

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(30)
GRID = np.array(list(itertools.product(NODES, repeat=3))).T
MASS = np.prod(list(itertools.product(WEIGHTS / WEIGHTS.sum(), repeat=3)), 1)


@quick_program
def normals(terms, params):
    mean, slopes, variances = terms.utilities(params)
    covariance = covariance_of(slopes, variances)
    posterior = propagated(mean, covariance)
    return mean, covariance, posterior, log_chance(posterior)


@pytest.fixture(scope="module")
def ragged():
    """Forty people with one to four pairs of six alternatives, shown in either order."""
    rng = np.random.default_rng(0)
    respondent = rng.permutation(np.repeat(np.arange(40), rng.integers(1, 5, 40)))
    alike = np.array(list(itertools.permutations(range(6), 2)))
    attributes = rng.integers(2, size=(6, 3))[alike] * 1.0
    task, choice = rng.integers(len(alike), size=len(respondent)), rng.integers(2, size=len(respondent))
    patterns = Patterns.of(respondent, task, choice, alike, 40)
    terms = PairedLogit(jax.tree_util.Partial(jax.numpy.dot, attributes), patterns, Spread(3, (0, 1, 2)))

    def exact(params):
        own = params[:3, None] + params[3:, None] * GRID
        logs = log_expit((attributes[task, choice] - attributes[task, 1 - choice]) @ own)
        return np.log(np.exp((respondent == np.arange(40)[:, None]) @ logs) @ MASS)

    return terms, exact


@pytest.mark.parametrize(
    ("params", "tolerance"),
    [([0.5, -1, 2, 1.0, 0.6, 1.4], 2e-3), ([0.5, -1, 2, 0, 1.5, 0], 5e-3), ([0.5, -1, 2, 0, 0, 0], 1e-3)],
)
def test_propagation_matches_quadrature(ragged, params, tolerance):
    terms, exact = ragged
    with computing_on(None):
        found = np.asarray(normals(terms, np.array(params))[3])
    np.testing.assert_allclose(found[terms.patterns.of_respondent], exact(np.array(params)), atol=tolerance)


def test_importance_sampling_is_right_even_around_a_wrong_posterior(ragged):
    (terms, exact), params = ragged, np.array([0.5, -1, 2, 1.0, 0.6, 1.4])
    with computing_on(None):
        mean, covariance, _, _ = jax.device_get(normals(terms, params))
        moved = jax.device_get(normals(terms, params + 1e-5))
        # With no sites, the proposal is the prior.
        prior = moved[2]._replace(mean=mean, precision=0 * mean, shift=0 * mean)
    for posterior in (moved[2], prior):
        found = sampled(mean, covariance, posterior, np.full(mean.shape[1], 1 << 14), (0,))
        change = (found.by_mean * (moved[0] - mean)).sum(0) + (found.by_covariance * (moved[1] - covariance)).sum(
            (0, 1)
        )
        own = terms.patterns.of_respondent
        np.testing.assert_allclose(found.log_chance[own], exact(params), atol=5e-3)
        np.testing.assert_allclose(change[own] / 1e-5, (exact(params + 1e-5) - exact(params)) / 1e-5, atol=1e-2)


@pytest.mark.long
def test_a_cpus_pieces_give_what_an_accelerator_computes_at_once(ragged, monkeypatch):
    monkeypatch.setattr(propagation, "_CACHED_NUMBERS", 1)
    monkeypatch.setattr(propagation, "_LEAST_PIECE", 17)
    slopes = quick_program(jax.value_and_grad(lambda at: jax.numpy.exp(integrated(*at)).sum()))
    with computing_on(None):
        at = jax.device_get(quick_program(PairedLogit.utilities)(ragged[0], np.array([0.5, -1, 2, 1.0, 0.6, 1.4])))
        tuned = slopes(at)
    with jax.enable_x64(True):
        whole = slopes(at)
    assert at[0].shape[1] % 17
    for found, expected in zip(jax.tree.leaves(tuned), jax.tree.leaves(whole), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize("seed", range(3))
def test_bounded_bfgs_agrees_with_scipy(seed):
    rng = np.random.default_rng(seed)
    bounds = Bounds(rng.normal(size=(6, 4)), np.full(6, -0.3))
    with computing_on(None):
        first = BfgsState.begun(np.zeros(4), np.eye(4), bounds)
        last = maximised_on_host(lambda at: (-rosen(at), -rosen_der(at)), first, bounds)
    limits = {"type": "ineq", "fun": bounds.slack}
    peer = minimize(rosen, np.zeros(4), jac=rosen_der, constraints=limits, method="SLSQP", tol=1e-13)
    assert last.converged and last.held.any()
    np.testing.assert_allclose(last.end, peer.x, atol=1e-5)


@pytest.fixture(scope="module")
def norway(shared):
    table, spec = pd.read_csv(shared / "norway" / "dce.csv"), Spec(mixed="independent")
    with computing_on(None):
        problem = Problem.build(read_study({"dce": table}, spec, Reading()), spec)
        return table, problem, estimate(problem)


@pytest.mark.long
def test_norways_loglik_matches_plain_simulation(norway):
    table, _, found = norway
    params, draws = found.estimates[0].params, 1 << 16
    own = params[:20, None] + params[20:, None] * ndtri(qmc.Sobol(20, seed=0).random(draws)).T
    states = table[["state_a", "state_b"]]
    table = table.assign(low=states.min(axis=1), high=states.max(axis=1))
    blocks = table.groupby(table.groupby("respondent")["low"].transform("sum"))
    total = sum(_simulated(block, own) for _, block in blocks)
    assert "expectation propagation" in found.method
    assert [warning.code for warning in found.outcome.warnings] == ["zero-variance", "weak-scale"]
    assert found.estimates[0].loglik == pytest.approx(total, abs=1.0)  # the simulation's error is some tenths


def _simulated(block, own):
    def dummies(states):
        levels = np.array([list(map(int, str(state))) for state in states])
        return (levels[..., None] == np.arange(2, 6)).reshape(len(levels), 20) * 1.0

    block = block.assign(took_low=block["state_a"].where(block["choice"] == "A", block["state_b"]) == block["low"])
    answers = block.pivot(index="respondent", columns=["low", "high"], values="took_low")
    low, high = (dummies(answers.columns.get_level_values(name)) for name in ("low", "high"))
    chance = expit((high - low) @ own)
    patterns, counts = np.unique(answers.to_numpy(bool), axis=0, return_counts=True)
    return counts @ np.log([np.where(took[:, None], chance, 1 - chance).prod(0).mean() for took in patterns])


def test_norways_scale_is_weak_and_its_zero_sds_are_exact(norway):
    table, _, found = norway
    a, b = (table[[side]].to_numpy() // 10 ** np.arange(4, -1, -1) % 10 for side in ("state_a", "state_b"))
    differs = ((a[..., None] == np.arange(2, 6)) != (b[..., None] == np.arange(2, 6))).reshape(len(table), 20).mean(0)
    sds = found.estimates[0].params[20:]
    expected = 1 / (1 + differs @ sds**2 / (np.pi**2 / 3))
    gradient = expected**2 * 2 * differs * sds / (np.pi**2 / 3)
    with computing_on(None):
        share, error = found.logistic_share()
        rows = found.rows_of("sd").table
    assert share == pytest.approx(expected)
    assert error == pytest.approx(np.sqrt(gradient @ found.outcome.estimates.covariance[20:, 20:] @ gradient))
    assert (sds == 0).any()
    assert list(rows["estimate"] == 0) == list(sds == 0)
    assert (rows["se"] > 0.1).all()


@pytest.mark.long
def test_norways_replicates_are_within_a_twentieth_of_an_error_of_ordinary_fits(norway):
    _, problem, found = norway
    with computing_on(None):
        resampler = Resampler.build(0, problem.weights)
        results = BootstrapWork(found.estimators, found.estimates, resampler, 2).bind(default_device())(0, 2)
        weights = np.asarray(draw_weights(resampler, np.arange(2))).T
        ordinary = [found.estimators[0].fit(drawn) for drawn in weights]
    assert (results["status"] == CONVERGED).all()
    for params, fit in zip(results["params"], ordinary, strict=True):
        assert (np.abs(params - fit.params) < np.sqrt(np.diag(fit.covariance)) / 20).all()


@pytest.mark.long
def test_norways_pilot_gives_the_estimate_and_errors_of_an_ordinary_fit(norway):
    _, problem, found = norway
    (estimator,), people = found.estimators, len(problem.people)
    weights = 2.0 * np.random.default_rng(0).poisson(1.0, people)
    with computing_on(None):
        fit = quick_program(lambda pilot, terms, each: pilot.fit(terms, each, lambda scores: each[:, None] * scores))
        near = jax.device_get(fit(estimator.pilot(found.estimates[0], 2.0), estimator.terms, weights))
        ordinary = estimator.fit(weights)
    errors = np.sqrt(np.diag(ordinary.covariance))
    assert near.converged
    assert (np.abs(near.params - ordinary.params) < errors / 20).all()
    # Norway's weak scale is the hardest case for the rough information.
    np.testing.assert_allclose(np.sqrt(np.diag(near.covariance)), errors, rtol=0.05)
    sandwich = np.linalg.norm(near.scores @ near.bread, axis=0)
    np.testing.assert_allclose(sandwich, np.linalg.norm(ordinary.influence, axis=0), rtol=0.05, atol=1e-9)


@pytree
class Bent:
    """Utilities whose slopes in the first three means depend on the fourth, as they do on a discount rate."""

    attributes: np.ndarray

    def __call__(self, means):
        return self.attributes @ means[:3] * jax.numpy.exp(means[3] * self.attributes.sum(2))


@pytest.mark.parametrize("spread", [Spread(4, (0, 2)), Spread(4, (0, 1, 2), correlated=True, rank=2)], ids=str)
def test_scores_match_differences_and_jaxs_gradient(ragged, spread):
    terms = PairedLogit(Bent(*ragged[0].utility.args), ragged[0].patterns, spread, curved=(3,))
    params = np.random.default_rng(0).uniform(0.2, 0.9, spread.size)
    both = quick_program(lambda terms, at: (*terms.scored(at), jax.grad(lambda at: terms(at).sum())(at)))
    with computing_on(None):
        _, scores, gradient = jax.device_get(both(terms, params))
        moved = [
            [np.asarray(both(terms, params + way * step)[0]) for way in (1, -1)] for step in np.eye(len(params)) / 1e5
        ]
    np.testing.assert_allclose(scores.T, [(up - down) / 2e-5 for up, down in moved], atol=1e-8)
    np.testing.assert_allclose(scores.sum(0), gradient, atol=1e-11)


def of_one_factor(apart, people=1500):
    """Simulated: four losses that rise and fall together, each with an SD `apart` from that; and six pairs."""
    rng = np.random.default_rng(1)
    loadings = np.array([0.9, 0.6, -0.7, 0.8])
    own = 1.0 + rng.normal(size=(people, 1)) * loadings + apart * rng.normal(size=(people, 4))
    levels = rng.integers(2, size=(people, 6, 2, 4))
    levels[..., 1, 0] ^= (levels[..., 0, :] == levels[..., 1, :]).all(-1)
    loss = np.einsum("ptsk,pk->pts", levels, own)
    states = ((levels + 1) @ [1000, 100, 10, 1]).reshape(-1, 2)
    choice = np.where(loss[..., 1] - loss[..., 0] + rng.logistic(size=(people, 6)) > 0, "A", "B").ravel()
    table = {"respondent": np.arange(people).repeat(6), "state_a": states[:, 0], "state_b": states[:, 1]}
    return pd.DataFrame({**table, "choice": choice}), np.hypot(loadings, apart)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::jaxval.JaxvalWarning")
@pytest.mark.parametrize("rank", [None, 1])
def test_correlated_terms_without_draws_agree_with_draws(rank, monkeypatch):
    table, sds = of_one_factor(0.0 if rank else 0.7)
    options = {"instrument": "a=2,b=2,c=2,d=2", "mixed": "correlated", "mixed_rank": rank, "quiet": True}
    drawn = jaxval.fit(dce=table, mixed_draws=512, **options)
    monkeypatch.setattr("jaxval.people.normal.search._MOST_CORRELATED_DRAWN", 3)
    fit = jaxval.fit(dce=table, **options)
    found = fit.parameters
    assert "expectation propagation" in fit.summary() and "Sobol" in drawn.summary()
    assert ((found["estimate"] - np.r_[np.ones(4), sds]).abs() < 3.5 * found["se"]).all()
    # Each integral is held to a quarter of a standard error.
    assert ((found["estimate"] - drawn.parameters["estimate"]).abs() < found["se"] / 2).all()
    np.testing.assert_allclose(found["se"], drawn.parameters["se"], rtol=0.15)
    correlations = fit.tables["correlations"]["estimate"]
    assert list(np.sign(correlations)) == [1, -1, -1, 1, 1, -1]
    assert np.allclose(correlations.abs(), 1) == (rank == 1)


def test_a_rank_needs_correlated_terms_and_enough_of_them():
    table = two_terms(1, 20, 0)
    for options, message in [
        ({"mixed": "independent"}, "needs --mixed correlated"),
        ({"mixed": "correlated"}, "the 2 random"),
    ]:
        with pytest.raises(jaxval.InputError, match=message):
            jaxval.fit(dce=table, instrument="pain=2,mood=2", mixed_rank=3, **options)


def two_terms(sd, people, seed):
    """Simulated: everyone answers the same three pairs."""
    rng = np.random.default_rng(seed)
    own = rng.normal([1.5, 1.0], sd, (people, 2))
    advantage = own @ np.array([[-1, 1], [1, 0], [0, 1]]).T + rng.logistic(size=(people, 3))
    tasks = {"state_a": ["21", "11", "11"] * people, "state_b": ["12", "21", "12"] * people}
    choice = np.where(advantage.ravel() > 0, "A", "B")
    return pd.DataFrame({"respondent": np.arange(people).repeat(3), **tasks, "choice": choice})


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::jaxval.JaxvalWarning")
@pytest.mark.parametrize(("sd", "method"), [(1.5, "expectation propagation"), (4, "Sobol"), (6, "Sobol")])
def test_draws_take_over_where_propagation_is_poor(sd, method):
    """At 4 the check finds fault with the peak. At 6 the approximation has none."""
    fit = jaxval.fit(dce=two_terms(sd, 1000, 0), instrument="pain=2,mood=2", mixed="independent", quiet=True)
    assert method in fit.summary()
    assert ((fit.parameters["estimate"] - [1.5, 1, sd, sd]).abs() < 3 * fit.parameters["se"]).all()
