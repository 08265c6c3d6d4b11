"""jaxval's likelihood at given parameters, from tables and options, without the cost of a fit."""

import jax
import numpy as np
import pytest

from jaxval.calls import computing
from jaxval.fitted import predict
from jaxval.models.people.population import People
from jaxval.options.reading import Reading
from jaxval.options.spec import Spec
from jaxval.problem.problem import Problem
from jaxval.problem.stages.likelihood import LikelihoodStage
from jaxval.workflows.fit.entry import read_study
from tests.literature.formulas import INSTRUMENT


def exactly(expected):
    """Two float64 evaluations of one formula differ by rounding alone."""
    return pytest.approx(expected, rel=1e-9, abs=1e-12)


def problem_of(tables, **options):
    spec = Spec(**{"instrument": INSTRUMENT, **options})
    with computing():
        return Problem.build(read_study(tables, spec, Reading(value_range="-inf,inf")), spec)


def free_vector(problem, p):
    """`p` must name every free parameter, and nothing else."""
    main = problem.model.main
    stored = {q.name: q.store(p[q.name]) for q in main.joint.parameters if q.name in p}
    assert sorted(p) == sorted(main.free_names)
    return np.array([stored[name] for name in main.free_names])


@jax.jit
def _both_ways(terms, totals, tables, free):
    joint, by_row = terms.model, 0.0
    p = joint.unpack(terms.converter.expand(free))
    for response in joint.responses:
        rows = tables[response.kind].rows
        at = rows.at(joint.describe(response, p, tables[response.kind].states))
        by_row += response.log_prob(p, at, rows.tasks, rows.answers).sum()
    return totals @ terms(free), by_row


def loglik(problem, p):
    """The collapsed log-likelihood, which fits use, once it has agreed with the sum over rows."""
    with computing():
        likelihood = LikelihoodStage.build(problem.model.main, problem.tables, len(problem.people)).estimator()
        totals = likelihood.tally.times(problem.weights)
        collapsed, by_row = map(float, _both_ways(likelihood.terms, totals, problem.tables, free_vector(problem, p)))
    assert collapsed == exactly(by_row)
    return collapsed


def predicted(problem, p, kind):
    with computing():
        return predict.predict(problem.model, People.alike(free_vector(problem, p)), problem.study, kind)
