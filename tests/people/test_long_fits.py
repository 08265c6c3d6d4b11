"""What a fit of people who differ does as it runs: progress, Ctrl-C, resuming, and the check of its replicates."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import jaxval
from jaxval.cli import cli
from jaxval.engine.estimators.variances import VarianceReplicator
from jaxval.engine.inference import bootstrap
from jaxval.workflows.fit import progress
from tests.people.test_mixed_pairs import two_terms

pytestmark = [pytest.mark.long, pytest.mark.optimised, pytest.mark.filterwarnings("ignore::jaxval.JaxvalWarning")]

MIXED = {"instrument": "pain=2,mood=2", "mixed": "independent"}
TABLE = two_terms(1.5, 1000, 0)


@pytest.fixture
def steps(monkeypatch):
    """Counts the steps of every search, and presses Ctrl-C after the one numbered `stop`. Every step is saved."""
    counted = {"taken": 0, "stop": None}
    step = progress.FitProgress.step

    def counting(self, state, loglik):
        step(self, state, loglik)
        counted["taken"] += 1
        if counted["taken"] == counted["stop"]:
            raise KeyboardInterrupt

    monkeypatch.setattr(progress.FitProgress, "step", counting)
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_SAVES", 0.0)
    return counted


def interrupt(steps, stop, **options):
    steps.update(taken=0, stop=stop)
    with pytest.raises(KeyboardInterrupt):
        jaxval.fit(dce=TABLE, **options)
    steps.update(taken=0, stop=None)


@pytest.mark.parametrize(
    "options", [MIXED, MIXED | {"mixed": "correlated", "mixed_draws": 64}], ids=["propagation", "draws"]
)
def test_an_interrupted_fit_resumes_to_the_same_result(options, steps, tmp_path, capsys):
    whole = jaxval.fit(dce=TABLE, quiet=True, **options)
    assert not capsys.readouterr().err
    needed = steps["taken"]
    stop = -(-needed // 2)
    interrupt(steps, stop, checkpoint=tmp_path / "saved", **options)
    resumed = jaxval.fit(dce=TABLE, checkpoint=tmp_path / "saved", **options)
    assert "resumed from a checkpoint" in capsys.readouterr().err
    assert steps["taken"] == needed - stop
    pd.testing.assert_frame_equal(resumed.parameters, whole.parameters, check_exact=True)
    assert not (tmp_path / "saved").exists()


def test_the_search_of_other_answers_is_not_resumed(steps, tmp_path, capsys):
    interrupt(steps, 3, out=tmp_path, **MIXED)
    jaxval.fit(dce=two_terms(1.5, 1000, 1), out=tmp_path, **MIXED)
    said = capsys.readouterr().err
    assert "begun again" in said and "resumed" not in said
    assert not (tmp_path / ".checkpoint").exists()


def test_the_command_says_what_it_read_at_once_and_only_once(steps, tmp_path):
    TABLE.to_csv(tmp_path / "pairs.csv", index=False)
    words = ["fit", f"--dce={tmp_path / 'pairs.csv'}", "--instrument=pain=2,mood=2", "--mixed=independent"]
    assert CliRunner().invoke(cli, words).stderr.count("columns read") == 1
    steps.update(taken=0, stop=1)
    stopped = CliRunner().invoke(cli, words)
    assert stopped.exit_code == 130
    assert all(text in stopped.stderr for text in ("Read 1,000 respondents", "columns read", "searching"))


def test_replicates_that_stray_from_ordinary_refits_are_replaced_by_them(monkeypatch):
    sound = jaxval.fit(dce=TABLE, bootstrap=6, quiet=True, **MIXED)
    assert any("within 0.05 standard errors of ordinary refits" in note for note in sound.notes)
    assert "other-peak" not in [warning.code for warning in sound.warnings]

    refit = VarianceReplicator._refit
    monkeypatch.setattr(VarianceReplicator, "_refit", lambda self, weights: (refit(self, weights)[0] * 1.02, True))
    monkeypatch.setattr(bootstrap, "_refit_batch", bootstrap.batch_program(lambda *a: bootstrap.refit_batch(*a), 3))
    mended = jaxval.fit(dce=TABLE, bootstrap=6, quiet=True, **MIXED)
    assert "other-peak" in [warning.code for warning in mended.warnings]
    assert (np.abs(mended.replicates - sound.replicates) < sound.parameters["se"].to_numpy() / 20).all(axis=None)
