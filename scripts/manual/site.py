"""The manual as a searchable site. The README is its front page, and the README's table of docs its menu."""

import re
import shutil
import tempfile
from pathlib import Path

from sphinx.cmd.build import build_main

from scripts.manual.references import command_pages, python_pages, toctree

ROOT = Path(__file__).resolve().parents[2]
SITE = ROOT / "build" / "docs"
_CAPTIONS = {"guides": "Guides", "reference": "Reference", "": "More"}  # by folder
_FIRST = "walkthrough"


def _front_page():
    """A page that the README's table leaves out is in no menu, which fails the build."""
    readme = (ROOT / "README.md").read_text("utf-8")
    listed = dict.fromkeys(re.findall(r"\]\(docs/([^)#]+)\.md\)", readme.partition("\n## Docs\n")[2]))
    menus = {folder: [] for folder in _CAPTIONS}
    for page in listed:
        if page != _FIRST:
            menus[page.rpartition("/")[0]].append(page)
    menus["reference"] += ["commands/index", "python/index"]
    trees = [toctree([_FIRST]), *(toctree(pages, _CAPTIONS[folder]) for folder, pages in menus.items())]
    return readme.replace("](docs/", "](") + "".join(trees)


def build():
    """Gives the exit status. Any warning is a failure, a broken link or anchor included."""
    shutil.rmtree(SITE, ignore_errors=True)
    with tempfile.TemporaryDirectory() as folder:
        source = shutil.copytree(ROOT / "docs", Path(folder, "docs"))
        for path, text in {"index.md": _front_page(), **command_pages(), **python_pages()}.items():
            (source / path).parent.mkdir(exist_ok=True)
            (source / path).write_text(text, "utf-8")
        folders = ["--conf-dir", Path(__file__).parent, "--doctree-dir", Path(folder, "cache"), source, SITE]
        status = build_main(["--quiet", "--fail-on-warning", *map(str, folders)])
    if status == 0:
        print(f"Open the manual: {SITE / 'index.html'}")
    return status
