"""Lowering a program for a GPU that is not there."""

import re

import jax
import numpy as np

from jaxval.engine.likelihood import Chord
from jaxval.engine.newton import Bounds
from jaxval.numerics.sparse import Sparse


def calls_on_cuda(program, *arguments):
    """The vendor routines that the program calls on CUDA. Raises if it cannot be lowered, or calls back to the host."""
    with jax.enable_x64(True):
        text = jax.export.export(jax.jit(program), platforms=["cuda"])(*arguments).mlir_module()
    return set(re.findall(r"custom_call @(\w+)", text))


def refits(terms, params, people):
    """The batched refit of a likelihood that has one term a respondent."""
    each, size = np.arange(people), len(params)
    tally, bounds = Sparse(each, each, np.ones(people), (people, people)), Bounds(np.eye(1, size), np.zeros(1))
    chord = Chord(terms, tally.in_runs(), np.ones((size, people)), params, np.eye(size), np.ones(size), bounds, True)
    return chord(np.ones((people, 2)))
