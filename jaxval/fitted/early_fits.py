"""Whether the parts of a fit that was saved without checksums belong together.

Such a fit holds most figures twice: as the engine's estimates, and in the tables that were made from them. Its formats
are frozen, so nothing here needs to know of a later model.
"""

from __future__ import annotations

import io
import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxval.answers.registry import require_same_kinds
from jaxval.archives import read_arrays
from jaxval.engine.run.devices import computing_on, host_device
from jaxval.errors import InputError
from jaxval.fitted.fit import Fit
from jaxval.layout import Layout
from jaxval.options.spec import CustomForm
from jaxval.problem.uncertainty import Uncertainty
from jaxval.results.fit import Estimates
from jaxval.results.storage import DamagedPart, conforms, reading

_REPLICATES = "replicates.npz"
_INFLUENCE = "influence.npz"
_PEOPLE = "people.json"
_CLOSE = 1e-6  # machines round differently, and so do releases
_SINGLE_PRECISION = 1e-4  # of sums over the influences, which are stored as float32
_MOST_REDONE = 50_000_000  # replicates times states, up to which their errors are worked out again in a moment
_BOUNDS = "se lower upper"
# Of the tables that are read again: the columns of labels, and those of figures, that every release wrote.
_COLUMNS = {
    "parameters": ("term", f"estimate {_BOUNDS}"),
    "value_set": ("state", f"value {_BOUNDS}"),
    "levels": ("term dimension", f"level loss {_BOUNDS} inconsistent"),
    "value_set_by_group": ("group state", f"value {_BOUNDS}"),
    "value_set_by_class": ("class state", f"value {_BOUNDS}"),
    "classes": ("class", f"share {_BOUNDS} respondents"),
    "correlations": ("term other", f"estimate {_BOUNDS}"),
    "observed": ("table state", "answers mean predicted"),
    "observed_choices": ("state_a state_b", "answers observed_a predicted_a correct"),
    "answer_counts": ("table", "value answers"),
    "sample": ("about quantity", "count share mean sd"),
    "tests": ("hypothesis", "statistic df p"),
    "posterior_predictive": ("table label", "observed predicted lower upper"),
}


def check_parts(fit: Fit) -> None:
    """Raises DamagedPart, which names the file at fault unless that is `fit.json`."""
    _check_shapes(fit)
    _check_measures(fit)
    if fit.replicates is not None:
        with reading(_REPLICATES):
            _check_replicates(fit, fit.replicates)
    rebuilt = _can_rebuild(fit)
    with computing_on(host_device()):
        if rebuilt:
            _check_tables(fit)
        if _PEOPLE in fit._attachments:
            with reading(_PEOPLE):
                _check_people(fit, rebuilt)
    if _INFLUENCE in fit._attachments:
        with reading(_INFLUENCE):
            _check_influence(fit)


def _can_rebuild(fit: Fit) -> bool:
    """The code of a custom form or of an outside kind is not saved, and a built-in kind may be replaced just now."""
    try:
        require_same_kinds(fit._layout)
    except InputError:
        return False
    return not (isinstance(fit.spec.form, CustomForm) or fit._layout.outside)


def _require_equal(stored: Any, redone: Any, what: str, tolerance: float = _CLOSE) -> None:
    stored = np.asarray(stored, float)
    redone = np.asarray(redone, float)
    size = np.abs(redone[np.isfinite(redone)]).max(initial=0.0)
    slack = tolerance * min(size, 1.0) + 1e-12
    if stored.shape != redone.shape or not np.allclose(stored, redone, tolerance, slack, equal_nan=True):
        raise DamagedPart(f"{what} do not agree with the rest of the fit")


def _check_shapes(fit: Fit) -> None:
    if not conforms(fit._layout, Layout) or not set(fit._layout.kinds) <= set(fit.answers):
        raise DamagedPart('"layout" does not hold what it should')
    if fit.respondents < 1 or not {"requested", "failed", "rescued"} <= set(fit.bootstrap):
        raise DamagedPart("it lacks a count")
    for name, table in {"parameters": fit.parameters, "value_set": fit.value_set, **fit.tables}.items():
        if table is None or name not in _COLUMNS:
            continue
        labels, figures = (columns.split() for columns in _COLUMNS[name])
        are_numbers = all(table[column].dtype.kind in "bif" for column in figures)
        if not are_numbers or not all(conforms(table[column].tolist(), list[str]) for column in labels):
            raise DamagedPart(f"the table {name} does not hold what it should")


def _check_measures(fit: Fit) -> None:
    spec = fit.spec
    if fit.aic is not None:
        _require_equal(fit.aic, 2 * fit.free_parameters - 2 * np.float64(fit.loglik), "the log-likelihood and AIC")
    _require_equal(fit.bootstrap["requested"], spec.bootstrap, "the counts of replicates")
    if not isinstance(fit._provenance["answers_fingerprint"], str):
        raise DamagedPart("it lacks the fingerprint of its answers")
    if effect := fit._provenance.get("design_effect"):
        figures = [effect[key] for key in ("error", "design_effect", "weighting_effect", "answers")]
        if len(effect) != len(figures) or not all(figure > 0 for figure in figures):
            raise DamagedPart("its design effect is impossible")
    if bool(spec.bootstrap or spec.bayes) != (fit.replicates is not None):
        raise DamagedPart("its options and its replicates do not agree")
    if bool(spec.mixed or spec.classes or spec.random_responders) != (_PEOPLE in fit._attachments):
        raise DamagedPart(f"its options do not agree with its list of files, as to {_PEOPLE}")


def _check_replicates(fit: Fit, replicates: pd.DataFrame) -> None:
    draws = fit._estimates.draws
    assert draws is not None
    succeeded = replicates.dropna(how="all")
    failed = len(replicates) - len(succeeded)
    _require_equal([len(succeeded), failed], [len(draws), fit.bootstrap["failed"]], "the counts of replicates", 0.0)
    se = fit.parameters["se"].to_numpy()
    spread = succeeded.to_numpy().std(0, ddof=1)
    _require_equal(se, np.where(np.isnan(se), np.nan, spread), "the replicates' standard deviations")


def _check_tables(fit: Fit) -> None:
    """The rows of the mean model come first among the parameters. Only those follow from the estimates."""
    estimates = fit._estimates
    _require_equal(len(estimates.point), sum(map(len, fit._model.stage_names)), "the estimates")
    columns = ["se", "lower", "upper"]
    interval = fit.interval
    if estimates.draws is not None:
        states = 0 if fit.value_set is None else len(fit.value_set)
        if len(estimates.draws) * max(states, len(fit.parameters)) > _MOST_REDONE:
            estimates = replace(estimates, draws=None)
            columns = []
        if interval == "bca" or not columns:  # BCa needs the influences within strata, which are not saved
            interval = "delta"
            columns = columns[:1]
    uncertainty = Uncertainty(fit._model, estimates, interval)
    parameters, covariance = uncertainty.parameters()
    size = len(parameters)
    _require_same_table(fit.parameters[:size], parameters, ["term"], ["estimate", *columns], "the parameters")
    if not fit.spec.bayes:  # a posterior's is that of its draws
        _require_equal(fit.covariance.iloc[:size, :size], covariance, "the covariances")
    _require_same_table(fit.value_set, uncertainty.value_set(), ["state"], ["value", *columns], "the states' values")
    levels = fit.tables.get("levels")
    _require_same_table(levels, uncertainty.levels(), ["term", "dimension"], ["loss", *columns], "the levels")


def _require_same_table(
    stored: pd.DataFrame | None, redone: pd.DataFrame | None, labels: list[str], figures: list[str], what: str
) -> None:
    if stored is None and redone is None:
        return
    if stored is None or redone is None or any(list(stored[each]) != list(redone[each]) for each in labels):
        raise DamagedPart(f"{what} are not those of its model")
    _require_equal(stored[figures], redone[figures], what)


def _check_influence(fit: Fit) -> None:
    arrays = read_arrays(io.BytesIO(fit._attachments[_INFLUENCE]))
    influence = arrays["influence"].astype(float)
    if influence.shape != (fit.respondents, len(fit._estimates.point)) or not np.isfinite(influence).all():
        raise DamagedPart("it does not have this fit's respondents and estimates")
    _require_equal(len(set(arrays["respondents"].tolist())), fit.respondents, "its respondents", 0.0)
    if fit._clustering:
        sandwich = fit._clustering.sandwich
    elif fit.spec.se == "cluster":
        sandwich = fit._estimates.covariance[: fit.free_parameters, : fit.free_parameters]
    else:
        return
    own = influence[:, : len(sandwich)]
    squares = own.T @ own
    # The two correct for the number of respondents differently if some have a weight of 0.
    correction = np.trace(sandwich) / np.trace(squares) if fit.spec.weights and np.trace(squares) else 1.0
    _require_equal(sandwich, correction * squares, "the influences", _SINGLE_PRECISION)


def _check_people(fit: Fit, rebuilt: bool) -> None:
    people = json.loads(fit._attachments[_PEOPLE])
    centres = np.array(people["centres"], float)
    count, size = centres.shape
    moves = np.array(people["moves"], float).reshape(-1, size)
    shares = np.array([*people["shares"], people["random_share"]], float)
    if not all(np.isfinite(each).all() for each in (centres, moves, shares)):
        raise DamagedPart("it lacks a number")
    reported = fit.parameters.set_index("term")["estimate"]
    _require_equal([len(shares) - 1, shares[:-1].sum()], [count, 1], "the shares")
    shares[:-1] *= 1 - shares[-1]
    labels = [f"class{number + 1}" for number in range(count)]
    stated = reported[reported.index.str.startswith("share:")]
    _require_equal(shares[: count + fit.spec.random_responders], stated if len(stated) else [1], "the shares")
    _require_equal(len(moves), reported.index.str.startswith("sd:").sum(), "the random terms")
    if count == 1:
        _require_equal(centres[0], fit._estimates.point[:size], "the means")
    if rebuilt and count > 1:
        _check_classes(fit, dict(zip(labels, centres, strict=True)), reported)
    if len(moves):
        _check_deviations(moves, reported)


def _check_classes(fit: Fit, centres: Mapping[str, np.ndarray], reported: pd.Series) -> None:
    for label, centre in centres.items():
        point = np.concatenate([centre, fit._estimates.point[len(centre) :]])
        own, _ = Uncertainty(fit._model, Estimates(point, fit._estimates.covariance), "delta").parameters()
        stated = reported.reindex(own["term"] + f":{label}").to_numpy()
        _require_equal(stated, own["estimate"].where(np.isfinite(stated)), f"the parameters of {label}")


def _check_deviations(moves: np.ndarray, reported: pd.Series) -> None:
    """The anchor multiplies every standard deviation by one factor, so their proportions are as reported."""
    stated = reported[reported.index.str.startswith("sd:")].to_numpy()
    deviations = np.linalg.norm(moves, axis=0)
    stated = np.sort(stated)
    deviations = np.sort(deviations)[-len(moves) :]
    _require_equal(stated * deviations.sum(), deviations * stated.sum(), "the standard deviations")
