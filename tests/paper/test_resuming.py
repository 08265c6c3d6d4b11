"""`run` checks everything first, and loses no finished work."""

import json
import re
import subprocess
import sys
import time
from unittest import mock

import pandas as pd
import pytest

import jaxval
from jaxval.engine.run import checkpoint
from jaxval.problem.problem import Problem
from jaxval.workflows.paper import analysis, finished, model_step, validation_step

pytestmark = pytest.mark.filterwarnings("ignore::jaxval.JaxvalWarning")

START = """
[tables]
tto = "data/tto.csv"
dce = "data/dce.csv"
[running]
quiet = true
"""
TWO_MODELS = f"""{START}
[models.first]
only = "tto"
[models.last]
only = "tto"
bootstrap = 64
batch_size = 8
"""
SECTIONS = (
    '[validate]\nby = "respondent"\nfolds = 3\n[export]\nmodel = "last"\nformats = "csv,draws,r,excel"\ndraws = 20\n'
)


def files_in(folder):
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def differing(first, second):
    first, second = files_in(first), files_in(second)
    return sorted(name for name in first | second if first.get(name) != second.get(name))


@pytest.fixture
def fitted():
    """Counts the models that are fitted."""
    with mock.patch.object(model_step, "fit_study", wraps=model_step.fit_study) as spy:
        yield spy


def interrupt_bootstrap(file, out=None):
    def add_and_stop(self, batch):
        if batch:
            self._unsaved.append(batch)
            self.flush()
            raise KeyboardInterrupt

    with mock.patch.object(checkpoint.Checkpoint, "add", add_and_stop), pytest.raises(KeyboardInterrupt):
        jaxval.run(file, out=out)


def test_an_interrupted_run_repeats_nothing_and_gives_the_same_files(written, tmp_path, fitted):
    file = written(TWO_MODELS + SECTIONS)
    whole = jaxval.run(file, out=tmp_path / "whole")
    out = tmp_path / "resumed"
    interrupt_bootstrap(file, out)
    assert [path.name for path in out.iterdir()] == [".checkpoint"]
    fitted.reset_mock()
    with mock.patch.object(analysis, "table", side_effect=KeyboardInterrupt), pytest.raises(KeyboardInterrupt):
        jaxval.run(file, out=out)
    assert fitted.call_count == 1
    with mock.patch.object(validation_step, "rank_models", side_effect=AssertionError):
        resumed = jaxval.run(file, out=out)
    assert fitted.call_count == 1 and sum("not repeated" in note for note in resumed.notes) == 3
    assert differing(tmp_path / "whole", out) == [] and not (out / ".checkpoint").exists()
    for name in ("ranking", "states", "folds"):
        pd.testing.assert_frame_equal(*(getattr(each.validations[0], name) for each in (resumed, whole)))


@pytest.mark.parametrize("elsewhere", [False, pytest.param(True, marks=pytest.mark.long)])
def test_a_bootstrap_resumes_only_for_the_same_model(written, tmp_path, fitted, elsewhere):
    text = TWO_MODELS + ('checkpoint = "batches"\n' if elsewhere else "")
    interrupt_bootstrap(written(text))
    assert [note for note in jaxval.run(written(text)).notes if note.startswith("last: Bootstrap: resumed")]
    interrupt_bootstrap(written(text + "seed = 1"))
    fitted.reset_mock()
    changed = written(text.replace("[models.first]", "[models.first]\nterms = 'N3'") + "seed = 2")
    if elsewhere:  # that folder may be another analysis's
        with pytest.raises(jaxval.InputError, match="other data or options"):
            jaxval.run(changed)
        assert not fitted.called
    else:
        assert [note for note in jaxval.run(changed).notes if "begun again" in note]


def test_a_model_is_reused_only_while_nothing_has_changed(written, tmp_path, tables, fitted, monkeypatch):
    def refitted(a="", b="terms = 'N3'", file=None):
        fitted.reset_mock()
        written(f"{START}[models.a]\ntables = 'tto'\n{a}\n[models.b]\ntables = 'tto'\n{b}")
        result = jaxval.run(file or tmp_path / "study.toml")
        for name, fit in result.fits.items():
            assert jaxval.load(result.out / "models" / name).loglik == fit.loglik
        return fitted.call_count

    out = tmp_path / "study-results"
    assert refitted() == 2
    monkeypatch.chdir(tmp_path)
    assert refitted(a="workers = 1", file="study.toml") == 0
    assert refitted(a="terms = 'N3'", b="") == 0 and jaxval.load(out / "models" / "a").spec.terms == ("N3",)
    assert refitted(a="missing = 99") == 1
    (out / "models" / "a" / "parameters.csv").write_text("edited")
    assert refitted(a="missing = 99") == 1
    tables["tto"].iloc[1:].to_csv(tmp_path / "data" / "tto.csv", index=False)
    assert refitted(a="missing = 99") == 2


def test_another_jaxval_or_a_damaged_record_vouches_for_nothing(written, tmp_path, fitted):
    file = written(f"{START}[models.a]\ntables = 'tto'")
    record = jaxval.run(file).out / "run.json"
    identity = finished.identity_of({"tto": file})
    with mock.patch("jaxval.results.result.__version__", "99"):
        assert finished.identity_of({"tto": file}) != identity
    with mock.patch.object(finished, "_source_digest", return_value="edited"):
        assert finished.identity_of({"tto": file}) != identity
    stored = json.loads(record.read_text())
    identity = stored["results"]["models/a"]["identity"]
    assert stored["format_version"] == 1 and finished.Finished(record.parent).find("models/a", identity)
    emptied = {"models/a": {**stored["results"]["models/a"], "files": {}}}
    for damaged in ({**stored, "format_version": 2}, {**stored, "results": emptied}, {**stored, "results": [1]}, None):
        record.write_text(json.dumps(damaged))
        assert not finished.Finished(record.parent).find("models/a", identity)


@pytest.mark.parametrize(
    ("last", "message"),
    [
        ("terms = 'N33x'", "N33x"),
        ("fix = { zz = 0 }", 'no parameter "zz"'),
        ("merge = 'a2=b2'", "adjacent levels"),
        ("scale_by = 'height'", "height"),
        ("weights = 'sex'", "sex"),
        ("noise_by = 'height'", "height"),
        ("columns = { value = 'answer' }", "answer"),
        ("drop_state = 999", "--drop-state"),
        ("exclude = 'nonsense'", "nonsense"),
        ("only = 'rank'", "rank"),
        ("tables = 'dce'\ncensor = -1", "needs a --tto table"),
        ("tables = 'dce'\nmixed = 'independent'\nmixed_terms = 'zz'", "--mixed-terms"),
        ("classes = [1, 2]\nweights = 'age'", "BIC does not hold"),
        ("bayes = true\nbootstrap = 10", "does not combine"),
        ("bayes = true\npriors = { years = 1 }", "--priors years"),
        ("bayes = true\nbayes_model = 'plain'\npriors = { years = 1 }", "--priors years"),
        ("bootstrap = 100_000_000", "of memory"),
        ("device = 'tpu'", "no such device"),
        ("bootstrap = 10\ncheckpoint = 'data/tto.csv'", "is a file"),
        ("instrument = 'x=3,y=3,z=3'", "do not line up"),
        ("[validate]\nfolds = 500", "fewer --folds"),
        ("tables = 'dce'\n[export]\nmodel = 'last'", "is latent"),
        ("[export]\nmodel = 'last'\nstates = '1234'", "--states"),
        ("[export]\nmodel = 'last'\ninstrument = 'EQ-5D-5L'", "Leave out the instrument"),
    ],
)
def test_a_mistake_in_the_last_step_is_found_before_the_first_fit(written, tmp_path, last, message):
    file = written(f"{START}[models.first]\n[models.last]\n{last}")
    with (
        mock.patch.object(Problem, "estimate", side_effect=AssertionError),
        mock.patch("jaxval.engine.run.memory.memory_limit", return_value=2**30),
        pytest.raises(jaxval.InputError, match=re.escape(message)),
    ):
        jaxval.run(file)
    assert not (tmp_path / "study-results").exists()


@pytest.mark.parametrize("obstacle", ["models/last", "export", "validation", "models.docx/inside", ".checkpoint"])
def test_a_folder_that_cannot_be_written_is_found_before_the_first_fit(written, tmp_path, obstacle):
    path = tmp_path / "study-results" / obstacle
    path.parent.mkdir(parents=True)
    path.touch()
    with mock.patch.object(Problem, "estimate", side_effect=AssertionError), pytest.raises(jaxval.InputError):
        jaxval.run(written(TWO_MODELS + SECTIONS))


@pytest.mark.long
@pytest.mark.optimised  # as the process that is killed is, or the last bits would differ
def test_norway_killed_in_its_last_model(shared, tmp_path, fitted):
    file = tmp_path / "norway.toml"
    file.write_text(
        f"""
        [tables]
        stacked = '{shared / "norway" / "stacked.csv"}'
        [fit]
        censor = -1
        [running]
        quiet = true
        [models."TTO only"]
        only = "tto"
        [models.National]
        form = "multiplicative"
        heteroskedastic = "mean"
        random_intercept = "tto"
        bootstrap = 10_000
        """
    )
    out = tmp_path / "killed"
    # Every batch is saved at once, and the run then waits, so that the kill cannot come too late on a fast machine.
    script = (
        "import time; from jaxval.cli import main; from jaxval.engine.run.checkpoint import Checkpoint\n"
        "add = Checkpoint.add\n"
        "Checkpoint.add = lambda self, batch: batch and (add(self, batch), self.flush(), time.sleep(600))\n"
        "main()"
    )
    with subprocess.Popen([sys.executable, "-c", script, "run", file, "--out", out]) as process:
        try:
            while not list(out.glob(".checkpoint/National/batches-*.npz")):
                assert process.poll() is None
                time.sleep(0.05)
        finally:
            process.kill()
    resumed = jaxval.run(file, out=out)
    assert fitted.call_count == 1 and resumed.fits["National"].bootstrap["requested"] == 10_000
    assert [note for note in resumed.notes if re.match(r"National: Bootstrap: resumed \d{1,3}(,\d+)? of 10,000", note)]
    jaxval.run(file, out=tmp_path / "whole")
    assert differing(tmp_path / "whole", out) == []
