import json
import shutil

import pandas as pd
import pytest

from ibpa_assets.auction import Plan
from ibpa_assets.defs.running import run_pipeline
from ibpa_assets.settings import Settings
from ibpa_assets.tracking.champion import put_in_force
from ibpa_assets.tracking.registry import Registry
from ibpa_assets.tracking.store import Tracking
from ibpa_assets.warehouse import Home
from ibpa_assets.warehouse.manifest import caution_on
from tests.defs.helpers import QUICK, export_logs, fixed_hedge, fresh_home, no_frills, published
from tests.defs.test_launching import alert_command

PASSED = dict.fromkeys(["advice", "backtest", "rehearsal", "audit", "stress", "revenue"], True)
HEDGE = {"level": 0.65, "spread": 0.12}
# At this doubt the exact plan is too risky and the hedged one is not. Hedged plans from nearly the
# same logs tie, and the tolerance gives a tie to the newer.
CAUTION = {"doubt": 0.8, "revenue_tolerance": 0.01}


def estimate(folder, on_step=lambda *step: None, decision_only=True, **changes):
    where = {"home": folder / "home", "inbox": folder / "inbox", "settle_seconds": 0}
    where["decision_only"] = decision_only
    with no_frills(), fixed_hedge(**HEDGE):
        run_pipeline(Settings(**QUICK, **CAUTION, **where, **changes), on_step)
    return published(folder / "home", "FROM promotion")[0]


def verdicts(home):
    return {
        row["name"]: row["passed"]
        for row in published(home, "FROM promotion_checks WHERE required")
    }


def registry_of(home):
    return Registry(Tracking(Home(home)), "ibpa-plan")


def in_force(home):
    """The version that the alias names, which must be the published file."""
    registry = registry_of(home)
    entry = registry.client.get_model_version_by_alias(registry.name, "champion")
    assert entry.tags["hash"] == Plan.load(home / "plan.ibpa").hash
    return int(entry.version)


@pytest.fixture(scope="module")
def two_plans(demo_home, tmp_path_factory):
    """An inbox and its home, after eight days of logs and then a ninth."""
    folder = tmp_path_factory.mktemp("scheduled")
    fresh_home(demo_home, folder / "home")
    export_logs(demo_home, folder / "inbox" / "clicks.csv", "clicks")
    for name, days in (("first", "time < '2025-05-25'"), ("ninth", "time = '2025-05-25'")):
        export_logs(demo_home, folder / "inbox" / f"{name}.csv", where=days)
        decision = estimate(folder, decision_only=False)
        assert decision["promoted"], published(folder / "home", "FROM promotion_checks")
    return folder


@pytest.fixture
def site(two_plans, tmp_path):
    return shutil.copytree(two_plans, tmp_path / "site", symlinks=True)


def test_a_new_day_refits_from_the_last_fit_and_is_promoted(two_plans):
    home = two_plans / "home"
    assert in_force(home) == 2
    assert verdicts(home) == PASSED
    fits = {row["curve"]: row["status"] for row in published(home, "FROM curve_fits")}
    assert fits["matched/population"] == "warm start"
    drift = published(home, "SELECT passed FROM check_results WHERE asset = 'drift'")
    assert drift == [{"passed": True}] * 2


def test_a_bad_day_fails_promotion_and_the_results_say_why(site, demo_home):
    in_cents = "* REPLACE (100 * bid AS bid)"
    export_logs(
        demo_home, site / "inbox" / "tenth.csv", columns=in_cents, where="time > '2025-05-25'"
    )
    decision = estimate(site)
    assert (decision["version"], decision["promoted"], in_force(site / "home")) == (3, False, 2)
    assert verdicts(site / "home")["backtest"] is False
    assert "backtest" in registry_of(site / "home").get(3).failed_checks
    assert "version 2 stays in force" in (site / "home" / "report.html").read_text()


def test_a_plan_that_earns_less_than_the_current_one_is_not_promoted(site):
    assert not estimate(site, rule="matched", utility_weight=1)["promoted"]
    assert verdicts(site / "home") == {
        "advice": False,
        "backtest": True,
        "rehearsal": True,
        "audit": True,
        "revenue": False,
    }
    assert in_force(site / "home") == 2


def test_a_stated_rule_is_judged_and_the_robust_plan_replaces_it_though_it_earns_less(site):
    home = site / "home"
    decision = estimate(site, rule="matched")
    (exact,) = published(home, "FROM auction_plan")
    assert exact["mechanism"] == Plan.load(home / "candidate.ibpa").mechanism == "IBPA-matched"
    assert "is not advised" in decision["reason"] and in_force(home) == 2
    assert caution_on(home / "candidate.ibpa") and not caution_on(home / "plan.ibpa")
    (stress,) = published(home, "FROM promotion_checks WHERE name = 'stress'")
    assert not stress["required"]
    registry = registry_of(home)
    put_in_force(registry, registry.get(3), withdraw_current=False)
    assert estimate(site)["promoted"]
    (robust,) = published(home, "FROM auction_plan")
    assert robust["mechanism"] == "IBPA-robust" and robust["revenue"] < 0.99 * exact["revenue"]
    assert (in_force(home), verdicts(home)) == (2, PASSED)


def test_with_all_spend_capped_the_plan_in_force_stays_and_the_run_says_why(site):
    home = site / "home"
    spend = pd.DataFrame(
        published(home, "SELECT advertiser, daily_spend AS daily_budget FROM advertiser_spend")
    )
    spend.to_csv(site / "budgets.csv", index=False)
    decision = estimate(site, budgets=site / "budgets.csv", billing="flat")  # so another plan
    assert (decision["version"], decision["promoted"], in_force(home)) == (3, False, 2)
    assert "keep today's auction" in decision["reason"] and "cannot pay it" in decision["reason"]
    assert "is not advised" in (home / "report.html").read_text()


def test_a_rollback_stands_with_its_market_until_released_and_approval_can_be_required(
    site, demo_home, ibpa
):
    home, alerts = site / "home", site / "alerts.jsonl"
    first_market = (home / "releases" / "000001" / "market.npz").read_bytes()

    def roll_back(step, *_):
        if step == "report":
            assert ibpa("plans", "rollback", "--home", home).status == 0

    assert "by hand during the run" in estimate(site, roll_back, decision_only=False)["reason"]
    assert {row["status"] for row in published(home, "FROM curve_fits")} == {"reused"}
    export_logs(demo_home, site / "inbox" / "tenth.csv", where="time > '2025-05-25'")
    held = estimate(site, alert_command=alert_command(str(alerts)))
    assert (held["version"], in_force(home), verdicts(home)) == (3, 1, PASSED)
    assert "held since a rollback" in held["reason"]
    assert (home / "market.npz").read_bytes() == first_market
    assert [row["held"] for row in ibpa("plans", "--home", home, "--json").json] == [
        True,
        False,
        False,
    ]

    assert ibpa("plans", "release", "--home", home).status == 0
    assert "no plan is held" in ibpa("plans", "release", "--home", home).stderr
    waiting = estimate(site, approval_limit=1e-4, alert_command=alert_command(str(alerts)))
    assert "past approval_limit" in waiting["reason"] and in_force(home) == 1
    events = [json.loads(line)["event"] for line in alerts.read_text().splitlines()]
    assert events == ["promotion_refused", "approval_needed"]
    assert ibpa("plans", "promote", 3, "--home", home).status == 0 and in_force(home) == 3


def test_plans_are_listed_compared_rolled_back_and_promoted(site, ibpa, tmp_path):
    home = site / "home"

    def plans(*arguments):
        return ibpa("plans", "--home", home, *arguments)

    def statuses():
        return [row["status"] for row in plans("--json").json]

    assert statuses() == ["retired", "champion"]
    assert "2025-05-25" in plans().stdout.splitlines()[-1]
    newer, older = plans("compare", "--auctions", 10_000, "--json").json
    assert (newer["version"], older["version"], newer["uplift"]) == (2, 1, 0)
    assert newer["revenue"] == pytest.approx(published(home, "FROM auction_plan")[0]["revenue"])
    assert older["uplift"] == pytest.approx(older["revenue"] / newer["revenue"] - 1)
    changes = older["advertisers"]
    overall = sum(row["share"] * (row["spend_change"] or 0) for row in changes)
    assert overall == pytest.approx(older["rehearsed"], abs=1e-3) and len(changes) > 30
    assert changes[0]["advertiser"] in plans("compare", "--auctions", 100).stdout

    assert plans("rollback").status == 0
    assert (in_force(home), statuses()) == (1, ["champion", "withdrawn"])
    assert published(home, "SELECT champion_version AS v FROM promotion") == [{"v": 1}]
    for arguments, cause in (
        (["rollback"], "no earlier champion"),
        (["promote", 7], "no plan version 7"),
        (["compare", 1], "two versions"),
        (["export", 2, "--out", home / "plan.ibpa"], "the plan in force"),
    ):
        refused = plans(*arguments)
        assert refused.status == 2 and cause in refused.stderr

    exported = plans("export", 2, "--out", "second.ibpa", "--json").json
    assert Plan.load(tmp_path / "second.ibpa").hash == exported["hash"]
    registry_of(home).tag(2, failed_checks='["audit"]')
    assert "--force" in plans("promote", 2).stderr
    assert plans("promote", 2, "--force").status == 0
    assert (in_force(home), statuses()) == (2, ["retired", "champion"])
