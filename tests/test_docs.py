"""The examples of the README and the docs run, page by page, beside the demo's files, and print what the pages show."""

import difflib
import os
import re
import shutil
from pathlib import Path

import pytest

from scripts.manual.examples import excerpt, jaxval_command, needs_shell, run_page

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
OUTPUT = "Bootstrap 20/20 0:00:07\n895 respondents\nterm estimate\nMO2 0.0457\nMO3 0.0494\nloglik −5,929.6\n"


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("docs") / "demo"
    last_line = jaxval_command(["demo", f"--out={folder}", "--bootstrap=200"]).splitlines()[-1]
    assert last_line.endswith(str(folder / "report.html"))
    assert "SIMULATED" in (folder / "report.html").read_text("utf-8")
    return folder


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::jaxval.JaxvalWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_examples_run_and_links_lead_somewhere(page, demo, tmp_path, monkeypatch):
    text = page.read_text("utf-8")
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    if os.name == "nt" and needs_shell(text):
        pytest.skip("needs a POSIX shell")
    shutil.copytree(demo, tmp_path / "demo")
    monkeypatch.chdir(tmp_path)
    changes = difflib.unified_diff(text.splitlines(), run_page(text).splitlines(), "shown", "printed", n=0, lineterm="")
    if report := "\n".join(changes):
        pytest.fail(f"If the change is meant, run scripts/docs --refresh.\n{report}", pytrace=False)


@pytest.mark.parametrize(
    "shown",
    ["...\nMO3   0.0494\n...\n", "...\nMO2 0.0458\nMO3 0.0493\n", "...\n895 respondents\n...\nloglik −5,929.7\n"],
)
def test_an_excerpt_may_differ_in_spacing_and_the_last_digit(shown):
    assert excerpt(shown, OUTPUT) == shown


@pytest.mark.parametrize(
    "shown, printed",
    [
        ("MO3 0.0457\n", "MO3 0.0494\n"),
        ("MO2 0.0459\n", "MO2 0.0457\n"),
        ("MO2 -0.0457\n", "MO2 0.0457\n"),
        ("MO2 0.05\n", "MO2 0.0457\n"),
        ("894 respondents\n", "895 respondents\n"),
        ("term loss\n", "term estimate\n"),
        ("term estimate\nMO3 0.0494\n", "term estimate\nMO2 0.0457\n"),
        ("loglik −5,929.6\n...\nMO2 0.0457\n", "loglik −5,929.6\n...\n"),
    ],
)
def test_any_other_difference_is_noticed_and_mended(shown, printed):
    assert excerpt(shown, OUTPUT) == printed
