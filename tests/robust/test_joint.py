from dataclasses import replace

import numpy as np
import pytest

from ibpa_assets.auction import Gsp, build_plan
from ibpa_assets.budgets.equilibrium import Pacing
from ibpa_assets.budgets.limits import Budgets
from ibpa_assets.core.streams import Stream
from ibpa_assets.market import Market
from ibpa_assets.robust import Hedge, choose_hedge, hedged_plan
from ibpa_assets.robust.changes import with_values_times
from ibpa_assets.robust.hedging import hedged_reserves
from ibpa_assets.robust.joint import joint_stresses, mean_correlation, open_stresses
from ibpa_assets.robust.joint_scores import SCENARIOS, joint_stress
from ibpa_assets.robust.lying import lying_in
from ibpa_assets.robust.outcomes import Sampling, stress_outcomes
from ibpa_assets.robust.search import choose_reserve_level
from ibpa_assets.robust.stressed_markets import Stress
from ibpa_assets.synthetic import random_market
from tests.markets import NOTHING, U, roster
from tests.robust.cases import SMALL


def from_logs(market):
    """As if estimated from fresh bids, which leave the correlation and the shading open."""
    market = replace(market, equilibrium="lowest", open_priors=[p.name for p in market.priors])
    naive = replace(with_values_times(market, 0.75), equilibrium="truthful")
    return replace(market, readings={"bids": naive})


def test_the_open_markets_are_each_reading_at_each_end_of_the_correlation(tmp_path):
    market = from_logs(random_market(0))
    market.save(tmp_path / "market.npz")
    stresses = open_stresses(Market.load(tmp_path / "market.npz"))
    assert [(s.rule, round(mean_correlation(s.market), 9)) for s in stresses] == [
        (None, 0),
        (None, 1),
        ("bids", 0),
        ("bids", 1),
    ]
    assert len(open_stresses(replace(market, open_priors=(), readings={}))) == 1


def test_only_the_priors_that_nobody_measured_are_moved():
    market = random_market(0).with_correlation(0.4)
    _, *ends = open_stresses(replace(market, open_priors=[market.priors[1].name]))
    assert [[p.correlation for p in s.market.priors] for s in ends] == [[0.4, 0], [0.4, 1]]


@pytest.mark.parametrize("seed", range(4))
def test_joint_scenarios_reach_both_ends_and_share_none_with_another_draw(seed):
    market = from_logs(random_market(seed))
    ours, other = (joint_stresses(market, 1, 19, np.random.default_rng([seed, k])) for k in (0, 1))
    correlations = [mean_correlation(each.market) for each in ours]
    assert min(correlations) == 0 and max(correlations) == pytest.approx(1)
    assert sum(each.rule == "bids" for each in ours) == 9
    assert not {each.name for each in ours} & {each.name for each in other}
    assert joint_stresses(market, 0, 19, np.random.default_rng(seed)) == []


def test_the_ends_of_the_range_are_those_of_a_closed_form():
    """Two bidders, two uniform segments and no disclosure, with the price of the mean value.

    Today's second price earns 1/3. At a correlation of 1 the mean value is uniform too, so a
    reserve r earns 1/3 + r^2 - 4 r^3 / 3.
    """
    market = replace(roster(U(), U(), bidders=2), reserves=(NOTHING,) * 2, equilibrium="lowest")
    market = replace(market, open_priors=[market.priors[0].name])
    plan = replace(
        Gsp.optimised(market, market.segments.null, auctions=1000), reserves=np.full(2, 0.5)
    )
    rng = np.random.default_rng(0)
    low, high = np.sort(rng.random((2, 10**6, 2)).mean(axis=2), axis=0)
    independent = 3 * np.mean(np.maximum(low, 0.5) * (high >= 0.5)) - 1
    rows = joint_stress(market, {"plan": plan}, {"plan": independent}, doubt=0).of("plan")
    assert [row.uplift for row in rows] == pytest.approx([independent, 0.25], abs=0.012)


def test_every_reading_leaves_todays_revenue_as_it_was_logged():
    market = from_logs(random_market(1))
    today, sampling = Gsp.logged(market), Sampling(30_000, 0, Stream.STRESS)
    revenues = stress_outcomes(market, open_stresses(market), [today], today, sampling).revenue
    assert revenues.ravel() == pytest.approx(revenues[0, 0], rel=0.02)


def test_lying_is_counted_where_it_pays_and_only_there():
    market = roster(U(0, 3), U(), U(), bidders=3)
    stresses = [Stress("as estimated", "joint", market)]
    gameable, truthful = (
        build_plan(market, rule, settings=SMALL) for rule in ("published", "vcg-fee")
    )
    (found,) = lying_in(stresses, gameable, seed=0)
    assert found.gain > 0.02 and found.loss > 0.02
    assert lying_in(stresses, truthful, seed=0) == [(0, 0)]


def test_with_every_budget_spent_no_scenario_has_a_gain():
    market = from_logs(random_market(3, segments=4))
    plans = {"plan": hedged_plan(market, Hedge(fee=0.0, reserve=0.4), with_forecast=False)}
    capped = Budgets.at_todays_spend(market, 1.0)
    free, paced = (
        joint_stress(market, plans, {"plan": forecast}, auctions=1500, budgets=budgets).of("plan")
        for forecast, budgets in ((0.15, None), (0.0, capped))
    )
    assert len(paced) == 4 + SCENARIOS and max(row.uplift for row in free) > 0.15
    assert max(row.uplift for row in paced) < 0.02


def test_autobidders_get_a_plan_that_withholds_little():
    market = replace(random_market(5, segments=8, advertisers=12), equilibrium="lowest")
    targets = Budgets.at_todays_return(market, 0.7)
    pacing, today = Pacing(market, 20_000, seed=9), Gsp.logged(market)
    uplifts = []
    for budgets in None, targets:
        hedge = choose_hedge(market, settings=SMALL, auctions=2000, budgets=budgets).hedge
        plan = hedged_plan(market, hedge, settings=SMALL, with_forecast=False)
        ours, theirs = (pacing.solve(each, targets).ledger.revenue for each in (plan, today))
        uplifts.append(ours / theirs - 1)
    assert uplifts[0] < -0.1 and uplifts[1] > -0.01


def test_tuned_reserves_are_lowered_for_doubt_but_never_past_todays():
    market = replace(roster(U(), bidders=2), reserves=(NOTHING,), equilibrium="lowest")
    tuned = replace(Gsp.logged(market), reserves=np.array([0.5]))
    levels = [choose_reserve_level(market, tuned, doubt=doubt) for doubt in (0, 1, 2)]
    assert 1 == levels[0] > levels[1] > levels[2] > 0.3
    with_floor = replace(market, reserves=(U(0.4, 0.45),))
    assert hedged_reserves(with_floor, tuned, 0.1).reserves == pytest.approx([0.4])


def test_autobidders_that_cannot_meet_their_target_stop_buying():
    """An entry fee takes nearly all the surplus, so no bid brings today's return."""
    market = replace(random_market(2, segments=24), equilibrium="lowest")
    plan, targets = build_plan(market, settings=SMALL), Budgets.at_todays_return(market, 0.6)
    found = Pacing(market, 6000).solve(plan, targets)
    assert found.converged and found.missed_share < 0.02
