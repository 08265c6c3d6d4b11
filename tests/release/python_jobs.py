"""What no command reaches. Each job uses only the public interface, and gives results by name and tables by name."""

import contextlib
import warnings
from dataclasses import dataclass, fields

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.stats import logistic, norm

import jaxval
from jaxval import arrays, extend

_STUDY = {"instrument": "a=3,b=3,c=3", "value_range": "-inf,inf", "quiet": True}
_MIXED = {"dce": "mixed-dce.csv", "anchor": "worst=-0.2"}
ARRAY_MODELS = {
    "hybrid": {"tto": "mapping-tto.csv", "dce": "mapping-dce.csv", "censor": -0.3, "weights": "weight"},
    "intercept": {"tto": "gls-tto.csv", "random_intercept": "tto", "coding": "incremental"},
    "mapping": {"tto": "mapping-tto.csv", "rank": "exploded-logit-rank.csv", "anchor": "mapping"},
    "mixed": _MIXED | {"mixed": "independent", "mixed_terms": "a3,c3", "mixed_draws": 64},
    "correlated": _MIXED | {"mixed": "correlated", "mixed_terms": "a3,c3", "mixed_draws": 64},
    "classes": {"tto": "classes-tto.csv", "classes": 2, "class_starts": 4},
    "responders": {"tto": "careless-tto.csv", "censor": -0.3, "random_responders": True, "class_starts": 4},
}
_MAXIMISED = ("hybrid", "mixed", "classes")


@contextlib.contextmanager
def quietly():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxval.JaxvalWarning)
        yield


def fits_and_tests():
    study = {"instrument": jaxval.Instrument("abc", ("a", "b", "c"), (3, 3, 3)), "value_range": "-inf,inf"}
    form = jaxval.CustomForm(lambda p, levels: p["slope"] * (levels - 1).sum(), {"slope": 0.1})
    with quietly():
        plain = jaxval.fit("mapping-tto.csv", **study)
        tests = {"wald": plain.wald("a2=b2"), "likelihood_ratio": None}
        tests["likelihood_ratio"] = jaxval.likelihood_ratio(jaxval.fit("mapping-tto.csv", fix="b2=0.1", **study), plain)
        tables = {
            "custom form": jaxval.fit("mapping-tto.csv", form=form, **study).parameters,
            "value": plain.value(["123", "dead"]),
            "predict": plain.predict(tto=pd.DataFrame({"state": ["123", "333"]})),
            "delta": plain.delta(lambda p: p["a3"] / p["a2"]),
            "draw_study": jaxval.draw_study("mapping-tto.csv", truth=plain, respondents=4, seed=1, **study)["tto"],
            **{
                name: pd.DataFrame([{key: getattr(test, key) for key in dir(test) if key[0] != "_"}]).select_dtypes(
                    "number"
                )
                for name, test in tests.items()
            },
        }
    results = {"Instrument": plain.instrument, "CustomForm": form, "load": jaxval.load("fit-1"), **tests}
    return results, tables


def _labelled(labels, **figures):
    """The order of the labels is part of the promise."""
    columns = {name: np.asarray(figure, float) for name, figure in figures.items()}
    return pd.DataFrame({"label": list(labels), "place": range(len(labels)), **columns})


def _first_answers(data):
    columns = {f"{kind} {name}": each for kind, table in data.answers.items() for name, each in table.items()}
    first = [np.clip(np.ravel(each)[:12].astype(float), -99, 99) for each in columns.values()]
    return pd.DataFrame({"label": list(columns), "size": map(np.size, columns.values())}).join(pd.DataFrame(first))


def array_figures(name):
    def job():
        with quietly():
            model = arrays.build(**ARRAY_MODELS[name], **_STUDY)
        data = model.data
        at = model.start.round(1) + 0.03  # away from the optimum, and the same wherever an optimiser stops
        weights = np.arange(len(model.respondents)) % 3 * model.weights
        with jax.enable_x64(True):
            simulated = arrays.simulate(jax.random.key(1), at, data)
            logliks = [arrays.loglik(at, *given) for given in ((data,), (data, weights), (simulated,))]
            each = arrays.respondent_logliks(at, data)
            values = arrays.values(at, data, np.array([[1, 2, 3], [3, 3, 3]]))
            tables = {
                "start": _labelled(model.names, start=model.start, gradient=jax.grad(arrays.loglik)(at, data)),
                "loglik": _labelled(["plain", "weighted", "simulated"], loglik=logliks),
                "respondents": _labelled(model.respondents, weight=model.weights, loglik=each),
                "parameters": _labelled(model.terms, estimate=arrays.parameters(at, data)),
                "values": _labelled(["123", "333"], value=values),
                "answers": _first_answers(data).rename(columns=str),
                "simulated": _first_answers(simulated).rename(columns=str),
            }
            if name in _MAXIMISED:
                found, converged = arrays.maximise(data, model.start, weights)
                assert converged
                tables["maximum"] = _labelled(model.terms, estimate=arrays.parameters(found, data))
        return {"Model": model, "Data": data}, tables

    return job


@dataclass(frozen=True)
class _Score(extend.Response):
    @property
    def own_groups(self):
        return {
            "score.slope": (extend.Parameter("slope", start=1.0, power=-1),),
            "score.noise": (extend.Parameter("sigma_score", start=-1.5, stored="log"),),
        }

    def describe(self, p, loss, traits):
        return {"centre": p["score.slope"][0] * loss}

    def log_prob(self, p, at, tasks, answers, shift=0.0):
        return norm.logpdf(answers["score"], at["centre"][:, 0] + shift, jnp.exp(p["score.noise"][0]))

    def simulate(self, key, p, at, tasks, shift=0.0):
        centre = at["centre"][:, 0] + shift
        return {"score": centre + jnp.exp(p["score.noise"][0]) * jax.random.normal(key, centre.shape)}

    def predict(self, p, at, tasks, shift=0.0):
        return {"expected_score": at["centre"][:, 0] + shift}


class _ScoreReader(extend.Reader):
    answer_roles = ("score",)


class _Scores(extend.AnswerKind):
    name = "burden"
    help = "Scores of a state's burden."
    noun = "scores"
    answer_columns = ("score",)
    options = frozenset({"random_intercept"})
    reader = _ScoreReader()

    def response(self, spec, layout):
        return _Score(kind=self.name, random_intercept=self.name in spec.random_intercept)

    def describe(self, spec, layout):
        return "Scores: slope × loss + normal error."


@dataclass(frozen=True)
class _LogisticErrors(extend.Cardinal):
    def log_prob(self, p, at, tasks, answers, shift=0.0):
        standardised = (answers["upper"] - self.own_value(at, shift)) * at["inverse_sigma"][:, 0]
        return logistic.logpdf(standardised) - at["log_sigma"][:, 0]


def outside_kinds():
    """A kind of answer from outside, and a built-in kind with another response model."""

    class Replaced(type(extend.kind_named("tto"))):
        def response(self, spec, layout):
            usual = super().response(spec, layout)
            return _LogisticErrors(**{field.name: getattr(usual, field.name) for field in fields(usual)})

    answers = pd.read_csv("gls-tto.csv", dtype={"state": str})
    scores = answers[["respondent", "state"]].assign(score=2 - 2 * answers["value"])
    with contextlib.ExitStack() as registered, quietly():
        for kind, replace in ((_Scores(), False), (Replaced(), True)):
            extend.register(kind, replace=replace)
            registered.callback(extend.unregister, kind.name)
        added = jaxval.fit(burden=scores, anchor="worst=-0.2", random_intercept="burden", **_STUDY)
        tables = {
            "added": added.parameters,
            "predicted": added.predict(burden=pd.DataFrame({"state": ["123", "333"]})),
            "drawn": jaxval.draw_study(burden=scores, truth=added, respondents=4, seed=1)["burden"],
            "replaced": jaxval.fit("gls-tto.csv", **_STUDY).parameters,
        }
    return {}, tables


def stored_fits():
    """What is worked out afresh from the fits that the release saved."""
    states = pd.DataFrame({"state": ["123", "333"]})
    pairs = pd.DataFrame({"state_a": ["123", "311"], "state_b": ["222", "113"]})
    with quietly():
        names = ("mixed", "classes", "responders", "noise-by", "mapping", "bayes")
        fits = {name: jaxval.load(f"fit-{name}-2") for name in names}
        tables = {
            "mixed choices": fits["mixed"].predict(dce=pairs),
            "mixed people": jaxval.draw_study(dce=pairs, truth=fits["mixed"], respondents=12, seed=1)["dce"],
            "classes answers": fits["classes"].predict(tto=states),
            "classes people": jaxval.draw_study(states, truth=fits["classes"], respondents=12, seed=1)["tto"],
            "responders choices": fits["responders"].predict(dce=pairs),
            "group values": fits["noise-by"].value(["123", "333"], {"site": "north"}),
            "mapping picks": fits["mapping"].predict(bws=states.assign(screen_order="a b c")),
            "bayes ratio": fits["bayes"].delta(lambda p: p["a3"] / p["a2"]),
        }
    return {}, tables


def selftest():
    result = jaxval.selftest(bootstrap=2)
    assert result.passed
    return {"SelfTest": result}, {}
