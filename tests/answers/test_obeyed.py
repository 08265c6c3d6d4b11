"""Every option is in a list, the refusals follow the lists, and a listed option changes the model."""

import re
from pathlib import Path

import pytest

import jaxval
from jaxval.answers.obeyed import FOR_ANY_TABLE, obeying
from jaxval.answers.registry import kinds
from jaxval.options.bayes import Sampling
from jaxval.options.declaring import fields, flag_name
from jaxval.options.spec import Spec
from scripts import combinations
from tests import families

STUDIES = {
    "tto": "gls",
    "dce": "discounted duration",
    "rank": "exploded logit",
    "risk": "risky choices and gambles",
    "sg": "risky choices and gambles",
}
# A setting of each option that shapes a response model, with any that it needs.
SETTINGS = {
    "censor": {"censor": -0.2},
    "censor_above": {"censor_above": 0.9},
    "heteroskedastic": {"heteroskedastic": "states"},
    "errors": {"errors": "logistic"},
    "estimator": {"estimator": "gls"},
    "link": {"link": "probit"},
    "discounting": {"discounting": "power"},
    "categorical_duration": {"categorical_duration": True},
    "level_effects": {"level_effects": True},
    "side_constant": {"side_constant": True},
    "ties": {"ties": "breslow"},
    "reverse": {"reverse": True},
    "rank_variance": {"rank_variance": "states"},
    "pair_weights": {"pair_weights": "balanced"},
    "weighting": {"weighting": "prelec"},
    "noise_by": {"noise_by": "block"},
}
PROBIT_ONLY = ("heteroskedastic", "rank_variance", "pair_weights")


def model_of(kind, **options):
    problem = families.problem_of({kind: families.study_of(STUDIES[kind])[kind]}, **options)
    return problem.model.main.joint.responses, problem.answers_fingerprint


def test_every_option_is_obeyed_by_some_table():
    assert [option for option in combinations.OPTIONS if not obeying(option)] == []
    assert FOR_ANY_TABLE.union(*(kind.options for kind in kinds().values())) == set(combinations.OPTIONS)


@pytest.mark.parametrize("kind", STUDIES)
def test_an_option_changes_the_model_or_is_refused(kind):
    settings = SETTINGS | {option: {option: kind} for option in ("random_intercept", "random_scale")}
    for option, setting in settings.items():
        if option not in kinds()[kind].options:
            with pytest.raises(jaxval.InputError, match=f"{flag_name(option)}.*(needs a|choose from)"):
                model_of(kind, **setting)
            continue
        if (kind, option) == ("rank", "discounting"):
            # These rankings have no years. `test_lives.py` has some that do.
            with pytest.raises(jaxval.InputError, match="--discounting needs choices or rankings with several"):
                model_of(kind, **setting)
            continue
        base = {"link": "probit"} if kind == "rank" and option in PROBIT_ONLY else {}
        needed = {"sg_gamma": 1.3} if (kind, option) == ("sg", "weighting") else {}
        assert model_of(kind, **base, **needed, **setting) != model_of(kind, **base), option


def test_a_form_refuses_what_it_does_not_list():
    with pytest.raises(jaxval.InputError, match="--terms applies to --form main or multiplicative only"):
        Spec(form="states", terms="N3")
    with pytest.raises(jaxval.InputError, match="--estimator applies to --form main or states only"):
        Spec(form=jaxval.CustomForm(lambda p, levels: p["a"], {"a": 1}), estimator="gls")


def test_the_docs_page_has_what_the_gate_says_of_tables_and_of_pairs(float64):
    page = combinations.PAGE.read_text("utf-8")
    assert combinations.by_tables() in page and combinations.other_pairs() in page, "run python -m scripts.combinations"


def test_the_docs_page_asks_about_every_option_of_a_model():
    asked = {name for options in combinations.EVERY.values() for name in options}
    of_tables = {"instrument", "only", "exclude", "labels", "strata", "seed"}
    of_populations = {"mixed_terms", "mixed_draws", "mixed_rank", "class_starts", "membership_by"}
    of_sampler = {field.name for field in fields(Sampling)}
    assert {field.name for field in fields(Spec)} - asked - of_sampler == of_tables | of_populations


@pytest.mark.long
def test_the_whole_docs_page_is_what_the_gate_says():
    assert combinations.PAGE.read_text("utf-8") == combinations.page(), "run python -m scripts.combinations"


def test_the_shared_layers_name_no_kind():
    """Anchors on TTO go through `ANCHOR_KIND`, and public arguments through `take_tables`."""
    package = Path(jaxval.__file__).parent
    named = re.compile(r"""(?:==|!=|\(|\[) ?"(dce|sg)"|kind (?:==|!=) "(rank|risk)"|"(dce|rank|risk|sg)" in """)
    shared = ("models", "engine", "problem", "fitted", "results", "people/classes")
    folders = (*shared, "workflows/fit", "workflows/simulate", "workflows/validate")
    files = [file for folder in folders for file in (package / folder).rglob("*.py")]
    assert [file.name for file in files if named.search(re.sub(">>> .*", "", file.read_text("utf-8")))] == []
