"""Working out a model's layout from its tables."""

from __future__ import annotations

import dataclasses
from dataclasses import replace
from typing import Any

import numpy as np

from jaxval.answers.registry import in_order, kind_named, outside_kinds, setting_scale
from jaxval.data.study import Study
from jaxval.errors import InputError
from jaxval.instruments import DEAD
from jaxval.layout import ANCHOR_KIND, Layout
from jaxval.options.spec import TWO_STAGE_ANCHORS, Spec
from jaxval.problem.covariates import covariate_layout, with_group_anchors
from jaxval.problem.noise_groups import noise_layout
from jaxval.problem.refusals import refuse_for_layout, refuse_for_tables


def infer_layout(study: Study, spec: Spec) -> Layout:
    """The layout for a prepared study. Tables without answers are allowed, for planning."""
    refuse_for_tables(study, spec)
    two_stages = spec.anchor in TWO_STAGE_ANCHORS
    states = {
        name: tuple(sorted(kind_named(name).shown_states(frame), key=study.instrument.parse))
        for name, frame in in_order(study.tables).items()
    }
    kinds = tuple(name for name in states if not (two_stages and name == ANCHOR_KIND))
    modelled = (*kinds, ANCHOR_KIND) if spec.anchor == "worst-predicted" else kinds
    fields = covariate_layout(study, spec) | noise_layout(study, spec, modelled) | _inspected(study, spec)
    durations, years_vary = compared_years(study)
    has_dead = any(DEAD in states[name] for name in kinds)
    for name in kinds:
        kind_named(name).require_scale(kinds, reaches_dead=has_dead or years_vary)
    anchor = _anchor(spec, kinds, has_dead=has_dead, timed=bool(durations), years_vary=years_vary)
    layout = Layout(
        instrument=study.instrument,
        kinds=kinds,
        anchor=anchor,
        states=states,
        dead_is_free=anchor != "answers" and (has_dead or years_vary),
        durations=durations,
        **fields,
    )
    refuse_for_layout(study, spec, layout)
    return with_group_anchors(study, spec, replace(layout, outside=outside_kinds(spec, layout)))


def compared_years(study: Study) -> tuple[tuple[float, ...], bool]:
    """The distinct positive years that tasks offer, and whether any task has lives of different lengths."""
    found = [kind_named(name).years(frame) for name, frame in study.tables.items()]
    by_table = [years for years in found if years is not None]
    durations = sorted({duration for years in by_table for duration in np.unique(years[years > 0]).tolist()})
    return tuple(durations), any((np.nanmax(years, axis=1) > np.nanmin(years, axis=1)).any() for years in by_table)


def _inspected(study: Study, spec: Spec) -> dict[str, Any]:
    """The fields of a layout that the kinds settle."""
    known = {field.name for field in dataclasses.fields(Layout)}
    fields: dict[str, Any] = {"details": {}}
    for name in study.tables:
        found = kind_named(name).inspect(study, spec)
        fields |= {key: value for key, value in found.items() if key in known}
        if own := {key: value for key, value in found.items() if key not in known}:
            fields["details"][name] = own
    return fields


def _anchor(spec: Spec, kinds: tuple[str, ...], *, has_dead: bool, timed: bool, years_vary: bool) -> str:
    asked = "worst" if spec.worst_value is not None else spec.anchor
    if not kinds:
        raise InputError(f"--anchor {asked} rescales choices or rankings. Add --dce or --rank, or leave it out.")
    on_scale = setting_scale(kinds)
    asked = asked or ("duration" if timed and not on_scale else None)
    if asked == "dead" and not has_dead:
        raise InputError("--anchor dead: no task has dead in it. Use another anchor, such as worst=VALUE.")
    if asked == "duration" and not years_vary:
        cause = "every choice has one duration only" if timed else "the choices have no years_a and years_b"
        raise InputError(f"The duration anchor cannot be used: {cause}. Use another, such as --anchor worst=VALUE.")
    if on_scale and asked not in (None, "dead", "duration"):
        raise InputError(
            f"--anchor {spec.anchor}: the --{on_scale[0]} answers already put values on the scale from dead to full "
            "health. Leave out the anchor, or that table."
        )
    return "answers" if on_scale else asked or "none"
