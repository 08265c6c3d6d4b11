"""One sweep of coordinate exchange (Meyer and Nachtsheim 1995), as a compiled program."""

from __future__ import annotations

import jax
import jax.numpy as jnp

from jaxval.designs.constraints import Rules, task_keys
from jaxval.designs.criteria import Standing
from jaxval.designs.information import Question
from jaxval.designs.space import KEEP
from jaxval.numerics.compiling import brief_program
from jaxval.numerics.trees import Array, pytree


@pytree
class Part:
    """What is the same for every start, for one table of the design."""

    question: Question
    rules: Rules
    fixed_keys: Array
    scale: Array  # the root of the number of answers that each task gets


@pytree
class Turn:
    """One start's tasks in one table, and what they are to try."""

    tasks: Array  # (tasks, slots, dimensions + 1)
    roots: Array  # (tasks, draws, rank, parameters), scaled
    moves: Array  # (groups, width, slots, dimensions + 1)
    noise: Array  # (tasks, groups, width + 1): taken off the log error of each move, and last of staying put


def _sweep_part(part: Part, draws: Array, standing: Standing, turn: Turn) -> tuple[Standing, tuple[Array, Array]]:
    def visit(
        state: tuple[Standing, jax.Array], row: tuple[Array, ...]
    ) -> tuple[tuple[Standing, jax.Array], tuple[Array, Array]]:
        standing, keys = state
        position, task, root, noise = row
        without = standing.changed(root, -1.0)

        def attempt(best: tuple[Array, ...], group: tuple[Array, Array]) -> tuple[tuple[Array, ...], None]:
            task, _, score = best
            moves, noise = group
            tried = jnp.where(moves == KEEP, task, moves)
            roots = part.scale * part.question.roots(draws, tried)
            scores = jnp.log(without.errors_with(roots).mean(0))
            repeated = (task_keys(tried)[:, None] == keys).any(-1)
            perturbed = jnp.where(
                part.rules.allows(tried) & ~repeated & jnp.isfinite(scores), scores - noise[:-1], jnp.inf
            )
            pick = perturbed.argmin()
            better = perturbed[pick] < score - noise[-1]
            found = (tried[pick], roots[:, pick], scores[pick])
            return tuple(jnp.where(better, new, old) for new, old in zip(found, best, strict=True)), None

        present: tuple[Array, ...] = (task, root, jnp.log(standing.error.mean()))
        best, _ = jax.lax.scan(attempt, present, (turn.moves, noise))
        task, root, _ = best
        return (without.changed(root, 1.0), keys.at[position].set(task_keys(task))), (task, root)

    keys = jnp.concatenate([task_keys(turn.tasks), part.fixed_keys])
    rows: tuple[Array, ...] = (jnp.arange(len(turn.tasks)), turn.tasks, turn.roots, turn.noise)
    (standing, _), exchanged = jax.lax.scan(visit, (standing, keys), rows)
    return standing, exchanged


@brief_program
def sweep(
    parts: tuple[Part, ...], draws: Array, standings: Standing, turns: tuple[Turn, ...]
) -> list[tuple[Array, Array]]:
    """Let every task try its moves, in a batch of starts. Returns each table's new tasks and roots."""

    def one_start(standing: Standing, own: tuple[Turn, ...]) -> list[tuple[Array, Array]]:
        results = []
        for part, turn in zip(parts, own, strict=True):
            standing, result = _sweep_part(part, draws, standing, turn)
            results.append(result)
        return results

    return jax.vmap(one_start)(standings, turns)
