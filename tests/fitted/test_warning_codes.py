"""Warnings have codes, keep them on disk, and follow a value set to where it is used."""

import copy
import json
from dataclasses import replace

import pandas as pd
import pytest

import jaxval
from jaxval.cautions import Caution
from tests import families

pytestmark = pytest.mark.filterwarnings("ignore::jaxval.JaxvalWarning")

UNCONVERGED = Caution("not-converged", "NOT CONVERGED: THE CHAINS DISAGREE. A chain never moved.")
UNUSED = Caution("no-effect", "--worse-than-dead had no effect: the TTO table has values, not years.")
PATIENTS = pd.DataFrame({"state": ["122", "231", "333"]})

USES = {
    "score": lambda fit: jaxval.score(PATIENTS, fit),
    "export": lambda fit: jaxval.export(fit, formats="csv"),
    "compare": lambda fit: jaxval.compare(fit, jaxval.load(fit).value_set),
    "design": lambda fit: jaxval.design(prior=fit, evaluate=families.TASKS["dce"], quiet=True),
}


def codes(result):
    return [warning.code for warning in result.warnings]


@pytest.fixture(scope="module")
def doubted():
    fit = families.fit(families.study_of("censored heteroskedastic hybrid"))
    return replace(fit, warnings=(UNUSED, UNCONVERGED))


def test_a_fit_raises_and_keeps_its_codes():
    tables = families.draw(("tto",), families.LOSSES | {"sigma": 0.1}, respondents=12)
    with pytest.warns(jaxval.JaxvalWarning) as caught:
        fit = jaxval.fit(**tables, instrument=families.INSTRUMENT, **families.ANY_VALUE)
    assert "few-respondents" in codes(fit)
    assert [each.message.code for each in caught] == codes(fit)
    assert isinstance(fit.warnings, tuple)
    assert all(isinstance(warning, str) for warning in fit.warnings)
    assert copy.deepcopy(fit.warnings)[0].code == codes(fit)[0]


@pytest.mark.long
@pytest.mark.parametrize("saved_with_codes", [True, False])
@pytest.mark.parametrize("use", USES)
def test_serious_warnings_follow_a_saved_fit(doubted, tmp_path, use, saved_with_codes):
    doubted.save(tmp_path)
    if not saved_with_codes:
        stored = json.loads((tmp_path / "fit.json").read_bytes())
        del stored["warning_codes"]
        (tmp_path / "fit.json").write_text(json.dumps(stored))
    assert codes(jaxval.load(tmp_path)) == ["no-effect", "not-converged"]
    found = codes(USES[use](tmp_path))
    assert found.count("not-converged") == 1
    assert "no-effect" not in found


def test_the_code_decides_and_not_the_words(doubted, tmp_path):
    replace(doubted, warnings=(Caution("weak-anchor", UNUSED), "A warning with no code.")).save(tmp_path)
    assert codes(jaxval.score(PATIENTS, tmp_path)) == ["weak-anchor", "other"]
