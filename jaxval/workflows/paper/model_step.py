"""One model of an analysis: read and checked before any model is fitted, and fitted later."""

from __future__ import annotations

import shutil
from dataclasses import dataclass, replace
from pathlib import Path

from jaxval.calls import computing
from jaxval.data.study import Study
from jaxval.errors import InputError
from jaxval.fitted.fit import Fit
from jaxval.options.run import Running
from jaxval.problem.problem import Problem
from jaxval.results.result import plain_options, provenance
from jaxval.resuming import Checkpoints
from jaxval.workflows.delivery import errors_noting
from jaxval.workflows.fit.entry import bootstrap_checkpoint, check_model, fit_study, read_study
from jaxval.workflows.fit.exclusions import with_exclusion_effects, without_excluded
from jaxval.workflows.paper.analysis_file import PlannedModel
from jaxval.workflows.paper.finished import CHECKPOINTS

_OUTDATED = "from other data or options"  # in the refusal of a checkpoint


@dataclass(frozen=True, eq=False)
class ModelStep:
    model: PlannedModel
    study: Study  # with everyone in it
    kept: Study  # without those who are excluded
    problem: Problem
    running: Running
    checkpoint_folder: Path
    owns_checkpoint: bool  # it is inside the output folder, so no other analysis has any claim to it

    @staticmethod
    def read(model: PlannedModel, out: Path) -> ModelStep:
        spec = model.spec
        folder = Path(model.running.checkpoint or out / CHECKPOINTS, model.folder)
        running = replace(model.running, checkpoint=str(folder) if spec.bootstrap else None)
        if not (spec.bootstrap or spec.bayes):
            running = replace(running, scheduler=None)  # it serves the other models' replicates, and the folds
        study = read_study(model.tables, spec, model.reading)
        # A model that is already finished needs no scheduler.
        with errors_noting(study), computing(running if running.scheduler is None else Running(device="cpu")):
            kept = without_excluded(study, spec, model.thresholds)
            problem = Problem.build(kept, spec)
        return ModelStep(model, study, kept, problem, running, folder, not model.running.checkpoint)

    def check(self) -> None:
        """Refuse now whatever the fit would refuse, including a device or scheduler that is not there."""
        with errors_noting(self.study), computing(self.running):
            check_model(self.problem, self.running)
        self._has_outdated_checkpoint()

    def _has_outdated_checkpoint(self) -> bool:
        """Whether this model was interrupted, and has changed since. Any other obstacle to resuming is an error."""
        if not self.model.spec.bootstrap:
            return False
        try:
            with computing(self.running):
                bootstrap_checkpoint(self.problem, Checkpoints(self.running, None))
        except InputError as error:
            if self.owns_checkpoint and _OUTDATED in str(error):
                return True
            raise
        return False

    def fit(self) -> tuple[Fit, Checkpoints, list[str]]:
        """The fit, the checkpoints to close once it is saved, and notes on what they held.

        The notes stay out of the fit, so that its files do not depend on whether it was interrupted.
        """
        model = self.model
        notes = []
        if self._has_outdated_checkpoint():
            self.discard_checkpoint()
            notes.append("its unfinished bootstrap was of other data or options, and so was begun again.")
        checkpoints = Checkpoints(self.running, None)
        with errors_noting(self.study), computing(self.running):
            fit = fit_study(self.kept, model.spec, self.running, checkpoints)
            if model.spec.exclude:
                fit = with_exclusion_effects(fit, self.study, model.thresholds, self.running)
        notes += [note for note in fit.notes if note.startswith("Bootstrap") and " checkpoint" in note]
        made_by = provenance(self.study, plain_options(model.tables, model.spec, model.thresholds, model.reading))
        fit = replace(
            fit,
            notes=tuple(note for note in fit.notes if note not in notes),
            _provenance={**fit._provenance, **made_by},
        )
        return fit, checkpoints, notes

    def discard_checkpoint(self) -> None:
        if self.owns_checkpoint:
            shutil.rmtree(self.checkpoint_folder, ignore_errors=True)
