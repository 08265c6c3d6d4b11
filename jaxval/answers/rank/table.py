"""Rankings, one row a ranked state or life."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxval.data import names
from jaxval.data.choices.durations import read_durations
from jaxval.data.direction import DECISIVE, severity_trend
from jaxval.data.guesses import varies_within
from jaxval.data.layouts.flags import flag_column, read_flags, warn_of_opt_out
from jaxval.data.layouts.unread import check_rows
from jaxval.data.layouts.wide import from_state_headers
from jaxval.data.phrases import count, rows_named, typed_as
from jaxval.data.reader import AnswerColumns, Reader, TidyColumns
from jaxval.data.states.columns import StateReader
from jaxval.data.table import DOUBTFUL, REVERSED, Table
from jaxval.instruments import DEAD
from jaxval.options.reading import MAX_RANKED

_MOST_DURATIONS = 50  # in a design; measured times have more


class RankingReader(Reader):
    answer_roles = ("rank",)

    def reshape(self, table: Table, states: StateReader) -> Table:
        return from_state_headers(super().reshape(table, states), states, "rank")

    def answer_columns(self, table: Table) -> AnswerColumns:
        if table.find("rank") is None and "ranking" in table.keys and not _numbers_rankings(table):
            table.map_column("rank", table.find("ranking") or "")
        return super().answer_columns(table)

    def usable_rows(self, table: Table, states: StateReader, answers: AnswerColumns) -> Table:
        return super().usable_rows(_offered_rows(table, states, answers), states, answers)

    def unanswered(self, table: Table, answers: AnswerColumns) -> np.ndarray:
        """The rows of rankings in which no state has a rank."""
        empty = super().unanswered(table, answers)
        if not answers or not empty.any():
            return empty
        ranking = ranking_ids(table)
        return np.bincount(ranking, ~empty)[ranking] == 0

    def read(self, table: Table, states: StateReader, answers: AnswerColumns, required: bool) -> TidyColumns:
        return _read(table, states, answers)


def ranking_ids(table: Table) -> np.ndarray:
    """One integer for each ranking: a respondent's rows, split by the `ranking` column if there is one."""
    owner = table.find("respondent")
    if owner is None and (owner := table.find("block")):
        table.consult(owner, "block")
    return _groups(table, owner, _ranking_column(table))


def _numbers_rankings(table: Table) -> bool:
    """Whether the column "ranking" tells rankings apart, as in a table of tasks. As ranks, every one would be tied."""
    owner = table.find("respondent") or table.find("block")
    name = table.find("ranking")
    if name is None or table.columns[name].empty().any():
        return False
    cells = pd.DataFrame({each: table.columns[each].codes for each in (owner, name) if each})
    return bool(cells.duplicated(keep=False).all())


def _groups(table: Table, *columns: str | None) -> np.ndarray:
    keys = [pd.factorize(table.labels(name))[0] for name in columns if name] or [np.zeros(len(table), dtype=int)]
    return pd.factorize(keys[0] * (int(keys[-1].max()) + 1) + keys[-1])[0]


def _ranking_column(table: Table) -> str | None:
    """The column that tells rankings apart. One that only counts a respondent's rows does not."""
    name = table.find("ranking")
    return name if name and _groups(table, table.find("respondent"), name).max() + 1 < len(table) else None


def _offered_rows(table: Table, states: StateReader, answers: dict[str, str]) -> Table:
    """The table with dead where a flag says so, and without the rows of what was not offered or is no state."""
    if not any(flag_column(table, role) for role in names.FLAGS):
        return table
    flags = read_flags(table, states, tasks=ranking_ids(table))
    if flags.absent.any():
        own = table.called(flags.columns["absent"])
        table.note(f"left out {count(int(flags.absent.sum()), 'state')} that {own} marks as not offered.")
        for name in answers.values():
            if (ranked := flags.absent & ~table.unanswered(name) & ~table.columns[name].where("0".__eq__)).any():
                ignoring = typed_as("--ignore-columns", *table.own_names(flags.columns["absent"]))
                table.warn(
                    f"states that {own} marks as not offered have ranks ({rows_named(table.rows[ranked])}), and are "
                    f"left out. If it means something else, pass {ignoring}.",
                    DOUBTFUL,
                )
    if flags.opt_out.any():
        warn_of_opt_out(table, flags.columns["opt_out"], "", "Its rows are left out.")
    if flags.dead.any():
        found = states.columns(table)
        table = replace(
            table, columns=table.columns | {name: table.columns[name].with_texts(flags.dead, DEAD) for name in found}
        )
    return table.take(~flags.absent & ~flags.opt_out)


def row_years(frame: pd.DataFrame) -> np.ndarray | None:
    """Of a tidy table, with 0 for dead; None unless every life has a number of years."""
    if "years" not in frame:
        return None
    years = pd.to_numeric(frame["years"], errors="coerce").mask(frame["state"] == DEAD, 0.0).to_numpy(float)
    return years if (np.isfinite(years) & (years >= 0)).all() else None


def compares_durations(frame: pd.DataFrame) -> bool:
    """Whether the living states of any ranking in a tidy table last for different times."""
    if "years" not in frame:
        return False
    living = frame[frame["state"] != DEAD]
    return bool((living.groupby("ranking")["years"].nunique() > 1).any())


def _years(table: Table, codes: np.ndarray, ranking: np.ndarray) -> dict[str, np.ndarray]:
    """The tidy column of years, if these are rankings of lives."""
    name = table.find("years")
    if name is None:
        return {}
    cells = table.columns[name].codes
    if table.is_named(name) or "years" in names.key(name):
        of_lives = bool(varies_within(_groups(table, table.find("respondent")), cells).any())
    else:
        # Such as "duration", which may also be the time that an answer took.
        of_lives = bool(varies_within(ranking, cells).any()) and len(np.unique(cells)) <= _MOST_DURATIONS
    if not of_lives:
        return {}
    years = read_durations(table, table.claim(name, "years"), codes)
    return {"years": np.where(codes == DEAD, 0.0, years)}


def _read(table: Table, states: StateReader, answers: dict[str, str]) -> dict[str, np.ndarray]:
    codes = states.read(table)
    ranking = ranking_ids(table)
    column = states.columns(table)[0]
    if name := _ranking_column(table):
        table.claim(name, "ranking")
    years = _years(table, codes, ranking)
    life = pd.DataFrame({"ranking": ranking, "state": codes, **years})
    twice = life.duplicated().to_numpy()
    if twice.any():
        at = int(twice.argmax())
        first = table.rows[(life == life.iloc[at]).all(axis=1).argmax()]
        remedy = 'Remove one, or add a column "ranking" that tells a respondent\'s rankings apart.'
        raise table.error(at, column, f"{codes[at]} is in one ranking twice (first in row {first}). {remedy}")
    table.refuse(
        np.bincount(ranking)[ranking] > MAX_RANKED,
        column,
        f'this ranking has more states than the limit of {MAX_RANKED}. Add a column "ranking" that splits it.',
    )
    place = pd.Series(ranking).groupby(ranking).cumcount().to_numpy()
    if not answers:
        check_rows(table=table, kind="rank", codes=codes, tasks=ranking, places=[place], answer=None)
        return {"state": codes, **years, "ranking": ranking}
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
    check_rows(table=table, kind="rank", codes=codes, tasks=ranking, places=[place], answer=table.columns[name].codes)
    correlation, z = severity_trend(states.from_best(codes), ranks)
    if z <= -DECISIVE:
        table.warn(
            f'worse states have better ranks in "{name}" (rank correlation {correlation:.2f}). '
            "Rank 1 must be the best state: reverse the column if it is the worst.",
            REVERSED,
        )
    return {"state": codes, **years, "rank": ranks, "ranking": ranking}
