import hashlib
import itertools
import os
import shutil
import signal
import subprocess
import sys
from contextlib import ExitStack

import duckdb
import pytest

from ibpa_assets.errors import InputError
from ibpa_assets.warehouse import (
    Home,
    current_release,
    open_published,
    open_warehouse,
    publish,
    read_manifest,
    republish,
)
from ibpa_assets.warehouse.publishing import RELEASES_KEPT
from ibpa_assets.warehouse.sql import table_names
from tests.helpers import background
from tests.ingest import loader
from tests.ingest.loader import load_and_publish
from tests.ingest.logs import table


@pytest.fixture
def bids(load):
    """A new file whose bids add up to `total`."""
    return lambda total, rows=1: load.file(
        table("auction_id,site,bid", *(f"{n},a,{total / rows}" for n in range(rows)))
    )


def command(home, file, *mishap):
    return [sys.executable, loader.__file__, *map(str, (home.root, file, *mishap))]


def published_total(home):
    """The total, once the tables, the report and the manifest are seen to agree."""
    release = current_release(home)
    for name, digest in read_manifest(release)["files"].items():
        assert hashlib.sha256((home.root / name).read_bytes()).hexdigest() == digest
    with open_published(home) as con:
        (total,) = con.execute("FROM total").fetchone()
    assert int(home.report.read_text()) == total
    return total


def test_a_release_holds_the_small_tables_its_files_and_its_origin(home, bids):
    load_and_publish(home.root, bids(1))
    with open_warehouse(home) as con:
        con.execute("CREATE TABLE _draft AS SELECT 1")
        publish(home, con, {"report.html": b"1", "plan.ibpa": b"old"})
        release = publish(home, con, {"report.html": b"1"}, keep=["plan.ibpa"], provenance={"a": 1})
    assert (home.plan.read_bytes(), read_manifest(release)["provenance"]) == (b"old", {"a": 1})
    with open_published(home) as con:
        names = set(table_names(con))
    assert "source_files" in names and not names & {"bids", "auctions", "_draft"}


def test_republishing_replaces_only_what_is_given_and_old_releases_go(home, bids):
    load_and_publish(home.root, bids(3))
    for number in range(RELEASES_KEPT):
        republish(home, {"plan.ibpa": b"%d" % number}, tables={"note": [{"n": number}]})
    assert (published_total(home), home.plan.read_bytes()) == (3, b"4")
    assert len(list(home.releases.iterdir())) == RELEASES_KEPT


def test_an_altered_release_is_not_given_a_fresh_seal(home, bids):
    load_and_publish(home.root, bids(3))
    home.report.chmod(0o644)
    home.report.write_text("4")
    with pytest.raises(InputError, match="changed since it was published"):
        republish(home, {"plan.ibpa": b""})


@pytest.mark.parametrize("keep_links", [True, False])
def test_a_copied_home_works(home, bids, tmp_path, keep_links):
    load_and_publish(home.root, bids(1))
    copy = Home(shutil.copytree(home.root, tmp_path / "copy", symlinks=keep_links))
    assert published_total(copy) == 1
    load_and_publish(copy.root, bids(2))
    assert (published_total(home), published_total(copy)) == (1, 2)


def test_a_kill_at_any_step_leaves_whole_results_and_the_next_run_works(home, bids):
    load_and_publish(home.root, bids(1))
    survived = []
    for step in itertools.count(1):
        before, file = published_total(home), bids(10 * step)
        status = subprocess.run(command(home, file, "kill", step)).returncode
        if status == 0:
            break
        assert status == -signal.SIGKILL
        survived.append({before: "old", 10 * step: "new"}[published_total(home)])
        load_and_publish(home.root, file)
        assert published_total(home) == 10 * step
        assert not any((home.root / "scratch").iterdir())
    assert survived == ["old"] * 4 + ["new"]


def test_a_kill_in_the_first_run_leaves_a_usable_home(home, bids):
    assert subprocess.run(command(home, bids(1), "kill", 1)).returncode == -signal.SIGKILL
    with pytest.raises(InputError, match="nothing has been published"):
        current_release(home)
    load_and_publish(home.root, bids(2))
    assert published_total(home) == 2


@pytest.mark.parametrize("room", [1_000, 100_000, 600_000])
def test_a_full_disk_is_said_plainly_and_loses_nothing(home, bids, room):
    load_and_publish(home.root, bids(1))
    file = bids(5_000, rows=20_000)
    done = subprocess.run(command(home, file, "disk", room), capture_output=True, text=True)
    assert "the disk is full" in done.stderr and "Traceback" not in done.stderr
    assert published_total(home) == 1
    load_and_publish(home.root, file)
    assert published_total(home) == 5_000


def test_runs_at_once_take_turns(home, bids):
    with ExitStack() as stack:
        with home.lock():
            starts = (background(*command(home, bids(n)), stderr=subprocess.PIPE) for n in (1, 2))
            runs = [stack.enter_context(start) for start in starts]
            assert all(b"Waiting for another run" in run.stderr.readline() for run in runs)
        assert [run.wait() for run in runs] == [0, 0]
    reports = {path.read_text() for path in home.releases.glob("*/report.html")}
    assert reports == {"1", "2"} and published_total(home) in (1, 2)


@pytest.mark.parametrize("read_only", [True, False])
def test_an_analyst_blocks_nobody_and_keeps_a_steady_view(home, bids, read_only):
    load_and_publish(home.root, bids(1))
    home.results.chmod(0o644)
    script = (
        "import duckdb, sys\n"
        f"con = duckdb.connect(sys.argv[1], read_only={read_only})\n"
        "print('open', flush=True), input(), print(con.execute('FROM total').fetchone()[0])"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with background(sys.executable, "-c", script, home.results, **pipes) as analyst:
        assert analyst.stdout.readline() == "open\n"
        assert published_total(home) == 1
        load_and_publish(home.root, bids(2))
        for _ in range(RELEASES_KEPT):
            republish(home, {})
        assert published_total(home) == 2
        assert analyst.communicate("\n")[0] == "1\n"


def test_a_notebook_in_the_same_process_sees_each_new_release(home, bids):
    load_and_publish(home.root, bids(1))
    with duckdb.connect(home.results, read_only=True):
        assert published_total(home) == 1
        load_and_publish(home.root, bids(2))
        assert published_total(home) == 2


READ_EVERY_TABLE = """
import duckdb, sys
with duckdb.connect(sys.argv[1], read_only=True) as con:
    tables = [name for (name,) in con.execute("SHOW TABLES").fetchall()]
    rows = sum(len(con.execute(f'FROM "{name}"').to_arrow_table()) for name in tables)
print(duckdb.__version__[0], len(tables), rows)
"""


def test_results_are_in_the_storage_format_of_duckdb_1(tmp_path):
    home = Home(tmp_path)
    with open_warehouse(home) as con:
        con.execute("CREATE TABLE counts AS SELECT 1 AS n")
        publish(home, con, {})
    for _ in range(2):
        # The header: a checksum, "DUCK", and the version, which is 64 for DuckDB 1.0.
        assert home.results.read_bytes()[8:20] == b"DUCK" + (64).to_bytes(8, "little")
        republish(home, {}, tables={"counts": [{"n": 2}]})


@pytest.mark.skipif("IBPA_OLD_DUCKDB" not in os.environ, reason="`make test` installs DuckDB 1.x")
def test_a_duckdb_1_client_reads_every_table(demo_home):
    def read(**environment):
        command = [sys.executable, "-c", READ_EVERY_TABLE, demo_home / "results.duckdb"]
        return subprocess.check_output(command, env=os.environ | environment, text=True).split()

    assert read(PYTHONPATH=os.environ["IBPA_OLD_DUCKDB"]) == ["1", *read()[1:]]
