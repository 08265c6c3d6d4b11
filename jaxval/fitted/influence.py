"""Each respondent's influence on a fit, kept so that two fits of the same people can be compared."""

from __future__ import annotations

import io
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxval.archives import read_arrays
from jaxval.calls import computing
from jaxval.data.labels import label_of
from jaxval.errors import InputError
from jaxval.fitted.fit import Fit
from jaxval.instruments import DEAD
from jaxval.problem.uncertainty import Uncertainty

FILE = "influence.npz"
FORMAT_VERSION = 1
_MOST_NUMBERS = 5_000_000


def influence_file(people: pd.Index, influence: np.ndarray | None) -> dict[str, bytes]:
    """The attachment, in which a hash stands for each label. Empty for a very large study."""
    if influence is None or influence.size > _MOST_NUMBERS or len(people) < 2:
        return {}
    stream = io.BytesIO()
    np.savez(
        stream,
        format_version=FORMAT_VERSION,
        respondents=pd.util.hash_array(np.array([label_of(person) for person in people], object)),
        influence=(influence * np.sqrt(len(people) / (len(people) - 1))).astype(np.float32),
    )
    return {FILE: stream.getvalue()}


def _stored(fit: Fit) -> pd.DataFrame:
    try:
        arrays = read_arrays(io.BytesIO(fit._attachments[FILE]))
        if arrays["format_version"] != FORMAT_VERSION or arrays["influence"].shape[1:] != fit._estimates.point.shape:
            raise ValueError("another format or shape")
        return pd.DataFrame(arrays["influence"].astype(float), arrays["respondents"])
    except (KeyError, ValueError) as error:
        raise InputError(f"The fit's {FILE} is damaged or from a newer jaxval ({error}). Fit again.") from None


def paired_errors(first: Fit, second: Fit, states: Sequence[str]) -> np.ndarray | None:
    """The standard error of each state's difference. None unless both fits record a respondent that they share.

    Labels that two unrelated studies both use do no harm: such influences are uncorrelated.
    """
    if FILE not in first._attachments or FILE not in second._attachments:
        return None
    influences = [_stored(first), _stored(second)]
    if influences[0].index.intersection(influences[1].index).empty:
        return None
    both = pd.concat(influences, axis=1).fillna(0.0).to_numpy()
    alive = np.array(states) != DEAD
    levels = first.instrument.parse_all(states)[alive]
    with computing():
        one, other = (Uncertainty(fit._model, fit._estimates, "delta").linearised(levels)[1] for fit in (first, second))
    errors = np.zeros(len(states))
    root = np.asarray(np.linalg.qr(both, mode="r"))
    errors[alive] = np.linalg.norm(np.hstack([one, -other]) @ root.T, axis=1)
    errors[alive] = np.hypot(errors[alive], _given_errors(first, second, one[:, -1], other[:, -1]))
    return errors


def _given_errors(first: Fit, second: Fit, one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """What `--worst-se` adds, from each fit's derivatives in its worst value. The same figures are one estimate."""
    one = one * (first.spec.worst_se or 0.0)
    other = other * (second.spec.worst_se or 0.0)
    same = first.spec.anchor == second.spec.anchor and first.spec.worst_se == second.spec.worst_se
    return one - other if same else np.hypot(one, other)
