"""Requests that name a context, a value level or several ads, on every surface."""

import json
from dataclasses import replace
from functools import cache
from unittest import mock

import numpy as np
import pandas as pd
import pytest

from ibpa_assets.auction import Plan
from ibpa_assets.auction.building import scalar_plan
from ibpa_assets.auction.fee_plans import FeeTerms, fee_plans
from ibpa_assets.auction.plan import branches_of
from ibpa_assets.auction.plan_parts import for_contexts
from ibpa_assets.cli.online import menu
from ibpa_assets.errors import InputError
from ibpa_assets.market import Counts, Distribution, read_market
from ibpa_assets.market.contexts import Contexts
from ibpa_assets.mlflow_model import PlanModel
from ibpa_assets.pricing import CurveSettings
from ibpa_assets.serving import Auctioneer
from ibpa_assets.serving.loaded_plan import LoadedPlan
from ibpa_assets.serving.quotes import quote
from ibpa_assets.serving.replay import replay_log
from tests.serving.plans import EXAMPLES, REQUESTS, example_plan, serving
from tests.serving.test_quotes import roster

USUAL = np.full(3, -1)
CONTEXTS = Contexts(
    ("red shoes", "socks"), np.ones(3), np.array([4.0, 0.5, 1.0]), np.zeros(3), USUAL, USUAL
)
MARKET = replace(read_market(EXAMPLES / "specialists.toml"), contexts=CONTEXTS)
SPORT = "mobile|sport"


@cache
def plan():
    return for_contexts(example_plan(), MARKET)


def request(level=1.0, **more):
    amounts = {"game-1": 2.4, "bank-1": 2.0, "retailer-1": 1.1}
    bids = [{"advertiser": name, "base": level * amount} for name, amount in amounts.items()]
    return {"segment": SPORT, "bids": bids, **more}


def run(plan, request):
    return Auctioneer(plan, seed=0).run(request)


def prices(outcome):
    return np.array([winner["price_per_click"] for winner in outcome["winners"]])


def test_an_outcome_says_when_the_context_was_unseen_and_what_ran():
    usual = run(example_plan(), request())
    assert prices(usual).any()
    assert run(example_plan(), request(context="red shoes")) == usual
    for name in ("red shoes", "red\u00a0shoes "):
        known = run(plan(), request(4, context=name))
        assert known.keys() == usual.keys()
        assert prices(known) == pytest.approx(4 * prices(usual))
    for more in ({}, {"context": "hats"}, {"context": ""}):
        unseen = run(plan(), request(**more))
        assert (unseen["unseen_context"], unseen["mechanism"]) == (True, "GSP-logged")
    brought = run(plan(), request(8, context="hats", value_level=8))
    assert brought.keys() - usual.keys() == {"unseen_context"}
    assert prices(brought) == pytest.approx(8 * prices(usual))


@pytest.mark.parametrize("level", [0, -1, float("nan"), float("inf"), "high"])
def test_an_unusable_value_level_is_refused(level):
    with pytest.raises(InputError, match="value_level"):
        run(plan(), request(value_level=level))


def ads(*bids):
    return {
        "segment": "a",
        "explain": True,
        "bids": [{"advertiser": a, "ad": ad, "base": base} for a, ad, base in bids],
    }


def test_an_advertiser_wins_several_slots_and_is_priced_by_its_rivals_alone():
    market = replace(roster(3), slot_effects=np.array([1.0, 0.5]))
    (vcg,) = fee_plans(market, [FeeTerms(0.0, 0.0)])
    outcome = run(vcg, ads(("n0", "x", 0.9), ("n1", None, 0.2), ("n0", "y", 0.8)))
    assert [(w["advertiser"], w["ad"]) for w in outcome["winners"]] == [("n0", "x"), ("n0", "y")]
    assert prices(outcome).max() == pytest.approx(0.2)
    assert [step.get("ad") for step in outcome["explanation"]] == ["x", None, "y"]


@pytest.mark.parametrize(("ad", "message"), [("x", "twice for ad 'x'"), (None, r"twice\.")])
def test_the_same_ad_cannot_bid_twice(ad, message):
    (vcg,) = fee_plans(roster(3), [FeeTerms(0.0, 0.0)])
    with pytest.raises(InputError, match=message):
        run(vcg, ads(("n0", ad, 0.9), ("n0", "y", 0.5), ("n0", ad, 0.8)))


def test_the_server_counts_unseen_contexts_and_its_log_replays(tmp_path, monkeypatch):
    monkeypatch.delenv("IBPA_SECRET", raising=False)
    plan().save(tmp_path / "plan.ibpa")
    twice = [{"advertiser": "game-1", "ad": ad, "base": 9} for ad in "xy"]
    bodies = [request(context=name, explain=True) for name in ("socks", "hats", "caps", None)]
    bodies += [request(value_level=2, context="socks"), request(context="red shoes", bids=twice)]
    with serving(tmp_path, log=tmp_path / "log", seed=0) as client:
        outcomes = client.post("/auctions", json=bodies).json()
        metrics, api = client.get("/metrics").text, client.get("/openapi.json").json()
        repeated = b'{"context":"socks","context":"hats",' + json.dumps(REQUESTS[0]).encode()[1:]
        assert "twice" in client.post("/auction", content=repeated).json()["error"]
    auctioneer = Auctioneer(plan(), seed=0)
    assert outcomes == [auctioneer.run(body) for body in bodies]
    assert 'ibpa_unseen_context_auctions_total{context="unknown"} 2.0' in metrics
    assert 'ibpa_unseen_context_auctions_total{context="missing"} 1.0' in metrics
    schemas = api["components"]["schemas"]
    assert {"context", "value_level"} <= schemas["AuctionRequest"]["properties"].keys()
    assert "ad" in schemas["Bid"]["properties"].keys() & schemas["ShownAd"]["properties"].keys()
    replay = replay_log(tmp_path / "log")
    assert (replay.decisions, replay.reproduced, replay.rounded) == (6, True, 0)
    model = PlanModel(str(tmp_path / "plan.ibpa"))
    assert model.predict(pd.DataFrame(bodies), {"seed": 0}) == outcomes


def test_warming_up_runs_every_branch():
    with mock.patch.object(Plan, "run", autospec=True, side_effect=Plan.run) as ran:
        LoadedPlan(plan()).warm_up()
    assert {call.args[0] for call in ran.call_args_list} == set(branches_of(plan()))


def test_a_menu_is_in_the_money_of_its_context(tmp_path, capsys):
    plan().save(tmp_path / "plan.ibpa")
    menu(tmp_path / "plan.ibpa", "game-1", context="red shoes", json=True)
    dear, usual = json.loads(capsys.readouterr().out), Auctioneer(plan()).menu("game-1")
    assert dear[-1]["prices"] == pytest.approx({k: 4 * v for k, v in usual[-1]["prices"].items()})


def test_a_quote_in_a_context_has_its_level_its_crowd_its_segments_and_its_reserve():
    """At level 4, a value of 4v beats two U[0,4] rivals with chance v^2, and pays max(2, best)."""
    contexts = replace(
        CONTEXTS,
        crowd_of=np.array([0, -1, -1]),
        mix_of=np.array([0, -1, -1]),
        crowds=(Counts.of({3: 1.0}),),
        mixes=np.array([[0.9, 0.1]]),
    )
    market = replace(
        roster(8),
        bidders=Counts.of({6: 1.0}),
        reserves=(Distribution.points([0.5]),) * 2,
        reserve_elasticity=1.0,
        distinct=True,
        contexts=contexts,
    )
    optimal, value = scalar_plan(market, market.segments.full, CurveSettings(), 0), 0.8
    bid = {"values": {"a": 4 * value}}
    row = quote(optimal, "n0", bid, market=market, context="red shoes").rows()[0]
    assert (row["clicks"], row["clicks_today"]) == pytest.approx([900 * value**2] * 2, rel=0.03)
    price = 4 * (2 / 3 * value + 0.5**3 / 3 / value**2)
    assert row["price_per_click_today"] == pytest.approx(price, rel=0.01)
    assert row["price_per_click"] == pytest.approx(price, rel=0.02)
