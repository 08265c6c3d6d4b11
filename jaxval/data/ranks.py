"""Rankings, one row a ranked state."""

from __future__ import annotations

import numpy as np
import pandas as pd

from jaxval.data.direction import DECISIVE, severity_trend
from jaxval.data.reading import MAX_RANKED
from jaxval.data.states import States
from jaxval.data.table import Table, count, rows_named


def ranking_ids(table: Table) -> np.ndarray:
    """One integer for each ranking: a respondent's rows, split by the `ranking` column if there is one."""
    return _groups(table, table.find("respondent") or table.find("block"), _ranking_column(table))


def _groups(table: Table, *columns: str | None) -> np.ndarray:
    keys = [pd.factorize(table.labels(name))[0] for name in columns if name] or [np.zeros(len(table), dtype=int)]
    return pd.factorize(keys[0] * (int(keys[-1].max()) + 1) + keys[-1])[0]


def _ranking_column(table: Table) -> str | None:
    """The column that tells rankings apart. One that only counts a respondent's rows does not."""
    name = table.find("ranking")
    return name if name and _groups(table, table.find("respondent"), name).max() + 1 < len(table) else None


def read_rank(table: Table, states: States, answers: dict[str, str]) -> dict[str, np.ndarray]:
    codes, ranking = states.read(table), ranking_ids(table)
    column = states.columns(table)[0]
    if name := _ranking_column(table):
        table.claim(name, "ranking")
    twice = pd.DataFrame({"ranking": ranking, "state": codes}).duplicated().to_numpy()
    if twice.any():
        at = int(twice.argmax())
        first = table.rows[((ranking == ranking[at]) & (codes == codes[at])).argmax()]
        raise table.error(
            at,
            column,
            f"{codes[at]} is in one ranking twice (first in row {first}). Remove one, or add a column "
            '"ranking" that tells a respondent\'s rankings apart.',
        )
    table.refuse(
        np.bincount(ranking)[ranking] > MAX_RANKED,
        column,
        f'this ranking has more states than the limit of {MAX_RANKED}. Add a column "ranking" that splits it.',
    )
    if not answers:
        return {"state": codes, "ranking": ranking}
    name = table.claim(answers["rank"], "rank")
    given = ~table.unanswered(name)
    ranks = np.full(len(table), np.nan)
    ranks[given] = table.take(given).numbers(name)
    table.refuse(np.isinf(ranks) | (ranks < 0), name, "{cell} is not a rank. Write 1 for the best state, then 2...")
    if not given.all():
        table.warn(
            f"{count(int((~given).sum()), 'state')} without a rank ({rows_named(table.rows[~given])}): read as "
            "shown, and worse than all ranked states. Remove the rows if they were not shown."
        )
    correlation, z = severity_trend(codes, ranks)
    if z <= -DECISIVE:
        table.warn(
            f'worse states have better ranks in "{name}" (rank correlation {correlation:.2f}). '
            "Rank 1 must be the best state: reverse the column if it is the worst."
        )
    return {"state": codes, "rank": ranks, "ranking": ranking}
