"""The two promises: what release 0.1.0 offered is still there, and what it stored still opens."""

import json
import os
import shutil
import tarfile
import zipfile
from pathlib import Path

import pytest

from ibpa_assets.auction import Plan
from ibpa_assets.counterfactual import simulate
from ibpa_assets.market import Market
from ibpa_assets.pricing import RevenueCurve
from ibpa_assets.settings import Settings, load_settings
from ibpa_assets.warehouse import Home, fetch_rows, open_published, open_warehouse
from tests.compatibility import interface
from tests.defs.helpers import no_frills, published

RELEASE = Path(__file__).parent / "0.1.0"
OFFERED = json.loads((RELEASE / "interface.json").read_text())
STORED = json.loads((RELEASE / "stored.json").read_text())


@pytest.fixture(scope="module")
def unpacked(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    with tarfile.open(RELEASE / "files.tar.xz") as archive:
        archive.extractall(folder, filter="tar")
    return folder


@pytest.fixture
def files(unpacked, tmp_path):
    """In the folder that the `ibpa` fixture runs in."""
    return shutil.copytree(unpacked, tmp_path, symlinks=True, dirs_exist_ok=True)


def lost(before, now):
    """The entries of each released list that today's lacks."""
    gaps = {key: sorted(set(names) - set(now.get(key, ()))) for key, names in before.items()}
    return {key: names for key, names in gaps.items() if names}


def accepts(now, before):
    """Whether every call that the parameters `before` allowed is still allowed."""
    positional = [[p.rstrip("=") for p in ps if not p.startswith("*")] for ps in (before, now)]
    names = [{p.strip("*=") for p in ps} for ps in (before, now)]
    required = [{p.lstrip("*") for p in ps if not p.endswith("=")} for ps in (before, now)]
    in_order = positional[1][: len(positional[0])] == positional[0]
    return in_order and names[0] <= names[1] and required[1] <= required[0]


@pytest.mark.parametrize(
    ("now", "compatible"),
    [
        (["a=", "b=", "new=", "*c="], True),
        (["a", "new=", "b=", "*c="], False),
        (["a", "b", "*c="], False),
        (["a", "*b=", "*c="], False),
        (["a", "b="], False),
    ],
)
def test_the_comparison_of_parameters_sees_each_kind_of_break(now, compatible):
    assert accepts(now, ["a", "b=", "*c="]) == compatible


def test_every_function_and_class_takes_the_same_calls():
    today = interface.python_names(OFFERED["public"])
    assert sorted(set(OFFERED["python"]) - set(today)) == []
    broken = {
        name: (before, today[name])
        for name, before in OFFERED["python"].items()
        if before is not None and (today[name] is None or not accepts(today[name], before))
    }
    assert broken == {}


def test_every_command_flag_and_setting_is_there():
    assert lost(OFFERED["flags"], interface.flags()) == {}
    assert set(OFFERED["settings"]) <= set(Settings.model_fields)


def test_every_route_is_there(files):
    assert set(OFFERED["routes"]) <= set(interface.routes(files / "home" / "plan.ibpa"))


def test_the_databases_open_whole(files):
    for name, opener in (("results", open_published), ("warehouse", open_warehouse)):
        with opener(Home(files / "home")) as con:
            assert interface.contents(con).items() >= STORED[name].items()
            for table in STORED[name]:
                assert len(con.sql(f'FROM "{table}"').to_arrow_table()) == STORED[name][table]


def test_the_market_curve_and_plan_open_whole_and_earn_what_they_did(files):
    plan, market = Plan.load(files / "home/plan.ibpa"), Market.load(files / "home/market.npz")
    curve = RevenueCurve.load(files / STORED["curve"]["file"])
    assert (plan.hash, interface.market_facts(market)) == (STORED["plan"], STORED["market"])
    assert curve.revenue.tolist() == STORED["curve"]["revenue"]
    (before,) = published(files / "home", "FROM auction_plan")
    (now,) = simulate(market, {"plan": plan}, 100_000, seed=1).metrics()
    assert now["revenue"] == pytest.approx(before["revenue"], abs=4 * before["revenue_se"])


def test_the_market_is_known_to_be_estimated_and_stays_so_when_saved(files):
    market = Market.load(files / "home/market.npz")
    market.save(files / "again.npz")
    again = Market.load(files / "again.npz")
    assert market.is_estimated and again.is_estimated
    with zipfile.ZipFile(files / "home/market.npz") as archive:
        checksum = json.loads(archive.read("manifest.json"))["sha256"]
    assert market.fingerprint == again.fingerprint == checksum[:16]


def test_the_settings_mean_what_they_did(files):
    settings = load_settings(files / "ibpa.toml")
    assert settings.bids == (files / "home" / "demo" / "bids.parquet",)
    assert settings.model_dump(mode="json").items() >= STORED["settings"].items()


def test_standing_bids_and_the_decision_log_give_the_same_outcomes(files, ibpa):
    replayed = ibpa("replay", "decisions", "--json").json
    assert (replayed["reproduced"], replayed["decisions"]) == (True, len(STORED["outcomes"]))
    (files / "requests.jsonl").write_text("\n".join(map(json.dumps, STORED["requests"])))
    options = "--standing-bids=standing-bids.json", "--seed=3"
    printed = ibpa("auction", "home/plan.ibpa", "requests.jsonl", *options).stdout.splitlines()
    assert any(outcome["winners"] for outcome in STORED["outcomes"])
    for line, before in zip(printed, STORED["outcomes"], strict=True):
        assert json.loads(line)["winners"] == [pytest.approx(ad) for ad in before["winners"]]


def test_registered_versions_list_export_and_roll_back(files, ibpa):
    def plans(*arguments):
        return ibpa("plans", "--home=home", "--json", *arguments).json

    first, second = plans()
    assert (first["status"], second["status"]) == ("retired", "champion")
    plans("export", 2, "--out=second.ibpa")
    assert Plan.load(files / "second.ibpa").hash == second["hash"] == STORED["plan"]
    plans("rollback")
    assert Plan.load(files / "home" / "plan.ibpa").hash == first["hash"]


@pytest.mark.slow
def test_a_released_home_runs_again_and_has_every_table_and_column(files, ibpa):
    before = os.readlink(files / "home" / "published")
    with no_frills():
        outcome = ibpa("demo", "--size=tiny", "--home=home", "--set=partitions_from=2025-05-01")
    assert outcome.status == 0, outcome.stderr
    assert os.readlink(files / "home" / "published") != before
    with open_published(Home(files / "home")) as con:
        assert lost(OFFERED["tables"], interface.columns(con)) == {}
        assert fetch_rows(con, "SELECT previous_hash FROM promotion") == [
            {"previous_hash": STORED["plan"]}
        ]
