"""Contexts and a common factor, recovered from logs whose truth is known."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import ibpa_assets as ibpa
from ibpa_assets.estimation.bidders.behaviour import judge_bidders
from ibpa_assets.estimation.clicks.model import ClickModel
from ibpa_assets.estimation.estimate import estimate_market
from ibpa_assets.estimation.levels.groups import crowd_groups, segment_mixes
from ibpa_assets.estimation.logs import AuctionLog, Labels
from ibpa_assets.estimation.options import EstimationOptions
from ibpa_assets.estimation.values.valuation import ValueReader
from ibpa_assets.market import Market
from ibpa_assets.synthetic import Traffic, draw_logs, labels_of, random_market
from ibpa_assets.synthetic.contexts import with_contexts
from ibpa_assets.synthetic.markets import with_anonymous_values
from tests.estimation.logs import hiding_low_bids, true_clicks

ADVERTISERS = 60
CLICKS = ClickModel(np.ones(1), np.ones(1), np.full(ADVERTISERS, np.nan))


def log_with(sizes, bids, advertiser=None, context=0, reserve=0.0, segment=0):
    """One slot. `bids` takes each bid's auction and advertiser."""
    auction = np.arange(len(sizes)).repeat(sizes)
    if advertiser is None:
        place = np.arange(len(auction)) - np.append(0, np.cumsum(sizes))[auction]
        advertiser = (auction * 7 + place * 11) % ADVERTISERS
    by_auction = (np.broadcast_to(x, len(sizes)) for x in (segment, 1, reserve, -1))
    by_bid = advertiser, bids(auction, advertiser), np.ones(len(auction))
    contexts = np.broadcast_to(context, len(sizes))
    return AuctionLog(np.append(0, np.cumsum(sizes)), *by_auction, *by_bid, contexts)


def labels(contexts=0, **columns):
    names = (tuple(map(str, range(size))) for size in (ADVERTISERS, contexts))
    return Labels(("all",), next(names), {}, next(names), columns)


def market_from(log, names=None, **options):
    options = EstimationOptions(**{"valuation_rule": "bids"} | options)
    return estimate_market(log, CLICKS, names or labels(), options).market


def with_factor(factor, noise, seed=0, auctions=4_000):
    rng = np.random.default_rng(seed)
    levels = rng.lognormal(0, factor, auctions)
    return log_with(rng.integers(1, 7, auctions), lambda a, _: levels[a] * noise(rng, len(a)))


def lognormal(rng, size):
    return rng.lognormal(0, 0.5, size)


@pytest.mark.parametrize("factor", [0.0, 0.5, 1.0])
@pytest.mark.parametrize("rule", ["bids", "highest"])  # the second hides each top bid
def test_the_factor_is_recovered_and_leaves_the_bidders_own_spread(factor, rule):
    market = market_from(with_factor(factor, lognormal), valuation_rule=rule)
    assert market.common_factor == pytest.approx(factor, abs=0.04 if factor else 0)
    low, high = np.log(market.priors[0].marginals[0].quantile([0.16, 0.84]))
    assert (high - low) / 2 == pytest.approx(0.5, abs=0.03)


def test_a_stated_factor_of_zero_takes_it_for_private_information():
    market = market_from(with_factor(1.0, lognormal), common_factor=0)
    low, high = np.log(market.priors[0].marginals[0].quantile([0.16, 0.84]))
    assert market.common_factor == 0 and (high - low) / 2 == pytest.approx(1.12, abs=0.06)


def test_noise_with_a_sharp_top_keeps_it():
    """The 97th percentile of a uniform value is 1.94 times its median."""
    market = market_from(with_factor(0.8, lambda rng, size: rng.random(size)))
    median, high = market.priors[0].marginals[0].quantile([0.5, 0.97])
    assert high / median == pytest.approx(1.94, abs=0.25)


@pytest.mark.parametrize("played", ["highest", "lowest"])
def test_bidders_who_answer_each_other_have_no_factor(played):
    market = random_market(1, segments=2, advertisers=200)
    log = draw_logs(market, Traffic(4_000, played), 0)[0]
    options = EstimationOptions(valuation_rule=played)
    assert (
        judge_bidders(log, true_clicks(market), labels_of(market), options).behaviour.levels is None
    )


def test_a_reserve_that_hides_low_bids_is_no_factor_and_hides_none():
    for factor in 0.0, 0.5:
        log = with_factor(factor, lognormal)
        log = hiding_low_bids(replace(log, reserve=np.full(len(log), 0.6)))
        market = market_from(log)
        assert market.common_factor == pytest.approx(factor, abs=0.1 if factor else 0)
        assert market.factor_with_bidders == 0


@pytest.mark.parametrize("factors", [(0.15, 0.8), (0.5, 0.5)])
def test_a_factor_that_differs_widely_by_segment_is_named(factors):
    rng = np.random.default_rng(0)
    segment = rng.integers(2, size=2_000)
    levels = rng.lognormal(0, np.array(factors)[segment])
    bids = lambda a, _: levels[a] * lognormal(rng, len(a))  # noqa: E731
    log = log_with(rng.integers(1, 7, 2_000), bids, segment=segment)
    clicks = replace(CLICKS, segment_effects=np.ones(2))
    names = replace(labels(), segments=("alike", "unlike"))
    uneven = judge_bidders(log, clicks, names, EstimationOptions(valuation_rule="bids")).uneven
    if factors[0] == factors[1]:
        assert uneven is None
    else:
        assert dict(uneven) == pytest.approx({"alike": 0.15, "unlike": 0.8}, abs=0.07)


@pytest.mark.parametrize("link", [0.6, -0.6])
def test_bidders_and_reserves_that_move_with_the_factor_do_so_in_the_market(link):
    rng = np.random.default_rng(0)
    factors, crowding = rng.normal(0, 0.7, 5_000), rng.standard_normal(5_000)
    sizes = np.clip(np.exp(1.4 + 0.4 * (link * factors / 0.7 + 0.8 * crowding)).round(), 1, 15)
    reserves = 0.1 * np.exp(factors + rng.normal(0, 0.3, 5_000))
    bids = lambda a, _: np.exp(factors[a]) * lognormal(rng, len(a))  # noqa: E731
    market = market_from(log_with(sizes.astype(int), bids, reserve=reserves))
    assert market.common_factor == pytest.approx(0.7, abs=0.05)
    assert market.factor_with_bidders == pytest.approx(link, abs=0.07)
    assert market.reserve_elasticity == pytest.approx(1, abs=0.07)
    assert market.reserves_vary and not market.lowest_reserves.any()


def test_first_price_values_are_read_net_of_the_factor():
    """Three uniform bidders bid two thirds of their values, whatever multiplies them all."""
    rng = np.random.default_rng(0)
    levels = rng.lognormal(0, 1, 8_000)
    log = log_with(np.full(8_000, 3), lambda a, _: levels[a] * rng.random(len(a)) * 2 / 3)

    def markup(**stated):
        options = EstimationOptions(pricing="first-price", **stated)
        behaviour = judge_bidders(log, CLICKS, labels(), options).behaviour
        reader = ValueReader.of(log, CLICKS, options, behaviour)
        bounds, half = reader.bounds(log), np.arange(0, len(log), 2)
        assert (
            reader.bounds(log.take(half)).lower.tolist() == bounds.lower[log.bids_of(half)].tolist()
        )
        exact = bounds.lower == bounds.upper
        return bounds.lower[exact].sum() / log.bid[exact].sum()

    assert markup() == pytest.approx(1.5, abs=0.06) and markup(common_factor=0) > 2


def test_a_rich_advertiser_does_not_make_its_context_look_rich():
    rng = np.random.default_rng(0)
    context = rng.integers(2, size=3_000)
    is_rich = rng.random(9_000) < np.where(context, 0.9, 0.1).repeat(3)
    advertiser = is_rich * 30 + np.tile([0, 10, 20], 3_000) + rng.integers(10, size=9_000)
    bids = lambda a, who: np.where(who >= 30, 3, 1) * lognormal(rng, len(a))  # noqa: E731
    log = log_with(np.full(3_000, 3), bids, advertiser, context)
    means = np.bincount(log.per_bid(context), np.log(log.bid)) / np.bincount(log.per_bid(context))
    assert np.exp(np.diff(means)) > 2
    levels = market_from(log, labels(2)).contexts.levels
    assert levels[1] / levels[0] == pytest.approx(1, abs=0.04)


def test_a_thin_cell_borrows_from_its_columns():
    rng = np.random.default_rng(0)
    keyword, placement = np.divmod(np.arange(600), 20)
    truth = rng.normal(0, 0.8, 30)[keyword] + rng.normal(0, 0.5, 20)[placement]
    bids = lambda a, _: np.exp(truth[a]) * lognormal(rng, len(a))  # noqa: E731
    log = log_with(np.full(600, 2), bids, context=np.arange(600))
    alone, together = (
        np.std(np.log(market_from(log, labels(600, **columns)).contexts.levels[:-1]) - truth)
        for columns in ({}, {"keyword": keyword, "placement": placement})
    )
    assert together < 0.15 < 0.3 < alone


@pytest.mark.parametrize("standing", [0.0, 1.0])
def test_levels_err_as_much_as_they_say_and_the_market_keeps_them(standing, tmp_path):
    truth = with_anonymous_values(replace(random_market(1, 3, 300, 1), reserves=None), 0.0)
    truth = with_contexts(truth, 1_000, 1)
    log = draw_logs(truth, Traffic(5_000, "truthful", standing=standing), 0)[0]
    options = EstimationOptions(valuation_rule="bids")
    judgement = judge_bidders(log, true_clicks(truth), labels_of(truth), options)
    assert (judgement.standing_share, judgement.behaviour.common_factor) == (standing, 0)
    market = estimate_market(
        log, true_clicks(truth), labels_of(truth), options, behaviour=judgement.behaviour
    ).market
    found, seen = market.contexts, np.bincount(log.context, minlength=1_001) > 0
    errors = np.log(found.levels / truth.contexts.levels)[seen]
    assert np.std((errors - np.median(errors)) / found.errors[seen]) == pytest.approx(1, abs=0.12)
    assert found.errors[-1] == pytest.approx(0.8, abs=0.06)
    assert found.shares[-1] == pytest.approx(truth.contexts.shares[~seen].sum(), abs=0.012)
    market.save(tmp_path / "market.npz")
    loaded = Market.load(tmp_path / "market.npz")
    assert loaded.fingerprint == market.fingerprint and loaded.distinct
    assert loaded.contexts.names == truth.contexts.names


def test_contexts_are_grouped_only_where_crowds_or_segments_differ():
    rng = np.random.default_rng(0)
    context = rng.integers(200, size=4_000)
    for kind in context % 2, 0 * context:
        sizes = 1 + rng.poisson(np.where(kind, 8, 1.5))
        segment = rng.binomial(3, np.where(kind, 0.7, 0.3))
        log = log_with(sizes, lambda a, _: np.ones(len(a)), context=context, segment=segment)
        crowd_of, (mix_of, mixes) = crowd_groups(log, 200, rng), segment_mixes(log, 200, 4)
        assert len(mixes) == 2 * kind.max()
        for groups in crowd_of, mix_of:
            assert pd.crosstab(groups[context], kind).gt(0).sum().tolist() == [1] * (kind.max() + 1)
            assert len(set(groups)) == kind.max() + 1


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_tenders_share_a_factor_that_their_size_explains(public_data):
    file = public_data / "tsuchiura/bids.csv"
    together = ibpa.estimate(file, segment_by=["work"])
    assert together.market.common_factor == pytest.approx(1, abs=0.15)
    assert "use --context-by size_band" in " ".join(together.warnings)
    by_size = ibpa.estimate(file, segment_by=["work"], context_by=["size_band"])
    assert by_size.market.common_factor == pytest.approx(0.1, abs=0.03)
