"""The search's model of a bid's utility, against the plan's own kernel."""

from dataclasses import replace

import numpy as np
import pytest

from ibpa_assets.auction import build_plan
from ibpa_assets.incentives import misreports
from ibpa_assets.incentives.trials import Bidder, Opposition, Trials
from tests.auction.batches import drawn
from tests.markets import QUICK, U, roster


@pytest.mark.parametrize(("menus", "rule"), [("additive", "matched"), ("bundles", "published")])
def test_the_search_expects_the_utility_that_the_kernel_gives(menus, rule):
    market = roster(U(), U(0, 0.4), bidders=3, slot_effects=(1.0, 0.5))
    plan = build_plan(market, rule, settings=replace(QUICK, menus=menus, levels=8))
    bidder, auctions = Bidder(0, 1.0, np.array([0.9, 0.3])), drawn(market, 20_000)
    search = misreports.MenuSearch(plan, plan.engine, bidder)
    prospects = search._prospects(Opposition.of(plan, auctions))
    trials = Trials(plan, auctions, np.random.default_rng(0))
    for bid in (bidder.values, np.array([0.8, 0.0]), np.array([1.5, 0.4])):
        played = trials.play(bidder, bid).utility
        expected = misreports._utility(prospects, bid, search._sums)
        assert expected == pytest.approx(played.mean(), abs=4 * played.std() / np.sqrt(len(played)))

    # After changes to single segments, the running sums still give the utility of the new bid.
    bid = np.array([0.2, 0.1])
    improved = misreports._improve_each_segment(prospects, bid, 0.9, search._sums)
    assert improved == pytest.approx(misreports._utility(prospects, bid, search._sums))
    assert improved > 0
