import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxval.errors import InputError

DIMENSIONS = ["MO", "SC", "UA", "PD", "AD"]


def long(frame):
    sides = []
    for side in "ab":
        own = {name: name[:-2] for name in frame if name.endswith(f"_{side}")}
        chosen = frame["choice"].isin([side.upper(), "equal"]).astype(int)
        part = frame[["respondent", *own]].rename(columns=own)
        sides.append(part.assign(task=frame.groupby("respondent").cumcount(), alt=side, chosen=chosen))
    return pd.concat(sides).sort_index(kind="stable").reset_index(drop=True)


@given(kind=st.sampled_from(["dce", "risk"]), seed=st.integers(0, 99), codes=st.sampled_from(["ab", "12", "01", "LR"]))
def test_long_choices_in_any_order(clean, load, same, kind, seed, codes):
    frame = long(clean[kind]).sample(frac=1, random_state=seed)
    same(load(kind, frame.assign(alt=frame["alt"].map({"a": codes[0], "b": codes[1]}))), kind, ordered=False)


def test_long_choices_without_task_or_side_or_marks(clean, load, same):
    frame = long(clean["dce"])
    same(load("dce", frame.drop(columns="task")), "dce")
    same(load("dce", frame.drop(columns="alt")), "dce")
    same(load("dce", frame.assign(chosen=np.repeat(clean["dce"]["choice"].to_numpy(), 2))), "dce")


def test_long_choices_with_years_and_sets_of_unequal_size(load):
    frame = pd.DataFrame(
        {"id": 1, "task": [1, 1, 1, 2, 2], "state": [21111, 33333, "dead", 11112, 22222]}
        | {"years": [5, 10, None, 1, 4], "chosen": [0, 0, 1, 1, 0]}
    )
    table = load("dce", frame).tables["dce"]
    assert table[["state_c", "years_b", "years_c", "choice", "source_row"]].to_numpy().tolist() == [
        ["dead", 10, 0, "C", 1],
        ["", 4, 0, "A", 4],
    ]


@pytest.mark.parametrize(
    ("column", "cell", "message"),
    [
        ("state", "11611", 'row 4, column "state": 11611 has level 6'),
        ("alt", "a", 'row 4, column "alt": alternative "a" is in this task twice'),
        ("task", 99, "row 3.*only one alternative"),
        ("chosen", 7, "row 4.*neither yes nor no"),
    ],
)
def test_long_errors_name_the_row_of_the_alternative(clean, load, column, cell, message):
    frame = long(clean["dce"])
    frame.loc[3, column] = cell
    with pytest.raises(InputError, match=message):
        load("dce", frame)


@given(
    order=st.permutations(range(10)),
    pattern=st.sampled_from([("{}_a", "{}_b"), ("A.{}", "B.{}"), ("{}1", "{}2"), ("{} left", "{} right")]),
)
def test_dimensions_are_matched_by_name_in_any_order(clean, load, same, order, pattern):
    dce = clean["dce"]
    levels = [
        (form.format(name), dce[f"state_{side}"].str[at].astype(int))
        for form, side in zip(pattern, "ab", strict=True)
        for at, name in enumerate(DIMENSIONS)
    ]
    same(load("dce", dce[["respondent", "choice"]].assign(**dict(levels[at] for at in order))), "dce")


def test_a_missing_or_wrong_dimension_is_named(load):
    frame = pd.DataFrame({"id": [1], "value": 0.5, "AD": 1, "PD": 2, "UA": 6, "SC": 1, "q1": 2})
    with pytest.raises(InputError, match='no column "MO"'):
        load("tto", frame)
    with pytest.raises(InputError, match='row 1, column "UA": 21621 has level 6 on usual activities'):
        load("tto", frame, columns="MO=q1")
    own = load("tto", frame, "UA=12,q1=2")
    assert own.tables["tto"]["state"][0] == "6-2"


@pytest.mark.parametrize(("kind", "role"), [("tto", "value"), ("rank", "rank")])
@pytest.mark.parametrize("prefix", ["", "X", "answer_"])
def test_one_column_a_state(clean, load, same, kind, role, prefix):
    wide = clean[kind].pivot(index="respondent", columns="state", values=role).add_prefix(prefix)
    same(load(kind, wide), kind, ordered=False)


def test_one_column_a_rank(clean, load, same):
    wide = clean["rank"].astype({"rank": int}).pivot(index="respondent", columns="rank", values="state")
    same(load("rank", wide.add_prefix("Rank ")), "rank", ordered=False)
    wide.iloc[2, 1] = "bad"
    with pytest.raises(InputError, match='row 3, column "rank2": "bad" is not a state'):
        load("rank", wide.add_prefix("rank"))


@pytest.mark.parametrize("kind", ["tto", "dce", "rank", "risk", "sg"])
@pytest.mark.parametrize("pattern", ["{0}_{1}", "q{1}_{0}"])
def test_one_row_a_respondent_with_numbered_tasks(clean, load, same, kind, pattern):
    frame = clean[kind].assign(task=clean[kind].groupby("respondent").cumcount() + 1)
    wide = frame.pivot(index="respondent", columns="task")
    wide.columns = [pattern.format(*pair) for pair in wide.columns]
    same(load(kind, wide), kind, ordered=False)
