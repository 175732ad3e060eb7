"""Above the prior: higher bids rank higher, and prices follow the rivals."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from ibpa_assets.auction import Gsp, Plan, build_plan
from ibpa_assets.auction.building import scalar_plan
from ibpa_assets.auction.disclosure import Blocks
from ibpa_assets.market import Counts
from ibpa_assets.robust import Hedge, hedged_plan
from tests.auction import twin
from tests.auction.batches import drawn, realised
from tests.auction.test_plan import MARKET, plan_for, singly
from tests.markets import NOTHING, QUICK, U, roster

KINDS = ["exact", "fees hedged", "prices hedged", "roster", "scalar"]
ROSTER = replace(MARKET, bidders=None)
VCG = Gsp(
    Blocks.of(MARKET.segments, MARKET.segments.full),
    MARKET.slot_effects,
    "lowest",
    np.zeros(4),
    per_click=True,
)


@cache
def plan_of(kind):
    return {
        "exact": lambda: plan_for("matched"),
        "fees hedged": lambda: hedged_plan(MARKET, Hedge(0.8, 0.12), settings=QUICK),
        "prices hedged": lambda: hedged_plan(MARKET, Hedge(0.9), settings=QUICK),
        "roster": lambda: build_plan(ROSTER, settings=replace(QUICK, levels=12, refinements=0)),
        "scalar": lambda: scalar_plan(MARKET, MARKET.segments.full, QUICK, 0),
    }[kind]()


def wild(size, seed=0):
    """Bids from far below the priors to far above, also for segments that they do not want."""
    auctions = drawn(MARKET, size, seed)
    values = np.random.default_rng(seed).lognormal(0, 1.3, auctions.values.shape)
    return auctions._replace(values=values)


def revenue(auctions, outcomes):
    effects = np.append(0, MARKET.slot_effects)[outcomes.slots]
    clicks = effects * auctions.qualities * MARKET.segments.click_effects[realised(auctions)[0]]
    return (outcomes.shown * outcomes.prices) @ clicks


@pytest.mark.parametrize("kind", KINDS)
def test_the_kernels_agree_with_their_twin_on_wild_bids(kind):
    plan, auctions = plan_of(kind), wild(2000)
    outcomes = plan.run(auctions)
    for ours, theirs in zip(outcomes, twin.run(plan, auctions), strict=False):
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-12)
    assert (outcomes.prices <= realised(auctions)[1]).all()


@pytest.mark.parametrize("kind", KINDS)
def test_far_above_the_prior_the_auction_is_vcg(kind):
    auctions = wild(500)
    auctions = auctions._replace(values=1000 + 1000 * auctions.values)
    crowded = (np.diff(auctions.offsets) > auctions.slots).repeat(np.diff(auctions.offsets))
    ours, theirs = plan_of(kind).run(auctions), twin.run(VCG, auctions)
    np.testing.assert_array_equal(ours.slots, theirs[0])
    np.testing.assert_array_equal(ours.shown, theirs[1])
    np.testing.assert_allclose(ours.prices[crowded], theirs[2][crowded], rtol=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_a_higher_bid_never_ranks_lower(kind):
    auctions, plan = wild(3000), plan_of(kind)
    factors = np.random.default_rng(1).uniform(1, 3, auctions.values.shape)
    raised = auctions._replace(values=auctions.values * factors)
    before, after = plan.run(auctions).scores, plan.run(raised).scores
    assert (after >= before).all() and (after > before).mean() > 0.5


@pytest.mark.parametrize("kind", ["exact", "fees hedged", "roster"])
def test_against_one_rival_score_no_lie_pays_far_outside_the_prior(kind):
    """The rival's score is held the same in every segment, as its distribution is in a market."""
    plan, rng = plan_of(kind), np.random.default_rng(2)
    market = replace(MARKET, bidders=Counts.of({2: 1.0}), slots=Counts.of({1: 1.0}))
    auctions = drawn(market, 4000)
    first, truth = auctions.offsets[:-1], rng.lognormal(0.5, 1, (4000, 4))
    rival_scores = plan.engine.open_prices.bar * rng.lognormal(-1, 1, 4000)
    weights = MARKET.segments.probabilities * MARKET.segments.click_effects

    def utility(bids):
        auctions.values[first], total = bids, 0.0
        for t, weight in enumerate(weights):
            auctions.segments[:] = t
            outcomes = plan.run(auctions)
            outcomes.scores[first + 1] = rival_scores
            plan.rerun_first(auctions, outcomes)
            total += weight * outcomes.shown[first] * (truth[:, t] - outcomes.prices[first])
        return total

    honest, gains = utility(truth), []
    for _ in range(6):
        gains.append(utility(truth * rng.lognormal(0, 0.5, truth.shape)) - honest)
    # A lottery is worth its mean, so one draw of it may favour a lie.
    menus, groups = plan.engine.tariffs.menus, plan.engine.tariffs.starts[:-1]
    has_lottery = np.maximum.reduceat(menus.discount_shares.max(axis=1), groups) > 0
    certain = ~has_lottery[plan.engine.tariffs.first_groups[auctions.advertisers[first]]]
    assert certain.sum() > 500 and honest[certain].min() > -1e-5
    assert np.array(gains)[:, certain].max() < 1e-5


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("factor", "bidders"), [(2, 20), (3, 20), (2, 50), (1, 500)])
def test_a_rich_or_large_crowd_pays_nearly_what_vcg_would(kind, factor, bidders):
    auctions = drawn(replace(MARKET, bidders=Counts.of({bidders: 1.0})), 30_000 // bidders)
    auctions = auctions._replace(values=auctions.values * factor)
    ours, theirs = plan_of(kind).run(auctions), VCG.run(auctions)
    assert revenue(auctions, ours) >= 0.95 * revenue(auctions, theirs)
    assert ours.shown.sum() >= 0.9 * theirs.shown.sum()


@pytest.mark.parametrize("kind", ["exact", "fees hedged", "roster"])
def test_as_estimated_almost_no_score_changes(kind):
    plan, auctions = plan_of(kind), drawn(ROSTER if kind == "roster" else MARKET, 20_000)
    capped = replace(plan, engine=replace(plan.engine, open_prices=None))
    ours, theirs = plan.run(auctions), capped.run(auctions)
    assert np.mean(ours.scores != theirs.scores) < 0.002
    assert revenue(auctions, ours) == pytest.approx(revenue(auctions, theirs), rel=0.002)


@pytest.mark.parametrize("rule", ["matched", "scalar"])
def test_a_segment_that_no_prior_wants_has_a_price(rule, tmp_path):
    market = roster(U(), NOTHING, bidders=2)
    full = market.segments.full
    plan = (
        scalar_plan(market, full, QUICK, 0)
        if rule == "scalar"
        else build_plan(market, settings=QUICK)
    )
    plan.save(tmp_path / "plan")
    plan, draws = Plan.load(tmp_path / "plan"), np.full((2, 4), 0.5)
    (winner,) = plan.run_one(1, [0, 1], [[0, 7.0], [0, 100.0]], draws)
    assert (winner.bidder, winner.price_per_click) == (1, pytest.approx(7))
    (winner,) = plan.run_one(1, [0], [[0, 100.0]], draws[:1])
    assert 0 < winner.price_per_click <= 1


@pytest.mark.parametrize("kind", ["exact", "scalar"])
def test_explained_layers_add_up_to_the_price_at_any_value_level(kind):
    above = 0
    for _, one in singly(wild(40)):
        for step in plan_of(kind).explain(*one, value_level=0.5):
            if kept := [layer for layer in step["layers"] if layer["kept"]]:
                prices, heights = zip(
                    *((x["price_per_click"], x["height"]) for x in kept), strict=True
                )
                assert step["price_per_click"] == pytest.approx(np.average(prices, weights=heights))
            for layer in kept:
                above += layer["critical_quantile"] == 0
                if layer.get("at_open_price"):
                    listed = layer["open_prices"][MARKET.segments.names[one[0]]]
                    assert layer["price_per_click"] == pytest.approx(listed, rel=1e-5)
    assert above > 10


def newcomers(plan, size, bid, **options):
    """The arguments of one auction among newcomers who all bid about the same."""
    rng = np.random.default_rng(size)
    values = np.outer(bid * rng.uniform(0.99, 1, size), np.ones(4))
    return {
        "advertisers": np.full(size, plan.newcomer),
        "values": values,
        "uniforms": rng.random((size, 4)),
    } | options


@pytest.mark.parametrize("kind", KINDS[:3])
@pytest.mark.parametrize("size", [100, 500])
def test_a_crowd_of_newcomers_fills_every_slot_at_vcg_prices(kind, size):
    plan = plan_of(kind)
    bids = newcomers(plan, size, 1.0)
    best = np.sort(bids["values"][:, 0])[::-1]
    top_price = np.array([0.4, 0.25, 0.35]) @ best[1:4]
    for segment in range(4):
        winners = plan.run_one(segment, **bids)
        assert [winner.slot for winner in winners] == [1, 2, 3]
        assert winners[0].price_per_click == pytest.approx(top_price)
    step = plan.explain(3, **bids)[winners[0].bidder]
    assert step["crowd"] and [x["price_per_click"] for x in step["layers"]] == pytest.approx(
        best[1:4]
    )


def test_token_bids_and_one_advertisers_ads_make_no_crowd():
    plan = plan_of("exact")
    for bids in (newcomers(plan, 100, 0.01), newcomers(plan, 100, 1.0, owners=np.zeros(100))):
        assert not any("crowd" in step for step in plan.explain(0, **bids))
