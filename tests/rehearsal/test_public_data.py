"""The advice on real auctions, against an independent replay of them."""

import pandas as pd
import pytest

import ibpa_assets as ibpa
from ibpa_assets.auction.building import todays_plan
from ibpa_assets.serving import Auctioneer
from tests.rehearsal.cases import QUICK, replayed, served

LOGS = {
    "tenders": ("tsuchiura/bids.csv", ["work"], "gsp"),
    "ebay": ("ebay_bids/final_bids.csv", ["item", "days"], "gsp"),
    "tablets, with reserves that vary": ("ebay_tablets/bids.csv", ["brand"], "gsp"),
    "second price": ("lab_auctions/second_price.csv", ["good"], "gsp"),
    "first price": ("lab_auctions/first_price.csv", ["good"], "first-price"),
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", LOGS)
def test_day_one_is_what_a_replay_gives_and_no_tuned_reserves_lose(public_data, name):
    file, segment_by, pricing = LOGS[name]
    bids, first_price = pd.read_csv(public_data / file), pricing == "first-price"
    bids["segment"] = bids[segment_by].astype(str).agg("|".join, axis=1)
    if "advertiser" in bids:
        bids = bids.sort_values("bid").drop_duplicates(["auction_id", "advertiser"], keep="last")
    estimate = ibpa.estimate(public_data / file, segment_by=segment_by, pricing=pricing)
    analysis, logged = ibpa.analyse(estimate, **QUICK), replayed(bids, first_price=first_price)

    ads = served(Auctioneer(todays_plan(estimate.market)), bids, with_bids=True)
    both = logged.merge(ads, on="auction_id", how="outer").query("bid > 0")
    assert both.price_per_click.tolist() == pytest.approx(both.price.tolist())
    if "advertiser" in bids and not first_price:
        assert (both.advertiser_x == both.advertiser_y)[both.price < both.bid].all()

    tuned = replayed(bids, analysis.reserves, first_price).price.sum() / logged.price.sum() - 1
    assert tuned >= 0
    assert analysis.rehearsal.day_one("GSP-tuned").uplift == pytest.approx(tuned, abs=1e-3)

    advice, plan = analysis.recommendation, analysis.plan
    assert advice.worst_uplift <= advice.day_one_uplift
    assert (advice.action == "tune reserves") == (name == "second price")
    assert advice.day_one_uplift == pytest.approx(tuned if name == "second price" else 0, abs=1e-3)
    if (day_one := analysis.rehearsal.day_one(plan.mechanism)).filled == 0:
        earned = served(Auctioneer(plan, seed=0), bids, with_bids=True).price_per_click.sum()
        assert day_one.uplift == pytest.approx(earned / logged.price.sum() - 1, abs=0.01)
    if name == "tenders":  # with the common factor, the model foresees what its reserves lose
        judged = analysis.rehearsal.judged("OPT-SB-FD")
        assert judged.uplift < -0.1 and judged.verdict == "agrees"
