"""Kinds whose answer is a state's value itself."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from jaxval.answers.kind import AnswerKind
from jaxval.models.censoring import censored
from jaxval.old_checkpoints import released_content

if TYPE_CHECKING:
    from jaxval.models.cardinal import Cardinal
    from jaxval.models.rows import Columns


class ValueKind(AnswerKind):
    """`prepare` gives each row `value`, its bounds `lower` and `upper`, and `exposure`. The response is a `Cardinal`.

    Fits and cross-validations then set the states' observed means beside their values.
    """

    label: str  # of its answers in a chart
    sets_scale = True

    def content_columns(self, frame: pd.DataFrame) -> list[str]:
        return released_content(self.state_columns(frame))

    def encode_answers(self, frame: pd.DataFrame, response: Cardinal) -> Columns:
        if "lower" not in frame:
            return {}
        lower, upper = (frame[bound].to_numpy(float) for bound in ("lower", "upper"))
        lower, upper = censored(lower, upper, response.censor, response.censor_above)
        return {"lower": lower, "upper": upper, "exposure": frame["exposure"].to_numpy(float)}


def with_exact_values(frame: pd.DataFrame, value: object) -> pd.DataFrame:
    return frame.assign(value=value, lower=value, upper=value, exposure=1.0)
