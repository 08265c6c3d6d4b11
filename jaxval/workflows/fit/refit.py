"""`Fit.refit`: the same tables and options, with some changed."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxval.answers.registry import kinds
from jaxval.calls import announce, computing
from jaxval.cautions import Caution
from jaxval.errors import InputError
from jaxval.fitted.fit import Fit
from jaxval.options.declaring import split_options
from jaxval.options.reading import Reading
from jaxval.options.spec import Spec
from jaxval.options.thresholds import Thresholds
from jaxval.problem.problem import Problem
from jaxval.workflows.fit.entry import fit, read_study
from jaxval.workflows.fit.exclusions import without_excluded


def refit(earlier: Fit, changes: Mapping[str, Any]) -> Fit:
    options = dict(earlier._provenance.get("options", {}))
    given = {name: options.pop(name) for name in (*kinds(), "stacked") if name in options}
    # These two are objects, of which the record has only a description.
    options |= {name: getattr(earlier.spec, name) for name in ("instrument", "form") if name in options}
    sources = {name: _source(earlier, name, typed) for name, typed in given.items() if name not in changes}
    if not given:
        raise InputError("This fit does not record its tables. Call jaxval.fit with them.")
    files = " or ".join(str(source) for name, source in sources.items() if name not in earlier._frames)
    if files and len(sources) < len(given):
        # The record has one fingerprint, of all the tables together.
        text = f"With a table replaced, refit could not check that the answers in {files} are still those of the fit."
        announce([Caution("reading", text)])
    elif files and not _has_same_answers(earlier, sources, options):
        raise InputError(f"The answers in {files} have changed since this fit. To fit the new ones, call jaxval.fit.")
    return fit(**{**sources, **options, **changes})


def _source(earlier: Fit, name: str, typed: str) -> Any:
    if name in earlier._frames:
        return earlier._frames[name]
    if typed.startswith("<"):
        raise InputError(f"This fit's {name} table was a DataFrame, which is not saved. Give it: refit({name}=table).")
    # The record has each file's whole path too, which holds in any working folder.
    ending = [part for part in Path(typed).parts if part not in ("..", "~")]
    whole = (path for path in earlier._provenance.get("paths", ()) if list(Path(path).parts[-len(ending) :]) == ending)
    return next((path for path in sorted(whole, key=len) if Path(path).exists()), typed)


def _has_same_answers(earlier: Fit, sources: Mapping[str, Any], options: Mapping[str, Any]) -> bool:
    spec, thresholds, reading = split_options(options, Spec, Thresholds, Reading)
    with computing():
        problem = Problem.build(without_excluded(read_study(sources, spec, reading), spec, thresholds), spec)
    return earlier._provenance.get("answers_fingerprint") in (None, problem.answers_fingerprint)
