"""Tiny studies of any kind of answer by any sort of people, simulated in NumPy apart from jaxval."""

import functools
import itertools
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxval
from jaxval import arrays
from jaxval.options.reading import Reading
from jaxval.options.spec import Spec
from jaxval.problem.problem import Problem
from jaxval.workflows.fit.entry import read_study
from tests.families import ANY_VALUE

INSTRUMENT = "a=2,b=2,c=2"
STATES = np.array(["".join(levels) for levels in itertools.product("12", repeat=3)])
TERMS = ["a2", "b2", "c2"]
LOSSES = np.array([0.5, 0.3, 0.4])
OTHER_CLASS = np.array([0.1, 0.8, 0.25])
SDS = np.array([0.25, 0.0, 0.2])
SIGMA = 0.12
THETA = 5.0
NOISIER = 3.5  # times as noisy as the first scale class
TASKS = 14


class Persons(NamedTuple):
    losses: np.ndarray  # (people, terms)
    noise: np.ndarray  # multiplies σ, and divides θ
    at_random: np.ndarray
    group: np.ndarray


def persons(traits, count, generator):
    """`traits` has any of normal, classes, scales and random. The group predicts the class."""
    group = np.arange(count) % 2
    losses = np.tile(LOSSES, (count, 1))
    if "classes" in traits:
        losses[generator.random(count) < 0.2 + 0.35 * group] = OTHER_CLASS
    if "normal" in traits:
        losses += SDS * generator.normal(size=losses.shape)
    noise = np.where((generator.random(count) < 0.4) & ("scales" in traits), NOISIER, 1.0)
    return Persons(losses, noise, (generator.random(count) < 0.2) & ("random" in traits), group)


def dummies(states):
    return np.array([[level == "2" for level in code] for code in np.ravel(states)], float).reshape(
        *np.shape(states), 3
    )


def _shown(who, generator, count):
    """Distinct states for each task, with each one's loss to the person."""
    states = generator.permuted(np.tile(STATES, (len(who.losses), 1)), axis=1)[:, :count]
    return states, np.einsum("tsk,tk->ts", dummies(states), who.losses)


def _utilities(who, generator, losses):
    return -THETA * losses * (~who.at_random / who.noise)[:, None] + generator.gumbel(size=losses.shape)


def _values(who, generator):
    states = generator.choice(STATES[1:], len(who.losses))
    value = 1 - (dummies(states) * who.losses).sum(1) + SIGMA * who.noise * generator.normal(size=len(states))
    return {"state": states, "value": np.where(who.at_random, generator.uniform(-1, 1, len(states)), value)}


def _gambles(who, generator):
    valued = _values(who, generator)
    return {"state": valued["state"], "risk_state": 0.3, "risk_dead": (0.3 * (1 - valued["value"])).clip(0, 1)}


def _choices(who, generator):
    states, losses = _shown(who, generator, 2)
    choice = np.array(["A", "B"])[_utilities(who, generator, losses).argmax(1)]
    return {"state_a": states[:, 0], "state_b": states[:, 1], "choice": choice}


def _risks(who, generator):
    states, losses = _shown(who, generator, 2)
    dead = generator.random(len(states)) < 0.3
    losses[dead, 1] = 1
    risks = generator.choice([0.3, 0.6, 0.9], losses.shape)
    advantage = (risks * losses) @ [-1, 1] + SIGMA * who.noise * generator.normal(size=len(states))
    choice = np.where(np.abs(advantage) < 0.05, "equal", np.where(advantage > 0, "A", "B"))
    choice = np.where(who.at_random, generator.choice(["A", "B", "equal"], len(states)), choice)
    sides = {"state_a": states[:, 0], "state_b": np.where(dead, "dead", states[:, 1])}
    return {**sides, "risk_a": risks[:, 0], "risk_b": risks[:, 1], "choice": choice}


def _rankings(who, generator):
    states, losses = _shown(who, generator, 3)
    rank = (-_utilities(who, generator, losses)).argsort(1).argsort(1) + 1
    return {"ranking": np.arange(len(states)), "state": list(states), "rank": list(rank)}


def _picks(who, generator):
    states = generator.choice(STATES, len(who.losses))
    losses = dummies(states) * who.losses
    best = _utilities(who, generator, losses).argmax(1)
    worst = np.where(np.arange(3) == best[:, None], -np.inf, _utilities(who, generator, -losses)).argmax(1)
    return {"state": states, "best": np.array(list("abc"))[best], "worst": np.array(list("abc"))[worst]}


_ANSWERS = {"tto": _values, "dce": _choices, "rank": _rankings, "risk": _risks, "sg": _gambles, "bws": _picks}


@functools.cache
def study(kinds, traits="", *, people=150, tasks=TASKS, seed=0):
    """The same people answer every table. Both arguments are words with spaces between."""
    generator = np.random.default_rng(seed)
    everyone = persons(traits.split(), people, generator)
    respondent = np.arange(people).repeat(tasks)
    who = Persons(*(column[respondent] for column in everyone))
    tables = {}
    for kind in kinds.split():
        table = pd.DataFrame({"respondent": respondent, "group": who.group, **_ANSWERS[kind](who, generator)})
        tables[kind] = table.explode(["state", "rank"], ignore_index=True).infer_objects() if kind == "rank" else table
    return tables


def _quietly(function, tables, **options):
    reading = ANY_VALUE if "tto" in tables else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxval.JaxvalWarning)
        return function(**tables, **{"instrument": INSTRUMENT, "quiet": True, **reading, **options})


fit = functools.partial(_quietly, jaxval.fit)
validate = functools.partial(_quietly, jaxval.validate)
build = functools.partial(_quietly, arrays.build)


def problem_of(tables, **options):
    spec = Spec(instrument=INSTRUMENT, **options)
    return Problem.build(read_study(tables, spec, Reading(**ANY_VALUE)), spec)
