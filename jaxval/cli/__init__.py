"""The `jaxval` command. Nothing here imports JAX until a command runs."""

from __future__ import annotations

import contextlib
import gc
import importlib
import warnings
from collections.abc import Iterator
from typing import Any

import click

from jaxval import __version__
from jaxval.cache import compilation_cache
from jaxval.cli.memory import keep_freed_memory
from jaxval.cli.streams import prepare_streams, show_warning
from jaxval.errors import JaxvalError, JaxvalWarning
from jaxval.options.flags import OverriddenFlag
from jaxval.said import each_note_once, say_note

COMMANDS = {
    "demo": "Run the whole job on a built-in simulated study.",
    "design": "Find the tasks that make a value set most precise, or score a design.",
    "simulate": "Draw and fit many studies: bias, coverage, power and sample size.",
    "check": "Screen respondents and interviewers for quality.",
    "fit": "Fit a value set to any tables of answers.",
    "validate": "Rank specifications by cross-validation.",
    "table": "Set saved fits side by side, as Word, LaTeX, CSV and a page.",
    "run": "Fit, validate, tabulate and export the models of a TOML file.",
    "compare": "Measure agreement between value sets, or with observed means.",
    "score": "Value patients' states with a saved fit or a published value set.",
    "export": "Write a value set for Excel, Stata, R, SPSS or sensitivity analysis.",
    "selftest": "Check and time this machine's device against its CPU.",
}
INTERRUPTED = 130
_OBJECTS_BETWEEN_COLLECTIONS = 100_000


@contextlib.contextmanager
def _showing_warnings() -> Iterator[None]:
    """Commands print their results' warnings themselves. Those about flags belong to no result, and come at once."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxvalWarning)
        warnings.simplefilter("always", OverriddenFlag)
        as_usual = warnings.showwarning

        def show(message: Warning | str, *place: Any, **more: Any) -> None:
            if isinstance(message, OverriddenFlag):
                show_warning(message)
            else:
                as_usual(message, *place, **more)

        warnings.showwarning = show
        yield


class _Commands(click.Group):
    """Loads a command's module only when it is asked for."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, name: str) -> click.Command | None:
        return importlib.import_module(f"jaxval.cli.{name}").command if name in COMMANDS else None

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(COMMANDS.items()))

    @each_note_once()
    def invoke(self, ctx: click.Context) -> None:
        try:
            with _showing_warnings():
                super().invoke(ctx)
        except JaxvalError as error:
            for note in getattr(error, "__notes__", ()):
                say_note(note)
            click.echo(f"Error: {error}", err=True)
            ctx.exit(error.exit_status)
        except KeyboardInterrupt:
            click.echo(
                "\nInterrupted. If any work was saved, the same command resumes from it.",
                err=True,
            )
            ctx.exit(INTERRUPTED)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120})
@click.version_option(__version__, prog_name="jaxval")
def cli() -> None:
    """Value sets from people's answers about health states.

    Exit status: 0 done; 2 bad input or options; 3 no convergence, or not identified.
    """


def main() -> None:
    prepare_streams()
    keep_freed_memory()
    # Importing and tracing make millions of objects that live on, which the collector would keep walking through.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    try:
        with compilation_cache():
            cli(prog_name="jaxval")
    finally:
        gc.freeze()  # or Python would walk through them all several more times as it exits
