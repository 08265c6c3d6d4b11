"""Random-effects GLS of TTO answers."""

from __future__ import annotations

from dataclasses import replace

import jax
import numpy as np

from jaxval.engine.estimators.closed_form import RandomEffectsGLS
from jaxval.engine.estimators.estimate import Failure
from jaxval.layout import ANCHOR_KIND
from jaxval.models.joint import EncodedTable
from jaxval.models.rows import Answers, Rows
from jaxval.numerics.compiling import quick_program
from jaxval.numerics.trees import Array, pytree
from jaxval.problem.model import Restricted
from jaxval.problem.stages.stage import ClosedFormStage

_VARIANCES = 2  # the last free parameters: log σ, and the intercept's variance


@pytree
class GLSStage(ClosedFormStage):
    known: Array  # the part of each row's loss that is fixed
    rows: Rows
    unanswered: RandomEffectsGLS

    @staticmethod
    def build(restricted: Restricted, table: EncodedTable, respondents: int) -> GLSStage:
        joint = restricted.joint
        converter = restricted.restriction.converter

        def loss(free: Array) -> Array:
            return joint.loss(joint.unpack(converter.expand(free)), table.states)

        linearised = quick_program(lambda at: (loss(at), jax.jacfwd(loss)(at)))
        known, jacobian = jax.device_get(linearised(np.zeros(converter.size)))
        state = table.rows.slots[:, 0]
        unanswered = RandomEffectsGLS.unanswered(jacobian[:, :-_VARIANCES], state, table.rows.respondent, respondents)
        return GLSStage(known[state], table.rows, unanswered)

    @property
    def cost(self) -> int:
        panel = self.unanswered.panel
        return int(panel.means.size * panel.design.shape[1])

    @property
    def _losses(self) -> Array:
        return 1 - self.rows.answers["upper"] - self.known

    def with_answers(self, answers: Answers) -> GLSStage:
        return replace(self, rows=replace(self.rows, answers=answers[ANCHOR_KIND]))

    def estimator(self) -> RandomEffectsGLS:
        return self.unanswered.answered(self._losses)

    def refit(self, kept: np.ndarray, weights: np.ndarray) -> np.ndarray:
        design = np.asarray(self.unanswered.panel.design)
        fold = RandomEffectsGLS.unanswered(design, self.rows.slots[kept, 0], self.rows.respondent[kept], len(weights))
        result = fold.answered(self._losses[kept]).fit(weights)
        return np.full(design.shape[1] + _VARIANCES, np.nan) if isinstance(result, Failure) else result.params
