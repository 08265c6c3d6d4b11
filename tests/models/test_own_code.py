"""A user's own code is what is computed, however it came in, and whatever it read when it was last compiled."""

import copy
import re
from dataclasses import dataclass, fields, replace
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jaxval
from jaxval import extend
from jaxval.answers.dce.model import Choice
from jaxval.answers.rank.model import ExplodedLogit, ExplodedProbit, RankedLives
from jaxval.answers.risk.model import RiskyChoice
from jaxval.models import shortcuts
from jaxval.models.cardinal import Cardinal
from jaxval.models.lives import Time
from jaxval.models.panel import collapse_panel
from jaxval.models.response import RowBlock
from jaxval.numerics.traced import TracedFunction
from jaxval.problem.own_code import code_digest, vetted
from tests import families
from tests.models import cases
from tests.models.cases import answered, by_log_prob, by_respondent, by_terms, point_for

pytestmark = pytest.mark.usefixtures("float64")
BUILT_IN = [Cardinal("tto"), Choice("dce"), ExplodedLogit("rank"), ExplodedProbit("rank"), RiskyChoice("risk")]
jnp = jax.numpy


def as_class(cls, response):
    return cls(**{field.name: getattr(response, field.name) for field in fields(response)})


def with_method(response, name, method, way, monkeypatch):
    parent = type(response)
    if way == "mixin":
        return as_class(type("Own", (type("Mixin", (), {name: method}), parent), {}), response)
    own = type("Own", (parent,), {name: method} if way == "subclass" else {})
    if way in ("assigned", "patched"):
        monkeypatch.setattr(own if way == "assigned" else parent, name, method)
    made = as_class(own, response)
    if way == "instance":
        object.__setattr__(made, name, method.__get__(made))
    return made


def compilations(caplog):
    return set(re.findall(r"Finished XLA compilation of jit\((\S+)\)", caplog.text))


def bent(method, axis):
    """The method, with results that no shortcut could foresee: they differ along an axis, and are not linear."""

    def bend(result):
        return result + 0.1 * jnp.sin(result) * (1 + np.indices(result.shape)[axis] if result.ndim == 2 else 1)

    return lambda *given: jax.tree.map(bend, method(*given))


@pytest.mark.parametrize("way", ["subclass", "mixin", "assigned", "patched", "instance"])
def test_any_way_of_overriding_ends_the_shortcuts(way, monkeypatch):
    for response, names in (
        (Cardinal("tto"), ["log_prob", "own_value", "describe", "draw", "record", "simulate", "_log_sigma"]),
        (Choice("dce"), ["log_prob", "log_probs", "utility", "describe", "_advantage"]),
    ):
        for name in [*names, "predict"]:
            with monkeypatch.context() as patch:
                own = with_method(response, name, lambda *given: None, way, patch)
                assert (own.is_normal or own.is_logit) == (name == "predict")
                assert shortcuts.has_own_code(own)
        assert (response.is_normal or response.is_logit) and not shortcuts.has_own_code(response)


@pytest.mark.parametrize(
    ("response", "name"),
    [
        *(pytest.param(response, "log_prob", marks=pytest.mark.long) for response in BUILT_IN),
        (Cardinal("tto"), "own_value"),
        (Choice("dce"), "utility"),
        (Choice("dce"), "log_probs"),
        *(pytest.param(RiskyChoice("risk"), name, marks=pytest.mark.long) for name in ("log_probs", "weighted")),
    ],
    ids=lambda each: each if isinstance(each, str) else type(each).__name__,
)
def test_terms_follow_the_override(response, name, monkeypatch):
    generator = np.random.default_rng(0)
    rows, point = answered(response, generator), point_for(response, generator)
    method = bent(getattr(type(response), name), axis=0 if name == "log_probs" else 1)
    own = with_method(response, name, method, "mixin", monkeypatch)
    expected = by_respondent(rows, by_log_prob(own, *point, rows, 0.0))
    assert not np.allclose(expected, by_respondent(rows, by_log_prob(response, *point, rows, 0.0)))
    for tallied in (
        own.collapse(rows, np.ones(len(rows))),
        own.collapse_drawn(replace(rows, answers={}))(rows.answers),
    ):
        np.testing.assert_allclose(by_terms(own, *point, rows, tallied), expected, atol=1e-9)


@pytest.mark.long
def test_a_random_intercept_follows_a_sigma_that_the_user_lets_vary():
    class Spreading(Cardinal):
        def describe(self, p, loss, traits):
            log_sigma = p["tto.noise"][0] + 0.5 * loss
            return {"value": 1 - loss, "log_sigma": log_sigma, "inverse_sigma": jnp.exp(-log_sigma)}

    generator = np.random.default_rng(0)
    built_in = Cardinal("tto", True, heteroskedastic="mean")
    rows, (p, loss) = answered(built_in, generator), point_for(built_in, generator)
    p["tto.noise"][1] = 0.5
    found, expected = (
        by_terms(each, p, loss, rows, collapse_panel(each, rows, np.ones(len(rows)), cases.STATES, 12))
        for each in (Spreading("tto", True), built_in)
    )
    np.testing.assert_allclose(found, expected, atol=1e-8)


def test_answers_that_the_user_records_as_intervals_are_fitted_as_intervals():
    class Coarse(Cardinal):
        def record(self, drawn, value):
            return {"lower": jnp.floor(drawn), "upper": jnp.floor(drawn) + 1, "exposure": jnp.ones_like(drawn)}

    generator = np.random.default_rng(0)
    own = Coarse("tto")
    rows, point = answered(own, generator), point_for(own, generator)
    expected = by_respondent(rows, by_log_prob(Cardinal("tto", shapes=("closed",)), *point, rows, 0.0))
    np.testing.assert_allclose(by_terms(own, *point, rows, own.collapse_drawn(rows)(rows.answers)), expected)


def test_predicted_choices_follow_an_own_log_prob():
    class Lapsing(Choice):
        def log_prob(self, *given):
            return jnp.log(0.1 + 0.8 * jnp.exp(super().log_prob(*given)))

    at = {"utility": np.array([[50.0, 0.0]])}
    assert jax.jit(lambda: Lapsing("dce").predict({}, at, {}))()["p_a"][0] == pytest.approx(0.9)


def test_the_predicted_share_censored_follows_an_own_log_prob():
    class Logistic(Cardinal):
        def log_prob(self, *given):
            return as_class(Cardinal, replace(self, errors="logistic")).log_prob(*given)

    at = {"value": np.zeros((1, 1)), "inverse_sigma": np.ones((1, 1)), "log_sigma": np.zeros((1, 1))}
    predicted = jax.jit(lambda: Logistic("tto", censor=-1.0).predict({}, at, {}))()
    assert predicted["p_censored"][0] == pytest.approx(1 / (1 + np.e))


def test_own_code_is_found_in_a_wrapped_model():
    class Own(ExplodedLogit):
        def start(self, rows):
            return {"theta_rank": 7.0}

    lives = RankedLives("rank", ranking=Own("rank"), time=Time())
    assert shortcuts.has_own_code(lives) and lives.start(None) == {"theta_rank": 7.0}
    assert not shortcuts.has_own_code(replace(lives, ranking=ExplodedLogit("rank")))


@dataclass(frozen=True)
class Doubled(Cardinal):
    """With a shortcut of its own, which is right."""

    def log_prob(self, *given):
        return 2 * super().log_prob(*given)

    def collapse(self, rows, keep):
        return as_class(Cardinal, self).collapse(rows, 2 * keep)


def vetted_as(cls):
    problem = families.problem_of({"tto": families.study_of("mapping")["tto"]})
    joint = problem.model.main.joint
    own = as_class(cls, joint.response("tto"))
    joint = replace(joint, responses=(own,))
    table = vetted(joint, own, problem.tables["tto"])
    return own, table, code_digest(joint, table)


def test_an_own_collapse_is_used_if_it_agrees_with_log_prob():
    class Tripled(Doubled):
        def log_prob(self, *given):
            return 1.5 * super().log_prob(*given)

    class Shifted(Doubled):
        def own_value(self, at, shift=0.0):
            return super().own_value(at, shift) + 0.01

    for cls, by_row in ((Doubled, False), (Tripled, True)):
        own, table, _ = vetted_as(cls)
        (part,) = own.collapse(table.rows, np.ones(len(table.rows)))
        assert isinstance(part.block, RowBlock) == by_row
    with pytest.raises(jaxval.InputError, match=r"Shifted: with its own collapse, .* but its log_prob gives"):
        vetted_as(Shifted)


def test_a_table_is_stamped_with_what_its_response_model_reads():
    settings = SimpleNamespace(bias=0.0, spread=1.0)

    class Reading(Cardinal):
        def own_value(self, at, shift=0.0):
            return super().own_value(at, shift) + settings.bias

        def draw(self, key, at, shift=0.0):
            return settings.spread * super().draw(key, at, shift)

    digests = [vetted_as(Reading)[2], vetted_as(Reading)[2]]
    for name in ("bias", "spread"):
        setattr(settings, name, 0.5)
        digests.append(vetted_as(Reading)[2])
    assert digests[0] == digests[1] and len(set(digests)) == 3 and vetted_as(Cardinal)[2] == ""


@pytest.mark.long
def test_discounted_answers_are_predicted_by_the_users_model():
    @dataclass(frozen=True)
    class Biased(Cardinal):
        bias: float = 0.25

        def own_value(self, at, shift=0.0):
            return super().own_value(at, shift) + self.bias

    class Kind(type(extend.kind_named("tto"))):
        def response(self, spec, layout):
            return as_class(Biased, super().response(spec, layout))

    study = families.draw(("tto", "years"), families.LOSSES | {"sigma": 0.2, "theta": 0.6}, respondents=40)
    extend.register(Kind(), replace=True)
    try:
        fit = families.fit(study, discounting="exponential", discount_tto=True)
        observed = fit.tables["observed"]
        expected = fit.predict(tto=observed[["state"]])["predicted"]
    finally:
        extend.unregister("tto")
    np.testing.assert_allclose(observed["predicted"], expected)


def test_a_traced_function_sees_any_change_and_keeps_what_it_saw():
    table = np.zeros(5000)

    def looked_up(x):
        return x * jnp.asarray(table).sum() + jax.lax.cond(x > 0, lambda: jnp.sum(x * table), lambda: x)

    first, again = (TracedFunction(looked_up, np.ones(())) for _ in range(2))
    table[2500] = 1e-12
    changed = TracedFunction(looked_up, np.ones(()))
    assert first == again != changed
    assert (first(np.ones(())), changed(np.ones(()))) == (0, 2e-12)
    assert copy.deepcopy(changed) == changed  # by the means that send it to a cluster


@pytest.mark.long
def test_a_custom_form_is_fitted_as_it_is_now_and_an_earlier_fit_keeps_its_own(caplog):
    study = families.study_of("mapping")
    settings = {"unit": 1.0}
    form = jaxval.CustomForm(lambda p, levels: settings["unit"] * p["slope"] * (levels - 1).sum(), {"slope": 0.1})
    first = families.fit(study, form=form)
    with jax.log_compiles():
        families.fit(study, form=form)
    assert not compilations(caplog)
    settings["unit"] = 2.0
    with jax.log_compiles():
        second = families.fit(study, form=form)
    assert compilations(caplog)
    assert families.estimates(second)["slope"] == pytest.approx(families.estimates(first)["slope"] / 2)
    chances = [fit.predict(dce=families.TASKS["dce"])["p_a"] for fit in (first, second)]
    np.testing.assert_allclose(*chances, atol=1e-6)


@pytest.fixture
def settings():
    """What a registered TTO model reads."""
    settings = SimpleNamespace(unit=1.0)

    class Scaled(Cardinal):
        def own_value(self, at, shift=0.0):
            return 1 - settings.unit * (1 - super().own_value(at, shift))

    class Kind(type(extend.kind_named("tto"))):
        def response(self, spec, layout):
            return as_class(Scaled, super().response(spec, layout))

    extend.register(Kind(), replace=True)
    yield settings
    extend.unregister("tto")


@pytest.mark.long
def test_a_registered_model_is_compiled_again_only_if_what_it_reads_has_changed(settings, caplog):
    tto = {"tto": families.study_of("mapping")["tto"]}
    first = families.fit(tto)
    with jax.log_compiles():
        families.fit(tto)
    assert not compilations(caplog)
    settings.unit = 2.0
    assert families.estimates(families.fit(tto))["a3"] == pytest.approx(families.estimates(first)["a3"] / 2)


@pytest.mark.long
@pytest.mark.parametrize("variable", ["unit", "cap"])
@pytest.mark.parametrize("command", ["fit", "simulate"])
def test_a_checkpoint_of_other_code_is_refused(settings, variable, command, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxval.resuming.Checkpoints.close", lambda self: None)  # as if killed at the very end
    settings.cap = 5.0  # far from the start values
    form = jaxval.CustomForm(lambda p, levels: jnp.minimum(p["a"] * (levels - 1).sum(), settings.cap), {"a": 0.01})
    tto = {"tto": families.study_of("mapping")["tto"]}

    def run():
        if command == "fit":
            return families.fit(tto, form=form, bootstrap=4, checkpoint=tmp_path)
        truth = {"a": 0.2, "sigma": 0.2}
        return families.simulate(["tto"], truth, form=form, respondents=20, studies=4, checkpoint=tmp_path)

    run()
    assert any("resumed" in note for note in run().notes)
    setattr(settings, variable, 0.9)
    with pytest.raises(jaxval.InputError, match="checkpoint"):
        run()
