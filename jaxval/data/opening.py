"""The user's say over columns and options: applied when a source is opened, and accounted for when all are read."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

import pandas as pd

from jaxval.cautions import Caution
from jaxval.data import names
from jaxval.data.account import Account
from jaxval.data.layouts.marks import with_stem
from jaxval.data.phrases import listed, skipping
from jaxval.data.sources import Source, open_table
from jaxval.data.spreadsheet import csv_text
from jaxval.data.table import DOUBTFUL, Table
from jaxval.errors import InputError
from jaxval.files import check_folder, user_path, write_files
from jaxval.options.declaring import flag_name, suggestion
from jaxval.options.reading import Reading

_TABLES = {names.key(name): name for name in ("stacked", "patients", "value set")}  # and those of `know_table`
# Why an option that no source applied had no effect.
_IDLE = {
    "tto_scale": "no table has TTO values or losses",
    "value_range": "no table has TTO values or losses",
    "choice_codes": "no column of choices has those codes",
    "level_codes": "no column of levels has those words or codes",
    "risk_scale": "no table has risks",
    "missing": "no answer or level that was read has those codes",
    "decimal": "no number was read from text",
    "sheet": "no workbook or R workspace was read with it",
    "encoding": "no file was decoded with it (workbooks have none, and a byte-order mark wins)",
    "separator": "no text file was read",
    "header_row": "only text files and workbooks have a header row",
}


def know_table(kind: str) -> None:
    """Let an entry of `--columns` be for this kind of table alone, as in tto.value=answer."""
    _TABLES[names.key(kind)] = kind


def open_source(source: Source, reading: Reading, kind: str) -> Table:
    """The cells of a source, with the columns that the user named or set aside."""
    return with_user_columns(open_table(source, reading, kind), source, kind)


def with_user_columns(table: Table, source: Source, kind: str) -> Table:
    account = table.account
    account.kind = kind
    account.path = None if isinstance(source, pd.DataFrame) else str(user_path(source))
    for asked in table.reading.ignore_columns:
        for name in _columns_called(table, asked):
            account.applied.add(f"ignore_columns {asked}")
            account.ignored.append(name)
            table.drop(name)
    # Entries for one table come last, so that they win.
    for entry, asked in sorted(table.reading.columns, key=lambda pair: bool(_split(pair[0])[0])):
        only, role = _split(entry)
        if only in ("", kind) and (found := _columns_called(table, asked)):
            account.named[entry] = found
            if len(found) == 1:
                table.map_column(role, found[0])
                account.given_roles[found[0]] = role
            else:
                account.stems[names.key(role)] = names.key(asked)
    return table


def _split(entry: str) -> tuple[str, str]:
    """The table ("" for all) and the role in the left side of an entry of `columns`."""
    kind, _, role = entry.partition(".")
    return (_TABLES[names.key(kind)], role) if role and names.key(kind) in _TABLES else ("", entry)


def _columns_called(table: Table, asked: str) -> list[str]:
    """The column of this name, or else those that add a side or a task's number to it."""
    name = table.named(asked)
    return [name] if name else with_stem(table.columns, asked)


def check_named(reading: Reading, accounts: Sequence[Account]) -> None:
    """Refuse a column that the user named and that no source has."""
    for entry, name in reading.columns:
        if any(entry in account.named for account in accounts):
            continue
        only, role = _split(entry)
        searched = [account for account in accounts if only in ("", account.kind)]
        present = _columns_of(searched)
        if not searched:
            cause = f"no {only} table was given." if only else "no table was given."
        elif any(names.key(name) == names.key(own) for account in searched for own in account.ignored):
            cause = "that column is in --ignore-columns too. Leave it out of one."
        elif names.is_role(name) and names.key(role) in map(names.key, present):
            cause = f'there is no column "{name}". Write it as {name}={role}.'
        else:
            cause = f'there is no column "{name}". The columns are {listed(present, 25)}.'
        raise InputError(f"--columns {entry}={name}: {cause}")


def _columns_of(accounts: Iterable[Account]) -> list[str]:
    return list(dict.fromkeys(column for account in accounts for column in account.columns))


def conclude(reading: Reading, accounts: Sequence[Account]) -> list[str]:
    """Once all of a call's sources are read: write --tidy, and warn of each option that had no effect."""
    check_named(reading, accounts)
    applied = set().union(*(account.applied for account in accounts))
    idle = [
        f"{flag_name(name)} has no effect: {_IDLE[name]}."
        for name in reading.changed()
        if name in _IDLE.keys() - applied
    ]
    for entry in reading.sheet if "sheet" in applied else ():
        if f"sheet {entry}" not in applied:
            idle.append(f"--sheet {entry} has no effect: no such table was read from a workbook.")
    for entry in reading.skip_rows:
        if f"skip_rows {entry}" not in applied:
            idle.append(f"--skip-rows {entry} has no effect: no table that was read has those rows.")
    for asked in reading.ignore_columns:
        if f"ignore_columns {asked}" not in applied:
            close = suggestion(asked, _columns_of(accounts))
            idle.append(f"--ignore-columns {asked} has no effect: there is no such column.{close}")
    for entry, name in reading.columns:
        if not any(set(account.named.get(entry, ())) - set(account.unused) for account in accounts):
            role = _split(entry)[1]
            close = "" if names.is_role(role) else suggestion(role, names.ROLES)
            idle.append(f'--columns {entry}={name} has no effect: no "{role}" is read from a table like this.{close}')
    if reading.tidy is not None and not _write_tidy(reading.tidy, accounts):
        idle.append("--tidy has no effect: no table was read.")
    return [*(Caution("no-effect", text) for text in idle), *_skipped_twice(reading, accounts)]


def _skipped_twice(reading: Reading, accounts: Sequence[Account]) -> list[str]:
    """Tables of answers may come from one program and share their extra rows, but a value set shares none."""
    bare = reading.rows_of_every_table
    kinds = {account.kind for account in accounts if any(f"skip_rows {entry}" in account.applied for entry in bare)}
    if "value set" not in kinds or len(kinds) < 2:
        return []
    text = (
        f"--skip-rows {','.join(bare)} also leaves out those rows of the {listed(sorted(kinds - {'value set'}))} "
        f"table. For the value set alone, pass {skipping('value set', *bare)}."
    )
    return [Caution(DOUBTFUL, text)]


def _write_tidy(folder: str, accounts: Sequence[Account]) -> bool:
    files: dict[str, str] = {}
    times: Counter[str] = Counter()
    for account in accounts:
        for kind, frame in account.tables.items():
            times[kind] += 1
            files[f"{kind}{f'_{times[kind]}' if times[kind] > 1 else ''}.csv"] = csv_text(frame)
    if not files:
        return False
    roles = [(account.name, column, account.role_of(column)) for account in accounts for column in account.columns]
    files["columns.csv"] = csv_text(pd.DataFrame(roles, columns=["source", "column", "role"]))
    place = user_path(folder)
    check_folder(place, "--tidy")
    inputs = [Path(account.path) for account in accounts if account.path]
    for target in (place / name for name in files):
        if target.exists() and any(map(target.samefile, inputs)):
            raise InputError(f"{target} is an input, and would be overwritten. Give --tidy another folder.")
    write_files(place, files)
    return True
