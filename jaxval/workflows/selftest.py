"""A small bootstrap and simulation on the default device, checked against the CPU and timed on both."""

from __future__ import annotations

import contextlib
import platform
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from importlib import metadata
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxval
from jaxval.engine.run.devices import default_device
from jaxval.errors import InputError, JaxvalWarning
from jaxval.numerics.tuned.tricks import forced_tuning
from jaxval.options.spec import Spec
from jaxval.workflows.demo import demo_study

TOLERANCE = 1e-6
_REPLICATES_A_STUDY = 20
_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "pandas")
_MODEL: dict[str, Any] = {"censor": -1, "seed": 1, "quiet": True}


@dataclass(frozen=True)
class SelfTest:
    """`runs` has a row for each job on each path, with its seconds and its largest difference from the CPU's result.

    Attributes:
        versions: of jaxval and its libraries, by name.
        devices: those that JAX found.
        runs: a row for each job and path.
    """

    versions: dict[str, str]
    devices: tuple[str, ...]
    runs: pd.DataFrame

    @property
    def passed(self) -> bool:
        return bool((self.runs["difference"] <= TOLERANCE).all())

    def summary(self) -> str:
        seconds = "{:.2f}".format
        formats = {"first_seconds": seconds, "again_seconds": seconds, "difference": "{:.0e}".format}
        verdict = "Passed: the results agree" if self.passed else "FAILED: the results do not agree"
        lines = [
            ", ".join(f"{name} {version}" for name, version in self.versions.items()),
            f"Devices: {', '.join(self.devices)}",
            "",
            "A censored hybrid of 1,000 simulated respondents. A first run includes compiling.",
            self.runs.to_string(index=False, formatters=formats),
            "",
            f"{verdict} to {TOLERANCE:g}.",
        ]
        return "\n".join(lines)


@contextlib.contextmanager
def _path(device: jax.Device, tuned: bool) -> Iterator[None]:
    with jax.default_device(device), forced_tuning(tuned), warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxvalWarning)
        yield


def _timed(job: Callable[[str], np.ndarray], device: jax.Device) -> tuple[float, np.ndarray]:
    start = time.perf_counter()
    figures = job(device.platform)
    return time.perf_counter() - start, figures


def _jobs(replicates: int) -> dict[str, Callable[[str], np.ndarray]]:
    tables = demo_study()
    studies = max(replicates // _REPLICATES_A_STUDY, 2)

    def bootstrap(kind: Any) -> np.ndarray:
        return np.asarray(jaxval.fit(**tables, **_MODEL, bootstrap=replicates, device=kind).replicates)

    def simulation(kind: Any) -> np.ndarray:
        result = jaxval.simulate(**tables, **_MODEL, studies=studies, device=kind)
        return result.quantities[["bias", "rmse", "mean_se"]].to_numpy()

    return {f"{replicates:,} replicates": bootstrap, f"{studies:,} simulated studies": simulation}


def _cpu() -> jax.Device:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        raise InputError("JAX offers no CPU to check against. Add cpu to JAX_PLATFORMS, or unset it.") from None


def selftest(bootstrap: int = 5000) -> SelfTest:
    """Run a bootstrap of so many replicates, and a simulation, on JAX's default device and on the CPU.

    Where the default device is the CPU, it runs the programs that an accelerator would get, and then its own.
    """
    device = default_device()
    name = "cpu, untuned" if device.platform == "cpu" else device.device_kind
    paths = {"cpu": (_cpu(), True), name: (device, False)}
    rows = []
    for job_name, job in _jobs(Spec(bootstrap=bootstrap).bootstrap).items():
        results = []
        for path_name, (on, tuned) in paths.items():
            with _path(on, tuned):
                first, _ = _timed(job, on)
                again, figures = _timed(job, on)
            results.append(figures)
            # A failed replicate is NaN, which makes the difference NaN and fails the test.
            difference = np.max(np.abs(figures - results[0]) / np.maximum(1, np.abs(results[0])))
            rows.append((job_name, path_name, first, again, difference))
    versions = {"jaxval": jaxval.__version__, "Python": platform.python_version()}
    versions |= {library: metadata.version(library) for library in _LIBRARIES}
    devices = tuple(f"{each.platform}:{each.id} ({each.device_kind})" for each in jax.local_devices())
    columns = ["job", "device", "first_seconds", "again_seconds", "difference"]
    return SelfTest(versions, devices, pd.DataFrame(rows, columns=columns))
