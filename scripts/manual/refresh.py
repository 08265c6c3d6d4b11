"""Run the walk-through on a new demo, and rewrite its output and the manual's pictures.

It needs Chromium, LibreOffice and pdftoppm.
"""

import contextlib
import shutil
import subprocess
import tempfile
from pathlib import Path

from PIL import Image, ImageOps

import jaxval
from scripts.manual.examples import jaxval_command, run_page

DOCS = Path(__file__).resolve().parents[2] / "docs"
_PROGRAMS = ("chromium", "soffice", "pdftoppm")
_DOTS_AN_INCH = 90
_COLOURS = 64  # enough for smooth text, at a third of the size
_MARGIN = 12


def _run(*words):
    subprocess.run(words, check=True, capture_output=True)


def _draw_pictures():
    """Into the working folder, which is the demo's, and holds the walk-through's results."""
    jaxval.plot(jaxval.check(tto="tto.csv"), "answers").savefig("answers.png", dpi=_DOTS_AN_INCH)
    jaxval.plot(jaxval.load("final"), "observed").savefig("observed.png", dpi=_DOTS_AN_INCH)
    office_profile = f"-env:UserInstallation={Path('office').resolve().as_uri()}"
    _run("soffice", office_profile, "--headless", "--convert-to", "pdf", "table/models.docx")
    _run("pdftoppm", "-png", "-singlefile", "-r", str(_DOTS_AN_INCH), "models.pdf", "table")
    browser = ("chromium", "--headless", "--no-sandbox", "--hide-scrollbars", "--user-data-dir=browser")
    _run(*browser, "--window-size=1160,770", "--screenshot=report.png", Path("report.html").resolve().as_uri())
    return ["answers.png", "observed.png", "table.png", "report.png"]


def _keep(name):
    picture = Image.open(name).convert("RGB")
    trimmed = picture.crop(ImageOps.invert(picture).getbbox())
    framed = ImageOps.expand(trimmed, _MARGIN, "white")
    framed.quantize(_COLOURS, Image.Quantize.FASTOCTREE).save(DOCS / "pictures" / name, optimize=True)


def refresh():
    if missing := [program for program in _PROGRAMS if not shutil.which(program)]:
        raise SystemExit(f"The pictures need {', '.join(missing)} on PATH.")
    page = DOCS / "walkthrough.md"
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        jaxval_command(["demo"])
        page.write_text(run_page(page.read_text("utf-8")), "utf-8")
        for name in _draw_pictures():
            _keep(name)
    print(f"Rewrote {page} and its pictures. If its figures moved, check the sentences that speak of them.")
