"""Each plain likelihood against SciPy or enumeration, and the notation page against the code."""

import importlib
import itertools
import re
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from jaxval.answers.bws.model import marginal_best_worst, paired_best_worst, sequential_best_worst
from jaxval.answers.dce.model import binary_logit, binary_probit, conditional_logit
from jaxval.answers.rank.model import exploded_logit_loglik, exploded_probit_loglik
from jaxval.answers.risk.model import ordered_probit
from jaxval.models.cardinal import interval_regression, tobit
from jaxval.numerics.compiling import quick_program
from jaxval.numerics.distributions import LOGISTIC, NORMAL
from tests import families

pytestmark = pytest.mark.usefixtures("float64")
PAGE = Path(__file__).parents[2] / "docs" / "reference" / "notation.md"
generators = st.integers(0, 2**32 - 1).map(np.random.default_rng)
TOBIT = quick_program(tobit, 5)
INTERVAL = quick_program(interval_regression, 4)
LOGIT = quick_program(conditional_logit)
EXPLODED_LOGIT = quick_program(exploded_logit_loglik, 3)
EXPLODED_PROBIT = quick_program(exploded_probit_loglik)
ORDERED = quick_program(ordered_probit)
BINARY = quick_program(lambda *given: (binary_logit(*given), binary_probit(*given)))
BEST_WORST = quick_program(
    lambda *given: [model(*given) for model in (sequential_best_worst, marginal_best_worst, paired_best_worst)]
)


def same(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-11)  # rounding alone


@pytest.mark.parametrize(("errors", "law"), [(NORMAL, stats.norm), (LOGISTIC, stats.logistic)])
@given(generators)
def test_tobit_and_interval_regression(errors, law, generator):
    mean, sigma = generator.uniform(-1, 1, 5), generator.uniform(0.3, 1, 5)
    answer = law(mean, sigma)
    expected = np.r_[answer.logcdf(-1)[:2], answer.logpdf(0.2)[2], answer.logsf(1)[3:]]
    same(TOBIT(np.array([-1.5, -1, 0.2, 1, 1.5]), mean, sigma, -1.0, 1.0, errors), expected)
    same(TOBIT(np.full(5, -1.0), mean, sigma, -np.inf, np.inf, errors), answer.logpdf(-1))
    lower, upper = np.array([-np.inf, -0.5, 0.2, 0.1, 1]), np.array([-1, 0.5, 0.2, 0.15, np.inf])
    with np.errstate(divide="ignore"):
        expected = np.where(lower == upper, answer.logpdf(lower), np.log(answer.cdf(upper) - answer.cdf(lower)))
    np.testing.assert_allclose(INTERVAL(lower, upper, mean, sigma, errors), expected, rtol=1e-6)  # a difference near 1


def test_infinite_limits_leave_gradients_finite():
    lower, upper = np.array([-np.inf, 0.2, 0.1, 1]), np.array([-1, 0.2, 0.3, np.inf])

    def loglik(params):
        return interval_regression(lower, upper, *params).sum() + tobit(np.array([-1, 0.3]), *params, lower=-1).sum()

    assert np.isfinite(quick_program(jax.grad(loglik))(np.array([0.1, 0.5]))).all()


def test_a_fit_censors_answers_exactly_at_the_limits():
    tto = families.study_of("mapping")["tto"]
    tto = tto.assign(value=tto["value"].clip(0, 0.75))
    assert (tto["value"] == 0).sum() > 20 and (tto["value"] == 0.75).sum() > 20
    fit = families.fit({"tto": tto}, censor=0, censor_above=0.75)
    *losses, sigma = families.estimates(fit)
    mean = 1 - families.dummies(tto["state"]) @ losses
    same(fit.loglik, TOBIT(tto["value"].to_numpy(), mean, sigma, 0.0, 0.75, NORMAL).sum())


@given(generators)
def test_choices(generator):
    utility, choice = generator.normal(0, 3, (6, 3)), generator.integers(0, 2, 6)
    shown = np.arange(3) < np.array([2, 3] * 3)[:, None]
    expected = [special.log_softmax(u[s])[c] for u, s, c in zip(utility, shown, choice, strict=True)]
    same(LOGIT(utility, choice, shown), expected)
    advantage = utility[:, 0] - utility[:, 1]
    logit, probit = BINARY(advantage, choice)
    same(logit[::2], expected[::2])
    same(probit, np.where(choice == 0, stats.norm.logcdf(advantage), stats.norm.logsf(advantage)))


@given(generators)
def test_ordered_probit(generator):
    difference, sigma, kappa = generator.uniform([-0.5, 0.2, 0.01], [0.5, 1, 0.3])
    chances = np.diff(stats.norm.cdf([-np.inf, -kappa, kappa, np.inf], difference, sigma))
    same(ORDERED(np.full(3, difference), np.arange(3), sigma, kappa), np.log(chances))


@given(generators)
def test_rankings_with_ties_and_unranked_states(generator):
    utility, variance = generator.normal(0, 2, 5), generator.uniform(0.2, 2, 5)
    rank, shown = generator.choice([1, 2, 3, np.inf], 5), generator.random(5) < 0.8
    shown[0] = True
    u, v, r = utility[shown], variance[shown], rank[shown]
    for ties, discount in (("breslow", 0), ("efron", 1)):
        expected = u[r < np.inf].sum()
        for place in (1, 2, 3):
            tied = np.exp(u[r == place])
            expected -= sum(np.log(np.exp(u[r >= place]).sum() - discount * i * tied.mean()) for i in range(len(tied)))
        same(EXPLODED_LOGIT(utility[None], rank[None], shown[None], ties), expected)
    expected = sum(
        (1 if r[j] < r[k] else 0.5) * stats.norm.logcdf(u[j] - u[k], scale=np.sqrt(v[j] + v[k]))
        for j, k in itertools.permutations(range(len(u)), 2)
        if r[j] <= r[k] and r[j] < np.inf
    )
    same(EXPLODED_PROBIT(utility[None], variance[None], rank[None], shown[None]), expected)


@given(generators)
def test_best_and_worst(generator):
    utility = generator.normal(0, 2, 5)
    left = best, worst, *_ = generator.permutation(5)[:4]
    odds = np.exp(utility)
    others = left[1:]
    first = odds[best] / odds[left].sum()
    pairs = sum(odds[j] / odds[k] for j, k in itertools.permutations(left, 2))
    expected = [
        [first / odds[worst] / (1 / odds[others]).sum(), first, 1],
        [first / odds[worst] / (1 / odds[left]).sum(), first, 1],
        [odds[best] / odds[worst] / pairs, (odds[best] / odds[others]).sum() / pairs, 1],
    ]
    picks = np.array([[best, best, -1], [worst, -1, -1]])
    found = BEST_WORST(np.tile(utility, (3, 1)), *picks, np.tile(np.isin(np.arange(5), left), (3, 1)))
    same(found, np.log(expected))


def test_the_notation_page_names_real_functions_and_every_plain_likelihood():
    names = re.findall(r"`(jaxval(?:\.\w+)+)`", PAGE.read_text("utf-8"))
    named = [getattr(importlib.import_module(name.rpartition(".")[0]), name.rpartition(".")[2]) for name in names]
    plain = [tobit, interval_regression, conditional_logit, binary_logit, binary_probit, ordered_probit]
    plain += [exploded_logit_loglik, exploded_probit_loglik]
    plain += [sequential_best_worst, marginal_best_worst, paired_best_worst]
    assert set(plain) <= set(named)
