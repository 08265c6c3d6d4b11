"""Best-worst scaling: its likelihood and draws against the textbook formulas, and its layouts and messages."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxval
from jaxval.answers.bws.model import BestWorst
from jaxval.answers.load import load_study
from jaxval.answers.registry import kind_named
from jaxval.instruments import resolve
from jaxval.models.rows import Rows
from jaxval.options.reading import Reading
from jaxval.options.spec import Spec
from jaxval.problem.problem import Problem
from jaxval.workflows.fit.entry import read_study
from tests import families
from tests.answers import picks
from tests.answers.picks import DIMENSIONS, INSTRUMENT, PICKS

pytestmark = pytest.mark.filterwarnings("ignore::jaxval.JaxvalWarning")
UTILITY = np.array([0.3, -1.0, 0.8, 0.1, -0.4])
NO_CONSTANTS = {"bws.dimensions": np.zeros(4)}
SMALL = pd.DataFrame(
    {"respondent": [1, 1, 2], "state": ["1233", "3121", "2213"], "best": [*"adc"], "worst": [*"cad"]},
)


def response(model):
    return BestWorst("bws", dimensions=tuple("abcde"), picks=PICKS, model=model)


def every_answer(model):
    if model != "marginal":
        return list(itertools.permutations(range(5), 4))
    return [each for each in itertools.product(range(5), repeat=4) if not set(each[:2]) & set(each[2:])]


@pytest.mark.parametrize("model", ["sequential", "paired", "marginal"])
def test_likelihood_draws_and_predictions_follow_the_formulas(model, float64):
    full = every_answer(model)
    answers = sorted({each[:made] for each in full for made in range(1, 5)})
    padded = np.array([[*each, *[-1] * (4 - len(each))] for each in answers])
    chances = {each: picks.chance_of(UTILITY, each, model) for each in answers}
    draws = 20_000

    @jax.jit
    def evaluate():
        own = response(model)
        at = {"utility": np.tile(UTILITY, (len(answers), 1))}
        tasks = {"picks": (padded >= 0).sum(1)}
        many = {"utility": jax.numpy.tile(UTILITY, (draws, 1))}
        return (
            own.log_prob(NO_CONSTANTS, at, tasks, dict(zip(PICKS, padded.T, strict=True))),
            own.predict(NO_CONSTANTS, at, tasks),
            own.simulate(jax.random.key(0), NO_CONSTANTS, many, {"picks": np.full(draws, 4)}),
        )

    log_prob, predicted, drawn = jax.device_get(evaluate())
    np.testing.assert_allclose(np.exp(log_prob), list(chances.values()), rtol=1e-10)
    for step, pick in enumerate(PICKS[:2]):
        expected = np.bincount([each[step] for each in full], [chances[each] for each in full])
        np.testing.assert_allclose([predicted[f"p_{pick}_{name}"][0] for name in "abcde"], expected, rtol=1e-10)
    counts = pd.DataFrame(drawn)[list(PICKS)].value_counts().reindex(full, fill_value=0)
    assert stats.chisquare(counts, [draws * chances[each] for each in full]).pvalue > 0.001


def test_the_measure_of_following_is_standard_for_random_answers():
    answers = np.array([*itertools.permutations(range(5), 2), *((best, -1) for best in range(5))])
    made = (answers >= 0).sum(1)
    rows = Rows(made, answers, {"picks": made}, {"best": answers[:, 0], "worst": answers[:, 1]})
    shares = np.exp(UTILITY) / np.exp(UTILITY).sum()
    predicted = {f"p_best_{name}": np.full(len(made), share) for name, share in zip("abcde", shares, strict=True)}
    agreement, variance = response("sequential").beyond_chance(predicted, rows)
    for own in (made == 1, made == 2):
        assert agreement[own].mean() == pytest.approx(0, abs=1e-12)
        assert agreement[own].var() == pytest.approx(variance[own][0])
        assert np.exp(response("sequential").log_prob_at_random(rows)[own]).sum() == pytest.approx(1)


def test_a_fit_recovers_a_truth_drawn_apart_and_predicts_once_saved(tmp_path):
    generator = np.random.default_rng(0)
    tasks, utility = picks.draw_tasks(150, generator)
    table = picks.with_picks(tasks, picks.draw_picks(utility, "paired", generator)[:, :3])
    options = {"bws_model": "paired", "position_constants": True, "anchor": "worst=0"}
    fit = jaxval.fit(bws=table, instrument=INSTRUMENT, out=tmp_path, quiet=True, **options)
    truth = pd.Series(picks.true_parameters())
    found = fit.parameters.set_index("term").loc[truth.index]
    assert (abs(found["estimate"] - truth) < 3.5 * found["se"]).all()
    assert fit.tables["tests"].set_index("hypothesis").at["no position effects", "p"] < 1e-6
    # At the maximum the constants reproduce each dimension's picks, up to the second round's share in them.
    observed = fit.tables["observed_picks"]
    for pick in PICKS[:2]:
        gaps = (observed[f"observed_{pick}"] - observed[f"predicted_{pick}"]) * observed["answers"] / len(table)
        assert gaps.groupby(observed["dimension"]).sum().abs().max() < 0.03
    loaded = jaxval.load(tmp_path)
    assert loaded.predict(bws=tasks).filter(like="p_best").sum(axis=1).to_numpy() == pytest.approx(1)
    with pytest.raises(jaxval.InputError, match="need a column"):
        loaded.predict(bws=tasks[["state"]])


def test_real_answers_give_the_likelihood_of_clogit(shared):
    path = shared / "other" / "agritourism_best_worst.csv"
    fit = jaxval.fit(bws=path, instrument="chore=3,food=3,craft=3,outdoor=3", bws_model="paired", quiet=True)
    assert fit.loglik == pytest.approx(-4651.184, abs=1e-3)


def read(table, instrument=INSTRUMENT, **reading):
    return load_study({"bws": table}, instrument=instrument and resolve(instrument), reading=Reading(**reading))


def tidy(table, **reading):
    return read(table, **reading).tables["bws"][[*SMALL.columns, "picks"]]


def long_rows():
    rows = [
        (row.respondent, row.Index, name, int(level), int(name == row.best), int(name == row.worst), 4 - at)
        for row in SMALL.itertuples()
        for at, (name, level) in enumerate(zip(DIMENSIONS, row.state, strict=True))
    ]
    return pd.DataFrame(rows, columns=["respondent", "task", "dimension", "level", "best", "worst", "position"])


def test_every_layout_gives_the_same_tasks():
    long = long_rows()
    words = long.assign(pick=np.select([long["best"] == 1, long["worst"] == 1], ["Best", "Worst"], ""))
    one_row_a_pick = SMALL.melt(["respondent", "state"], var_name="pick", value_name="attribute")
    wide = pd.DataFrame(
        [(1, "1233", "a", "c", "3121", "d", "a"), (2, "2213", "c", "d", None, None, None)],
        columns=["id", "state1", "best1", "worst1", "state2", "best2", "worst2"],
    )
    layouts = [
        SMALL.assign(best=[1, 4, 3], worst=[3.0, 1.0, 4.0]),
        SMALL.assign(best=["A1", "d1", "c1"]),
        SMALL.rename(columns={"best": "best1", "worst": "Worst_1"}),
        SMALL.drop(columns="best").assign(best_position=[4, 1, 2], screen_order="d,c,b,a"),
        long,
        long.assign(respondent=["1.0", *map(str, long["respondent"][1:])]),
        words.drop(columns=["best", "worst"]),
        one_row_a_pick,
        wide,
    ]
    for layout in layouts:
        pd.testing.assert_frame_equal(tidy(layout), tidy(SMALL))
    assert set(read(long).tables["bws"]["screen_order"]) == {"d c b a"}


def test_a_row_of_picks_is_not_taken_for_the_header(tmp_path):
    (tmp_path / "bws.csv").write_text("id,state,best,worst,best2,worst2\n1,12333,MO,AD,self-care,pain\n")
    table = read(tmp_path / "bws.csv", instrument=None).tables["bws"]
    assert table.loc[0, [*PICKS, "picks"]].tolist() == ["MO", "AD", "SC", "PD", 4]


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["stability", "attachment", "autonomy", "achievement", "enjoyment"] * 4, "fit ICECAP-A: pass --instrument"),
        (["MO", "SC", "UA", "PD", "AD"] * 3 + ["MO", "SC", "UA", "PD", "ADD"], 'row 20.*"ADD" is not a dimension'),
    ],
)
def test_without_an_instrument_a_slip_or_the_instrument_is_named(names, message):
    by_task = pd.DataFrame({"respondent": range(20), "state": "12341", "best": names})
    by_dimension = pd.DataFrame({"respondent": np.arange(20) // 5, "task": 1, "dimension": names, "level": 2})
    for table in (by_task, by_dimension.assign(best=[1, 0, 0, 0, 0] * 4)):
        with pytest.raises(jaxval.InputError, match=message):
            read(table, instrument=None)


def problem(table, **options):
    spec = Spec(instrument=INSTRUMENT, **options)
    return Problem.build(read_study({"bws": table}, spec, Reading()), spec)


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (SMALL.assign(worst=[*"cdd"]), {}, 'row 2, column "worst": d is picked as both best and worst'),
        (SMALL.assign(best2=[*"bbc"]), {"bws_model": "marginal"}, "row 3.* both best and best2"),
        (SMALL.assign(best=["a1", "d2", "c1"]), {}, 'row 2, column "best": .*d2.* the state 3121 has d1'),
        (SMALL.assign(best=[*"aec"]), {}, "row 2.* is not a dimension"),
        (SMALL.assign(best=[1, 4, -3]), {}, "row 3.* is not a dimension.* --missing"),
        (SMALL.assign(best=["a", "", "c"]), {}, "row 2.* a later one is given"),
        (SMALL.drop(columns="best"), {}, 'no column "best"'),
        (SMALL.assign(state=["1233", "dead", "2213"]), {}, "dead has no dimensions"),
        (SMALL.assign(screen_order="a b c c"), {}, "does not list each dimension once"),
        (SMALL, {"position_constants": True}, "needs the order on each screen"),
        (SMALL.assign(screen_order=4321), {"position_constants": True}, "every screen has the same order"),
        (SMALL, {"form": "states"}, "no loss for a level"),
        (SMALL, {"terms": "N3"}, "describe whole states"),
        (SMALL, {"anchor": "dead"}, "no task has dead"),
        (long_rows().drop(index=5), {}, "row 5.* lacks a dimension"),
        (long_rows().assign(best=1), {}, "row 2.* second row marked as best"),
    ],
)
def test_bad_input_is_named(table, options, message):
    with pytest.raises(jaxval.InputError, match=message):
        problem(table, **options)


def test_doubtful_tables_are_warned_of():
    swapped = pd.concat([SMALL.assign(respondent=each) for each in range(4)])
    assert "not swapped" in " ".join(read(swapped, columns="best=worst,worst=best").warnings)
    assert not read(swapped).warnings
    assert "top of the screen" in read(SMALL.assign(best=[1, 4, 3], screen_order="4321")).warnings[0]
    assert "fewer than 2 picks" in read(SMALL.assign(worst=["c", "", "d"])).warnings[0]
    model = problem(SMALL.assign(worst=[*"cdd"]), bws_model="marginal").model
    assert "first in row 2" in kind_named("bws").warnings(model.spec, model.layout)[0]


def test_task_order_counts_unanswered_tasks():
    table = pd.concat([SMALL.iloc[:1].assign(best="", worst=""), SMALL])
    found = problem(table, noise_by="task_order")
    assert found.study.tables["bws"]["noise_group"].tolist() == ["2", "3", "1"]
    assert {"theta_bws_1", "theta_bws_3"} < set(found.model.main.joint.names)


def test_a_plan_says_how_many_picks_are_drawn():
    truth = {**families.LOSSES, "theta_bws": 5, "dimension_b": 0.2, "dimension_c": 0}
    plan = pd.DataFrame({"state": ["123", "321"], "picks": [1, 3]})
    drawn = jaxval.draw_study(bws=plan, truth=truth, respondents=5, instrument=families.INSTRUMENT)["bws"]
    assert read(drawn, families.INSTRUMENT).tables["bws"]["picks"].tolist() == [1, 3] * 5
