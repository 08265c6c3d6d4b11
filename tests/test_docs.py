"""The `sh` and `python` blocks of the README and the docs run, page by page, beside the demo's files."""

import os
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest
from click.testing import CliRunner

from jaxval.cli import cli

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def jaxval_command(words):
    result = CliRunner().invoke(cli, words, catch_exceptions=False)
    assert result.exit_code == 0, result.stderr
    return result.stdout


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("docs") / "demo"
    last_line = jaxval_command(["demo", f"--out={folder}", "--bootstrap=200"]).splitlines()[-1]
    assert last_line.endswith(str(folder / "report.html")) and "SIMULATED" in (folder / "report.html").read_text()
    return folder


def run_shell(code):
    """`jaxval` runs in this process, so that the examples share compiled programs."""
    for match in re.finditer(r".*<<\s*'?(\w+)'?.*\n[\s\S]*?\n\1\n|.+", code.replace("\\\n", " ")):
        if match[0].startswith("jaxval "):
            jaxval_command(shlex.split(match[0], comments=True)[1:])
        elif os.name == "nt":
            pytest.skip("needs a POSIX shell")
        else:
            subprocess.run(match[0], shell=True, check=True)


@pytest.mark.filterwarnings("ignore::jaxval.JaxvalWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_examples_run_and_links_lead_somewhere(page, demo, tmp_path, monkeypatch):
    text = page.read_text()
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    shutil.copytree(demo, tmp_path / "demo")
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, code in re.findall(r"^```(sh|python)\n(.*?)^```", text, flags=re.MULTILINE | re.DOTALL):
        if language == "python":
            exec(code, names)
        else:
            run_shell(code)
