import os
import shutil
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from jaxval.numerics.memory_maps import make_room
from tests.haste import compiling_for

SHARED = Path(__file__).resolve().parents[2] / "shared"

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None,
                          suppress_health_check=list(HealthCheck))  # fmt: skip
settings.load_profile("seeded")


def pytest_collection_modifyitems(config, items):
    """The tiers of tests. A -m of the user's own decides alone."""
    if config.option.markexpr:
        return
    named = config.args_source is pytest.Config.ArgsSource.ARGS
    tiers = ("slow",) if config.option.all_tests or named else ("slow", "long")
    left_out = [item for item in items if any(item.get_closest_marker(tier) for tier in tiers)]
    config.hook.pytest_deselected(items=left_out)
    items[:] = [item for item in items if item not in left_out]


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", dest="all_tests", help="run the long tests too, as CI does")


@pytest.fixture(scope="session")
def shared():
    """The folder of real data and reference fits, which is not part of the project."""
    if not (SHARED / "data").is_dir():
        if os.environ.get("CI"):
            pytest.fail(f"CI must have the reference data in {SHARED}")
        pytest.skip("needs the reference data in ../shared")
    return SHARED / "data"


@pytest.fixture
def float64():
    """For tests of the core, which leaves it to the public functions to turn float64 on."""
    from jaxval.engine.run.devices import computing_on

    with computing_on(None):
        yield


@pytest.fixture(scope="session")
def program():
    """Finds a peer program. CI must have it; elsewhere its tests skip."""

    def find(name):
        if not shutil.which(name):
            (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {name}")
        return shutil.which(name)

    return find


@pytest.fixture(autouse=True, scope="module")
def _compiling_for_module(request):
    with compiling_for(request.node):
        yield


@pytest.fixture(autouse=True)
def _compiling_for_test(request):
    with compiling_for(request.node):
        yield


@pytest.fixture(autouse=True)
def _room_for_programs():
    """Tests of the core compile without passing through a public function, which would see to this."""
    yield
    make_room()
