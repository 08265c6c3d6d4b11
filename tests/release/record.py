"""Record the newest release: its results, its public names and its stored formats. A record is never rewritten.

Add the release to releases.py, and write its new inputs below. Then, from the project's root:

    mkdir ../released && git archive COMMIT jaxval | tar -x -C ../released
    PYTHONPATH=../released:. python -P -m tests.release.record
"""

import contextlib
import json
import re
import shutil
import tempfile
from pathlib import Path
from unittest import mock

from jaxval.engine.run import checkpoint
from tests.families import LOSSES, draw, study_of
from tests.release import jobs
from tests.release.releases import RELEASES

RELEASE = RELEASES[-1]
SECTIONS = ("tables", "reading", "exclusions", "fit", "running", "models.one", "validate", "table", "export")
ANALYSIS = """\
[tables]
tto = "mapping-tto.csv"
dce = "mapping-dce.csv"

[reading]
value-range = "-inf,inf"

[exclusions]
exclude = ["tto-inconsistent"]
inconsistent_pairs = 3

[fit]
instrument = "a=3,b=3,c=3"
censor = -0.3

[running]
quiet = true

[models.Tobit]
tables = ["tto"]

[models."No censoring"]
tables = ["tto"]
censor = ""

[models.Hybrid]

[validate]
by = "respondent"
folds = 3

[table]
digits = 2

[export]
model = "Hybrid"
formats = ["csv", "draws"]
draws = 5
"""


def write_inputs(folder):
    """Simulated answers. They are kept, so that a change to the simulator cannot move the recorded fits."""
    hybrid = LOSSES | {"sigma": 0.15, "theta": 4}
    studies = {
        "picks": {"bws": study_of("best-worst on a power mapping")["bws"]},
        "scale": {"tto": study_of("censored random scale hybrid")["tto"]},
        "lives": study_of("discounted lives and trades"),
        "varied-years": draw(["years"], LOSSES | {"theta": 0.6}, 200, true_heterogeneity=0.7),
        "varied": draw(["tto"], LOSSES | {"sigma": 0.1}, 30, true_heterogeneity=0.5),
        "careless": draw(["tto", "dce"], hybrid, censor=-0.3, true_random_responders=0.15),
    }
    folder.mkdir(parents=True)
    for name, tables in studies.items():
        for kind, table in tables.items():
            table.to_csv(folder / f"{name}-{kind}.csv", index=False, float_format="%.4g", lineterminator="\n")
    (folder / "analysis.toml").write_text(ANALYSIS)


def save(name, content):
    """One line for each innermost list, so that a table reads as rows."""
    text = json.dumps(content, indent=1, ensure_ascii=False)
    text = re.sub(r"\[\n[^][{}]*\]", lambda found: re.sub(r"\n *", "", found[0]), text)
    (RELEASE.records / f"{name}.json").write_text(text + "\n", "utf-8")


def is_called_by_users(name):
    """Of the other classes, users only receive instances or write subclasses."""
    return name.rpartition(".")[2].islower() or name in ("Instrument", "CustomForm", "extend.Parameter")


def toml_keys(flags):
    named = {word.removeprefix("--").replace("-", "_") for words in flags.values() for word in words}
    possible = sorted({*filter(str.isidentifier, named), "model", "tables"})
    keys = {section: [key for key in possible if jobs.takes_key(section, key)] for section in SECTIONS}
    return {"": ["out"], **keys}  # the first is the top of the file


def keep_half_a_checkpoint(job):
    stored = jobs.STORED / RELEASE.checkpoints[job]
    with (
        mock.patch.object(checkpoint.Checkpoint, "discard"),
        mock.patch.object(checkpoint, "_SECONDS_BETWEEN_SAVES", -1),
        mock.patch.multiple("jaxval.fitted.replicates", _NUMBERS_A_RANGE=1, _BATCHES_A_RANGE=1),
    ):
        jobs.run(job, f"resumable-{job}", f"--checkpoint={stored}", "--workers=1")
    for path in sorted(stored.rglob("batches-*.npz"))[1::2]:
        path.unlink()


def main():
    write_inputs(RELEASE.records / "inputs")
    with tempfile.TemporaryDirectory(prefix="study-") as scratch, contextlib.chdir(scratch):
        jobs.gather_inputs(".")
        surface = jobs.surface()
        arguments = {name: each for name, each in surface["arguments"].items() if is_called_by_users(name)}
        save("surface", surface | {"arguments": arguments, "keys": toml_keys(surface["flags"])})
        for job in RELEASE.jobs:
            result = jobs.run(job, job)
            save(job, {"members": jobs.members(result), "files": jobs.folder_record(job)})
            if job in RELEASE.saved:
                Path(job, "report.html").unlink()
                shutil.copytree(job, jobs.STORED / RELEASE.saved[job])
                shutil.copytree(job, RELEASE.saved[job])
            if job in RELEASE.checkpoints:
                keep_half_a_checkpoint(job)
        for job, compute in RELEASE.python.items():
            results, tables = compute()
            members = {name: jobs.members(result) for name, result in results.items()}
            save(job, {"members": members, "tables": {name: jobs.table_record(t) for name, t in tables.items()}})


if __name__ == "__main__":
    main()
