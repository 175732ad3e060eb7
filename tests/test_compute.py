import os
import pickle
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, closing
from functools import partial
from importlib.metadata import version

import numpy as np
import psutil
import pytest
from distributed import LocalCluster, Status

from ibpa_assets import compute
from ibpa_assets.compute import task_runner
from ibpa_assets.errors import InputError
from ibpa_assets.tracking.code import code_version
from tests.helpers import background, free_port, is_running, wait_for


def matrix_tasks(count):
    """Products large enough for BLAS to thread. Closures, so workers need not import the tests."""

    def task(seed):
        from threadpoolctl import threadpool_info

        matrix = np.random.default_rng(seed).normal(size=(300, 300))
        total = float((matrix @ matrix).sum())
        return total, max(pool["num_threads"] for pool in threadpool_info()), os.getpid()

    return [partial(task, seed) for seed in range(count)]


def test_results_are_in_order_and_identical_for_any_number_of_workers():
    results = {}
    for workers in (1, 2):
        with task_runner(workers=workers) as run_tasks:
            results[workers] = list(run_tasks(matrix_tasks(50), "products"))
    assert [row[:2] for row in results[1]] == [row[:2] for row in results[2]]
    assert len({row[0] for row in results[2]}) == 50
    assert {row[1] for row in results[2]} == {1}
    assert os.getpid() not in {row[2] for row in results[2]}


def test_a_worker_that_grows_is_kept():
    def grow(megabytes):
        sys.__dict__.setdefault("ballast", []).append(b"x" * megabytes * 10**6)
        time.sleep(1.1 * bool(megabytes))
        return os.getpid()

    cores = compute._Cores(2)
    with closing(cores):
        workers = {pid for size in (0, 350, 0) for pid in cores.run([partial(grow, size)] * 2)}
        assert workers <= set(cores.pool._processes)


def test_a_workers_error_arrives_whole_and_its_death_is_explained():
    def refuse():
        raise InputError("too many segments", "Use fewer.", "market.toml", 3)

    with task_runner(workers=2) as run_tasks:
        with pytest.raises(InputError, match="market.toml, line 3: too many segments. Use fewer."):
            list(run_tasks([refuse, refuse], ""))
        with pytest.raises(ChildProcessError, match="fewer --workers"):
            list(run_tasks([partial(os._exit, 1)] * 2, ""))


def test_workers_do_not_outlive_a_killed_parent():
    script = (
        "import os, time; from functools import partial\n"
        "from ibpa_assets.compute import task_runner\n"
        "with task_runner(workers=2) as run:\n"
        "    for _ in run([os.getpid] + [partial(time.sleep, 60)] * 2, ''): print(flush=True)"
    )
    with background(sys.executable, "-c", script, stdout=subprocess.PIPE) as parent:
        parent.stdout.readline()
        children = psutil.Process(parent.pid).children(recursive=True)
        assert len(children) >= 2
        parent.kill()
        wait_for(lambda: not any(map(is_running, children)), "the workers to exit", 20)


def test_progress_goes_to_standard_error_as_plain_text(capfd, monkeypatch):
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    monkeypatch.setenv("TERM", "xterm")
    with task_runner(workers=1) as run_tasks:
        assert list(run_tasks([int, float], "[/bold] curves")) == [0, 0.0]
    out, err = capfd.readouterr()
    assert out == "" and "[/bold] curves" in err and "2/2" in err


def test_a_bad_worker_count_is_refused(monkeypatch):
    monkeypatch.setenv("IBPA_WORKERS", "many")
    with pytest.raises(InputError, match="IBPA_WORKERS is 'many'"), task_runner():
        pass


@pytest.mark.parametrize("address", ["tcp://127.0.0.1:{port}", "carrier://127.0.0.1:{port}"])
def test_an_unreachable_scheduler_is_named(address, monkeypatch):
    monkeypatch.setattr(compute, "_CONNECT_SECONDS", 0.5)
    address = address.format(port=free_port())
    with (
        pytest.raises(InputError, match=f"no Dask scheduler answers at {address}"),
        task_runner(address),
    ):
        pass


def test_a_worker_with_other_code_of_the_same_release_is_refused():
    assert compute._run_on_worker(pickle.dumps(int), code_version()) == 0
    for other in (version("ibpa"), f"{version('ibpa')}+000000000000"):
        with pytest.raises(InputError, match="same version"):
            compute._run_on_worker(b"a task that this code cannot unpack", other)


def small_cluster(port):
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    sizes = {"n_workers": 1, "threads_per_worker": 1, "processes": False, "memory_limit": 0}
    return LocalCluster(scheduler_port=port, **local, **sizes)


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(compute, "_CONNECT_SECONDS", 1)
    monkeypatch.setattr(compute, "_AWAY_SECONDS", 1)
    # These workers are threads of this process, which must keep its own limits.
    monkeypatch.setattr(compute, "_pin_worker", lambda: None)


def test_a_restarted_scheduler_loses_no_task_and_a_lost_one_is_named(impatient):
    port = free_port()
    tasks = [partial(abs, -number) for number in range(40)]
    with ExitStack() as stack:
        cluster = stack.enter_context(small_cluster(port))
        run_tasks = stack.enter_context(task_runner(cluster.scheduler_address))
        results = iter(run_tasks(tasks, ""))
        assert next(results) == 0
        cluster.close()
        cluster = stack.enter_context(small_cluster(port))
        assert list(results) == list(range(1, 40))

        cluster.close()
        time.sleep(2)  # between steps, for so long that Dask's client closes itself
        cluster = stack.enter_context(small_cluster(port))
        assert list(run_tasks(tasks, "")) == list(range(40))

        cluster.close()
        with pytest.raises(ConnectionError, match="went away"):
            list(run_tasks(tasks, ""))


def test_a_paused_worker_is_waited_for(impatient):
    with small_cluster(free_port()) as cluster, task_runner(cluster.scheduler_address) as run_tasks:
        (worker,), (state,) = cluster.workers.values(), cluster.scheduler.workers.values()

        def set_status(status):
            worker.loop.add_callback(setattr, worker, "status", status)

        set_status(Status.paused)
        wait_for(lambda: state.status == Status.paused, "the worker to pause")
        threading.Timer(3, set_status, [Status.running]).start()
        assert list(run_tasks([int], "")) == [0]
