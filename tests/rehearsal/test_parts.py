"""Filled-in vectors, tuned reserves and verdicts, against closed forms and small known cases."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import ndtr, ndtri

from ibpa_assets.auction import build_plan
from ibpa_assets.estimation.logs import AuctionLog
from ibpa_assets.market import Advertiser, Counts, Market, Prior, Segments
from ibpa_assets.rehearsal.auctions import BeforeLaunch
from ibpa_assets.rehearsal.reserves import tune_reserves
from ibpa_assets.rehearsal.scoring import Trial, paired_uplift, rehearse
from ibpa_assets.rehearsal.shading import Shading
from ibpa_assets.rehearsal.vectors import PriorDraws, StandingHistory
from ibpa_assets.rehearsal.verdicts import judge
from tests.markets import U, roster


def two_bidders(values, segments=1, pricing="gsp", shade=1.0):
    """One-slot auctions from `values` [auctions, 2], in a market of uniform values."""
    size = len(values)
    prior, names = Prior((U(),) * segments), tuple(map(str, range(segments)))
    advertisers = Advertiser("a", prior), Advertiser("b", prior)
    market = Market(
        Segments(names, np.ones(segments)), np.ones(1), advertisers, Counts.of({2: 1.0})
    )
    market = replace(market, pricing=pricing, equilibrium="lowest")
    log = AuctionLog(
        2 * np.arange(size + 1),
        segment=np.arange(size) // 5 % segments,
        slots=np.ones(size),
        reserve=np.zeros(size),
        day=np.full(size, -1),
        advertiser=np.tile([0, 1], size),
        bid=shade * values.ravel(),
        quality=np.ones(2 * size),
    )
    values, nobody = values.ravel(), np.zeros(2, bool)
    history = StandingHistory.of(log, values, nobody, market.segments.probabilities)
    return BeforeLaunch(
        market, log, values, nobody, history, Shading.fit(log, values, segments), False
    )


def uniform(size, seed=0):
    return np.random.default_rng(seed).random((size, 2))


def test_the_tuned_reserve_of_two_uniform_bidders_is_myersons():
    tuned = tune_reserves(two_bidders(uniform(40_000)))
    assert tuned.reserves == pytest.approx([0.5], abs=0.05)
    assert tuned.as_logged == pytest.approx((5 / 12) / (1 / 3) - 1, abs=0.015)


def second_price(values, reserves):
    low, high = values.min(axis=1), values.max(axis=1)
    return np.where(high >= reserves, np.maximum(low, reserves), 0)


@pytest.mark.parametrize("seed", range(3))
def test_thin_segments_keep_most_of_the_gain_and_claim_no_more(seed):
    """With ten auctions each, the reserves that are best in hindsight promise far too much."""
    values, fresh = uniform(3_000, seed), uniform(3_000, seed + 100)
    logged = two_bidders(values, segments=300)
    tuned, segment = tune_reserves(logged), logged.log.segment

    def uplift(bids, reserves):
        return second_price(bids, reserves[segment]).sum() / bids.min(axis=1).sum() - 1

    def best_of(own):
        return max(own.max(axis=1), key=lambda reserve: second_price(own, reserve).sum())

    in_hindsight = np.array([best_of(values[segment == t]) for t in range(300)])
    assert uplift(values, in_hindsight) > uplift(fresh, in_hindsight) + 0.2
    assert uplift(fresh, tuned.reserves) > 0.18
    assert tuned.as_logged == pytest.approx(uplift(fresh, tuned.reserves), abs=0.05)


def test_under_first_price_day_one_loses_and_says_what_repays_it():
    """Bids are v / 2 and earn 1/3. Myerson's auction on bids c v earns that at c = 0.8 or so."""
    logged = two_bidders(uniform(20_000), pricing="first-price", shade=0.5)
    as_logged, at_values = rehearse(logged, {"plan": build_plan(logged.market, "scalar")})
    assert as_logged.row.uplift == pytest.approx(-1, abs=0.02)
    assert at_values.row.uplift == pytest.approx(0.25, abs=0.02)
    assert not tune_reserves(logged).reserves.any()
    halved = two_bidders(0.5 + uniform(20_000) / 2, pricing="first-price", shade=0.8)
    (row, *_), _ = rehearse(halved, {"plan": build_plan(logged.market, "scalar")})
    # The plan charges the second bid, which is 2/3 on average against the winner's 5/6.
    assert row.break_even_rise == pytest.approx(0.25, abs=0.02)


@pytest.mark.parametrize("correlation", [0.0, 0.6, 1.0])
def test_a_filled_in_vector_has_the_copulas_correlation(correlation):
    market, rng = roster(U(), U(), U(), bidders=2), np.random.default_rng(0)
    seen = rng.standard_normal(20_000)
    drawn = PriorDraws.of(market).draw(np.zeros(20_000, int), ndtr(seen), correlation, rng)
    scores = np.column_stack([seen, ndtri(drawn[:, 1:])])
    assert np.corrcoef(scores.T)[np.triu_indices(3, 1)] == pytest.approx(
        [correlation] * 3, abs=0.02
    )
    assert scores.std(axis=0) == pytest.approx([1] * 3, abs=0.02)


def test_a_standing_vector_has_the_bids_of_its_day_and_zero_where_it_skips():
    segment, day, bid = np.array([(0, 1, 1.0), (0, 5, 2.0), (1, 3, 7.0)] * 4).T
    log = AuctionLog(
        np.arange(13), segment, np.ones(12), np.zeros(12), day, np.zeros(12), bid, np.ones(12)
    )
    traffic = np.array([0.3, 0.3, 0.39, 0.01])
    history = StandingHistory.of(log, bid, np.array([True, False]), traffic)
    found = history.vectors(history.bids, np.array([0, 0, 0, 1]), np.array([1, 4, 5, 5]), traffic)
    expected = [[1, 7, 0, np.nan], [1, 7, 0, np.nan], [2, 7, 0, np.nan], [np.nan] * 4]
    np.testing.assert_array_equal(found, expected)


def test_the_paired_standard_error_is_the_spread_over_samples():
    rng = np.random.default_rng(0)
    today = rng.lognormal(0, 0.7, (400, 500))
    planned = today * rng.uniform(0.5, 2, today.shape)
    uplifts, errors = np.array(
        [paired_uplift(*pair) for pair in zip(planned, today, strict=True)]
    ).T
    assert errors.mean() == pytest.approx(uplifts.std(), rel=0.1)


@pytest.mark.parametrize(
    ("uplift", "error", "auction_error", "auctions", "verdict", "words"),
    [
        (0.45, 0.01, 0.01, 5_000, "agrees", "where the model expects +50.0%"),
        (0.25, 0.01, 0.01, 5_000, "contradicted", "earns +25.0%"),
        (0.75, 0.01, 0.01, 5_000, "contradicted", "earns +75.0%"),
        (0.25, 0.10, 0.01, 5_000, "inconclusive", "too few advertisers"),
        (0.50, 0.10, 0.10, 200, "inconclusive", "too few auctions"),
        (0.50, 0.00, 0.00, 40, "inconclusive", "too few auctions"),
    ],
)
def test_a_verdict_needs_enough_evidence(uplift, error, auction_error, auctions, verdict, words):
    logged = two_bidders(uniform(10))
    row, takings, *_ = rehearse(logged, {"plan": logged.today})[0]
    row = replace(row, uplift=uplift, uplift_se=error, auction_se=auction_error, auctions=auctions)
    expected = takings._replace(revenues=1.5 * takings.revenues), takings
    judged = judge(Trial(row, takings, takings, expected), [], 0.1)
    assert judged.verdict == verdict and words in judged.finding
