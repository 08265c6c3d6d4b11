"""Whether a model still runs the code that its shortcuts were written for.

A shortcut, such as sums by state, gives a likelihood without calling `log_prob`. So each asks here first, whenever it
is used. The answer is the same however other code came in: by a subclass, a mixin, or an assignment.
"""

from __future__ import annotations

import inspect
from types import FunctionType
from typing import TypeVar

T = TypeVar("T")

# No shortcut stands in for these. Any other method, even one that is added later, must be as it was written.
_NEVER_BYPASSED = frozenset(
    {"own_groups", "groups", "composite", "hypotheses", "summing_to_zero", "start", "other_start", "without_slots"}
    | {"predict", "predict_at_random", "log_prob_at_random", "beyond_chance", "step_of"}
    | {"collapse", "collapse_drawn", "gaussian_part"}
)
_written: dict[type, dict[str, object]] = {}


def built_in(cls: type[T]) -> type[T]:
    """Remember a class's methods and properties as jaxval wrote them."""
    members = {name: inspect.getattr_static(cls, name) for name in dir(cls) if not name.startswith("__")}
    code = (FunctionType, property, staticmethod)
    _written[cls] = {name: member for name, member in members.items() if isinstance(member, code)}
    return cls


def is_built_in(cls: type) -> bool:
    return cls in _written


def written(cls: type) -> dict[str, object]:
    """The methods of the nearest built-in class that this one is or inherits from, as jaxval wrote them."""
    return next((_written[parent] for parent in cls.__mro__ if parent in _written), {})


def overridden(model: object) -> set[str]:
    """The names of the built-in methods in whose place this model has other code."""
    return {name for name, code in written(type(model)).items() if inspect.getattr_static(model, name) is not code}


def shortcuts_hold(model: object) -> bool:
    """Whether all that a shortcut could bypass is as jaxval wrote it."""
    return overridden(model) <= _NEVER_BYPASSED


def has_own_code(model: object) -> bool:
    """Whether a model, or one that it holds, has any code that jaxval did not write."""
    if not is_built_in(type(model)) or overridden(model):
        return True
    return any(has_own_code(part) for part in vars(model).values() if written(type(part)))
