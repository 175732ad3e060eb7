"""`VCG-fee` against a plain twin, and the properties that its design promises."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from ibpa_assets.auction import Plan
from ibpa_assets.auction.batch import DRAWS, Auctions, Inventory
from ibpa_assets.auction.draws import AuctionSampler
from ibpa_assets.auction.fee_plans import PLAIN_VCG, FeeTerms, best_terms, fee_plans
from ibpa_assets.auction.tally import tally_auctions, tally_bids
from ibpa_assets.market import Counts
from ibpa_assets.robust import build_plan
from ibpa_assets.synthetic.markets import random_market as population
from tests.markets import U, random_market, roster

TERMS = FeeTerms(0.5, 0.4)


@cache
def case(seed, terms=TERMS, billing="proportional"):
    market = random_market(seed, most_bidders=7)
    return market, fee_plans(market, [terms], billing)[0]


def in_every_segment(market, advertisers, qualities, values, rng, owners=()):
    """One set of bids, as an auction for each segment."""
    size, count = len(market.segments), len(advertisers)
    return Auctions(
        offsets=np.arange(size + 1) * count,
        segments=np.arange(size),
        slots=np.full(size, len(market.slot_effects)),
        reserves=np.zeros(size),
        advertisers=np.tile(advertisers, size),
        qualities=np.tile(qualities, size),
        values=np.tile(values, (size, 1)),
        uniforms=np.tile(rng.random((count, DRAWS)), (size, 1)),
        owners=np.tile(np.array(owners, np.int64), size),
    )


def drawn_bids(market, rng):
    drawn = AuctionSampler(market).draw(1, rng)
    return drawn.advertisers, drawn.qualities, drawn.values * rng.lognormal(0, 0.7)


def twin_level(plan, advertisers, values):
    """From these rivals' bids."""
    table, spread, readings = plan.engine.levels, plan.engine.level_spread, []
    for advertiser, bid in zip(advertisers, values, strict=True):
        prior = table.priors[advertiser]
        if (seen := (bid > 0) & (table.variances[prior] >= 0)).any():
            w = plan.segments.probabilities[seen] / plan.segments.probabilities[seen].sum()
            mean = w @ (np.log(bid[seen]) - table.centres[prior, seen])
            r = table.correlations[prior]
            variance = w @ table.variances[prior, seen] * (r + (1 - r) * w @ w) + 0.1**2
            readings.append((mean - table.log_scales[advertiser], variance))
    means, variances = np.reshape(readings, (-1, 2)).T
    ranked = np.sort(np.append(means, 0))
    median = min(ranked[len(ranked) // 2], ranked[(len(ranked) - 1) // 2], key=abs)
    reach = 3 * np.sqrt(variances + spread**2)
    clipped = np.clip(means, median - reach, median + reach)
    return np.exp((clipped / variances).sum() / (spread**-2 + (1 / variances).sum()))


def twin(market, plan, advertisers, qualities, values, owners):
    """Each advertiser's expected clicks and payment over all segments, layer by layer.

    Its expected surplus comes from the prior itself, where the kernel reads a table.
    """
    rule, effects = plan.engine, market.slot_effects
    heights = effects - np.append(effects[1:], 0)
    weights = market.segments.probabilities * market.segments.click_effects
    scores, results = qualities[:, None] * values, {}
    for owner in np.unique(owners):
        own, advertiser = np.flatnonzero(owners == owner), advertisers[owners == owner][0]
        level = twin_level(plan, advertisers[owners != owner], values[owners != owner])
        unit = level * market.scales[advertiser]
        means = rule.table.means[market.prior_index[advertiser]]
        surplus = expected = worth = clicks = paid = 0.0
        for t, marginal in enumerate(market.advertisers[advertiser].prior.marginals):
            rivals = [*np.sort(scores[owners != owner, t])[::-1], *np.zeros(len(effects))]
            reserve, best = rule.reserve * unit * means[t], qualities[own].max() * unit
            worth += weights[t] * effects[0] * best * marginal.mean
            for layer, height in enumerate(weights[t] * heights):
                price = max(rivals[layer] / best, reserve / unit)
                expected += height * best * marginal.surplus(np.array([price]))[0]
                for place, ad in enumerate(own[np.argsort(-scores[own, t])][: layer + 1]):
                    price = max(rivals[layer - place], reserve * qualities[ad])
                    if scores[ad, t] > price:
                        surplus += height * (scores[ad, t] - price)
                        clicks, paid = clicks + height * qualities[ad], paid + height * price
        fee = rule.share * expected * np.clip((expected / worth - 0.04) / 0.21, 0, 1)
        is_close = fee > 0 and abs(surplus / fee - 1) < 0.03  # the table could decide otherwise
        if not is_close:
            results[owner] = (clicks, paid + fee) if surplus >= fee else (0.0, 0.0)
    return results


def expected_tally(plan, auctions, true_values=None):
    """By bid, in expectation over the segments."""
    outcomes = plan.run(auctions)
    if true_values is not None:
        auctions = auctions._replace(values=np.tile(true_values, (len(auctions.slots), 1)))
    by_bid = tally_bids(Inventory.of(plan), auctions, outcomes)
    shares = plan.segments.probabilities
    return type(by_bid)(*(shares @ column.reshape(len(shares), -1) for column in by_bid))


@pytest.mark.parametrize("billing", ["proportional", "flat"])
@pytest.mark.parametrize("several_ads", [False, True])
def test_the_kernel_agrees_with_its_twin(billing, several_ads):
    rng, entered, stayed_out = np.random.default_rng(1), 0, 0
    for seed in [0, 1, 2, 4] * 3:
        market, plan = case(seed, billing=billing)
        advertisers, qualities, values = drawn_bids(market, rng)
        values *= rng.uniform(0.99, 1.01, values.shape)  # so that no scores tie
        owners = np.arange(len(values))
        if several_ads:
            owners = rng.integers(3, size=len(values))
            advertisers = advertisers[[np.argmax(owners == owner) for owner in owners]]
        bids = advertisers, qualities, values
        auctions = in_every_segment(market, *bids, rng, owners if several_ads else ())
        tally = expected_tally(plan, auctions)
        for owner, (clicks, spend) in twin(market, plan, *bids, owners).items():
            assert tally.clicks[owners == owner].sum() == pytest.approx(clicks, rel=1e-6)
            assert tally.spend[owners == owner].sum() == pytest.approx(spend, rel=0.01)
            entered += clicks > 0
            stayed_out += clicks == 0 and tally.withheld[owners == owner].sum() > 0
    assert entered > 10 and stayed_out > 0


def test_with_no_fee_and_no_reserve_each_winner_pays_the_harm_that_it_does():
    market, plan = case(0, PLAIN_VCG)
    auctions = AuctionSampler(market).draw(40, np.random.default_rng(0))
    spend = tally_bids(Inventory.of(market), auctions, plan.run(auctions)).spend

    def welfare(scores):
        best = np.sort(scores)[::-1][: len(market.slot_effects)]
        return best @ market.slot_effects[: len(best)]

    for i, t in enumerate(auctions.segments):
        bids = slice(*auctions.offsets[i : i + 2])
        scores = auctions.qualities[bids] * auctions.values[bids, t]
        order, effects = np.argsort(-scores), np.append(market.slot_effects, np.zeros(len(scores)))
        for slot, bid in enumerate(order):
            harm = welfare(np.delete(scores, bid)) - welfare(scores) + effects[slot] * scores[bid]
            assert spend[bids][bid] == pytest.approx(harm * market.segments.click_effects[t])


def largest_gain(run, billing):
    """Of one bidder's lies against arbitrary rivals, as a share of the value at stake."""
    rng, largest = np.random.default_rng(2), -np.inf
    for seed in [0, 1, 2, 3, 4] * 8:
        market, plan = case(seed, billing=billing)
        advertisers, qualities, values = drawn_bids(market, rng)
        values[1:] *= rng.lognormal(0, rng.choice([0.1, 2]), values[1:].shape)
        if rng.random() < 0.3:  # exact ties
            qualities[:], values = 1.0, np.round(values * 2) / 2
        truth = values[0].copy()
        lies = [truth * factor for factor in (0, 0.5, 0.9, 1.1, 3)]
        lies += [truth * rng.lognormal(0, 0.5, len(truth)) for _ in range(4)]
        lies += [values[1], np.maximum(truth, values[1:].max(axis=0)), rng.permutation(truth)]
        utilities = []
        for bid in [truth, *lies]:
            bids = advertisers, qualities, np.vstack([bid, values[1:]])
            auctions = in_every_segment(market, *bids, np.random.default_rng(seed))
            utilities.append(expected_tally(run(plan, bid), auctions, values).utility[0])
        largest = max(largest, (max(utilities) - utilities[0]) / (qualities[0] * values.mean()))
    return largest


@pytest.mark.parametrize("billing", ["proportional", "flat"])
def test_no_lie_pays_whatever_the_rivals_bid(billing):
    assert largest_gain(lambda plan, bid: plan, billing) < 1e-9


def test_lying_would_pay_if_the_level_counted_the_bidders_own_bid():
    def with_own_pull(plan, bid):
        pull = max(bid.mean(), 0.1) ** 0.2
        table = plan.engine.table._replace(scales=plan.engine.table.scales * pull)
        return replace(plan, engine=replace(plan.engine, table=table))

    assert largest_gain(with_own_pull, "proportional") > 0.01


@pytest.mark.parametrize("seed", range(3))
def test_no_price_passes_the_bid(seed):
    market, plan = case(seed)
    sampler = AuctionSampler(replace(market, common_factor=1.5))
    auctions = sampler.draw(1000, np.random.default_rng(seed))
    outcomes, segments = plan.run(auctions), auctions.segments.repeat(np.diff(auctions.offsets))
    assert outcomes.shown.sum() > 500
    assert (outcomes.prices <= auctions.values[np.arange(len(segments)), segments]).all()


@pytest.mark.parametrize("bidders", [2, 3, 8])
def test_one_rival_has_a_bounded_pull_on_the_level(bidders):
    market = roster(U(0.5, 1.5), U(0.5, 1.5), bidders=bidders)
    (plan,) = fee_plans(market, [TERMS])

    def level(bid):
        values = np.ones((bidders, 2))
        values[-1] = bid
        uniforms = np.full((bidders, DRAWS), 0.5)
        return plan.explain(0, np.arange(bidders), values, uniforms)[0]["level_from_rivals"]

    assert level(1e-100) == level(1e-3) < level(1) < level(1e3) == level(1e100)
    reach = 3 * np.hypot(plan.engine.level_spread, 0.25)  # a reading deviates by under 0.25
    assert level(1e100) / level(1e-100) < np.exp(2 * reach / (bidders - 1))


def test_a_saved_plan_runs_the_same(tmp_path):
    market, _ = case(0)
    plan = build_plan(market, "vcg-fee", billing="flat")
    plan.save(tmp_path / "plan.ibpa")
    loaded = Plan.load(tmp_path / "plan.ibpa")
    assert (loaded.rule, loaded.mechanism, loaded.hash) == ("vcg-fee", "VCG-fee", plan.hash)
    auctions = AuctionSampler(market).draw(200, np.random.default_rng(0))
    assert np.array_equal(loaded.run(auctions).prices, plan.run(auctions).prices)


@cache
def fitted_and_vcg(values):
    market = population(2, segments=12) if values == "lognormal" else roster(*[U()] * 8, bidders=3)
    return market, *fee_plans(market, [best_terms(market), PLAIN_VCG])


@pytest.mark.parametrize("bidders", [2, 5, 20, 100, 500])
@pytest.mark.parametrize("values", ["lognormal", "bounded"])
def test_it_keeps_up_with_vcg_at_any_level_and_in_any_crowd(values, bidders):
    """A fee that did not fade would keep most of a crowd with bounded values out."""
    market, plan, vcg = fitted_and_vcg(values)
    assert plan.engine.share > 0
    crowded = replace(market, bidders=Counts.of({bidders: 1}))
    drawn = AuctionSampler(crowded).draw(100 + 4000 // bidders, np.random.default_rng(0))
    for factor in (0.5, 1, 10):
        auctions = drawn._replace(values=drawn.values * factor)
        ours, theirs = plan.run(auctions), vcg.run(auctions)
        spend = [tally_auctions(Inventory.of(market), auctions, o).spend for o in (ours, theirs)]
        assert spend[0].sum() >= 0.95 * spend[1].sum()
        if factor == 10 or bidders >= 20:
            assert ours.shown.sum() >= 0.9 * theirs.shown.sum()
