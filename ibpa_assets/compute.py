"""Where independent tasks run: on this machine's cores, or on a Dask cluster.

Numerical libraries get one thread per task everywhere, because a threaded sum depends on the
number of threads and results must not.
"""

from __future__ import annotations

import os
import pickle
import signal
import sys
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import cache, cached_property, lru_cache
from itertools import islice
from typing import Any

from ibpa_assets.core.garbage import collect_garbage_less
from ibpa_assets.core.tasks import RunTasks
from ibpa_assets.errors import InputError
from ibpa_assets.tracking.code import code_version

Task = Callable[[], Any]

_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
# Batches take and free the same few megabytes, which glibc would hand back to the system each time.
_KEEP_FREED_MEMORY = {"MALLOC_MMAP_THRESHOLD_": str(2**25), "MALLOC_TRIM_THRESHOLD_": str(2**26)}
# Tasks handed out ahead of the one awaited, per worker: enough to keep workers busy behind a slow
# task, and few enough that finished results do not pile up.
_LOOKAHEAD = 16
_CONNECT_SECONDS = 5
_AWAY_SECONDS = 60  # for a scheduler, or its first worker, to come back
_PAUSED_SECONDS = 600
_LOSSES_IN_A_ROW = 3  # with no result in between


@contextmanager
def task_runner(
    scheduler: str | None = None,
    workers: int | None = None,
    *,
    progress: bool = True,
    eager: bool = False,
) -> Iterator[RunTasks]:
    """Yield a `RunTasks` on the Dask `scheduler`, or else on `workers` local processes.

    The two default to IBPA_SCHEDULER and IBPA_WORKERS, and then to every core of this machine.
    Processes start on first use, or at once if `eager`, so that they import the library and get
    its kernels ready while the caller does other work.
    Progress goes to standard error when that is a terminal.
    """
    scheduler = scheduler or os.environ.get("IBPA_SCHEDULER")
    backend = _Cluster(scheduler) if scheduler else _Cores(workers or _named_workers())
    with closing(backend), ExitStack() as unfinished:
        if eager and isinstance(backend, _Cores):
            backend.warm_up()

        def run_tasks(tasks: Sequence[Task], label: str = "") -> Iterator[Any]:
            results = backend.run(list(tasks))
            if progress and label:
                results = _with_progress(results, len(tasks), label)
            return unfinished.enter_context(closing(results))

        yield run_tasks


def _named_workers() -> int | None:
    wanted = os.environ.get("IBPA_WORKERS")
    if not wanted:
        return None
    if not (wanted.isdecimal() and int(wanted) >= 1):
        raise InputError(f"IBPA_WORKERS is {wanted!r}", "Use a whole number from 1 up.")
    return int(wanted)


def _with_progress(results: Iterator[Any], total: int, label: str) -> Generator[Any]:
    from rich import progress as bars
    from rich.console import Console

    console = Console(stderr=True)
    display = bars.Progress(
        bars.TextColumn("  {task.description}", markup=False),
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TimeRemainingColumn(),
        console=console,
        transient=True,
        redirect_stdout=False,
        refresh_per_second=4,
        disable=not console.is_terminal,
    )
    with display:
        bar = display.add_task(label, total=total)
        for done, result in enumerate(results, 1):
            display.advance(bar)
            if done == total:
                # Callers that zip never ask for the item after the last.
                display.stop()
            yield result


def _in_order(
    tasks: list[Task], submit: Callable[[Task], Any], collect: Callable[[Any], Any], workers: int
) -> Generator[Any]:
    waiting = iter(tasks)
    futures = deque(map(submit, islice(waiting, _LOOKAHEAD * workers)))
    try:
        while futures:
            result = collect(futures.popleft())
            futures.extend(map(submit, islice(waiting, 1)))
            yield result
    finally:
        for future in futures:
            with suppress(Exception):  # a scheduler that is gone has cancelled them already
                future.cancel()


class _Cores:
    def __init__(self, workers: int | None) -> None:
        self._wanted = workers
        self.pool: Any = None

    @cached_property
    def workers(self) -> int:
        """Counted late, so that a lone task need not wait for joblib's import."""
        from joblib import cpu_count

        return self._wanted or cpu_count()

    def start(self) -> None:
        if self.pool is None and self.workers > 1:
            from joblib.externals.loky import ProcessPoolExecutor

            self.pool = ProcessPoolExecutor(
                self.workers,
                initializer=_start_worker,
                initargs=(os.getpid(),),
                env=_ONE_THREAD | _KEEP_FREED_MEMORY,
            )
            for _ in range(self.workers):
                self.pool.submit(_import_library)

    def warm_up(self) -> None:
        self.start()
        for job in ("pricing_kernels", "auction_kernels") if self.pool else ():
            self.pool.submit(_warm_up, job)

    def run(self, tasks: list[Task]) -> Generator[Any]:
        if len(tasks) < 2 or self.workers == 1:
            return (_run_here(task) for task in tasks)
        self.start()
        return _in_order(tasks, self.pool.submit, self._collect, self.workers)

    @staticmethod
    def _collect(future: Any) -> Any:
        from joblib.externals.loky.process_executor import TerminatedWorkerError

        try:
            return future.result()
        except TerminatedWorkerError as error:
            raise ChildProcessError(
                "a worker process was killed, most likely for lack of memory. Use fewer --workers."
            ) from error

    def close(self) -> None:
        if self.pool:
            self.pool.shutdown(kill_workers=True)


def _run_here(task: Task) -> Any:
    # A limit reaches only libraries that are loaded; later ones read the environment instead.
    import scipy.linalg  # noqa: F401

    before = os.environ.get("OMP_NUM_THREADS")
    os.environ["OMP_NUM_THREADS"] = "1"
    try:
        with _thread_pools(len(sys.modules)).limit(limits=1):
            return task()
    finally:
        if before is None:
            del os.environ["OMP_NUM_THREADS"]
        else:
            os.environ["OMP_NUM_THREADS"] = before


@lru_cache(maxsize=1)
def _thread_pools(modules_imported: int) -> Any:
    """Finding them takes longer than a small task, so it is done again only after an import."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _import_library() -> None:
    import scipy.stats  # noqa: F401

    import ibpa_assets.evidence.bootstrap  # noqa: F401


def _warm_up(job: str) -> None:
    """By name, so that the caller need not wait for the library's import."""
    from ibpa_assets.counterfactual import warm_up

    getattr(warm_up, job)()


def _start_worker(parent: int) -> None:
    from joblib.externals.loky import process_executor

    # loky replaces a worker that grows by 300 MB, which compiling the kernels alone can do.
    process_executor._MAX_MEMORY_LEAK_SIZE = 2**60
    _follow_parent(parent)
    collect_garbage_less()


def _follow_parent(parent: int) -> None:
    """Leave Ctrl-C to the parent, and exit when it does, even if it is killed outright."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


class _Cluster:
    """Tasks have no side effects, so those that a restart of the scheduler loses are sent again."""

    def __init__(self, address: str) -> None:
        self.address = address
        try:
            self.client = self._connect()
        except (OSError, ValueError) as error:
            raise InputError(
                f"no Dask scheduler answers at {address}",
                "Check the address (it looks like tcp://HOST:8786), start one with "
                "`dask scheduler`, or leave the scheduler out to use this machine's cores.",
            ) from error

    def _connect(self) -> Any:
        from distributed import Client

        return Client(self.address, timeout=_CONNECT_SECONDS, set_as_default=False)

    def run(self, tasks: list[Task]) -> Generator[Any]:
        done = losses = 0
        while done < len(tasks):
            try:
                self._await_worker()
                threads = max(sum(self.client.nthreads().values()), 1)
                for result in _in_order(tasks[done:], self._submit, self._collect, threads):
                    done, losses = done + 1, 0
                    yield result
            except Exception as error:
                if not self._is_lost(error):
                    raise
                losses += 1
                self._reconnect(error, give_up=losses > _LOSSES_IN_A_ROW)

    def _is_lost(self, error: Exception) -> bool:
        from distributed.client import FutureCancelledError, FuturesCancelledError
        from distributed.comm import CommClosedError

        signs = FutureCancelledError, FuturesCancelledError, CommClosedError
        return isinstance(error, signs) or self.client.status != "running"

    def _reconnect(self, error: Exception, give_up: bool) -> None:
        lost = f"the Dask scheduler at {self.address} went away"
        self.client.close()
        deadline = time.monotonic() + (0 if give_up else _AWAY_SECONDS)
        print(f"Waiting, because {lost} ...", file=sys.stderr, flush=True)
        while time.monotonic() < deadline:
            with suppress(OSError):
                self.client = self._connect()
                return
        raise ConnectionError(f"{lost}. Restart it and run again.") from error

    def _submit(self, task: Task) -> Any:
        import cloudpickle

        with warnings.catch_warnings():
            # Tasks carry their own data on purpose: scattered data dies with its worker.
            warnings.filterwarnings("ignore", "Sending large graph")
            packed = cloudpickle.dumps(task)
            return self.client.submit(_run_on_worker, packed, code_version(), pure=False)

    def _collect(self, future: Any) -> Any:
        from distributed import KilledWorker

        try:
            while not future.done():
                try:
                    future.exception(timeout=5)
                except TimeoutError:
                    self._await_worker()
            return future.result()
        except KilledWorker as error:
            raise ChildProcessError(
                "one task killed several Dask workers in a row. Give the workers more memory."
            ) from error

    def _await_worker(self) -> None:
        """Dask does not count a worker that has paused to free memory, so that is asked apart."""
        started = time.monotonic()
        while True:
            with suppress(TimeoutError):
                self.client.wait_for_workers(1, timeout=_CONNECT_SECONDS)
                return
            waited = time.monotonic() - started
            if waited > _AWAY_SECONDS and not self.client.nthreads():
                cause = f"has had no worker for {_AWAY_SECONDS} seconds"
                remedy = f"Start one with `dask worker {self.address}`."
                break
            if waited > _PAUSED_SECONDS:
                cause = f"has had every worker paused for {_PAUSED_SECONDS} seconds"
                remedy = "They are short of memory: raise their --memory-limit."
                break
        raise InputError(f"the Dask scheduler at {self.address} {cause}", remedy)

    def close(self) -> None:
        self.client.close()


def _run_on_worker(packed_task: bytes, client_version: str) -> Any:
    """The task is unpacked after the check, because other code may be unable to unpack it."""
    if client_version != code_version():
        raise InputError(
            f"a Dask worker has ibpa {code_version()}, and this machine has {client_version}",
            "Install the same version on every worker, and restart the workers.",
        )
    _pin_worker()
    return pickle.loads(packed_task)()


@cache
def _pin_worker() -> None:
    """For good, because a worker's threads would undo each other's temporary limits."""
    from threadpoolctl import threadpool_limits

    os.environ.update(_ONE_THREAD)
    threadpool_limits(1)
