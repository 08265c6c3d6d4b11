import os
import subprocess
import sys
import warnings
from unittest import mock

import pytest
from jax.experimental.compilation_cache import compilation_cache as jax_cache

import jaxval
from jaxval import cache

# Says whether JAX found the program in the cache.
SCRIPT = """
from jaxval.cache import compilation_cache
with compilation_cache():
    import jax
    events = []
    jax.monitoring.register_event_listener(lambda event, **details: events.append(event))
    print(jax.jit(lambda x: x + 1)(1), any(event.endswith("cache_hits") for event in events))
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    monkeypatch.setattr(os, "environ", environment | {"XDG_CACHE_HOME": str(tmp_path)})
    return tmp_path / "jaxval" / "compiled"


def run():
    done = subprocess.run([sys.executable, "-c", SCRIPT], env=os.environ, capture_output=True, text=True, check=True)
    assert "cache" not in done.stderr
    return done.stdout.split()


def test_a_truncated_entry_heals_without_a_word(folder):
    assert run() == ["2", "False"]
    for entry in folder.glob("*-cache"):
        entry.write_bytes(entry.read_bytes()[:100])
    assert run() == ["2", "False"]
    assert run() == ["2", "True"]


def test_other_warnings_are_still_shown(folder, monkeypatch):
    shown = []
    monkeypatch.setattr(warnings, "showwarning", lambda message, *details: shown.append(str(message)))
    with cache.compilation_cache():
        warnings.warn("something else", stacklevel=1)
    assert shown == ["something else"]


@pytest.mark.parametrize(("chosen", "kept"), [(False, {"new", "in use"}), (True, {"new", "in use", "old", "older"})])
def test_the_longest_unused_entries_go_unless_the_folder_is_the_users(folder, monkeypatch, chosen, kept):
    (folder / "tuning").mkdir(parents=True)
    for name, read_and_written in {"tuning/older": (1, 1), "old": (2, 2), "new": (3, 3), "in use": (4, 0)}.items():
        (folder / name).write_bytes(bytes(100))
        os.utime(folder / name, read_and_written)
    monkeypatch.setattr(cache, "MOST_BYTES", 250)
    if chosen:
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    with pytest.raises(SystemExit), cache.compilation_cache():
        sys.exit(0)  # as every command ends
    assert {path.name for path in folder.rglob("*") if path.is_file()} == kept


# A session that has used JAX already and then silences its warnings. Prints what the fit compiled, and what it found.
SESSION = """
import sys, warnings
import jax, jaxval, pandas as pd
jax.jit(lambda x: x + 1)(1)
jaxval.use_cache(*sys.argv[1:])
warnings.simplefilter("ignore")
events = []
jax.monitoring.register_event_listener(lambda event, **details: events.append(event.rpartition("/")[2]))
rows = [(who, state, 0.9 - state / 50 - who * state % 7 / 20) for who in range(9) for state in (12, 21, 22)]
jaxval.fit(tto=pd.DataFrame(rows, columns=["respondent", "state", "value"]), instrument="pain=2,mood=2")
print(events.count("compile_requests_use_cache") - events.count("cache_hits"), events.count("cache_hits"))
"""


def session(*arguments):
    done = subprocess.run([sys.executable, "-c", SESSION, *arguments], env=os.environ, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return [int(count) for count in done.stdout.split()]


@pytest.mark.long
def test_a_later_python_session_compiles_nothing_once_broken_entries_are_mended(folder):
    compiled, found = session()
    assert compiled > 0 == found
    broken = list(folder.glob("jit_derivatives-*-cache"))
    for entry in broken:
        entry.write_bytes(entry.read_bytes()[:100])
    assert session() == [len(broken), compiled - len(broken)] != [0, compiled]
    assert session(str(folder)) == [0, compiled]


@pytest.mark.parametrize("chosen", ["", "argument", "variable", "setting"])
def test_python_trims_only_the_commands_folder(folder, tmp_path, chosen):
    mine = tmp_path / "mine"
    for each in (folder, mine):
        each.mkdir(parents=True)
        (each / "old").write_bytes(bytes(100))
    if chosen == "variable":
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(mine)
    config = mock.Mock(jax_compilation_cache_dir=str(mine) if chosen == "setting" else None)
    with (
        warnings.catch_warnings(),
        mock.patch("jax.config", config),
        mock.patch.multiple(jax_cache, set_cache_dir=mock.DEFAULT, reset_cache=mock.DEFAULT) as told,
        mock.patch.multiple(cache, MOST_BYTES=50, _in_use=None, atexit=mock.DEFAULT),
    ):
        jaxval.use_cache(mine if chosen == "argument" else None)
    told["set_cache_dir"].assert_called_once_with(str(mine if chosen else folder))
    assert (mine / "old").exists()
    assert (folder / "old").exists() == bool(chosen)


def test_a_folder_that_cannot_be_used_is_refused(folder, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(jaxval.InputError, match="Give use_cache a folder"):
        jaxval.use_cache(tmp_path / "file" / "cache")
    for wrong in (True, False, ""):
        with pytest.raises(jaxval.InputError, match="takes the path of a folder"):
            jaxval.use_cache(wrong)
