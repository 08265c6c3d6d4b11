"""Rankings, one row a ranked state or life."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxval.answers.rank.layouts import check_rows_hold_ranks, from_marks, from_sides, has_marks
from jaxval.data import names
from jaxval.data.cells import looks_like_missing_code, whole
from jaxval.data.choices.durations import read_durations
from jaxval.data.direction import DECISIVE, rough_utility, severity_trend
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
_NEARLY_ALL = 0.9


class RankingReader(Reader):
    answer_roles = ("rank",)

    def reshape(self, table: Table, states: StateReader) -> Table:
        table = from_state_headers(super().reshape(from_sides(table, states), states), states, "rank")
        return from_marks(table, ranking_ids(table)) if states.columns(table) and has_marks(table) else table

    def answer_columns(self, table: Table) -> AnswerColumns:
        if table.find("rank") is None and "ranking" in table.keys and not _numbers_rankings(table):
            table.map_column("rank", table.find("ranking") or "")
        return super().answer_columns(table)

    def usable_rows(self, table: Table, states: StateReader, answers: AnswerColumns) -> Table:
        return super().usable_rows(_offered_rows(table, states, answers), states, answers)

    def unanswered(self, table: Table, answers: AnswerColumns) -> np.ndarray:
        """The rows of rankings in which no state has a rank."""
        empty = super().unanswered(table, answers)
        for name in answers.values():
            empty |= _unranked_zeros(table, name, empty)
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


def _unranked_zeros(table: Table, name: str, empty: np.ndarray) -> np.ndarray:
    """The rows whose 0 stands for no rank, as for Stata's rologit. They are emptied.

    Where ranks count from 0, every ranking has one, and few have more.
    """
    column = table.columns[name]
    zero = (column.stored or column).where(lambda text: whole(text) == "0") & ~empty
    if not zero.any():
        return np.zeros(len(table), dtype=bool)
    ranking = ranking_ids(table)
    zeros = np.bincount(ranking, zero)[np.bincount(ranking, ~empty) > 0]
    if np.mean(zeros > 0) >= _NEARLY_ALL and np.mean(zeros == 1) > 0.5:
        table.note(f"ranks in {table.called(name)} count from 0. If 0 marks a state without a rank, pass --missing 0.")
        return np.zeros(len(table), dtype=bool)
    table.warn(
        f"0 in {table.called(name)} is read as no rank, since rankings do not have one each. Pass --missing 0 to "
        "confirm that. If 0 is the best, add 1 to every rank."
    )
    table.columns[name] = column.with_texts(zero)
    return zero


def _check_codes(table: Table, name: str, ranks: np.ndarray, ranking: np.ndarray) -> None:
    """Warn of a rank such as 99, which is beyond every ranking's length and stands apart from the other ranks."""
    distinct = np.unique(ranks[~np.isnan(ranks)])
    beyond = distinct[distinct > np.bincount(ranking).max()]
    if 0 < len(beyond) <= 2 and all(looks_like_missing_code(f"{rank:g}") for rank in beyond):
        codes = [f"{rank:g}" for rank in beyond]
        if len(beyond) < len(distinct) and distinct[-len(beyond) - 1] + 1 < beyond[0]:
            table.warn(
                f"{' and '.join(codes)} in {table.called(name)} is read as the last rank, though no ranking is so long "
                f"({rows_named(table.rows[np.isin(ranks, beyond)])}). If it marks a state without a rank, pass "
                f"{typed_as('--missing', *codes)}; if one that was not shown, remove the rows.",
                DOUBTFUL,
            )


def _check_zeros(table: Table, name: str, codes: np.ndarray, ranks: np.ndarray) -> None:
    """Warn if the states at rank 0 are worse than those that come after them."""
    if not (ranks == 0).any():
        return
    if severity_trend(codes, np.where(np.isnan(ranks), np.nan, ranks == 0))[1] >= DECISIVE:
        table.warn(
            f"0 in {table.called(name)} is read as the best rank, but the states that have it are worse than the "
            "rest. If it marks a state without a rank, pass --missing 0.",
            REVERSED,
        )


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
    if (odd := np.isinf(ranks) | (ranks < 0)).any():
        cause = "{cell} is not a rank. Write 1 for the best state, then 2..."
        table.refuse(odd, name, cause + table.missing_remedy(name, odd))
    _check_codes(table, name, ranks, ranking)
    if not given.all():
        table.warn(
            f"{count(int((~given).sum()), 'state')} without a rank ({rows_named(table.rows[~given])}): read as "
            "shown, and worse than all ranked states. Remove the rows if they were not shown."
        )
    check_rows(table=table, kind="rank", codes=codes, tasks=ranking, places=[place], answer=table.columns[name].codes)
    from_best = states.from_best(codes)
    sizes = np.bincount(ranking)
    if table.columns[name].sources is None and sizes.min() == sizes.max() <= len(names.SIDES):
        rows = np.argsort(ranking, kind="stable").reshape(len(sizes), -1)
        utility = rough_utility(from_best[rows], years["years"][rows] if years else None)
        check_rows_hold_ranks(table, name, ranks[rows], utility)
    _check_zeros(table, name, from_best, ranks)
    correlation, z = severity_trend(from_best, ranks)
    if z <= -DECISIVE:
        table.warn(
            f"worse states have better ranks in {table.called(name)} (rank correlation {correlation:.2f}). "
            "Rank 1 must be the best state: reverse the column if it is the worst.",
            REVERSED,
        )
    return {"state": codes, **years, "rank": ranks, "ranking": ranking}
