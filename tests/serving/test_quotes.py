"""Quotes, against closed forms and against what the auction then charges."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from ibpa_assets.auction.building import build_plan, scalar_plan
from ibpa_assets.errors import InputError
from ibpa_assets.learning import draw_requests
from ibpa_assets.learning.requests import run_plan
from ibpa_assets.market import Advertiser, Counts, Distribution, Market, Prior, Segments
from ibpa_assets.pricing import CurveSettings
from ibpa_assets.serving.quotes import quote
from tests.learning.logs import launch_market, launch_plan

UNIFORM, NOTHING = Distribution.uniform(), Distribution.points([0.0])


@cache
def roster(size, specialists=0):
    """Values U[0,1] in segment a. Only the first `specialists` want segment b."""
    priors = [Prior((UNIFORM, UNIFORM if i < specialists else NOTHING)) for i in range(size)]
    advertisers = tuple(Advertiser(f"n{i}", prior) for i, prior in enumerate(priors))
    return Market(Segments.of({"a": 0.5, "b": 0.5}), np.ones(1), advertisers)


def quote_in(market, advertiser, bid, disclosure="full"):
    plan = scalar_plan(market, getattr(market.segments, disclosure), CurveSettings(), 0)
    return quote(plan, advertiser, bid, market=market)


def test_it_gives_the_closed_forms_of_the_optimal_and_the_second_price_auction():
    """A value v beats three U[0,1] rivals with chance v^3, and pays max(reserve, their best)."""
    value, half_the_requests = 0.8, 500
    row = quote_in(roster(4), "n0", {"values": {"a": value}}).rows()[0]
    clicks = half_the_requests * value**3
    assert (row["clicks"], row["clicks_today"]) == pytest.approx((clicks, clicks), rel=0.03)
    assert row["price_per_click_today"] == pytest.approx(3 / 4 * value, rel=0.01)
    assert row["price_per_click"] == pytest.approx(0.75 * value + 0.5**4 / 4 / value**3, rel=0.02)


def test_without_disclosure_it_counts_what_is_paid_in_segments_that_the_bid_leaves_out():
    """Segment b is worth nothing to anyone, so the same spend is spread over twice the clicks."""
    bid = {"values": {"a": 0.8}}
    told, untold = (quote_in(roster(4), "n0", bid, d).rows()[-1] for d in ("full", "null"))
    assert untold["spend"] == pytest.approx(told["spend"], rel=0.03)
    assert untold["clicks"] == pytest.approx(2 * told["clicks"], rel=0.03)


def test_in_a_population_it_gives_what_the_bid_then_gets_in_requests():
    market, plan, advertiser = launch_market(), launch_plan(), 10
    bid = 1.3 * market.advertisers[advertiser].scale * market.advertisers[advertiser].prior.means
    many = replace(market, bidders=Counts.of({2: 0.5, 6: 0.5}))
    name, values = market.advertisers[advertiser].name, dict(zip(market.segments.names, bid))  # noqa: B905
    total = quote(plan, name, {"values": values}, market=many).rows()[-1]
    # The same bid among rivals that are drawn one at a time, so that none is dropped as a repeat.
    singles = draw_requests(replace(many, bidders=Counts.of({1: 1.0})), 400_000)
    offsets = np.append(0, np.cumsum(np.tile([2, 6], 50_000)))
    requests = replace(singles.between(0, 100_000), offsets=offsets)
    requests = replace(
        requests,
        advertisers=singles.advertisers,
        qualities=singles.qualities,
        values=singles.values,
    )
    its_bids = requests.advertisers == advertiser
    requests.values[its_bids] = bid
    sales = run_plan(plan, requests, np.random.default_rng(0))
    assert total["clicks"] == pytest.approx(1000 * sales.clicks[its_bids].mean(), rel=0.05)
    assert total["spend"] == pytest.approx(1000 * sales.spend[its_bids].mean(), rel=0.05)


def test_a_segment_with_few_rivals_has_no_figures_and_is_in_no_total():
    shown, withheld, total = quote_in(roster(6, specialists=2), "n5", 0.8).rows()
    assert withheld["withheld"] and withheld["spend"] is withheld["spend_today"] is None
    assert (total["spend"], total["spend_today"]) == (shown["spend"], shown["spend_today"])


def test_no_quote_describes_a_lone_or_dominant_rival():
    crowd = roster(8)
    giant = replace(crowd.advertisers[1], scale=20.0)
    dominated = replace(crowd, advertisers=(crowd.advertisers[0], giant, *crowd.advertisers[2:]))
    for market in (roster(1), roster(2), roster(3), dominated):
        with pytest.raises(InputError, match="would describe a single rival"):
            quote_in(market, "n0", 0.8)
    assert quote_in(dominated, "n1", 0.8).rows()[0]["clicks_today"] > 0


def test_the_command_finds_the_market_beside_the_plan_and_takes_each_form_of_bid(ibpa, tmp_path):
    build_plan(roster(4), "scalar").save("plan.ibpa")
    assert "none lies beside the plan" in ibpa("quote", "plan.ibpa", "n0", 0.8).stderr
    roster(4).save("market.npz")
    (tmp_path / "bid.json").write_text(text := json.dumps({"values": {"a": 0.8, "b": 0.8}}))
    expected = quote("plan.ibpa", "n0", 0.8)
    for bid in (0.8, text, "bid.json"):
        assert ibpa("quote", "plan.ibpa", "n0", bid, "--json").json == expected.rows()
    assert "Per click today" in ibpa("quote", "plan.ibpa", "n0", 0.8).stdout
    assert "few rivals" in repr(expected) and len(expected.to_frame()) == 3
    for bid, words in (("nan", "unusable base"), ("1,5", "no number"), ("{}", "two forms")):
        answer = ibpa("quote", "plan.ibpa", "n0", bid)
        assert answer.status == 2 and words in answer.stderr
