"""The two promises: what each release offered is still there, and what it stored still opens."""

import json
import os
import re
import shutil
import tarfile
import zipfile

import pytest

from docs import library_reference
from ibpa_assets.auction import Plan
from ibpa_assets.counterfactual import simulate
from ibpa_assets.market import Market
from ibpa_assets.pricing import RevenueCurve
from ibpa_assets.serving.decision_history import read_decisions
from ibpa_assets.serving.service import Service
from ibpa_assets.settings import Settings, load_settings
from ibpa_assets.warehouse import Home, fetch_rows, open_published, open_warehouse
from tests.compatibility import interface
from tests.compatibility.releases import RELEASES, lost
from tests.defs.helpers import fixed_hedge, no_frills, published


@pytest.fixture(scope="module", params=RELEASES, ids=lambda release: release.name)
def release(request):
    return request.param


@pytest.fixture
def offered(release):
    return release.offered


@pytest.fixture
def stored(release):
    return release.stored


@pytest.fixture(scope="module")
def unpacked(release, tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    with tarfile.open(release.archive) as archive:
        archive.extractall(folder, filter="tar")
    return folder


@pytest.fixture
def files(unpacked, tmp_path):
    """In the folder that the `ibpa` fixture runs in."""
    return shutil.copytree(unpacked, tmp_path, symlinks=True, dirs_exist_ok=True)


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


def test_every_function_and_class_takes_the_same_calls(offered):
    today = interface.python_names(offered["public"])
    today |= interface.result_members(library_reference.RESULTS)
    released = offered["python"] | offered.get("results", {})
    assert sorted(set(released) - set(today)) == []
    broken = {
        name: (before, today[name])
        for name, before in released.items()
        if before is not None and (today[name] is None or not accepts(today[name], before))
    }
    assert broken == {}


def test_every_command_flag_and_setting_is_there(offered):
    assert lost(offered["flags"], interface.flags()) == {}
    assert set(offered["settings"]) <= set(Settings.model_fields)


def test_every_route_is_there(files, offered):
    def as_called(routes):
        """How a parameter is matched, as in {name:path}, is no part of the address."""
        return {re.sub(r":\w+}", "}", route) for route in routes}

    assert as_called(offered["routes"]) <= as_called(interface.routes(files / "home" / "plan.ibpa"))


def test_the_databases_open_whole(files, stored):
    for name, opener in (("results", open_published), ("warehouse", open_warehouse)):
        with opener(Home(files / "home")) as con:
            assert interface.contents(con).items() >= stored[name].items()
            for table in stored[name]:
                assert len(con.sql(f'FROM "{table}"').to_arrow_table()) == stored[name][table]


def test_the_market_curve_and_plan_open_whole_and_earn_what_they_did(files, stored):
    plan, market = Plan.load(files / "home/plan.ibpa"), Market.load(files / "home/market.npz")
    curve = RevenueCurve.load(files / stored["curve"]["file"])
    assert (plan.hash, interface.market_facts(market)) == (stored["plan"], stored["market"])
    assert curve.revenue.tolist() == stored["curve"]["revenue"]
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


def test_the_settings_mean_what_they_did(files, stored):
    settings = load_settings(files / "ibpa.toml")
    assert settings.bids == (files / "home" / "demo" / "bids.parquet",)
    assert settings.model_dump(mode="json").items() >= stored["settings"].items()


def test_standing_bids_and_the_decision_log_give_the_same_outcomes(files, ibpa, stored):
    replayed = ibpa("replay", "decisions", "--json").json
    assert (replayed["reproduced"], replayed["decisions"]) == (True, len(stored["outcomes"]))
    (files / "requests.jsonl").write_text("\n".join(map(json.dumps, stored["requests"])))
    options = "--standing-bids=standing-bids.json", "--seed=3"
    printed = ibpa("auction", "home/plan.ibpa", "requests.jsonl", *options).stdout.splitlines()
    assert any(outcome["winners"] for outcome in stored["outcomes"])
    for line, before in zip(printed, stored["outcomes"], strict=True):
        assert json.loads(line)["winners"] == [pytest.approx(ad) for ad in before["winners"]]


def test_the_decision_log_is_read_as_evidence(files, stored):
    history = read_decisions(sorted((files / "decisions").glob("decisions-*")))
    revenue = sum(ad["price_per_impression"] for o in stored["outcomes"] for ad in o["winners"])
    assert len(history.requests.times) == len(stored["requests"])
    assert sum(day.requests * day.revenue for day in history.days) == pytest.approx(revenue)
    assert [plan.hash for plan in history.plans] == [stored["plan"]]


def test_a_plan_keeps_its_hash_when_saved_and_when_a_log_copies_it(files, stored):
    Plan.load(files / "home/plan.ibpa").save(files / "again.ibpa")
    Service(files / "again.ibpa", log=files / "log").close()
    assert Plan.load(files / "log/plans" / f"{stored['plan']}.ibpa").hash == stored["plan"]


def test_registered_versions_list_export_and_roll_back(files, ibpa, stored):
    def plans(*arguments):
        return ibpa("plans", "--home=home", "--json", *arguments).json

    first, second = plans()
    assert (first["status"], second["status"]) == ("retired", "champion")
    plans("export", 2, "--out=second.ibpa")
    assert Plan.load(files / "second.ibpa").hash == second["hash"] == stored["plan"]
    plans("rollback")
    assert Plan.load(files / "home" / "plan.ibpa").hash == first["hash"]


@pytest.mark.slow
def test_a_released_home_runs_again_and_has_every_table_and_column(files, ibpa, offered, stored):
    before = os.readlink(files / "home" / "published")
    with no_frills(), fixed_hedge(level=0.65, spread=0.12):
        # The demo's logs must be of the stored kind, or there would be no drift to measure.
        outcome = ibpa(stored["command"][0], "--bidders=strategic", *stored["command"][1:])
    assert outcome.status == 0, outcome.stderr
    assert os.readlink(files / "home" / "published") != before
    with open_published(Home(files / "home")) as con:
        assert lost(offered["tables"], interface.columns(con)) == {}
        assert fetch_rows(con, "SELECT previous_hash FROM promotion") == [
            {"previous_hash": stored["plan"]}
        ]
