"""`Fit.refit` fits the same answers, wherever the fit has been since."""

import pandas as pd
import pytest

import jaxval
from tests.people.studies import fit, study

pytestmark = pytest.mark.filterwarnings("ignore::jaxval.JaxvalWarning")
TABLES = study("tto dce", people=40, tasks=5)


def assert_same(found, expected):
    assert found.spec == expected.spec
    pd.testing.assert_frame_equal(found.parameters, expected.parameters)


@pytest.fixture
def files(tmp_path, monkeypatch):
    """By relative paths, which hold only in the folder of the study."""
    (tmp_path / "study").mkdir()
    monkeypatch.chdir(tmp_path / "study")
    for kind, table in TABLES.items():
        table.to_csv(f"{kind}.csv", index=False)
    return {kind: f"{kind}.csv" for kind in TABLES}


def test_changes_join_the_earlier_options_and_none_takes_one_back():
    tables = {kind: table.copy() for kind, table in TABLES.items()}
    earlier = fit(tables, se="hessian", fix={"b2": 0.3})
    tables["tto"]["value"] = 0.0
    assert_same(earlier.refit(), earlier)
    assert_same(earlier.refit(se=None), fit(TABLES, fix={"b2": 0.3}))
    assert_same(earlier.refit(fix=None).refit(se="cluster"), fit(TABLES))
    with pytest.raises(jaxval.InputError, match="censor"):
        earlier.refit(censer=-1)


def test_only_can_be_given_and_taken_back(files):
    alone = fit(files).refit(only="tto")
    pd.testing.assert_frame_equal(alone.parameters, fit({"tto": TABLES["tto"]}).parameters)
    assert_same(alone.refit(only=None), fit(TABLES))


def test_a_loaded_fit_finds_its_files_from_another_folder(files, tmp_path, monkeypatch):
    fit(files, out=tmp_path / "fit")
    monkeypatch.chdir(tmp_path)
    TABLES["tto"][:100].to_csv("tto.csv", index=False)
    again = jaxval.load("fit").refit(se="hessian")
    assert_same(again, fit(TABLES, se="hessian"))
    assert_same(again.refit(se=None), fit(TABLES))


def test_changed_answers_are_refused(files):
    earlier = fit(files)
    TABLES["dce"][::-1].to_csv("dce.csv", index=False)
    assert_same(earlier.refit(), earlier)
    TABLES["dce"][1:].to_csv("dce.csv", index=False)
    with pytest.raises(jaxval.InputError, match=r"dce\.csv have changed"):
        earlier.refit(se="hessian")
    assert earlier.refit(dce="dce.csv").answers["dce"] == len(TABLES["dce"]) - 1


def test_a_file_that_cannot_be_checked_is_said_to_be_so(files):
    earlier = fit(files)
    TABLES["dce"][1:].to_csv("dce.csv", index=False)
    with pytest.warns(jaxval.JaxvalWarning, match=r"could not check that .*tto\.csv"):
        earlier.refit(dce="dce.csv")


def test_a_saved_fit_of_frames_asks_for_them(tmp_path):
    earlier = fit(TABLES, out=tmp_path)
    with pytest.raises(jaxval.InputError, match=r"refit\(tto=table\)"):
        jaxval.load(tmp_path).refit()
    assert_same(jaxval.load(tmp_path).refit(**TABLES), earlier)
