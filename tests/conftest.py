"""Fixtures for the whole suite: the command line, public data, and a clean environment."""

import gc
import json
import os
import shutil
import subprocess
import sys
from dataclasses import asdict, dataclass
from pathlib import Path

import pytest
from filelock import FileLock

from ibpa_assets.cli import main
from tests.helpers import TINY_DEMO

# Tests must not write to, or depend on, a home or a server of the person who runs them.
for name in ("HOME", "CONFIG", "SCHEDULER", "SEED", "MLFLOW_URL"):
    os.environ.pop(f"IBPA_{name}", None)
for name in ("DAGSTER_HOME", "MLFLOW_TRACKING_URI", "FORCE_COLOR"):
    os.environ.pop(name, None)
os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
# Starting worker processes costs more than most tests' work. Tests of workers ask for their own.
os.environ["IBPA_WORKERS"] = "1"
# Idle threads of BLAS and OpenMP sleep at once. Spinning, they take several times the processor
# time of a solver's own work. Their number, and so every result, stays as a user has it.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
gc.set_threshold(50_000)  # as under the command


# Tests that use one of these run a pipeline or start processes.
_SLOW_FIXTURES = {"tiny_demo", "ibpa_process", "public_data"}
# Files are handed to workers in this order, and then the rest. One worker runs the demo, which
# compiles the kernels, while the others run tests that need neither. The longest files come next,
# so that no core is left with one at the end.
_FIRST = (
    "cli/test_runs.py",
    "ingest",
    "settings",
    "tracking",
    "deployments",
    "cli",
    "test_cluster.py",
    "defs",
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if _SLOW_FIXTURES & set(item.fixturenames):
            item.add_marker(pytest.mark.slow)
    items.sort(key=_turn)


def _turn(item):
    places = (Path(__file__).parent / name for name in _FIRST)
    return next((n for n, at in enumerate(places) if item.path.is_relative_to(at)), len(_FIRST))


def pytest_collection_finish():
    """What has been imported stays, so the garbage collector need not look at it again."""
    gc.freeze()


@dataclass
class Outcome:
    status: int
    stdout: str
    stderr: str

    @property
    def json(self):
        assert self.status == 0, self.stderr
        return json.loads(self.stdout)


@pytest.fixture
def ibpa(capfd, monkeypatch, tmp_path):
    """Run a command in this process, from an empty folder: `ibpa("sql", "SELECT 1").json`."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        capfd.readouterr()
        with pytest.raises(SystemExit) as stopped:
            main([str(argument) for argument in arguments])
        return Outcome(stopped.value.code or 0, *capfd.readouterr())

    return run


@pytest.fixture(scope="session")
def ibpa_process():
    """Run a command as a user would, in a process of its own. Keywords go to `subprocess.run`."""

    def run(*arguments, timeout=600, **options):
        command = [sys.executable, "-m", "ibpa_assets", *map(str, arguments)]
        done = subprocess.run(command, capture_output=True, text=True, timeout=timeout, **options)
        return Outcome(done.returncode, done.stdout, done.stderr)

    return run


@pytest.fixture(scope="session")
def tiny_demo(tmp_path_factory, ibpa_process):
    """The home of the tiny demo and what it printed. It runs once for all workers."""
    shared = tmp_path_factory.getbasetemp()
    if "PYTEST_XDIST_WORKER" in os.environ:
        shared = shared.parent
    home, record = shared / "tiny demo", shared / "tiny-demo.json"
    with FileLock(shared / "tiny-demo.lock"):
        if not record.exists():
            done = ibpa_process(*TINY_DEMO, "--home", home, cwd=shared)
            record.write_text(json.dumps(asdict(done)))
    outcome = Outcome(**json.loads(record.read_text()))
    assert outcome.status == 0, outcome.stderr
    return home, outcome


@pytest.fixture(scope="session")
def demo_home(tiny_demo):
    """A finished demo, which tests share and must not change."""
    return tiny_demo[0]


@pytest.fixture
def own_home(demo_home, tmp_path):
    """A copy of the finished demo, to run in."""
    return shutil.copytree(demo_home, tmp_path / "home", symlinks=True)


@pytest.fixture(scope="session")
def public_data():
    """The folder of public data sets, which the repository does not hold."""
    folder = os.environ.get("IBPA_PUBLIC_DATA")
    if not folder:
        pytest.skip("IBPA_PUBLIC_DATA does not name a folder of public data")
    return _STARTED_IN / Path(folder)


_STARTED_IN = Path.cwd()
