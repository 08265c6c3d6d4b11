"""What a user's function computes now.

JAX knows a function by its identity, so one that reads a variable would keep its first program after that variable has
changed. Tracing it afresh shows the change, wherever the variable is kept.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from jaxval.numerics.compiling import program
from jaxval.numerics.trees import Array
from jaxval.numerics.tuned.tricks import NO_TARGET, aimed_at


def program_digest(function: Callable[..., Any], *arguments: Any) -> str:
    """A digest of the function's operations and constants, whatever the device. Nothing is compiled."""
    with jax.enable_x64(True), aimed_at(NO_TARGET):
        traced = program(lambda *given: function(*given)).jitted().trace(*arguments)
        text = traced.lower(lowering_platforms=("cpu",)).as_text()
    return hashlib.sha256(text.encode()).hexdigest()


class TracedFunction:
    """A function with one array as its result, as it was when this was made. Equal to any that computes the same.

    It takes arguments shaped like the `examples`, and is differentiable in the first.
    """

    def __init__(self, function: Callable[..., Array], *examples: Any) -> None:
        self._made_from = (function, *examples)
        with jax.enable_x64(True):
            traced = jax.make_jaxpr(lambda *given: function(*given))(*examples)
        # A NumPy array can be changed in place.
        constants = [each if isinstance(each, jax.Array) else np.array(each) for each in traced.consts]
        self._evaluate = jaxpr_as_fun(ClosedJaxpr(traced.jaxpr, constants))
        self.digest = program_digest(jax.value_and_grad(lambda *given: self(*given).sum() * 1.0), *examples)

    def __call__(self, *arguments: Any) -> Array:
        (result,) = self._evaluate(*jax.tree.leaves(arguments))
        return jax.numpy.asarray(result)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, TracedFunction) and other.digest == self.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __reduce__(self) -> tuple[Any, ...]:
        """A trace cannot be sent to a cluster's worker, so the worker makes its own."""
        return TracedFunction, self._made_from
