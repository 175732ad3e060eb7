"""Where independent tasks run: on this machine's cores, or on a Dask cluster.

Numerical libraries get one thread per task everywhere, because a threaded sum depends on the
number of threads and results must not.
"""

from __future__ import annotations

import os
import signal
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from functools import cache
from importlib.metadata import version
from itertools import islice
from typing import Any

from ibpa_assets.errors import InputError
from ibpa_assets.tasks import RunTasks

Task = Callable[[], Any]

_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
# Tasks handed out ahead of the one awaited, per worker: enough to keep workers busy behind a slow
# task, and few enough that finished results do not pile up.
_LOOKAHEAD = 16
_CONNECT_SECONDS = 5
_NO_WORKER_SECONDS = 60


@contextmanager
def task_runner(
    scheduler: str | None = None, workers: int | None = None, *, progress: bool = True
) -> Iterator[RunTasks]:
    """Yield a `RunTasks` on the Dask `scheduler`, or else on `workers` local processes.

    The two default to IBPA_SCHEDULER and IBPA_WORKERS, and then to every core of this machine.
    Processes start on first use. Progress goes to standard error when that is a terminal.
    """
    scheduler = scheduler or os.environ.get("IBPA_SCHEDULER")
    backend = _Cluster(scheduler) if scheduler else _Cores(workers or _default_workers())
    with closing(backend), ExitStack() as unfinished:

        def run_tasks(tasks: Sequence[Task], label: str = "") -> Iterator[Any]:
            results = backend.run(list(tasks))
            if progress and label:
                results = _with_progress(results, len(tasks), label)
            return unfinished.enter_context(closing(results))

        yield run_tasks


def _default_workers() -> int:
    from joblib import cpu_count

    wanted = os.environ.get("IBPA_WORKERS")
    if not wanted:
        return cpu_count()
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
            future.cancel()


class _Cores:
    def __init__(self, workers: int) -> None:
        self.workers = workers
        self.pool: Any = None

    def run(self, tasks: list[Task]) -> Generator[Any]:
        if self.workers == 1 or len(tasks) < 2:
            return (_run_here(task) for task in tasks)
        if self.pool is None:
            from joblib.externals.loky import ProcessPoolExecutor

            self.pool = ProcessPoolExecutor(
                self.workers, initializer=_start_worker, initargs=(os.getpid(),), env=_ONE_THREAD
            )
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
        if self.pool is not None:
            self.pool.shutdown(kill_workers=True)


def _run_here(task: Task) -> Any:
    # A limit reaches only libraries that are loaded; later ones read the environment instead.
    import scipy.linalg  # noqa: F401
    from threadpoolctl import threadpool_limits

    before = os.environ.get("OMP_NUM_THREADS")
    os.environ["OMP_NUM_THREADS"] = "1"
    try:
        with threadpool_limits(1):
            return task()
    finally:
        if before is None:
            del os.environ["OMP_NUM_THREADS"]
        else:
            os.environ["OMP_NUM_THREADS"] = before


def _start_worker(parent: int) -> None:
    from joblib.externals.loky import process_executor

    # loky replaces a worker that grows by 300 MB, which compiling the kernels alone can do.
    process_executor._MAX_MEMORY_LEAK_SIZE = 2**60
    _follow_parent(parent)


def _follow_parent(parent: int) -> None:
    """Leave Ctrl-C to the parent, and exit when it does, even if it is killed outright."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


class _Cluster:
    def __init__(self, address: str) -> None:
        from distributed import Client

        self.address = address
        try:
            self.client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"no Dask scheduler answers at {address}",
                "Check the address (it looks like tcp://HOST:8786), start one with "
                "`dask scheduler`, or leave the scheduler out to use this machine's cores.",
            ) from error

    def run(self, tasks: list[Task]) -> Generator[Any]:
        self._await_worker()
        return _in_order(tasks, self._submit, self._collect, sum(self.client.nthreads().values()))

    def _submit(self, task: Task) -> Any:
        with warnings.catch_warnings():
            # Tasks carry their own data on purpose: scattered data dies with its worker.
            warnings.filterwarnings("ignore", "Sending large graph")
            return self.client.submit(_run_on_worker, task, _version(), pure=False)

    def _collect(self, future: Any) -> Any:
        from distributed import KilledWorker
        from distributed.client import FutureCancelledError, FuturesCancelledError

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
        except (FutureCancelledError, FuturesCancelledError) as error:
            raise ConnectionError(
                f"the Dask scheduler at {self.address} went away. Restart it and run again."
            ) from error

    def _await_worker(self) -> None:
        try:
            self.client.wait_for_workers(1, timeout=_NO_WORKER_SECONDS)
        except TimeoutError as error:
            raise InputError(
                f"the Dask scheduler at {self.address} has had no worker for "
                f"{_NO_WORKER_SECONDS} seconds",
                f"Start one with `dask worker {self.address}`.",
            ) from error

    def close(self) -> None:
        self.client.close()


def _run_on_worker(task: Task, client_version: str) -> Any:
    if client_version != _version():
        raise InputError(
            f"a Dask worker has ibpa {_version()}, and this machine has {client_version}",
            "Install the same version on every worker.",
        )
    _pin_worker()
    return task()


@cache
def _pin_worker() -> None:
    """For good, because a worker's threads would undo each other's temporary limits."""
    from threadpoolctl import threadpool_limits

    os.environ.update(_ONE_THREAD)
    threadpool_limits(1)


@cache
def _version() -> str:
    return version("ibpa")
