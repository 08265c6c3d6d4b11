"""Rankings whose alternatives stand side by side, or that are given as picks of the best and the worst."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxval.data import names
from jaxval.data.cells import Column, parse_number, stack_columns
from jaxval.data.choices.codes import LETTERS, Alternatives, read_chosen
from jaxval.data.choices.sides import offered_sides, read_alternatives
from jaxval.data.direction import DECISIVE, rough_utility, standard_score
from jaxval.data.layouts.rivals import check_choices
from jaxval.data.layouts.unread import check_sides
from jaxval.data.layouts.wide import from_numbered, melt, with_ranking
from jaxval.data.phrases import count, listed, rows_named
from jaxval.data.states.codes import holds_codes
from jaxval.data.states.columns import StateReader
from jaxval.data.table import DOUBTFUL, Table
from jaxval.errors import InputError

Places = dict[int, str]  # a place, from 1 for the best or from -1 for the worst -> its column

_SUGGESTIVE = 1.4  # standard errors by which the other reading must lead, to be warned of
_CLOSE = 0.6  # the agreement a pair when four pairs in five put the milder first
_LEAST_GAIN = 4  # two pairs that change from disagreeing to agreeing
_NUMBERED_PLACES = (r"rank(\d+)", r"place(\d+)", r"(\d+)(?:st|nd|rd|th)(?:place|choice)?")
# These may mean something else, such as the order on the screen, so they yield to a best and a worst.
_LOOSE_PLACES = (r"position(\d+)", r"choice(\d+)", r"pref(?:erence)?(\d+)")
_LEAST_CODE = 111  # a number from here on is a state


def from_sides(table: Table, states: StateReader) -> Table:
    """The table with one row an alternative, if each row holds a task's alternatives and says where each came."""
    if states.columns(table):
        return table
    if not states.columns(table, "b"):
        melted = from_numbered(table, states, names.pick_spellings(1))
        return from_sides(melted, states) if states.columns(melted, "b") else _from_placed_states(table)
    sides = offered_sides(table.trial(), states)
    stems = [stem for role in ("alternative", "rank") if (stem := table.account.stems.get(role))]
    places = _numbered_places(table, [*(re.escape(stem) + r"(\d+)" for stem in stems), *_NUMBERED_PLACES])
    places = places or _picked_places(table) or _numbered_places(table, _LOOSE_PLACES)
    if places and not _hold_ranks(table, states, places, len(sides)):
        shown, _, _ = read_alternatives(table, states, sides, risky=False)
        places = _picked_places(table) | places
        return _stacked(table, shown, _ranks_from_places(table, places, shown), list(places.values()))
    ranked = [name for side in sides if (name := table.find("rank", side))]
    if len(ranked) < len(sides) or states.columns(table, "a")[0][-1].isdecimal():
        return table
    shown, _, _ = read_alternatives(table, states, sides, risky=False)
    return _stacked(table, shown, None, [table.claim(name, "rank") for name in ranked])


def _from_placed_states(table: Table) -> Table:
    """Columns such as first, second and third, which hold the states themselves."""
    places = _picked_places(table)
    in_order = len(places) > 1 and set(places) == set(range(1, len(places) + 1))
    if not in_order or not all(holds_codes(table.columns[name]) for name in places.values()):
        return table
    table.note(f"read as wide, with one column a rank ({listed(places.values(), 3)}) and its state in the cells.")
    return melt(with_ranking(table), [{"state": name} for name in places.values()], {"rank": list(places)})


def _picked_places(table: Table) -> Places:
    """Columns such as best, second_best and worst."""
    places = {}
    for number, ordinal in enumerate(names.ORDINALS, 1):
        for place in (number, -number):
            spelled = names.pick_spellings(place)
            # Alone, "second" is more likely a time.
            plain = [ordinal + end for end in ("", "choice", "place") if place > 0 and "first" + end in table.keys]
            if name := table.match([spelled[:1], spelled[1:], plain], spelled[0]):
                places[place] = name
    if places and 1 not in places and (name := table.find("choice")):
        places[1] = name
    return places


def _numbered_places(table: Table, patterns: Sequence[str]) -> Places:
    """Columns such as rank1 and rank2, which may hold ranks or alternatives."""
    for pattern in patterns:
        places = {int(match[1]): name for name in table.columns if (match := re.fullmatch(pattern, names.key(name)))}
        if places and sorted(places) == list(range(1, len(places) + 1)):
            return dict(sorted(places.items()))
    return {}


def _hold_ranks(table: Table, states: StateReader, places: Places, size: int) -> bool:
    """Whether the k-th column holds the rank of the k-th alternative, and does not name the one in the k-th place."""
    stem = names.key(places.get(1, "")).removesuffix("1")
    if "alternative" in table.account.stems or not any(stem in tier for tier in table.spellings("rank")):
        return False
    if len(places) > size:
        return True
    columns = [table.columns[name].stored or table.columns[name] for name in places.values()]
    cells = np.column_stack([own.spread([parse_number(text) for text in own.texts], float) for own in columns])
    filled = np.column_stack([~table.unanswered(name) for name in places.values()])
    if 2 * (cells < _LEAST_CODE).sum() < filled.sum():
        return False
    cells[~filled] = np.nan
    from_0 = not (cells == size).any() and ((cells == 0).sum(axis=1) == filled.any(axis=1)).all()
    cells = cells + 1 if from_0 else np.where(cells == 0, np.nan, cells)
    ordered = np.sort(cells, axis=1)
    if (ordered[:, 1:] == ordered[:, :-1]).any() or not np.isin(cells[~np.isnan(cells)], range(1, size + 1)).all():
        return True
    padded = np.pad(cells, ((0, 0), (0, size - len(places))), constant_values=np.nan)
    if _ranks_follow_severity(table, states, list(places.values()), padded, stem):
        return True
    table.columns.update({name: Column.of(name, own) for name, own in zip(places.values(), cells.T, strict=True)})
    return False


def _ranks_follow_severity(table: Table, states: StateReader, columns: list[str], cells: np.ndarray, stem: str) -> bool:
    """Both readings are possible, so the one is taken under which milder states come first."""
    sides = list(names.SIDES[: cells.shape[1]])
    try:
        shown, _, _ = read_alternatives(table.trial(), StateReader(states.instrument), sides, risky=False)
    except InputError:
        return True
    utility = rough_utility(states.from_best(shown.codes), shown.years)
    as_places = _inverse(cells)
    agreement = _agreement(as_places, utility)
    gain = agreement - _agreement(cells, utility)
    lead = standard_score(gain)
    if len(columns) < len(sides):
        return lead <= -_SUGGESTIVE  # ranks would have a column for every alternative, unless one is misspelt
    # A few rankings cannot lead by many standard errors, but can follow severity closely under one reading alone.
    close = gain.sum() >= _LEAST_GAIN and agreement.mean() >= _CLOSE * math.comb(len(sides), 2)
    as_ranks = f"--columns rank={stem}"
    as_alternatives = f"--columns alternative={stem}"
    named = any(map(table.is_named, columns))
    if lead >= DECISIVE and agreement.sum() > 0 and not named:
        table.warn(
            f"{listed(columns, 3)} are read as naming the alternative in each place, and not as ranks, since only "
            f"then do milder states come first. Pass {as_alternatives} to confirm that, or {as_ranks} to deny it."
        )
        return False
    # Nothing is known of the order of vignettes, so there the answers can show neither reading.
    untested = np.isnan(utility).mean() > 0.5 and not np.array_equal(as_places, cells, equal_nan=True)
    if lead >= DECISIVE or (not named and (lead >= _SUGGESTIVE or close or untested)):
        table.warn(
            f"{listed(columns, 3)} are read as the rank of each alternative, but the answers do not show that. If "
            f"they name the alternative in each place, pass {as_alternatives}; if not, {as_ranks}.",
            DOUBTFUL,
        )
    return True


def check_rows_hold_ranks(table: Table, name: str, ranks: np.ndarray, utility: np.ndarray) -> None:
    """The same test for one row an alternative. Arrays have shape (rankings, alternatives)."""
    if (np.sort(ranks, axis=1) != np.arange(1, ranks.shape[1] + 1)).any():
        return
    agreement = _agreement(_inverse(ranks), utility)
    if agreement.sum() > 0 and standard_score(agreement - _agreement(ranks, utility)) >= DECISIVE:
        table.warn(
            f"{table.called(name)} is read as the rank of its row's state, but milder states come first if a ranking's "
            "first row gives the number of its best alternative, and so on. If so, write each state's own rank.",
            DOUBTFUL,
        )


def _inverse(cells: np.ndarray) -> np.ndarray:
    """Each alternative's rank, from the number of the alternative in each place."""
    ranks = np.full(cells.shape, np.nan)
    task, place = np.nonzero(~np.isnan(cells))
    ranks[task, cells[task, place].astype(int) - 1] = place + 1
    return ranks


def _agreement(ranks: np.ndarray, utility: np.ndarray) -> np.ndarray:
    """For each ranking, the pairs that put the milder first, less those that put it second."""
    ranks = np.nan_to_num(ranks, nan=ranks.shape[1] + 1)
    ahead = np.sign(ranks[:, None] - ranks[:, :, None])
    return np.nansum(ahead * np.sign(utility[:, :, None] - utility[:, None]), axis=(1, 2)) / 2


def _ranks_from_places(table: Table, places: Places, shown: Alternatives) -> np.ndarray:
    offered = shown.codes != ""
    marks = {}
    for place, name in places.items():
        table.claim(name, "order")
        table.columns[name] = table.columns[name].with_texts(table.unanswered(name))
        marks[place] = (
            read_chosen(table, name, "choice", shown, best=place == 1)[:, None] == LETTERS[: offered.shape[1]]
        )
        cause = "{cell} was not offered in this task. Correct the row."
        table.refuse((marks[place] & ~offered).any(axis=1), name, cause)
    task, side = np.nonzero(offered)
    cells = table.take(task)
    ranks = np.full(offered.shape, np.nan)
    ranks[task, side] = _ranks_from_marks(cells, places, {at: own[task, side] for at, own in marks.items()}, task)
    if 1 in marks and len(places) < offered.shape[1] - 1:
        check_choices(table, places[1], LETTERS[marks[1].argmax(axis=1)], offered.shape[1])
    return ranks


def from_marks(table: Table, rankings: np.ndarray) -> Table:
    """The table with a column of ranks, if it has one row an alternative and marks the best and the worst."""
    places = _picked_places(table)
    marks = {}
    for place, name in places.items():
        table.columns[name] = table.columns[name].with_texts(table.unanswered(name))
        marks[place] = table.yes_no(table.claim(name, "rank"), blank=True) == 1
        cause = 'several alternatives of this task are marked here. Mark one, or add a column "ranking".'
        table.refuse(marks[place] & (np.bincount(rankings, marks[place])[rankings] > 1), name, cause)
    ranks = Column.of("rank", _ranks_from_marks(table, places, marks, rankings))
    sources = tuple(own for name in places.values() for own in table.own_names(name))
    return replace(table, columns=table.columns | {"rank": replace(ranks, sources=sources)})


def has_marks(table: Table) -> bool:
    return -1 in _picked_places(table) and not table.find("rank")


def _ranks_from_marks(table: Table, places: Places, marks: dict[int, np.ndarray], task: np.ndarray) -> np.ndarray:
    """One rank a row. What lies between the best and the worst is tied; without a worst, it is unranked."""
    size = np.bincount(task)[task]
    ranks = np.full(len(task), np.nan)

    def in_task(rows: np.ndarray) -> np.ndarray:
        return np.asarray(np.bincount(task, rows)[task])

    for place, marked in marks.items():
        rank = np.full(len(task), place) if place > 0 else size + 1 + place
        cause = "this alternative is picked for two places. Correct the task."
        table.refuse(marked & ~np.isnan(ranks) & (ranks != rank), places[place], cause)
        ranks[marked] = rank[marked]
        if abs(place) > 1:
            before = marks.get(place - int(np.sign(place)), np.zeros(len(task), dtype=bool))
            cause = "this pick is given, but the one before it is not. Fill that in, or empty this one."
            table.refuse(marked & (in_task(before) == 0), places[place], cause)
    left = np.isnan(ranks)
    from_worst = sum((in_task(marked) for place, marked in marks.items() if place < 0), np.zeros(len(task)))
    between = left & ((from_worst > 0) | ((in_task(left) == 1) & (size > 1)))
    ranks[between] = (size - from_worst - in_task(left) + 1)[between]
    if (tied := between & (in_task(left) > 1)).any():
        table.warn(
            f"in {count(len(np.unique(task[tied])), 'task')}, the order of the alternatives between the picks is not "
            f"known ({rows_named(table.rows[tied])}). They are read as tied, and --ties says how ties are fitted."
        )
    return ranks


def _stacked(table: Table, shown: Alternatives, ranks: np.ndarray | None, columns: list[str]) -> Table:
    """One row for each alternative that was offered. Without `ranks`, `columns` hold them, one for each side."""
    check_sides(table, "rank", shown.codes)
    table.note(f"read as wide, with one row a ranking and its order in {listed(columns, 4)}.")
    task, side = np.nonzero(shown.codes != "")
    sources = tuple(own for name in columns for own in table.own_names(name))
    if ranks is None:
        rank = stack_columns("rank", [table.columns[name] for name in columns]).take(side * len(table) + task)
    else:
        rank = replace(Column.of("rank", ranks[task, side]), sources=sources)
    made = {"rank": rank, "state": replace(Column.of("state", shown.codes[task, side]), sources=())}
    if shown.years is not None:
        made["years"] = replace(Column.of("years", shown.years[task, side]), sources=())
    unread = {name: column for name, column in table.columns.items() if name not in table.used}
    mapped = {role: name for role, name in table.mapped.items() if name in unread}
    long = with_ranking(replace(table, columns=unread, mapped=mapped)).take(task)
    return replace(long, columns=long.columns | made)
