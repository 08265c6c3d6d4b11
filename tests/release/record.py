"""Record a release: its results, its public names and its stored formats. What is recorded is never rewritten.

Run it with that release's source first on the path, from any other folder:

    git worktree add ../released COMMIT
    cd ../released && PYTHONPATH=. python PATH/TO/tests/release/record.py
"""

import contextlib
import json
import re
import shutil
import tempfile
from pathlib import Path
from unittest import mock

import jobs
import numpy as np
import pandas as pd

from jaxval.engine import checkpoint
from tests.families import FAMILIES, LOSSES, STATES, draw, study_of

STUDIES = dict(zip(jobs.FAMILIES, FAMILIES, strict=False))  # later families follow those of the release


def write_inputs(folder):
    """Simulated answers. They are kept, so that a change to the simulator cannot move the recorded fits."""
    tables = {f"{job}-{kind}": table for job, family in STUDIES.items() for kind, table in study_of(family).items()}
    for name in ("mapping-tto", "mapping-dce"):
        person = tables[name]["respondent"]
        tables[name] = tables[name].assign(weight=0.5 + person % 3 / 2, site=np.where(person % 7 < 3, "north", "south"))
    tto = tables["mapping-tto"][["respondent", "state", "value"]]
    value = tto["value"].clip(-0.9, 1).round(1)
    tables["years-tto"] = tto.drop(columns="value").assign(years=10 * (value + (value < 0)), worse_than_dead=value < 0)
    tables["classes-tto"] = tto.assign(value=np.where(tto["respondent"] % 3, tto["value"], (1 + tto["value"]) / 2))
    tables["few-tto"] = tto[tto["respondent"] <= 24]
    varied = draw(["dce"], LOSSES | {"theta": 4}, 400, anchor="worst=-0.2", true_heterogeneity=0.7)
    tables["mixed-dce"] = varied["dce"]
    tables["patients"] = pd.DataFrame({"state": STATES[1:13], "arm": ["new", "usual"] * 6})
    tables["values"] = pd.DataFrame({"state": STATES, "value": [1.6 - sum(map(int, s)) / 5 for s in STATES]})
    folder.mkdir(parents=True)
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False, float_format="%.4g", lineterminator="\n")


def save(name, content):
    """One line for each innermost list, so that a table reads as rows."""
    text = json.dumps(content, indent=1, ensure_ascii=False)
    text = re.sub(r"\[\n[^][{}]*\]", lambda found: re.sub(r"\n *", "", found[0]), text)
    (jobs.RECORDS / f"{name}.json").write_text(text + "\n", "utf-8")


def keep_half_a_checkpoint(job):
    stored = jobs.STORED / jobs.CHECKPOINTS[job]
    with (
        mock.patch.object(checkpoint.Checkpoint, "discard"),
        mock.patch.object(checkpoint, "_SECONDS_BETWEEN_SAVES", -1),
    ):
        small_ranges = mock.patch.multiple("jaxval.api.resampling", _NUMBERS_A_RANGE=1, _BATCHES_A_RANGE=1)
        with small_ranges:
            jobs.run(job, f"resumable-{job}", f"--checkpoint={stored}", "--workers=1")
    for path in sorted(stored.rglob("batches-*.npz"))[1::2]:
        path.unlink()


def main():
    write_inputs(jobs.RECORDS / "inputs")
    save("surface", jobs.surface())
    with tempfile.TemporaryDirectory(prefix="study-") as scratch, contextlib.chdir(scratch):
        shutil.copytree(jobs.RECORDS / "inputs", ".", dirs_exist_ok=True)
        shutil.copytree(jobs.STORED / "fit-1", "fit-1")
        results, tables = jobs.python_only()
        members = {name: jobs.members(result) for name, result in results.items()}
        save("python", {"members": members, "tables": {name: jobs.table_record(t) for name, t in tables.items()}})
        for job in jobs.JOBS:
            result = jobs.run(job, job)
            save(job, {"members": jobs.members(result), "files": jobs.folder_record(job)})
            if job in jobs.SAVED:
                Path(job, "report.html").unlink()
                shutil.copytree(job, jobs.STORED / jobs.SAVED[job])
            if job in jobs.CHECKPOINTS:
                keep_half_a_checkpoint(job)


if __name__ == "__main__":
    main()
