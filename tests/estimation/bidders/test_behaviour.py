"""Telling what kind of bidders made a log, and estimating standing ones."""

from dataclasses import replace

import numpy as np
import pytest

from ibpa_assets.errors import InputError
from ibpa_assets.estimation.bidders.behaviour import judge_bidders
from ibpa_assets.estimation.bidders.checks import advertiser_accounts, check_behaviour
from ibpa_assets.estimation.estimate import estimate_market
from ibpa_assets.estimation.options import EstimationOptions
from ibpa_assets.estimation.readings import estimate_with_readings
from ibpa_assets.estimation.replay import replay
from ibpa_assets.estimation.values.valuation import ValueReader
from ibpa_assets.market import Distribution
from ibpa_assets.synthetic import Traffic, draw_logs, labels_of, random_market
from ibpa_assets.synthetic.markets import with_anonymous_values
from tests.estimation.logs import hiding_low_bids, market_of, true_clicks, value_cdf

MARKET = random_market(1, segments=3)


def anonymous(correlation, advertisers=400, kinds=1):
    market = random_market(2, segments=6, advertisers=advertisers, kinds=kinds)
    return with_anonymous_values(market, correlation)


def judged(market, traffic, price_paid=None, log=None, **options):
    log = log or draw_logs(market, traffic, 0)[0]
    inputs = log, true_clicks(market), labels_of(market), EstimationOptions(**options)
    paid = price_paid and price_paid * replay(log, market.slot_effects, traffic.pricing)[1]
    return judge_bidders(*inputs, price_paid=paid), inputs


def warnings_of(judgement, inputs):
    log, clicks, _, options = inputs
    reader = ValueReader.of(log, clicks, options, judgement.behaviour)
    accounts = advertiser_accounts(log, reader, reader.bounds(log))
    return " ".join(check_behaviour(judgement, reader, accounts).warnings)


@pytest.mark.parametrize("slots", [2, 4, 8])
@pytest.mark.parametrize("played", ["highest", "mixed", "lowest", "bayes-nash", "truthful"])
def test_auto_takes_an_envy_free_rule_only_for_envy_free_logs(played, slots):
    traffic = Traffic(1500, played, distinct=False)
    judgement, _ = judged(random_market(1, segments=2, slots=slots), traffic)
    sealed = played in ("bayes-nash", "truthful")
    assert judgement.behaviour.rule.name == ("best-response" if sealed else "highest")
    assert judgement.standing_share == 0


def test_an_envy_free_rule_on_sealed_bids_is_obeyed_with_a_warning():
    judgement, inputs = judged(MARKET, Traffic(1500, "bayes-nash"), valuation_rule="intervals")
    assert judgement.behaviour.rule.name == "intervals"
    assert "break the envy-free conditions" in warnings_of(judgement, inputs)


def test_an_envy_free_rule_is_refused_under_first_price():
    with pytest.raises(InputError, match="is for GSP"):
        judged(MARKET, Traffic(50), valuation_rule="highest", pricing="first-price")


@pytest.mark.parametrize("pricing", ["gsp", "first-price"])
def test_prices_paid_tell_the_pricing_rule(pricing):
    judgement, inputs = judged(MARKET, Traffic(500, "bayes-nash", pricing=pricing), price_paid=1)
    assert judgement.behaviour.pricing == pricing
    assert not warnings_of(judgement, inputs)


def test_prices_that_the_replay_misses_are_warned_of():
    traffic = Traffic(500, "bayes-nash", pricing="first-price")
    assert "use --pricing first-price" in warnings_of(*judged(MARKET, traffic, 1, pricing="gsp"))
    with_fee = warnings_of(*judged(MARKET, traffic, 0.8, pricing="first-price"))
    assert "add up to 80%" in with_fee and "not the one that is replayed" in with_fee


def test_logs_too_thin_for_best_responses_say_so_and_still_give_a_market():
    judgement, inputs = judged(MARKET, Traffic(5, "truthful"), pricing="first-price")
    assert "only a lower bound" in warnings_of(judgement, inputs)
    assert estimate_market(*inputs, behaviour=judgement.behaviour).market.pricing == "first-price"


@pytest.mark.parametrize(("share", "noise"), [(0.0, 0), (0.5, 0), (1.0, 0), (1.0, 0.1)])
def test_standing_advertisers_are_told_from_fresh_ones(share, noise):
    traffic = Traffic(6000, "bayes-nash", standing=share, noise=noise)
    judgement, _ = judged(anonymous(0.3, advertisers=100), traffic)
    assert judgement.standing_share == pytest.approx(share, abs=0.1)
    assert judgement.persistent_share == pytest.approx(share, abs=0.15)


def test_values_that_repeat_by_chance_do_not_stand():
    market = market_of(*[[Distribution.points([1, 2], [0.8, 0.2])] * 2] * 10)
    assert judged(market, Traffic(2000, "truthful"))[0].standing_share == 0


@pytest.mark.parametrize("correlation", [0.0, 0.7])
def test_the_correlation_is_measured_and_used_and_no_values_are_known(correlation):
    truth = anonymous(correlation, kinds=2)
    judgement, inputs = judged(truth, Traffic(8000, "bayes-nash", standing=1.0))
    assert judgement.behaviour.correlation == pytest.approx(correlation, abs=0.1)
    market = estimate_market(*inputs, behaviour=judgement.behaviour).market
    assert {prior.correlation for prior in market.priors} == {judgement.behaviour.correlation}
    assert set(market.scales) == {1.0}
    values = np.geomspace(0.3, 4, 12)
    np.testing.assert_allclose(value_cdf(market, 0, values), value_cdf(truth, 0, values), atol=0.09)


def test_the_correlation_survives_bids_that_change_during_the_logs():
    market, traffic = anonymous(0.7), Traffic(3000, "truthful", days=1, standing=1.0)
    spells = [draw_logs(market, traffic, seed)[0] for seed in range(4)]
    log = spells[0].concatenate([replace(s, day=s.day + i) for i, s in enumerate(spells)])
    assert judged(market, traffic, log=log)[0].behaviour.correlation == pytest.approx(0.7, abs=0.1)


def test_a_correlation_that_the_user_gives_overrules_the_measured_one():
    _, inputs = judged(anonymous(0.7, 60), Traffic(2000, "truthful", standing=1.0), correlation=0.2)
    assert {prior.correlation for prior in estimate_market(*inputs).market.priors} == {0.2}


@pytest.mark.parametrize("advertisers", [3, 60])
def test_mixed_logs_with_hidden_low_bids_keep_scales_only_for_fresh_advertisers(advertisers):
    market = random_market(1, segments=2, advertisers=advertisers, kinds=1)
    market = replace(market, reserves=(Distribution.points([0.5]),) * 2)
    traffic = Traffic(3000, "bayes-nash", standing=0.4)
    judgement, inputs = judged(
        market, traffic, log=hiding_low_bids(draw_logs(market, traffic, 0)[0])
    )
    estimated = estimate_market(*inputs, behaviour=judgement.behaviour).market
    for advertiser, stands in zip(
        estimated.advertisers, judgement.behaviour.is_standing, strict=False
    ):
        assert advertiser.prior.name.startswith("standing") == stands
        assert advertiser.scale == 1 or not stands
    assert 0 < judgement.standing_share < 1


@pytest.mark.parametrize(
    ("pricing", "reading"), [("gsp", "bids"), ("first-price", "half the shading")]
)
def test_the_market_carries_a_lower_reading_of_the_same_logs(pricing, reading):
    judgement, inputs = judged(
        MARKET, Traffic(1500, "bayes-nash", pricing=pricing), pricing=pricing
    )
    market = estimate_with_readings(*inputs, 0, behaviour=judgement.behaviour).market
    assert (market.pricing, market.equilibrium) == (pricing, "lowest")
    assert value_cdf(market.readings[reading], 0, 1.0) > value_cdf(market, 0, 1.0) + 0.05
