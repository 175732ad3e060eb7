from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from ibpa_assets.auction.draws import AuctionSampler
from ibpa_assets.auction.random_numbers import auction_keys, bid_keys, uniforms
from ibpa_assets.market import Advertiser, Counts, Distribution, Market, Prior, Segments
from ibpa_assets.market.contexts import Contexts
from tests.markets import random_market


def test_keys_are_the_published_outputs_of_splitmix64():
    published = [6457827717110365317, 3203168211198807973, 9817491932198370423]
    assert auction_keys(1234567, 0, 3).tolist() == published
    assert auction_keys(1234567, 2, 1).tolist() == published[2:]


def test_numbers_are_uniform_and_unrelated_across_columns_parts_bids_and_auctions():
    size = 50_000
    keys = auction_keys(0, 0, size)
    bids = bid_keys(keys, 2 * np.arange(size + 1))
    parts = [uniforms(keys, 3, part) for part in range(2)] + [uniforms(bids, 3).reshape(size, 6)]
    columns = np.hstack([*parts, np.roll(parts[0], 1, axis=0)]).T
    assert min(stats.kstest(column, "uniform").pvalue for column in columns) > 1e-4
    assert np.abs(np.corrcoef(columns) - np.eye(len(columns))).max() < 4.5 / np.sqrt(size)


@pytest.mark.parametrize("seed", range(4))
def test_auctions_do_not_depend_on_how_a_series_is_divided(seed):
    sampler = AuctionSampler(random_market(seed, population=seed % 2))
    whole, parts = sampler.numbered(7, 0, 50), [sampler.numbered(7, *x) for x in [(0, 9), (9, 41)]]
    for column in set(whole._fields) - {"offsets"}:
        joined = np.concatenate([getattr(part, column) for part in parts])
        np.testing.assert_array_equal(joined, getattr(whole, column))


def test_a_change_in_the_bidder_counts_leaves_the_other_bids_as_they_were():
    markets = [replace(random_market(0), bidders=Counts.of({2: p, 3: 1 - p})) for p in (0.5, 0.4)]
    few, more = (AuctionSampler(market).numbered(7, 0, 1000) for market in markets)
    assert np.mean(np.diff(few.offsets) != np.diff(more.offsets)) == pytest.approx(0.1, abs=0.04)
    for place in (0, 1):
        ours, theirs = (each.values[each.offsets[:-1] + place] for each in (few, more))
        np.testing.assert_array_equal(ours, theirs)


@pytest.mark.parametrize("seed", range(3))
def test_advertisers_and_segments_come_as_often_as_the_market_says(seed):
    market = random_market(seed)
    auctions = AuctionSampler(market).numbered(seed, 0, 40_000)
    pairs = (
        (auctions.advertisers, market.shares),
        (auctions.segments, market.segments.probabilities),
    )
    for drawn, chances in pairs:
        shares = np.bincount(drawn, minlength=len(chances)) / len(drawn)
        assert (np.abs(shares - chances) <= 4.5 * np.sqrt(chances / len(drawn))).all()


def population(shares, bidders, **fields):
    prior = Prior((Distribution.points([1.0]),) * 2)
    advertisers = [Advertiser(str(i), prior, share=share) for i, share in enumerate(shares)]
    return Market(Segments.of({"a": 1, "b": 1}), [1.0], advertisers, Counts.of(bidders), **fields)


def drawn(market, size=40_000):
    return AuctionSampler(market).draw(size, np.random.default_rng(0))


def repeats(auctions):
    auction = np.arange(len(auctions.slots)).repeat(np.diff(auctions.offsets))
    return len(auction) - len(np.unique(auction * 1000 + auctions.advertisers))


def test_no_advertiser_meets_itself_and_each_keeps_its_share():
    market = population(1 / np.arange(4, 34), {1: 0.2, 4: 0.5, 8: 0.3})
    assert repeats(drawn(market)) > 10_000  # as a market file has always meant
    auctions = drawn(replace(market, distinct=True))
    assert repeats(auctions) == 0
    shares = np.bincount(auctions.advertisers) / len(auctions.advertisers)
    np.testing.assert_allclose(shares, market.shares, rtol=0.06)


def test_only_an_auction_with_more_bidders_than_advertisers_has_repeats():
    assert repeats(drawn(population([5, 1, 1], {3: 1}, distinct=True), 500)) == 0
    assert repeats(drawn(population([5, 1, 1], {4: 1}, distinct=True), 500)) == 500


def test_a_common_factor_multiplies_every_value_of_an_auction():
    counts = dict.fromkeys(range(1, 12), 1.0)
    auctions = drawn(population([1, 1], counts, common_factor=0.7, factor_with_bidders=0.5))
    logs, bidders = np.log(auctions.values[auctions.offsets[:-1], 0]), np.diff(auctions.offsets)
    np.testing.assert_allclose(np.log(auctions.values), np.tile(logs.repeat(bidders), (2, 1)).T)
    assert stats.kstest(logs, stats.norm(0, 0.7).cdf).pvalue > 0.01
    assert np.corrcoef(logs, bidders)[0, 1] == pytest.approx(0.48, abs=0.02)


def test_each_context_has_its_own_traffic_level_crowd_segments_and_reserve():
    contexts = Contexts(
        names=("dear", "cheap"),
        shares=np.array([0.5, 0.3, 0.2]),
        levels=np.array([4.0, 0.25, 1.0]),
        errors=np.array([0.0, 0.0, 0.6]),
        crowd_of=np.array([0, -1, -1]),
        mix_of=np.array([-1, 0, -1]),
        crowds=(Counts.of({7: 1}),),
        mixes=np.array([[0.9, 0.1]]),
    )
    reserves = (Distribution.points([0.1]),) * 2
    market = population([1], {2: 1}, contexts=contexts, reserves=reserves, reserve_elasticity=0.5)
    auctions = drawn(market)
    levels = auctions.values[auctions.offsets[:-1], 0]
    np.testing.assert_allclose(auctions.reserves, 0.1 * np.sqrt(levels))
    for place, bidders, second in (0, 7, 0.5), (1, 2, 0.1), (-1, 2, 0.5):
        rows = auctions.contexts == place
        assert rows.mean() == pytest.approx(contexts.shares[place], abs=0.01)
        assert set(np.diff(auctions.offsets)[rows]) == {bidders}
        assert auctions.segments[rows].mean() == pytest.approx(second, abs=0.02)
        logs = np.log(levels[rows] / contexts.levels[place])
        assert (logs.mean(), logs.std()) == pytest.approx((0, contexts.errors[place]), abs=0.02)
