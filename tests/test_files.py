"""Writing all or nothing. Windows' refusals are imitated here; scripts/check-windows meets the real ones."""

import errno
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from jaxval import files, locking
from jaxval.engine.run.checkpoint import Checkpoint, Finished
from jaxval.errors import InputError
from jaxval.files import check_folder, user_path, write_files

EARLIER = {"parameters.csv": "old", "value_set.csv": "old", "replicates.csv": "old", "fit.json": "old"}
LATER = {"parameters.csv": "new", "value_set.csv": "new", "tests.csv": "new", "fit.json": "new"}
MOVES = 2 * len(EARLIER) + len(LATER)  # each earlier file is probed and set aside, and each later one arrives


def held(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


def write_later(folder):
    write_files(folder, LATER, stale=EARLIER)


def refusal():
    return PermissionError(errno.EACCES, "The file is being used by another process")


@pytest.fixture(autouse=True)
def no_waiting(monkeypatch):
    monkeypatch.setattr(locking, "RETRY_SECONDS", (0,) * len(locking.RETRY_SECONDS))


@pytest.fixture
def folder(tmp_path):
    write_files(tmp_path, EARLIER)
    return tmp_path


@pytest.fixture
def on_move(monkeypatch):
    """Calls `hook(move, source, destination)` in place of each move."""
    replace = os.replace

    def install(hook):
        monkeypatch.setattr(os, "replace", lambda *paths: hook(lambda: replace(*paths), *map(Path, paths)))

    return install


def test_a_new_result_replaces_the_whole_of_an_earlier_one(folder):
    write_later(folder)
    assert held(folder) == LATER


@pytest.mark.parametrize("probe_sees_it", [True, False])
@pytest.mark.parametrize("locked", EARLIER)
def test_an_open_file_is_named_and_nothing_changes(folder, on_move, locked, probe_sees_it):
    def refuse(move, source, destination):
        if locked in (source.name, destination.name) and (probe_sees_it or source != destination):
            raise refusal()
        move()

    on_move(refuse)
    with pytest.raises(InputError, match="open in another program") as caught:
        write_later(folder)
    assert str(folder / locked) in str(caught.value)
    assert held(folder) == EARLIER


@pytest.mark.parametrize("failure", ["disk error", "Ctrl-C just after"])
@pytest.mark.parametrize("step", range(MOVES))
def test_a_failure_at_any_move_is_rolled_back(folder, on_move, step, failure):
    steps = iter(range(3 * MOVES))

    def fail(move, source, destination):
        now = next(steps) == step
        if now and failure == "disk error":
            raise OSError(errno.EIO, "Input/output error")
        move()
        if now:
            raise KeyboardInterrupt

    on_move(fail)
    with pytest.raises(InputError if failure == "disk error" else KeyboardInterrupt):
        write_later(folder)
    assert held(folder) == EARLIER


def test_a_kill_would_leave_no_mixture_and_no_record_without_its_files(folder, on_move):
    seen = []

    def watch(move, source, destination):
        move()
        seen.append({name: text for name, text in held(folder).items() if not name.startswith(".")})

    on_move(watch)
    write_later(folder)
    assert len(seen) == MOVES
    for visible in seen:
        assert len(set(visible.values())) <= 1
        assert "fit.json" not in visible or visible in (EARLIER, LATER)


def killed_in_writing_later(folder, function, calls):
    """A process that ends, with no clearing up, after so many calls of a function of `os`."""
    script = f"""
import os
from jaxval.files import write_files
usual, calls = os.{function}, iter(range({calls} - 1))
os.{function} = lambda *given: (usual(*given), next(calls, None) is None and os._exit(9))
write_files({str(folder)!r}, {LATER!r}, stale={list(EARLIER)!r})
"""
    assert subprocess.run([sys.executable, "-S", "-c", script], cwd=Path(files.__file__).parents[1]).returncode == 9


@pytest.mark.parametrize(
    ("function", "calls", "kept"),
    [
        ("fsync", 2, EARLIER),
        *(("replace", calls, EARLIER) for calls in range(len(EARLIER), MOVES)),
        ("replace", MOVES, LATER),
        ("unlink", 1, LATER),
    ],
)
def test_the_next_save_clears_up_after_a_kill_and_finds_one_whole_result(folder, function, calls, kept):
    killed_in_writing_later(folder, function, calls)
    assert list(folder.glob(".*"))
    write_files(folder, {"draws.csv": "another kind of result"})
    assert held(folder) == kept | {"draws.csv": "another kind of result"}


def test_clearing_up_spares_the_users_files(folder):
    killed_in_writing_later(folder, "replace", MOVES - 1)
    own = {"tests.csv": "edited since", ".notes.part": "mine", "video.0123abcd.part": "mine"}
    for name, text in own.items():
        (folder / name).write_text(text)
        os.utime(folder / name, (1, 1))
    write_files(folder, {"draws.csv": ""})
    assert held(folder) == EARLIER | own | {"draws.csv": ""}


def test_what_a_save_without_a_journal_left_is_cleared_up(folder):
    for name in (".replicates.npz.0123abcd.part", ".fit.json.0123abcd.old"):
        (folder / name).write_text("left")
    write_later(folder)
    assert held(folder) == LATER


@pytest.fixture(params=["this system", "Windows"])
def any_system(request, monkeypatch):
    """Windows locks through another module, and deletes no file that is open."""
    if request.param != "Windows":
        return
    fcntl = pytest.importorskip("fcntl")
    opened = []
    one_step = threading.Lock()
    usual = locking._opened

    def open_file(path):
        with one_step:
            opened.append(usual(path))
            return opened[-1]

    def unlink(path):
        with one_step:
            if not all(file.closed for file in opened):
                raise refusal()
            os.unlink(path)

    modes = {"LK_NBLCK": fcntl.LOCK_EX | fcntl.LOCK_NB, "LK_UNLCK": fcntl.LOCK_UN}
    msvcrt = SimpleNamespace(locking=lambda descriptor, mode, size: fcntl.flock(descriptor, mode), **modes)
    monkeypatch.setitem(sys.modules, "msvcrt", msvcrt)
    monkeypatch.setattr(locking, "sys", SimpleNamespace(platform="win32", stderr=sys.stderr))
    monkeypatch.setattr(locking, "os", SimpleNamespace(**vars(os) | {"unlink": unlink}))
    monkeypatch.setattr(locking, "_opened", open_file)


def test_saves_at_the_same_time_never_mix(tmp_path, any_system, monkeypatch):
    monkeypatch.setattr(locking, "_POLL_SECONDS", 0.001)

    def visible():
        return {path.name: path.read_text() for path in tmp_path.glob("[!.]*")}

    def earlier():
        found = visible()
        assert len(set(found.values())) <= 1 and len(found) in (0, 4)
        return found

    def save(number):
        names = ("parameters.csv", f"only-{number}.csv", "replicates.csv", "fit.json")
        write_files(tmp_path, dict.fromkeys(names, str(number)), stale=earlier)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(save, range(40)))
    assert held(tmp_path) == earlier()


def test_without_locks_files_are_written_and_only_old_drafts_are_cleared(folder, monkeypatch):
    def unsupported(*given):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", unsupported)
    for token in ("0000000a", "0000000b"):
        (folder / f".fit.json.{token}.part").write_text("another run's")
    os.utime(folder / ".fit.json.0000000a.part", (1, 1))
    write_later(folder)
    assert held(folder) == LATER | {".fit.json.0000000b.part": "another run's"}


def test_a_failed_rollback_is_said_and_keeps_the_earlier_files(folder, on_move):
    def refuse(move, source, destination):
        if destination.name == "parameters.csv" and source != destination:
            raise refusal()
        move()

    on_move(refuse)
    with pytest.raises(InputError, match="The folder is incomplete"):
        write_later(folder)
    assert list(held(folder).values()) == ["old"] * len(EARLIER)


def test_a_full_disk_or_a_folder_in_the_way_changes_nothing(folder):
    def fill(stream):
        raise OSError(errno.ENOSPC, "No space left on device")

    with pytest.raises(InputError, match=r"value_set\.csv: No space left"):
        write_files(folder, LATER | {"value_set.csv": fill})
    (folder / "tests.csv").mkdir()
    with pytest.raises(InputError, match=r"tests\.csv: It is a folder"):
        write_later(folder)
    (folder / "tests.csv").rmdir()
    assert held(folder) == EARLIER


def refused_at_first(action):
    refused = set()

    def attempt(*arguments):
        if arguments not in refused:
            refused.add(arguments)
            raise refusal()
        return action(*arguments)

    return attempt


@pytest.fixture
def virus_scanner(monkeypatch):
    monkeypatch.setattr(os, "replace", refused_at_first(os.replace))
    monkeypatch.setattr(os, "unlink", refused_at_first(os.unlink))
    monkeypatch.setattr(Path, "read_bytes", refused_at_first(Path.read_bytes))
    yield
    monkeypatch.undo()


def test_brief_refusals_are_outlasted(folder, virus_scanner):
    write_later(folder)
    assert held(folder) == LATER


def test_a_checkpoint_outlasts_brief_refusals(tmp_path, virus_scanner):
    first = Checkpoint(tmp_path / "checkpoint", "run")
    first.add(Finished(0, 3, {"value": np.arange(3.0)}))
    first.flush()
    second = Checkpoint(tmp_path / "checkpoint", "run")
    (finished,) = second.load()
    assert finished.arrays["value"].tolist() == [0, 1, 2]
    second.discard()
    assert not (tmp_path / "checkpoint").exists()


def test_a_checkpoint_that_stays_locked_is_not_called_damaged(tmp_path, monkeypatch):
    def refuse(path):
        raise refusal()

    (tmp_path / "checkpoint.json").write_text("{}")
    monkeypatch.setattr(Path, "read_bytes", refuse)
    with pytest.raises(InputError, match=r"Cannot read .*checkpoint\.json"):
        Checkpoint(tmp_path, "run")


def test_an_absent_drive_is_refused(tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(InputError, match=r"there is no drive .* Give --checkpoint"):
        patch.setattr(os.path, "exists", lambda path: False)  # on POSIX the root always exists
        check_folder(tmp_path / "results", "--checkpoint")


@pytest.mark.parametrize("name", ["~$tto.xlsx", "~old.csv", "data/~/tto.csv"])
def test_a_tilde_in_a_name_is_not_the_home_folder(name):
    assert user_path(name) == Path(name)
