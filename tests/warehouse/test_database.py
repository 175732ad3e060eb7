import duckdb
import pytest

from ibpa_assets.errors import InputError
from ibpa_assets.warehouse import database, open_published, open_warehouse, publish, write_table


@pytest.fixture
def stored(home):
    with open_warehouse(home) as con:
        write_table(con, "kept", {"n": list(range(1000))})
        publish(home, con, {})
    return home


@pytest.fixture
def next_format(monkeypatch, tmp_path):
    def add(script):
        (tmp_path / "next.sql").write_text(script)
        monkeypatch.setattr(database, "MIGRATIONS", (*released, tmp_path / "next.sql"))

    released = database.MIGRATIONS
    return add


def state(home):
    with open_warehouse(home) as con:
        return con.execute(
            "SELECT max(version), (SELECT max(n) FROM kept) FROM meta.format"
        ).fetchone()


def test_a_migration_runs_once_and_keeps_the_data(stored, next_format):
    version, _ = state(stored)
    next_format("UPDATE kept SET n = n + 1")
    assert state(stored) == state(stored) == (version + 1, 1000)
    with open_published(stored) as con:
        assert con.execute("SELECT max(n) FROM kept").fetchone() == (999,)


def test_a_migration_that_fails_changes_nothing(stored, next_format, monkeypatch):
    before = state(stored)
    next_format("UPDATE kept SET n = 0; SELECT error('stopped halfway')")
    with pytest.raises(duckdb.Error, match="halfway"):
        state(stored)
    monkeypatch.undo()
    assert state(stored) == before


def test_newer_files_are_refused_untouched(stored, next_format, monkeypatch):
    next_format("SELECT 1")
    with open_warehouse(stored) as con:
        publish(stored, con, {})
    monkeypatch.undo()
    before = stored.warehouse.read_bytes()
    for opening in (open_warehouse, open_published):
        with pytest.raises(InputError, match="Upgrade ibpa"), opening(stored):
            pass
    assert stored.warehouse.read_bytes() == before


DAMAGE = {
    "emptied": lambda data: b"",
    "replaced": lambda data: b"a,b\n1,2\n" * 2000,
    "cut short": lambda data: data[:20_000],
    "overwritten": lambda data: data[:12_288] + b"\xff" * (len(data) - 12_288),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_damaged_files_are_refused_and_the_remedy_works(stored, damage):
    for opening, path in ((open_warehouse, stored.warehouse), (open_published, stored.results)):
        path.chmod(0o644)
        path.write_bytes(DAMAGE[damage](path.read_bytes()))
        with pytest.raises(InputError, match="damaged"), opening(stored) as con:
            con.execute("SELECT sum(n) FROM kept").fetchall()
    stored.warehouse.unlink()
    with open_warehouse(stored) as con:
        write_table(con, "kept", [{"n": 5}])
        publish(stored, con, {})
    with open_published(stored) as con:
        assert con.execute("FROM kept").fetchall() == [(5,)]


def test_someone_elses_database_is_not_taken_over(home):
    with duckdb.connect(home.create().warehouse) as con:
        con.execute("CREATE TABLE theirs AS SELECT 1")
    with pytest.raises(InputError, match="did not write"), open_warehouse(home):
        pass
