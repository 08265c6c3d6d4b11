"""Every population with every kind of answer: it fits, recovers the truth, and has the likelihood of `arrays`."""

import jax
import numpy as np
import pytest

from jaxval import arrays
from jaxval.answers.registry import kinds
from tests.people.studies import LOSSES, SDS, TERMS, build, fit, study

MIXED = {"mixed_terms": "a2,c2", "mixed_draws": 32}
STARTS = {"class_starts": 4}
# name: (how the simulated people differ, options, a term that only this population reports)
POPULATIONS = {
    "alike": ("", {}, "a2"),
    "independent": ("normal", {"mixed": "independent", **MIXED}, "sd:a2"),
    "correlated": ("normal", {"mixed": "correlated", **MIXED}, "sd:c2"),
    "mixed or random": ("normal random", {"mixed": "independent", "random_responders": True, **MIXED}, "share:random"),
    "random": ("random", {"random_responders": True, **STARTS}, "share:random"),
    "classes": ("classes", {"classes": 2, **STARTS}, "a2:class2"),
    "scales": ("scales", {"scale_classes": 2, **STARTS}, "share:scale2"),
    "classes by scales": ("classes scales", {"classes": 2, "scale_classes": 2, **STARTS}, "share:scale2"),
    "membership": ("classes", {"classes": 2, "membership_by": "group", **STARTS}, "log_odds:group=1:class2"),
}
TABLES = ("tto", "dce", "rank", "risk", "sg", "bws", "tto dce")
# These share their integral with the pairs of independent losses, and are slow to compile.
SLOW = {"correlated": ("tto", "rank", "risk", "sg", "bws"), "mixed or random": ("risk", "sg", "bws")}
PAIRS = [
    pytest.param(population, tables, marks=[pytest.mark.slow] * (tables in SLOW.get(population, ())))
    for population in POPULATIONS
    for tables in TABLES
]
_ERRORS = 4.5  # several hundred estimates are held to this many of their standard errors


def test_every_kind_is_tried():
    assert set(kinds()) <= set(TABLES)


@pytest.mark.long
@pytest.mark.parametrize(("population", "tables"), PAIRS)
def test_each_pair_fits_and_has_the_likelihood_of_arrays(population, tables):
    traits, options, own_term = POPULATIONS[population]
    if not any(kinds()[kind].sets_scale for kind in tables.split()):
        options = options | {"anchor": f"worst={1 - LOSSES.sum():.1f}"}
    answers = study(tables, traits)
    found = fit(answers, **options)
    rows = found.parameters.set_index("term")
    assert found.converged and rows.at[own_term, "se"] > 0
    assert "no-effect" not in [warning.code for warning in found.warnings]

    first_class = [f"{term}:class1" for term in TERMS] if "classes" in traits else TERMS
    truth = dict(zip(first_class, LOSSES, strict=True))
    truth |= {"sd:a2": SDS[0], "sd:c2": SDS[2]} if "normal" in traits else {}
    truth |= {"share:random": 0.2} if "random" in traits else {}
    truth |= {"share:scale2": 0.4} if "scales" in traits else {}
    estimated = rows.loc[list(truth)]
    assert (abs(estimated["estimate"] - list(truth.values())) < _ERRORS * estimated["se"]).all(), estimated

    model = build(answers, **options)
    with jax.enable_x64(True):
        assert arrays.loglik(model.start, model.data) == pytest.approx(found.loglik, abs=1e-6)
        reported = arrays.parameters(model.start, model.data)
    np.testing.assert_allclose(reported, rows.loc[list(model.terms), "estimate"], atol=1e-8)
