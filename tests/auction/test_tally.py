import numpy as np
from numpy.testing import assert_allclose

from ibpa_assets.auction.batch import DRAWS, Auctions, Inventory, Outcomes
from ibpa_assets.auction.tally import tally_auctions, tally_bids, tally_first_bids

INVENTORY = Inventory(
    probabilities=np.full(2, 0.5),
    click_effects=np.array([1.0, 2.0]),
    slot_effects=np.array([1.0, 0.5]),
    rough_probabilities=np.full(2, 0.5, np.float32),
)
# Three bids in segment 1, an auction with no bids, and two bids in segment 0.
AUCTIONS = Auctions(
    offsets=np.array([0, 3, 3, 5]),
    segments=np.array([1, 0, 0]),
    slots=np.array([2, 2, 1]),
    reserves=np.zeros(3),
    advertisers=np.arange(5),
    qualities=np.array([0.1, 0.2, 0.3, 0.4, 0.5]),
    values=np.array([[9.0, 5.0], [9.0, 1.0], [9.0, 4.0], [2.0, 9.0], [1.0, 9.0]]),
    uniforms=np.zeros((5, DRAWS)),
)
OUTCOMES = Outcomes.blank(5)._replace(
    slots=np.array([2, 0, 1, 1, 0]),
    shown=np.array([0.75, 0.0, 1.0, 1.0, 0.0]),
    prices=np.array([2.0, 0.0, 3.0, 2.5, 0.0]),
)
# Clicks, spend, utility and withheld clicks.
THROTTLED = (
    0.075,
    0.15,
    0.225,
    0.025,
)  # 75% of 0.5 * 0.1 * 2 clicks, at 2 for a value of 5
TOP = 0.6, 1.8, 0.6, 0  # 1 * 0.3 * 2 clicks, at 3 for a value of 4
OVERPAYING = 0.4, 1.0, -0.2, 0  # 1 * 0.4 * 1 clicks, at 2.5 for a value of 2
NOTHING = 0, 0, 0, 0


def rows(tally):
    return np.column_stack([tally.clicks, tally.spend, tally.utility, tally.withheld])


def test_each_bid_gets_what_the_formula_gives():
    tally = tally_bids(INVENTORY, AUCTIONS, OUTCOMES)
    assert_allclose(rows(tally), [THROTTLED, NOTHING, TOP, OVERPAYING, NOTHING])


def test_an_auction_sums_its_bids():
    tally = tally_auctions(INVENTORY, AUCTIONS, OUTCOMES)
    assert_allclose(rows(tally), [(0.675, 1.95, 0.825, 0.025), NOTHING, OVERPAYING])


def test_an_auction_with_no_bids_does_not_take_the_next_ones_first():
    tally = tally_first_bids(INVENTORY, AUCTIONS, OUTCOMES)
    assert_allclose(rows(tally), [THROTTLED, NOTHING, OVERPAYING])


def test_a_single_row_of_values_serves_every_bid():
    auctions = AUCTIONS._replace(values=np.array([[3.0, 6.0]]))
    utility = tally_first_bids(INVENTORY, auctions, OUTCOMES).utility
    assert_allclose(utility, [0.075 * (6 - 2), 0, 0.4 * (3 - 2.5)])
