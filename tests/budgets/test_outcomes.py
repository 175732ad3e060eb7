"""The table of outcomes, and budgets that are set against logs."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from ibpa_assets.auction import Gsp, build_plan
from ibpa_assets.budgets import budget_outcomes, equilibrium, pace
from ibpa_assets.budgets.limits import Budgets
from ibpa_assets.budgets.outcomes import Totals
from ibpa_assets.counterfactual import simulate
from ibpa_assets.robust.changes import with_values_times
from ibpa_assets.synthetic.markets import random_market
from tests.budgets.markets import limited, solved
from tests.markets import QUICK, U, roster

TODAY = "GSP-logged"


@cache
def setting():
    market = replace(random_market(2, segments=6, advertisers=12), equilibrium="lowest")
    mechanisms = {TODAY: Gsp.logged(market), "plan": build_plan(market, settings=QUICK)}
    return market, mechanisms, simulate(market, mechanisms, 50_000)


def table(market, mechanisms, **options):
    result = budget_outcomes(
        market, mechanisms, **{"auctions": 5_000, "autobidding_share": 0} | options
    )
    return result.to_frame().set_index(["scenario", "mechanism"])


def test_the_gain_falls_to_nothing_as_all_of_todays_spend_is_capped():
    market, mechanisms, comparison = setting()
    frame = table(market, mechanisms)
    uplifts = frame.xs("plan", level="mechanism")["uplift"].to_numpy()
    assert frame["converged"].all() and (np.diff(uplifts) < -0.03).all()
    assert uplifts[0] == pytest.approx(comparison.uplift("plan", TODAY)[0], abs=0.04)
    assert frame.loc["all capped", "uplift"].abs().max() < 0.01
    assert frame.loc[("all capped", "plan"), "clicks_change"] < 0


def test_autobidders_pay_todays_share_of_the_value_that_they_win():
    market = replace(roster(U(), U(), bidders=3), equilibrium="lowest")
    plan = build_plan(market, settings=QUICK)
    frame = table(market, plan, capped_shares=(), autobidding_share=1.0)
    row = frame.loc["100% on return targets", "plan"]
    assert row["converged"] and row["uplift"] < 0 < frame.loc[("none capped", "plan"), "uplift"]
    assert row["uplift"] == pytest.approx(row["value_change"], abs=0.03)


def test_under_caps_an_auction_without_reserves_gives_more_clicks_for_the_same_revenue():
    market = replace(roster(U(), bidders=2), reserves=(U(0.4, 0.5),), equilibrium="lowest")
    row = table(market, {}, auctions=40_000, capped_shares=(1.0,)).loc["all capped", "no reserves"]
    assert row["uplift"] == pytest.approx(0, abs=0.01)
    unsold = (0.5**3 - 0.4**3) / 0.3  # the mean of the squared reserve
    assert row["clicks_change"] == pytest.approx(1 / (1 - unsold) - 1, abs=0.01)


def test_budgets_that_never_bind_give_exactly_the_main_comparison():
    market, mechanisms, comparison = setting()
    unpaced = {
        row["mechanism"]: Totals(row["revenue"], row["total_welfare"], row["clicks"])
        for row in comparison.metrics()
    }
    rich = limited(market, [1e3] * len(market.advertisers))
    given = table(rich, mechanisms, unpaced=unpaced, capped_shares=()).loc["given", "plan"]
    assert given["uplift"] == pytest.approx(comparison.uplift("plan", TODAY)[0], abs=1e-12)
    assert given["capped_share"] == 0


def test_an_unconverged_equilibrium_has_no_figures(monkeypatch):
    for name in ("_FIRST_ROUNDS", "_LAST_ROUNDS"):
        monkeypatch.setattr(equilibrium, name, 1)
    market, mechanisms, _ = setting()
    result = budget_outcomes(market, mechanisms, capped_shares=(1.0,), auctions=2_000)
    row = result.to_frame().set_index(["scenario", "mechanism"]).loc["all capped", "plan"]
    assert not row["converged"] and row[["revenue", "uplift", "clicks_change"]].isna().all()
    passed, message = result.convergence()
    assert not passed and "plan (all capped)" in message


@pytest.mark.parametrize("kind", ["budgets", "targets"])
def test_paced_bids_and_logged_spend_give_the_uplift_of_the_true_values(kind):
    """The logs' market has each advertiser's values times the multiplier that it uses today."""
    truth = replace(setting()[0], equilibrium=None, is_estimated=False)
    today, size = Gsp.logged(truth, "lowest"), len(truth.advertisers)
    spend = np.array([row["spend"] for row in setting()[2].by_advertiser()][:size])
    if kind == "budgets":
        truth = limited(truth, spend * np.resize([0.6, 1.3, 50], size))
    else:
        truth = limited(truth, targets=np.resize([3.0, None, 2.2], size))
    paced_today = solved(truth, today, 60_000)
    multipliers = paced_today.paced.multipliers
    logs = replace(with_values_times(truth.with_budgets(), multipliers), equilibrium="lowest")
    plan = build_plan(logs, settings=QUICK)
    true_uplift, _ = simulate(
        truth, pace(truth, {"plan": plan, TODAY: today}, 60_000), 60_000
    ).uplift("plan", TODAY)

    logged = paced_today.ledger.spend[:-1]
    budgets = Budgets.stated_in(truth).against_logs(logged, np.zeros(size))
    frame = table(logs, {"plan": plan}, budgets=budgets, capped_shares=(), auctions=10_000)
    assert frame.loc[("given", "plan"), "uplift"] == pytest.approx(true_uplift, abs=0.03)
    assert frame.loc[("none capped", "plan"), "uplift"] > true_uplift + 0.1


def test_a_budget_under_logged_spend_cuts_todays_revenue_too():
    market, mechanisms, _ = setting()
    budgets = Budgets(0.5 * market.shares, 0 * market.shares, market.shares)
    revenue = table(market, mechanisms, budgets=budgets, capped_shares=())["revenue"]
    assert revenue["given", TODAY] / revenue["none capped", TODAY] == pytest.approx(0.5, abs=0.02)


def test_the_result_prints_and_plots():
    market, mechanisms, _ = setting()
    result = budget_outcomes(market, mechanisms["plan"], capped_shares=(0.5,), auctions=1_000)
    assert "50% capped" in repr(result) and TODAY in result.heading()
    assert [line.get_xdata().tolist() for line in result.plot().lines] == [[0, 0.5]] * 3
