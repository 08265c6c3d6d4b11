"""Functions of a fit's parameters, and tests of them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxval.api.calls import computing
from jaxval.engine import intervals
from jaxval.errors import InputError
from jaxval.options import suggestion
from jaxval.results.fit import FitRecord

Function = Callable[[Mapping[str, Any]], Any]


class Test(NamedTuple):
    """A χ² test."""

    statistic: float
    df: int
    p: float


def chi_squared_tail(statistic: float, df: int) -> float:
    """P(χ² > statistic), by the recurrence of the upper incomplete gamma function."""
    half = statistic / 2
    if half <= 0 or df == 0:
        return float(half <= 0)
    powers = np.arange(df % 2 / 2, df / 2, 1.0)
    series = sum(math.exp(power * math.log(half) - half - math.lgamma(power + 1)) for power in powers)
    return min(1.0, series + df % 2 * math.erfc(math.sqrt(half)))


def _on_vector(function: Function, terms: list[str]) -> Callable[[Any], Any]:
    def call(vector: Any) -> Any:
        try:
            return jnp.atleast_1d(jnp.asarray(function(dict(zip(terms, vector, strict=True))), float)).ravel()
        except KeyError as error:
            name = str(error.args[0])
            raise InputError(f'The fit has no parameter "{name}".{suggestion(name, terms)}') from None

    return call


def _linearise(fit: FitRecord, function: Function) -> tuple[np.ndarray, np.ndarray]:
    call, point = _on_vector(function, list(fit.parameters["term"])), fit.parameters["estimate"].to_numpy()
    with computing():
        return np.asarray(call(point)), np.asarray(jax.jacfwd(call)(jnp.asarray(point)))


def delta(fit: FitRecord, function: Function) -> pd.DataFrame:
    estimate, slopes = _linearise(fit, function)
    se = intervals.delta_errors(slopes, fit.covariance.to_numpy())
    bounds = estimate[:, None] + se[:, None] * np.array([-intervals.Z, intervals.Z])
    if fit.replicates is not None:
        with computing():
            call = jax.vmap(_on_vector(function, list(fit.replicates.columns)), out_axes=1)
            drawn = np.asarray(call(jnp.asarray(fit.replicates.dropna().to_numpy())))
        se, bounds = drawn.std(axis=1, ddof=1), intervals.percentile_interval(drawn)
    return pd.DataFrame({"estimate": estimate, "se": se, "lower": bounds[:, 0], "upper": bounds[:, 1]})


def wald_statistic(difference: np.ndarray, covariance: np.ndarray) -> Test:
    """Restrictions that repeat others, or that hold by construction, add no degree of freedom."""
    size = np.sqrt(np.maximum(np.diag(covariance), 0))
    varies = size > 1e-12
    values, vectors = np.linalg.eigh(covariance[varies][:, varies] / np.outer(size[varies], size[varies]))
    kept, rotated = values > 1e-10, vectors.T @ (difference[varies] / size[varies])
    if not kept.any() or np.abs(np.r_[difference[~varies], rotated[~kept]]).max(initial=0) > 1e-4:
        raise InputError("This hypothesis is about fixed parameters, or contradicts itself, so it cannot be tested.")
    statistic = float((rotated[kept] ** 2 / values[kept]).sum())
    return Test(statistic, int(kept.sum()), chi_squared_tail(statistic, int(kept.sum())))


def wald(fit: FitRecord, hypotheses: Iterable[str | Function]) -> Test:
    terms = set(fit.parameters["term"])

    def side(text: str, p: Mapping[str, Any]) -> Any:
        try:
            return p[text.strip()] if text.strip() in terms else float(text)
        except ValueError:
            return p[text.strip()]

    def difference(hypothesis: str | Function, p: Mapping[str, Any]) -> Any:
        if callable(hypothesis):
            return hypothesis(p)
        if hypothesis.strip() in terms or "=" not in hypothesis:
            return p[hypothesis.strip()]
        # A covariate's term has "=" in its own name.
        cuts = [index for index, sign in enumerate(hypothesis) if sign == "="]
        cut = next((index for index in cuts if hypothesis[:index].strip() in terms), cuts[0])
        return side(hypothesis[:cut], p) - side(hypothesis[cut + 1 :], p)

    listed = list(hypotheses)
    if not listed:
        raise InputError('Give at least one hypothesis, such as "MO2=MO3".')
    value, slopes = _linearise(fit, lambda p: jnp.hstack([jnp.asarray(difference(each, p)) for each in listed]))
    return wald_statistic(value, slopes @ fit.covariance.to_numpy() @ slopes.T)


def likelihood_ratio(smaller: FitRecord, larger: FitRecord) -> Test:
    """Test a model against a larger one that contains it, fitted to the same answers.

    If the larger model adds a random intercept, whose variance is then on its bound, p comes from an equal mixture of
    χ² with df and df − 1 degrees of freedom (Self and Liang 1987). That the models are nested is for you to ensure.
    """
    for fit in (smaller, larger):
        if fit.aic is None or fit.spec.monotone:
            raise InputError(
                "A likelihood-ratio test does not hold under sampling weights, GLS, the exploded probit, "
                "--monotone or --bayes. Use Fit.wald."
            )

    def data(fit: FitRecord) -> tuple[Any, ...]:
        spec = fit.spec
        response = (spec.censor, spec.censor_above, spec.errors, spec.link, spec.ties, spec.reverse)
        return fit._provenance["answers_fingerprint"], fit._layout.kinds, response

    if data(smaller) != data(larger):
        raise InputError("The two fits differ in their answers, censoring, errors or link, so they are not nested.")
    if len({(fit.spec.mixed, fit.spec.classes, fit.spec.random_responders) for fit in (smaller, larger)}) > 1:
        raise InputError(
            "A likelihood-ratio test does not hold between mixtures of different kinds. Compare their BIC."
        )
    assert smaller.loglik is not None and larger.loglik is not None
    statistic, df = 2 * (larger.loglik - smaller.loglik), larger.free_parameters - smaller.free_parameters
    if df <= 0 or statistic < -1e-3:
        raise InputError("The second fit must have more free parameters than the first, and contain it.")
    statistic, added = max(statistic, 0.0), len(set(larger.spec.random_intercept) - set(smaller.spec.random_intercept))
    tails = (math.comb(added, k) * chi_squared_tail(statistic, max(df - k, 0)) for k in range(added + 1))
    return Test(statistic, df, sum(tails) / 2**added)
