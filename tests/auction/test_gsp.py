from dataclasses import replace

import numpy as np
import pytest

from ibpa_assets.auction import Gsp
from ibpa_assets.counterfactual import simulate
from ibpa_assets.market import Distribution
from tests.auction.batches import drawn, one_auction
from tests.markets import U, random_market, roster


def payments(equilibrium, values, effects=(1.0, 0.5), **auction):
    market = roster(U(), bidders=len(values), slot_effects=effects)
    out = Gsp.logged(market, equilibrium).run(one_auction(values, len(effects), **auction))
    return (200 * np.append(0, effects)[out.slots] * out.prices).tolist()


def test_the_lowest_equilibrium_pays_as_vcg():
    assert payments("lowest", [10, 4, 2]) == [600, 200, 0]


def test_the_highest_equilibrium_prices_the_last_slot_as_the_lowest_does():
    assert payments("highest", [10, 4, 2]) == [1200, 200, 0]
    assert payments("highest", [10, 4], effects=(1.0,)) == [800, 0]


def test_a_reserve_per_click_excludes_and_is_a_floor_whatever_the_quality():
    assert payments("lowest", [10, 4, 2], reserve=3.0) == [700, 300, 0]
    assert payments("lowest", [10, 4, 2], reserve=3.0, qualities=[2, 1, 9]) == [600, 300, 0]


@pytest.mark.parametrize("equilibrium", ["lowest", "highest"])
def test_nobody_envies_another_slot(equilibrium):
    market = roster(U(), bidders=6, slot_effects=(1.0, 0.7, 0.7, 0.2))
    auctions = drawn(market, 500)
    out = Gsp.logged(market, equilibrium).run(auctions)
    values, slots, prices = (x.reshape(500, 6) for x in (auctions.values, out.slots, out.prices))
    effects = np.append(0, market.slot_effects)[slots]
    utilities = effects[:, None, :] * (values[:, :, None] - prices[:, None, :])
    assert (np.diagonal(utilities, axis1=1, axis2=2) >= utilities.max(axis=2) - 1e-12).all()


def test_tuned_reserves_are_myersons():
    market = roster(U(), U(0, 0.4), Distribution.points([1, 3], [0.6, 0.4]), bidders=1)
    tuned = Gsp.optimised(market, market.segments.full, per_click=True)
    np.testing.assert_allclose(tuned.reserves, [0.5, 0.2, 3], rtol=0.06)
    assert tuned.reserves[2] == 3


@pytest.mark.parametrize("per_click", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_no_other_reserve_earns_more(seed, per_click):
    market = random_market(seed, most_bidders=6)
    best = Gsp.optimised(market, market.segments.full, per_click=per_click, auctions=100_000)
    others = {str(f): replace(best, reserves=best.reserves * f) for f in (0, 0.7, 0.9, 1.1, 1.4)}
    result = simulate(market, {"best": best, **others}, 100_000)
    assert max(result.uplift(name, "best")[0] for name in others) < 0.003


@pytest.mark.parametrize("equilibrium", ["lowest", "highest"])
def test_tied_bidders_pay_their_bid_and_win_equally_often(equilibrium):
    market = roster(U(), bidders=3)
    auctions = drawn(market, 10_000)
    auctions.values[:, 0] = np.tile([10, 10, 5], 10_000)
    out = Gsp.logged(market, equilibrium).run(auctions)
    assert set(out.prices[out.slots == 1]) == {10}
    np.testing.assert_allclose(out.slots.reshape(-1, 3).mean(axis=0), [0.5, 0.5, 0], atol=0.02)


@pytest.mark.parametrize("equilibrium", ["lowest", "highest"])
def test_the_only_bidder_above_the_reserve_pays_the_reserve(equilibrium):
    assert payments(equilibrium, [10, 2], effects=(1.0,), reserve=3.0) == [200 * 3, 0]
