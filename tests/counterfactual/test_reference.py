"""Revenues known in closed form."""

from dataclasses import replace

import numpy as np
import pytest

from ibpa_assets.auction import build_plan
from ibpa_assets.counterfactual import (
    Study,
    clearing_prices,
    design_mechanisms,
    ex_ante_bound,
    simulate,
)
from ibpa_assets.market import Counts, Distribution
from ibpa_assets.pricing import CurveSettings, fit_curves
from tests.markets import NOTHING, QUICK, U, fitted, roster, two_specialists
from tests.optimum import optimal_revenue

WITHIN = 3e-3
FINE = replace(QUICK, levels=100, scoring_draws=32768, refinements=0)


def revenues(market, names, curves=None, settings=FINE, auctions=2_000_000):
    mechanisms = design_mechanisms(market, Study(settings, mechanisms=names), curves=curves)
    return [row["revenue"] for row in simulate(market, mechanisms, auctions).metrics()]


def test_two_of_the_papers_bidders():
    market, curves = fitted("paper")
    names = ("IBPA", "IBPA-matched", "IBPA-resampled", "OPT-SB-FD", "GSP-FD", "GSP-tuned")
    np.testing.assert_allclose(
        revenues(market, names, curves), [0.44518] * 3 + [5 / 12] * 3, WITHIN
    )


def test_one_bidder_under_full_and_null_disclosure():
    names = ("OPT-SB-FD", "OPT-SB-ND", "GSP-FD", "GSP-ND")
    np.testing.assert_allclose(revenues(roster(U(), U()), names), [0.25, 0.27217] * 2, WITHIN)


def test_myerson_with_unequal_segments():
    assert revenues(fitted("unequal")[0], ("OPT-SB-FD",)) == pytest.approx([0.42875], rel=WITHIN)


def test_the_best_bic_revenue_with_values_of_one_or_two():
    market = roster(*[Distribution.points([1, 2])] * 2, bidders=2)
    assert optimal_revenue(market) == pytest.approx(3.1875 / 2, rel=1e-6)
    (found,) = revenues(market, ("IBPA-matched",), settings=CurveSettings("lotteries", levels=32))
    assert 0.97 * 3.1875 / 2 < found < 3.1875 / 2 * (1 + WITHIN)


def test_matching_specialists_one_by_one_loses_and_matching_their_population_does_not():
    names = ("IBPA-matched", "OPT-SB-FD")
    # This revenue is the noisiest here. So many auctions make the tolerance six standard errors.
    one_by_one = revenues(two_specialists(), names, auctions=8_000_000)
    np.testing.assert_allclose(one_by_one, [5 / 24, 1 / 4], WITHIN)
    # Two bidders, of whom none, one or both want the segment.
    myerson = 0.5 * 1 / 4 + 0.25 * 5 / 12
    np.testing.assert_allclose(revenues(two_specialists(Counts.of({2: 1})), names), myerson, WITHIN)


@pytest.mark.parametrize("bidders", [None, Counts.of({4: 1})])
@pytest.mark.parametrize(
    ("effects", "each"), [((1.0,), 1 / 4), ((1.0, 0.5), 3 / 8), ((1, 1, 1), 0.5)]
)
def test_the_bound_splits_the_slots_evenly_among_equal_bidders(bidders, effects, each):
    market = replace(roster(U(), bidders=4, slot_effects=effects), bidders=bidders)
    assert ex_ante_bound(market, fit_curves(market, FINE)) == pytest.approx(
        4 * each * (1 - each), rel=1e-3
    )


def test_the_bound_gives_no_bidder_more_than_the_top_slot():
    market = roster(Distribution.points([1.0]), bidders=2, slot_effects=(1.0, 0.5))
    strong = replace(market.advertisers[0], quality=10.0)
    market = replace(market, advertisers=(strong, market.advertisers[1]))
    assert ex_ante_bound(market) == pytest.approx(10 + 0.5, rel=1e-4)


def test_the_clearing_price_is_the_marginal_virtual_value():
    market = roster(U(), NOTHING, bidders=2)
    rich, poor = clearing_prices(market, fit_curves(market, FINE))
    # The rival's quantile q, up to 1/2, sets a price of 1 - 2q on q of the inventory.
    assert rich["clearing_price"] == pytest.approx((1 / 24) / (3 / 8), rel=0.03)
    assert (rich["sold_share"], poor["sold_share"], poor["clearing_price"]) == (1, 0, 0)
    assert build_plan(market, settings=FINE).forecast[0] == pytest.approx(5 / 24, rel=WITHIN)
