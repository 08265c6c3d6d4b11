"""Small random tables for each response model, and each respondent's log-likelihood by the paths that fits take."""

import functools
from dataclasses import replace

import jax
import numpy as np

from jaxval.answers.bws.model import BestWorst
from jaxval.answers.dce.model import Choice
from jaxval.answers.rank.model import ExplodedLogit, ExplodedProbit, RankedLives
from jaxval.answers.risk.model import RiskyChoice
from jaxval.models.cardinal import Cardinal
from jaxval.models.rows import Rows
from jaxval.numerics.compiling import quick_program

STATES = 5
PEOPLE = 6
ROWS = 48
TRAITS = np.zeros((STATES, 0))


def tasks_for(response, generator):
    """Rows with no answers. There are few states, so that tasks repeat, on either side."""
    tasks = {}
    if isinstance(response, Cardinal):
        slots = 1
    elif isinstance(response, RiskyChoice):
        slots = 2
        tasks = {"risk": generator.choice([0.2, 0.7], (ROWS, 2)), "noise_group": np.zeros(ROWS, np.int32)}
    elif isinstance(response, BestWorst):
        slots = len(response.dimensions)
        tasks = {"picks": generator.integers(1, len(response.picks) + 1, ROWS)}
    else:
        slots = response.alternatives if isinstance(response, Choice) else 4
        shown = np.arange(slots) < generator.integers(2, slots + 1, (ROWS, 1))
        tasks = {"shown": shown}
        if isinstance(response, ExplodedLogit | ExplodedProbit | RankedLives):
            tasks["valued"] = shown.sum(1) - 1.0
        if isinstance(response, RankedLives) or getattr(response, "duration", False):
            tasks["years"] = generator.choice([1.0, 4.0], (ROWS, slots))
    shown_states = generator.permuted(np.tile(np.arange(STATES, dtype=np.int32), (ROWS, 1)), axis=1)[:, :slots]
    return Rows(generator.permutation(np.arange(ROWS, dtype=np.int32) % PEOPLE), shown_states, tasks, {})


def point_for(response, generator):
    """Stored parameters by group, and the states' losses."""
    groups = response.groups.items()
    p = {name: np.array([each.start + generator.uniform(0, 0.2) for each in group]) for name, group in groups}
    return p | {"dead": np.ones(1)}, generator.uniform(0, 1.5, STATES)


def compiled(function):
    """A program for each response model, compiled afresh if the model is a new object."""
    programs = {}

    @functools.wraps(function)
    def call(response, *arguments):
        kept = programs.setdefault(id(response), (response, quick_program(functools.partial(function, response))))
        return jax.device_get(kept[1](*arguments))

    return call


@compiled
def _simulated(response, seed, p, loss, rows):
    return response.simulate(jax.random.key(seed), p, rows.at(response.describe(p, loss, TRAITS)), rows.tasks)


def answered(response, generator):
    """Rows with answers that the model draws. Rankings get ties, and leave their last states unranked."""
    rows = tasks_for(response, generator)
    answers = _simulated(response, generator.integers(2**31), *point_for(response, generator), rows)
    if "rank" in answers:
        rank = np.where(generator.random((ROWS, 1)) < 0.3, np.ceil(answers["rank"] / 2), answers["rank"])
        answers = {"rank": np.where((rank > 2) & (generator.random((ROWS, 1)) < 0.3), np.inf, rank)}
    return replace(rows, answers=answers)


@compiled
def by_log_prob(response, p, loss, rows, shift):
    return response.log_prob(p, rows.at(response.describe(p, loss, TRAITS)), rows.tasks, rows.answers, shift)


@compiled
def _terms(response, p, loss, blocks):
    described = response.describe(p, loss, TRAITS)
    return [block(p, described) for block in blocks]


def by_terms(response, p, loss, rows, tallied):
    """Each respondent's log-likelihood."""
    terms = _terms(response, p, loss, [part.block for part in tallied])
    return sum(
        np.bincount(rows.respondent[np.asarray(part.row)], part.amount * own[np.asarray(part.term)], PEOPLE)
        for part, own in zip(tallied, terms, strict=True)
    )


def by_respondent(rows, amounts):
    return np.bincount(rows.respondent, amounts, PEOPLE)
