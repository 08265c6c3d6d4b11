from __future__ import annotations

import hashlib
from dataclasses import replace
from typing import Any

import click

import jaxval
from jaxval.cautions import Caution
from jaxval.cli.shell import make_command, out_flag, show
from jaxval.errors import InputError
from jaxval.files import check_folder, user_path, write_files
from jaxval.report.command import command_words
from jaxval.report.shells import ANY_SHELL, quoted

# SHA-256 of the tables that earlier versions wrote. They are the demo's own, so it may replace them.
_EARLIER_TABLES = (
    "644fca5f6ce772e334affa5c2f47aa114e7ee8e4b477f511498544a9cd25d28d",
    "58e1145e26c2ce09877fd42896c6e512dcbfc694e4537b9ca772c6318d4b6aba",
)


def _is_the_demos(found: bytes, content: str) -> bool:
    return found == content.encode() or hashlib.sha256(found.replace(b"\r\n", b"\n")).hexdigest() in _EARLIER_TABLES


def run(out: str = "demo", bootstrap: int = 10_000) -> None:
    """Simulate an EQ-5D-5L study of 1,000 people, then fit and bootstrap its value set."""
    check_folder(out)
    from jaxval.workflows.demo import MODEL, demo_study

    folder = user_path(out)
    contents = {f"{kind}.csv": table.to_csv(index=False, lineterminator="\n") for kind, table in demo_study().items()}
    for name, content in contents.items():
        if (folder / name).is_file() and not _is_the_demos((folder / name).read_bytes(), content):
            raise InputError(f"{folder / name} exists, and is not the demo's. Give --out another folder.")
    tto, dce = write_files(out, contents)
    options: dict[str, Any] = {"tto": tto, "dce": dce, **MODEL, "bootstrap": bootstrap, "seed": 1, "out": out}
    click.echo(f"Wrote a SIMULATED study of 1,000 respondents to {tto} and {dce}. Now running:\n")
    for shell, line in quoted(command_words("fit", options)).items():
        click.echo(f"  {line}\n" if shell == ANY_SHELL else f"  In {shell}: {line}\n")
    fit = jaxval.fit(**options)
    fit = replace(
        fit,
        warnings=(
            Caution("simulated", "These data are SIMULATED. Do not use this value set for anyone."),
            *fit.warnings,
        ),
    )
    fit.save(out)
    show(fit, out)
    click.echo(f"Open the report: {folder / 'report.html'}")


command = make_command(
    run,
    [
        out_flag("Folder for the study and its fit. Default: demo."),
        click.Option(["--bootstrap"], type=click.IntRange(2), metavar="N", help="Replicates. Default: 10000."),
    ],
)
