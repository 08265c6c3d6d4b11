"""Ways to compile, between speed of running and speed of compiling. None can be called inside a program."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax

from jaxval.numerics.trees import Array

# Each core runs its own batch, so XLA's threads inside an operation would only compete.
_BATCH = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,cse_barrier_expander",  # the second would undo `stored`
}
_QUICK = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 0}


def batch_program(function: Callable[..., Any], *static: int) -> Any:
    """`jax.jit` for a program that runs thousands of times, once on each core at a time."""
    return jax.jit(function, static_argnums=static, compiler_options=_BATCH)


def loop_program(function: Callable[..., Any]) -> Any:
    """`batch_program` for long loops over tiny arrays, which run as fast from XLA's older and quicker compiler."""
    return jax.jit(function, compiler_options={**_BATCH, "xla_cpu_use_fusion_emitters": False})


def quick_program(function: Callable[..., Any], *static: int) -> Any:
    """`jax.jit` for a program that runs a few times: it compiles in a quarter of the time, and runs at half speed."""
    return jax.jit(function, static_argnums=static, compiler_options=_QUICK)


def stored(array: Array) -> Array:
    """The same array, which a `batch_program` writes out in row order.

    XLA would otherwise compute it again, one element at a time, inside each gather that reads it.
    """
    # XLA is free to choose the layout of an array at a barrier, unless it has one axis.
    return jax.lax.optimization_barrier(array.ravel()).reshape(array.shape)
