"""Padding changes no number, and lets a table with a few answers fewer run on the whole table's programs."""

import jax
import numpy as np
import pytest

from jaxval.engine.inference.resample import Resampler
from jaxval.numerics.padding import larger_matrix, padded, rounded_up, tally_for, with_zeros
from jaxval.numerics.sparse import Sparse
from tests import families
from tests.families import FAMILIES

PLAIN = ["censored heteroskedastic hybrid", "logistic", "discounted duration", "exploded logit", "exploded probit"]


@pytest.fixture
def compiled():
    names = []

    def note(event, duration, fun_name="", **details):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(note)
    yield names
    jax.monitoring.unregister_event_duration_listener(note)


def without(tables, respondents, rows=()):
    gone = next(iter(tables.values()))["respondent"].unique()[respondents]
    return {name: table[~table["respondent"].isin(gone)].drop(index=list(rows)) for name, table in tables.items()}


@pytest.mark.parametrize("name", ["censored heteroskedastic hybrid", pytest.param("mapping", marks=pytest.mark.slow)])
def test_a_few_rows_and_respondents_fewer_compile_nothing(name, compiled):
    tables = without(families.study_of(name), [0])
    options = FAMILIES[name][2] | {"bootstrap": 40}
    families.fit(tables, **options)
    compiled.clear()
    fewer = families.fit(without(tables, [3], rows=[100, 200]), **options)
    assert compiled == []
    assert len(fewer.replicates) == 40


@pytest.mark.parametrize("name", [*PLAIN, "risky choices and gambles"])
def test_padded_terms_are_finite_and_give_each_respondent_the_same_likelihood(name, float64):
    tables = without(families.study_of(name), slice(3, None), rows=[1, 2])  # so that no size is round
    likelihood = families.problem_of(tables, **FAMILIES[name][2]).estimators[0]
    more = padded(likelihood.terms)
    params = likelihood.start + 0.01 * np.arange(len(likelihood.start))
    own, grown = jax.device_get(jax.jit(lambda *each: [terms(params) for terms in each])(likelihood.terms, more.terms))
    assert len(grown) == more.size > len(own)
    assert np.isfinite(grown).all()
    by_respondent = tally_for(more, likelihood.tally).T.times(grown)
    np.testing.assert_allclose(by_respondent, with_zeros(likelihood.tally.T.times(own), 8), rtol=1e-12)


def test_added_respondents_change_no_draw(float64):
    resampler = Resampler.build(7, np.linspace(1, 2, 13), np.repeat([0, 1, 2], [6, 1, 6]))
    own, grown = (
        jax.jit(Resampler.__call__)(each, np.arange(5, 25)) for each in (resampler, resampler.for_respondents(16))
    )
    np.testing.assert_array_equal(np.asarray(grown).T, with_zeros(np.asarray(own).T, 16))


def test_a_matrix_grows_alike_dense_or_sparse():
    sparse = Sparse(np.array([0, 2, 2]), np.array([1, 0, 4]), np.array([2.0, 3.0, 5.0]), (3, 5))
    np.testing.assert_array_equal(larger_matrix(sparse).compact(), larger_matrix(sparse.compact()))


def test_sizes_grow_by_a_sixteenth_at_most():
    assert all(size <= rounded_up(size) <= size + max(size / 16, 7) for size in range(5000))
