"""Running a page's examples, and holding the output that it shows to what they print.

A `text` block directly after an `sh` block is an excerpt of that block's output. A line of `...` stands for any lines.
"""

import difflib
import os
import re
import shlex
import subprocess
from decimal import Decimal

from click.testing import CliRunner

from jaxval.cli import cli

GAP = "..."
_EXAMPLE = re.compile(
    r"^```(?P<language>sh|python)\n(?P<code>.*?)^```\n(?:\n```text\n(?P<shown>.*?)^```)?", re.MULTILINE | re.DOTALL
)
_COMMAND = re.compile(r".*<<\s*'?(\w+)'?.*\n[\s\S]*?\n\1\n|.+")  # a line, with any here-document
_DECIMAL = re.compile(r"([-−]?\d[\d,]*\.\d+)")


def jaxval_command(words):
    """Both streams, as a terminal shows them. It runs in this process, so that examples share compiled programs."""
    result = CliRunner().invoke(cli, words, catch_exceptions=False)
    if result.exit_code:
        raise RuntimeError(f"jaxval {shlex.join(words)} ended with status {result.exit_code}:\n{result.stderr}")
    return result.output


def _commands(code):
    return [match[0] for match in _COMMAND.finditer(code.replace("\\\n", " "))]


def _run_command(command):
    if command.startswith("jaxval "):
        return jaxval_command(shlex.split(command, comments=True)[1:])
    if command.startswith("cd "):
        os.chdir(command.removeprefix("cd "))
        return ""
    return subprocess.run(command, shell=True, check=True, stdout=subprocess.PIPE, encoding="utf-8").stdout


def needs_shell(page):
    blocks = [match["code"] for match in _EXAMPLE.finditer(page) if match["language"] == "sh"]
    return any(not command.startswith(("jaxval ", "cd ")) for code in blocks for command in _commands(code))


def same_line(shown, printed):
    """Spacing may differ, and a decimal by one in its last place, since rounding differs between processors."""
    ours, theirs = (_DECIMAL.split(line) for line in (shown, printed))
    if [part.split() for part in ours[::2]] != [part.split() for part in theirs[::2]]:
        return False
    for pair in zip(ours[1::2], theirs[1::2], strict=True):
        first, second = (Decimal(text.replace("−", "-").replace(",", "")) for text in pair)
        places = first.as_tuple().exponent
        if places != second.as_tuple().exponent or abs(first - second) > Decimal(1).scaleb(places):
            return False
    return True


def _likeness(shown, printed):
    """Equal lines count most. Otherwise words count, and not figures, so that a row is still found after they move."""
    words = (_DECIMAL.sub("#", line).split() for line in (shown, printed))
    return same_line(shown, printed) + difflib.SequenceMatcher(None, *words).ratio()


def excerpt(shown, output):
    """The same excerpt, taken from this output. Lines that still agree are kept as they were."""
    printed = [line.rstrip() for line in output.splitlines()]
    lines = []
    start = 0
    for position, passage in enumerate(re.split(rf"^{re.escape(GAP)}\n", shown, flags=re.MULTILINE)):
        if position:
            lines.append(GAP)
        wanted = passage.splitlines()
        places = range(start, max(len(printed) - len(wanted), start) + 1)
        start = max(places, key=lambda place: sum(map(_likeness, wanted, printed[place:])))
        lines += [old if same_line(old, new) else new for old, new in zip(wanted, printed[start:], strict=False)]
        start += len(wanted)
    return "".join(f"{line}\n" for line in lines)


def run_page(page):
    """Run the examples in the working folder. Gives the page with the output that they printed."""
    names = {}

    def run(example):
        if example["language"] == "python":
            exec(example["code"], names)
            return example[0]
        output = "".join(map(_run_command, _commands(example["code"])))
        if example["shown"] is None:
            return example[0]
        return f"{page[example.start() : example.start('shown')]}{excerpt(example['shown'], output)}```"

    return _EXAMPLE.sub(run, page)
