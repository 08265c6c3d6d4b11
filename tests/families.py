"""A small simulated study for each model family, on an instrument of three dimensions with three levels."""

import functools
import itertools
import warnings

import numpy as np
import pandas as pd

import jaxval

INSTRUMENT = "a=3,b=3,c=3"
STATES = ["".join(levels) for levels in itertools.product("123", repeat=3)]
LOSSES = {"a2": 0.15, "a3": 0.40, "b2": 0.12, "b3": 0.33, "c2": 0.18, "c3": 0.47}
ANY_VALUE = {"value_range": "-inf,inf"}


def _tasks():
    generator = np.random.default_rng(0)
    pairs = np.array([generator.choice(STATES, 2, replace=False) for _ in range(32)])
    dce = pd.DataFrame({"block": np.arange(32) % 4, "state_a": pairs[:, 0], "state_b": pairs[:, 1]})
    states = [*generator.permutation(STATES[1:-1])[:20], *["333"] * 4]
    valued = pd.DataFrame({"block": np.arange(24) % 4, "state": states})
    risk = dce.assign(**{f"risk_{side}": generator.choice([0.2, 0.5, 0.7, 0.9], 32) for side in "ab"})
    risk.loc[::3, "state_b"] = "dead"
    tasks = {
        "tto": valued,
        "sg": valued,
        "dce": dce,
        "years": dce.assign(**{f"years_{side}": generator.choice([1, 4, 7, 10], 32) for side in "ab"}),
        "rank": pd.concat([valued, pd.DataFrame({"block": range(4), "state": "dead"})]),
        "risk": risk,
    }
    lives = {
        "block": np.repeat(dce["block"].to_numpy(), 3),
        "ranking": np.repeat(np.arange(32), 3),
        "state": np.column_stack([pairs, ["dead"] * 32]).ravel(),
        "years": np.column_stack([tasks["years"][["years_a", "years_b"]], np.zeros(32)]).ravel(),
    }
    screens = [" ".join(generator.permutation(["a", "b", "c"])) for _ in range(32)]
    picks = {"block": dce["block"], "state": pairs[:, 0], "screen_order": screens, "picks": 2}
    return tasks | {"lives": pd.DataFrame(lives), "bws": pd.DataFrame(picks)}


TASKS = _tasks()
SIGMA_BY_LEVEL = {"log_sigma": -1.6, **{f"log_sigma_{term}": loss / 2 for term, loss in LOSSES.items()}}
FRACTIONS = {"a": 0.4, "b": 0.33, "c": 0.47, "L2": 0.35}
SCREEN_CONSTANTS = {"dimension_b": 0.3, "dimension_c": -0.2, "position_2": -0.2, "position_3": -0.4}

# name: (tables, truth, options)
FAMILIES = {
    "censored heteroskedastic hybrid": (
        ("tto", "dce"),
        LOSSES | SIGMA_BY_LEVEL | {"theta": 4},
        {"censor": -0.3, "heteroskedastic": "levels"},
    ),
    "multiplicative censored random intercept": (
        ("tto",),
        FRACTIONS | {"log_sigma": -1.6, "log_sigma_loss": 0.5, "intercept_sd_tto": 0.15},
        {"form": "multiplicative", "censor": -0.3, "heteroskedastic": "mean", "random_intercept": "tto"},
    ),
    "censored random scale hybrid": (
        ("tto", "dce"),
        LOSSES | {"log_sigma": -1.9, "log_sigma_loss": 0.5, "scale_sd_tto": 0.35, "theta": 4},
        {"censor": -0.3, "heteroskedastic": "mean", "random_scale": "tto"},
    ),
    "logistic": (("tto",), LOSSES | {"sigma": 0.15}, {"errors": "logistic", "censor": -0.3}),
    "gls": (("tto",), LOSSES | {"sigma": 0.2, "intercept_sd_tto": 0.15}, {"estimator": "gls"}),
    "probit random intercept": (
        ("dce",),
        LOSSES | {"theta": 2.5, "intercept_sd_dce": 0.6},
        {"link": "probit", "random_intercept": "dce", "anchor": "worst=-0.2"},
    ),
    "discounted duration": (("years",), LOSSES | {"theta": 0.6, "discount_rate": 0.08}, {"discounting": "exponential"}),
    "exploded logit": (("rank",), LOSSES | {"theta_rank": 4}, {"anchor": "dead"}),
    "exploded probit": (("rank",), LOSSES | {"theta_rank": 2.5}, {"anchor": "dead", "link": "probit"}),
    "risky choices and gambles": (
        ("risk", "sg"),
        LOSSES | {"sigma_risk": 0.2, "kappa": 0.04, "gamma": 1.3, "sigma_sg": 0.04},
        {"weighting": "power"},
    ),
    "mapping": (("tto", "dce"), LOSSES | {"sigma": 0.2, "theta": 4}, {"anchor": "mapping"}),
    "worst predicted": (
        ("tto", "dce"),
        LOSSES | {"sigma": 0.2, "theta": 4, "intercept_sd_tto": 0.15},
        {"anchor": "worst-predicted", "random_intercept": "tto"},
    ),
    "best-worst on a power mapping": (
        ("tto", "bws"),
        LOSSES | SCREEN_CONSTANTS | {"sigma": 0.15, "theta_bws": 5},
        {"bws_model": "paired", "position_constants": True, "anchor": "mapping", "mapping_shape": "power"}
        | {"state_means": "censored", "censor": -0.3},
    ),
    "discounted lives and trades": (
        ("tto", "lives"),
        LOSSES
        | {"a*b": -0.02, "WORST": 0.05, "sigma": 0.2, "theta_rank": 1, "discount_rate": 0.2, "dead_constant": -0.5},
        {"terms": "a*b,WORST", "discounting": "hyperbolic", "discount_tto": True, "dead_constant": True},
    ),
}


def tasks_of(tables):
    return {{"years": "dce", "lives": "rank"}.get(name, name): TASKS[name] for name in tables}


def draw(tables, truth, respondents=120, seed=1, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxval.JaxvalWarning)
        tasks = tasks_of(tables)
        return jaxval.draw_study(
            **tasks, truth=truth, respondents=respondents, seed=seed, instrument=INSTRUMENT, **options
        )


@functools.cache
def study_of(name):
    tables, truth, options = FAMILIES[name]
    return draw(tables, truth, **options)


def fit(tables, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxval.JaxvalWarning)
        return jaxval.fit(**tables, **{"instrument": INSTRUMENT, "quiet": True, **ANY_VALUE, **options})


def simulate(tables, truth, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxval.JaxvalWarning)
        return jaxval.simulate(**tasks_of(tables), truth=truth, instrument=INSTRUMENT, quiet=True, **options)


def problem_of(tables, **options):
    from jaxval.options.reading import Reading
    from jaxval.options.spec import Spec
    from jaxval.problem.problem import Problem
    from jaxval.workflows.fit.entry import read_study

    spec = Spec(instrument=INSTRUMENT, **options)
    return Problem.build(read_study(tables, spec, Reading(**ANY_VALUE)), spec)


def dummies(states):
    """Level dummies, written apart from jaxval."""
    return np.array([[code[d] == k for d in range(3) for k in "23"] for code in states], float)


def estimates(result):
    return result.parameters.set_index("term")["estimate"]
