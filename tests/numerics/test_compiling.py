import ast
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxval
from jaxval.numerics import compiling
from jaxval.numerics.tuned.tricks import Trick, forced_tuning, target, targeting

KINDS = (compiling.program, compiling.batch_program, compiling.brief_program, compiling.quick_program)


@pytest.mark.parametrize("tuned", [True, False])
@pytest.mark.parametrize("kind", KINDS)
def test_a_sum_of_products_is_right(kind, tuned):
    """jaxlib 0.10.2 gets these shapes wrong by default."""
    generator = np.random.default_rng(0)
    with forced_tuning(tuned), jax.enable_x64(True), targeting("cpu"):
        for columns in (3, 5):
            rows = generator.normal(size=(20_000, columns))
            matrix = generator.normal(size=(columns, columns))
            found = kind(lambda m, x: ((m @ x.T) ** 2).sum(0))(matrix, rows)
            np.testing.assert_allclose(found, ((matrix @ rows.T) ** 2).sum(0), rtol=1e-9)


def test_an_option_that_this_jax_lacks_is_left_out(monkeypatch):
    monkeypatch.setitem(compiling._OPTIONS, Trick.SERIAL_PRODUCTS, ("xla_cpu_no_such_option", 1))
    with forced_tuning(True), targeting("cpu"):
        assert compiling.batch_program(lambda x: x + 1)(1.0) == 2
        options = compiling.compiler_options((Trick.SERIAL_PRODUCTS, Trick.SERIAL_LOOPS), target())
    assert "xla_cpu_no_such_option" not in options
    assert "xla_disable_hlo_passes" in options


def test_no_trick_or_option_for_a_cpu_reaches_an_accelerator():
    with forced_tuning(True), targeting("gpu"):
        assert not target().tricks
        assert all(name.startswith("xla_gpu_") for name in compiling.compiler_options(tuple(Trick), target()))


def test_a_misspelt_switch_is_refused(monkeypatch):
    monkeypatch.setenv("JAXVAL_TUNING", "of")
    with pytest.raises(jaxval.InputError, match="on or off"):
        targeting("cpu")


def test_no_program_is_compiled_past_the_guard():
    """`jax.jit` may decorate a function inside another, where it only saves tracing."""
    bare = []
    for path in Path(jaxval.__path__[0]).rglob("*.py"):
        tree = ast.parse(path.read_text("utf-8"))
        functions = [node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)]
        inner = [node for outer in functions for node in outer.body if isinstance(node, ast.FunctionDef)]
        allowed = [decorator for node in inner for decorator in node.decorator_list]
        uses = [node for node in ast.walk(tree) if isinstance(node, ast.Attribute) and node.attr == "jit"]
        bare += [path.name for node in uses if node not in allowed]
    assert bare == ["compiling.py"] * 2
