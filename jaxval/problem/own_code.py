"""A response model with a user's own code: its shortcuts are checked, and its programs follow what it computes now."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxval.errors import InputError
from jaxval.models.joint import EncodedTable, JointModel
from jaxval.models.response import SHORTCUTS, Block, Response
from jaxval.models.rows import States
from jaxval.models.shortcuts import has_own_code, overridden
from jaxval.numerics import random
from jaxval.numerics.compiling import quick_program
from jaxval.numerics.traced import TracedFunction, program_digest
from jaxval.numerics.trees import Array, pytree, static

_PROBE_SPREAD = 0.05  # of parameters about their start values, where many are 0 and would hide a difference
_PROBE_ROWS = 2  # whatever the table's size, so that similar tables still share their programs
_ROUNDING = 1e-7  # far above that of sums in another order, and far below what could move an estimate


@pytree
class _StampedStates(States):
    """Every program that runs a response model takes its states, and JAX compiles again for another `code`."""

    code: str = static()


def vetted(joint: JointModel, response: Response, table: EncodedTable) -> EncodedTable:
    """The table, stamped with what its response model computes if that is a user's. Refuses a wrong shortcut."""
    if not has_own_code(response) or not len(table.rows):
        return table
    params = np.array([parameter.start for parameter in joint.parameters], float)
    params += np.random.default_rng(0).uniform(0, _PROBE_SPREAD, len(params))
    own_shortcuts = sorted(overridden(response) & set(SHORTCUTS))
    # Under a random effect, answers are integrated through `log_prob`.
    checked = bool(own_shortcuts and table.rows.answers and not response.random_effect)
    tallied = response.collapse(table.rows, np.ones(len(table.rows))) if checked else []
    blocks = [part.block for part in tallied]

    probe = jax.tree.map(lambda column: np.asarray(column)[[0] * _PROBE_ROWS], table)
    code = program_digest(lambda *given: _everything(joint, response, *given), params, probe)
    if checked:
        code += program_digest(lambda *given: _both_ways(joint, response, *given), params, table, blocks)
    states = table.states
    table = replace(table, states=_StampedStates(states.features, states.traits, states.dead, code))
    if checked:
        with jax.enable_x64(True):
            by_row, terms = jax.device_get(_compiled_both_ways(joint, response, params, table, blocks))
        owner = table.rows.respondent
        wanted = np.bincount(owner, by_row)
        found = sum(
            np.bincount(owner[part.row], part.amount * own[part.term], len(wanted))
            for part, own in zip(tallied, terms, strict=True)
        )
        if not np.allclose(found, wanted, rtol=_ROUNDING, atol=_ROUNDING, equal_nan=True):
            raise InputError(
                f"{type(response).__name__}: with its own {' and '.join(own_shortcuts)}, the {response.kind} answers "
                f"have a log-likelihood of {np.sum(found):.6f}, but its log_prob gives {wanted.sum():.6f}. They must "
                "agree for each respondent, constants included. Correct the shortcut, or remove it."
            )
    return table


def code_digest(*holders: Any) -> str:
    """What the user's code in some models and tables computes, for a checkpoint. Empty if there is none."""
    return "".join(dict.fromkeys(_digests(holders, {})))


def _digests(holder: Any, seen: dict[int, Any]) -> Iterator[str]:
    if id(holder) in seen:
        return
    seen[id(holder)] = holder
    if isinstance(holder, _StampedStates):
        yield holder.code
    elif isinstance(holder, TracedFunction):
        yield holder.digest
    elif dataclasses.is_dataclass(holder) and not isinstance(holder, type):
        for field in dataclasses.fields(holder):
            yield from _digests(getattr(holder, field.name, None), seen)
    elif isinstance(holder, tuple | list | Mapping):
        for part in holder.values() if isinstance(holder, Mapping) else holder:
            yield from _digests(part, seen)


def _everything(joint: JointModel, response: Response, params: Array, table: EncodedTable) -> list[Any]:
    """All that the response model can be asked for inside a program."""
    rows = table.rows
    key = jax.random.key(0)
    shift = random.normal(key, (len(rows),)) if response.random_effect else 0.0

    def at(params: Array) -> tuple[Any, Any]:
        p = joint.unpack(params)
        return p, rows.at(joint.describe(response, p, table.states))

    def loglik(params: Array) -> Array:
        answers = rows.answers or response.simulate(key, *at(params), rows.tasks, shift)
        return jnp.sum(response.log_prob(*at(params), rows.tasks, answers, shift))

    asked = [
        lambda: jax.value_and_grad(loglik)(params),
        lambda: response.simulate(key, *at(params), rows.tasks, shift),
        lambda: response.guess(key, *at(params), rows.tasks),
        lambda: response.predict(*at(params), rows.tasks, shift),
        lambda: response.log_prob_at_random(rows),
        lambda: response.effect_variance(joint.unpack(params)),
    ]
    results = []
    for ask in asked:
        # A model need not offer them all. What cannot be traced is in no program, and fails where it is wanted.
        with contextlib.suppress(Exception):
            results.append(ask())
    return results


def _both_ways(
    joint: JointModel, response: Response, params: Array, table: EncodedTable, blocks: list[Block]
) -> tuple[Array, list[Array]]:
    """Each row's log-likelihood by `log_prob`, and each block's terms."""
    p = joint.unpack(params)
    rows = table.rows
    described = joint.describe(response, p, table.states)
    by_row = response.log_prob(p, rows.at(described), rows.tasks, rows.answers)
    return by_row, [block(p, described) for block in blocks]


_compiled_both_ways = quick_program(_both_ways, 0, 1)
