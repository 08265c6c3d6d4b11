"""Predicted errors against the spread of simulated fits."""

import numpy as np
import pytest

import jaxval

STUDIES, RESPONDENTS = 2000, 1200


@pytest.mark.long
def test_predicted_errors_match_the_spread_of_simulated_fits(hybrid, hybrid_options, score, tmp_path):
    hybrid.save(tmp_path)
    model = {"instrument": hybrid.instrument, "censor": -1, "respondents": RESPONDENTS}
    predicted = score(tmp_path, prior=hybrid_options["prior"], **model)
    tables = {"dce": tmp_path / "design.csv", "tto": tmp_path / "design_tto.csv"}
    simulated = jaxval.simulate(**tables, truth=hybrid_options["prior"], studies=STUDIES, quiet=True, **model)
    errors = dict(zip(predicted.parameter_errors["term"], predicted.parameter_errors["se"], strict=True))
    errors |= dict(zip(predicted.state_errors["state"][1:], predicted.state_errors["se"][1:], strict=True))
    spread = simulated.quantities.set_index("quantity")["sd"]
    shared = spread.index.intersection(list(errors))
    assert len(shared) > 8
    # A standard deviation from n studies has a relative error of 1/√(2n). Four of those allow for the many quantities.
    assert spread[shared].to_numpy() == pytest.approx([errors[name] for name in shared], 4 / np.sqrt(2 * STUDIES))
