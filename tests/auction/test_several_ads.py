"""An advertiser may have several ads, and none is priced by another of its own."""

from dataclasses import replace

import numpy as np
import pytest

from ibpa_assets.auction import Gsp
from ibpa_assets.auction.batch import select
from ibpa_assets.auction.building import todays_plan
from ibpa_assets.market import Counts
from tests.auction import twin
from tests.auction.batches import drawn, one_auction
from tests.auction.test_plan import MARKET, plan_for
from tests.markets import U, roster

NAMES = ["matched", "published", "scalar", "lowest", "highest", "truthful", "served"]


def mechanism(name):
    if name == "served":
        return todays_plan(MARKET)
    return plan_for(name) if name in NAMES[:3] else Gsp.logged(MARKET, name)


def with_owners(size):
    """Nine ads of three advertisers, so that a winner's rivals may rank far down."""
    auctions, rng = (
        drawn(replace(MARKET, bidders=Counts.of({9: 1.0})), size),
        np.random.default_rng(0),
    )
    owners = rng.choice(3, 9 * size, p=[0.6, 0.25, 0.15])
    return auctions._replace(values=rng.lognormal(0, 0.8, auctions.values.shape), owners=owners)


@pytest.mark.parametrize("name", NAMES)
def test_an_ad_pays_as_if_its_advertisers_lower_ads_were_absent(name):
    auctions, ours = with_owners(400), mechanism(name)
    outcomes, every = ours.run(auctions), np.ones(400, bool)
    reference = Gsp.logged(MARKET, "truthful") if name == "served" else ours
    for slot in (1, 2, 3):
        is_winner = outcomes.slots == slot
        owner = np.where(is_winner, auctions.owners, -1).reshape(-1, 9).max(axis=1).repeat(9)
        stays = (auctions.owners != owner) | ((outcomes.slots > 0) & (outcomes.slots <= slot))
        expected = twin.run(reference, select(auctions, every, stays))
        assert is_winner.sum() > 200
        for got, wanted in zip(outcomes, expected, strict=False):
            np.testing.assert_allclose(got[is_winner], wanted[is_winner[stays]], rtol=1e-6)


@pytest.mark.parametrize("name", NAMES)
def test_owners_that_all_differ_change_nothing(name):
    auctions = with_owners(200)
    apart = mechanism(name).run(auctions._replace(owners=np.arange(1800)))
    unnamed = mechanism(name).run(auctions._replace(owners=np.zeros(0, np.int64)))
    np.testing.assert_array_equal(apart, unnamed)


@pytest.mark.parametrize("name", NAMES)
def test_lowering_an_advertisers_other_ads_leaves_the_price_of_its_top_one(name):
    auctions = with_owners(400)
    before = mechanism(name).run(auctions)
    is_top = before.slots == 1
    owner = np.where(is_top, auctions.owners, -1).reshape(-1, 9).max(axis=1).repeat(9)
    auctions.values[(auctions.owners == owner) & ~is_top] *= 0.5
    np.testing.assert_array_equal(
        mechanism(name).run(auctions).prices[is_top], before.prices[is_top]
    )


def test_vickreys_prices_for_two_units():
    """The ads of 10 and 8 push the rivals of 5 and 2 down, and pay what those lose."""
    market = roster(U(), bidders=4, slot_effects=(1.0, 0.5))
    auction = one_auction([10, 8, 5, 2], 2)._replace(owners=np.array([0, 0, 1, 2]))
    prices = Gsp.logged(market, "lowest").run(auction).prices
    assert prices.tolist() == pytest.approx([0.5 * 5 + 0.5 * 2, 5, 0, 0])
    assert prices[0] + 0.5 * prices[1] == pytest.approx(5 + 0.5 * 2)


@pytest.mark.parametrize("name", ["matched", "scalar", "served"])
def test_an_explanation_shows_the_rival_that_set_each_price(name):
    values = np.outer([90, 80, 70, 60, 50, 40], np.ones(4))
    draws, owners = np.full((6, 4), 0.5), np.array([0, 0, 0, 0, 1, 2])
    steps = mechanism(name).explain(0, [5] * 6, values, draws, owners=owners)
    rivals = [steps[4]["score"], steps[5]["score"], 0.0]
    for slot, step in enumerate(steps[:3]):
        if name == "served":
            assert (step["next_score"], step["price_per_click"]) == (rivals[0], 50)
        else:
            assert [layer["rival_score"] for layer in step["layers"]] == rivals[: 3 - slot]
    assert steps[2]["price_per_click"] == pytest.approx(50)
