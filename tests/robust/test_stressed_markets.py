from dataclasses import replace

import numpy as np
import pytest

from ibpa_assets.errors import InputError
from ibpa_assets.market import Advertiser
from ibpa_assets.robust import stresses_for
from ibpa_assets.robust.changes import with_values_times
from ibpa_assets.synthetic.markets import random_market
from tests.markets import U, roster


def by_name(market, doubt=1.0):
    return {scenario.name: scenario for scenario in stresses_for(market, doubt)}


def test_each_scenario_moves_what_it_names():
    market = random_market(0, advertisers=200)
    market = replace(market, newcomer=Advertiser("new", market.priors[0]))
    moved = {name: scenario.market for name, scenario in by_name(market).items()}
    assert moved["as estimated"].fingerprint == market.fingerprint
    assert moved["values times 0.7"].scales == pytest.approx(0.7 * market.scales)
    errors = np.log(moved["each advertiser misjudged"].scales / market.scales)[:-1]
    assert (errors.mean(), errors.std()) == pytest.approx((0, 0.25), abs=0.01)
    assert np.mean(moved["paced bids"].scales < market.scales) == pytest.approx(0.4, abs=0.01)
    assert moved["more correlation"].priors[0].correlation == 0.5
    assert moved["fewer bidders"].bidders.mean == pytest.approx(0.7 * market.bidders.mean)
    names = {advertiser.name for advertiser in market.advertisers}
    strangers = [a.name not in names for a in moved["newcomers"].advertisers]
    assert np.mean(strangers) == pytest.approx(0.2, abs=0.01)


def test_the_largest_advertiser_takes_its_bids_with_it():
    market = random_market(0, advertisers=3, kinds=1)
    first, second, third = market.advertisers
    market = replace(market, advertisers=(first, replace(second, scale=50.0), third))
    gone = by_name(market)["largest advertiser gone"].market
    assert gone.advertisers == (first, third)
    assert gone.bidders.mean == pytest.approx(market.bidders.mean * (1 - market.shares[1]))


def test_the_users_doubt_and_the_markets_multiply():
    scenarios = stresses_for(replace(random_market(0), doubt=0.25), doubt=2)
    doubted = [s.value_factor for s in scenarios if s.value_factor and s.within_doubt]
    assert doubted == pytest.approx([0.7**0.5, 0.9, 1, 1.1, 1.25**0.5], abs=1e-3)
    assert {0.7, 1.25} <= {s.value_factor for s in scenarios if not s.within_doubt}


def test_a_reading_fades_with_the_doubt():
    market = random_market(0)
    market = replace(market, readings={"bids": with_values_times(market, 0.64)})
    for doubt, factor in ((2, 0.64), (1, 0.64), (0.5, 0.8)):
        reading = by_name(market, doubt)["valuation rule bids"]
        assert reading.within_doubt
        assert reading.market.scales == pytest.approx(factor * market.scales)
    assert not by_name(market, 0.1)["valuation rule bids"].within_doubt


def test_a_lone_bidder_in_one_segment_has_only_errors_in_level():
    assert {scenario.kind for scenario in stresses_for(roster(U()))} == {"values"}


@pytest.mark.parametrize("doubt", [-0.1, 3.5, float("nan")])
def test_an_impossible_doubt_is_refused(doubt):
    with pytest.raises(InputError, match="doubt cannot be"):
        stresses_for(roster(U()), doubt)
