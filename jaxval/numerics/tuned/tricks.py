"""Which of the tricks that speed up a CPU are in force, for the device that is about to compute.

An accelerator gets none of them, and nor does code that runs outside `targeting`. `python -m benchmarks tricks`
measures what each one gains.
"""

from __future__ import annotations

import contextlib
import enum
import os
from collections.abc import Iterator
from typing import NamedTuple

import jax

from jaxval.errors import InputError

SWITCH = "JAXVAL_TUNING"


class Trick(enum.Enum):
    LANES = "replicates on the last axis"
    TILES = "dense tiles for respondents' scores"
    PIECES = "loops over pieces that fit a core's cache"
    LOG = "a logarithm and an exponential that vectorise"
    BARRIERS = "barriers against recomputing"
    SERIAL_PRODUCTS = "no threads inside a matrix product"
    SERIAL_LOOPS = "no threads inside a loop"
    UNOPTIMISED = "no LLVM optimising, for programs that run a few times"
    OLD_EMITTERS = "XLA's older code generator, where compiling outlasts running"


class Target(NamedTuple):
    cpu: bool
    tricks: frozenset[Trick]
    aimed: bool = True  # false outside `targeting`, where a program may be called inside a user's own


CPU_TRICKS = frozenset(Trick)
NO_TARGET = Target(cpu=False, tricks=frozenset(), aimed=False)

# JAX keeps this for each thread, and traces a function afresh under each value.
_TARGET = jax.make_user_context(NO_TARGET)


def tuning_is_on() -> bool:
    setting = os.environ.get(SWITCH, "").strip().lower() or "on"
    if setting not in ("on", "off"):
        raise InputError(f'{SWITCH} is "{os.environ[SWITCH]}". Set it to on or off, or leave it unset.')
    return setting == "on"


@contextlib.contextmanager
def forced_tuning(on: bool) -> Iterator[None]:
    """Set the switch for every thread of this process, and put it back afterwards."""
    before = os.environ.get(SWITCH)
    os.environ[SWITCH] = "on" if on else "off"
    try:
        yield
    finally:
        if before is None:
            del os.environ[SWITCH]
        else:
            os.environ[SWITCH] = before


def is_tuned(platform: str) -> bool:
    """Whether a device of this platform gets the programs for a CPU, and not those for an accelerator."""
    return tuning_is_on() and platform == "cpu"


def target_for(platform: str) -> Target:
    return Target(cpu=platform == "cpu", tricks=CPU_TRICKS if is_tuned(platform) else frozenset())


def targeting(platform: str) -> contextlib.AbstractContextManager[None]:
    """Trace and compile for this platform, in this thread."""
    return _TARGET(target_for(platform))


def aimed_at(on: Target) -> contextlib.AbstractContextManager[None]:
    return _TARGET(on)


def target() -> Target:
    return _TARGET.value


def uses(trick: Trick) -> bool:
    return trick in target().tricks
