"""Any study comes back the same from any layout, coding and format, and no cell that matters is passed over."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as st

from jaxval.cautions import code_of
from jaxval.data.table import DOUBTFUL, REVERSED
from jaxval.data.value_sets.files import read_value_set
from jaxval.data.value_sets.patients import read_patients
from jaxval.errors import InputError
from jaxval.instruments import resolve
from jaxval.options.reading import Reading
from tests.data import tables
from tests.data.studies import CODINGS, ROW_CODINGS, Style, simulate, studies, styles, written
from tests.data.writers import FORMATS, PLAIN_NAMES, SHORT_NAMES, write

INSTRUMENT = "EQ-5D-3L"
MOST_XLS_COLUMNS = 256


def assert_read_back(read, study, style):
    expected = study.tidy(style.closed)
    table = read.tables["dce"]
    assert [name for name in table if name.startswith(("state_", "years_")) and "original" not in name] == list(
        expected
    )[1:-1]
    assert table[list(expected)].to_numpy().tolist() == expected.to_numpy().tolist()
    assert [warning for warning in read.warnings if code_of(warning) == DOUBTFUL] == []
    assert {"age", "q1", "q2", "note"} <= {name.lower() for name in read.accounts[0].unused}


@settings(max_examples=25, phases=[Phase.generate])
@given(study=studies, style=styles(), format=st.sampled_from(FORMATS))
def test_a_study_comes_back_the_same(load, tmp_path_factory, study, style, format):
    frame = written(study, style)[0]
    assume(format not in SHORT_NAMES or max(map(len, frame)) <= 8)
    assume(format != "xls" or frame.shape[1] <= MOST_XLS_COLUMNS)
    assert_read_back(load("dce", write(frame, tmp_path_factory.mktemp("study"), format), INSTRUMENT), study, style)


@pytest.mark.parametrize(
    "style",
    [
        *(
            Style(layout, coding, flags=flags)
            for layout in ("wide", "numbered")
            for coding in CODINGS
            for flags in (0, 1)
        ),
        *(
            Style("long", coding, "numbers", answer, True)
            for coding in CODINGS + ROW_CODINGS
            for answer in ("label", "mark")
        ),
    ],
    ids=str,
)
def test_every_layout_and_coding(load, style):
    study = simulate(4, years=True, dead=True, unavailable=True)
    assert_read_back(load("dce", written(study, style)[0], INSTRUMENT), study, style)


@pytest.mark.parametrize("format", FORMATS)
def test_every_format(load, tmp_path, format):
    study = simulate(3, years=True, dead=True, unavailable=True)
    style = Style(flags=True)
    assert_read_back(load("dce", write(written(study, style)[0], tmp_path, format), INSTRUMENT), study, style)


@settings(max_examples=60, phases=[Phase.generate])
@given(
    study=studies.filter(lambda study: study.states.shape[1] <= 12),
    style=styles(),
    random=st.randoms(use_true_random=True),
)
def test_a_changed_cell_changes_the_tables_or_is_refused_or_is_said_to_be_unused(load, study, style, random):
    frame, inert = written(study, style)
    frame = frame.astype(object)
    name = random.choice(list(frame))
    row = random.randrange(len(frame))
    others = [cell for cell in frame[name].dropna().unique() if cell != frame.loc[row, name]]
    # Any unused label is as good a name for an alternative as the one it replaces.
    others += [] if name == "alt" else ["7x", 99]
    assume(not inert.loc[row, name])
    before = load("dce", frame, INSTRUMENT)
    frame.loc[row, name] = random.choice(others)
    try:
        after = load("dce", frame, INSTRUMENT)
    except InputError:
        return

    def understood(read):
        table = read.tables["dce"]
        return pd.DataFrame(table.filter(regex="^(respondent|choice|(state|years)_[a-z])$")).to_numpy().tolist()

    assert (
        understood(after) != understood(before) or name in after.accounts[0].unused or (name == "alt" and style.closed)
    )


def _rankings(load, source, instrument):
    study = load("rank", source, instrument)
    frame = study.tables["rank"].fillna({"rank": np.inf})
    rows = frame.reindex(columns=["respondent", "ranking", "state", "years", "rank"], fill_value=0).to_numpy()
    return sorted(map(tuple, rows.tolist())), study.warnings, study.accounts[0].unused


def _picks(load, source, instrument):
    study = load("bws", source, instrument)
    frame = study.tables["bws"].filter(regex="^(respondent|state|(best|worst)2?)$")
    return frame.to_numpy().tolist(), study.warnings, study.accounts[0].unused


def _patients(load, source, instrument):
    read = read_patients(source, resolve(instrument), (), Reading())
    unused = read.notes[0].partition("Not used: ")[2].removesuffix(".").split(", ")
    return [read.states.tolist(), read.people.tolist()], read.warnings, unused


def _values(load, source, instrument):
    read = read_value_set(source, None, resolve(instrument), Reading())
    values = read.table(tables.states_of(instrument))["value"]
    return values.round(9).tolist(), read.warnings, read.accounts[0].unused


KINDS = {
    "rankings": (tables.RANKINGS, tables.rankings, _rankings),
    "best-worst": (tables.BEST_WORST, tables.best_worst, _picks),
    "patients": (tables.PATIENTS, tables.patients, _patients),
    "value sets": (tables.VALUE_SETS, tables.value_set, _values),
}
LAYOUTS = [(kind, layout) for kind, (layouts, _, _) in KINDS.items() for layout in layouts]


def assert_table_read_back(load, kind, source, written):
    found, warnings, _ = KINDS[kind][2](load, source, written.instrument)
    assert found == written.expected
    assert [warning for warning in warnings if code_of(warning) in (DOUBTFUL, REVERSED)] == []


@pytest.mark.parametrize(("kind", "layout"), LAYOUTS)
@settings(max_examples=3, phases=[Phase.generate])
@given(seed=st.integers(0, 9999))
def test_every_layout_of_the_other_tables(load, kind, layout, seed):
    written = KINDS[kind][1](layout, seed)
    assert_table_read_back(load, kind, written.frame, written)


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=12, phases=[Phase.generate])
@given(data=st.data(), seed=st.integers(0, 9999), format=st.sampled_from(sorted(set(FORMATS) - set(SHORT_NAMES))))
def test_the_other_tables_come_back_the_same_from_a_file(load, tmp_path_factory, kind, data, seed, format):
    layouts, simulate_table, _ = KINDS[kind]
    written = simulate_table(data.draw(st.sampled_from(layouts)), seed)
    assume(format not in PLAIN_NAMES or all(re.fullmatch(r"[A-Za-z]\w*", name) for name in written.frame))
    assert_table_read_back(load, kind, write(written.frame, tmp_path_factory.mktemp("table"), format), written)


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=30, phases=[Phase.generate])
@given(seed=st.integers(0, 9999), random=st.randoms(use_true_random=True))
def test_a_changed_cell_of_the_other_tables_is_never_passed_over(load, kind, seed, random):
    layouts, simulate_table, read = KINDS[kind]
    written = simulate_table(random.choice(layouts), seed)
    frame = written.frame.astype(object)
    name = random.choice([name for name in frame if name not in written.redundant])
    row = random.choice(frame.index[frame[name].notna()])
    frame.loc[row, name] = random.choice(
        [cell for cell in [*frame[name].dropna(), "7x"] if cell != frame.loc[row, name]]
    )
    try:
        found, warnings, unused = read(load, frame, written.instrument)
    except InputError:
        return
    assert found != written.expected or name in unused or warnings != read(load, written.frame, written.instrument)[1]
