"""Spend a day from logs, who looks capped, and budgets set beside both."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from ibpa_assets.budgets import given
from ibpa_assets.budgets.logged_spend import daily_payments, logged_spend
from ibpa_assets.estimation.clicks.model import ClickModel
from ibpa_assets.estimation.logs import AuctionLog
from ibpa_assets.ingest import BudgetRow
from tests.markets import U, roster


def log_of(bids, days):
    """One slot. `bids` is [auctions, advertisers], and a bid of 0 is not made."""
    made, size = bids > 0, len(bids)
    return AuctionLog(
        offsets=np.append(0, made.sum(axis=1).cumsum()),
        segment=np.zeros(size, int),
        slots=np.ones(size, int),
        reserve=np.zeros(size),
        day=np.asarray(days),
        advertiser=np.nonzero(made)[1],
        bid=bids[made],
        quality=np.full(made.sum(), 0.1),
    )


def spend_of(bids, days, pricing="gsp", **options):
    clicks = ClickModel(np.ones(1), np.full(1, 2.0), np.ones(bids.shape[1]), adjusted=False)
    log, is_early = log_of(bids, days), np.arange(len(bids)) < len(bids) // 3
    return logged_spend(
        daily_payments([log.take(is_early), log.take(~is_early)], clicks, pricing), **options
    )


@pytest.mark.parametrize(("pricing", "price"), [("gsp", 3.0), ("first-price", 5.0)])
def test_spend_follows_the_pricing_rule_and_is_scaled_to_all_traffic(pricing, price):
    bids, days = np.tile([5.0, 3.0], (40, 1)), np.arange(40) // 10
    spend = spend_of(bids, days, pricing, money_factor=100)
    assert spend.daily_spend == pytest.approx([10 * 0.1 * 2 * price * 100, 0, 0])
    assert [row["advertiser"] for row in spend.rows(["a", "b", "(anonymous)"])] == ["a", "b"]


def test_a_day_that_the_export_cut_short_does_not_lower_the_mean():
    spend = spend_of(np.tile([5.0, 3.0], (32, 1)), np.arange(8, 40) // 10)
    assert spend.daily_spend[0] == pytest.approx(6.0)


def test_undated_logs_give_money_a_day_only_with_their_length():
    bids, days = np.tile([5.0, 3.0], (40, 1)), np.full(40, -1)
    assert spend_of(bids, days) is None
    assert spend_of(bids, days, days_covered=4).daily_spend[0] == pytest.approx(6.0)


@pytest.mark.parametrize("seed", range(5))
def test_only_an_advertiser_that_stops_at_a_daily_limit_looks_capped(seed):
    rng = np.random.default_rng(seed)
    days = np.repeat(np.arange(20), rng.integers(900, 1100, 20))
    bids = rng.lognormal(size=(len(days), 30)) * (rng.random((len(days), 30)) < 0.2)
    bids[:, 1] *= days < 10
    assert not spend_of(bids, days, "first-price").looks_capped.any()
    for day in range(20):
        paid = bids[:, 0] * (bids.argmax(axis=1) == 0) * (days == day)
        bids[(days == day) & (paid.cumsum() > 80), 0] = 0
    spend = spend_of(bids, days, "first-price")
    assert np.flatnonzero(spend.looks_capped).tolist() == [0]
    assert spend.active_share[:3].tolist() == [1, 0.5, 1]


MARKET = replace(roster(U(), bidders=3), equilibrium="lowest")


def stated(*budgets):
    return [BudgetRow(f"a{i}", b, None, Path("budgets.csv"), i + 2) for i, b in enumerate(budgets)]


def logged(**changes):
    usual = {
        "daily_spend": 100.0,
        "daily_spend_se": 1.0,
        "active_share": 1.0,
        "looks_capped": False,
    }
    return [usual | {"advertiser": f"a{i}"} | (changes if i == 0 else {}) for i in range(3)]


def verdict(budgets, spend):
    rows = given.beside_logged_spend(MARKET, stated(*budgets), spend)
    return given.disagreements(rows, spend).verdicts["budgets_agree_with_logs"]


def test_a_target_without_a_budget_leaves_spend_free():
    rows = given.beside_logged_spend(MARKET, [BudgetRow("a0", None, 4, Path(), 2)], logged())
    assert rows[0]["state"] == given.FREE
    assert given.disagreements(rows, logged()).verdicts["budgets_agree_with_logs"].passed
    advertiser = given.with_stated_budgets(MARKET, rows, 100).advertisers[0]
    assert (advertiser.budget, advertiser.target_roas) == (None, 4)


def test_a_budget_close_to_logged_spend_is_taken_to_bind_today():
    rows = given.beside_logged_spend(MARKET, stated(103, 120, 80), logged())
    assert [row["state"] for row in rows] == [given.CAPPED, given.FREE, given.OVERSPENT]


def test_a_budget_is_compared_with_the_days_on_which_its_advertiser_ran():
    (row,) = given.beside_logged_spend(MARKET, stated(400), logged(active_share=0.25))
    assert (row["state"], row["daily_spend"]) == (given.CAPPED, 400)


@pytest.mark.parametrize(
    ("budgets", "changes", "words"),
    [
        ((50, 100), {}, "'a0' spending 100.00 a day, on budgets of 50.00"),
        ((5000, 5000, 5000), {}, "if the bid logs were a sample"),
        ((300, 100), {"looks_capped": True}, "'a0' looks capped at 100.00 a day, well under"),
    ],
)
def test_budgets_at_odds_with_the_logs_give_a_warning(budgets, changes, words):
    passed, message = verdict(budgets, logged(**changes))
    assert not passed and words in message and "sampled_share" in message
    assert verdict((100, 150), logged(**changes)).passed


def test_a_click_report_far_larger_than_the_bid_logs_suggests_the_sampled_share():
    (note,) = given.on_logged_spend(logged(), 1_000, 200_000, sampled_share=1.0).notes
    assert "sampled_share = 0.005" in note
    assert not given.on_logged_spend(logged(), 1_000, 200_000, sampled_share=0.005).notes
