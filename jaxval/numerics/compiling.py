"""Ways to compile, between speed of running and speed of compiling. None can be called inside a program.

Options for XLA's CPU compiler are chosen when a program is called, so that they never reach another device.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jaxval.numerics.trees import Array
from jaxval.numerics.tuned.tricks import Target, Trick, target, uses

Option = tuple[str, Any]
Arrays = TypeVar("Arrays")  # one array, or a pytree of them

# jaxlib 0.10.2 gets some sums of products wrong when it hands them to its YNNPACK library (JAX issue 39103). Products
# alone are sound. This is no trick for speed, so it holds on a CPU even when tuning is off.
_NO_LIBRARY_SUMS: Option = ("xla_cpu_experimental_ynn_fusion_type", "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT")
# XLA's GPU compiler can fail to tile a small matrix product for Triton. Without Triton, products go to cuBLAS.
_NO_TRITON_PRODUCTS: Option = ("xla_gpu_enable_triton_gemm", False)

_OPTIONS: dict[Trick, Option] = {
    Trick.SERIAL_PRODUCTS: ("xla_cpu_multi_thread_eigen", False),
    Trick.UNOPTIMISED: ("xla_backend_optimization_level", 0),
    Trick.OLD_EMITTERS: ("xla_cpu_use_fusion_emitters", False),
}
_DISABLED_PASSES = {Trick.SERIAL_LOOPS: "cpu-parallel-task-assigner", Trick.BARRIERS: "cse_barrier_expander"}

# Each core runs its own batch, so XLA's threads inside an operation would only compete.
_BATCH = (Trick.SERIAL_PRODUCTS, Trick.SERIAL_LOOPS, Trick.BARRIERS)


@functools.cache
def _accepted(options: tuple[Option, ...]) -> bool:
    """Whether this JAX compiles with these options, which come and go between its releases."""
    try:
        jax.jit(jax.lax.optimization_barrier).lower(0.0).compile(dict(options))
    except jax.errors.JaxRuntimeError:
        return False
    return True


def compiler_options(tricks: tuple[Trick, ...], on: Target) -> dict[str, Any]:
    """The options for those of the tricks that the target uses and this JAX has."""
    if not on.aimed:
        return {}
    used = [trick for trick in tricks if trick in on.tricks]
    options = [_NO_LIBRARY_SUMS] if on.cpu else []
    options += [_OPTIONS[trick] for trick in used if trick in _OPTIONS] if on.tricks else [_NO_TRITON_PRODUCTS]
    if passes := [_DISABLED_PASSES[trick] for trick in used if trick in _DISABLED_PASSES]:
        options.append(("xla_disable_hlo_passes", ",".join(passes)))
    if _accepted(tuple(options)):
        return dict(options)
    return dict(option for option in options if _accepted((option,)))


class Program:
    """A function, compiled for whichever target is in force when it is called."""

    def __init__(self, function: Callable[..., Any], static: tuple[int, ...], tricks: tuple[Trick, ...]) -> None:
        self.function = function
        self.static = static
        self.tricks = tricks
        self._jitted: dict[Target, Callable[..., Any]] = {}

    def __call__(self, *arguments: Any) -> Any:
        return self.jitted()(*arguments)

    def anywhere(self, *arguments: Any) -> Any:
        """For code that runs both on the host and inside programs: compiled there, and merely traced here."""
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arguments)):
            return self.function(*arguments)
        return jax.device_get(self(*arguments))

    def jitted(self) -> Any:
        on = target()
        if on not in self._jitted:
            options = compiler_options(self.tricks, on)
            jitted = jax.jit(self.function, static_argnums=self.static, compiler_options=options)
            self._jitted.setdefault(on, jitted)  # another thread may have come first
        return self._jitted[on]


def program(function: Callable[..., Any], *static: int) -> Program:
    """`jax.jit` with XLA's usual effort. `static` are the places of arguments that are fixed at compile time."""
    return Program(function, static, ())


def batch_program(function: Callable[..., Any], *static: int) -> Program:
    """For a program that runs thousands of times, once on each core at a time."""
    return Program(function, static, _BATCH)


def brief_program(function: Callable[..., Any], *static: int) -> Program:
    """`batch_program` for work that lasts some seconds: it compiles in half the time, and runs up to a third slower."""
    return Program(function, static, (*_BATCH, Trick.OLD_EMITTERS))


def quick_program(function: Callable[..., Any], *static: int) -> Program:
    """For a program that runs a few times: on a CPU it compiles in a quarter of the time, and runs at half speed."""
    return Program(function, static, (Trick.UNOPTIMISED, Trick.OLD_EMITTERS))


def barrier(array: Arrays) -> Arrays:
    """The same array, which a `batch_program` on a CPU computes once and writes out."""
    return jax.lax.optimization_barrier(array) if uses(Trick.BARRIERS) else array


def stored(array: Array) -> Array:
    """The same array, which a `batch_program` on a CPU writes out in row order.

    XLA would otherwise compute it again, one element at a time, inside each gather that reads it.
    """
    # XLA is free to choose the layout of an array at a barrier, unless it has one axis.
    return barrier(array.ravel()).reshape(array.shape) if uses(Trick.BARRIERS) else array
