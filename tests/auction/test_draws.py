from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from ibpa_assets.auction.draws import AuctionSampler
from ibpa_assets.auction.random_numbers import auction_keys, bid_keys, uniforms
from ibpa_assets.market import Counts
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
