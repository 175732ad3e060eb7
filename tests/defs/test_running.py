"""Runs that are killed, interrupted or started together, and an analyst who never lets go."""

import hashlib
import signal
import subprocess
import sys
from contextlib import contextmanager

import pytest

from ibpa_assets.auction import Plan
from ibpa_assets.defs.instance import open_instance
from ibpa_assets.report.figures.canvas import Chart
from ibpa_assets.warehouse import Home, fetch_rows, open_published, read_manifest
from tests.defs.helpers import EXTRAS, published
from tests.helpers import background, wait_for

SEED = "SELECT seed FROM simulation"


def demo_arguments(home, seed):
    skip = ",".join([*EXTRAS, "audit", "backtest", "stress"])
    return (
        "demo",
        "--size=tiny",
        "--bidders=strategic",
        "--set=priors=pooled",
        "--set=doubt=0",
        "--set=levels=3",
        "--auctions=500",
        f"--skip={skip}",
        "--home",
        home,
        "--seed",
        seed,
    )


@contextmanager
def running(home, seed):
    options = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
    # A shell's background jobs ignore SIGINT, and a terminal's do not.
    options["preexec_fn"] = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    with background(
        sys.executable, "-m", "ibpa_assets", *demo_arguments(home, seed), **options
    ) as run:
        yield run


def await_line(run, text):
    assert any(text in line for line in run.stderr), f"the run ended before {text!r}"


def assert_whole(home):
    """Every published file is of one release, and the tables describe that plan."""
    for name, digest in read_manifest(home / "published")["files"].items():
        assert hashlib.sha256((home / name).read_bytes()).hexdigest() == digest
    (row,) = published(home, "FROM promotion")
    assert Plan.load(home / "plan.ibpa").hash == row["champion_hash"]


def test_kills_leave_the_results_whole_and_need_no_clean_up(own_home, ibpa):
    def fits():
        return len(list((own_home / "mlflow").rglob("curve.npz")))

    before = fits()
    with running(own_home, 1) as run:
        await_line(run, "] revenue_curves")
        wait_for(lambda: fits() > before, "a fit to be half logged")
        run.kill()
    assert_whole(own_home)
    assert published(own_home, SEED) == [{"seed": 0}]
    with running(own_home, 1) as run:
        await_line(run, "] published_results")
        wait_for(lambda: any(own_home.glob("scratch/*/release")) or run.poll() == 0, "a draft")
        run.kill()
    assert_whole(own_home)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Chart, "_render", lambda *_, **__: None)
        assert ibpa(*demo_arguments(own_home, 1)).status == 0
    assert_whole(own_home)
    assert published(own_home, SEED) == [{"seed": 1}]
    assert [plan["status"] for plan in ibpa("plans", "--home", own_home, "--json").json] == [
        "champion",
        "candidate",  # which was neither audited nor back-tested
    ]
    with open_instance(Home(own_home)) as instance:
        assert all(run.is_finished for run in instance.get_runs())


def test_runs_take_turns_and_an_open_reader_holds_up_neither(own_home):
    with open_published(Home(own_home)) as analyst, running(own_home, 1) as first:
        await_line(first, "Writing synthetic logs")
        first.send_signal(signal.SIGSTOP)
        with running(own_home, 2) as second:
            await_line(second, "Waiting for another run")
            first.send_signal(signal.SIGCONT)
            assert (first.wait(), second.wait()) == (0, 0)
        assert fetch_rows(analyst, SEED) == [{"seed": 0}]
    assert_whole(own_home)
    assert published(own_home, SEED) == [{"seed": 2}]
    assert len(list((own_home / "releases").iterdir())) == 3


def test_ctrl_c_stops_a_run_without_a_traceback(own_home):
    with running(own_home, 1) as run:
        await_line(run, "] market")
        run.send_signal(signal.SIGINT)
        assert "Traceback" not in run.stderr.read() and run.wait() == 130
    assert published(own_home, SEED) == [{"seed": 0}]


def test_ctrl_c_inside_a_query_is_no_failure(demo_home, ibpa):
    before = signal.signal(signal.SIGALRM, signal.default_int_handler)
    signal.setitimer(signal.ITIMER_REAL, 1)
    try:
        endless = "SELECT sum(hash(i)) FROM range(1000000000000) t(i)"
        stopped = ibpa("sql", endless, "--home", demo_home)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)
    assert stopped.status == 130 and "Traceback" not in stopped.stderr
