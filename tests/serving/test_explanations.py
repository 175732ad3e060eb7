"""An advertiser can check its price from the explanation, as docs/how-to/serving.md says."""

import numpy as np
import pytest

from ibpa_assets.serving import Auctioneer
from tests.serving.plans import example_plan, serving

# Without atoms, no menu sells a share of a segment.
SMOOTH = 'distribution = "uniform", scale = 0.3'


def random_requests(plan, count):
    rng, names = np.random.default_rng(0), plan.segments.names
    for _ in range(count):
        bidders = rng.permutation(plan.names)[: rng.integers(1, 7)]
        values = rng.uniform(0, 2.5, (len(bidders), len(names)))
        bids = [
            {"advertiser": str(name), "values": dict(zip(names, row.tolist(), strict=True))}
            for name, row in zip(bidders, values, strict=True)
        ]
        yield {"segment": str(rng.choice(names)), "bids": bids, "explain": True}


def open_prices(tariffs, rival_score, has_menu):
    """From the terms in the advertiser's first tariff. Without them nothing has an open price."""
    terms = tariffs[0].get("above_prior", {"least_prices": {}})
    prices = {}
    for name, least in terms["least_prices"].items():
        at_bar = terms["prices_at_bar"][name]
        least = least if has_menu else min(least, at_bar)
        prices[name] = max(least, at_bar * rival_score / terms["bar"])
    return prices


def layer_price(plan, menu, beside, values, segment):
    """The price per click from the menu if it is bought there, or else at the open price."""
    capped = {name: min(value, beside.get(name, np.inf)) for name, value in values.items()}
    price = menu_price(plan, menu, capped, segment) if menu else None
    return beside[segment] if price is None and capped[segment] < values[segment] else price


def menu_price(plan, menu, values, segment):
    """The price per click under an additive menu, or None if it is not bought."""
    chance = dict(zip(plan.segments.names, plan.segments.probabilities, strict=True))
    clicks = dict(zip(plan.segments.names, plan.segments.click_effects, strict=True))
    bought = [name for name, price in menu["prices"].items() if values[name] >= price]
    payment = menu["entry_fee"] + sum(chance[t] * clicks[t] * menu["prices"][t] for t in bought)
    worth = sum(chance[t] * clicks[t] * values[t] for t in bought)
    if segment not in bought or payment > worth:
        return None
    if plan.billing == "proportional":
        return values[segment] * payment / worth
    return payment / sum(chance[t] for t in bought) / clicks[segment]


@pytest.mark.parametrize("rule", ["matched", "published"])
def test_prices_follow_from_the_published_menus(rule):
    plan = example_plan(rule=rule, old="points = [0, 0.3], weights = [0.7, 0.3]", new=SMOOTH)
    auctioneer, checked = Auctioneer(plan, seed=0), 0
    for request in random_requests(plan, 150):
        outcome = auctioneer.run(request)
        steps = outcome["explanation"]
        shown = {s["advertiser"]: (s["slot"], s["price_per_click"]) for s in steps if s["shown"]}
        assert shown == {
            ad["advertiser"]: (ad["slot"], ad["price_per_click"]) for ad in outcome["winners"]
        }
        for bid, step in zip(request["bids"], steps, strict=True):
            tariffs, kept = auctioneer.menu(bid["advertiser"]), []
            for layer in step["layers"]:
                menu, rival_score = layer["menu"], layer["rival_score"]
                if menu:
                    listed = [t for t in tariffs if t["quantile"] == layer["critical_quantile"]][-1]
                    assert menu.items() <= listed.items() and listed["score"] >= rival_score
                else:
                    assert tariffs[0]["score"] <= rival_score
                assert step["score"] >= rival_score
                beside = open_prices(tariffs, rival_score, bool(menu))
                assert layer.get("open_prices", beside) == pytest.approx(beside, rel=1e-4)
                price = layer_price(plan, menu, beside, bid["values"], request["segment"])
                kept += [(price, layer["height"])] if price is not None else []
            if kept:
                prices, heights = zip(*kept, strict=True)
                mean = np.average(prices, weights=heights)
                assert step["price_per_click"] == pytest.approx(mean, rel=1e-4)
                checked += 1
            share = sum(h for _, h in kept) / plan.slot_effects[(step["slot"] or 1) - 1]
            assert step["chance_shown"] == pytest.approx(share)
    assert checked > 100


@pytest.mark.parametrize(
    "choice", [{"rule": "resampled"}, {"rule": "scalar"}, {"menus": "bundles"}], ids=str
)
def test_every_kind_of_plan_is_served_and_explained(choice, tmp_path, ibpa):
    plan = example_plan("unequal-segments", **choice)
    plan.save(tmp_path / "plan.ibpa")
    requests, auctioneer = list(random_requests(plan, 20)), Auctioneer(plan, seed=2)
    with serving(tmp_path, seed=2) as client:
        outcomes = client.post("/auctions", json=requests).json()
    assert outcomes == [auctioneer.run(request) for request in requests]
    assert sum(len(outcome["winners"]) for outcome in outcomes) > 10
    for options in ([], ["--level=1"]):
        assert ibpa("menu", "plan.ibpa", "acme-1", *options).status == 0
