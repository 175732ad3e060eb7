"""Logs that the model did not draw, and a replay that shares no code with the product."""

from functools import cache

import numpy as np
import pandas as pd

import ibpa_assets as ibpa

QUICK = {
    "levels": 16,
    "draws": 1024,
    "auctions": 20_000,
    "workers": 1,
    "skip": ["audit", "bootstrap", "sensitivity"],
}
SLOT_EFFECTS, DAYS = (1.0, 0.6, 0.35), 10


def replayed(bids, reserves=None, first_price=False):
    """The winning row of each one-slot auction that sells, with its `price`."""
    floor = bids.get("reserve", 0.0) + 0 * bids.bid
    if reserves is not None:
        floor = np.maximum(floor, bids.segment.map(reserves))
    eligible = bids.assign(floor=floor).query("bid >= floor").sort_values("bid", ascending=False)
    second = eligible.groupby("auction_id").bid.shift(-1).fillna(0)
    price = eligible.bid if first_price else np.maximum(second, eligible.floor)
    return eligible.assign(price=price).drop_duplicates("auction_id")


def retailer(seed=0, auctions=6_000, keywords=16, advertisers=40, level_spread=0.0):
    """Standing bids, each a fixed share of a value. Large advertisers bid more, and more often.

    With a `level_spread`, every auction has a level of its own that all its bids follow.
    """
    rng = np.random.default_rng(seed)
    size = rng.lognormal(0, 0.3, advertisers)
    vectors = (
        size[:, None]
        * rng.lognormal(0, 0.4, keywords)
        * rng.lognormal(0, 0.35, (advertisers, keywords))
    )
    vectors = (vectors * (rng.random(vectors.shape) < 0.7)).round(2)
    presence = np.minimum(0.2 * size**2, 0.9)
    qualities = rng.lognormal(-4, 0.2, advertisers).round(5)
    keyword = rng.integers(keywords, size=auctions)
    auction, who = np.nonzero(
        (rng.random((auctions, advertisers)) < presence) & (vectors.T[keyword] > 0)
    )
    levels = rng.lognormal(0, level_spread, auctions)
    names = np.array([f"shop-{i:02}" for i in range(advertisers)])
    bids = pd.DataFrame(
        {
            "auction_id": auction,
            "time": pd.Timestamp("2026-03-02") + pd.to_timedelta(auction * DAYS // auctions, "D"),
            "segment": [f"kw-{t:02}" for t in keyword[auction]],
            "advertiser": names[who],
            "bid": vectors[who, keyword[auction]] * levels[auction],
            "quality": qualities[who],
            "slots": len(SLOT_EFFECTS),
        }
    )
    clicks = pd.DataFrame(
        [
            (name, slot, 10**7, round(10**7 * effect * quality))
            for name, quality in zip(names, qualities, strict=True)
            for slot, effect in enumerate(SLOT_EFFECTS, 1)
        ],
        columns=["advertiser", "slot", "impressions", "clicks"],
    )
    standing = {
        name: {"values": {f"kw-{t:02}": bid for t, bid in enumerate(vector) if bid}}
        for name, vector in zip(names.tolist(), vectors.tolist(), strict=True)
    }
    return bids, clicks, standing


@cache
def analysed_retailer():
    bids, clicks, standing = retailer()
    estimate = ibpa.estimate(bids, clicks, segment_by=["segment"])
    return bids, standing, estimate, ibpa.analyse(estimate, rule="robust", **QUICK)


def served(auctioneer, bids, with_bids=False):
    """Each logged auction as a request. Without `with_bids`, standing bids apply."""
    ads = []
    for auction, rows in bids.groupby("auction_id", sort=False):
        rows = rows.to_dict("records")
        request = {"segment": rows[0]["segment"], "bids": [], "reserve": rows[0].get("reserve")}
        for number, row in enumerate(rows):
            bid = {"advertiser": row.get("advertiser", str(number)), "quality": row.get("quality")}
            request["bids"].append(bid | ({"base": row["bid"]} if with_bids else {}))
        qualities = {bid["advertiser"]: bid["quality"] or 1 for bid in request["bids"]}
        for ad in auctioneer.run(request)["winners"]:
            clicks = SLOT_EFFECTS[ad["slot"] - 1] * qualities[ad["advertiser"]]
            ads.append(ad | {"auction_id": auction, "clicks": clicks})
    return pd.DataFrame(ads)
