"""A retailer's standing bids, rehearsed, against the same auctions sent through the server."""

import numpy as np
import pytest

import ibpa_assets as ibpa
from ibpa_assets.auction.building import todays_plan
from ibpa_assets.rehearsal import auctions
from ibpa_assets.rehearsal.scoring import rehearse
from ibpa_assets.rehearsal.storage import load_auctions, save_auctions
from ibpa_assets.rehearsal.suggestions import segment_bids, suggested_bids
from ibpa_assets.serving import Auctioneer
from tests.rehearsal.cases import DAYS, QUICK, analysed_retailer, retailer, served

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def by_advertiser(ads):
    return ads.groupby("advertiser")[["price_per_impression", "clicks"]].sum() / DAYS


def test_day_one_and_the_largest_advertisers_outlook_are_what_the_server_gives():
    bids, standing, estimate, analysis = analysed_retailer()
    today, planned = (
        by_advertiser(served(Auctioneer(plan, standing_bids=standing, seed=0), bids))
        for plan in (todays_plan(estimate.market), analysis.plan)
    )
    day_one = analysis.rehearsal.day_one("IBPA-robust")
    uplift = planned.price_per_impression.sum() / today.price_per_impression.sum() - 1
    assert day_one.uplift == pytest.approx(uplift, abs=0.02) and day_one.filled < 0.02
    assert day_one.uplift_se > 3 * day_one.auction_se  # a few dozen advertisers are the evidence

    largest = today.price_per_impression.nlargest(10).index
    outlook = analysis.advertiser_outlook.set_index(["bids", "advertiser"])
    for reading, expected, tolerance in ("today", today, 0.01), ("as logged", planned, 0.05):
        found = outlook.loc[reading].loc[largest, ["daily_spend", "daily_clicks"]].to_numpy(float)
        assert found == pytest.approx(expected.loc[largest].to_numpy(), rel=tolerance)


def test_a_sample_of_large_logs_is_bounded_and_still_gives_the_outlook(monkeypatch):
    _, _, _, whole = analysed_retailer()
    monkeypatch.setattr(auctions, "_MOST_BIDS", 20_000)
    estimate = ibpa.estimate(*retailer()[:2], segment_by=["segment"])
    logged = estimate._basis.auctions
    assert len(logged.values) == pytest.approx(20_000, rel=0.03) and len(logged) < 5_000
    as_logged, _ = rehearse(logged, {"plan": whole.plan})
    assert as_logged.row.uplift == pytest.approx(
        whole.rehearsal.day_one("IBPA-robust").uplift, abs=0.01
    )


def test_the_rehearsal_contradicts_a_model_that_misses_what_bidders_all_see():
    _, _, _, sound = analysed_retailer()
    assert sound.rehearsal.judged("IBPA-robust").verdict != "contradicted"
    bids, clicks, _ = retailer(level_spread=0.8)
    blind = ibpa.estimate(bids, clicks, segment_by=["segment"], common_factor=0)
    analysis = ibpa.analyse(blind, **QUICK)
    judged = analysis.rehearsal.judged("IBPA-robust")
    assert judged.verdict == "contradicted" and "They part most in 'kw-" in judged.finding
    assert analysis.recommendation.mechanism != "IBPA-robust"
    assert any(judged.finding in warning for warning in analysis.warnings)


def test_with_budgets_at_todays_spend_nobody_pays_more():
    _, _, estimate, free = analysed_retailer()
    today = free.advertiser_outlook.query("bids == 'today'")
    budgets = today[["advertiser", "daily_spend"]].rename(columns={"daily_spend": "daily_budget"})
    capped = ibpa.analyse(estimate, rule="robust", budgets=budgets, doubt=0, **QUICK)
    assert free.rehearsal.judged("IBPA-robust").uplift > 0.1
    assert capped.rehearsal.judged("IBPA-robust").uplift == pytest.approx(0, abs=0.03)
    assert capped.advertiser_outlook.spend_change.max() <= 1e-9


def test_suggested_bids_load_and_the_lowest_winning_bid_is_the_lowest():
    _, standing, estimate, analysis = analysed_retailer()
    logged, plan = estimate._basis.auctions, analysis.plan
    suggested = suggested_bids(logged, plan, range(len(standing)))
    auctioneer = Auctioneer(plan, standing_bids={n: {"values": v} for n, v in suggested.items()})
    assert auctioneer.run({"segment": "kw-00"})["winners"]
    name = plan.names[place := int(np.argmax(estimate.market.shares))]
    own, rows = standing[name]["values"], segment_bids(logged, plan, place)
    assert {row.segment: row.bid for row in rows if row.bid} == own
    assert suggested[name].keys() == own.keys()
    assert all(own[segment] <= bid <= 3 * own[segment] for segment, bid in suggested[name].items())
    for row in rows:
        for factor, wins in (1, True), (0.98, False):
            values = suggested[name] | {row.segment: factor * row.lowest_winning_bid}
            alone = {"segment": row.segment, "bids": [{"advertiser": name, "values": values}]}
            assert bool(auctioneer.run(alone)["winners"]) == wins


def test_stored_auctions_rehearse_alike(tmp_path):
    _, _, estimate, analysis = analysed_retailer()
    save_auctions(estimate._basis.auctions, tmp_path / "auctions.npz")
    as_logged, _ = rehearse(
        load_auctions(tmp_path / "auctions.npz"), {"IBPA-robust": analysis.plan}
    )
    assert as_logged.row == analysis.rehearsal.day_one("IBPA-robust")
