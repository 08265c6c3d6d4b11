"""Compiling the programs that run in batches."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax

# Each core runs its own batch, so XLA's threads inside an operation would only compete. Other devices ignore these.
_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}


def batch_program(function: Callable[..., Any], *static: int) -> Any:
    """`jax.jit` for a program that runs once on each core at a time. It cannot be called inside another."""
    return jax.jit(function, static_argnums=static, compiler_options=_OPTIONS)
