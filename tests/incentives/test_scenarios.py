"""Bidders who see a common factor or their context, take a new name, or have two ads."""

from dataclasses import replace

import numpy as np
import pytest

from ibpa_assets.auction import build_plan
from ibpa_assets.auction.fee_plans import PLAIN_VCG, FeeTerms, fee_plans
from ibpa_assets.auction.plan_parts import branch_of, routed
from ibpa_assets.core.tasks import run_serially
from ibpa_assets.incentives.audit import audit
from ibpa_assets.incentives.branches import Branch, material_branches
from ibpa_assets.incentives.identities import audit_new_name, audit_second_ad
from ibpa_assets.incentives.other_rivals import binding_audits
from ibpa_assets.incentives.panels import draw_panels
from ibpa_assets.market import Advertiser, Counts, Prior
from tests.markets import U, fitted, roster
from tests.robust.cases import with_contexts

SMALL = {"types": 32, "draws": 4000}


def unequal(rule):
    market, curves = fitted("unequal")
    return market, build_plan(market, rule, curves=curves)


def test_a_known_factor_makes_lying_pay_under_menus_and_not_under_the_fee():
    market, matched = unequal("matched")
    varying = replace(market, common_factor=1.0)
    found = binding_audits(matched, varying, **SMALL)
    assert {name: each.truthful for name, each in found.items()} == {
        "assumed": True,
        "common factor": False,
    }
    (with_fee,) = fee_plans(varying, [FeeTerms(0.4, 0.4)])
    assert audit(with_fee, varying, **SMALL).lying_share == 0


def test_a_bidder_and_its_rivals_share_one_level():
    market = replace(roster(U(1, 1.001), bidders=3), common_factor=0.5)
    (plan,) = fee_plans(market, [PLAIN_VCG])
    panels = draw_panels(Branch(plan, market), None, 12, 800, seed=0)
    levels = [panel.bidders[0].values[0] for panel in panels]
    for panel, level in zip(panels, levels, strict=True):
        rivals = panel.rivals.auctions(50, panel.generator())
        assert rivals.values == pytest.approx(level, rel=0.002)
    assert np.log(levels).std() == pytest.approx(0.5, abs=0.002)


def test_a_bidder_never_meets_itself_where_advertisers_are_distinct():
    market = replace(roster(U(), bidders=5), bidders=Counts.of({3: 1}), distinct=True)
    (plan,) = fee_plans(market, [PLAIN_VCG])
    for panel in draw_panels(Branch(plan, market), None, 16, 800, seed=0):
        met = set(panel.rivals.auctions(100, panel.generator()).advertisers)
        assert len(met) == 4 and not met & {bidder.advertiser for bidder in panel.bidders}


@pytest.mark.parametrize(("traffic", "truthful"), [(0.01, True), (0.3, False)])
def test_a_gameable_branch_fails_a_plan_if_its_traffic_is_material(traffic, truthful):
    market, published = unequal("published")
    known = with_contexts(market, [1 - traffic, traffic, 0], levels=[5, 5, 1])
    plan = routed(unequal("scalar")[1], known, [branch_of(published)], np.array([0, 1, 0]))
    assert audit(plan, known, **SMALL).truthful == truthful


def test_levels_that_a_plan_ignores_are_a_factor_that_bidders_see():
    market, plan = unequal("matched")
    (branch,) = material_branches(plan, with_contexts(market, [0.8, 0.2, 0], levels=[1, 4, 1]))
    assert (branch.level, branch.market.common_factor) == pytest.approx((2, np.log(2)))


def test_a_new_name_gains_what_the_personal_reserve_takes():
    """Alone, U[0, 2] is offered 1 and keeps 1/4. At the newcomer's 1/2 it keeps 9/16."""
    prior = Prior((U(),))
    market = replace(
        roster(U()),
        advertisers=(Advertiser("large", prior, scale=2),),
        newcomer=Advertiser("new", prior),
    )
    found = audit_new_name(Branch(build_plan(market, "scalar"), market), 400, 400, 0, run_serially)
    assert found.mean_gain == pytest.approx(1.25, abs=3 * found.mean_gain_sampling_se)
    assert not found.truthful
    same = replace(market, newcomer=Advertiser("new", prior, scale=2))
    assert audit_new_name(
        Branch(build_plan(same, "scalar"), same), 16, 400, 0, run_serially
    ).truthful


class IgnoringOwners:
    """A rule under which an advertiser's second ad sets the price of its first."""

    def __init__(self, engine):
        self.engine = engine

    def settle(self, inventory, auctions, out, first_only):
        self.engine.settle(
            inventory, auctions._replace(owners=auctions.owners[:0]), out, first_only
        )


def test_shading_a_second_ad_pays_only_where_it_prices_the_first():
    market = roster(U(), U(), bidders=3, slot_effects=(1.0, 0.5))
    (plan,) = fee_plans(market, [FeeTerms(0.3, 0.3)])
    careless = replace(plan, engine=IgnoringOwners(plan.engine))
    sound, faulty = (
        audit_second_ad(Branch(each, market), 48, 8000, 0, run_serially)
        for each in (plan, careless)
    )
    assert sound.truthful and not faulty.truthful
