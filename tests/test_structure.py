"""What the import contracts cannot say about the package's shape."""

import graphlib
import subprocess
import sys
from pathlib import Path

import grimp

import jaxval

PACKAGE = Path(jaxval.__file__).parent
MOST_FILES = 18  # beyond this, a folder's listing stops explaining it


def test_no_modules_import_each_other_in_a_cycle():
    graph = grimp.build_graph("jaxval", exclude_type_checking_imports=True, cache_dir=None)
    # A result renders itself, late.
    graph.remove_import(importer="jaxval.results.result", imported="jaxval.report.render")
    graph.remove_import(importer="jaxval.fitted.fit", imported="jaxval.workflows.fit.refit")
    # A task that is sent to a cluster imports its own module there.
    imports = {name: graph.find_modules_directly_imported_by(name) - {name} for name in graph.modules}
    graphlib.TopologicalSorter(imports).prepare()


def test_fitting_and_designing_start_without_scipys_slow_imports():
    script = "import sys, jaxval; jaxval.fit, jaxval.design; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "jaxval.problem.problem" in modules and not {"scipy.sparse", "scipy.stats"} & set(modules)


def test_no_folder_is_too_full():
    sizes = {file.parent: len(list(file.parent.glob("[!_]*.py"))) for file in PACKAGE.rglob("__init__.py")}
    assert [folder.name for folder, size in sizes.items() if size > MOST_FILES] == []


def test_the_architecture_page_names_every_folder():
    page = (PACKAGE.parent / "docs" / "architecture.md").read_text("utf-8")
    assert [file.parent.name for file in PACKAGE.glob("*/__init__.py") if f"`{file.parent.name}/`" not in page] == []
