import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxval.models.cardinal import Cardinal, censored
from jaxval.models.joint import EncodedTable
from jaxval.models.panel_drawn import CensoredRedraw, split_redraws
from jaxval.models.rows import Rows, States

SIZES = np.random.default_rng(0).integers(1, 9, 300)
RESPONDENT = np.random.default_rng(1).permutation(np.repeat(2 * np.arange(300), SIZES)).astype(np.int32)
redrawn = jax.jit(CensoredRedraw.__call__)


def answers_of(seed, mean):
    generator = np.random.default_rng(seed)
    value = mean + generator.normal(size=600)[RESPONDENT] + generator.normal(size=len(RESPONDENT))
    lower, upper = censored(value, value, -2.0, 3.0)
    return {"lower": lower, "upper": upper, "exposure": np.ones(len(value))}


@given(st.integers(0, 2**32 - 1), st.sampled_from([-3.0, -1.0, 0.0, 0.5]))
def test_each_censored_answer_goes_to_its_respondent_or_the_overflow_is_said(float64, seed, mean):
    # Each row shows a state of its own, by which it can be followed.
    count, seen, answers = len(RESPONDENT), answers_of(0, 0.0), answers_of(seed, mean)
    rows = Rows(RESPONDENT, np.arange(count)[:, None], {}, seen)
    states = States(None, None, np.zeros(count, bool))
    response = Cardinal("tto", random_intercept=True, shapes=("exact", "open"))
    redraw = split_redraws(response, EncodedTable(states, rows), seen, 12)[1]
    # A compiler may round the two bounds of an exact answer differently.
    rounded = answers | {"upper": np.nextafter(answers["upper"], np.inf)}
    ((block, first_row, _, amount),) = redrawn(redraw, rounded)
    held, wanted = np.asarray(block.keep) > 0, np.flatnonzero(answers["lower"] != answers["upper"])
    placed = np.asarray(block.rows.slots)[held, 0]
    assert np.isnan(amount).all() if len(placed) < len(wanted) else (amount == 1).all()
    assert set(placed) <= set(wanted) and len(set(placed)) == len(placed)
    assert mean < 0 or len(placed) == len(wanted)
    np.testing.assert_array_equal(RESPONDENT[first_row][block.owner][held], RESPONDENT[placed])
    exact = np.bincount(RESPONDENT, answers["lower"] == answers["upper"])
    np.testing.assert_array_equal(block.gaussian.squares @ np.ones(count), exact[RESPONDENT[first_row]])
