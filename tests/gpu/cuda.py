"""Compiling jaxval's programs with XLA's CUDA compiler, for a GPU that is not there, and reading what comes out.

`scripts/cuda-compiler` installs the compiler. Reaching it without a GPU takes one private part of JAX.
"""

import contextlib
import functools
import os
import re
import sys
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import jax
import numpy as np

from jaxval.engine.run import devices
from jaxval.numerics.compiling import Program
from jaxval.numerics.tuned.tricks import Trick, forced_tuning, target, targeting

FOLDER = Path(os.environ.get("JAXVAL_CUDA_COMPILER") or Path(sys.prefix, "cuda"))
PLUGIN = FOLDER / "jax_plugins" / "xla_cuda13" / "xla_cuda_plugin.so"

# NVIDIA's figures for an A100, whose double precision suits jaxval.
_DEVICE = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "device_memory_size": 40 << 30,
    "memory_bandwidth": 1_555 * 10**9,
    "l2_cache_size": 40 << 20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 1 << 16,
    "registers_per_core_limit": 1 << 16,
    "shared_memory_per_block": 48 << 10,
    "shared_memory_per_block_optin": 163 << 10,
    "shared_memory_per_core": 164 << 10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{major: 8}",
}
# Each kernel is still compiled to machine code, but not polished. The kernels and their memory are the same.
_HASTE = {
    "xla_backend_optimization_level": 0,
    "xla_gpu_disable_gpuasm_optimizations": True,
    "xla_llvm_disable_expensive_passes": True,
    "xla_gpu_force_compilation_parallelism": 1,
}
_COMPILED = {}
_NO_KERNEL = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "async-done"}


@functools.cache
def _gpu():
    from jax._src.lib import xla_client

    facts = " ".join(f"{name}: {value}" for name, value in _DEVICE.items())
    described = f'platform_name: "CUDA" dnn_version_info {{major: 9}} gpu_device_info {{{facts}}}'
    plugin = xla_client.load_pjrt_plugin_dynamically("cuda", str(PLUGIN))
    topology = xla_client.make_c_api_device_topology(plugin, "", target_config=described, topology="1x1x1")
    return jax.sharding.SingleDeviceSharding(topology._make_compile_only_devices()[0])


@contextlib.contextmanager
def _nothing_cached():
    """JAX would store these programs, and then warn that it cannot load them without a GPU."""
    name = "jax_persistent_cache_min_compile_time_secs"
    before = getattr(jax.config, name)
    jax.config.update(name, float("inf"))
    try:
        yield
    finally:
        jax.config.update(name, before)


def _shape(leaf):
    if not isinstance(leaf, np.ndarray | np.generic | jax.Array):
        return type(leaf)(0)
    kind = jax.typeof(leaf)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


def _placed(leaf):
    return leaf.update(sharding=_gpu()) if isinstance(leaf, jax.ShapeDtypeStruct) else leaf


def _each_leaf(change, program, arguments):
    return [each if place in program.static else jax.tree.map(change, each) for place, each in enumerate(arguments)]


@dataclass
class Call:
    """A program with the shapes of its arguments, and how often it ran."""

    program: Program
    shapes: list
    count: int = 0

    @staticmethod
    def of(program, *arguments):
        return Call(program, _each_leaf(_shape, program, arguments))

    @property
    def name(self):
        return getattr(self.program.function, "__qualname__", "unnamed")

    def for_cuda(self):
        with targeting("gpu"):
            gpu = target()
            jitted = self.program.jitted()
        with forced_tuning(False), devices.computing_on(None), _nothing_cached():
            assert target().tricks == gpu.tricks  # so the trace that this CPU made can serve
            traced = jitted.trace(*_each_leaf(_placed, self.program, self.shapes))
            lowered = traced.lower(lowering_platforms=("cuda",))
            text = lowered.as_text()
            if text not in _COMPILED:
                options = {"xla_gpu_cuda_data_dir": str(FOLDER / "nvidia" / "cu13"), **_HASTE}
                _COMPILED[text] = Compiled(lowered.compile(options))
        return _COMPILED[text]


class _Reached(Exception):
    pass


def first_batch(job, memory, name=""):
    """The first call of a batch program that a job would make on an accelerator with this memory. It is not run."""
    run = Program.__call__

    def stop(program, *arguments):
        if Trick.SERIAL_LOOPS in program.tricks and name in getattr(program.function, "__qualname__", ""):
            raise _Reached(Call.of(program, *arguments))
        return run(program, *arguments)

    with mock.patch.object(Program, "__call__", stop), mock.patch.object(devices, "_UNTUNED_CPU_MEMORY", memory):
        try:
            job()
        except _Reached as reached:
            return reached.args[0]
    raise AssertionError("the job ran no batch")


@contextlib.contextmanager
def recorded_calls():
    """Gives a mapping whose values are the distinct calls made so far."""
    calls = {}
    run = Program.__call__

    def record(program, *arguments):
        call = Call.of(program, *arguments)
        leaves, structure = jax.tree.flatten(call.shapes)
        calls.setdefault((program.function, structure, *leaves), call).count += 1
        return run(program, *arguments)

    with mock.patch.object(Program, "__call__", record):
        yield calls


class Compiled:
    def __init__(self, executable):
        self.text = executable.as_text()
        memory = executable.memory_analysis()
        self.bytes = memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
        self._bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) \(.*\{\n((?:  .*\n)*)\}", self.text, re.MULTILINE))

    @property
    def routines(self):
        """The libraries that it calls."""
        return set(re.findall(r'custom_call_target="([^"]+)"', self.text))

    @property
    def kernels(self):
        """Kernels launched one after another. A loop whose length depends on the data counts for one pass."""
        return self._kernels(re.search(r"^ENTRY %(\S+)", self.text, re.MULTILINE)[1])

    def _kernels(self, computation):
        total = 0
        for line in self._bodies[computation].splitlines():
            operation = re.search(r" ([a-z][a-z-]*)\(", line)[1]
            if operation == "while":
                passes = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
                total += (int(passes[1]) if passes else 1) * self._kernels(re.search(r"body=%([\w.-]+)", line)[1])
            elif operation == "conditional":
                branches = " ".join(re.findall(r"branch_computations=\{.*?\}|(?:true|false)_computation=[^,]+", line))
                total += max(map(self._kernels, re.findall(r"%([\w.-]+)", branches)))
            elif operation == "call":
                total += self._kernels(re.search(r"to_apply=%([\w.-]+)", line)[1])
            else:
                total += operation not in _NO_KERNEL
        return total
