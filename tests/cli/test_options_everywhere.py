"""An option means the same as a flag, in --models, in a TOML file and in Python.

Values come from trying a pool of texts on each declared option, so a new option is covered as soon as it is declared.
"""

import contextlib
import datetime
import json
import re
import shlex
import warnings
from unittest import mock

import pandas as pd
import pytest
from click.testing import CliRunner
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import jaxval
from jaxval.cli import COMMANDS, cli
from jaxval.options.declaring import (
    Options,
    fields,
    flag_name,
    is_mapping,
    is_repeatable,
    parsed,
    split_options,
    switch,
)
from jaxval.options.flags import OverriddenFlag
from jaxval.options.people import Heterogeneity
from jaxval.options.spec import Spec
from jaxval.options.variants import SHARED_BY_MODELS, as_flags, parse_variants, specifications
from jaxval.report.command import command_words
from jaxval.results.result import plain_options
from jaxval.workflows.paper import analysis_file
from jaxval.workflows.paper.analysis_file import FIT_GROUPS, read_plan

POOL = [
    *("-1", "0.5", "0.75", "2", "3", "20", "40", "on", "off", "Yes", "0", "my column", "it's", "N3", "D1", "tto"),
    *("N3=0", "D1=0.5", "1=A", "0=B", "low=1", "high=2", "loss=2", "sigma=3", "tto=2", "dce=3", "exponential=0.1"),
    *("a=3,b=3", "-5,1", "utf-8", "tab", "dead", "worst=-0.5", "state", "block", "csv", "r", "x: --terms N3"),
]
UNSHRUNK = settings(phases=[Phase.generate])  # shrinking so many options takes minutes
SECTIONS = dict(zip(FIT_GROUPS, ("fit", "exclusions", "reading", "running"), strict=True))
DECLARED = {field.name: field for group in FIT_GROUPS for field in fields(group)}
SECTION_OF = {field.name: section for group, section in SECTIONS.items() for field in fields(group)}
OF_PATHS = {name for name, field in DECLARED.items() if field.metadata["metavar"] in ("FILE", "DIR")}
OF_A_MODEL = [field.name for field in fields(Spec) if field.name not in SHARED_BY_MODELS]


def accepted(field):
    """The texts that an option takes. Those for a list are single entries."""
    choices = re.fullmatch(r"\[(.*)\]", field.metadata["metavar"])
    texts = []
    for text in choices[1].split("|") if choices else POOL:
        with contextlib.suppress(jaxval.InputError):
            if len(parsed(field, text)) == 1 if is_repeatable(field) else parsed(field, text) is not None:
                texts.append(text)
    return texts


ACCEPTED = {name: accepted(field) for name, field in DECLARED.items()}
ACCEPTED |= {"instrument": ["a=3,b=3", "EQ-5D-3L"], "scheduler": ["tcp://host:8786"]}  # these take no bare number


@st.composite
def options(draw, names):
    """Texts by option: one, or several for a list, or none at all to restore the default."""
    drawn = {}
    for name in names:
        most = 3 if is_repeatable(DECLARED[name]) else 1
        texts = st.lists(
            st.sampled_from(ACCEPTED[name]), min_size=1, max_size=most, unique_by=lambda t: t.split("=")[0]
        )
        drawn[name] = draw(texts) if draw(st.integers(0, 5)) else []
    return drawn


def some(names):
    return st.lists(st.sampled_from(sorted(names)), unique=True, max_size=12).flatmap(options)


def as_words(drawn, random):
    words = []
    for name, texts in drawn.items():
        flag = flag_name(name)
        is_switch = DECLARED[name].metadata["parse"] is switch
        for text in texts if len(texts) > 1 and random.random() < 0.7 else [",".join(texts)]:
            if is_switch:
                words.append(flag if text == "on" else f"{flag}={text}")
            else:
                words += random.choice([[flag, text], [f"{flag}={text}"]])
    return words


def as_python(drawn, random):
    """Numbers, true and false, lists and mappings, as a user would write them, or else the flag's own text."""

    def typed(text):
        return json.loads(text) if re.fullmatch(r"-?\d+(\.\d+)?", text) else text

    given = {}
    for name, texts in drawn.items():
        field = DECLARED[name]
        if not texts or random.random() < 0.2:
            given[name] = ",".join(texts)
        elif field.metadata["parse"] is switch:
            given[name] = texts[0] in ("on", "Yes")
        elif is_mapping(field):
            given[name] = {key: typed(value) for key, value in (text.split("=") for text in texts)}
        else:
            given[name] = [typed(text) for text in texts] if is_repeatable(field) else typed(texts[0])
    return given


def as_toml(given):
    def value(each):
        if isinstance(each, dict):
            return "{" + ", ".join(f"{json.dumps(key)} = {value(own)}" for key, own in each.items()) + "}"
        return each.isoformat() if isinstance(each, datetime.date) else json.dumps(each)

    return "".join(f"{name} = {value(each)}\n" for name, each in given.items())


def typed_on_command_line(command, words):
    """What the command passes to its function."""
    passed = {}
    with mock.patch.object(cli.get_command(None, command), "callback", lambda **values: passed.update(values)):
        run = CliRunner().invoke(cli, [command, *words], catch_exceptions=False)
    assert run.exit_code == 0 and not run.stderr, run.stderr
    return {name: value for name, value in passed.items() if value is not False and value not in (None, ())}


@contextlib.contextmanager
def any_combination():
    """Most random options would conflict, and that they are refused alike would say little."""
    with (
        mock.patch.object(Spec, "__post_init__", Options.__post_init__),
        mock.patch.object(Heterogeneity, "__post_init__", Options.__post_init__),
    ):
        yield


@pytest.fixture(scope="module")
def planned(tmp_path_factory):
    folder = tmp_path_factory.mktemp("analysis")
    (folder / "tto.csv").touch()

    def plan(text):
        (folder / "study.toml").write_text(f'[tables]\ntto = "tto.csv"\n{text}', "utf-8")
        return read_plan(folder / "study.toml").models[0]

    return plan


def groups_of(model):
    return model.spec, model.thresholds, model.reading, model.running


def in_sections(given):
    by_section = {
        section: {n: v for n, v in given.items() if SECTION_OF[n] == section} for section in SECTIONS.values()
    }
    return "".join(f"[{section}]\n{as_toml(own)}" for section, own in by_section.items())


def test_the_pool_moves_every_option_from_its_default():
    idle = [name for name, f in DECLARED.items() if all(parsed(f, text) == f.default for text in ACCEPTED[name])]
    assert not idle, "Add a value for each of these to POOL."


def assert_the_same_everywhere(drawn, random, planned):
    python = as_python(drawn, random)
    with any_combination():
        expected = split_options(python, *FIT_GROUPS)
        assert split_options(typed_on_command_line("fit", as_words(drawn, random)), *FIT_GROUPS) == expected
        recorded = command_words("fit", plain_options({}, *expected))[2:]
        assert split_options(typed_on_command_line("fit", recorded), *FIT_GROUPS) == expected
        assert groups_of(planned(f"[models.a]\n{as_toml(python)}")) == expected
        if "labels" not in drawn:  # a shared label must be of some model's covariate
            assert groups_of(planned(in_sections(python))) == expected
        own = {name: texts for name, texts in drawn.items() if name in OF_A_MODEL}
        entry = f"a: {shlex.join(as_words(own, random))}"
        variants = parse_variants(typed_on_command_line("validate", ["--models", entry])["models"])
        assert specifications(Spec(), variants)["a"] == Spec(**{name: python[name] for name in own})


@pytest.mark.parametrize("group", FIT_GROUPS)
@settings(UNSHRUNK, max_examples=8)
@given(data=st.data(), random=st.randoms(use_true_random=False))
def test_every_option_means_the_same_everywhere(group, data, random, planned):
    drawn = data.draw(options([field.name for field in fields(group) if field.name not in OF_PATHS]))
    assert_the_same_everywhere(drawn, random, planned)


@settings(UNSHRUNK, max_examples=60)
@given(drawn=some(DECLARED.keys() - OF_PATHS), random=st.randoms(use_true_random=False))
def test_any_options_mean_the_same_everywhere(drawn, random, planned):
    assert_the_same_everywhere(drawn, random, planned)


@UNSHRUNK
@given(data=st.data(), random=st.randoms(use_true_random=False))
def test_a_model_changes_the_shared_options_alike_everywhere(data, random, planned):
    """Its own value wins, but a mapping keeps the shared entries of other names."""
    shared = data.draw(some(set(OF_A_MODEL) - {"labels"}))
    shared |= data.draw(options([name for name in OF_A_MODEL if is_mapping(DECLARED[name])]))
    own = data.draw(options(list(shared)[::2] + list(shared)[-1:]))
    together = shared | own
    for name in (name for name in own if own[name] and is_mapping(DECLARED[name])):
        names = [text.split("=")[0] for text in own[name]]
        together[name] = [text for text in shared[name] if text.split("=")[0] not in names] + own[name]
    with any_combination():
        expected = Spec(**as_python(together, random))
        base = Spec(**as_python(shared, random))
        python = parse_variants({"a": as_python(own, random)})
        for variants in (python, as_flags(python), f"a: {shlex.join(as_words(own, random))}"):
            assert specifications(base, parse_variants(variants))["a"] == expected
        toml = f"[fit]\n{as_toml(as_python(shared, random))}[models.a]\n{as_toml(as_python(own, random))}"
        assert planned(toml).spec == expected


@pytest.mark.parametrize("command", [name for name in COMMANDS if hasattr(getattr(jaxval, name, None), "_options")])
def test_every_command_reads_its_flags_as_its_function_reads_options(command):
    needed = {"score": ["patients.csv", "--value-set=fit"], "export": ["fit", "--out=out"]}.get(command, [])
    declared = getattr(jaxval, command)._options
    texts = {name: accepted(field)[-1:] for name, field in declared.items()}
    words = [f"{flag_name(name)}={text}" for name, own in texts.items() for text in own]
    typed = typed_on_command_line(command, [*needed, *words])
    for name, own in texts.items():
        assert not own or parsed(declared[name], typed[name]) == parsed(declared[name], own[0])


def model(flags, **shared):
    return specifications(Spec(**shared), parse_variants(f"x: {flags}"))["x"]


def test_repeats_switches_and_resets():
    assert model("--terms N3 --terms D1", terms="N45").terms == ("N3", "D1")
    assert model("--tto-states 111 --tto-states 222").tto_states == ("111", "222")
    for off in ("", "off", "no", "False", "0"):
        assert not model(f"--monotone={off}", monotone=True).monotone
    assert model("--fix D1=1", fix="N3=0,d1=2").fix == (("N3", 0), ("D1", 1))
    assert model("--fix= --fix D1=1", fix="N3=0").fix == (("D1", 1),)
    assert as_flags(parse_variants({"x": {"fix": ["", ("D1", 1)]}})) == ["x: --fix= --fix=D1=1"]
    for flags in ("--monotone=maybe", "--monotone off", "--terms", "--terms 'N3", "--seed 1"):
        with pytest.raises(jaxval.InputError, match='--models "x"'):
            model(flags)


def test_a_shared_label_holds_in_every_model_that_uses_its_column():
    shared = {"scale_by": "site", "labels": "site"}
    assert model("--scale-by site,region --labels region", **shared).labels == ("site", "region")
    assert model("--scale-by age", **shared).labels == model("--labels=", **shared).labels == ()


def test_names_of_models():
    entries = ["1:2 ratio: --terms N3", "plain", "main:", "--form states"]
    variants = parse_variants(entries)
    assert [name for name, _ in variants] == ["1:2 ratio", "plain", "main", "--form states"]
    assert parse_variants(as_flags(variants)) == variants
    with pytest.raises(jaxval.InputError, match="put a colon"):
        jaxval.validate("tto.csv", models="tobit --censor=-1")


def test_a_flag_that_is_overridden_is_not_passed_over():
    with pytest.warns(OverriddenFlag, match="--censor=0 has no effect"):
        assert model("--censor=0 --censor=-1").censor == -1
    for words in (["fit", "--censor=0", "--censor=-1"], ["validate", "--models", "x: --censor=0 --censor=-1"]):
        assert "Warning: --censor=0 has no effect" in CliRunner().invoke(cli, words).stderr
    run = CliRunner().invoke(cli, ["fit", "--tto", "first.csv", "--tto", "second.csv"])
    assert run.exit_code == 2 and "--tto is given twice" in run.stderr


def test_a_model_keeps_the_shared_entries_of_every_mapping(planned):
    reading = planned(
        """
        [reading]
        columns = { value = "final", tto.state = "profile" }
        sheet = { tto = "First", dce = "Second" }
        skip_rows = { tto = [2, 4] }
        level_codes = { none = 1 }
        [models.a]
        columns = { respondent = "pid" }
        sheet = "tto=Third"
        skip_rows = "dce=3"
        level_codes = ["", "some=2"]
        """
    ).reading
    assert dict(reading.columns) == {"value": "final", "tto.state": "profile", "respondent": "pid"}
    assert (reading.sheet, reading.skip_rows) == (("dce=Second", "tto=Third"), ("tto=2", "tto=4", "dce=3"))
    assert reading.level_codes == (("some", 2),)


ANY_TYPE = [True, -3, 2.5, 10**400, "?", ["a", "b"], [["a"]], [1, True], {"a": 1}, {"a": [1]}, [{"a": {}}], {}, []]


@pytest.mark.long
def test_a_key_of_any_type_is_read_or_refused(planned):
    sections = {**analysis_file._keys(), "models.a": {*DECLARED, "tables"}}
    del sections["tables"]
    for section, keys in sections.items():
        for key in sorted(keys) if section not in ("fit", "exclusions") else ():  # those are a model's keys too
            for value in (*ANY_TYPE, datetime.date(2020, 1, 1)):
                with contextlib.suppress(jaxval.InputError):
                    planned(f"[{section}]\n{as_toml({key: value})}")


def test_an_argument_of_any_type_is_read_or_refused_and_never_kept_as_its_repr():
    functions = [getattr(jaxval, name) for name in COMMANDS if hasattr(getattr(jaxval, name, None), "_options")]
    for field in {id(field): field for function in functions for field in function._options.values()}.values():
        for value in (*ANY_TYPE, object(), b"a", pd.DataFrame({"a": [[1], [2]]}).to_numpy()):
            with warnings.catch_warnings(action="ignore"), contextlib.suppress(jaxval.InputError):
                kept = parsed(field, value)
                texts = [each for each in (kept if isinstance(kept, tuple) else [kept]) if isinstance(each, str)]
                assert not any(text.startswith(("[", "{", "<", "b'")) for text in texts), (field.name, value)


def test_a_list_is_refused_where_one_thing_is_wanted():
    tto = pd.DataFrame({"respondent": [1, 1, 2, 2], "state": ["21", "12"] * 2, "value": [0.9, 0.6, 0.7, 0.4]})
    with warnings.catch_warnings(action="ignore"):
        fit = jaxval.fit(tto, instrument="pain=2,mood=2", se="hessian")
    calls = [
        jaxval.load,
        jaxval.export,
        jaxval.plot,
        jaxval.run,
        lambda wrong: jaxval.selftest(bootstrap=wrong),
        fit.save,
        fit.wald,
        fit.delta,
    ]
    calls += [lambda wrong: jaxval.table(fit, out=wrong), lambda wrong: fit.value("11", wrong)]
    calls += [lambda wrong: jaxval.draw_study(tto, truth=wrong), lambda wrong: jaxval.CustomForm(wrong, {"a": 1})]
    for call in calls:
        with pytest.raises(jaxval.InputError):
            call([fit, fit])
