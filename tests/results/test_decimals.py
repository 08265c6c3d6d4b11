import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxval.results.decimals import rows_text


def one_by_one(numbers):
    return "".join(",".join("" if np.isnan(x) else f"{x:.9g}" for x in row) + "\n" for row in numbers).encode()


@given(st.lists(st.tuples(st.floats(), st.floats(-2e6, 2e6), st.floats(-1, 1)), min_size=1, max_size=20))
def test_any_numbers_are_written_as_python_writes_them(rows):
    assert b"".join(rows_text(np.array(rows))) == one_by_one(rows)


def test_ties_and_numbers_that_round_up_to_a_power_of_ten():
    generator = np.random.default_rng(0)
    sizes = 10.0 ** np.arange(-6, 9)
    near_one = 1 + np.r_[0, np.logspace(-16, -7, 200), -np.logspace(-16, -7, 200)]
    ties = (generator.integers(10**8, 10**9, 600) + 0.5) / 1e8
    numbers = np.r_[near_one, ties, generator.normal(size=600)][:, None] * np.r_[sizes, -sizes]
    assert b"".join(rows_text(numbers)) == one_by_one(numbers)
