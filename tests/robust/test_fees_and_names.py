"""The search where auctions differ in their value level, and where a new name is cheaper."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from ibpa_assets.auction import Plan
from ibpa_assets.auction.draws import AuctionSampler
from ibpa_assets.budgets.outcomes import budget_outcomes
from ibpa_assets.counterfactual import Study, design_mechanisms, ex_ante_bound, simulate
from ibpa_assets.errors import InputError
from ibpa_assets.market import Advertiser, Counts, Prior, read_market
from ibpa_assets.robust import Hedge, choose_hedge, default_rule, hedged_plan, stress_test
from ibpa_assets.robust.hedging import fit_hedges
from ibpa_assets.robust.new_names import chosen_names
from ibpa_assets.warehouse.store import record
from tests.markets import U, fitted, roster
from tests.robust.cases import SMALL, with_contexts

WITH_FEE = Hedge(fee=0.45, reserve=0.4)


@cache
def large_and_small():
    prior = Prior((U(),) * 6)
    advertisers = Advertiser("large", prior, scale=2), Advertiser("small", prior, scale=0.7)
    market = roster(*prior.marginals, slot_effects=(1.0, 0.6))
    newcomer = Advertiser("new", prior)
    bidders = Counts.of({2: 1, 3: 1})
    return replace(
        market, advertisers=advertisers, newcomer=newcomer, bidders=bidders, equilibrium="lowest"
    )


def test_under_a_common_factor_the_plan_has_a_fee_and_no_menus_are_tried(tmp_path):
    market = replace(large_and_small(), common_factor=0.8, newcomer=None)
    choice = choose_hedge(market, settings=SMALL, auctions=1000)
    assert {trial.hedge.family for trial in choice.trials} == {"fee", "scalar"}
    assert choice.safe and choice.row()["mechanism_family"] == "fee"
    assert "VCG-fee" in choice.reason and "could game" in choice.reason
    assert record(Hedge, choice.row()) == choice.hedge
    hedged_plan(market, choice.hedge).save(tmp_path / "plan.ibpa")
    plan = Plan.load(tmp_path / "plan.ibpa")
    assert (plan.rule, plan.mechanism) == ("vcg-fee", "IBPA-robust")
    assert plan.engine.share == choice.hedge.fee and plan.forecast.revenue > 0


def test_a_row_of_an_earlier_release_is_the_same_hedge():
    assert record(Hedge, {"level": 0.8, "spread": 0.1, "scalar": None}) == Hedge(0.8, 0.1)


def test_only_fees_are_tried_if_asked_and_contexts_keep_their_levels():
    market = with_contexts(large_and_small(), [0.5, 0.5, 0], levels=[10, 10, 1])
    many, one = (
        choose_hedge(each, only_fees=True, auctions=1000) for each in (market, market.in_context(0))
    )
    assert {trial.hedge.family for trial in many.trials} == {"fee"}
    assert many.hedge == one.hedge
    assert many.chosen.uplift == pytest.approx(one.chosen.uplift)


def test_pacing_keeps_each_auction_in_its_context():
    market = with_contexts(large_and_small(), [0.5, 0.5, 0], levels=[10, 10, 1])
    ratios = []
    for each in (market, market.in_context(0)):
        (plan,) = fit_hedges(each, [WITH_FEE], SMALL, seed=0)
        paced = budget_outcomes(each, plan, capped_shares=[0.5], autobidding_share=0, auctions=500)
        ratios.append([row.uplift for row in paced.outcomes if row.mechanism == "plan"])
    assert ratios[0] == pytest.approx(ratios[1], abs=0.005) and ratios[0][0] > ratios[0][1] > 0


def test_only_those_who_gain_take_a_new_name():
    market = large_and_small()
    auctions = AuctionSampler(market).draw(1000, np.random.default_rng(0))
    plain, dear = fit_hedges(market, [WITH_FEE, replace(WITH_FEE, newcomer=2.5)], SMALL, seed=0)
    assert chosen_names(market, plain, auctions).tolist() == [2, 1]
    assert chosen_names(market, dear, auctions).tolist() == [0, 1]


@pytest.mark.parametrize("hedge", [WITH_FEE, Hedge(0.85, 0.1), Hedge(scalar="OPT-SB-ND")])
def test_a_dearer_new_name_saves_revenue_there_and_changes_nothing_as_estimated(hedge):
    market = large_and_small()
    plans = fit_hedges(market, [hedge, replace(hedge, newcomer=1.45)], SMALL, seed=0)
    test = stress_test(market, dict(zip(("plain", "dear"), plans, strict=True)), auctions=1500)
    revenue = {(row.scenario, row.mechanism): row.revenue for row in test.results}
    assert revenue["as estimated", "dear"] == pytest.approx(
        revenue["as estimated", "plain"], rel=0.005
    )
    assert revenue["new names", "plain"] < 0.9 * revenue["as estimated", "plain"]
    assert revenue["new names", "dear"] > 1.05 * revenue["new names", "plain"]


def test_the_search_raises_the_price_of_a_new_name_where_that_pays():
    choice = choose_hedge(large_and_small(), only_fees=True, auctions=1000)
    assert choice.hedge.newcomer > 1 and "new names priced" in choice.reason


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"fee": 0.3}, "a fee and a reserve"),
        ({"fee": -0.1, "reserve": 0.5}, "neither can be negative"),
        ({"fee": 0.3, "reserve": 0.5, "level": 0.8}, "no level, spread or scalar"),
        ({"newcomer": 0}, "a positive multiple"),
    ],
)
def test_an_impossible_hedge_is_refused(fields, cause):
    with pytest.raises(InputError, match=cause):
        Hedge(**fields)


def test_the_fee_is_compared_by_default_but_only_with_full_information():
    market, hidden = large_and_small(), Study(information=())
    assert "VCG-fee" in Study().mechanism_names(market)
    assert "VCG-fee" not in hidden.mechanism_names(market) + Study.coarse().mechanism_names(market)
    with pytest.raises(InputError, match="needs full information"):
        design_mechanisms(market, replace(hidden, mechanisms=("VCG-fee",)))


def test_the_bound_grows_with_the_mean_value_level():
    market, curves = fitted("paper")
    varied = with_contexts(replace(market, common_factor=0.5), [0.5, 0.5, 0], levels=[1, 3, 1])
    expected = 2 * np.exp(0.5**2 / 2) * ex_ante_bound(market, curves)
    assert ex_ante_bound(varied, curves) == pytest.approx(expected)


def test_a_market_file_states_its_common_factor(tmp_path):
    path, body = tmp_path / "market.toml", '[segments]\nall = 1\n[[advertisers]]\nname = "a"\n'
    path.write_text(f"slot_effects = [1]\ncommon_factor = 0.5\n{body}count = 2\nvalues = 1\n")
    market = read_market(path)
    assert default_rule(market) == "vcg-fee"
    (plan,) = fit_hedges(market, [Hedge(fee=0, reserve=0)], SMALL, seed=0)
    (row,) = simulate(market, {"vcg": plan}, 20_000).metrics()
    assert row["revenue"] == pytest.approx(np.exp(0.5**2 / 2), abs=4 * row["revenue_se"])
    path.write_text(path.read_text().replace("0.5", "-1"))
    with pytest.raises(InputError, match="common_factor"):
        read_market(path)
