"""A reading is tested for sense, no column of answers is passed over, and each remedy gives the right table."""

import zipfile

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import jaxval
from jaxval.data.value_sets.files import read_value_set
from jaxval.data.value_sets.patients import read_patients
from jaxval.instruments import resolve
from jaxval.options.reading import Reading
from tests.data import tables, writers
from tests.data.test_account import refusal, remedy
from tests.data.test_stacked import stack

TERMS = {term: -0.05 * int(term[-1]) for term in resolve("EQ-5D-3L").level_terms}
ICECAP = ("I can have all of this", "I can have a lot of this", "I can have a little of this", "I cannot have any")


def said(read):
    return " ".join(read.warnings)


def tariff(terms, column="coefficient", instrument=None, **reading):
    frame = pd.DataFrame({"term": list(terms), column: list(terms.values())})
    return read_value_set(frame, None, instrument and resolve(instrument), Reading(**reading))


def values(value_set, *states):
    return pytest.approx(value_set.table(states)["value"].tolist())


def patients(source, instrument, **reading):
    return read_patients(source, resolve(instrument), (), Reading(**reading))


def labelled(folder, instrument, codes, labels):
    """An SPSS file in which each patient gives one answer on every dimension."""
    dimensions = resolve(instrument).dimensions
    frame = pd.DataFrame(dict.fromkeys(dimensions, codes), dtype=float)
    pyreadstat.write_sav(frame, folder / "patients.sav", variable_value_labels=dict.fromkeys(dimensions, labels))
    return folder / "patients.sav"


@pytest.mark.parametrize("name", ["Constant", "(Intercept)", "_cons"])
def test_a_constant_near_1_is_the_start_and_a_small_one_is_a_loss(name):
    assert values(tariff({name: 1.0} | TERMS), "11111", "21111") == [1, 0.9]
    assert values(tariff({name: -0.08} | TERMS), "11111", "21111") == [1, 0.82]
    near = tariff({name: 0.92} | TERMS)
    assert values(near, "21111") == [0.82]
    assert "write -0.08 there" in said(near)


@pytest.mark.parametrize("slip", [{"StartValue": 1, "Constant": 1}, {"N3": 0.269}, {"PD3": 0.15}])
def test_a_state_far_above_full_health_is_refused(slip):
    assert f"check the signs of {list(slip)[-1]}" in refusal(tariff, TERMS | slip)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        (TERMS | {"Constant": -1}, "even the mildest problem"),
        (TERMS | {"Constant": 0.13}, "above the 1 of full health"),
        ({term: 100 * loss for term, loss in TERMS.items()}, "far below any published value"),
        ({term: -0.25 - loss for term, loss in TERMS.items()}, "step from the level before"),
    ],
)
def test_unlikely_coefficients_are_warned_of(terms, message):
    assert message in said(tariff(terms))


def test_positive_losses_are_read_once_they_are_called_so():
    losses = {term: -loss for term, loss in TERMS.items()}
    option = remedy(refusal(tariff, losses, "UK"), "--columns")
    assert values(tariff(losses, "UK", **option), "33333") == [0.25]
    assert values(tariff(TERMS, "decrement"), "33333") == [0.25]


def test_rows_beside_the_sum_are_skipped_or_named():
    assert values(tariff({"Source": "see the paper", "Unconscious": -0.4, "Dead": 0} | TERMS), "33333") == [0.25]
    with_fit = TERMS | {"AIC": 1234.5, "Observations": 900}
    assert values(tariff(with_fit, **remedy(refusal(tariff, with_fit), "--skip-rows")), "33333") == [0.25]
    assert "is not a number" in refusal(tariff, TERMS | {"N3": "large"})
    assert "is not a number" in refusal(tariff, TERMS | {"Q7": "-0.1*"})


def test_the_sf6d_has_usual_names_and_levels_that_share_a_coefficient():
    terms = {"PF23": -0.01, "PF456": -0.02, "RL234": -0.03, "SF2345": -0.04, "MH2345": -0.05, "VIT234": -0.06}
    found = tariff(terms | {"VIT5": -0.07} | {f"PAIN{level}": -level / 100 for level in range(2, 7)})
    assert (found.instrument.name, found.warnings) == ("SF-6D", ())
    assert values(found, "311111", "111615") == [0.99, 0.87]


@pytest.mark.parametrize(
    ("listed", "message"),
    [
        ([0, 0.4, 1.5], "holds losses"),
        ([1, 1.2, 0], "above the 1 of full health"),
        ([0.5, 0.3, 0], "it is full health"),
    ],
)
def test_a_list_of_any_length_is_tested(listed, message):
    frame = pd.DataFrame({"state": [11111, 22222, 33333], "value": listed})
    assert message in said(read_value_set(frame, None, None, Reading()))


def test_no_published_value_set_is_doubted(shared):
    assert not read_value_set(shared / "norway/published.csv", None, None, Reading()).warnings
    for version in ("3l", "5l"):
        table = pd.read_csv(shared / f"other/value_sets_{version}.csv", index_col=0)
        for column in table:
            warnings = read_value_set(table[[column]], None, None, Reading()).warnings
            assert all("taken as 0" in warning for warning in warnings)


def test_rows_are_skipped_in_the_value_set_alone(write):
    terms = write("term,UK\nAIC,12\n" + "".join(f"{term},{loss}\n" for term, loss in TERMS.items()), "uk.csv")
    people = write("state\n11111\n33333\n22222\n")
    with pytest.warns(jaxval.JaxvalWarning):
        scored = jaxval.score(people, terms, **remedy(refusal(jaxval.score, people, terms), "--skip-rows"))
        both = jaxval.score(people, terms, skip_rows="2")
    assert scored.scores["value"].tolist() == pytest.approx([1, 0.25, 0.5])
    assert "also leaves out those rows of the patients table" in said(both)


@pytest.mark.parametrize("code", [1, 2, 3, 4])
def test_one_patient_shows_that_icecap_codes_run_from_the_top(tmp_path, code):
    path = labelled(tmp_path, "ICECAP-O", [code], dict(enumerate(ICECAP, 1)))
    option = remedy(refusal(patients, path, "ICECAP-O"), "--level-codes")
    assert patients(path, "ICECAP-O", **option).states[0] == str(5 - code) * 5


def test_without_labels_the_spread_of_answers_shows_their_direction():
    frame = pd.DataFrame([[1, 2, 1, 2, 2], [2, 1, 1, 1, 3]], columns=resolve("ICECAP-A").dimensions)
    option = remedy(said(patients(frame, "ICECAP-A")), "--level-codes")
    turned = patients(frame, "ICECAP-A", **option)
    assert (turned.states.tolist(), turned.warnings) == (["43433", "34442"], ())
    assert "numbered the other way" in said(patients(pd.DataFrame({"state": [55545, 54555] * 4}), "EQ-5D-5L"))


@pytest.mark.parametrize(
    ("instrument", "labels"),
    [
        ("ASCOT", ["Ideal", "No needs", "Some needs", "High needs"]),
        ("ASCOT", ["I have as much control as I want", "Adequate", "I have some control", "I have no control"]),
        ("SF-6D", ["No pain", "A little bit", "Moderately", "Quite a bit"]),
        ("FACT-8D", ["Very much", "Quite a bit", "Somewhat", "A little bit", "Not at all"]),
        ("HUI3", ["Able to see well", "Able, with glasses", "Able to read, but unable to recognise a friend"]),
        ("ICECAP-A", ["I cannot have any love", "A little love", "Quite a lot of love", "A lot of love"]),
        ("ICECAP-O", ["A lot of concern", "Some concern", "Only a little concern", "Without any concern"]),
    ],
)
def test_the_words_of_other_instruments_are_not_held_against_their_codes(tmp_path, instrument, labels):
    codes = list(range(1, len(labels) + 1))
    read = patients(labelled(tmp_path, instrument, codes, dict(enumerate(labels, 1))), instrument)
    assert ([int(state[0]) for state in read.states], read.warnings) == (codes, ())


def test_labels_that_contradict_their_codes_or_the_value_set(tmp_path):
    by_alphabet = labelled(tmp_path, "ASCOT", [1, 3], {1: "High needs", 2: "Ideal", 3: "No needs", 4: "Some needs"})
    assert "the best of ASCOT" in refusal(patients, by_alphabet, "ASCOT")
    from_0 = labelled(tmp_path, "EQ-5D-3L", [1], {0: "No problems", 1: "Some problems"})
    assert "would be level 1" in refusal(patients, from_0, "EQ-5D-3L")
    for instrument, words in (("EQ-5D-5L", "Some problems"), ("EQ-5D-3L", "Slight problems")):
        assert "other version" in said(patients(labelled(tmp_path, instrument, [2], {2: words}), instrument))


def test_each_value_set_scores_its_own_version_and_other_states_are_warned_of():
    three, five = ({name + end: [level] for name in tables.EQ5D} for end, level in (("", 2), ("5L", 4)))
    for instrument, state in (("EQ-5D-3L", "22222"), ("EQ-5D-5L", "44444")):
        read = patients(pd.DataFrame(three | five), instrument)
        assert (read.states[0], read.warnings) == (state, ())
    for later in ({f"fu_{name}": [3] for name in tables.EQ5D}, {"state_month6": [33333]}):
        frame = pd.DataFrame(three | later)
        chosen = patients(frame, "EQ-5D-3L", **remedy(said(patients(frame, "EQ-5D-3L")), "--columns"))
        assert (chosen.states[0], chosen.warnings) == ("33333", ())
    derived = {
        f"{name}_{end}": [cell] for name in tables.EQ5D for end, cell in (("loss", 0.1), ("any", 0), ("copy", 2))
    }
    assert not patients(pd.DataFrame(three | derived), "EQ-5D-3L").warnings
    assert "no level is above 3" in said(patients(pd.DataFrame({"state": [22322, 23221] * 3}), "EQ-5D-5L"))


@pytest.mark.parametrize(("name", "cells"), [("eq5d", [0.725, 1]), ("EQ5D", [100, 75]), ("code", [10023, 10061])])
def test_the_dimensions_win_over_a_column_that_holds_no_states(name, cells):
    read = patients(pd.DataFrame({name: cells} | {each: [2, 1] for each in tables.EQ5D}), "EQ-5D-3L")
    assert (read.states.tolist(), read.warnings) == (["22222", "11111"], ())


def test_an_ods_file_without_its_mimetype(clean, load, same, tmp_path):
    with (
        zipfile.ZipFile(writers.write(clean["tto"], tmp_path, "ods")) as whole,
        zipfile.ZipFile(tmp_path / "b", "w") as bare,
    ):
        for name in set(whole.namelist()) - {"mimetype"}:
            bare.writestr(name, whole.read(name))
    same(load("tto", tmp_path / "b"), "tto")


@pytest.mark.parametrize("sparse", [False, True])
def test_bounds_win_over_the_value_that_they_enclose(clean, load, same, sparse):
    frame = stack(clean)
    bounded = frame["value"] == 2 if sparse else frame["method"] == "TTO"
    frame["value.lb"] = frame["value"].where(bounded)
    frame["value.ub"] = frame["value.lb"].replace(2, np.inf)
    study = load("stacked", frame)
    same(study, "dce")
    assert study.tables["tto"]["upper"].tolist() == clean["tto"]["value"].tolist()
    assert (study.tables["tto"]["lower"][0], study.warnings) == (-np.inf, ())


def test_unread_columns_of_tto_answers_are_warned_of(clean, load):
    tto = clean["tto"]
    revised = (tto["value"] + np.resize([0, 0.05, -0.1], len(tto))).clip(-1, 1)
    assert "value.ub" in said(load("tto", tto.assign(**{"value.ub": tto["value"]})))
    assert "is above 0" in said(load("tto", tto.assign(value=tto["value"].abs(), wtd=tto["value"] < 0)))
    assert "may hold answers" in said(load("tto", tto.assign(value2=revised).head(4)))
    chosen = load("tto", tto.assign(final=revised), **remedy(said(load("tto", tto.assign(final=revised))), "--columns"))
    assert (chosen.tables["tto"]["value"].tolist(), chosen.warnings) == (pytest.approx(revised.tolist()), ())
    harmless = {
        "disutility": 1 - tto["value"],
        "cut": tto["value"].clip(0),
        "share": tto["respondent"].astype(int) / 20,
    }
    assert not load("tto", tto.assign(**harmless, minutes=np.random.default_rng(0).random(len(tto)))).warnings
    wide = pd.DataFrame({"id": [1], "state1": 21111, "value1": 0.9, "state2": 22111, "value2": 0.8, "state3": 33333})
    assert "states in state3 are not read" in said(load("tto", wide.assign(vlaue3=0.1)))


def test_unread_columns_of_choices_are_warned_of(clean, load):
    dce = clean["dce"]
    other = dce["choice"].map({"A": "B", "B": "A"})
    assert not load("dce", dce.assign(rejected=other, swapped=np.resize([0, 1], len(dce)))).warnings
    assert "choice=choice2" in said(load("dce", dce.assign(choice2=np.resize(["A", "B"], len(dce)))))
    three = tables.rankings("best and worst", 0).frame
    for name in ("worst", "q2"):
        assert "--rank" in said(load("dce", three.rename(columns={"best": "choice", "worst": name})))


@pytest.mark.parametrize("methods", [("TTO", "DCE"), (1, 0), None])
def test_a_stacked_file_is_no_table_of_one_kind(clean, load, methods):
    frame = stack(clean, loss=False, methods=methods or ("", "")).drop(columns=[] if methods else "method")
    assert "--stacked FILE; add --only tto" in refusal(load, "tto", frame, columns="state=state_b")
    if methods == ("TTO", "DCE"):
        assert "--only dce" in refusal(load, "dce", frame, columns="choice=value")


def test_other_tasks_are_refused_but_an_arm_of_the_study_is_none(clean, load):
    tto = clean["tto"]
    assert '"VAS" is another task' in refusal(load, "tto", tto.assign(task_kind=np.resize(["TTO", "VAS"], len(tto))))
    assert not load("tto", tto.assign(began_with=np.where(tto.index < 30, "TTO", "DCE"))).warnings


def test_years_flags_and_risks_that_run_the_wrong_way(clean, load):
    tto = clean["tto"]
    years = tto.assign(years=10 * tto["value"].abs(), worse_than_dead=tto["value"] < 0).drop(columns="value")
    assert not load("tto", years).warnings
    assert "given up" in said(load("tto", years.assign(years=10 - years["years"])))
    assert "more often worse than dead" in said(load("tto", years.assign(worse_than_dead=tto["value"] >= 0.1)))
    gambles = tto.assign(risk_state=1, risk_dead=(1 - tto["value"]) / 2).drop(columns="value")
    assert not load("sg", gambles).warnings
    assert "chance of a cure" in said(load("sg", gambles.assign(risk_dead=1 - gambles["risk_dead"])))


def test_vignettes_with_a_column_each(load):
    names = ["CD4<200", "EDSS1.0-2.5", "BMI30-35"]
    wide = pd.DataFrame([[0.5, 0.75, 1.0], [-0.25, 0.5, 0.9]], columns=names).assign(
        id=[1, 2], age=[30, 40], sex=[0, 1]
    )
    for frame in (wide, wide.rename(columns={name: f"tto_{name}" for name in names})):
        table = load("tto", frame).tables["tto"]
        assert (table["state"].tolist(), table["value"].sum()) == (names * 2, pytest.approx(3.4))
    ranks = pd.DataFrame([[1, 2, 2, 3, 1], [2, 1, 3, 1, 2]], columns=["id", "sex", *names])
    assert load("rank", ranks).tables["rank"]["rank"].tolist() == [2, 3, 1, 3, 1, 2]


def test_ranks_of_0_and_99(clean, load):
    ranked = clean["rank"]
    rank = ranked["rank"]
    from_0 = load("rank", ranked.assign(rank=rank - 1))
    assert (from_0.tables["rank"]["rank"].tolist(), from_0.warnings) == ((rank - 1).tolist(), ())
    one = load("rank", ranked.assign(rank=rank.where(rank < 3, 0)).head(5))
    assert (one.tables["rank"]["rank"].isna().sum(), "--missing 0" in said(one)) == (3, True)
    for code, first in ((0, 5), (99, 4)):
        frame = ranked.assign(rank=rank.where(rank < first, code))
        found = load("rank", frame, **remedy(said(load("rank", frame)), "--missing")).tables["rank"]
        assert found["rank"].isna().tolist() == (rank >= first).tolist()


def test_a_few_rankings_that_may_name_alternatives_are_warned_of(load):
    frame = tables.rankings("places hold numbers", 1).frame
    few = load("rank", frame.head(3), **remedy(said(load("rank", frame.head(3))), "--columns alternative"))
    assert (
        few.tables["rank"]["rank"].tolist()
        == load("rank", frame).tables["rank"]["rank"].tolist()[: len(few.tables["rank"])]
    )
    assert not few.warnings
    assert "do not show that" in said(load("rank", frame, columns="rank=rank"))


def test_rows_that_name_alternatives_are_warned_of(load):
    long = tables.rankings("long", 0).frame
    places = long.groupby(["id", "task"])["rank"].transform(lambda ranks: ranks.to_numpy().argsort() + 1)
    assert "write each state's own rank" in said(load("rank", long.assign(rank=places)))


def test_sets_of_rows_are_told_apart_by_a_column_of_any_name(load):
    written = tables.best_worst("stacked sets", 0)
    frame = written.frame.assign(asked=written.frame["BW"].map({1: "Best", -1: "Worst"})).drop(columns="BW")
    assert load("bws", frame).tables["bws"]["worst"].tolist() == [row[3] for row in written.expected]


def test_ranks_with_a_misspelt_column_do_not_name_alternatives(load):
    frame = tables.rankings("ranks by number", 0).frame
    assert "are not read" in said(load("rank", frame.rename(columns={frame.columns[-1]: "rnak"})))


def test_best_and_worst_of_four_leave_a_tie_and_must_differ(load):
    states = {"state_a": 11112, "state_b": 33333, "state_c": 22111, "state_d": 12211}
    frame = pd.DataFrame({"id": [1], **states, "best": "A", "worst": "B"})
    study = load("rank", frame)
    assert (study.tables["rank"]["rank"].tolist(), "read as tied" in said(study)) == ([1, 4, 2, 2], True)
    assert "worst=q2" in said(load("rank", tables.rankings("best and worst", 0).frame.rename(columns={"worst": "q2"})))
    assert 'column "worst": this alternative is picked for two places' in refusal(load, "rank", frame.assign(worst="A"))


def test_unread_picks_are_warned_of_under_any_name(load):
    named = tables.best_worst("ordinal headers", 0)
    frame = named.frame.rename(columns={"2nd best": "q3", "worst_second": "q4"})
    numbers = {name: at for at, name in enumerate(tables.EQ5D, 1)}
    for table in (frame.head(2), frame.assign(q3=frame["q3"].map(numbers), q4=frame["q4"].map(numbers))):
        study = load("bws", table, **remedy(said(load("bws", table)), "--columns"))
        assert study.tables["bws"]["worst2"].tolist() == frame["q4"].tolist()[: len(table)]
    marks = tables.best_worst("marks", 0).frame.drop(columns="worst2").rename(columns={"best2": "q3"})
    assert "best2=q3" in said(load("bws", marks))


def test_numbered_picks_in_another_order(load):
    written = tables.best_worst("numbers of shuffled columns", 0, tasks=90)
    two = written.frame.head(2)
    found = load("bws", two, **remedy(said(load("bws", two)), "--columns best_position")).tables["bws"]
    assert found[["best", "worst"]].to_numpy().tolist() == [row[2:] for row in written.expected[:2]]
    coded = written.frame[["id", "best", "worst"]].assign(state=[row[1] for row in written.expected])
    assert "do not follow the levels" in said(load("bws", coded))
    by_instrument = tables.best_worst("numbers", 0)
    study = load("bws", by_instrument.frame.sort_index(axis=1))
    assert (study.tables["bws"]["best"].tolist(), study.warnings) == ([row[2] for row in by_instrument.expected], ())
