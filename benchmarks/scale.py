"""Whole commands, a million replicates, two cores against one, and growth with the size of a study."""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import Figure, best_of, peak_gigabytes, require_equal, timed

_HYBRID = {"censor": -1, "heteroskedastic": "levels"}
_NATIONAL = "--form multiplicative --censor=-1 --heteroskedastic mean --random-intercept tto --weights weight"
_RESPONDENTS = 1237


def _process(words: list[str], cache: str) -> tuple[float, float, str]:
    """Seconds, peak gigabytes and standard output of a new Python process."""
    start, environment = time.perf_counter(), {**os.environ, "XDG_CACHE_HOME": cache}
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        process = subprocess.Popen([sys.executable, *words], env=environment, stdout=output, stderr=errors)
        _, status, usage = os.wait4(process.pid, 0)
        output.seek(0), errors.seek(0)
        if status:
            raise SystemExit(f"{' '.join(words)} failed:\n{errors.read()}")
        return time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9, output.read()


def _commands(folder: Path, scratch: str) -> list[Figure]:
    def fit(flags: str) -> tuple[float, float, dict[str, int]]:
        tables = [f"--{kind}={folder / kind}.csv" for kind in ("tto", "dce")]
        seconds, memory, _ = _process(["-m", "jaxval", "fit", *tables, *flags.split(), f"--out={scratch}/out"], scratch)
        return seconds, memory, json.loads(Path(scratch, "out", "fit.json").read_text())["bootstrap"]

    hybrid, job = "--censor=-1 --heteroskedastic levels", f"{_NATIONAL} --bootstrap 10000 --seed 1"
    cold, warm = fit(hybrid)[0], min(fit(hybrid)[0] for _ in range(5))
    imports = min(_process(["-c", "import jax, pandas, matplotlib.pyplot"], scratch)[0] for _ in range(5))
    (first, _, _), (again, memory, counts) = fit(job), fit(job)
    values = pd.read_csv(f"{scratch}/out/value_set.csv").merge(pd.read_csv(folder / "published.csv"), on="state")
    gap = (values["value"] - values["utility"]).abs().max()
    seconds, peak, million = fit(f"{hybrid} --bootstrap 1000000")
    return [
        Figure(
            "Command: hybrid fit and report, over Python's imports",
            warm / imports,
            "×",
            3,
            f"{warm:.2f} s against {imports:.2f} s; {cold:.1f} s with no cache",
            at_most=True,
        ),
        Figure(
            "Command: national value set, 10,000 replicates",
            again,
            "s",
            detail=f"{first:.0f} s with no cache; {memory:.2f} GB; {counts['failed']} failed, {counts['rescued']} "
            f"refitted; every state within {gap:.3f} of the published value",
        ),
        Figure("Command: a million replicates", peak, "GB", 2, f"{seconds:.0f} s; {million['failed']} failed", True),
    ]


def _platform() -> None:
    """Run in a new process, so that this one holds no accelerator's memory."""
    import jax

    print(json.dumps([jax.default_backend()]))


def _on_cores(folder: str, count: str) -> None:
    """Run in a new process, which is held to some cores before JAX starts its threads."""
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(count)])
    from benchmarks.support.replicates import Timed

    run = Timed.run({kind: Path(folder, f"{kind}.csv") for kind in ("tto", "dce")}, 15_000, **_HYBRID)
    print(json.dumps([run.seconds, run.params[::1000].tolist()]))


def _sized(folder: str, repeats: str) -> None:
    """Run in a new process: seconds to read and fit, seconds a replicate, and gigabytes beyond the imports."""
    import jaxval
    from benchmarks.support.replicates import Timed

    warnings.simplefilter("ignore")
    tables, imports = {kind: Path(folder, f"{kind}.csv") for kind in ("tto", "dce")}, peak_gigabytes()
    timed(lambda: jaxval.fit(**tables, **_HYBRID))
    seconds = best_of(lambda: jaxval.fit(**tables, **_HYBRID), int(repeats))[0]
    print(json.dumps([seconds, Timed.run(tables, None, **_HYBRID).seconds, peak_gigabytes() - imports]))


def _write_study(folder: str, source: str, multiple: str, distinct: str) -> None:
    """Run in a new process: a simulated study with Norway's tasks and fit, or with every pair drawn afresh."""
    import jaxval

    warnings.simplefilter("ignore")
    tables, size = {kind: Path(source, f"{kind}.csv") for kind in ("tto", "dce")}, _RESPONDENTS * int(multiple)
    options = {"truth": jaxval.fit(**tables, **_HYBRID), "true_censor_above": 1, "true_heaping": 0.05}
    study = jaxval.draw_study(**tables, respondents=size, **options)
    if distinct == "distinct":
        codes, rows = options["truth"].value_set["state"].to_numpy(), len(study["dce"])
        first, second = np.triu_indices(len(codes), 1)
        pairs = np.random.default_rng(0).choice(len(first), rows, replace=False)
        dce = study["dce"].assign(state_a=codes[first[pairs]], state_b=codes[second[pairs]])
        study = jaxval.draw_study(study["tto"], dce, **options)
    for kind, table in study.items():
        table.to_csv(Path(folder, f"{kind}.csv"), index=False)


def _call(function: str, *arguments: object) -> list:
    with tempfile.TemporaryDirectory() as cache:
        printed = _process(["-m", "benchmarks.scale", function, *map(str, arguments)], cache)[2]
    return json.loads(printed or "[]")


def _cores(folder: Path) -> list[Figure]:
    if len(os.sched_getaffinity(0)) < 2 or _call("_platform") != ["cpu"]:
        return [Figure("Two cores over one", float("nan"), "", detail="not run: it needs two cores and no accelerator")]
    # A shared host takes cores away in bursts, so the two take turns, and each is given its best.
    rounds = [[_call("_on_cores", folder, count) for count in (1, 2)] for _ in range(3)]
    (one, alone), (two, shared) = (min(runs) for runs in zip(*rounds, strict=True))
    agreement = require_equal("Cores", np.abs(np.subtract(alone, shared)).max(), 1e-6)
    return [
        Figure("Two cores over one", one / two, "×", 1.6, f"{two * 1e3:.3f} against {one * 1e3:.3f} ms; {agreement}")
    ]


def _growth(folder: Path, scratch: str, tasks: str) -> list[Figure]:
    studies = {multiple: Path(scratch, f"{tasks}-{multiple}") for multiple in (1, 10, 100)}
    for multiple, study in studies.items():
        study.mkdir()
        _call("_write_study", study, folder, multiple, tasks)
    # A shared host's speed drifts, so the smaller sizes run before and after the largest, and have their best times.
    # The largest runs once, and a slow run can only make its growth look worse.
    runs: dict[int, list[list]] = {multiple: [] for multiple in studies}
    for multiple, repeats in ((1, 3), (10, 2), (100, 1), (10, 2), (1, 3)):
        runs[multiple].append(_call("_sized", studies[multiple], repeats))
    measured = np.array([[*np.min(each, 0)[:2], np.max(each, 0)[2]] for each in runs.values()])
    figures, label = [], "every pair distinct" if tasks == "distinct" else "Norway's tasks"
    quantities = (("fit", "s", 1), ("replicate", "ms", 1e3), ("memory", "GB", 1))
    for (name, unit, factor), values in zip(quantities, measured.T, strict=True):
        detail = f"{', '.join(f'{value * factor:.3g}' for value in values)} {unit} at 1×, 10× and 100× the rows"
        figures += [
            Figure(f"Growth at 10×, {label}: {name}", values[1] / values[0], "×", 10, at_most=True),
            Figure(f"Growth at 100×, {label}: {name}", values[2] / values[0], "×", 100, detail, True),
        ]
    return figures


def run(data: Path) -> list[Figure]:
    folder = data / "norway"
    with tempfile.TemporaryDirectory() as scratch:
        figures = [*_commands(folder, scratch), *_cores(folder)]
        return figures + _growth(folder, scratch, "shared") + _growth(folder, scratch, "distinct")


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
