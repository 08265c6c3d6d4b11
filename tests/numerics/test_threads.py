import threading
from unittest import mock

import jax
import pytest

from jaxval.calls import computing
from jaxval.engine.run.batches import run_batches
from jaxval.numerics import memory_maps, threads
from jaxval.numerics.tuned.tricks import target
from jaxval.options.run import Running


@pytest.mark.parametrize(("cores", "workers", "used"), [(4, None, 4), (4, 3, 3), (4, 1, 1), (1, None, 1), (2, 9, 2)])
def test_other_threads_keep_to_the_workers_and_the_cores_and_share_the_settings(monkeypatch, cores, workers, used):
    monkeypatch.setattr(threads.os, "sched_getaffinity", lambda process: range(cores), raising=False)
    monkeypatch.setattr(threads, "_BACKGROUND", mock.Mock())
    together = threading.Barrier(used, timeout=60)
    seen = {}

    def settings():
        return jax.config.jax_enable_x64, jax.config.jax_default_device, target(), threads.allowed_threads()

    def note(item):
        together.wait()
        seen[threading.get_ident()] = settings()

    with computing(Running(workers=workers)), computing():
        threads.on_every_core(note, range(12))
        threads.ahead(print)
        assert list(seen.values()) == [settings()] * used
    assert threads._BACKGROUND.submit.called == (used > 1)
    assert threads.allowed_threads() == cores


def test_a_batch_keeps_to_the_workers_too():
    work = mock.Mock(bind=lambda device: lambda start, stop: {"allowed": jax.numpy.full(1, threads.allowed_threads())})
    assert run_batches(work, 2, 1, Running(workers=1))["allowed"].tolist() == [1, 1]


@pytest.mark.skipif(not memory_maps._MAPPINGS.exists(), reason="only Linux limits memory mappings")
def test_a_call_drops_compiled_programs_only_when_they_crowd_the_limit(monkeypatch, tmp_path):
    monkeypatch.setattr(memory_maps, "_LIMIT", tmp_path / "limit")
    monkeypatch.setattr(jax, "clear_caches", mock.Mock())

    def drops(limit, compiling):
        memory_maps._LIMIT.write_text(f"{limit}\n")
        jax.clear_caches.reset_mock()
        if compiling:
            jax.jit(lambda x: x + 1)(1)
        with computing():
            return jax.clear_caches.called

    assert not drops(10**9, compiling=True)
    assert not drops(100, compiling=False)
    assert drops(100, compiling=True)
