"""Answers as arrays."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import jax
import numpy as np

from jaxval.numerics.sparse import gathered, take
from jaxval.numerics.trees import Array, pytree

Columns = Mapping[str, Array]
Answers = Mapping[str, Columns]  # by kind of table


@pytree
class States:
    """The distinct states of one table. Each field has the states on its first axis."""

    features: Array  # what the form needs
    traits: Array  # what the response model needs
    dead: Array


@pytree
class Rows:
    """One row a task that one respondent answered. `slots` (rows, slots) index the states that the task shows."""

    respondent: Array
    slots: Array
    tasks: Columns
    answers: Columns

    def __len__(self) -> int:
        return len(self.respondent)

    def select(self, index: Array) -> Rows:
        return jax.tree.map(lambda column: gathered(column, index), self)

    def at(self, described: Columns) -> Columns:
        """Per-state quantities laid out as (rows, slots)."""
        return {name: take(column, self.slots) for name, column in described.items()}

    def sides(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct alternatives: where each first occurs in the flattened slots, and which each slot holds."""
        first, place = distinct_rows([np.asarray(c).ravel() for c in (self.slots, *self.tasks.values()) if c.ndim == 2])
        return first, place.reshape(self.slots.shape)

    def distinct(self, *, answers: bool) -> tuple[Rows, np.ndarray]:
        """One row for each distinct task (or task and answer), and every row's place among them."""
        kept = replace(self, respondent=np.zeros(len(self), np.int32), answers=self.answers if answers else {})
        first, place = distinct_rows(jax.tree.leaves(kept))
        return kept.select(first), place


def distinct_rows(columns: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The first index of each distinct row of these side-by-side arrays, in sorted order, and every row's place."""
    keys = [key for array in columns for key in array.reshape(len(array), -1).T]
    order = np.lexsort(keys[::-1])
    new = np.zeros(len(order), bool)
    new[:1] = True
    for key in keys:
        ordered = key[order]
        new[1:] |= ordered[1:] != ordered[:-1]
    place = np.empty(len(order), np.int32)
    place[order] = np.cumsum(new) - 1
    return order[new], place
