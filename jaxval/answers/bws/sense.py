"""Whether picks, as they were read, follow the levels of the dimensions that they name."""

from __future__ import annotations

import numpy as np

from jaxval.answers.bws.picks import NO_PICK
from jaxval.data.direction import DECISIVE, standard_score
from jaxval.data.table import DOUBTFUL, REVERSED, Table
from jaxval.instruments import Instrument

_CLEAR = 3.5  # standard errors; every dimension is tried against every other


def agreement(picks: np.ndarray, severity: np.ndarray) -> np.ndarray:
    """For each task, how much more severe the worst is than the best, or without a worst than the state's average."""
    picked = np.take_along_axis(severity, picks, axis=1)
    other = severity.mean(1)
    if picks.shape[1] > 1:
        other = np.where(picks[:, 1] == NO_PICK, other, picked[:, 1])
    return np.where(picks[:, 0] == NO_PICK, 0.0, np.round(other - picked[:, 0], 9))


def check_picks(table: Table, name: str, picks: np.ndarray, severity: np.ndarray, instrument: Instrument) -> None:
    """`name` is the column of bests. `severity` runs from 0 to 1, and has shape (tasks, dimensions)."""
    follows = _following(picks, severity)
    other = follows.argmax(axis=1)
    astray = np.flatnonzero(
        (follows.max(axis=1) >= _CLEAR) & (np.abs(follows.diagonal()) < follows.max(axis=1) - DECISIVE)
    )
    if len(astray) > 1:
        dimensions = instrument.dimensions
        found = ", and ".join(f"of {dimensions[at]} those of {dimensions[other[at]]}" for at in astray[:2])
        table.warn(
            f"picks do not follow the levels of their own dimensions: picks {found}. Check that numbered picks and "
            f"the digits of each state are in the order {' '.join(dimensions)}. If the questionnaire had another "
            "order, write picks as names, or give that order in a column screen_order.",
            DOUBTFUL,
        )
        return
    signs = np.sign(agreement(picks, severity))
    if standard_score(signs) < -DECISIVE:
        table.warn(
            f"{table.called(name)} holds the more severe level in {(signs < 0).sum() / np.abs(signs).sum():.0%} "
            "of the tasks where levels differ. Check that best and worst are not swapped, and which way levels run.",
            REVERSED,
        )


def _following(picks: np.ndarray, severity: np.ndarray) -> np.ndarray:
    """In standard errors, how much each dimension (rows) is picked as worst when each (columns) is severe."""
    dimensions = np.arange(severity.shape[1])
    scores = -1.0 * (picks[:, :1] == dimensions)
    if picks.shape[1] > 1:
        scores += picks[:, 1:2] == dimensions
    centred = [each - each.mean(axis=0) for each in (scores, severity)]
    spread = np.outer(*(each.std(axis=0) for each in centred))
    return np.asarray(centred[0].T @ centred[1] / np.maximum(spread, 1e-9) / len(picks) ** 0.5)
