"""`--only` and `--labels`: which tables a model uses, and how it reads a column of numbers."""

import pandas as pd
import pytest

import jaxval
from tests import families
from tests.differing import choices, codes, tto_answers
from tests.families import LOSSES, estimates, fit, problem_of

TABLES = {"tto": tto_answers(80, 0), "dce": choices(80, 0)}


@pytest.mark.parametrize("kind", TABLES)
def test_only_one_table_is_the_fit_of_that_table(kind):
    chosen = fit(TABLES, only=kind)
    pd.testing.assert_frame_equal(chosen.parameters, fit({kind: TABLES[kind]}).parameters)
    assert list(chosen.answers) == [kind] and any(note.startswith("--only: left out") for note in chosen.notes)


def test_an_option_of_a_table_that_is_left_out_is_said_to_have_no_effect():
    chosen = fit(TABLES, only="dce", censor=-1)
    assert "no-effect" in codes(chosen) and chosen.spec.censor is None
    with pytest.raises(jaxval.InputError, match="needs a --rank table"):
        fit(TABLES, only="dce", ties="breslow")
    with pytest.raises(jaxval.InputError, match='no table "rank"'):
        fit(TABLES, only="rank")


def test_simulated_models_can_use_different_tables():
    models = {"hybrid": {}, "tto": {"only": "tto"}}
    truth = LOSSES | {"sigma": 0.3, "theta": 6}
    overall = families.simulate(("tto", "dce"), truth, respondents=100, studies=64, models=models).overall
    hybrid, alone = overall["state_rmse"]
    assert hybrid < 0.9 * alone and overall["state_coverage"].gt(0.9).all()


@pytest.mark.parametrize(("column", "options"), [("interviewer", {}), ("block", {}), ("site", {"labels": "site"})])
def test_numbers_that_are_labels_get_a_term_each(column, options):
    tto = TABLES["tto"].assign(**{column: TABLES["tto"]["respondent"] % 8 * 3})
    terms = [name for name in estimates(fit({"tto": tto}, scale_by=column, **options)).index if "log_scale" in name]
    assert terms == [f"log_scale:{column}={3 * k}" for k in range(1, 8)]


def test_other_numbers_get_a_slope_and_labels_must_name_a_covariate():
    tto = TABLES["tto"].assign(site=TABLES["tto"]["respondent"] % 8)
    assert "log_scale:site" in problem_of({"tto": tto}, scale_by="site").model.main.free_names
    with pytest.raises(jaxval.InputError, match="--labels says how"):
        problem_of({"tto": tto}, labels="site")
