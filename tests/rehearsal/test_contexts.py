"""Many keywords in one analysis, on logs that the model did not draw."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

import ibpa_assets as ibpa
from ibpa_assets.auction.building import scalar_plan, tuned_plan
from ibpa_assets.pricing import CurveSettings
from ibpa_assets.rehearsal.contexts import context_gains, where_it_gains
from ibpa_assets.rehearsal.suggestions import busiest_context, segment_bids
from ibpa_assets.serving import Auctioneer
from tests.rehearsal.cases import QUICK, replayed

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
KEYWORDS, SEGMENTS, BIDDERS = 400, 8, 3
LEVELS = np.random.default_rng(0).lognormal(0, 0.8, KEYWORDS)


def auctions(seed, size):
    """One slot and three bidders. Values have shape [auctions, bidders, segments]."""
    rng = np.random.default_rng(seed)
    zipf = 1 / np.arange(1, KEYWORDS + 1)
    keyword = rng.choice(KEYWORDS, size, p=zipf / zipf.sum())
    who = rng.integers(20, size=(size, BIDDERS)) + 20 * np.arange(BIDDERS)
    values = rng.lognormal(0, 0.5, (size, BIDDERS, SEGMENTS)) * LEVELS[keyword, None, None]
    return keyword, rng.integers(SEGMENTS, size=size), who, values


def logs(size=6_000):
    keyword, segment, who, values = auctions(1, size)
    return pd.DataFrame(
        {
            "auction_id": np.arange(size).repeat(BIDDERS),
            "keyword": [f"kw {k}" for k in keyword.repeat(BIDDERS)],
            "segment": [f"s{t}" for t in segment.repeat(BIDDERS)],
            "advertiser": [f"shop-{a}" for a in who.ravel()],
            "bid": values[np.arange(size), :, segment].ravel(),
        }
    )


@cache
def analysed():
    estimate = ibpa.estimate(logs(), segment_by=["segment"], context_by=["keyword"])
    return estimate, ibpa.analyse(estimate, **QUICK)


def served_uplift(plan, context=lambda keyword: f"kw {keyword}", size=5_000):
    """Over second price, with each auction weighed as if its level were 1."""
    auctioneer, ours, today = Auctioneer(plan, seed=0), 0.0, 0.0
    for keyword, segment, who, values in zip(*auctions(2, size), strict=True):
        bids = [
            {"advertiser": f"shop-{a}", "values": {f"s{t}": v for t, v in enumerate(row.tolist())}}
            for a, row in zip(who, values, strict=True)
        ]
        outcome = auctioneer.run(
            {"segment": f"s{segment}", "context": context(keyword), "bids": bids}
        )
        ours += sum(ad["price_per_click"] for ad in outcome["winners"]) / LEVELS[keyword]
        today += np.sort(values[:, segment])[-2] / LEVELS[keyword]
    return ours / today - 1


def test_the_plan_earns_its_claim_and_is_safe_in_unseen_contexts():
    _, analysis = analysed()
    claimed = analysis.comparison.uplift(analysis.plan.mechanism, "GSP-logged")[0]
    assert claimed > 0.05 and served_uplift(analysis.plan) == pytest.approx(claimed, abs=0.03)
    assert served_uplift(analysis.plan, lambda keyword: f"new {keyword}") > -0.01
    assert analysis.rehearsal.judged(analysis.plan.mechanism).verdict == "agrees"


def test_the_table_has_every_context_with_its_level():
    table = analysed()[1].contexts.set_index("context")
    assert table.auctions.to_dict() == (logs().keyword.value_counts() // BIDDERS).to_dict()
    busy = table.query("auctions >= 30")
    errors = np.log(busy.value_level / LEVELS[[int(name[3:]) for name in busy.index]])
    assert errors.std() < 0.05 and (table.uplift >= 0).all()


def test_tuned_reserves_follow_the_level_and_earn_what_a_replay_gives():
    estimate, analysis = analysed()
    bids, levels = logs(), analysis.contexts.set_index("context").value_level
    floors = bids.segment.map(analysis.reserves) * bids.keyword.map(levels)
    uplift = replayed(bids.assign(reserve=floors)).price.sum() / replayed(bids).price.sum() - 1
    assert analysis.rehearsal.day_one("GSP-tuned").uplift == pytest.approx(uplift, abs=1e-6)

    auctioneer = Auctioneer(tuned_plan(estimate.market, np.full(SEGMENTS, 0.5)))
    for context, price in ("kw 3", 0.5 * levels["kw 3"]), ("never seen", 0):
        request = {"segment": "s0", "context": context, "bids": [{"advertiser": "a", "base": 99}]}
        assert auctioneer.run(request)["winners"][0]["price_per_click"] == pytest.approx(price)


def test_a_context_whose_own_auctions_refute_the_plan_keeps_todays_auction():
    """In one keyword the values on sale are high and equal, so second price takes them all."""
    estimate = analysed()[0]
    market, logged = estimate.market, estimate._basis.auctions
    place = market.contexts.index["kw 1"]
    rows = logged.log.per_bid(logged.contexts) == place
    amounts = np.where(rows, 1.6 * LEVELS[1], logged.values)
    logged = replace(logged, log=replace(logged.log, bid=amounts), values=amounts)
    plan = scalar_plan(market, market.segments.null, CurveSettings(), 0)
    assert context_gains(plan, market, None, 0).uplifts[place] > 0
    gains = context_gains(where_it_gains(plan, market, logged, 0), market, None, 0)
    assert gains.uplifts[place] == 0 < gains.uplifts[market.contexts.index["kw 0"]]


def test_suggested_bids_are_in_the_money_of_their_context():
    estimate, analysis = analysed()
    logged = estimate._basis.auctions
    assert busiest_context(logged, 0) == "kw 0"
    first, second = (segment_bids(logged, analysis.plan, 0, f"kw {k}") for k in (0, 2))
    ratios = [b.suggested_bid / a.suggested_bid for a, b in zip(first, second, strict=True)]
    assert np.median(ratios) == pytest.approx(LEVELS[2] / LEVELS[0], rel=0.35)
