"""Batches on Dask distributed.

Nothing here waits for every worker, as Dask's plugins and broadcasts do, since one that hangs would stop the run. Each
worker is checked by itself, and is then handed ranges by name. Others take over the ranges of one that falls silent.
"""

from __future__ import annotations

import contextlib
import itertools
import math
import platform
import queue
import sys
import time
import uuid
from collections import Counter, deque
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

from jaxval.engine.run.checkpoint import Finished
from jaxval.engine.run.work import PATIENCE_SECONDS, Work
from jaxval.errors import InputError
from jaxval.options.run import Running

CONNECT_SECONDS = 5
SILENCE_SECONDS = 10.0  # Dask's workers report at least twice as often
_TASKS_A_THREAD = 4  # handed out ahead, so that no worker waits for this process
_MOST_LOSSES = 3  # of workers that were computing one range; as many as Dask allows

Span = tuple[int, int]


def _travelling() -> tuple[Callable[[], str], Callable[..., Any]]:
    """What describes an installation, and what calls a function of `on_worker`.

    They are local functions, which Dask sends whole. So the scheduler needs no jaxval, and nor does a worker's check.
    """

    def installation() -> str:
        import hashlib
        from importlib import import_module, metadata
        from pathlib import Path

        try:
            package = import_module("jaxval")
            versions = ", ".join(f"{name} {metadata.version(name)}" for name in ("jax", "jaxlib"))
        except ImportError as error:
            return f"no {error.name}"
        # The code changes between commits, though the version need not. Git on Windows changes the line ends.
        root = Path(package.__path__[0])
        paths = sorted(root.rglob("*.py"), key=lambda path: path.relative_to(root).as_posix())
        code = hashlib.sha256(b"".join(path.read_bytes().replace(b"\r", b"") for path in paths)).hexdigest()
        return f"jaxval {package.__version__} (code {code[:8]}), {versions}"

    def call(function: str, *arguments: Any) -> Any:
        from importlib import import_module

        return getattr(import_module("jaxval.engine.run.on_worker"), function)(*arguments)

    return installation, call


def _python(version: str) -> str:
    """Functions can be sent only between Pythons that agree this far."""
    return "Python " + ".".join(version.split(".")[:2])


def _mismatch(who: str, theirs: str, own: str) -> InputError:
    return InputError(
        f"--scheduler: {who} has {theirs}, but this machine has {own}. "
        "Install the same on every machine, and restart the cluster."
    )


@contextlib.contextmanager
def connect(scheduler: Any) -> Iterator[Any]:
    """A client for an address, closed afterwards; or the user's own client, left open."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError('--scheduler needs the "cluster" extra. Install it: pip install ".[cluster]"') from None
    with contextlib.ExitStack() as opened:
        try:
            client = scheduler
            if not isinstance(scheduler, Client):
                client = opened.enter_context(Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False))
            # A function of the standard library travels by name, so any Python can answer.
            theirs = _python(client.run_on_scheduler(platform.python_version))
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise InputError(
                f"--scheduler {scheduler}: no Dask scheduler answered within {CONNECT_SECONDS} s ({error}). "
                "Check the address, or leave the option out to run here."
            ) from None
        if theirs != (own := _python(platform.python_version())):
            raise _mismatch("the scheduler", theirs, own)
        yield client


@dataclass(eq=False)
class _Worker:
    address: str
    threads: int
    checks_passed: int = 0
    last_seen: float = 0.0  # by the scheduler's clock, and so only good for noticing a change
    heard_at: float = field(default_factory=time.monotonic)  # by this machine's
    is_paused: bool = False
    was_reported: bool = False
    spans: dict[Any, Span] = field(default_factory=dict)  # by future, in the order in which it computes them


class _Dispatcher:
    """One run's workers, and which ranges each of them has."""

    def __init__(self, client: Any, name: str, ranges: Iterable[Span], running: Running) -> None:
        self.client = client
        self.name = name
        self.running = running
        installation, self.call = _travelling()
        # In this order, since the second is code, which another Python could not load. Each has its wording.
        self.checks: list[tuple[Callable[[], str], Callable[[str], str]]] = [
            (platform.python_version, _python),
            (installation, str),
        ]
        self.expected = [worded(check()) for check, worded in self.checks]
        self.waiting = iter(ranges)
        self.returned: deque[Span] = deque()
        self.losses: Counter[Span] = Counter()
        self.workers: dict[str, _Worker] = {}
        self.tasks: dict[Any, _Worker] = {}  # checks and ranges, by future
        self.done: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self.silence = SILENCE_SECONDS
        self.staffed_at = time.monotonic()
        self.demand: Any = None
        self.turns = itertools.count()

    def results(self) -> Iterator[Finished | None]:
        called_at = -math.inf
        while self._has_spare_range() or any(worker.spans for worker in self.workers.values()):
            if time.monotonic() - called_at >= PATIENCE_SECONDS:
                self._call_the_roll()
                called_at = time.monotonic()
            self._hand_out()
            try:
                future = self.done.get(timeout=PATIENCE_SECONDS)
            except queue.Empty:
                yield None
            else:
                yield self._collect(future)

    def _has_spare_range(self) -> bool:
        if not self.returned:
            self.returned.extend(itertools.islice(self.waiting, 1))
        return bool(self.returned)

    def _say(self, news: str) -> None:
        if not self.running.quiet:
            print(news, file=sys.stderr)

    def _is_silent(self, worker: _Worker) -> bool:
        return worker.is_paused or time.monotonic() - worker.heard_at > self.silence

    def _call_the_roll(self) -> None:
        """Learn from the scheduler which workers have come, gone or fallen silent."""
        if self.client.status != "running":
            raise ConnectionError("the scheduler no longer answers")
        present = self.client.scheduler_info(n_workers=-1)["workers"]
        for address in self.workers.keys() - present.keys():
            self._lose(self.workers.pop(address))
        for address, facts in present.items():
            if address not in self.workers:
                self.workers[address] = _Worker(address, facts["nthreads"])
                self._check(self.workers[address])
            worker = self.workers[address]
            worker.is_paused = facts["status"] != "running"
            if facts["last_seen"] != worker.last_seen:
                worker.last_seen = facts["last_seen"]
                worker.heard_at = time.monotonic()
            if self._is_silent(worker) and not worker.is_paused and not worker.was_reported:
                self._say(f"The Dask worker at {address} does not answer. Any others will do its share.")
                worker.was_reported = True
        if self.workers:
            self.staffed_at = time.monotonic()
        elif self.demand is None or self.demand.done():
            # A cluster that adapts to its load starts no worker until it has a task.
            self.demand = self.client.submit(platform.python_version, pure=False)
        if time.monotonic() - self.staffed_at > CONNECT_SECONDS:
            # Not an error: a batch system may take hours to start them.
            self._say("The Dask scheduler has no workers. Waiting for one; Ctrl-C stops.")
            self.staffed_at = math.inf

    def _lose(self, worker: _Worker) -> None:
        computing = list(worker.spans.values())[: worker.threads]
        self.losses.update(computing)
        if any(self.losses[span] > _MOST_LOSSES for span in computing):
            raise ConnectionError(f"{_MOST_LOSSES + 1} workers died in computing one batch, perhaps for lack of memory")
        for future in [future for future, holder in self.tasks.items() if holder is worker]:
            self._take_back(future)

    def _submit(self, worker: _Worker, function: Callable[..., Any], *arguments: Any, priority: int = 0) -> Any:
        future = self.client.submit(function, *arguments, workers=[worker.address], priority=priority, pure=False)
        self.tasks[future] = worker
        future.add_done_callback(self.done.put)
        return future

    def _check(self, worker: _Worker) -> None:
        self._submit(worker, self.checks[worker.checks_passed][0])

    def _take_back(self, future: Any) -> None:
        if span := self.tasks.pop(future).spans.pop(future, None):
            self.returned.append(span)
        future.release()

    def _ready(self) -> list[_Worker]:
        checked = (worker for worker in self.workers.values() if worker.checks_passed == len(self.checks))
        return [worker for worker in checked if not self._is_silent(worker)]

    def _hand_out(self) -> None:
        ready = self._ready()
        while ready:
            worker = min(ready, key=lambda each: len(each.spans) / each.threads)
            if len(worker.spans) < worker.threads and not self._has_spare_range():
                self._relieve_another()
            if len(worker.spans) >= _TASKS_A_THREAD * worker.threads or not self._has_spare_range():
                return
            span = self.returned.popleft()
            arguments = ("compute", self.name, self.running.device, *span)
            worker.spans[self._submit(worker, self.call, *arguments, priority=-next(self.turns))] = span

    def _relieve_another(self) -> None:
        """For an idle worker, take back a range from one that is silent, or that has yet to begin it."""
        for worker in self.workers.values():
            if len(worker.spans) > (0 if self._is_silent(worker) else worker.threads):
                last = next(reversed(worker.spans))
                if len(worker.spans) == 1:
                    # A worker may be silent only because it is busy, and two such must not pass a range to and fro.
                    self.silence += SILENCE_SECONDS
                self._take_back(last)
                return

    def _collect(self, future: Any) -> Finished | None:
        """A task's range, if it has one and is still wanted."""
        worker = self.tasks.get(future)
        if worker is None:
            return None
        if future.status == "error" and future not in worker.spans:
            raise InputError(
                f"--scheduler: the worker at {worker.address} cannot run a task from here ({future.exception()!r}). "
                "Install the same Python and Dask on every machine, and restart the cluster."
            )
        try:
            result = future.result(timeout=self.silence)
        except TimeoutError:
            # The worker hung or died with the result in its hands, or else the network is slower than was allowed for.
            self.silence += SILENCE_SECONDS
            worker.heard_at = -math.inf
            if future not in worker.spans:
                self._check(worker)
            self._take_back(future)
            return None
        del self.tasks[future]
        if worker.spans.pop(future, None):
            return result
        theirs = self.checks[worker.checks_passed][1](result)
        if theirs != (own := self.expected[worker.checks_passed]):
            raise _mismatch(f"the worker at {worker.address}", theirs, own)
        worker.checks_passed += 1
        if worker.checks_passed < len(self.checks):
            self._check(worker)
        return None

    def close(self) -> None:
        """Withdraw the tasks, and have the workers drop the work, without waiting for them."""
        from distributed import fire_and_forget

        for future in filter(None, (*self.tasks, self.demand)):
            future.release()
        for worker in self._ready():
            fire_and_forget(self.client.submit(self.call, "forget_ended", workers=[worker.address], pure=False))


def on_cluster(work: Work, ranges: Iterable[Span], running: Running) -> Generator[Finished | None]:
    with connect(running.scheduler) as client, _reporting_loss(running):
        import cloudpickle

        # The scheduler keeps the work, for workers present or yet to come.
        name = f"jaxval-{uuid.uuid4().hex}"
        dispatcher = _Dispatcher(client, name, ranges, running)
        try:
            client.publish_dataset(cloudpickle.dumps(work), name=name)
            yield from dispatcher.results()
        finally:
            if client.status == "running":
                with contextlib.suppress(OSError):
                    client.unpublish_dataset(name)
                    dispatcher.close()


@contextlib.contextmanager
def _reporting_loss(running: Running) -> Iterator[None]:
    from concurrent.futures import CancelledError

    from distributed import KilledWorker
    from distributed.client import ClosedClientError

    try:
        yield
    except (CancelledError, ClosedClientError, KilledWorker, OSError) as error:
        raise InputError(
            f"--scheduler {running.scheduler}: the cluster was lost ({error}). Restart it and run the same command."
        ) from None
