"""Daily partitions."""

from concurrent.futures import ThreadPoolExecutor
from datetime import date, timedelta

import pytest

from ibpa_assets.defs.logs import log_recipes
from ibpa_assets.settings import Settings
from ibpa_assets.warehouse import Home, fetch_rows, open_warehouse
from tests.defs.helpers import materialize

DAYS = [date(2025, 1, 1) + timedelta(days) for days in range(120)]


def write_days(settings, name, days, bids=2):
    rows = [f"{day}-{name},{day},site,{1 + bid}\n" for day in days for bid in range(bids)]
    (settings.inbox / f"{name}.csv").write_text("auction_id,time,site,bid\n" + "".join(rows))


def backfill(settings, first, last):
    span = {"start": first, "end": last}
    tags = {f"dagster/asset_partition_range_{end}": str(day) for end, day in span.items()}
    return materialize(log_recipes(settings)[:1], settings, tags=tags)


def load(settings):
    """The partitions that loading the logs marked as materialised."""
    result = materialize(log_recipes(settings), settings, selection=["logs"])
    return [
        event.partition for event in result.get_asset_materialization_events() if event.partition
    ]


def held(settings, query="SELECT day, sum(rows) FROM daily_logs GROUP BY ALL"):
    with open_warehouse(Home(settings.home)) as con:
        return dict(row.values() for row in fetch_rows(con, query))


@pytest.fixture
def settings(tmp_path):
    (tmp_path / "inbox").mkdir()
    where = {"home": tmp_path / "home", "inbox": tmp_path / "inbox"}
    return Settings(**where, segment_by="site", settle_seconds=0, partitions_from=DAYS[0])


def test_120_days_backfill_in_runs_that_overlap_without_a_lock_error(settings):
    for start in range(0, 120, 20):
        write_days(settings, f"from-{start}", DAYS[start : start + 20])
    spans = [(0, 119), (0, 59), (30, 89), (60, 119), (7, 7), (7, 7)]
    with ThreadPoolExecutor(len(spans)) as pool:
        runs = list(pool.map(lambda span: backfill(settings, *(DAYS[i] for i in span)), spans))
    assert all(run.success for run in runs)
    made = [event.partition for event in runs[0].get_asset_materialization_events()]
    assert sorted(made) == list(map(str, DAYS))
    assert held(settings) == dict.fromkeys(DAYS, 2)


def test_a_day_that_is_run_again_replaces_only_its_own_rows(settings):
    write_days(settings, "week", DAYS[:7])
    backfill(settings, DAYS[0], DAYS[2])
    write_days(settings, "week", DAYS[:7], bids=5)
    backfill(settings, DAYS[1], DAYS[1])
    assert held(settings) == {DAYS[0]: 2, DAYS[1]: 5, DAYS[2]: 2}


def test_repeated_corrected_and_late_files_and_the_rolling_window(settings):
    volume = "SELECT day, bids FROM daily_volume"
    settings = settings.model_copy(update={"window_days": 3})
    for day in DAYS[:3]:
        write_days(settings, str(day), [day])
    assert load(settings) == list(map(str, DAYS[:3]))
    (settings.inbox / "again.csv").write_bytes((settings.inbox / f"{DAYS[0]}.csv").read_bytes())
    assert load(settings) == []
    write_days(settings, str(DAYS[1]), [DAYS[1]], bids=4)
    write_days(settings, "late", [DAYS[2]], bids=1)
    assert load(settings) == list(map(str, DAYS[1:3]))
    assert held(settings) == held(settings, volume) == {DAYS[0]: 2, DAYS[1]: 4, DAYS[2]: 3}
    write_days(settings, "next", [DAYS[3]])
    assert load(settings) == [str(DAYS[3])]
    assert held(settings, volume) == {DAYS[1]: 4, DAYS[2]: 3, DAYS[3]: 2}
