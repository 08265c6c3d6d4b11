"""`vmap` that keeps the mapped axis last in every intermediate.

`jax.vmap` moves that axis about, and mostly to the front. With it last, a gather or a scatter moves whole rows of
neighbouring numbers, and every loop that XLA writes runs along the lanes of a vector register.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxval.numerics.compiling import stored
from jaxval.numerics.trees import Array
from jaxval.numerics.tuned.tricks import Trick, uses

_ELEMENTWISE = {
    *("add", "add_any", "sub", "mul", "div", "rem", "neg", "abs", "sign", "max", "min", "select_n"),
    *("exp", "expm1", "log", "log1p", "logistic", "tanh", "pow", "integer_pow", "square", "sqrt", "rsqrt"),
    *("eq", "ne", "ge", "gt", "le", "lt", "is_finite", "and", "or", "not", "xor"),
    *("shift_left", "shift_right_arithmetic", "shift_right_logical", "convert_element_type", "stop_gradient"),
}


class _Value(NamedTuple):
    array: Array
    mapped: bool  # whether its last axis is the lanes


def across_lanes(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same as `jax.vmap(function, in_axes=-1, out_axes=-1)`, for results that are not differentiated further."""

    def mapped(*arguments: Any) -> Any:
        if not uses(Trick.LANES):
            return jax.vmap(function, in_axes=-1, out_axes=-1)(*arguments)
        leaves = jax.tree.leaves(arguments)
        single = jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape[:-1], array.dtype), arguments)
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*single)
        lanes = _Lanes(leaves[0].shape[-1])
        results = lanes.run(program, [_Value(leaf, True) for leaf in leaves])
        return jax.tree.unflatten(jax.tree.structure(shapes), map(lanes.spread, results))

    return mapped


class _Lanes(NamedTuple):
    """Runs a traced program, one operation at a time. Those that it has no rule for go to `jax.vmap`."""

    width: int

    def spread(self, value: _Value, shape: tuple[int, ...] | None = None) -> Array:
        array = value.array if value.mapped else jnp.asarray(value.array)[..., None]
        return jnp.broadcast_to(array, (*(array.shape[:-1] if shape is None else shape), self.width))

    def run(self, program: ClosedJaxpr, inputs: Sequence[_Value]) -> list[_Value]:
        jaxpr = program.jaxpr
        constants = [_Value(constant, False) for constant in program.consts]
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

        def read(atom: Any) -> _Value:
            return _Value(np.asarray(atom.val, atom.aval.dtype), False) if hasattr(atom, "val") else known[atom]

        for equation in jaxpr.eqns:
            known.update(zip(equation.outvars, self._step(equation, list(map(read, equation.invars))), strict=True))
        return list(map(read, jaxpr.outvars))

    def _step(self, equation: JaxprEqn, inputs: list[_Value]) -> list[_Value]:
        primitive = equation.primitive
        params = equation.params
        if called := params["jaxpr"] if primitive.name == "jit" else params.get("call_jaxpr"):
            return self.run(called, inputs)
        bind = functools.partial(primitive.bind, **params)
        arrays = [value.array for value in inputs]
        if not (mapped := any(value.mapped for value in inputs)):
            results = bind(*arrays)
        elif (results := self._by_rule(equation, bind, inputs)) is None:
            results = jax.vmap(bind, [-1 if value.mapped else None for value in inputs], -1)(*arrays)
        return [_Value(result, mapped) for result in (results if primitive.multiple_results else [results])]

    def _by_rule(self, equation: Any, bind: Callable[..., Any], inputs: list[_Value]) -> Any:
        params = equation.params
        first = inputs[0].array
        shape = equation.outvars[0].aval.shape if equation.outvars else ()
        match equation.primitive.name:
            case name if name in _ELEMENTWISE:
                return bind(*(self.spread(value, shape) for value in inputs))
            case "bitcast_convert_type" if shape == first.shape[:-1]:
                return bind(first)
            case "concatenate" | "split":
                return bind(*map(self.spread, inputs))
            case "squeeze":
                return first.reshape(*shape, self.width)
            case "reshape" if params["dimensions"] is None:
                return first.reshape(*shape, self.width)
            case "broadcast_in_dim":
                axes = (*params["broadcast_dimensions"], len(shape))
                return jax.lax.broadcast_in_dim(first, (*shape, self.width), axes)
            case "pad" if not inputs[1].mapped:
                return jax.lax.pad(stored(first), inputs[1].array, (*params["padding_config"], (0, 0, 0)))
            case "dot_general":
                return _product(inputs[0], inputs[1], params["dimension_numbers"], len(shape))
            case "reduce_sum" if first.dtype == np.float64:
                return _sum(first, params["axes"])
            case "gather" if not inputs[1].mapped:
                numbers = params["dimension_numbers"]
                numbers = numbers._replace(offset_dims=(*numbers.offset_dims, len(shape)))
                sizes = (*params["slice_sizes"], self.width)
                return bind(first, inputs[1].array, dimension_numbers=numbers, slice_sizes=sizes)
            case "scatter-add" if not inputs[1].mapped:
                numbers = params["dimension_numbers"]
                updates = self.spread(inputs[2])
                numbers = numbers._replace(update_window_dims=(*numbers.update_window_dims, updates.ndim - 1))
                return bind(self.spread(inputs[0]), inputs[1].array, updates, dimension_numbers=numbers)
            case "while":
                return self._loop(params, inputs)
        return None

    def _loop(self, params: dict[str, Any], inputs: list[_Value]) -> list[Array]:
        """Runs until every lane has stopped. A lane that has stopped keeps its state."""
        tests = params["cond_nconsts"]
        constants = params["cond_nconsts"] + params["body_nconsts"]

        def part(name: str, given: list[_Value], state: list[Array]) -> list[Array]:
            return list(map(self.spread, self.run(params[name], [*given, *(_Value(each, True) for each in state)])))

        def going(state: list[Array]) -> Array:
            return part("cond_jaxpr", inputs[:tests], state)[0]

        def body(state: list[Array]) -> list[Array]:
            moved = part("body_jaxpr", inputs[tests:constants], state)
            moving = going(state)
            return [jnp.where(moving, new, old) for new, old in zip(moved, state, strict=True)]

        return jax.lax.while_loop(lambda state: going(state).any(), body, list(map(self.spread, inputs[constants:])))


def _sum(array: Array, axes: tuple[int, ...]) -> Array:
    """XLA's products are faster than its sums down columns, unless the array would have to be transposed first."""
    if any(array.shape[axis] > 1 and axis not in axes for axis in range(max(axes, default=0))):
        return array.sum(axes)
    ones = jnp.ones([array.shape[axis] for axis in axes])
    return jnp.tensordot(ones, array, (tuple(range(ones.ndim)), axes))


def _product(first: _Value, second: _Value, numbers: Any, rank: int) -> Array | None:
    (left, right), (batch, _) = numbers
    if batch or first.array.dtype != second.array.dtype:
        return None
    if not first.mapped:
        return jnp.tensordot(first.array, second.array, (left, right))
    if second.mapped:
        return (first.array * second.array).sum(0) if rank == 0 and len(left) == 1 else None
    if first.array.ndim == 2 and len(left) == 1:
        return jnp.tensordot(stored(jnp.moveaxis(second.array, right[0], -1)), first.array, 1)
    return None
