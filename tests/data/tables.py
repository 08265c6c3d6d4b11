"""Simulated rankings, best-worst tables, patients and value sets, written in each layout without jaxval's readers."""

import itertools
from dataclasses import dataclass

import numpy as np
import pandas as pd

EQ5D = ("MO", "SC", "UA", "PD", "AD")
DESCRIPTIONS = ("Mobility", "Self-care", "Usual activities", "Pain/discomfort", "Anxiety/depression")
INSTRUMENTS = {
    "EQ-5D-3L": (EQ5D, DESCRIPTIONS, ("No problems", "Some problems", "Extreme problems")),
    "EQ-5D-5L": (EQ5D, DESCRIPTIONS, ("No problems", "Slight", "Moderate", "Severe", "Extreme")),
    "ICECAP-O": (
        ("attachment", "security", "role", "enjoyment", "control"),
        ("Attachment", "Security", "Role", "Enjoyment", "Control"),
        ("I cannot have any", "I can have a little", "I can have a lot of it", "I can have all of it"),
    ),
}
TASKS = 3


@dataclass(frozen=True)
class Written:
    frame: pd.DataFrame
    expected: list
    instrument: str = "EQ-5D-3L"
    redundant: tuple = ()  # columns in which a cell can change while the table means the same


def code(levels):
    return "".join(map(str, levels))


def _people(tasks):
    return 1 + np.arange(tasks) // TASKS


def _one_row_a_respondent(frame, form):
    tasks = frame.assign(task=1 + np.arange(len(frame)) % TASKS).pivot(index="id", columns="task")
    tasks = tasks.sort_index(axis=1, level="task", sort_remaining=False)
    tasks.columns = [form.format(name=name, task=task) for name, task in tasks.columns]
    return tasks.reset_index()


RANKINGS = (
    "long",
    "long dimensions",
    "long zeros",
    "long marks",
    "ranks by number",
    "ranks by letter",
    "places hold numbers",
    "places hold numbers from 0",
    "places hold letters",
    "places hold states",
    "only places",
    "only ordinal places",
    "first two places",
    "best and worst",
    "best and worst of each task",
)


def rankings(layout, seed, tasks=36):
    rng = np.random.default_rng(seed)
    size = 3 if layout.startswith(("best", "long marks")) else int(rng.integers(4, 7))
    every = np.array(list(itertools.product((1, 2, 3), repeat=5)))
    levels = np.array([rng.permutation(every)[:size] for _ in range(tasks)])
    states = np.array([[code(state) for state in task] for task in levels])
    timed = not layout.startswith("only") and rng.random() < 0.5
    years = rng.choice([1.0, 4.0, 10.0], states.shape) * timed
    utility = (1 - (levels - 1).sum(axis=2) / 10) * (years if timed else 1)
    order = np.argsort(-utility - rng.gumbel(size=states.shape) / 30, axis=1)
    ranks = order.argsort(axis=1) + 1.0
    if layout in ("long zeros", "first two places"):
        ranks[ranks > 2] = np.inf
    task = np.repeat(np.arange(tasks), size)
    long = {"id": _people(tasks)[task], "task": task % TASKS, "state": states.ravel(), "years": years.ravel()}
    expected = sorted(zip(map(str, long["id"]), task, long["state"], long["years"], ranks.ravel(), strict=True))
    if layout.startswith("long"):
        frame = pd.DataFrame(long | {"rank": np.nan_to_num(ranks.ravel(), posinf=0)})
        if layout == "long dimensions":
            frame = frame.drop(columns="state").assign(**dict(zip(EQ5D, levels.reshape(-1, 5).T, strict=True)))
        if layout == "long marks":
            frame = frame.assign(best=1 * (frame["rank"] == 1), worst=1 * (frame.pop("rank") == size))
        return Written(frame.drop(columns=[] if timed else "years"), expected)
    letters = np.array(list("ABCDEF"))
    marks = letters[:size] if layout == "ranks by letter" or layout.startswith("best") else range(1, size + 1)
    columns = {"id": _people(tasks)}
    for at, mark in enumerate(marks if not layout.startswith("only") else ()):
        columns |= {f"state_{mark}": states[:, at]} | ({f"years_{mark}": years[:, at]} if timed else {})
    placed = np.take_along_axis(states, order, axis=1)
    cells = {"places hold numbers": order + 1, "places hold letters": letters[order], "only places": placed}
    cells |= {"places hold states": placed, "first two places": order[:, :2] + 1}
    cells["places hold numbers from 0"] = order
    if "ordinal" in layout:
        columns |= dict(zip(("first", "second", "third", "fourth", "fifth", "sixth"), placed.T, strict=False))
    elif layout.startswith("best"):
        columns |= {"best": letters[order[:, 0]], "worst": letters[order[:, -1]]}
    else:
        columns |= {f"rank_{mark}": own for mark, own in zip(marks, cells.get(layout, ranks).T, strict=False)}
    frame = pd.DataFrame(columns)
    return Written(_one_row_a_respondent(frame, "t{task}_{name}") if "each" in layout else frame, expected)


BEST_WORST = (
    "names",
    "levels",
    "numbers",
    "numbers of shuffled columns",
    "ordinal headers",
    "one row a respondent",
    "marks",
    "signed marks",
    "items",
    "stacked sets",
    "stacked sets with dummies",
    "pairs",
)


def best_worst(layout, seed, tasks=45):
    rng = np.random.default_rng(seed)
    levels = rng.integers(1, 4, (tasks, 5))
    order = np.argsort(levels + rng.gumbel(size=levels.shape) / 4, axis=1)
    twice = layout in ("ordinal headers", "one row a respondent", "marks")
    picks = dict(zip(("best", "worst", "best2", "worst2")[: 2 + 2 * twice], order.T[[0, -1, 1, -2]], strict=False))
    dimensions = np.array(EQ5D)
    named = {pick: dimensions[own] for pick, own in picks.items()}
    frame = pd.DataFrame({"id": _people(tasks), "state": list(map(code, levels)), **named})
    expected = frame.astype(str).to_numpy().tolist()
    if layout == "levels":
        frame = frame.assign(**{p: np.char.add(named[p], levels[range(tasks), picks[p]].astype(str)) for p in picks})
    elif layout.startswith("numbers"):
        shown = np.roll(range(5), rng.integers(1, 5) * ("shuffled" in layout))
        frame = frame.drop(columns="state").assign(**{EQ5D[at]: levels[:, at] for at in shown})
        frame = frame.assign(**{pick: shown.argsort()[own] + 1 for pick, own in picks.items()})
    elif layout == "ordinal headers":
        frame = frame.rename(columns={"best": "Most", "worst": "Least", "best2": "2nd best", "worst2": "worst_second"})
    elif layout == "one row a respondent":
        frame = _one_row_a_respondent(frame.rename(columns={"best": "best1", "worst": "worst1"}), "{name}_{task}")
    elif layout != "names":
        return _by_dimension(layout, levels, picks, expected)
    return Written(frame, expected)


def _by_dimension(layout, levels, picks, expected):
    task, at = np.divmod(np.arange(levels.size), 5)
    long = pd.DataFrame({"id": _people(len(levels))[task], "task": task % TASKS})
    dimension = np.array(EQ5D)[at]
    item = np.char.add(dimension, levels.ravel().astype(str))
    marks = {pick: 1 * (own[task] == at) for pick, own in picks.items()}
    if layout == "marks":
        return Written(long.assign(dimension=dimension, level=levels.ravel(), **marks), expected)
    if layout == "signed marks":
        return Written(
            long.assign(attribute=dimension, level=levels.ravel(), pick=marks["best"] - marks["worst"]), expected
        )
    if layout == "items":
        return Written(long.assign(label=item, value=marks["best"] - marks["worst"]), expected)
    long = long.rename(columns={"task": "Q"})
    if layout == "pairs":
        best, worst = np.nonzero((task[:, None] == task) & (at[:, None] != at))
        sides = {
            "BEST.AT": dimension[best],
            "WORST.AT": dimension[worst],
            "BEST.LV": item[best],
            "WORST.LV": item[worst],
        }
        frame = long.iloc[best].assign(BEST=at[best], WORST=at[worst], **sides)
        frame = frame.assign(RES=marks["best"][best] * marks["worst"][worst]).reset_index(drop=True)
        return Written(frame, expected, redundant=("id", "Q", "BEST", "WORST", *sides))
    sets = []
    for pick, sign in (("best", 1), ("worst", -1)):
        dummies = {name: sign * (dimension == name) for name in EQ5D if "dummies" in layout}
        sets.append(long.assign(BW=sign, **{"ATT.cha": dimension, "LEV.cha": item}, **dummies, RES=marks[pick]))
    frame = pd.concat(sets).sort_values(["id", "Q"], kind="stable", ignore_index=True)
    return Written(frame, expected, redundant=("id", "Q", "BW"))


PATIENTS = ("codes", "dimensions", "descriptions", "numbered words", "beside an index", "beside the other version")


def patients(layout, seed):
    rng = np.random.default_rng(seed)
    instrument = str(rng.choice(list(INSTRUMENTS)[: 2 if "version" in layout else None]))
    dimensions, descriptions, words = INSTRUMENTS[instrument]
    top = len(words)
    problems = rng.binomial(top - 1, 0.25, (int(rng.integers(2, 40)), 5))
    levels = top - problems if instrument == "ICECAP-O" else 1 + problems
    people = np.arange(len(levels)) // 2
    columns = dict(zip(descriptions if layout == "descriptions" else dimensions, levels.T, strict=True))
    if layout == "codes":
        columns = {"profile": list(map(code, levels))}
    elif layout == "numbered words":
        columns = {name: [f"{level} - {words[level - 1]}" for level in own] for name, own in columns.items()}
    elif layout == "beside an index":
        columns["eq5d"] = np.round(1 - problems.sum(axis=1) * 0.071, 3)
    elif layout == "beside the other version":
        other = {f"{name}_{8 - top}L": rng.integers(1, 9 - top, len(levels)) for name in dimensions}
        columns = other | {f"{name}_{top}L": own for name, own in columns.items()}
    order = rng.permutation(list(columns))
    frame = pd.DataFrame({"id": people + 100, "age": 30 + people} | {str(name): columns[name] for name in order})
    return Written(frame, [list(map(code, levels)), people.tolist()], instrument, redundant=("id",))


VALUE_SETS = (
    "list",
    "list with unconscious",
    "terms",
    "terms from a constant",
    "spelled terms",
    "a column a term",
    "losses",
    "by dimension",
    "merged cells",
    "headings",
    "a column a level",
    "a column a dimension",
)


def states_of(instrument):
    return [code(state) for state in itertools.product(range(1, len(INSTRUMENTS[instrument][2]) + 1), repeat=5)]


def value_set(layout, seed):
    rng = np.random.default_rng(seed)
    instrument = "EQ-5D-3L" if layout.startswith("list") else str(rng.choice(list(INSTRUMENTS)))
    dimensions, descriptions, words = INSTRUMENTS[instrument]
    top = len(words)
    losses = np.pad(rng.integers(10, 90, (5, top - 1)).cumsum(axis=1), ((0, 0), (1, 0))) / 1000
    signed = -(losses[:, ::-1] if instrument == "ICECAP-O" else losses) + 0.0
    states = states_of(instrument)
    values = np.round(1 + signed[range(5), np.array([list(state) for state in states], int) - 1].sum(axis=1), 9)
    at, level = np.divmod(np.arange(5 * top), top)
    long = pd.DataFrame({"Attribute": np.array(descriptions)[at], "Level": level + 1, "Estimate": signed.ravel()})
    terms = pd.DataFrame(
        {"term": np.array(dimensions, object)[at] + long["Level"].astype(str), "Utopia": signed.ravel()}
    )
    terms = terms[terms["Utopia"] != 0].reset_index(drop=True)
    listed = pd.DataFrame({"state": states, "value": values})
    headed = [
        row
        for name, own in zip(descriptions, signed, strict=True)
        for row in ((name, None), *((f"Level {place}", cell) for place, cell in enumerate(own, 1) if cell))
    ]
    frame = {
        "list": listed,
        "list with unconscious": pd.DataFrame([*listed.to_numpy(), ("Unconscious", -0.4)], columns=listed.columns),
        "terms": terms,
        "a column a term": pd.DataFrame([terms["Utopia"].to_numpy()], columns=terms["term"].tolist()),
        "terms from a constant": pd.DataFrame([("Constant", 1.0), *terms.to_numpy()], columns=terms.columns),
        "spelled terms": pd.DataFrame(
            {"term": long["Attribute"] + " level " + long["Level"].astype(str), "coef": signed.ravel(), "SE": 0.01}
        ),
        "losses": terms.assign(decrement=-terms["Utopia"]).drop(columns="Utopia"),
        "by dimension": long.sample(frac=1, random_state=seed, ignore_index=True),
        "merged cells": long.assign(Attribute=long["Attribute"].where(level == 0)),
        "headings": pd.DataFrame(headed, columns=["Dimension", "Coefficient"]),
        "a column a level": pd.DataFrame(
            {"dimension": descriptions} | {f"level{n + 1}": signed[:, n] for n in range(top)}
        ),
        "a column a dimension": pd.DataFrame({"level": range(1, top + 1)} | dict(zip(dimensions, signed, strict=True))),
    }[layout]
    return Written(frame, values.tolist(), instrument, redundant=("value",) if "unconscious" in layout else ())
