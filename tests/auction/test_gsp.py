from dataclasses import replace

import numpy as np
import pytest

from ibpa_assets.auction import Gsp, reserves
from ibpa_assets.counterfactual import simulate
from ibpa_assets.errors import InputError
from ibpa_assets.market import Distribution
from ibpa_assets.market.pricing_rules import EQUILIBRIA, payment_of
from tests.auction.batches import drawn, one_auction
from tests.markets import U, random_market, roster


def payments(equilibrium, values, effects=(1.0, 0.5), pricing="gsp", **auction):
    market = replace(roster(U(), bidders=len(values), slot_effects=effects), pricing=pricing)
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


def test_truthful_gsp_bidders_pay_the_next_score_or_their_floor_for_the_whole_slot():
    assert payments("truthful", [10, 4, 2]) == [200 * 4, 100 * 2, 0]
    assert payments("truthful", [10, 4, 2], reserve=3.0) == [200 * 4, 100 * 3, 0]
    # Scores 20, 4 and 1. The winner needs 2 a click to keep its slot, which is under the reserve.
    assert payments("truthful", [10, 4, 1], reserve=3.0, qualities=[2, 1, 1]) == [600, 300, 0]


def test_truthful_first_price_bidders_pay_their_bids():
    auction = {"pricing": "first-price", "qualities": [2, 1, 9]}
    assert payments("truthful", [10, 4, 2], **auction) == [200 * 10, 0, 100 * 2]
    assert payments("truthful", [10, 4, 2], reserve=3.0, **auction) == [200 * 10, 100 * 4, 0]


def test_first_price_in_equilibrium_earns_what_its_closed_form_bids_pay():
    """Three uniform bidders for one slot bid 2/3 of their values, and the best has mean 3/4."""
    market = replace(roster(U(), bidders=3), pricing="first-price")
    (row,) = simulate(market, {"today": Gsp.logged(market)}, 100_000).metrics()
    assert row["revenue"] == pytest.approx(2 / 3 * 3 / 4, abs=4 * row["revenue_se"])


def test_first_price_has_no_highest_equilibrium():
    with pytest.raises(
        InputError, match=r"first price has no 'highest' equilibrium\. Use 'lowest'"
    ):
        payments("highest", [10, 4], pricing="first-price")


@pytest.mark.parametrize(
    ("pricing", "logged", "chosen", "played"),
    [
        ("gsp", None, None, "highest"),
        ("first-price", None, None, "lowest"),
        ("gsp", "truthful", None, "truthful"),
        ("first-price", "truthful", "lowest", "lowest"),
    ],
)
def test_bidders_play_as_chosen_or_else_as_the_market_says(pricing, logged, chosen, played):
    market = replace(roster(U(), bidders=2), pricing=pricing, equilibrium=logged)
    today = Gsp.logged(market, chosen)
    tuned = Gsp.optimised(market, market.segments.full, chosen, auctions=100)
    assert (today.pricing, today.equilibrium) == (pricing, played)
    assert (tuned.pricing, tuned.equilibrium) == ("gsp", played)


def test_the_best_reserve_for_truthful_bidders_follows_their_payments():
    """With two equal slots, the last winner pays the reserve and the other the lower value."""
    market = roster(U(), bidders=2, slot_effects=(1.0, 1.0))
    grid = np.linspace(0, 1, 1001)
    revenue = grid * (1 - grid**2) + (1 - grid) ** 2 * (1 + 2 * grid) / 3
    tuned = Gsp.optimised(market, market.segments.full, "truthful")
    assert tuned.reserves[0] == pytest.approx(grid[revenue.argmax()], abs=0.03)
    first_price = Gsp.optimised(market, market.segments.full, "truthful", pricing="first-price")
    assert first_price.reserves[0] == 0


@pytest.mark.parametrize("seed", range(5))
def test_the_lowest_payment_is_myersons_under_unequal_qualities_and_a_reserve(seed):
    """Myerson: payment = value * clicks(value) - the integral of clicks(z) from 0 to the value."""
    rng, steps, effects = np.random.default_rng(seed), 4000, np.array([1.0, 0.6, 0.25])
    values, qualities = rng.uniform(0.2, 1, 5), rng.lognormal(0, 0.8, 5)
    gsp = Gsp.logged(roster(U(), bidders=5, slot_effects=effects), "lowest")
    out = gsp.run(one_auction(values, 3, qualities.tolist(), reserve=0.4))
    assert np.count_nonzero(out.slots) == min(3, np.sum(values >= 0.4)) > 0
    for bidder in np.flatnonzero(out.slots):
        rivals = (values * qualities)[(values >= 0.4) & (np.arange(5) != bidder)]
        bids = (np.arange(steps) + 0.5) / steps * values[bidder]
        above = (rivals > qualities[bidder] * bids[:, None]).sum(axis=1)
        clicks = np.append(effects, [0, 0])[above] * (bids >= 0.4)
        myerson = values[bidder] * (clicks[-1] - clicks.mean())
        assert out.prices[bidder] * clicks[-1] == pytest.approx(myerson, abs=1 / steps)


def test_the_measured_price_factor_applies_to_bayes_nash_bidders_with_reserves_per_click():
    market = replace(roster(U(), bidders=2), price_factor=0.9)
    auction, told = one_auction([10, 4], 1), market.segments.full
    assert Gsp.logged(market, "lowest").run(auction).prices.tolist() == [0.9 * 4, 0]
    assert Gsp.logged(market, "truthful").run(auction).prices.tolist() == [4, 0]
    tuned = [Gsp.optimised(market, told, "lowest", per_click, 100) for per_click in (True, False)]
    assert [gsp.price_factor for gsp in tuned] == [0.9, 1]


@pytest.mark.parametrize("per_click", [False, True])
@pytest.mark.parametrize("equilibrium", EQUILIBRIA)
@pytest.mark.parametrize("seed", [0, 4])
def test_the_reserve_search_adds_up_what_the_auction_charges(seed, equilibrium, per_click):
    market = random_market(seed, most_bidders=9, discrete=seed == 4)
    auctions, segments = drawn(market, 300), len(market.segments)
    bids = auctions.values[:, 0] * (1 if per_click else auctions.qualities)
    grid = np.sort(np.concatenate([bids[:12], np.linspace(0, 3, 12)]))  # some sit exactly on a bid
    rules = reserves._Rules(market.slot_effects, int(payment_of("gsp", equilibrium)), per_click)
    searched = reserves._revenues(auctions, np.tile(grid, (segments, 1)), rules)
    gsp, effects = Gsp.logged(market, equilibrium), np.append(0, market.slot_effects)
    for point, reserve in enumerate(grid):
        at_reserve = replace(gsp, reserves=np.full(segments, reserve), per_click=per_click)
        out = at_reserve.run(auctions._replace(segments=0 * auctions.segments))
        charged = (effects[out.slots] * auctions.qualities) @ out.prices
        assert searched[0, point] == pytest.approx(charged, rel=1e-7, abs=1e-7)
