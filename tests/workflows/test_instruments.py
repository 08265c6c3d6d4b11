"""Built-in instruments, those whose top level is best, and named states. All data here is simulated."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxval
from jaxval import InputError
from jaxval.answers.load import load_study, read_states
from jaxval.instruments import BUILT_IN, NamedStates, resolve
from jaxval.models.regressors import parse_regressor
from jaxval.workflows.design.rules import excluded_patterns
from tests.workflows.test_score_export import as_stata_would, by_pspp, by_r

pytestmark = pytest.mark.filterwarnings("ignore::jaxval.JaxvalWarning")

PLAIN = "a=3,b=4"
TURNED = "a=3,b=4,top-is-best"
VIGNETTES = {"Stable": 0.8, "Progressed": 0.5, "End of life": 0.1}
EXACT = {"abs": 1e-9}  # the same arithmetic on relabelled states


def turned(code):
    return f"{4 - int(code[0])}{5 - int(code[1])}"


def study(turn):
    rng = np.random.default_rng(0)
    levels = rng.integers(1, [4, 5], (2, 400, 2))
    first, second = ([turn(f"{a}{b}") for a, b in side] for side in levels)
    loss = (levels - 1).sum(-1) / 6
    respondent = np.arange(400) // 10
    value = (1 - loss[0] + rng.normal(0, 0.15, 400)).clip(max=1)
    choice = (6 * (loss[1] - loss[0]) + rng.logistic(size=400) > 0).astype(int)
    return {
        "tto": pd.DataFrame({"respondent": respondent, "state": first, "value": value}),
        "dce": pd.DataFrame({"respondent": respondent, "state_a": first, "state_b": second, "choice": choice}),
    }


def vignettes():
    states = list(VIGNETTES) * 30
    noise = np.random.default_rng(0).uniform(-0.2, 0.2, len(states))
    values = [VIGNETTES[state] for state in states] + noise
    return pd.DataFrame({"respondent": np.arange(len(states)) // 3, "state": states, "value": values})


@pytest.fixture(scope="module")
def capability():
    return jaxval.fit(study(turned)["tto"], instrument=TURNED, terms="a*b,WORST")


@pytest.fixture(scope="module")
def named():
    return jaxval.fit(vignettes(), form="states")


def test_products_of_steps_and_any_worst_level_follow_their_definitions():
    levels = np.array([[0, 0], [1, 4], [2, 3], [3, 2], [3, 4]])
    assert parse_regressor("A*b", resolve(PLAIN))(levels).tolist() == [0, 0, 2, 2, 6]
    assert parse_regressor("worst", resolve(PLAIN))(levels).tolist() == [0, 1, 0, 1, 1]
    with pytest.raises(InputError, match="different dimensions"):
        parse_regressor("a*a", resolve(PLAIN))
    with pytest.raises(InputError, match="Use WORST"):
        parse_regressor("N3", resolve(TURNED))


@given(st.sampled_from([*BUILT_IN.values(), resolve(TURNED)]), st.integers(0, 19))
def test_codes_and_descriptions_of_instruments_come_back_whole(instrument, row):
    levels = instrument.sampled_levels(20)[row]
    assert instrument.parse(instrument.code(levels)) == tuple(levels)
    assert resolve(instrument.to_dict()) == resolve(instrument.option_text) == instrument


def test_a_top_level_that_is_best_only_relabels_the_fit(capability, tmp_path):
    plain = jaxval.fit(study(str)["tto"], instrument=PLAIN, terms="a*b,WORST")
    capability.save(tmp_path)
    found = jaxval.load(tmp_path).value(plain.value_set["state"].map(turned))
    assert found["value"].tolist() == pytest.approx(plain.value_set["value"].tolist(), **EXACT)
    assert capability.value(["34"])["value"][0] == 1
    assert capability.tables["levels"]["term"].tolist() == ["a2", "a1", "b3", "b2", "b1"]
    assert capability.tables["levels"]["level"].tolist() == [2, 1, 3, 2, 1]
    with pytest.raises(InputError, match="the same code is another state"):
        jaxval.compare(plain, capability)


def test_readers_and_screens_know_which_way_levels_run():
    plain = load_study(study(str), instrument=resolve(PLAIN))
    other = load_study(study(turned), instrument=resolve(TURNED))
    assert other.warnings == plain.warnings
    assert other.tables["dce"]["choice"].equals(plain.tables["dce"]["choice"])
    expected = jaxval.check(**study(str), instrument=PLAIN)
    found = jaxval.check(**study(turned), instrument=TURNED)
    pd.testing.assert_frame_equal(found.respondents, expected.respondents)


@pytest.mark.parametrize("scorer", [by_r, by_pspp, as_stata_would])
@pytest.mark.parametrize("listed", [False, True])
def test_syntax_takes_the_instruments_own_numbers(capability, tmp_path, program, scorer, listed):
    values = capability.value_set[["state", "value"]]
    jaxval.export(values if listed else capability, instrument=TURNED, formats="r,stata,spss", out=tmp_path)
    states = values["state"]
    pd.DataFrame({"state": states, "a": states.str[0], "b": states.str[1]}).to_csv(tmp_path / "in.csv", index=False)
    assert scorer(tmp_path, program).tolist() == pytest.approx(values["value"].tolist(), **EXACT)


def test_a_tariff_whose_top_levels_add_up_to_one_starts_from_zero():
    terms = [(f"{name}{level}", (level - 1) / 15) for name in BUILT_IN["ICECAP-A"].dimensions for level in range(1, 5)]
    tariff = pd.DataFrame(terms, columns=["term", "coefficient"])
    scores = jaxval.score(pd.DataFrame({"state": ["44444", "11111", "42111"]}), tariff).scores
    assert scores["value"].tolist() == pytest.approx([1, 0, 4 / 15], **EXACT)


def test_an_exclusion_pattern_takes_the_instruments_own_numbers():
    assert excluded_patterns(("1x", "a1*b3"), resolve(TURNED), None).tolist() == [[3, 0], [3, 2]]


@pytest.mark.parametrize(
    ("states", "inferred", "hint"),
    [
        (["44444", "12341"], "EQ-5D-5L", "also fit ICECAP-A"),
        (["545655", "111111"], "SF-6D", "up to 6. Pass"),
        (["555555555", "123451234"], "5,5,5,5,5,5,5,5,5", "also fit CHU9D, EQ-HWB-S"),
        (["44444444", "12341234"], "4,4,4,4,4,4,4,4", "ASCOT"),
    ],
)
def test_new_instruments_are_offered_and_never_inferred(states, inferred, hint):
    codes, instrument = read_states(pd.DataFrame({"state": states}), None)
    assert instrument.name == inferred
    assert hint in codes.attrs["notes"][-1]


def test_states_that_do_not_fit_the_inferred_instrument_name_the_one_they_fit():
    with pytest.raises(InputError, match=r"row 2.*SF-6D has 4 levels.*All the states fit SF-6Dv2"):
        read_states(pd.DataFrame({"state": ["111111", "555655"]}), None)
    with pytest.raises(InputError, match="Correct the row, or pass --instrument if"):
        read_states(pd.DataFrame({"state": ["611111", "555655"]}), None)


def test_named_states_get_their_means_and_are_scored_and_exported(named, tmp_path):
    means = vignettes().groupby("state")["value"].mean()
    assert named.value_set.set_index("state")["value"].to_dict() == pytest.approx(means.to_dict(), abs=1e-6)
    named.save(tmp_path / "fit")
    patients = pd.DataFrame({"state": ["stable", "Death", "End of life"]})
    for source in (tmp_path / "fit", tmp_path / "fit/value_set.csv"):
        found = jaxval.score(patients, source).scores["value"]
        assert found.tolist() == pytest.approx([means["Stable"], 0, means["End of life"]], abs=1e-6)
    assert "End of life" in jaxval.export(named).files["state_values.csv"]
    with pytest.raises(InputError, match="its states are names"):
        jaxval.export(named, formats="r")
    with pytest.raises(InputError, match=r'row 1.*"Cured" is not one of the states "End of life"'):
        jaxval.score(pd.DataFrame({"state": ["Cured"]}), named)


@pytest.mark.parametrize(("first", "usual"), [("Stabel", "Stable"), ("End-of-life", "End of life"), ("Cured", None)])
def test_a_rare_name_that_is_nearly_another_is_pointed_out(first, usual):
    table = vignettes()
    table.loc[0, "state"] = first
    slips = [text for text in load_study({"tto": table}, instrument=None).warnings if "slip" in text]
    assert [f'"{first}"' in text and f'"{usual}"' in text for text in slips] == ([True] if usual else [])


def test_no_named_state_dominates_another():
    levels = NamedStates.of(f"S{number}" for number in range(40)).all_levels()
    assert (levels[:, None] <= levels).all(-1).sum() == len(levels)


@pytest.mark.parametrize(
    ("first", "options", "message"),
    [
        ("Stable", {}, "are names.*--form states"),
        ("Stable", {"form": "states", "heteroskedastic": "levels"}, "are names.*--heteroskedastic states"),
        ("Stable", {"form": "states", "anchor": "worst=0"}, "none is known to be the worst"),
        ("stable", {"form": "states"}, "row 4.*differ only in capitals"),
        ("#REF!", {"form": "states"}, "row 1.*a spreadsheet's error"),
        ("21121", {"form": "states"}, 'row 2.*"Progressed" is not a state'),
    ],
)
def test_what_names_cannot_do_is_refused(first, options, message):
    table = vignettes()
    table.loc[0, "state"] = first
    with pytest.raises(InputError, match=message):
        jaxval.fit(table, **options)
