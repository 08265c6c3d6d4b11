import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtr

from jaxval.numerics.sobol import scrambled_normals


@given(st.integers(0, 2**40), st.integers(1, 25), st.integers(2, 6))
def test_every_integral_and_dimension_has_one_draw_in_each_equal_slice(seed, dimensions, power):
    draws = scrambled_normals((seed,), 3, dimensions, 2**power).astype(float)
    place = np.sort(ndtr(draws), axis=-1) * 2**power - np.arange(2**power)
    assert ((place > -1e-4) & (place < 1 + 1e-4)).all()  # float32 may round a draw just over its edge


def test_scrambles_are_unbiased_and_beat_random_draws():
    draws = scrambled_normals((1,), 2000, 3, 128).astype(float)
    integrals = np.exp(0.3 * draws.sum(1)).mean(1)
    exact, spread_if_random = np.exp(0.135), np.sqrt((np.exp(0.54) - np.exp(0.27)) / 128)
    assert abs(integrals.mean() - exact) < 4 * integrals.std() / np.sqrt(2000)
    assert 0 < integrals.std() < spread_if_random / 3


def test_draws_follow_from_the_seed_and_fewer_are_the_first_of_more():
    few = scrambled_normals((5, 0), 4, 3, 20)
    np.testing.assert_array_equal(few, scrambled_normals((5, 0), 4, 3, 64)[..., :20])
    assert not np.allclose(few, scrambled_normals((5, 1), 4, 3, 20))
