"""The whole pipeline on a real Dask scheduler with two worker processes."""

import subprocess
import sys
from contextlib import ExitStack

from distributed import Client

from tests.defs.helpers import fresh_home, published
from tests.helpers import TINY_DEMO, background, free_port, program, wait_for

TABLES = (
    "counterfactual_metrics",
    "revenue_curves",
    "auction_plan",
    "incentive_audit",
    "welfare_frontier",
    "uplift_intervals",
)
QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}


def test_a_worker_killed_mid_run_changes_no_number(demo_home, tmp_path):
    home, port = fresh_home(demo_home, tmp_path / "home"), free_port()
    address = f"tcp://127.0.0.1:{port}"
    local = "--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"
    worker = program("dask"), "worker", address, *local, "--nthreads=1", "--no-nanny"
    demo = (
        *TINY_DEMO,
        "--skip=correlation,disclosure,information,sensitivity",
    )
    with ExitStack() as stack:

        def start(*command, **options):
            return stack.enter_context(background(*command, cwd=tmp_path, **QUIET | options))

        start(program("dask"), "scheduler", f"--port={port}", *local)
        workers = {name: start(*worker, f"--name={name}") for name in ("first", "second")}
        client = stack.enter_context(Client(address, timeout=120, set_as_default=False))
        client.wait_for_workers(2, timeout=120)
        names = {a: w["name"] for a, w in client.scheduler_info(n_workers=2)["workers"].items()}
        command = sys.executable, "-m", "ibpa_assets", *demo, "--home", home, "--scheduler", address
        run = start(*command, stderr=subprocess.PIPE, text=True)

        def busy_worker():
            assert run.poll() is None, run.stderr.read()
            return next((a for a, tasks in client.processing().items() if tasks), None)

        workers[names[wait_for(busy_worker, "a worker to take a task", 300)]].kill()
        assert run.wait(600) == 0, run.stderr.read()
        assert len(client.nthreads()) == 1
    for table in TABLES:
        query = f"SELECT COLUMNS(lambda name: name <> 'mlflow_run_id') FROM {table}"
        assert published(home, query) == published(demo_home, query) != [], table


def test_an_unreachable_scheduler_stops_a_run_before_it_reads_anything(ibpa, monkeypatch):
    monkeypatch.setattr("ibpa_assets.compute._CONNECT_SECONDS", 0.5)
    address = f"tcp://127.0.0.1:{free_port()}"
    outcome = ibpa("run", "--bids", "absent.csv", "--segment-by", "site", "--scheduler", address)
    assert outcome.status == 2 and f"no Dask scheduler answers at {address}" in outcome.stderr
