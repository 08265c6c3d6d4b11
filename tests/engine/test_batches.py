"""Results depend on the seed alone, and long runs survive interruption."""

import errno
import json
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxval
from jaxval.engine import batches, checkpoint, cluster
from jaxval.engine.checkpoint import Checkpoint
from jaxval.running import Running
from tests.families import INSTRUMENT, LOSSES, fit, simulate, study_of

HYBRID = (("tto", "dce"), LOSSES | {"sigma": 0.3, "theta": 4})
MANY = 150_000


class Squares:
    """Work that counts what it computes, and can be interrupted."""

    def __init__(self, fail_at=None):
        self.computed, self.fail_at = [], fail_at

    def bind(self, device):
        def run(start, stop):
            if start == self.fail_at:
                raise KeyboardInterrupt
            self.computed += range(start, stop)
            return {"square": np.arange(start, stop) ** 2}

        return run


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    for kind, table in study_of("mapping").items():
        table.to_csv(folder / f"{kind}.csv", index=False)
    return {kind: folder / f"{kind}.csv" for kind in ("tto", "dce")}


@pytest.fixture(scope="module")
def expected(files):
    return fit(files, bootstrap=MANY, seed=3, workers=1).replicates


def command(files, out, replicates, *more):
    tables = [f"--{kind}={path}" for kind, path in files.items()]
    options = [f"--instrument={INSTRUMENT}", "--value-range=-inf,inf", f"--bootstrap={replicates}", "--seed=3"]
    return [sys.executable, "-m", "jaxval", "fit", *tables, *options, f"--out={out}", *more]


@given(st.integers(1, 60), st.integers(1, 9), st.integers(1, 9), st.integers(0, 8))
def test_an_interrupted_run_resumes_with_only_what_is_missing(tmp_path_factory, total, chunk, other_chunk, done):
    folder, first, second = tmp_path_factory.mktemp("checkpoint"), Squares(done * chunk), Squares()
    try:
        batches.run_batches(first, total, chunk, Running(workers=1), Checkpoint(folder, "a"))
    except KeyboardInterrupt:
        assert done * chunk < total
    results = batches.run_batches(second, total, other_chunk, Running(workers=3), Checkpoint(folder, "a"))
    assert results["square"].tolist() == [item**2 for item in range(total)]
    assert sorted(first.computed + second.computed) == list(range(total))


def test_a_full_disk_leaves_a_checkpoint_that_resumes(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "_SECONDS_BETWEEN_SAVES", -1)
    writes = iter(range(7))

    def fsync(descriptor):
        if next(writes, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(jaxval.InputError, match="No space left"):
        patch.setattr(os, "fsync", fsync)
        batches.run_batches(Squares(), 50, 5, Running(workers=1), Checkpoint(tmp_path, "a"))
    assert not list(tmp_path.glob(".*.part"))
    (tmp_path / "batches-000000000005.npz").write_bytes(b"cut short")
    second, saved = Squares(), Checkpoint(tmp_path, "a")
    assert batches.run_batches(second, 50, 5, Running(), saved)["square"].tolist() == [item**2 for item in range(50)]
    assert saved.resumed == 10 and len(second.computed) == 40 and len(saved.damaged) == 1


def test_a_killed_bootstrap_resumes_to_the_same_result_and_refuses_other_runs(files, expected, tmp_path):
    process = subprocess.Popen(
        command(files, tmp_path, MANY, "--workers=1", "--batch-size=1"), stderr=subprocess.DEVNULL
    )
    while len(list(tmp_path.glob(".checkpoint/batches-*.npz"))) < 2 and process.poll() is None:
        time.sleep(0.05)
    process.kill()
    assert process.wait() == -signal.SIGKILL and not (tmp_path / "fit.json").exists()
    other_data = {**files, "tto": pd.read_csv(files["tto"]).iloc[1:]}
    for tables, seed in ((files, 4), (other_data, 3)):
        with pytest.raises(jaxval.InputError, match="from other data or options"):
            fit(tables, bootstrap=MANY, seed=seed, out=tmp_path)
    resumed = fit(files, bootstrap=MANY, seed=3, out=tmp_path)
    assert any("resumed" in note and f"resumed {MANY:,}" not in note for note in resumed.notes)
    np.testing.assert_allclose(resumed.replicates, expected, atol=1e-6)
    assert not (tmp_path / ".checkpoint").exists()


def test_an_interrupted_simulation_resumes_to_the_same_result(tmp_path, monkeypatch):
    from jaxval.api.study_work import _Bound

    options, group = {"respondents": 60, "studies": 100, "workers": 1}, _Bound.group

    def interrupted(self, numbers):
        if numbers[0] >= 48:
            raise KeyboardInterrupt
        return group(self, numbers)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(_Bound, "group", interrupted)
        simulate(*HYBRID, out=tmp_path, **options)
    with pytest.raises(jaxval.InputError, match="from other data or options"):
        simulate(*HYBRID, out=tmp_path, true_heaping=0.05, **options)
    resumed = simulate(*HYBRID, out=tmp_path, **options)
    assert "resumed 3 of 7" in resumed.notes[-1]
    pd.testing.assert_frame_equal(resumed.quantities, simulate(*HYBRID, **options).quantities, atol=1e-9)


def test_several_devices_give_the_same_result(files, expected, tmp_path):
    script = (
        "import json, sys, jax; from jaxval.cli import cli; from jaxval.engine.bootstrap import BootstrapWork as W\n"
        "used, bind = set(), W.bind\n"
        "W.bind = lambda self, d: (lambda run: lambda *span: (used.add(d.id), run(*span))[1])(bind(self, d))\n"
        "cli(sys.argv[1:], standalone_mode=False); print(json.dumps(sorted(used)))"
    )
    arguments = [sys.executable, "-c", script, *command(files, tmp_path, 30_000)[3:]]
    run = subprocess.run(arguments, env={**os.environ, "JAX_NUM_CPU_DEVICES": "3"}, capture_output=True, check=True)
    assert json.loads(run.stdout.splitlines()[-1]) == [0, 1, 2]
    np.testing.assert_allclose(jaxval.load(tmp_path).replicates, expected[:30_000], atol=1e-6)


def test_a_cluster_that_loses_a_worker_gives_the_single_process_result(files, expected):
    from distributed import Client, LocalCluster

    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as local,
        Client(local, set_as_default=False) as client,
    ):
        victim, killed = min(client.run(os.getpid).values()), []

        def kill_once_work_is_under_way():
            finished = lambda: sum(p.state_counts["memory"] for p in list(local.scheduler.task_prefixes.values()))  # noqa: E731
            while finished() < 4:
                time.sleep(0.005)
            os.kill(victim, signal.SIGKILL)
            killed.append(finished())

        threading.Thread(target=kill_once_work_is_under_way, daemon=True).start()
        result = fit(files, bootstrap=MANY, seed=3, scheduler=local.scheduler_address)
        assert killed and killed[0] < 12  # of some twenty ranges
        np.testing.assert_allclose(result.replicates, expected, atol=1e-6)
        options = {"respondents": 60, "studies": 100}
        remote = simulate(*HYBRID, scheduler=client, **options)
    pd.testing.assert_frame_equal(remote.quantities, simulate(*HYBRID, **options).quantities, atol=1e-6)


def test_an_unreachable_scheduler_and_an_absent_device_get_clear_errors(files, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.3)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        with pytest.raises(jaxval.InputError, match="no Dask scheduler answered"):
            fit(files, bootstrap=10, scheduler=f"tcp://127.0.0.1:{reserved.getsockname()[1]}")
    with pytest.raises(jaxval.InputError, match="no such device"):
        fit(files, device="tpu")


def test_batch_size_follows_an_accelerators_memory():
    def size(gigabytes):
        device = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": gigabytes << 30})
        return batches.batch_size_for(16_000, device)

    assert size(32) == 4 * size(8) == 2048
