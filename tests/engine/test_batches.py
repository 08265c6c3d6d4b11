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

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxval
from jaxval.engine.run import batches, checkpoint, cluster, devices, memory, on_worker
from jaxval.engine.run.checkpoint import Checkpoint, Finished
from jaxval.options.run import Running
from tests.families import INSTRUMENT, LOSSES, fit, simulate, study_of

pytestmark = pytest.mark.optimised

HYBRID = (("tto", "dce"), LOSSES | {"sigma": 0.3, "theta": 4})
MANY = 150_000
sends_signals = pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals")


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
    writes = iter(range(4))  # the manifest, and three batches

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


def test_a_finished_batch_is_saved_while_a_slow_one_runs(tmp_path, monkeypatch):
    monkeypatch.setattr(batches, "PATIENCE_SECONDS", 0.01)

    def run(start, stop):
        for _ in range(1000 * start):
            if list(tmp_path.glob("batches-*.npz")):
                return {"saw": np.array([True])}
            time.sleep(0.01)
        return {"saw": np.array([False])}

    work = SimpleNamespace(bind=lambda _: run)
    assert batches.run_batches(work, 2, 1, Running(workers=1), Checkpoint(tmp_path, "a"))["saw"][1]


def saved(folder, fingerprint, start, stop):
    own = Checkpoint(folder, fingerprint)
    own.add(Finished(start, stop, {"square": np.arange(start, stop) ** 2}))
    return own


def test_runs_that_share_a_folder_neither_mix_nor_remove_each_others_batches(tmp_path):
    first, second, apart = saved(tmp_path, "a", 0, 3), saved(tmp_path, "b", 3, 6), saved(tmp_path / "apart", "b", 3, 6)
    first.flush(), apart.flush()
    with pytest.raises(jaxval.InputError, match="from other data or options"):
        second.flush()
    second.discard()
    fit(study_of("mapping"), bootstrap=4, checkpoint=tmp_path / "apart" / "inner")
    assert [each[:2] for each in Checkpoint(tmp_path, "a").load()] == [(0, 3)]
    next(tmp_path.glob("apart/batches-*")).rename(tmp_path / "batches-000000000003.npz")
    with pytest.raises(jaxval.InputError, match="from other data or options"):
        list(Checkpoint(tmp_path, "a").load())


def test_items_that_two_runs_both_saved_count_once(tmp_path):
    saved(tmp_path, "a", 0, 4).flush(), saved(tmp_path, "a", 2, 7).flush()
    found = batches.iterate_batches(Squares(), 9, 5, Running(), Checkpoint(tmp_path, "a"))
    assert [square for each in found for square in each.arrays["square"]] == [item**2 for item in range(9)]


def test_a_batch_file_that_cannot_be_read_just_now_is_kept(tmp_path, monkeypatch):
    (own := saved(tmp_path, "a", 0, 4)).flush()

    def unreadable(path):
        raise OSError(errno.EIO, "Input/output error")

    monkeypatch.setattr(type(tmp_path), "read_bytes", unreadable)
    with pytest.raises(jaxval.InputError, match="Input/output error"):
        list(own.load())
    assert list(tmp_path.glob("batches-*.npz"))


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        ("fit", {"checkpoint": "saved"}, "--checkpoint serves the bootstrap"),
        ("fit", {"scheduler": "tcp://127.0.0.1:1"}, "--scheduler serves the bootstrap"),
        ("fit", {"checkpoint": __file__, "bootstrap": 5}, "Give --checkpoint a folder"),
        ("validate", {"checkpoint": "saved"}, "does not take --checkpoint"),
        ("validate", {"models": {"a": {"se": "hessian"}}}, "does not take --se"),
        ("simulate", {"diagnose": True}, "does not take --diagnose"),
    ],
)
def test_options_that_would_do_nothing_are_refused(files, function, options, message):
    with pytest.raises(jaxval.InputError, match=message):
        getattr(jaxval, function)(files["tto"], instrument=INSTRUMENT, value_range="-inf,inf", **options)


@pytest.mark.long
@sends_signals
def test_a_killed_bootstrap_resumes_to_the_same_result_and_refuses_other_runs(files, expected, tmp_path):
    slowly = command(files, tmp_path, MANY, "--workers=1", "--batch-size=1")
    for sent, status in ((signal.SIGINT, 130), (signal.SIGKILL, -signal.SIGKILL)):
        before = set(tmp_path.glob(".checkpoint/batches-*.npz"))
        # A shell's background jobs, and so perhaps these tests, ignore SIGINT.
        inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
        process = subprocess.Popen(slowly, stderr=subprocess.DEVNULL)
        signal.signal(signal.SIGINT, inherited)
        while set(tmp_path.glob(".checkpoint/batches-*.npz")) == before and process.poll() is None:
            time.sleep(0.05)
        process.send_signal(sent)
        assert process.wait() == status and not (tmp_path / "fit.json").exists()
    other_data = {**files, "tto": pd.read_csv(files["tto"]).iloc[1:]}
    for tables, seed in ((files, 4), (other_data, 3)):
        with pytest.raises(jaxval.InputError, match="from other data or options"):
            fit(tables, bootstrap=MANY, seed=seed, out=tmp_path)
    resumed = fit(files, bootstrap=MANY, seed=3, out=tmp_path)
    assert any("resumed" in note and f"resumed {MANY:,}" not in note for note in resumed.notes)
    np.testing.assert_allclose(resumed.replicates, expected, atol=1e-6)
    assert not (tmp_path / ".checkpoint").exists()


def test_a_bootstraps_checkpoint_knows_the_weights(tmp_path, monkeypatch):
    monkeypatch.setattr(Checkpoint, "discard", lambda self: None)
    even = pd.DataFrame({"respondent": range(9), "state": "2", "value": np.arange(9) / 10, "weight": 1.0})
    uneven = even.assign(weight=1 + even["value"], other=2 - even["value"])

    def run(tto, weights="weight"):
        return fit({"tto": tto}, instrument="a=2", weights=weights, bootstrap=8, seed=1, checkpoint=tmp_path)

    run(uneven)
    assert any("resumed 8 of 8" in note for note in run(uneven[::-1]).notes)
    one_changed = uneven.assign(weight=uneven["weight"].mask(uneven["respondent"] == 8, 1.81))  # its rank stays
    for other in ((one_changed,), (uneven.assign(weight=uneven["other"]),), (even,), (uneven, "other"), (uneven, None)):
        with pytest.raises(jaxval.InputError, match="from other data or options"):
            run(*other)


def test_results_that_cannot_fit_in_memory_are_refused_at_once_and_leave_no_checkpoint(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: (memory._COPIES * 8 + memory._SCRATCH_BYTES) * 1000)
    work = Squares()
    with pytest.raises(jaxval.InputError, match=r"1,001 results need about .* Ask for well under 1,000"):
        batches.run_batches(work, 1001, 10, Running(workers=1), Checkpoint(tmp_path, "a"))
    assert len(work.computed) <= 20
    assert len(batches.run_batches(Squares(), 1000, 10, Running(), Checkpoint(tmp_path, "b"))["square"]) == 1000


@pytest.mark.skipif(os.name == "nt", reason="Windows has no control groups")
@pytest.mark.parametrize(
    ("groups", "limits"),
    [
        ("0::/", {"memory.max": "5000"}),
        ("0::/job/step", {"job/step/memory.max": "max", "job/memory.max": "5000", "memory.max": "9000"}),
        ("4:memory:/docker/abc\n1:cpu:/", {"memory/memory.limit_in_bytes": "5000", "memory.max": "10"}),
    ],
    ids=["container", "batch job", "first version"],
)
def test_the_memory_is_the_least_that_any_control_group_allows(tmp_path, monkeypatch, groups, limits):
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    assert memory.memory_limit() > 1 << 28  # the machine's own
    for name, text in {"own": groups, **limits}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert memory.memory_limit() == 5000


def test_an_interrupted_simulation_resumes_to_the_same_result(tmp_path, monkeypatch):
    from jaxval.workflows.simulate.work import _Bound

    options = {"respondents": 60, "studies": 100, "workers": 1}
    totals = _Bound.totals

    def interrupted(self, groups):
        if groups[0].start >= 48:
            raise KeyboardInterrupt
        return totals(self, groups)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(_Bound, "totals", interrupted)
        simulate(*HYBRID, out=tmp_path, **options)
    with pytest.raises(jaxval.InputError, match="from other data or options"):
        simulate(*HYBRID, out=tmp_path, true_heaping=0.05, **options)
    resumed = simulate(*HYBRID, out=tmp_path, **options)
    assert "resumed 3 of 7" in resumed.notes[-1]
    pd.testing.assert_frame_equal(resumed.quantities, simulate(*HYBRID, **options).quantities, atol=1e-9)


@pytest.mark.long
def test_a_simulations_checkpoint_knows_what_only_the_fitted_model_reads(tmp_path, monkeypatch):
    monkeypatch.setattr(Checkpoint, "discard", lambda self: None)
    tto = pd.DataFrame({"respondent": np.arange(40) // 2, "state": ["21", "12"] * 20})
    truth = {"a2": 0.3, "b2": 0.2, "sigma": 0.1}

    def run(first_site):
        options = {"instrument": "a=2,b=2", "studies": 16, "quiet": True, "models": {"m": {"shift_by": "site"}}}
        sited = tto.assign(site=np.where(tto["respondent"] < first_site, "north", "south"))
        return jaxval.simulate(sited, truth=truth, checkpoint=tmp_path, **options)

    run(10)
    assert "resumed" in run(10).notes[-1]
    with pytest.raises(jaxval.InputError, match="from other data or options"):
        run(8)


@pytest.mark.long
def test_several_devices_give_the_same_result(files, expected, tmp_path):
    script = (
        "import json, sys, jax; from jaxval.cli import cli\n"
        "from jaxval.engine.inference.bootstrap import BootstrapWork as W\n"
        "used, bind = set(), W.bind\n"
        "W.bind = lambda self, d: (lambda run: lambda *span: (used.add(d.id), run(*span))[1])(bind(self, d))\n"
        "cli(sys.argv[1:], standalone_mode=False); print(json.dumps(sorted(used)))"
    )
    arguments = [sys.executable, "-c", script, *command(files, tmp_path, 30_000)[3:]]
    run = subprocess.run(arguments, env={**os.environ, "JAX_NUM_CPU_DEVICES": "3"}, capture_output=True, check=True)
    assert json.loads(run.stdout.splitlines()[-1]) == [0, 1, 2]
    np.testing.assert_allclose(jaxval.load(tmp_path).replicates, expected[:30_000], atol=1e-6)


@pytest.mark.long
@sends_signals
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


def eventually(condition):
    while not condition():  # or else the limit on every test ends it
        time.sleep(0.01)


class Binds(Squares):
    """Work that reports which copy of it computed each item, and takes its time."""

    def bind(self, device):
        copy = np.random.default_rng().integers(1 << 60)
        return lambda start, stop: time.sleep(0.02) or {"copy": np.full(stop - start, copy)}


@pytest.mark.long
def test_a_cluster_waits_for_workers_sends_data_once_and_reports_its_own_loss(monkeypatch, capsys):
    import dask
    from distributed import Client, LocalCluster

    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0)
    impatient = {
        "distributed.comm.timeouts.connect": "1s",
        "distributed.scheduler.active-memory-manager.interval": "50ms",
    }
    addresses = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    with (
        dask.config.set(impatient),
        LocalCluster(n_workers=0, threads_per_worker=2, processes=False, **addresses) as local,
        Client(local.scheduler_address, set_as_default=False, timeout=2) as client,
    ):
        running = Running(scheduler=client)
        threading.Timer(1.5, local.scale, [2]).start()
        assert len(set(batches.run_batches(Binds(), 60, 1, running)["copy"])) <= 2
        assert not client.list_datasets()
        assert "no workers" in capsys.readouterr().err
        found = batches.iterate_batches(Binds(), 10_000, 1, running, wanted=lambda start: start < 30)
        assert sorted(each.start for each in found) == list(range(30))  # those under way are not dropped
        eventually(lambda: not on_worker._BOUND)
        with pytest.raises(jaxval.InputError, match="the cluster was lost"):
            for _ in batches.iterate_batches(Binds(), 10_000, 1, running):
                local.sync(local.scheduler.close)


@pytest.mark.long
@sends_signals
@pytest.mark.parametrize("frozen_after", [None, 3], ids=["at the start", "midway"])
def test_a_frozen_worker_does_not_hold_up_the_run(monkeypatch, frozen_after):
    import dask
    from distributed import Client, LocalCluster

    class Slow:  # local, so that it travels whole
        def bind(self, device):
            return lambda start, stop: time.sleep(0.02) or {"item": np.arange(start, stop)}

    monkeypatch.setattr(cluster, "SILENCE_SECONDS", 2.0)
    # Dask itself would never give the worker up, so a run that waited for it would not end.
    patient = {"distributed.comm.timeouts.connect": "1h", "distributed.scheduler.worker-ttl": None}
    with (
        dask.config.set(patient),
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as local,
        Client(local, set_as_default=False) as client,
    ):
        running = Running(scheduler=client)
        victim = min(client.run(os.getpid).values())
        found = []
        try:
            if frozen_after is None:
                os.kill(victim, signal.SIGSTOP)
            for finished in batches.iterate_batches(Slow(), 40, 1, running):
                found += finished.arrays["item"].tolist()
                if len(found) == frozen_after:
                    os.kill(victim, signal.SIGSTOP)
        finally:
            os.kill(victim, signal.SIGCONT)
    assert sorted(found) == list(range(40))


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
        return devices.batch_size_for(16_000, device)

    assert size(32) == 4 * size(8) == 2048
    remote = Running(scheduler="tcp://127.0.0.1:1", device="gpu")  # the workers' GPUs, not this machine's
    assert devices.planned_batch(16_000, remote, 1 << 20) == 1024 and devices.devices_for(remote)[0].platform == "cpu"


def test_few_items_are_shared_among_the_cores():
    assert [devices.planned_batch(10, Running(workers=workers), 30) for workers in (2, 16)] == [8, 2]


def test_threads_compute_under_jaxvals_settings_not_the_users():
    run = lambda *_: {"sum": np.array(jnp.ones((1, 2)) + jnp.ones(2))}  # noqa: E731
    before = jax.config.jax_numpy_rank_promotion
    jax.config.update("jax_numpy_rank_promotion", "raise")
    try:
        assert batches.run_batches(SimpleNamespace(bind=lambda _: run), 1, 1, Running())["sum"].dtype == np.float64
    finally:
        jax.config.update("jax_numpy_rank_promotion", before)
