"""One source to be opened: its name, the options that are meant for it, and what became of them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from jaxval.data import names
from jaxval.data.phrases import listed
from jaxval.data.table import Table
from jaxval.options.reading import MAX_ROWS, Reading


@dataclass
class Request:
    name: str  # as messages give it
    reading: Reading
    kind: str = ""
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    applied: set[str] = field(default_factory=set)
    marks: dict[str, str] = field(default_factory=dict)  # a character that stands for a fault -> cause and remedy

    def own_entries(self, entries: Iterable[str]) -> dict[str, str]:
        """The entries of an option that name this table, as tto=2 does, with their values."""
        parts = {entry: entry.partition("=") for entry in entries if "=" in entry}
        return {entry: value.strip() for entry, (only, _, value) in parts.items() if self._is_called(only)}

    def _is_called(self, name: str) -> bool:
        return names.key(name) == names.key(self.kind)

    def apply(self, option: str, entries: Iterable[str] = ()) -> None:
        self.applied.update((option, *(f"{option} {entry}" for entry in entries)))

    def skipped_spans(self) -> dict[str, tuple[int, int]]:
        """The first and last row of each entry of --skip-rows. In tto=2,3 both rows are that table's."""
        spans = {}
        only = ""
        for entry in self.reading.skip_rows:
            table, _, rows = entry.rpartition("=")
            only = table or only
            if not only or self._is_called(only):
                first, _, last = rows.partition("-")
                spans[entry] = (min(int(first), 2 * MAX_ROWS), min(int(last or first), 2 * MAX_ROWS))
        return spans

    def skip(self, rows: np.ndarray) -> np.ndarray:
        """Which of these rows --skip-rows leaves out."""
        skipped = np.zeros(len(rows), dtype=bool)
        spans = []
        for entry, (first, last) in self.skipped_spans().items():
            inside = (rows >= first) & (rows <= last)
            if inside.any():
                self.apply("skip_rows", [entry])
                skipped |= inside
                spans.append("-".join(map(str, sorted({rows[inside].min(), rows[inside].max()}))))
        if spans:
            self.notes.append(f"skipped row{'s' if skipped.sum() > 1 else ''} {listed(spans, 10)}, as asked.")
        return skipped

    def finish(self, table: Table) -> Table:
        """Hand what was found on the way to the table."""
        table.notes[:0] = [f"{self.name}: {note}" for note in self.notes]
        for warning in self.warnings:
            table.warn(warning)
        table.account.applied.update(self.applied)
        for mark, cause in self.marks.items():
            for name, column in table.columns.items():
                marked = [] if column.numeric else [mark in text for text in column.texts]
                if any(marked):
                    add_fault(table, name, table.rows[column.spread(marked, bool).argmax()], cause)
            if header := next((name for name in table.columns if mark in name), None):
                table.warn(f'in the header "{header}", {cause}')
        return table


def add_fault(table: Table, column: str, row: int, cause_and_remedy: str) -> None:
    """An error that is raised only if the column is read."""
    table.account.faults.setdefault(column, f'{table.name}, row {row}, column "{column}": {cause_and_remedy}')
