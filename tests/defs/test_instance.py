import dagster as dg
import sqlalchemy

from ibpa_assets.defs.instance import fewer_disk_waits, open_instance
from ibpa_assets.warehouse import Home

NORMAL, FULL = 1, 2


def synchronous(database):
    engine = sqlalchemy.create_engine(f"sqlite:///{database}", poolclass=sqlalchemy.NullPool)
    with engine.connect() as connection:
        return connection.exec_driver_sql("PRAGMA synchronous").scalar()


def test_only_the_event_log_waits_less_for_the_disk_and_it_loses_nothing(tmp_path, monkeypatch):
    monkeypatch.delenv("DAGSTER_HOME", raising=False)
    home = Home(tmp_path)
    events = home.dagster / "history" / "runs"
    with open_instance(home) as instance, fewer_disk_waits(home):
        run = dg.materialize([dg.asset(name="one")(lambda: None)], instance=instance)
        assert synchronous(events / "index.db") == NORMAL
        assert synchronous(tmp_path / "other.db") == FULL
        # Events that stayed in a write-ahead log would not reach a page that follows the run.
        assert [file.name for file in events.glob("*-wal")] == ["index.db-wal"]
    assert synchronous(events / "index.db") == FULL
    assert not list(events.glob("*-wal"))
    with open_instance(home) as instance:
        assert instance.get_latest_materialization_event(dg.AssetKey("one")).run_id == run.run_id
