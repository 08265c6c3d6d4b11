"""Tidy tables as the model sees them: states left out, and years and gambles turned into values."""

from __future__ import annotations

from dataclasses import replace

import pandas as pd

from jaxval.answers.obeyed import refuse_unserved, serviceable
from jaxval.answers.registry import kind_named
from jaxval.cautions import Caution
from jaxval.data.labels import label_of as label_of
from jaxval.data.study import Study
from jaxval.errors import InputError
from jaxval.instruments import Instrument
from jaxval.options.declaring import flag_name
from jaxval.options.spec import Spec
from jaxval.problem.noise_groups import with_noise_groups

PLACE = "place_in_table"  # a column that follows rows through steps that leave some out


def state_columns(kind: str, table: pd.DataFrame) -> list[str]:
    return kind_named(kind).state_columns(table)


def shown_states(kind: str, table: pd.DataFrame) -> set[str]:
    return kind_named(kind).shown_states(table)


def canonical(instrument: Instrument, codes: tuple[str, ...], option: str) -> list[str]:
    try:
        return [instrument.code(instrument.parse(code)) for code in codes]
    except InputError as error:
        raise InputError(f"{option}: {error}") from None


def keep_rows(study: Study, kind: str, keep: pd.Series, reason: str) -> Study:
    """The study without some rows of one table, with a note of how many."""
    if keep.all():
        return study
    if not keep.any():
        raise InputError(f"{reason} leaves no rows of {study.sources.get(kind, kind)}. Leave out fewer.")
    note = f"{reason}: left out {(~keep).sum():,} of {len(keep):,} rows of {study.sources.get(kind, kind)}."
    tables = {**study.tables, kind: study.tables[kind][keep].reset_index(drop=True)}
    return replace(study, tables=tables, notes=(*study.notes, note))


def used_tables(study: Study, spec: Spec) -> tuple[Study, Spec]:
    """Apply `--only`. Options that belong to the tables left out go with them, with a warning."""
    if not spec.only:
        return study, spec
    for kind in spec.only:
        if kind not in study.tables:
            raise InputError(f'--only: the study has no table "{kind}". Choose from {", ".join(study.tables)}.')
    refuse_unserved(spec, study.tables)
    kept = {kind: table for kind, table in study.tables.items() if kind in spec.only}
    served = serviceable(spec, kept)
    notes = [
        f"--only: left out the {len(table):,} {kind_named(kind).noun} of {study.sources.get(kind, kind)}."
        for kind, table in study.tables.items()
        if kind not in kept
    ]
    warnings = [
        Caution("no-effect", f"{flag_name(name)} had no effect on the tables that --only leaves out.")
        for name in spec.changed()
        if getattr(served, name) != getattr(spec, name)
    ]
    return replace(study, tables=kept, notes=(*study.notes, *notes), warnings=(*study.warnings, *warnings)), served


def prepare(study: Study, spec: Spec) -> Study:
    """Apply `--drop-state` and `--noise-by`, and let each kind derive its columns."""
    dropped = canonical(study.instrument, spec.drop_state, "--drop-state")
    for code in dropped:
        if not any(code in shown_states(kind, table) for kind, table in study.tables.items()):
            raise InputError(f"--drop-state {code}: no table has that state. Check the code.")
    for kind, table in study.tables.items():
        if dropped:
            study = keep_rows(study, kind, ~table[state_columns(kind, table)].isin(dropped).any(axis=1), "--drop-state")
    study = replace(study, tables={kind: kind_named(kind).prepare(study, spec) for kind in study.tables})
    return with_noise_groups(study, spec.noise_by) if spec.noise_by else study
