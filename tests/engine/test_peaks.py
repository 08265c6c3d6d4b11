"""Refits reach the higher of two peaks wherever `fit` does."""

import jax
import numpy as np
import pandas as pd
import pytest

from jaxval.engine.inference.bootstrap import draw_weights
from jaxval.fitted.replicates import bootstrap_work
from jaxval.options.reading import Reading
from jaxval.options.run import Running
from jaxval.options.spec import Spec
from jaxval.problem.problem import Problem
from jaxval.workflows.fit.entry import read_study
from jaxval.workflows.simulate.sources import FromRespondents

SPEC = Spec(instrument="EQ-5D-5L", heteroskedastic="mean", random_intercept="tto")
REFITS = 24
PLACES = [80, 109, 203, 340, 417, 426, 514, 524, 548, 603, 615, 676, 686, 793, 922, 983, 993, 1112, 1153, 1214]


@pytest.fixture(scope="module")
def study(shared):
    tto = pd.read_csv(shared / "norway" / "tto.csv")
    people = tto["respondent"].unique()[PLACES]
    return read_study({"tto": tto[tto["respondent"].isin(people)]}, SPEC, Reading())


def heights(problem, estimate, weights, refitted):
    """Log-likelihoods: of a refit, of a fit from scratch, and of a climb from the full sample's estimate alone."""
    likelihood = problem.estimators[0].settled(estimate)
    totals = likelihood.tally.times(weights)
    ordinary = likelihood.fit(weights)
    nearest = likelihood.maximum(totals, estimate.params, 1.0)
    return likelihood.maximum(totals, refitted, 1.0).point.value, ordinary.loglik, nearest.point.value


def test_replicates_reach_the_higher_peak(float64, study):
    problem = Problem.build(study, SPEC)
    stages = problem.estimate()
    work, _ = bootstrap_work(problem, stages, Running())
    params = work.bind(jax.devices()[0])(0, REFITS)["params"]
    weights = np.asarray(draw_weights(work.resampler, np.arange(REFITS))).T
    kept = np.isfinite(params).all(1)
    refit, ordinary, nearest = np.transpose(
        [heights(problem, stages[0], *each) for each in zip(weights[kept], params[kept], strict=True)]
    )
    assert (nearest < ordinary - 0.1).any()
    assert (refit > ordinary - 1e-2).all()


def test_simulated_studies_reach_the_higher_peak(float64, study):
    source = FromRespondents.build(study, {"model": SPEC}, 0)
    process, (candidate,), _ = source.studies(40)
    assert candidate.rivalled and not candidate.piloted
    real = source.fits["model"]
    rows = []
    for number in range(REFITS):
        drawn = jax.device_get(process(number))
        (found,) = candidate.fitter.ordinary(drawn)[1]
        if hasattr(found, "params"):
            rows.append(heights(real.problem, real.stages[0], drawn["respondents"]["count"], found.params))
    refit, ordinary, nearest = np.transpose(rows)
    assert (nearest < ordinary - 0.1).any()
    assert (refit > ordinary - 1e-2).all()
