"""Today's auction and tuned reserves as plans, and a request's own reserve under any plan."""

import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ibpa_assets.auction import Gsp, Plan
from ibpa_assets.auction.building import todays_plan, tuned_plan
from ibpa_assets.counterfactual import simulate
from ibpa_assets.errors import InputError
from ibpa_assets.incentives.audit import audit
from ibpa_assets.serving import Auctioneer
from ibpa_assets.serving.replay import replay_log
from ibpa_assets.synthetic import random_market
from tests.learning.logs import launch_plan, write_log

MARKET = random_market(0, segments=8)
SEGMENT, NAMES = MARKET.segments.names[1], [each.name for each in MARKET.advertisers]
CENTS = st.integers(1, 300).map(lambda cents: cents / 100)


def request(bids, **fields):
    offers = [
        {"advertiser": NAMES[i], "base": bid, "quality": q} for i, (bid, q) in enumerate(bids)
    ]
    return {"segment": SEGMENT, "bids": offers, **fields}


@settings(max_examples=200, deadline=None, derandomize=True, database=None)
@given(
    st.lists(st.tuples(CENTS, CENTS), max_size=8, unique_by=lambda bid: round(bid[0] * bid[1], 9)),
    st.sampled_from(["gsp", "first-price"]),
    st.integers(1, 4),
    CENTS,
    st.none() | CENTS,
)
def test_winners_and_prices_follow_the_rule(bids, pricing, slots, reserve, own):
    plan = tuned_plan(replace(MARKET, pricing=pricing), np.full(8, reserve))
    winners = Auctioneer(plan).run(request(bids, slots=slots, reserve=own))["winners"]
    floor = max(reserve, own or 0)
    ranked = sorted(
        ((b * q, b, q, NAMES[i]) for i, (b, q) in enumerate(bids) if b >= floor), reverse=True
    )
    below = [score for score, *_ in ranked[1:]] + [0]
    expected = [
        (name, pytest.approx(bid if pricing == "first-price" else max(floor, score / quality)))
        for (_, bid, quality, name), score in zip(ranked[:slots], below, strict=False)
    ]
    assert [(ad["advertiser"], ad["price_per_click"]) for ad in winners] == expected


def test_it_is_saved_explained_logged_and_replayed(tmp_path):
    tuned_plan(replace(MARKET, newcomer=None), np.full(8, 0.5)).save(tmp_path / "tuned.ibpa")
    plan = Plan.load(tmp_path / "tuned.ibpa")
    assert (plan.rule, plan.mechanism, plan.tariffs(0)[0]["prices"][SEGMENT]) == (
        "gsp",
        "GSP-tuned",
        0.5,
    )
    body = request([(2.0, 1.0), (1.5, 0.5), (0.4, 9.0)], explain=True)
    body["bids"][0]["advertiser"] = "a newcomer"
    first, second = write_log(tmp_path / "log", plan, [body, body | {"reserve": 1.6}])
    steps = [
        (s["slot"], s["next_score"], s["price_per_click"], s["reserve"])
        for s in first["explanation"]
    ]
    assert steps == [(1, 0.75, 0.75, 0.5), (2, 0.0, 0.5, 0.5), (None, None, None, 0.5)]
    assert [ad["price_per_click"] for ad in second["winners"]] == [1.6]
    assert replay_log(tmp_path / "log").reproduced and json.dumps(first)


def test_on_a_markets_values_it_is_played_as_today_is_and_has_no_audit():
    both = {"plan": todays_plan(MARKET).for_market(MARKET), "today": Gsp.logged(MARKET)}
    assert simulate(MARKET, both, 2_000).uplift("plan", "today")[0] == pytest.approx(0)
    with pytest.raises(InputError, match="shade their bids"):
        audit(todays_plan(MARKET), MARKET)


def test_a_requests_reserve_is_a_floor_under_ibpa_too():
    bids, auctioneer = [(30.0, 0.01), (9.0, 0.01)], Auctioneer(launch_plan(), seed=0)
    free = auctioneer.run(request(bids))["winners"]
    floored = auctioneer.run(request(bids, reserve=10.0, explain=True))
    assert len(free) == 2 and all(ad["price_per_click"] < 10 for ad in free[1:])
    ((ad,), (_, excluded)) = floored["winners"], floored["explanation"]
    assert ad["advertiser"] == NAMES[0] and 10 <= ad["price_per_click"] <= 30
    assert (excluded["slot"], excluded["reserve"]) == (None, 10)
    for reserve in -1, float("nan"), "1":
        with pytest.raises(InputError, match="reserve"):
            auctioneer.run(request(bids, reserve=reserve))
