"""Every way that a fit computes a likelihood, against the plain function.

Each path is compiled for a table's shapes, so a model gets a few seeded tables, and many parameters for each.
"""

from dataclasses import replace

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from jaxval.answers.bws import model as bws
from jaxval.answers.dce.model import Choice, binary_probit, conditional_logit
from jaxval.answers.rank import model as rank
from jaxval.answers.risk.model import RiskyChoice, ordered_probit
from jaxval.models.cardinal import Cardinal, interval_regression, tobit
from jaxval.models.censoring import as_recorded
from jaxval.models.joint import EncodedTable
from jaxval.models.lives import Time
from jaxval.models.panel import collapse_panel
from jaxval.models.panel_drawn import PanelRedraw, split_redraws
from jaxval.models.rows import States
from jaxval.numerics.compiling import quick_program
from jaxval.numerics.distributions import DISTRIBUTIONS
from tests.models import cases
from tests.models.cases import answered, by_log_prob, by_respondent, by_terms, compiled, point_for

pytestmark = pytest.mark.usefixtures("float64")
generators = st.integers(0, 2**32 - 1).map(np.random.default_rng)
few = settings(max_examples=8)
jnp = jax.numpy

CENSORED = {"censor": -0.2, "censor_above": 0.9, "shapes": ("exact", "open")}
FOUR_PICKS = {"dimensions": tuple("abcde"), "picks": ("best", "worst", "second_best", "second_worst")}
INDEPENDENT = {
    "normal": Cardinal("tto"),
    "episodic": Cardinal("tto", episodic=True),
    "tobit": Cardinal("tto", heteroskedastic="mean", **CENSORED),
    "logistic tobit": Cardinal("tto", errors="logistic", **CENSORED),
    "intervals": Cardinal("tto", interval_width=0.25, censor=-0.25, shapes=("open", "closed")),
    "logit": Choice("dce"),
    "logit with a side": Choice("dce", side_constant=True, duration=True),
    "probit": Choice("dce", link="probit"),
    "three alternatives": Choice("dce", alternatives=3, side_constant=True),
    "efron": rank.ExplodedLogit("rank"),
    "breslow reversed": rank.ExplodedLogit("rank", ties="breslow", reverse=True),
    "exploded probit": rank.ExplodedProbit("rank"),
    "balanced probit": rank.ExplodedProbit("rank", balanced=True),
    "lives": rank.RankedLives("rank", ranking=rank.ExplodedLogit("rank"), time=Time()),
    "risk": RiskyChoice("risk", weighting="power"),
    "risk without a band": RiskyChoice("risk", band=False),
    **{model: bws.BestWorst("bws", model=model, **FOUR_PICKS) for model in ("sequential", "paired", "marginal")},
}
PANELS = {
    "normal intercept": Cardinal("tto", True),
    "episodic intercept": Cardinal("tto", True, episodic=True, heteroskedastic="mean"),
    "normal scale": Cardinal("tto", random_scale=True),
    "tobit intercept": Cardinal("tto", True, heteroskedastic="mean", **CENSORED),
    "tobit scale": Cardinal("tto", random_scale=True, **CENSORED),
    "probit intercept": Choice("dce", True, link="probit"),
}
GRID = np.linspace(-8, 8, 801)
NODES = 40
QUICK = {"tobit", "logit", "efron", "balanced probit", "risk", "normal scale"}  # the rest are in the long tier


def tables_for(models):
    marked = (
        pytest.param(name, table, marks=() if name in QUICK and not table else pytest.mark.long)
        for name in models
        for table in range(2)
    )
    return pytest.mark.parametrize(("name", "table"), list(marked))


def _cardinal(response, p, loss, tasks, answers, shift):
    loss = loss[:, 0]
    noise = p["tto.noise"]
    sigma = jnp.exp(noise[0] + (noise[1] * loss if response.heteroskedastic else 0))
    mean = answers["exposure"] * (1 - (1 + shift) * loss if response.random_scale else 1 - loss + shift)
    errors = DISTRIBUTIONS[response.errors]
    if response.interval_width:
        return interval_regression(answers["lower"], answers["upper"], mean, sigma, errors)
    limits = (response.censor or -np.inf, response.censor_above or np.inf)
    return tobit(as_recorded(answers["lower"], answers["upper"])[0], mean, sigma, *limits, errors)


def _choice_utility(response, p, loss, tasks, shift=0.0):
    utility = p["dce.theta"] * (tasks["years"] * (1 - loss) if response.duration else -loss)
    return utility + (p.get("dce.side", 0.0) + shift) * (np.arange(loss.shape[1]) == 0)


def _choice(response, p, loss, tasks, answers, shift):
    utility = _choice_utility(response, p, loss, tasks, shift)
    if response.link == "probit":
        return binary_probit(utility[:, 0] - utility[:, 1], answers["choice"])
    return conditional_logit(utility, answers["choice"], tasks["shown"])


def _exploded_logit(response, p, loss, tasks, answers, shift):
    sign = -1 if response.reverse else 1
    utility = -p["rank.theta"] * loss
    return rank.exploded_logit_loglik(sign * utility, sign * answers["rank"], tasks["shown"], response.ties)


def _exploded_probit(response, p, loss, tasks, answers, shift):
    shown = tasks["shown"]
    loglik = rank.exploded_probit_loglik(-p["rank.theta"] * loss, jnp.full(loss.shape, 0.5), answers["rank"], shown)
    unranked = (shown & jnp.isinf(answers["rank"])).sum(1)
    pairs = (shown.sum(1) * (shown.sum(1) - 1) - unranked * (unranked - 1)) / 2
    return loglik * tasks["valued"] / pairs if response.balanced else loglik


def _lives(response, p, loss, tasks, answers, shift):
    return rank.exploded_logit_loglik(p["rank.theta"] * tasks["years"] * (1 - loss), answers["rank"], tasks["shown"])


def _risk(response, p, loss, tasks, answers, shift):
    expected = (1 - (1 - tasks["risk"]) ** jnp.exp(p.get("risk.gamma", 0.0))) * loss
    kappa = jnp.exp(p["risk.kappa"]) if response.band else 0.0
    return ordered_probit(expected[:, 0] - expected[:, 1], answers["choice"], jnp.exp(p["risk.noise"]), kappa)


def _best_worst(response, p, loss, tasks, answers, shift):
    one_round = getattr(bws, f"{response.model}_best_worst")
    utility = jnp.append(0.0, p["bws.dimensions"]) - p["bws.theta"] * loss
    best, worst, *second = (answers[name] for name in response.picks)
    left = (best[:, None] != np.arange(5)) & (worst[:, None] != np.arange(5))
    return one_round(utility, best, worst, np.ones(loss.shape, bool)) + one_round(utility, *second, left)


PLAIN = {
    Cardinal: _cardinal,
    Choice: _choice,
    rank.ExplodedLogit: _exploded_logit,
    rank.ExplodedProbit: _exploded_probit,
    rank.RankedLives: _lives,
    RiskyChoice: _risk,
    bws.BestWorst: _best_worst,
}


@compiled
def plain(response, p, loss, rows, shifts):
    """Shape (shifts, rows). Of the model's code it uses the plain function alone."""
    formula = PLAIN[type(response)]
    return jax.vmap(lambda shift: formula(response, p, loss[rows.slots], rows.tasks, rows.answers, shift))(shifts)


@tables_for(INDEPENDENT)
def test_independent_answers(name, table):
    response = INDEPENDENT[name]
    rows = answered(response, np.random.default_rng(table))
    redrawn = response.collapse_drawn(replace(rows, answers={}))(rows.answers)

    @few
    @given(generators)
    def check(generator):
        point = point_for(response, generator)
        keep = generator.choice([0.0, 1.0, 2.5], len(rows))
        (expected,) = plain(response, *point, rows, np.zeros(1))
        np.testing.assert_allclose(by_log_prob(response, *point, rows, 0.0), expected, atol=1e-10)
        for tallied, weight in ((response.collapse(rows, keep), keep), (redrawn, 1)):
            found = by_terms(response, *point, rows, tallied)
            np.testing.assert_allclose(found, by_respondent(rows, weight * expected), atol=1e-9)

    check()


@tables_for(PANELS)
def test_random_effects(name, table, monkeypatch):
    monkeypatch.setattr("jaxval.models.panel_drawn._MAX_SHARE", 1.0)  # so small a table would not be split
    response = PANELS[name]
    rows = answered(response, np.random.default_rng(table))
    tasks = replace(rows, answers={})
    exact = isinstance(response, Cardinal) and response.shapes == ("exact",)
    redraws = [[PanelRedraw.build(response, tasks, None if exact else NODES)]]
    states = States(None, None, np.zeros(cases.STATES, bool))
    split = split_redraws(response, EncodedTable(states, tasks), rows.answers, NODES)
    assert (split is not None) == (isinstance(response, Cardinal) and not response.episodic)
    redraw = quick_program(lambda own, answers: [part for each in own for part in each(answers)])
    redrawn = [jax.device_get(redraw(own, rows.answers)) for own in (*redraws, split) if own]

    @few
    @given(generators)
    def check(generator):
        point = point_for(response, generator)
        keep = generator.choice([0.0, 1.0], len(rows))
        by_node = plain(response, *point, rows, np.sqrt(response.effect_variance(point[0])) * GRID)
        density = stats.norm.pdf(GRID)[:, None] * (GRID[1] - GRID[0])
        collapsed = collapse_panel(response, rows, keep, cases.STATES, NODES)
        for tallied, weight in ((collapsed, keep), *((each, 1) for each in redrawn)):
            own = (weight * by_node) @ np.eye(cases.PEOPLE)[rows.respondent]
            expected = special.logsumexp(own, axis=0, b=density)
            # Forty adaptive nodes leave this much of a skewed posterior.
            np.testing.assert_allclose(by_terms(response, *point, rows, tallied), expected, atol=1e-6)

    check()


@pytest.mark.parametrize("name", ["logit", "logit with a side", "three alternatives"])
@few
@given(generators)
def test_the_logit_utility_has_the_side_constant(name, generator):
    response = INDEPENDENT[name]
    rows = cases.tasks_for(response, generator)
    p, loss = point_for(response, generator)
    found = _logit_utility(response, p, loss, rows)
    assert response.is_logit
    np.testing.assert_allclose(found, _choice_utility(response, p, loss[rows.slots], rows.tasks), atol=1e-12)


@compiled
def _logit_utility(response, p, loss, rows):
    return response.logit_utility(p, rows.at(response.describe(p, loss, cases.TRAITS)), rows.tasks)
