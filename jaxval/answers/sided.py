"""Kinds in which a task shows alternatives side by side, and the answer is a choice."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxval.answers.kind import AnswerKind
from jaxval.old_checkpoints import released_content
from jaxval.options.spec import Spec

if TYPE_CHECKING:
    from jaxval.models.response import Discrete
    from jaxval.models.rows import Columns


def side_columns(frame: pd.DataFrame, role: str) -> list[str]:
    """Such as state_a, state_b and state_c."""
    return sorted(column for column in frame.columns if re.fullmatch(f"{role}_[a-z]", str(column)))


class SidedKind(AnswerKind):
    """The frame has `state_a`, `state_b`... and `choice`, which names one of the outcomes of a `Discrete` response."""

    answer_columns = ("choice",)

    def state_columns(self, frame: pd.DataFrame) -> list[str]:
        return side_columns(frame, "state")

    def content_columns(self, frame: pd.DataFrame) -> list[str]:
        return released_content(self.state_columns(frame))

    def encode_answers(self, frame: pd.DataFrame, response: Discrete) -> Columns:
        if "choice" not in frame:
            return {}
        return {"choice": pd.Index(response.outcomes).get_indexer(frame["choice"]).astype(np.int32)}

    def decode(
        self, frame: pd.DataFrame, answers: Columns, response: Discrete, spec: Spec
    ) -> tuple[pd.DataFrame, list[str]]:
        return frame.assign(choice=np.array(response.outcomes)[answers["choice"]]), []
