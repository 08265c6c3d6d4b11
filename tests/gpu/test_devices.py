"""Choosing devices and batches for accelerators, with CPUs standing in."""

import os
import subprocess
import sys
from unittest import mock

import numpy as np
import pytest
from click.testing import CliRunner

import jaxval
from jaxval.cli import cli
from jaxval.engine.inference import bootstrap
from jaxval.engine.run import cluster
from jaxval.engine.run.batches import run_batches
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

    installation, task = cluster._travelling()
    older = (lambda: installation().replace(", jax ", ", jax 0.1-not-"), task)
    with (
        Client(n_workers=1, processes=False, set_as_default=False, **LOCAL) as client,
        mock.patch.object(cluster, "_travelling", lambda: older),
        pytest.raises(jaxval.InputError, match=r"the worker at .* has jaxval .* but this machine has .*0\.1-not"),
    ):
        run_batches(None, 4, 1, Running(scheduler=client))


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
