"""Ranking models on the folds that all of them fitted."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxval.cautions import Caution, carried, prefixed, with_codes
from jaxval.data.study import Study
from jaxval.errors import FitError
from jaxval.fitted.model_checks import specification_warnings
from jaxval.numerics.memory_maps import make_room
from jaxval.options.run import Running
from jaxval.options.spec import Spec
from jaxval.options.validate import Validating
from jaxval.people.folds import fit_whole
from jaxval.people.views import Mixture
from jaxval.problem.problem import Problem
from jaxval.problem.unused import unused_options
from jaxval.results.validate import Validation
from jaxval.workflows.validate.held_out import held_out, prediction_errors
from jaxval.workflows.validate.splitting import make_folds

_STATE_COLUMNS = ["by", "model", "table", "state", "answers", "observed", "predicted"]


def rank_models(study: Study, specs: Mapping[str, Spec], asked: Validating, running: Running) -> Validation:
    problems = {name: Problem.build(study, spec) for name, spec in specs.items()}
    estimates = {}
    for name, problem in problems.items():
        make_room()
        try:
            estimates[name] = fit_whole(problem, running)
        except FitError as error:
            error.add_note(f'This is "{name}", fitted to all the answers.')
            raise
    first = next(iter(problems.values()))
    rows = []
    states = []
    folds = []
    warnings: list[str] = []
    for by in dict.fromkeys(asked.by):
        labels, removed = make_folds(first, by, asked.folds)
        runs = {
            name: held_out(name, problem, estimates[name], labels, removed, running)
            for name, problem in problems.items()
        }
        usable = [run.folds["converged"] for run in runs.values() if run.folds["converged"].any()]
        common = np.flatnonzero(np.all(usable, axis=0)) if usable else np.zeros(0, int)
        for name, run in runs.items():
            failed = run.folds.loc[~run.folds["converged"], "fold"]
            scored = common if len(failed) < len(labels) else common[:0]
            errors, means = prediction_errors(run.answers[run.answers["fold"].isin(scored)])
            counts = {"parameters": run.parameters, "folds": len(labels), "failed": len(failed)}
            loglik = run.folds["loglik"].iloc[scored].sum(min_count=1)
            rows.append({"by": by, "model": name, **counts, **errors, "loglik": loglik})
            states.append(means.assign(by=by, model=name)[_STATE_COLUMNS])
            folds.append(run.folds.assign(by=by, model=name)[["by", "model", *run.folds]])
            if len(failed):
                warnings.append(
                    Caution(
                        "failed-folds",
                        f"{name}, by {by}: {len(failed)} of {len(labels)} folds had no estimate "
                        f"({', '.join(failed[:8])}{'...' if len(failed) > 8 else ''}). Models are compared on the "
                        f"{len(common)} that all fitted.",
                    )
                )
    ranking = pd.DataFrame(rows).astype({"state_mae": float, "state_rmse": float})
    criterion = "state_rmse" if ranking["state_rmse"].notna().any() else "loglik"
    notes = list(first.study.notes)
    if criterion != "loglik" and _differ_in_people(problems) and not _incomparable(problems):
        criterion = "loglik"
        notes.append("Models are ranked by loglik, since states' means cannot show how people differ.")
    for name, whole in estimates.items():
        if isinstance(whole, Mixture):
            notes += [f"{name}: {note}" for note in whole.fold_notes]
            warnings += carried(whole.outcome.warnings, f"{name}, fitted to all the answers")
    order = ranking.groupby("by")[criterion].rank(method="min", ascending=criterion != "loglik")
    ranking.insert(1, "rank", order.astype("Int64"))
    ranking = ranking.iloc[np.lexsort((order, pd.factorize(ranking["by"])[0]))].reset_index(drop=True)
    tables = (pd.concat(frames, ignore_index=True) for frames in (states, folds))
    states_table, folds_table = tables
    warnings = [*with_codes(study.warnings, "reading"), *warnings, *_incomparable(problems), *_of_models(problems)]
    return Validation(
        instrument=study.instrument,
        criterion=criterion,
        ranking=ranking,
        states=states_table,
        folds=folds_table,
        notes=(*notes,),
        warnings=(*warnings,),
    )


def _differ_in_people(problems: Mapping[str, Problem]) -> bool:
    """Whether the models spread people differently, and all have a likelihood by which to tell."""
    specs = [problem.model.spec for problem in problems.values()]
    spreads = {(spec.mixed, spec.mixed_terms, spec.classes, spec.random_responders) for spec in specs}
    return len(spreads) > 1 and all(spec.estimator == "ml" for spec in specs)


def _incomparable(problems: Mapping[str, Problem]) -> list[str]:
    def differ(*names: str) -> bool:
        return len({tuple(getattr(p.model.spec, name) for name in names) for p in problems.values()}) > 1

    kinds = {(p.model.layout.kinds, any(r.composite for r in p.model.main.joint.responses)) for p in problems.values()}
    messages = {
        "The models turn answers into values by different rules, so their errors are against different values.": (
            differ("worse_than_dead", "horizon", "lead_time", "sg_gamma")
        ),
        "The models differ in censoring or in what their likelihood covers, so their loglik cannot be compared.": (
            differ("censor", "censor_above") or len(kinds) > 1
        ),
    }
    return [Caution("incomparable", message) for message, applies in messages.items() if applies]


def _of_models(problems: Mapping[str, Problem]) -> list[str]:
    """What `fit` would say of each model's options. A warning that all models share is given once."""
    found = {
        name: [*unused_options(each.study, each.model.spec, each.model.layout), *specification_warnings(each.model)]
        for name, each in problems.items()
    }
    warnings = []
    for name, own in found.items():
        for warning in own:
            shared = all(warning in others for others in found.values())
            warnings.append(warning if shared else prefixed(name, warning))
    return list(dict.fromkeys(warnings))
