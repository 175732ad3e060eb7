import numpy as np
import pytest

from ibpa_assets.estimation.bidders.prices_paid import match_prices
from ibpa_assets.estimation.replay import price_factor, replay
from tests.estimation.logs import log_of

LOG = log_of([10, 3, 2], [10, 1], [1], slots=2, reserve=[0, 4, 4], quality=[1, 2, 1, 0.5, 1, 1])


def test_gsp_charges_the_least_that_keeps_the_place():
    outcome = replay(LOG, [1, 0.5])
    assert outcome.slot.tolist() == [1, 2, 0, 1, 0, 0]
    assert outcome.price_per_click.tolist() == [6, 1, 0, 4, 0, 0]
    assert outcome.spend.tolist() == [6, 1, 0, 2, 0, 0]


def test_first_price_charges_the_bid():
    assert replay(LOG, [1, 0.5], "first-price").spend.tolist() == [10, 3, 0, 5, 0, 0]


def test_the_price_factor_is_one_for_bids_that_pay_what_vcg_does():
    """Values 10, 4 and 2, with 200 and 100 clicks, have the VCG payments 600 and 200."""
    values = np.array([10, 4, 2.0])
    assert price_factor(log_of([10, 3, 2], slots=2), values, [200, 100], "gsp") == 1
    assert price_factor(log_of(values, slots=2), values, [200, 100], "gsp") == 1000 / 800


@pytest.mark.parametrize("pricing", ["gsp", "first-price"])
def test_prices_paid_match_only_the_rule_that_made_them(pricing):
    matches = match_prices(LOG, replay(LOG, [1, 1], pricing).price_per_click)
    assert {name: match.share for name, match in matches.items()} == {
        name: float(name == pricing) for name in ("gsp", "first-price")
    }


def test_a_price_on_every_row_is_the_winners_and_a_price_for_a_loser_alone_is_a_mismatch():
    log = log_of([5, 3], [5, 3])
    assert match_prices(log, np.array([3, 3, 0, 3.0]))["gsp"].share == 0.5


def test_an_ad_is_never_priced_by_another_of_its_advertisers_ads():
    log = log_of([9, 7, 4, 3], [9, 7], [9, 7], slots=3, advertiser=[0, 0, 1, 0, 0, 0, -1, -1])
    outcome = replay(log, [1, 0.5, 0.2])
    assert outcome.slot.tolist() == [1, 2, 3, 0, 1, 2, 1, 2]
    assert outcome.price_per_click.tolist() == [4, 4, 3, 0, 0, 0, 7, 0]
