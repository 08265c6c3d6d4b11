"""Mixed logit on the electricity data of Huber and Train, against xlogit with the same number of draws."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import jax
import numpy as np
import pandas as pd

from benchmarks.harness import Figure, best_of, peer_best, require_equal, timed
from benchmarks.peers import mixed_logits
from jaxval.engine.estimators.estimate import Estimate
from jaxval.engine.estimators.likelihood import MaximumLikelihood
from jaxval.engine.estimators.monte_carlo import SimulatedLikelihood
from jaxval.engine.optimise.newton import Bounds
from jaxval.engine.run.devices import computing_on
from jaxval.models.people.logit_draws import MixedLogit, draws_for, seats_of
from jaxval.models.people.normal import Spread
from jaxval.numerics.sparse import Sparse
from jaxval.numerics.terms import Likelihood
from jaxval.numerics.trees import Array, pytree
from jaxval.people.normal.search import spread_start

ATTRIBUTES = ["pf", "cl", "loc", "wk", "tod", "seas"]
DRAWS = 512


@dataclass(frozen=True)
class Choices:
    attributes: np.ndarray  # (tasks, suppliers, attributes)
    choice: np.ndarray
    respondent: np.ndarray

    @staticmethod
    def read(data: Path) -> Choices:
        table = pd.read_csv(data / "other" / "electricity.csv")
        attributes = np.stack([table[[f"{name}{k}" for name in ATTRIBUTES]].to_numpy(float) for k in range(1, 5)], 1)
        return Choices(attributes, table["choice"].to_numpy() - 1, pd.factorize(table["id"])[0])


@pytree
class Linear:
    attributes: Array

    def __call__(self, coefficients: Array) -> Array:
        return self.attributes @ coefficients


@pytree
class Logit:
    """The plain logit that gives the start: one term for each supplier of each task."""

    utility: Linear
    nodes = 0

    @property
    def cost(self) -> int:
        return self.utility.attributes[..., 0].size

    def __call__(self, coefficients: Array) -> Array:
        return jax.nn.log_softmax(self.utility(coefficients)).ravel()


def fit_jaxval(choices: Choices, draws: int, seed: int = 0) -> Estimate:
    """The whole job: the logit start, the draws, the climb, and errors from the exact Hessian."""
    (tasks, suppliers, size), people = choices.attributes.shape, int(choices.respondent.max()) + 1
    utility, weights, task = Linear(choices.attributes), np.ones(people), np.arange(tasks)
    tally = Sparse(task * suppliers + choices.choice, choices.respondent, np.ones(tasks), (tasks * suppliers, people))
    with computing_on(None):
        pooled = MaximumLikelihood(Logit(utility), tally, np.zeros(size), Bounds.none(size)).fit(weights)
        seats, spread = seats_of(choices.respondent), Spread(size, tuple(range(size)))
        panels = tuple(each.panel(task, choices.choice, np.ones((tasks, suppliers), bool)) for each in seats)
        terms = MixedLogit(utility, panels, draws_for(seats, size, draws, (seed,)), spread, people)
        start, information = spread_start(pooled.params, np.linalg.inv(pooled.preconditioner), spread, tasks)
        likelihood = Likelihood.one_term_each(terms, people)
        estimate = SimulatedLikelihood.of(likelihood, start, Bounds.none(spread.size), information).fit(weights)
    assert isinstance(estimate, Estimate)
    return estimate


def fit_xlogit(choices: Choices, draws: int):
    random = np.ones(len(ATTRIBUTES), bool)
    return mixed_logits.fit_xlogit(choices.attributes, choices.choice, choices.respondent, random, draws)


def unsigned(params: np.ndarray) -> np.ndarray:
    """Means, then SDs, whose sign means nothing."""
    return np.r_[params[: len(ATTRIBUTES)], np.abs(params[len(ATTRIBUTES) :])]


def run(data: Path) -> list[Figure]:
    choices = Choices.read(data)
    cold, _ = timed(lambda: fit_jaxval(choices, DRAWS))
    warm, ours = best_of(lambda: fit_jaxval(choices, DRAWS))
    theirs, peer = peer_best(lambda: fit_xlogit(choices, DRAWS), repeats=1)
    # The two use different draws, so they can only agree as closely as jaxval does with itself over seeds.
    seeds = np.array([unsigned(fit_jaxval(choices, DRAWS, seed).params) for seed in range(1, 13)])
    noise = seeds.std(0, ddof=1) * np.sqrt(1 + 1 / len(seeds))
    apart = float((np.abs(unsigned(peer.coeff_) - seeds.mean(0)) / noise).max())
    # The largest of twelve t statistics with 11 degrees of freedom exceeds 4 about once in forty.
    require_equal("mixed logit, in simulation errors", apart, 4)
    detail = (
        f"{DRAWS} draws, with errors: {warm:.2f} s against {theirs:.1f} s; estimates within {apart:.1f} simulation "
        f"errors; log-likelihood {ours.loglik:.1f} against {peer.loglikelihood:.1f}"
    )
    return [
        Figure("Mixed logit on the electricity data, against xlogit", theirs / warm, "×", 3, detail),
        Figure("The same, with compiling", theirs / cold, "×", None, f"{cold:.1f} s"),
    ]
