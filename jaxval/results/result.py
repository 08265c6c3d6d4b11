"""What every result can do: describe itself, and save its files."""

from __future__ import annotations

import platform
from collections.abc import Iterable, Mapping
from importlib import metadata
from pathlib import Path
from typing import Any, ClassVar

import pandas as pd

from jaxval import __version__
from jaxval.cautions import with_codes
from jaxval.data.spreadsheet import csv_text
from jaxval.data.study import Study
from jaxval.files import Content, user_path, write_files
from jaxval.results.storage import json_text


class Result:
    """Subclasses are frozen dataclasses with `notes`, `warnings` and `_provenance`, and with `repr=False`."""

    _kind: ClassVar[str]  # the command that makes it
    _record_file: ClassVar[str | None] = None  # the JSON file that describes the run
    _format_version: ClassVar[int] = 1  # of that file
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    _provenance: Mapping[str, Any]

    def __post_init__(self) -> None:
        object.__setattr__(self, "warnings", with_codes(self.warnings))

    def summary(self) -> str:
        raise NotImplementedError

    def _csv_files(self) -> Mapping[str, pd.DataFrame | None]:
        """Every table that a result of this kind can save, by file name; None for those that this one lacks."""
        return {}

    def _record(self, files: list[str]) -> Mapping[str, Any]:
        """What `_record_file` holds besides its format, the notes and the warnings. `files` are the others."""
        return {name: value for name, value in self._provenance.items() if name != "paths"}

    def _files(self, more: Mapping[str, Content]) -> dict[str, Content]:
        """The result's files by name, with `more` among them. The record comes last, to mark the set as whole."""
        tables = self._csv_files().items()
        files: dict[str, Content] = {**{name: csv_text(table) for name, table in tables if table is not None}, **more}
        if self._record_file:
            shared = {"format_version": self._format_version, "notes": self.notes, "warnings": self.warnings}
            files[self._record_file] = json_text({**shared, **self._record(list(files))})
        return files

    def _stale(self, folder: str | Path) -> Iterable[str]:
        """Files of an earlier run that would mislead if they stayed. Without its record, they are the user's own."""
        if self._record_file and Path(folder, self._record_file).exists():
            return list(self._csv_files())
        return ()

    def __repr__(self) -> str:
        return self.summary()

    def _report(self, *, fragment: bool = False) -> str:
        # Imported here so that a result that is never shown does not pay for Jinja2.
        from jaxval.report.render import render

        return render(self, fragment=fragment)

    def _repr_html_(self) -> str:
        return self._report(fragment=True)

    def save(self, folder: str | Path) -> list[Path]:
        """Write the result's files and report.html into a folder: all of them or none, and never over an input."""
        inputs = self._provenance.get("paths", ())
        files = self._files({"report.html": self._report()})
        return write_files(folder, files, inputs=inputs, stale=lambda: self._stale(user_path(folder)))


def provenance(study: Study | None, options: Mapping[str, Any], paths: Iterable[str | Path] = ()) -> dict[str, Any]:
    """What it takes to reproduce a result. `options` are those that differ from their defaults, as plain data."""
    versions = {name: metadata.version(name) for name in ("jax", "numpy", "pandas")}
    return {
        "sources": dict(study.sources) if study else {},
        "paths": [str(user_path(path).absolute()) for path in (*(study.paths if study else ()), *paths)],
        "options": dict(options),
        "versions": {"jaxval": __version__, **versions, "python": platform.python_version()},
    }


def plain_options(given: Mapping[str, Any], *groups: Any) -> dict[str, Any]:
    """Files by flag, and the changed options of these groups, as JSON can hold them. A DataFrame is named as such."""

    def plain(value: Any) -> Any:
        if isinstance(value, tuple | list):
            return [plain(each) for each in value]
        if isinstance(value, str | int | float | bool):
            return value
        return str(value) if isinstance(value, Path) else getattr(value, "option_text", f"<{type(value).__name__}>")

    changed = {name: value for group in groups for name, value in group.changed().items()}
    return {name: plain(value) for name, value in {**given, **changed}.items() if value is not None}
