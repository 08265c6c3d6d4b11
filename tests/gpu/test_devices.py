"""Choosing devices and batches for accelerators, with CPUs standing in."""

import contextlib
import itertools
import os
import subprocess
import sys
import threading
from types import SimpleNamespace
from unittest import mock

import jax
import numpy as np
import pytest
from click.testing import CliRunner

import jaxval
from jaxval.calls import computing
from jaxval.cli import cli
from jaxval.engine.inference import bootstrap
from jaxval.engine.run import cluster
from jaxval.engine.run.batches import run_batches
from jaxval.engine.run.devices import devices_for
from jaxval.numerics.tuned.tricks import forced_tuning, tuning_is_on
from jaxval.options.run import Running
from tests.families import fit, study_of
from tests.gpu import cuda

LOCAL = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}


def test_an_accelerator_computes_no_more_replicates_than_were_asked_for():
    with forced_tuning(False):
        call = cuda.first_batch(lambda: fit(study_of("logistic"), bootstrap=1000), 16 << 30)
    assert call.shapes[3] == 1000


def test_workers_that_see_the_same_devices_take_one_each(tmp_path):
    script = tmp_path / "run.py"
    script.write_text(f"""
import time
import numpy as np
from distributed import Client
from jaxval.engine.run.batches import run_batches
from jaxval.options.run import Running

class Where:
    def bind(self, device):
        return lambda start, stop: time.sleep(0.05) or {{"device": np.full(stop - start, device.id)}}

with Client(n_workers=3, threads_per_worker=1, processes=False, **{LOCAL!r}) as client:
    print(sorted(set(run_batches(Where(), 48, 1, Running(scheduler=client))["device"].tolist())))
""")
    environment = {**os.environ, "JAX_NUM_CPU_DEVICES": "3"}
    ran = subprocess.run([sys.executable, script], env=environment, capture_output=True, text=True, check=True)
    assert ran.stdout.strip() == "[0, 1, 2]"


def test_a_worker_with_another_version_is_refused():
    from distributed import Client

    installation, call = cluster._travelling()

    def older_here():
        is_here = threading.current_thread() is threading.main_thread()
        return installation().replace(", jax ", ", jax 0.1-not-") if is_here else installation()

    older = (older_here, call)
    with (
        Client(n_workers=1, processes=False, set_as_default=False, **LOCAL) as client,
        mock.patch.object(cluster, "_travelling", lambda: older),
        pytest.raises(jaxval.InputError, match=r"the worker at .* has jaxval .* but this machine has .*0\.1-not"),
    ):
        run_batches(None, 4, 1, Running(scheduler=client))


@pytest.mark.parametrize("who", ["the scheduler", "the worker at .*"])
def test_another_python_is_refused_before_it_is_sent_any_code(who):
    from distributed import Client

    def describe(version):
        """As if the other side had answered with another version."""
        return "Python 3.99" if next(calls) == (0 if who == "the scheduler" else 3) else usual(version)

    calls = itertools.count()
    usual = cluster._python
    with Client(n_workers=1, processes=False, set_as_default=False, **LOCAL) as client:
        with (
            mock.patch.object(cluster, "_python", describe),
            pytest.raises(jaxval.InputError, match=rf"{who} has Python 3\.99, but this machine has Python 3\."),
        ):
            run_batches(None, 4, 1, Running(scheduler=client))
        assert set(client.cluster.scheduler.task_prefixes) <= {"python_version"}


@pytest.mark.parametrize("device", [None, "cpu", "gpu"])
def test_a_clusters_client_leaves_the_gpu_to_the_workers(device):
    cpus = jax.local_devices(backend="cpu")
    gpus = [SimpleNamespace(platform="gpu")]
    with (
        mock.patch.object(jax, "local_devices", lambda backend=None: cpus if backend == "cpu" else gpus),
        mock.patch.object(cluster, "connect", contextlib.nullcontext),
    ):
        assert devices_for(Running()) == gpus
        running = Running(scheduler="the cluster", device=device)
        with computing(running):
            assert jax.config.jax_default_device == cpus[0]
            assert devices_for(running)[0] == devices_for(Running())[0] == cpus[0]  # the second for work done here


@pytest.mark.long
def test_selftest_passes_and_notices_a_device_that_errs(monkeypatch):
    passed = CliRunner().invoke(cli, ["selftest", "--bootstrap=40"])
    assert passed.exit_code == 0
    assert all(word in passed.stdout for word in ("jaxlib", "cpu, untuned", "40 replicates", "Passed"))
    refit = bootstrap._refit_few

    def erring(*arguments):
        return [
            (np.asarray(params) + 1e-5 * (not tuning_is_on()), converged) for params, converged in refit(*arguments)
        ]

    monkeypatch.setattr(bootstrap, "_refit_few", erring)
    failed = CliRunner().invoke(cli, ["selftest", "--bootstrap=40"])
    assert failed.exit_code == 1
    assert "FAILED" in failed.stdout
