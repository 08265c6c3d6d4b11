import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxval.engine.optimise.newton import Bounds, bounded_step


@settings(max_examples=200)
@given(seed=st.integers(0, 2**32 - 1), count=st.integers(1, 5))
def test_a_bounded_step_meets_the_conditions_for_an_optimum(seed, count):
    generator = np.random.default_rng(seed)
    root = np.eye(5) + 0.2 * generator.normal(size=(5, 5))
    gradient = generator.normal(size=5)
    bounds = Bounds(generator.normal(size=(count, 5)), -generator.uniform(0, 1, count))
    step, active = bounded_step(root, gradient, np.zeros(5), bounds)
    slack = bounds.slack(step)
    assert (slack > -1e-8).all() and np.allclose(slack[list(active)], 0, atol=1e-8)
    # What is left of the slope pushes only against the bounds that are met.
    slope = gradient - np.linalg.solve(root @ root.T, step)
    normals = bounds.matrix[list(active)].T
    multipliers = np.linalg.lstsq(normals, -slope)[0]
    assert (multipliers > -1e-8).all() and np.allclose(normals @ multipliers, -slope, atol=1e-6)
