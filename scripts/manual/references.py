"""The reference pages that are made from the code: one for each command, and those of the Python interface."""

import importlib
import inspect
import re
import textwrap

import click

import jaxval
from jaxval.cli import COMMANDS, cli

_MODULES = ("jaxval.arrays", "jaxval.extend")
_MARKUP = re.compile(r"([*_<>\[\]|\\])")
_CODE = re.compile(r"(`[^`]*`)|((?<![\w-])--[a-z][a-z-]*)")


def _prose(text):
    """Help as Markdown: flags become code, and other signs lose their meaning."""
    marked = _CODE.sub(lambda match: match[1] or f"`{match[2]}`", " ".join(text.split()))
    parts = re.split(r"(`[^`]*`)", marked)
    return "".join(part if part.startswith("`") else _MARKUP.sub(r"\\\1", part) for part in parts)


class _MarkdownHelp(click.HelpFormatter):
    """What `--help` prints, as a page."""

    def write_usage(self, prog, args="", prefix=None):
        self.write(f"```text\n{prog} {args}\n```\n\n")

    def write_heading(self, heading):
        self.write(f"## {heading}\n\n")

    def write_text(self, text):
        for paragraph in text.split("\n\n"):
            if paragraph.startswith("\b"):  # click's mark for lines that are not to be wrapped
                self.write(f"```text\n{textwrap.dedent(paragraph[2:])}\n```\n\n")
            else:
                self.write(f"{_prose(paragraph)}\n\n")

    def write_dl(self, rows, *_, **__):
        for flag, meaning in rows:
            if meaning:
                self.write(f"`{flag}`\n: {_prose(meaning)}\n\n")


def _command_page(name):
    command = cli.get_command(None, name)
    page = _MarkdownHelp()
    command.format_help(click.Context(command, info_name=f"jaxval {name}"), page)
    return f"# jaxval {name}\n\n{page.getvalue()}"


def toctree(pages, caption=None):
    """An entry in the site's menu."""
    options = [":hidden:", *([f":caption: {caption}"] if caption else [])]
    return "\n".join(["", "```{toctree}", *options, "", *pages, "```", ""])


def command_pages():
    """Text by path."""
    rows = "".join(f"| [`jaxval {name}`]({name}.md) | {summary} |\n" for name, summary in COMMANDS.items())
    index = f"# Commands\n\n{_prose(cli.help)}\n\n| Command | Does |\n|---|---|\n{rows}{toctree(COMMANDS)}"
    return {"commands/index.md": index} | {f"commands/{name}.md": _command_page(name) for name in COMMANDS}


def _directive(module, name):
    member = getattr(module, name)
    kind = "class" if inspect.isclass(member) else "function" if callable(member) else "data"
    return f".. auto{kind}:: {module.__name__}.{name}\n\n"


def _python_page(title, module, names):
    return f"{title}\n{'=' * len(title)}\n\n" + "".join(_directive(module, name) for name in names)


def _summary(member):
    return _prose(inspect.getdoc(member).split("\n\n")[0])


def python_pages():
    """Text by path. Docstrings are reStructuredText, so these pages are too."""
    pages = {name: _python_page(f"jaxval.{name}", jaxval, [name]) for name in jaxval.__all__}
    groups = {"Functions": [], "Results and other classes": [], "Errors and warnings": []}
    functions, classes, errors = groups.values()
    for name in jaxval.__all__:
        member = getattr(jaxval, name)
        group = functions if not inspect.isclass(member) else errors if issubclass(member, Exception) else classes
        group.append((name, member))
    groups["Modules"] = [(path.removeprefix("jaxval."), importlib.import_module(path)) for path in _MODULES]
    for name, module in groups["Modules"]:
        pages[name] = _python_page(module.__name__, module, module.__all__)

    # `fit` and `Fit` would be one file where capitals do not count.
    paths = {name: name if name.islower() else f"class-{name}" for name in pages}
    index = "# Python\n\nEach flag of a command is a keyword of its function: `--tto-scale` is `tto_scale=`.\n"
    for title, members in groups.items():
        index += f"\n## {title}\n\n| Name | Summary |\n|---|---|\n"
        index += "".join(f"| [`{name}`]({paths[name]}.rst) | {_summary(member)} |\n" for name, member in members)
    index += toctree([paths[name] for members in groups.values() for name, _ in members])
    return {"python/index.md": index} | {f"python/{paths[name]}.rst": text for name, text in pages.items()}
