from unittest import mock

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from jaxval.numerics import random, sparse
from jaxval.numerics.distributions import NORMAL, log_normal_parts
from jaxval.numerics.linalg import generalised_inverse
from jaxval.numerics.sparse import Sparse
from jaxval.numerics.special import exp, log, log_normal_cdf
from jaxval.numerics.tuned.tiles import Tiles, arrange

pytestmark = pytest.mark.usefixtures("float64")


def test_log_is_exact_to_rounding():
    x = np.r_[np.exp(np.random.default_rng(0).normal(size=2000) * np.logspace(-9, 2, 2000)), 1.0, 0.0, np.inf, -1.0]
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(jax.jit(log)(x), np.log(x), rtol=1e-15)


def test_log_has_its_derivatives_even_without_its_rule():
    x = np.logspace(-100, 100, 2001)
    slope = jax.grad(log.fun)
    np.testing.assert_allclose(jax.jit(jax.vmap(slope))(x), 1 / x, rtol=1e-12)
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(slope)))(x), -1 / x**2, rtol=1e-10)
    ends = np.array([np.finfo(float).tiny, 1e308, np.finfo(float).max])
    np.testing.assert_allclose(jax.jit(log)(ends), np.log(ends), rtol=1e-13)


def test_exp_is_exact_to_rounding_and_is_its_own_derivative():
    x = np.r_[np.random.default_rng(0).uniform(-1, 1, 2000) * np.logspace(-9, np.log10(708), 2000), 0.0, -708.0, 709.0]
    np.testing.assert_allclose(jax.jit(exp)(x), np.exp(x), rtol=1e-15)
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(jax.grad(exp))))(x), np.exp(x), rtol=1e-15)
    beyond = np.array([-np.inf, -1e300, -750.0, 750.0, 1e300, np.inf, np.nan])
    np.testing.assert_array_equal(jax.jit(exp)(beyond), [0, 0, 0, np.inf, np.inf, np.inf, np.nan])


def test_log_normal_cdf_and_its_derivatives_hold_in_both_tails():
    x = np.r_[-np.logspace(-3, 5, 200), np.linspace(0, 30, 100)]
    derivatives = jax.jit(jax.vmap(lambda x: (log_normal_cdf(x), *jax.value_and_grad(jax.grad(log_normal_cdf))(x))))
    value, slope, bend = derivatives(x)
    np.testing.assert_allclose(value, special.log_ndtr(x), rtol=1e-13, atol=1e-14)
    np.testing.assert_allclose(slope, np.sqrt(2 / np.pi) / special.erfcx(-x / np.sqrt(2)), rtol=1e-12)
    assert (bend <= 0).all() and (bend > -1).all() and bend[199] == pytest.approx(-1 + 1e-10, abs=1e-14)


def test_the_band_has_the_derivatives_of_its_plain_formula():
    generator = np.random.default_rng(1)
    centre, half = generator.normal(size=300) * np.logspace(-1, 1.8, 300), np.exp(generator.normal(-1, 1, 300))

    def derivatives(parts):
        stacked = lambda cuts: jax.numpy.stack(parts(*cuts))  # noqa: E731
        both = jax.vmap(lambda cuts: (jax.jacrev(stacked)(cuts), jax.hessian(stacked)(cuts)))
        return jax.jit(both)(np.c_[centre - half, centre + half])

    plain = derivatives(lambda low, high: (NORMAL.log_cdf(low), NORMAL.log_between(low, high), NORMAL.log_cdf(-high)))
    for ours, theirs in zip(derivatives(log_normal_parts), plain, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-7)  # the plain formula cancels in the far tail


def test_the_normal_quantile_holds_to_the_smallest_uniform():
    p = np.r_[np.logspace(-16, -0.31, 500), np.linspace(0.01, 1 - 1e-9, 500)]
    np.testing.assert_allclose(jax.jit(random.normal_quantile)(p), special.ndtri(p), atol=1e-9)


@pytest.mark.parametrize(("name", "law"), [("normal", "norm"), ("logistic", "logistic"), ("gumbel", "gumbel_r")])
def test_draws_follow_their_law_and_keys_are_independent(name, law):
    draws = jax.jit(jax.vmap(lambda key: getattr(random, name)(key, (50_000,))))(jax.random.split(jax.random.key(0)))
    assert stats.kstest(draws[0], law).pvalue > 0.01
    assert abs(np.corrcoef(draws)[0, 1]) < 0.014  # three standard errors


def test_the_generalised_inverse_finds_the_rank():
    x = np.random.default_rng(2).normal(size=(20, 3))
    gram = np.c_[x, x[:, 0] - x[:, 2]].T @ np.c_[x, x[:, 0] - x[:, 2]]
    inverse, rank = generalised_inverse(gram, np.diag(gram))
    assert rank == 3
    np.testing.assert_allclose(gram @ inverse @ gram, gram, atol=1e-10)


@pytest.mark.parametrize("entries", [0, 300, 200_000])
def test_runs_multiply_as_the_matrix_does(entries, float64):
    generator = np.random.default_rng(0)
    row, column = generator.integers([[40], [5000]], size=(2, entries))
    matrix, other = Sparse(row, column, generator.normal(size=entries), (40, 5000)), generator.normal(size=(5000, 2))
    found = jax.jit(lambda runs: runs @ other)(matrix.in_runs())
    np.testing.assert_allclose(found.T, [matrix.times(each) for each in other.T], atol=1e-10)


@given(st.integers(0, 10**6), st.sampled_from([0.05, 0.9]))
def test_every_sparse_layout_holds_the_same_matrix(seed, density):
    generator = np.random.default_rng(seed)
    block = generator.integers(3, size=60)
    row, column = np.nonzero((np.arange(12)[:, None] // 4 == block) & (generator.random((12, 60)) < density))
    row, column = np.r_[row, 0, 0], np.r_[column, 5, 5]  # repeated positions add
    value, dense = generator.normal(size=len(row)), np.zeros((12, 60))
    np.add.at(dense, (row, column), value)
    for band, most in ((2048, 8192), (7, 8)):
        with mock.patch.multiple(sparse, _BAND=band, _MAX_RUNS=most):
            runs, rebuilt = Sparse(row, column, value, dense.shape).in_runs(), np.zeros((12, 60))
        np.add.at(rebuilt, (np.broadcast_to(runs.row[:, None], runs.column.shape), runs.column), runs.value)
        np.testing.assert_allclose(rebuilt, dense, atol=1e-12)
    tiles = arrange(row, column, dense.shape)
    if isinstance(tiles, Tiles):
        rebuilt = np.zeros((12, 60))
        np.add.at(rebuilt, (tiles.row[..., None], tiles.column[:, None]), np.r_[value, 0][tiles.entry])
        np.testing.assert_allclose(rebuilt, dense, atol=1e-12)
        sums = np.r_[value, 0][tiles.entry].sum(1).ravel()[tiles.place]
        np.testing.assert_allclose(sums, dense.sum(0), atol=1e-12)
    assert isinstance(tiles, Tiles) or density < 0.5
