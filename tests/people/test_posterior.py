"""The posterior's density against the model written out plainly, with Jacobians by finite differences."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from jaxval.bayes.hierarchical import priors_of
from jaxval.bayes.posterior import Hierarchy
from jaxval.calls import computing
from jaxval.options.reading import Reading
from jaxval.options.spec import Spec
from jaxval.problem.problem import Problem
from jaxval.workflows.fit.entry import read_study

pytestmark = pytest.mark.optimised

INF = np.inf
# Unequal numbers of answers, a repeated state, full health, and every shape of answer.
TTO = pd.DataFrame(
    [
        ("a", "21", 0.8, 0.8),
        ("a", "21", 0.7, 0.7),
        ("a", "11", 1.0, 1.0),
        ("a", "33", -INF, -1.0),
        ("b", "32", 0.1, 0.3),
        ("b", "13", 0.5, INF),
        ("b", "22", 0.4, 0.4),
        ("c", "23", -0.2, -0.2),
    ],
    columns=["respondent", "state", "lower", "upper"],
)
DCE = pd.DataFrame(
    [
        ("a", "21", 5, "12", 7, "A"),
        ("a", "33", 2, "dead", 0, "B"),
        ("a", "31", 4, "23", 4, "B"),
        ("d", "13", 1, "22", 3, "A"),
    ],
    columns=["respondent", "state_a", "years_a", "state_b", "years_b", "choice"],
)


def build(tables, **options):
    spec = Spec(instrument="pain=3,mood=3", bayes=True, **options)
    problem = Problem.build(read_study(tables, spec, Reading()), spec)
    main = problem.model.main
    return problem, Hierarchy.build(main.joint, main.restriction, problem.tables, priors_of(problem)["sd"].to_numpy())


def dummies(states):
    return np.array([[s[0] == "2", s[0] == "3", s[1] == "2", s[1] == "3"] for s in states], float)


def natural(hierarchy, position):
    """What a position stands for: the population's parameters, each σ, felt values, and choice deviations."""
    p, ((tto, at_tto, own_tto), (dce, at_dce, own_dce)) = hierarchy._unpack(position)
    given = tto._given(p, at_tto)
    rotated, _, sigma, _ = tto._rotated(p, given, own_tto)
    felt = (tto.unrotation * rotated[:, None]).sum(0) + tto.rows.at(at_tto)["value"][:, 0]
    shared = [p["form"], jax.numpy.exp(p["tto.noise"]), p["dce.theta"], p["tto.spread"], p["dce.spread"]]
    deviation = dce._deviation(p, dce.rows.at(at_dce), own_dce)[0]
    return jax.numpy.concatenate([*shared, sigma, felt.ravel()[tto.inexact], deviation.ravel()])


def plain_density(problem, hierarchy, values):
    (tto, dce), loss, (mean, theta, sd_tto, cv, sd_dce) = hierarchy.parts, values[:4], values[4:9]
    sigma, felt, deviation = values[9:12], values[12:15], values[15:].reshape(-1, 2)
    total = stats.norm.logpdf(values[:9], scale=[1, 1, 1, 1, 1, 25, 0.5, 1, 2.5]).sum()
    total += stats.gamma.logpdf(sigma, cv**-2, scale=mean * cv**2).sum()
    table = TTO.assign(value=TTO["upper"])
    table.loc[tto.source.ravel()[tto.inexact], "value"] = felt
    assert table["value"].between(table["lower"], table["upper"]).all()
    own_losses = []
    for person, own in zip(problem.people[tto.people], sigma, strict=True):
        rows = table[table["respondent"] == person]
        x = dummies(rows["state"])
        covariance = sd_tto**2 * x @ x.T + (own**2 + 0.01**2) * np.eye(len(x))
        total += stats.multivariate_normal.logpdf(rows["value"], 1 - x @ loss, covariance)
        gain = sd_tto**2 * x.T @ np.linalg.inv(covariance)
        own_losses.append((gain @ (1 - x @ loss - rows["value"]), sd_tto**2 * (np.eye(4) - gain @ x)))
    for place, person in enumerate(problem.people[dce.people]):
        rows, own = DCE[DCE["respondent"] == person], theta * loss + sd_dce * deviation[:, place] @ dce.axes[..., place]
        a, b = (rows[f"years_{s}"] * (theta - dummies(rows[f"state_{s}"]) @ own) for s in "ab")
        total += special.log_expit(np.where(rows["choice"] == "A", a - b, b - a)).sum()
    return total + stats.norm.logpdf(deviation).sum(), own_losses


@pytest.fixture(scope="module")
def case():
    with computing():
        problem, hierarchy = build({"tto": TTO, "dce": DCE})
        rng, centre = np.random.default_rng(0), problem.model.main.start({})
        yield problem, hierarchy, [hierarchy.start(centre, rng) for _ in range(4)], jax.jit(natural)


def slopes(function, position):
    steps = 1e-5 * np.eye(len(position))
    return np.array([(function(position + step) - function(position - step)) / 2e-5 for step in steps])


def test_density_and_gradient(case):
    problem, hierarchy, positions, mapped = case
    both, differences = jax.jit(jax.value_and_grad(hierarchy.__call__)), []
    for position in positions:
        value, gradient = both(position)
        # Central differences of step 1e-5 are good to about 1e-7.
        np.testing.assert_allclose(gradient, slopes(lambda at: float(both(at)[0]), position), rtol=1e-5, atol=1e-6)
        jacobian = np.linalg.slogdet(slopes(lambda at: np.asarray(mapped(hierarchy, at)), position))[1]
        differences.append(
            value - jacobian - plain_density(problem, hierarchy, np.array(mapped(hierarchy, position)))[0]
        )
    assert np.ptp(differences) < 1e-6


def test_own_tto_losses_are_the_conditional_normal(case):
    problem, hierarchy, (position, *_), mapped = case
    worst = dummies(["33"])[0]

    def own(at):
        p, ((part, described, unknown), _) = hierarchy._unpack(at)
        return part.own(p, described, unknown, worst)

    found, expected = (
        jax.jit(own)(position),
        plain_density(problem, hierarchy, np.array(mapped(hierarchy, position)))[1],
    )
    np.testing.assert_allclose(found["deviation"].T, [mean for mean, _ in expected], atol=1e-10)  # rounding only
    np.testing.assert_allclose(found["variance"], [worst @ spread @ worst for _, spread in expected], atol=1e-10)


def test_jumps_of_sigma_keep_its_conditional_posterior():
    """Many copies of one respondent, started from the exact conditional, still follow it after jumping."""
    copies = 4000
    answers = pd.DataFrame({"state": ["21", "33", "12"], "value": [0.9, -0.4, 0.2]})
    tto = pd.DataFrame({"respondent": range(copies)}).merge(answers, "cross")
    with computing():
        _, hierarchy = build({"tto": tto})
        shared, grid = np.array([0.2, 0.4, 0.2, 0.4, -1.0, 7.0, 23.0]), np.linspace(-45, 8, copies)

        def each(position):
            p, ((part, described, unknown),) = hierarchy._unpack(position)
            return part._each(p, part._given(p, described), unknown)

        mass = np.cumsum(special.softmax(np.asarray(jax.jit(each)(np.r_[shared, grid]))))
        start = np.interp(np.random.default_rng(0).uniform(size=copies), mass, grid)
        moved = np.asarray(jax.jit(hierarchy.refresh)(jax.random.key(0), np.r_[shared, start]))
    np.testing.assert_array_equal(moved[:7], shared)
    assert (moved[7:] != start).mean() > 0.5  # or the test below would say little
    assert stats.kstest(np.interp(moved[7:], grid, mass), "uniform").pvalue > 0.001


def test_row_order_and_labels_change_no_array():
    def leaves(tto, dce):
        parts = build({"tto": tto, "dce": dce})[1].parts
        return jax.tree.leaves([(part.rows, part.stretch) for part in parts])

    renamed = (t[::-1].assign(respondent=t["respondent"].map({"a": 9, "b": 3, "c": 5, "d": 1})) for t in (TTO, DCE))
    for first, second in zip(leaves(TTO, DCE), leaves(*renamed), strict=True):
        np.testing.assert_array_equal(first, second)
