"""Plans with contexts, against the same plans without them on bids that are scaled by hand."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from ibpa_assets.auction import RULES, Gsp, Plan, build_plan
from ibpa_assets.auction.batch import SHOW
from ibpa_assets.auction.building import todays_plan, tuned_plan
from ibpa_assets.auction.fee_plans import FeeTerms, fee_plans
from ibpa_assets.auction.plan_file import pack_plan
from ibpa_assets.auction.plan_parts import for_contexts
from ibpa_assets.auction.storage import PLAN_FORMAT
from ibpa_assets.errors import InputError
from ibpa_assets.market import Distribution
from ibpa_assets.market.contexts import UNSEEN, Contexts
from tests.auction.batches import drawn, realised
from tests.auction.test_plan import MARKET, plan_for, singly

LEVELS = {"shoes|top": 3.0, "red caf\u00e9|side": 0.3, "socks|top": 1.0}
NAMES = (*LEVELS, None)
USUAL = np.full(4, -1)
CONTEXTS = Contexts(
    tuple(LEVELS), np.ones(4), np.array([*LEVELS.values(), 1.7]), np.zeros(4), USUAL, USUAL
)
FLOORS = (Distribution.points([0.25]),) * len(MARKET.segments)
WITH_CONTEXTS = replace(MARKET, contexts=CONTEXTS, reserves=FLOORS)
TUNED = np.full(len(MARKET.segments), 0.6)


@cache
def plans(rule):
    """Without contexts, and with them."""
    if rule == "tuned":
        return tuned_plan(MARKET, TUNED), tuned_plan(WITH_CONTEXTS, TUNED)
    plain = fee_plans(MARKET, [FeeTerms(0.3, 0.5)])[0] if rule == "vcg-fee" else plan_for(rule)
    return plain, for_contexts(plain, WITH_CONTEXTS)


def scaled(one, level):
    return (*one[:2], one[2] * level, *one[3:])


def assert_in_proportion(winners, expected, level):
    assert [w[:2] for w in winners] == [w[:2] for w in expected]
    prices = [np.reshape([w[2:] for w in each], (-1, 2)) for each in (winners, expected)]
    np.testing.assert_allclose(prices[0], level * prices[1], 1e-5)


@pytest.mark.parametrize("rule", [*RULES, "tuned"])
def test_a_level_multiplies_the_prices_of_bids_that_it_multiplies(rule):
    (plain, plan), shown = plans(rule), 0
    for _, one in singly(drawn(MARKET, 40)):
        expected = plain.run_one(*one, 0.4)
        shown += len(expected)
        for level, each, where in [
            (3.0, plan, {"context": "shoes|top"}),
            (7.0, plan, {"context": "shoes|top", "value_level": 7.0}),
            (7.0, plan, {"value_level": 7.0}),
            (0.01, plain, {"context": "ignored", "value_level": 0.01}),
        ]:
            winners = each.run_one(*scaled(one, level), 0.4 * level, **where)
            assert_in_proportion(winners, expected, level)
    assert shown > 20


@pytest.mark.parametrize("rule", ["matched", "scalar", "vcg-fee", "tuned"])
def test_explanations_and_menus_are_in_the_money_of_the_context(rule):
    plain, plan = plans(rule)
    same = {"quantile", "critical_quantile", "slot", "chance_shown", "shown", "layer", "height"}
    same |= {"kept", "share_bought", "level", "enters", "level_from_rivals", "share"}
    same |= {"crowd", "at_open_price"}

    def check(got, expected, key=None):
        if isinstance(expected, dict):
            for name, value in expected.items():
                check(got[name], value, name)
        elif isinstance(expected, list):
            for pair in zip(got, expected, strict=True):
                check(*pair)
        elif expected is None:
            assert got is None, key
        elif key in same:
            assert got == pytest.approx(expected, rel=1e-5), key
        else:
            assert got == pytest.approx(3 * expected, rel=1e-5), key

    for _, one in singly(drawn(MARKET, 5)):
        steps = plan.explain(*scaled(one, 3.0), context="shoes|top")
        check(steps, plain.explain(*one))
        assert {(s["mechanism"], s["value_level"]) for s in steps} == {(plan.mechanism, 3.0)}
    check(plan.tariffs(0, context="shoes|top"), plain.tariffs(0))


@pytest.mark.parametrize("rule", [*RULES, "tuned"])
def test_a_loaded_plan_serves_single_auctions_as_it_serves_a_batch(rule, tmp_path):
    plan, auctions = plans(rule)[1], drawn(WITH_CONTEXTS, 80)
    plan.save(tmp_path / "plan")
    loaded, out = Plan.load(tmp_path / "plan"), plan.serve(auctions)
    assert loaded.hash == plan.hash
    assert set(auctions.contexts) == {0, 1, 2, UNSEEN}
    winners = {
        first + winner.bidder: winner
        for (first, one), context in zip(singly(auctions), auctions.contexts, strict=True)
        for winner in loaded.run_one(*one, 0.25, context=NAMES[context])
    }
    assert sorted(winners) == np.flatnonzero(auctions.uniforms[:, SHOW] < out.shown).tolist()
    for bid, winner in winners.items():
        assert winner.slot == out.slots[bid]
        assert winner.price_per_click == pytest.approx(out.prices[bid], rel=1e-12)
        assert winner.price_per_click >= 0.25


@pytest.mark.parametrize("rule", ["matched", "tuned"])
def test_an_unseen_context_gets_todays_auction(rule):
    plan, today = plans(rule)[1], todays_plan(WITH_CONTEXTS)
    for _, one in singly(drawn(MARKET, 20)):
        for context in (None, "", "hats|top"):
            assert plan.run_one(*one, context=context) == today.run_one(*one)
    unseen = replace(WITH_CONTEXTS, contexts=CONTEXTS.within(np.arange(4) == 3))
    auctions = drawn(unseen, 100)
    played = Gsp.logged(unseen).run(auctions)
    np.testing.assert_allclose(plan.for_market(unseen).run(auctions).prices, played.prices)


def test_todays_reserves_follow_no_level():
    today = todays_plan(WITH_CONTEXTS)
    for _, one in singly(drawn(MARKET, 20)):
        assert today.run_one(*one, value_level=9.0) == today.run_one(*one)


def test_a_market_that_lists_its_contexts_in_another_order_is_matched_by_name():
    plan, order = plans("matched")[1], [2, 0, 1, 3]
    names = tuple(NAMES[place] for place in order[:3])
    other = replace(CONTEXTS, names=names, levels=CONTEXTS.levels[order])
    market = replace(WITH_CONTEXTS, contexts=other)
    auctions = drawn(market, 100)
    as_listed = auctions._replace(contexts=np.array([2, 0, 1, UNSEEN])[auctions.contexts])
    np.testing.assert_array_equal(
        plan.for_market(market).run(auctions).prices, plan.run(as_listed).prices
    )


def test_rerunning_the_first_bids_keeps_to_each_context():
    plan, auctions = plans("matched")[1], drawn(WITH_CONTEXTS, 100)
    out, first = plan.run(auctions), auctions.offsets[:-1]
    auctions.values[first] *= 1.5
    plan.rerun_first(auctions, out)
    np.testing.assert_array_equal(out.prices[first], plan.run(auctions).prices[first])
    assert out.prices[first].any()


def test_rounding_takes_no_price_past_its_bid():
    plain, level = tuned_plan(replace(MARKET, pricing="first-price"), TUNED), 0.3
    auctions = drawn(MARKET, 100)
    bids = realised(auctions)[1]
    assert (bids / level * level > bids).any()
    for first, one in singly(auctions):
        for winner in plain.run_one(*one, value_level=level):
            assert winner.price_per_click <= bids[first + winner.bidder]


@pytest.mark.parametrize("name", ["red cafe\u0301|side", " red\u00a0 caf\u00e9 | side\u200b"])
def test_spaces_and_encoding_do_not_make_a_context_unseen(name):
    assert plans("matched")[1].contexts.route(name, None) == (0, 0.3)


@pytest.mark.parametrize("level", [0.0, -1.0, np.nan, np.inf, 1e-320])
def test_an_unusable_value_level_is_refused(level):
    _, one = next(singly(drawn(MARKET, 1)))
    with pytest.raises(InputError, match="value level"):
        plans("matched")[1].run_one(*one, value_level=level)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda h, a: h["contexts"].update(hedge=1), "unknown header key, 'contexts.hedge'"),
        (lambda h, a: h["contexts"]["branches"]["1"].update(x=1), "contexts.branches.1.x"),
        (lambda h, a: h["contexts"]["branches"]["1"].update(mechanism="IBPA"), "cannot be"),
        (lambda h, a: h["contexts"].update(equilibrium="other"), "unknown equilibrium"),
        (lambda h, a: a.update({"contexts/more": np.ones(1)}), "unknown array"),
        (lambda h, a: a.update({"contexts/levels": np.full(4, np.inf)}), "positive level"),
        (lambda h, a: a.update({"contexts/branch_of": np.full(4, 2)}), "plan's engines"),
        (lambda h, a: a.update({"contexts/1/probabilities": np.ones(1)}), "each segment"),
    ],
)
def test_a_file_with_unknown_or_unsound_contexts_is_refused(damage, message, tmp_path):
    header, arrays = pack_plan(plans("matched")[1])
    damage(header, arrays)
    PLAN_FORMAT.write(tmp_path / "plan", header, arrays)
    with pytest.raises(InputError, match=message):
        Plan.load(tmp_path / "plan")


def test_a_plan_that_is_built_for_contexts_has_their_levels():
    plan = build_plan(WITH_CONTEXTS, "vcg-fee")
    assert [plan.contexts.route(name, None)[1] for name in LEVELS] == list(LEVELS.values())
