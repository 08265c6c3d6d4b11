"""One fit's column in the table of models."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxval.answers.registry import noun_of
from jaxval.errors import InputError
from jaxval.fitted.fit import Fit
from jaxval.models.regressors import parse_regressor
from jaxval.options.spec import CustomForm
from jaxval.results.paper.grid import Cell
from jaxval.results.paper.importance import importance, level_losses
from jaxval.results.wording import model_in_words, uncertainty_in_words

MODEL = "Model"
EXTRA = "Extra terms"
FORMS = {"multiplicative": "Multiplicative form", "custom": "Custom form", "states": "Loss of each state"}
OTHER = "Noise and other parameters"
PEOPLE = "Groups and classes"
SAMPLE = "Sample"
FIT = "Fit"
VALUE_SET = "Value set"
BEFORE_LEVELS = (MODEL,)
AFTER_LEVELS = (EXTRA, *FORMS.values(), OTHER, PEOPLE, SAMPLE, FIT, VALUE_SET)

BELOW_ZERO = "States below zero (%)"
SUPPORT = "Draws with this order (%)"
CORRECT = "Choices predicted correctly (%)"
MEASURES = {
    "loglik": "Log-likelihood",
    "aic": "AIC",
    "bic": "BIC",
    "aic_clustered": "Clustered AIC",
    "bic_clustered": "Clustered BIC",
}
ONE_DECIMAL = (BELOW_ZERO, SUPPORT, CORRECT, *MEASURES.values())
STATE_ERROR = "MAE of states' means"
COMPARABLE = "Likelihood comparable within"
FIT_ORDER = ("Free parameters", *MEASURES.values(), COMPARABLE, STATE_ERROR, CORRECT)
_SAMPLED_STATES = 5_000


@dataclass
class FitColumn:
    cells: dict[tuple[str, str], Cell] = field(default_factory=dict)  # by section and label
    notes: list[str] = field(default_factory=list)
    latent: bool = False  # whether the levels' losses are


def dimension_sections(fit: Fit) -> dict[str, str]:
    names = zip(fit.instrument.dimensions, fit.instrument.descriptions, strict=True)
    return {name: f"Loss: {name}" if name == words else f"Loss: {words} ({name})" for name, words in names}


def column_of(fit: Fit) -> FitColumn:
    column = FitColumn(notes=[*model_in_words(fit), uncertainty_in_words(fit)])
    mapped = _through_mapping(fit)
    column.latent = fit._layout.anchor in ("none", "mapping") and not mapped
    _describe(fit, column)
    _add_estimates(fit, column, mapped)
    _add_fit(fit, column)
    _add_value_set(fit, column)
    return column


def _form(fit: Fit) -> str:
    return "custom" if isinstance(fit.spec.form, CustomForm) else fit.spec.form


def _extra_terms(fit: Fit) -> list[str]:
    return [parse_regressor(term, fit.instrument).name for term in fit.spec.terms]


def _cells(frame: pd.DataFrame, estimate: str = "estimate") -> list[Cell]:
    return [Cell(*row) for row in frame[[estimate, "se", "lower", "upper"]].to_numpy(float).tolist()]


def _through_mapping(fit: Fit) -> dict[str, Cell]:
    """Under a straight-line mapping, the losses of levels and extra terms on the value scale.

    Any intercept is then a loss for any state but full health.
    """
    coefficients = {term for term in fit.parameters["term"] if term.startswith("mapping_") and ":" not in term}
    straight = coefficients in ({"mapping_0", "mapping_1"}, {"mapping_scale"})
    if not straight or _form(fit) not in ("main", "multiplicative"):
        return {}

    def losses(parameters: Mapping[str, Any]) -> dict[str, Any]:
        latent = level_losses(fit, parameters) | {term: parameters[term] for term in _extra_terms(fit)}
        if "mapping_scale" in coefficients:
            return {term: parameters["mapping_scale"] * loss for term, loss in latent.items()}
        scaled = {term: parameters["mapping_1"] * loss for term, loss in latent.items()}
        return scaled | {"constant": scaled.get("constant", 0.0) + 1 - parameters["mapping_0"]}

    terms = losses(dict(zip(fit.parameters["term"], fit.parameters["estimate"], strict=True)))
    return dict(zip(terms, _cells(fit.delta(lambda parameters: list(losses(parameters).values()))), strict=True))


def _describe(fit: Fit, column: FitColumn) -> None:
    anchor = {"answers": "the answers", "worst": str(fit.spec.anchor)}.get(fit._layout.anchor, fit._layout.anchor)
    words = {
        "Fitted to": ", ".join(noun_of(kind, fit._layout) for kind in fit._layout.kinds),
        "Form": _form(fit),
        "Anchor": anchor,
        "Scale of the losses": "LATENT" if column.latent else "value",
    }
    if people := _population(fit):
        words["People"] = people
    if not fit.converged:
        words["Converged"] = "NO"
    column.cells |= {(MODEL, label): Cell(text) for label, text in words.items()}


def _population(fit: Fit) -> str:
    """How people differ, in a few words. Empty unless the model is a mixture."""
    spec = fit.spec
    classes = int(fit.parameters["term"].str.fullmatch(r"share:class\d+").sum())
    parts = {
        f"{spec.mixed} normal losses": spec.mixed,
        f"{classes} classes": classes > 1,
        f"{spec.scale_classes} scale classes": spec.scale_classes,
        "random responders": spec.random_responders,
    }
    return ", ".join(text for text, applies in parts.items() if applies)


def _add_estimates(fit: Fit, column: FitColumn, mapped: Mapping[str, Cell]) -> None:
    if (levels := fit.tables.get("levels")) is not None:
        sections = dimension_sections(fit)
        for dimension, term, cell in zip(levels["dimension"], levels["term"], _cells(levels, "loss"), strict=True):
            column.cells[sections[dimension], term] = mapped.get(term, cell)
    for section, label, cell in _parameters(fit):
        column.cells[section, label] = cell
    if mapped:
        column.cells |= {(EXTRA, term): cell for term, cell in mapped.items() if term not in fit.instrument.level_terms}
        column.notes = [note.replace("; the losses below stay latent", "") for note in column.notes]
        method = "the delta method" if fit.replicates is None else "percentiles of the draws"
        constant = ", and the constant holds 1 − its intercept" if fit.spec.mapping_shape == "polynomial" else ""
        column.notes.append(
            f"In this table, levels and extra terms are multiplied by the mapping's slope{constant}, with intervals "
            f"by {method}. Other parameters stay latent."
        )
    elif _form(fit) == "main" and fit.spec.coding != "level":
        column.notes.append(f"In this table, each level's loss is against {fit.instrument.best_level}.")


def _parameters(fit: Fit) -> Iterator[tuple[str, str, Cell]]:
    """Every parameter but the levels of the main form, with its section and label."""
    form = _form(fit)
    extra = _extra_terms(fit)
    levels = fit.instrument.level_terms
    for term, cell in zip(fit.parameters["term"], _cells(fit.parameters), strict=True):
        if form == "main" and term in levels:
            continue
        if term in extra:
            yield EXTRA, term, cell
        elif ":" in term:
            recoded = fit.spec.coding != "level" and term.partition(":")[0] in levels
            yield PEOPLE, f"{term} ({fit.spec.coding} coding)" if recoded else term, cell
        else:
            yield FORMS[form] if _of_form(fit, term) else OTHER, term, cell


def _of_form(fit: Fit, term: str) -> bool:
    if isinstance(fit.spec.form, CustomForm):
        return term in dict(fit.spec.form.start)
    if fit.spec.form == "multiplicative":
        return term in fit.instrument.dimensions or (term[0] == "L" and term[1:2].isdigit())
    return fit.spec.form == "states" and term in fit._layout.observed_states()


def _add_fit(fit: Fit, column: FitColumn) -> None:
    column.cells[SAMPLE, "Respondents"] = Cell(int(fit.respondents))
    for kind, count in fit.answers.items():
        noun = noun_of(kind, fit._layout)
        column.cells[SAMPLE, noun[0].upper() + noun[1:]] = Cell(int(count))
    if fit.spec.weights:
        column.notes.append(f'Respondents are weighted by "{fit.spec.weights}".')
    if fit.spec.exclude:
        column.notes.append(f"Exclusion rules: {', '.join(fit.spec.exclude)}.")
    if held := [*fit.spec.merge, *(f"{term}={value:g}" for term, value in fit.spec.fix)]:
        column.notes.append(f"Held: {', '.join(held)}.")
    column.notes += [note for note in fit.notes if fit._layout.covariates and "reference respondent" in note]
    column.cells[FIT, "Free parameters"] = Cell(int(fit.free_parameters))
    for name, label in MEASURES.items():
        if (measure := getattr(fit, name, None)) is not None:
            column.cells[FIT, label] = Cell(float(measure))
    if (states := fit.tables.get("observed")) is not None and not fit.latent:
        errors = (states["predicted"] - states["mean"]).dropna()
        if len(errors):
            column.cells[FIT, STATE_ERROR] = Cell(float(errors.abs().mean()))
    if (tasks := fit.tables.get("observed_choices")) is not None:
        column.cells[FIT, CORRECT] = Cell(100 * float(np.average(tasks["correct"], weights=tasks["answers"])))


def _add_value_set(fit: Fit, column: FitColumn) -> None:
    if (levels := fit.tables.get("levels")) is not None:
        inconsistent = list(levels.loc[levels["inconsistent"], "term"])
        column.cells[VALUE_SET, "Inconsistent levels"] = Cell(len(inconsistent))
        if inconsistent:
            column.cells[VALUE_SET, "Which are inconsistent"] = Cell(", ".join(inconsistent))
    if (values := _values(fit, column)) is not None:
        worst = values[values["state"] == fit.instrument.worst]
        if len(worst):
            column.cells[VALUE_SET, f"Value of the worst state, {fit.instrument.worst}"] = _cells(worst, "value")[0]
        counted = values.iloc[1:] if fit.value_set is None else values
        column.cells[VALUE_SET, BELOW_ZERO] = Cell(100 * float((counted["value"] < 0).mean()))
    if ordered := importance(fit):
        column.cells[VALUE_SET, "Order of importance"] = Cell(ordered.order)
        if ordered.support is not None:
            column.cells[VALUE_SET, SUPPORT] = Cell(100 * ordered.support)
            column.notes.append(f"The order is counted in {ordered.draws}.")


def _values(fit: Fit, column: FitColumn) -> pd.DataFrame | None:
    """The value set, or the worst state and a sample of the others if there are too many to list."""
    instrument = fit.instrument
    if fit.latent:
        return None
    if fit.value_set is not None:
        if len(fit.value_set) < instrument.size:
            column.notes.append(f"The share below zero is of the {len(fit.value_set):,} states that have values.")
        return fit.value_set
    try:
        values = fit.value([instrument.worst, *instrument.codes(instrument.sampled_levels(_SAMPLED_STATES))])
    except InputError as error:
        column.notes.append(f"No state is valued here. {error}")
        return None
    column.notes.append(f"The share below zero is estimated from {_SAMPLED_STATES:,} states drawn at random.")
    return values
