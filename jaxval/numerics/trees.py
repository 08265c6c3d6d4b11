"""Frozen dataclasses that JAX treats as pytrees, so that data reaches compiled programs as arguments."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from typing import Any, TypeAlias, TypeVar, cast, dataclass_transform

import jax
import numpy as np

T = TypeVar("T")

# A NumPy array on the host, or a JAX array or tracer inside a program.
Array: TypeAlias = jax.Array | np.ndarray
# Where a plain number may stand for an array that is the same throughout.
ArrayOrFloat: TypeAlias = Array | float


def sum_of(arrays: Iterable[Array]) -> Array:
    """The sum of one or more arrays. The type of the built-in `sum` allows for the 0 of an empty one."""
    return cast(Array, sum(arrays))


def static(default: Any = dataclasses.MISSING) -> Any:
    """A field that is hashable and fixed at compile time."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def pytree(cls: type[T]) -> type[T]:
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))
